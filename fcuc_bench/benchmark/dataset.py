"""Any method's episodes as a Minari dataset, for imitation and offline RL."""

import contextlib
import functools
import re
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer
from minari.storage import get_dataset_path

from fcuc_bench._util.progress import Progress, silent
from fcuc_bench.baselines.catalogue import policy_of
from fcuc_bench.baselines.policies.playing import Actions, Episode, Policy, play_in, replaying
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.attempt import Failure, Played
from fcuc_bench.benchmark.jobs import Job, find_references, plan_jobs, results_of, seeds_of
from fcuc_bench.benchmark.method import Method, Spec, resolve_methods
from fcuc_bench.benchmark.options import DAY_AHEAD, RULE_TITLES, Track, track_of
from fcuc_bench.benchmark.run import bench, chosen_scenarios
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.benchmark.workers import run_locally
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.env import DayEnv
from fcuc_bench.errors import InputError, counted
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.registry import learning_split, load_days, splits_of

_IDS = {
    "commit": "fcuc_bench/Commit-v0",
    "dispatch": "fcuc_bench/Dispatch-v0",
    "dispatch-v1": "fcuc_bench/Dispatch-v1",
    "fleet": "fcuc_bench/Fleet-v0",
}
_FEW_SOLVES = 8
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
    reference: bool | None = None,
    progress: Progress = silent,
) -> Any:
    """Run the method, and replay what it did in the environment that fits its actions.

    `suite` may be a list of days' names instead, and then `split` is not read. The evaluation environment has the
    test days of the same suites. The scores there of `random` and the oracle are Minari's 0 and 1.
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
        source = {"suite": suite, "split": split}
        which = f"all days of {suite}" if split == "all" else f"the {split} days of {suite}"
    else:
        source, which = {"scenario": list(suite)}, ", ".join(suite)
    days = load_days(chosen_scenarios(suite, split), shedding, system)
    plain, buffers = Conditions(Settings(time_limit=time_limit)), {}
    kind, has_margin = _environment_of(chosen[0], rules)
    options: dict[str, Any] = {"shedding": shedding} if shedding else {}
    # The dataset's environment is made again from these options, wherever it is loaded.
    options |= {"system": str(Path(system).resolve()) if Path(system).is_file() else system} if system else {}
    trips = rules.hourly and days[0].system.hourly_trips if trips is None else trips
    options |= {"forecast_error": rules.forecast_error} | ({"trips": True} if trips else {})
    seeds = seeds_of(track, seeds, days, [plain])
    jobs = plan_jobs(chosen, days, seeds, track, plain, portable=False, trips=trips)
    if has_margin:
        # One environment has one margin. Over several islands, it is the first's.
        options["margin_sigmas"] = sigmas = jobs[0].margin_sigmas
        plain = Conditions(Settings(time_limit=time_limit, margin_sigmas=sigmas))
        jobs = plan_jobs(chosen, days, seeds, track, plain, portable=False, trips=trips)
    env = gym.make(_IDS[kind], **source, **options)
    assert isinstance(env, DayEnv)
    # Minari has an info for each observation, with the same keys.
    env.numeric_info = True
    execute = functools.partial(run_locally, jobs=1)
    references = find_references(jobs, False, time_limit, False, execute, progress)
    with contextlib.closing(results_of(jobs, references, execute)) as results:
        for job, result in results:
            episode = play_in(env, replaying(_actions(job, result, kind), kind), job.scenario, job.seed)
            buffers[job.key] = _buffer(episode, job.scenario.name, job.seed)
            progress("Scheduling", len(buffers), len(jobs))
    title = rules.title + RULE_TITLES[days[0].system.shedding] + " in Dispatch-v0, with no recourse" * rules.two_stage
    test_days, scores = _test_days(days), {}
    note = "Its suite has no test days, so it is evaluated on its own days."
    if test_days:
        note = f"It is evaluated on {counted(len(test_days), 'test day')}."
    if seen := set(test_days) & {day.name for day in days}:
        note += f" It was also recorded on {len(seen)} of them."
    if reference is not False:
        conditions = {"track": track, "trips": trips, "shedding": shedding, "system": system, "progress": progress}
        scores = _reference_scores(test_days or [day.name for day in days], bool(reference), **conditions)
    if scores:
        note += " The reference scores are the mean returns there of the method random, and of the oracle."
    with warnings.catch_warnings():
        # Minari warns of each piece of optional metadata that is left out, such as an author's e-mail.
        warnings.filterwarnings("ignore", message=r"`\w+` is set to None")
        return minari.create_dataset_from_buffers(
            dataset_id,
            [buffers[job.key] for job in jobs],
            env=env,
            eval_env=gym.make(_IDS[kind], **({"scenario": test_days} if test_days else source), **options),
            algorithm_name=chosen[0].name,
            description=f"{chosen[0].name} on {which} ({jobs[0].scenario.origin}), {title}. {note}",
            **scores,
        )


def _test_days(days: Sequence[Scenario]) -> list[str]:
    suites = dict.fromkeys(day.name.partition("/")[0] for day in days)
    return [name for suite in suites for name, split in splits_of(suite).items() if split == "test"]


def _reference_scores(days: list[str], at_any_cost: bool, **conditions: Any) -> dict[str, Any]:
    """There are none if the oracle has many days to solve, or no day has a valid schedule."""
    with tempfile.TemporaryDirectory() as folder:
        rows = bench(["random"], days, out=folder, reference=False, **conditions).results
        unsolved = rows["oracle_status"].isna().sum()
        if unsolved > _FEW_SOLVES and not at_any_cost:
            return {}
        rows = bench(["random"], days, out=folder, **conditions).results.dropna(subset="oracle_eur")
    if rows.empty:
        return {}
    return {
        "ref_min_score": -float(rows["total_cost_eur"].mean()),
        "ref_max_score": -float(rows["oracle_eur"].mean()),
        "num_episodes_average_score": len(rows),
    }


def _environment_of(method: Method, track: Track) -> tuple[Actions, bool]:
    """A policy for Fleet-v0 or Dispatch-v1 stays there, with its margin. Any other is replayed by what it chose."""
    own = method.source
    if method.is_policy and isinstance(own, str):
        own = policy_of(own, Settings())
    if isinstance(own, Policy) and own.actions in ("fleet", "dispatch-v1") and not track.two_stage:
        return own.actions, track.hourly
    return "dispatch" if track.two_stage or method.chooses == "dispatch" else "commit", False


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
