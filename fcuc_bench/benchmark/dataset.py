"""Any method's episodes as a Minari dataset, for imitation and offline RL."""

import contextlib
import functools
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer
from minari.storage import get_dataset_path

from fcuc_bench.baselines.catalogue import entry_of
from fcuc_bench.baselines.policies.playing import Actions, Episode, Policy, play_in, replaying
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.executors import run_locally
from fcuc_bench.benchmark.jobs import Job, plan_jobs, seeds_of
from fcuc_bench.benchmark.method import Method, Spec, resolve_methods
from fcuc_bench.benchmark.run import chosen_scenarios
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.benchmark.task import Failure, Played
from fcuc_bench.benchmark.tracks import DAY_AHEAD, RULE_TITLES, Track, track_of
from fcuc_bench.benchmark.work import find_references, results_of
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.env import DayEnv
from fcuc_bench.errors import InputError
from fcuc_bench.scenarios.registry import learning_split, load_days
from fcuc_bench.support.progress import Progress, silent

_ID = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+", re.ASCII)


def export_dataset(
    dataset_id: str,
    method: Spec,
    suite: str | Sequence[str] = "la-palma",
    split: str | None = None,
    *,
    track: str = DAY_AHEAD,
    seeds: Sequence[int] | None = None,
    time_limit: float | None = None,
    trips: bool | None = None,
    shedding: str | None = None,
    system: str | None = None,
    progress: Progress = silent,
) -> Any:
    """Run the method, and replay what it did in the environment that fits its actions.

    `suite` may be a list of days' names instead, and then `split` is not read.
    """
    if not _ID.fullmatch(dataset_id):
        raise InputError(f"'{dataset_id}' is not a Minari id. Write NAMESPACE/NAME-vN, as in fcuc/tobit-v0.")
    if get_dataset_path(dataset_id).exists():
        raise InputError(f"The dataset '{dataset_id}' exists. Give a new version, or run: minari delete {dataset_id}")
    rules, chosen = track_of(track), resolve_methods([method])
    if len(rules.price_factors) > 1:
        raise InputError(f"A dataset is of one environment, and the {track} track has one for each UFLS price.")
    source: dict[str, Any]
    if isinstance(suite, str):
        split = split or learning_split(suite)
        source, which = {"suite": suite, "split": split}, f"the {split} days of {suite}"
    else:
        source, which = {"scenario": list(suite)}, ", ".join(suite)
    days = load_days(chosen_scenarios(suite, split), shedding, system)
    source |= {"shedding": shedding} if shedding else {}
    # The dataset's environment is made again from these options, wherever it is loaded.
    source |= {"system": str(Path(system).resolve()) if Path(system).is_file() else system} if system else {}
    trips = rules.hourly and days[0].system.hourly_trips if trips is None else trips
    settings, buffers = Settings(time_limit=time_limit), {}
    kind, options = _environment_of(chosen[0], rules, settings)
    options |= source | {"forecast_error": rules.forecast_error} | ({"trips": True} if trips else {})
    env = gym.make(f"fcuc_bench/{kind.title()}-v0", **options)
    assert isinstance(env, DayEnv)
    # Minari has an info for each observation, with the same keys.
    env.numeric_info = True
    jobs = plan_jobs(chosen, days, seeds_of(track, seeds), track, Conditions(settings), portable=False, trips=trips)
    execute = functools.partial(run_locally, jobs=1)
    references = find_references(jobs, False, time_limit, False, execute, progress)
    with contextlib.closing(results_of(jobs, references, execute)) as results:
        for job, result in results:
            episode = play_in(env, replaying(_actions(job, result, kind), kind), job.scenario, job.seed)
            buffers[job.key] = _buffer(episode, job.scenario.name, job.seed)
            progress("Scheduling", len(buffers), len(jobs))
    title = rules.title + RULE_TITLES[days[0].system.shedding] + " in Dispatch-v0, with no recourse" * rules.two_stage
    with warnings.catch_warnings():
        # Minari warns of each piece of optional metadata that is left out, such as an author's e-mail.
        warnings.filterwarnings("ignore", message=r"`\w+` is set to None")
        return minari.create_dataset_from_buffers(
            dataset_id,
            [buffers[job.key] for job in jobs],
            env=env,
            algorithm_name=chosen[0].name,
            description=f"{chosen[0].name} on {which} ({jobs[0].scenario.origin}), {title}.",
        )


def _environment_of(method: Method, track: Track, settings: Settings) -> tuple[Actions, dict[str, Any]]:
    """A policy for Fleet-v0 stays there. Any other method is replayed by what it chose."""
    if track.two_stage or method.chooses == "dispatch":
        return "dispatch", {}
    own = method.source
    if method.is_policy and isinstance(own, str):
        own = entry_of(own).module.policy(settings)
    if isinstance(own, Policy) and own.actions == "fleet":
        return "fleet", {"margin_sigmas": own.margin_sigmas}
    return "commit", {}


def _actions(job: Job, result: Solution | Failure, kind: Actions) -> Any:
    """A policy's own actions. Under forecast error its real output differs from them, and would give away the truth."""
    if not isinstance(result, Solution) or result.schedule is None:
        raise InputError(f"{job.method.name} gave no schedule for {job.scenario.name}: {result.message}")
    if kind == "commit":
        return (result.schedule[:, job.scenario.system.unit_columns] > 0).astype(np.int8)
    if isinstance(result, Played) and result.actions is not None and not track_of(job.track).two_stage:
        return result.actions.astype(np.int64) if kind == "fleet" else result.actions.clip(-1, 1).astype(np.float32)
    return schedule_to_actions(job.scenario, result.schedule)


def _buffer(episode: Episode, scenario: str, seed: int) -> Any:
    steps, infos = len(episode.rewards), [episode.reset_info, *episode.infos]
    return EpisodeBuffer(
        seed=seed,
        options={"scenario": scenario},
        observations=np.array(episode.observations),
        actions=np.array(episode.actions),
        rewards=episode.rewards,
        terminations=[step == steps - 1 for step in range(steps)],
        truncations=[False] * steps,
        infos={key: np.array([info[key] for info in infos]) for key in infos[0]},
    )
