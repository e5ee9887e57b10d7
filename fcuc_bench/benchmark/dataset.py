"""Export any method's episodes as a Minari dataset, for imitation and offline reinforcement learning.

The method runs as it would in a benchmark. Its actions are then replayed in the environment that fits them, which
gives the observations and rewards.
"""

import contextlib
import dataclasses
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

from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.baselines.catalogue import policy_of
from fcuc_bench.baselines.policies.playing import Actions, Episode, Policy, play_in, replaying
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.attempt import CheckedSolution, Failure
from fcuc_bench.benchmark.jobs import Job, check_methods, find_references, plan_jobs, results_of
from fcuc_bench.benchmark.method import Method, Spec, resolve_methods
from fcuc_bench.benchmark.options import DAY_AHEAD, RULE_TITLES, Options, Track, track_of
from fcuc_bench.benchmark.run import run_benchmark, select_scenarios
from fcuc_bench.envs.actions import schedule_to_actions
from fcuc_bench.envs.env import DayEnv
from fcuc_bench.errors import InputError, count_with_noun
from fcuc_bench.model import Scenario
from fcuc_bench.scenarios.registry import learning_split, load_days, splits_of

_ENV_IDS = {
    "commit": "fcuc_bench/Commit-v0",
    "dispatch": "fcuc_bench/Dispatch-v0",
    "dispatch-v1": "fcuc_bench/Dispatch-v1",
    "fleet": "fcuc_bench/Fleet-v0",
}
_DATASET_ID = re.compile(r"([-\w]{2,}/)*[-\w]+-v\d+", re.ASCII)
# Unless reference scores are asked for, they are left out if the oracle has more days than this to solve.
_MAX_ORACLE_SOLVES = 8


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
    progress: Progress = ignore_progress,
) -> Any:
    """Run a method, store its episodes as a Minari dataset, and return the dataset.

    `suite` may be a list of days' names instead, and then `split` is not read. The evaluation environment has the
    test days of the same suites. The scores there of `random` and the oracle are Minari's 0 and 1. They are always
    stored if `reference` is True, never if it is False, and by default if that is quick.
    """
    options = Options.from_arguments(locals() | {"reference": False})
    if not _DATASET_ID.fullmatch(dataset_id):
        raise InputError(f"'{dataset_id}' is not a Minari id. Write NAMESPACE/NAME-vN, as in fcuc/tobit-v0.")
    if get_dataset_path(dataset_id).exists():
        raise InputError(f"The dataset '{dataset_id}' exists. Give a new version, or run: minari delete {dataset_id}")
    methods = resolve_methods([method])
    if len(track_of(track).price_factors) > 1:
        raise InputError(f"A dataset is of one environment, and the {track} track has one for each UFLS price.")
    check_methods(methods, options)
    day_keywords: dict[str, Any]
    if isinstance(suite, str):
        split = split or learning_split(suite)
        day_keywords = {"suite": suite, "split": split}
        days_text = f"all days of {suite}" if split == "all" else f"the {split} days of {suite}"
    else:
        day_keywords = {"scenario": list(suite)}
        days_text = ", ".join(suite)
    days = load_days(select_scenarios(suite, split), shedding, system)

    # One environment has one rule on trips and one margin. Over several islands, they are the first's.
    options = dataclasses.replace(options, trips=options.has_trips(days[0]))
    jobs = plan_jobs(methods, days, options)
    action_kind = _action_kind(methods[0], track_of(track))
    env_keywords = _env_keywords(options)
    if action_kind in ("fleet", "dispatch-v1") and track_of(track).hourly:
        env_keywords["margin_sigmas"] = jobs[0].margin_sigmas
        jobs = plan_jobs(methods, days, dataclasses.replace(options, margin_sigmas=jobs[0].margin_sigmas))
    env = gym.make(_ENV_IDS[action_kind], **day_keywords, **env_keywords)
    assert isinstance(env, DayEnv)
    buffers = _record_episodes(env, action_kind, jobs, options)

    test_days = _test_days(days)
    scores = {}
    if reference is not False:
        scores = _reference_scores(test_days or [day.name for day in days], options, always_solve=bool(reference))
    title = track_of(track).title + RULE_TITLES[days[0].system.shedding]
    if track_of(track).two_stage:
        title += " in Dispatch-v0, with no recourse"
    note = _evaluation_note(days, test_days, has_scores=bool(scores))
    evaluation_day_keywords = {"scenario": test_days} if test_days else day_keywords
    with warnings.catch_warnings():
        # Minari warns of each piece of optional metadata that is left out, such as an author's e-mail.
        warnings.filterwarnings("ignore", message=r"`\w+` is set to None")
        return minari.create_dataset_from_buffers(
            dataset_id,
            buffers,
            env=env,
            eval_env=gym.make(_ENV_IDS[action_kind], **evaluation_day_keywords, **env_keywords),
            algorithm_name=methods[0].name,
            description=f"{methods[0].name} on {days_text} ({jobs[0].scenario.origin}), {title}. {note}",
            **scores,
        )


