"""Run a benchmark, or resume one."""

import contextlib
import os
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import fcuc_bench
from fcuc_bench.baselines.references import ORACLES, cache_reference, reference_key, stored_reference
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import DECIMALS, Solution
from fcuc_bench.benchmark import tracks
from fcuc_bench.benchmark.executors import Results, run_locally, run_on_cluster
from fcuc_bench.benchmark.export import write_leaderboard
from fcuc_bench.benchmark.fingerprint import package_fingerprint
from fcuc_bench.benchmark.folder import RunFolder, as_frame
from fcuc_bench.benchmark.jobs import Job, plan_jobs
from fcuc_bench.benchmark.leaderboard import rank
from fcuc_bench.benchmark.method import Spec, resolve_methods
from fcuc_bench.benchmark.rows import Row, score_fields, solve_fields
from fcuc_bench.benchmark.task import Failure, Task
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.progress import Progress, silent
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.registry import BUILT_IN_SUITES, load_scenario, load_suite
from fcuc_bench.scoring import as_schedule

MAX_JOBS = 256
_RETRIED = ("error", "timeout")


@dataclass(frozen=True, eq=False)
class Run:
    """`results` has a row for each scenario, method and seed; `reused` counts those from an earlier run.

    `displaced` counts the rows of the folder's last run that are no part of this one.
    """

    folder: Path
    results: pd.DataFrame
    leaderboard: pd.DataFrame
    reused: int
    displaced: int


def bench(
    methods: Spec | Iterable[Spec] | Mapping[str, Spec] | None = None,
    suite: str | Sequence[str | Scenario] = "quick",
    split: str | None = None,
    *,
    out: str | os.PathLike[str] = "fcuc-results",
    track: str = tracks.DAY_AHEAD,
    seeds: Sequence[int] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    ufls_cost: float | None = None,
    time_limit: float | None = None,
    backend: str = "highs",
    reference: bool = True,
    fresh: bool = False,
    progress: Progress = silent,
) -> Run:
    """Run methods over a suite (or a list of scenarios) and rank them. The same call resumes a run.

    The default split is `test` for built-in suites and all days for others. With `reference`, oracle
    scores that are not stored are computed too. `fresh` reuses no earlier row.
    """
    if track not in tracks.TITLES:
        raise unknown_name("track", track, tracks.TITLES)
    if not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"The number of jobs is {jobs}; it must be from 1 to {MAX_JOBS}.")
    settings, scenarios = Settings(ufls_cost, time_limit, backend), _scenarios(suite, split)
    chosen = resolve_methods(tracks.DEFAULT_METHODS[track] if methods is None else methods)
    seeds = list(dict.fromkeys(map(int, seeds or tracks.SEEDS[track])))
    planned = plan_jobs(chosen, scenarios, seeds, track, settings, portable=scheduler is not None)
    folder = RunFolder(Path(out))
    about = {"track": track, "seeds": seeds, "methods": [method.name for method in chosen]}
    displaced = folder.begin(about | _provenance(settings, scenarios), [job.key for job in planned], scenarios)
    rows = {} if fresh else {job.key: row for job in planned if (row := _reusable(folder, job))}
    reused = len(rows)

    def execute(tasks: Sequence[Task]) -> Results:
        return run_on_cluster(tasks, scheduler) if scheduler else run_locally(tasks, jobs)

    def record(job: Job, result: Solution | Failure) -> None:
        rows[job.key] = _save(folder, job, track, result)
        progress("Scheduling", len(rows), len(planned))

    references = _references(planned, reference, settings, execute, progress)
    progress("Scheduling", len(rows), len(planned))
    waiting: list[tuple[Job, Task]] = []
    for job in (job for job in planned if job.key not in rows):
        work = references[reference_key(job.real, str(job.method.source))] if job.method.source in ORACLES else job.work
        waiting.append((job, work)) if isinstance(work, Task) else record(job, work)
    with contextlib.closing(execute([task for _, task in waiting])) as results:
        for index, result in results if waiting else ():
            record(waiting[index][0], result)
    for job in planned:
        oracle = references.get(reference_key(job.real, "oracle"))
        fields = {
            "oracle_status": getattr(oracle, "status", None),
            "oracle_eur": getattr(oracle, "objective_eur", None),
            "oracle_bound_eur": getattr(oracle, "bound_eur", None),
        }
        if not fields.items() <= rows[job.key].items():
            rows[job.key] |= fields
            folder.update_row(job.key, rows[job.key])
    ordered = [rows[job.key] for job in planned]
    folder.write_results(ordered)
    write_leaderboard(folder.path, leaderboard := rank(table := as_frame(ordered)))
    return Run(folder.path, table, leaderboard, reused, displaced)