def _action_kind(method: Method, track: Track) -> Actions:
    """Return the kind of actions to record. A policy for Fleet-v0 or Dispatch-v1 keeps its own."""
    source = method.source
    if method.is_policy and isinstance(source, str):
        source = policy_of(source, Settings())
    if isinstance(source, Policy) and source.actions in ("fleet", "dispatch-v1") and not track.two_stage:
        return source.actions
    return "dispatch" if track.two_stage or method.chooses == "dispatch" else "commit"


def _env_keywords(options: Options) -> dict[str, Any]:
    """Return the keywords from which the dataset's environment is made again, wherever it is loaded."""
    keywords: dict[str, Any] = {}
    if options.shedding:
        keywords["shedding"] = options.shedding
    if options.system:
        path = Path(str(options.system))
        keywords["system"] = str(path.resolve()) if path.is_file() else options.system
    keywords["forecast_error"] = track_of(options.track).forecast_error
    if options.trips:
        keywords["trips"] = True
    return keywords


def _record_episodes(env: DayEnv, action_kind: Actions, jobs: Sequence[Job], options: Options) -> list[Any]:
    """Run the jobs, replay each one's actions in the environment, and return Minari's buffers in the jobs' order."""
    # Minari needs an info for each observation, with the same keys.
    env.numeric_info = True
    buffers = {}
    with contextlib.closing(results_of(jobs, find_references(jobs, options), options)) as results:
        for job, result in results:
            policy = replaying(_actions_of(job, result, action_kind), action_kind)
            buffers[job.key] = _as_buffer(play_in(env, policy, job.scenario, job.seed), job)
            options.progress("Scheduling", len(buffers), len(jobs))
    return [buffers[job.key] for job in jobs]


def _actions_of(job: Job, result: Solution | Failure, action_kind: Actions) -> Any:
    """Return the actions that reproduce a job's result, a row an hour."""
    if not isinstance(result, Solution) or result.schedule is None:
        raise InputError(f"{job.method.name} gave no schedule for {job.scenario.name}: {result.message}")
    if action_kind == "commit":
        return (result.schedule[:, job.scenario.system.unit_columns] > 0).astype(np.int8)
    # Under forecast error a policy's real output differs from its actions, and would give away the real day.
    if isinstance(result, CheckedSolution) and result.actions is not None and not track_of(job.track).two_stage:
        if action_kind == "fleet":
            return result.actions.astype(np.int64)
        return result.actions.clip(-1, 1).astype(np.float32)
    return schedule_to_actions(job.scenario, result.schedule)


def _as_buffer(episode: Episode, job: Job) -> Any:
    """Return an episode in Minari's form."""
    steps = len(episode.rewards)
    infos = [episode.reset_info, *episode.infos]
    return EpisodeBuffer(
        seed=job.seed,
        options={"scenario": job.scenario.name},
        observations=np.array(episode.observations),
        actions=np.array(episode.actions),
        rewards=episode.rewards,
        terminations=[step == steps - 1 for step in range(steps)],
        truncations=[False] * steps,
        infos={key: np.array([info[key] for info in infos]) for key in infos[0]},
    )


def _test_days(days: Sequence[Scenario]) -> list[str]:
    """Return the names of the test days of the suites that these days are from."""
    suites = dict.fromkeys(day.name.partition("/")[0] for day in days)
    return [name for suite in suites for name, split in splits_of(suite).items() if split == "test"]


def _evaluation_note(days: Sequence[Scenario], test_days: Sequence[str], has_scores: bool) -> str:
    """Return the sentences of the dataset's description that say how it is evaluated."""
    if test_days:
        note = f"It is evaluated on {count_with_noun(len(test_days), 'test day')}."
    else:
        note = "Its suite has no test days, so it is evaluated on its own days."
    if overlap := set(test_days) & {day.name for day in days}:
        note += f" It was also recorded on {len(overlap)} of them."
    if has_scores:
        note += " The reference scores are the mean returns there of the method random, and of the oracle."
    return note


def _reference_scores(days: list[str], options: Options, always_solve: bool) -> dict[str, Any]:
    """Return Minari's keywords for the mean returns of `random` and of the oracle on these days.

    There are none if no day has a valid schedule, or, unless `always_solve`, if the oracle has many days to solve.
    """
    with tempfile.TemporaryDirectory() as folder:
        options = dataclasses.replace(options, suite=days, out=folder, seeds=None, time_limit=None, reference=False)
        unsolved = run_benchmark(["random"], options).results["oracle_status"].isna().sum()
        if unsolved > _MAX_ORACLE_SOLVES and not always_solve:
            return {}
        results = run_benchmark(["random"], dataclasses.replace(options, reference=True)).results
    results = results.dropna(subset="oracle_eur")
    if results.empty:
        return {}
    return {
        "ref_min_score": -float(results["total_cost_eur"].mean()),
        "ref_max_score": -float(results["oracle_eur"].mean()),
        "num_episodes_average_score": len(results),
    }