def _scenarios(suite: str | Sequence[str | Scenario], split: str | None) -> list[Scenario]:
    if isinstance(suite, str):
        return load_suite(suite, split or ("test" if suite in BUILT_IN_SUITES else "all"))
    scenarios = [load_scenario(scenario) for scenario in suite]
    if not scenarios or len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise InputError("Give at least one scenario, and no two of the same name.")
    return scenarios


def _provenance(settings: Settings, scenarios: Sequence[Scenario]) -> dict[str, Any]:
    versions = {name: version(name) for name in ("numpy", "scipy", "numba", "ortools", "gymnasium")}
    return {
        "settings": {
            "ufls_cost": settings.ufls_cost,
            "time_limit": str(settings.time_limit),
            "backend": settings.backend,
        },
        "versions": {"fcuc-bench": fcuc_bench.__version__, "python": platform.python_version(), **versions},
        "code_hash": package_fingerprint(),
        "scenario_hashes": {scenario.name: scenario.content_hash for scenario in scenarios},
    }


def _reusable(folder: RunFolder, job: Job) -> Row | None:
    row = folder.finished_row(job.key)
    return row if row and row["status"] not in _RETRIED else None


def _save(folder: RunFolder, job: Job, track: str, result: Solution | Failure) -> Row:
    schedule = getattr(result, "schedule", None)
    schedule_mw = None if schedule is None else as_schedule(job.real, schedule).round(DECIMALS)
    row: Row = {"scenario": job.scenario.name, "method": job.method.name, "seed": job.seed, "track": track}
    row |= {"system": job.scenario.system.name, "chooses": job.method.chooses}
    row |= score_fields(job.real, schedule_mw)
    row |= solve_fields(result, row["violations"]) | {"scenario_hash": job.scenario.content_hash}
    return folder.save_row(job.key, row, job.scenario, schedule_mw)


def _references(
    planned: Sequence[Job],
    compute: bool,
    settings: Settings,
    execute: Callable[[Sequence[Task]], Results],
    progress: Progress,
) -> dict[str, Solution | Failure]:
    """The oracles that the run ranks against or lists as methods. Those not stored are solved, and cached."""
    found: dict[str, Solution | Failure] = {}
    missing: dict[str, Task] = {}
    # A short time limit for the methods must not leave a poor reference in the cache.
    limit_s = max(settings.time_limit or 0, DEFAULT_TIME_LIMIT_S)
    for job in planned:
        for method in ORACLES:
            key, listed = reference_key(job.real, method), job.method.source == method
            if key not in found and (method == "oracle" or listed):
                if stored := stored_reference(job.real, method):
                    found[key] = stored
                elif compute or listed:
                    missing[key] = Task(job.real, method, Settings(time_limit=limit_s), False)
    if tasks := list(missing.values()):
        progress("Oracle references", 0, len(tasks))
        with contextlib.closing(execute(tasks)) as results:
            for done, (index, result) in enumerate(results, 1):
                task = tasks[index]
                found[reference_key(task.scenario, str(task.method))] = result
                if isinstance(result, Solution):
                    cache_reference(task.scenario, str(task.method), result)
                progress("Oracle references", done, len(tasks))
    return found
