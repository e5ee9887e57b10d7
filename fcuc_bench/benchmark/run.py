"""Run a benchmark, or resume one."""

import contextlib
import dataclasses
import functools
import logging
import math
import os
import platform
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import fcuc_bench
from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.files import check_writable
from fcuc_bench._util.progress import Progress, silent
from fcuc_bench.baselines.oracles.bounds import REFUTED
from fcuc_bench.baselines.oracles.references import ORACLES, reference_key
from fcuc_bench.baselines.policies.two_stage import clipping_of, play_plan, unplanned_starts
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import DECIMALS, HAS_VIOLATIONS, Solution, refutes
from fcuc_bench.benchmark.attempt import Failure, Task
from fcuc_bench.benchmark.boards import write_leaderboard
from fcuc_bench.benchmark.folder import RULES_VERSION, Row, RunFolder, as_frame, score_fields, solve_fields
from fcuc_bench.benchmark.jobs import (
    Execute,
    Job,
    References,
    check_options,
    find_references,
    own_reference,
    plan_jobs,
    results_of,
    seeds_of,
    settings_of,
    settings_text,
)
from fcuc_bench.benchmark.leaderboard import rank
from fcuc_bench.benchmark.margin_tuning import Entry, with_tuned_margins
from fcuc_bench.benchmark.method import Specs, resolve_methods
from fcuc_bench.benchmark.options import DAY_AHEAD, RULE_TITLES, track_of
from fcuc_bench.benchmark.sweep import Conditions, Sweep, swept
from fcuc_bench.benchmark.user_code import file_hash
from fcuc_bench.benchmark.workers import Results, package_fingerprint, run_locally, run_on_cluster
from fcuc_bench.errors import InputError, counted
from fcuc_bench.model import Scenario
from fcuc_bench.physics.dynamics import as_dynamics_error
from fcuc_bench.physics.frequency import RULES
from fcuc_bench.scenarios.registry import is_built_in, load_days, load_scenario, load_suite
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring.score import as_schedule, dynamics_of, keep_ledger

RESUMING_LOG = logging.getLogger("fcuc_bench.bench.resuming")


def reusable_rows(folder: RunFolder, jobs: Sequence[Job], trust: bool) -> tuple[dict[str, Row], tuple[str, ...]]:
    """Return the stored rows to reuse, by key, and lines that say why others run again. The lines are logged too."""
    rows: dict[str, Row] = {}
    reasons: Counter[tuple[str, str]] = Counter()
    failed_since: Counter[str] = Counter()
    present_hash = functools.cache(file_hash)
    for job in jobs:
        row = folder.successful_row(job.key)
        if row is None:
            continue
        if job.method.is_users_code and (reason := _reason_to_run_again(job, row, trust, present_hash)):
            reasons[job.method.name, reason] += 1
            continue
        rows[job.key] = row
        if folder.has_later_failure(job.key):
            failed_since[job.method.name] += 1
    lines = [f"Running {counted(count, 'row')} of {name} again: {reason}." for (name, reason), count in reasons.items()]
    if trust:
        lines += [
            f"Running {name} again: its code or the data that it holds has changed, or may have."
            for name in _changed_methods(folder, jobs)
        ]
    for line in lines:
        RESUMING_LOG.warning(line)
    for name, count in failed_since.items():
        RESUMING_LOG.warning(f"Keeping {counted(count, 'earlier row')} of {name}, although a later attempt failed.")
    return rows, tuple(lines)


def method_checksums(jobs: Sequence[Job]) -> dict[str, list[str]]:
    """Return the checksums of each method that is a user's code, by name. An agent has one for each training seed."""
    checksums = defaultdict(set)
    for job in jobs:
        if job.method.is_users_code and job.packed_method:
            checksums[job.method.name].add(job.packed_method.checksum)
    return {name: sorted(found) for name, found in checksums.items()}


def _reason_to_run_again(job: Job, row: Row, trust: bool, present_hash: Callable[[str], str | None]) -> str:
    """Return why a row of a user's code cannot be reused, or an empty string if it can."""
    assert job.packed_method
    if missing := job.packed_method.without_source:
        return f"the source of its function {missing[0]} cannot be found, so it is never trusted"
    stored = row.get("sources") or {}
    # A file that the row does not list means that the method is loaded from another place.
    for path in (*job.packed_method.sources, *stored):
        if path not in stored or stored[path] != present_hash(path):
            return f"its source file {path} has changed"
    if not trust:
        return "your own code may read files that have changed. If none has, --trust (trust=True) keeps what is stored"
    return ""


def _changed_methods(folder: RunFolder, jobs: Sequence[Job]) -> list[str]:
    """The names under which the folder's last run had another method, and for which no row is stored."""
    earlier = folder.manifest().get("method_checksums", {}) if folder.has_run else {}
    with_rows = {job.method.name for job in jobs if folder.successful_row(job.key)}
    return [
        name
        for name, checksums in method_checksums(jobs).items()
        if earlier.get(name, checksums) != checksums and name not in with_rows
    ]


# Tell the user why a run's methods failed.

# Not a warning, which a user's filter could turn into an error that loses the run's result.
LOG = logging.getLogger("fcuc_bench.bench")
_LISTED = 10


def causes_of_failure(results: pd.DataFrame) -> list[str]:
    """A line for each method and cause. Violations are worth one only if more is known than that there are some."""
    explained = (results["violations"] > 0) & (results["message"] != HAS_VIOLATIONS)
    failed = results[results["schedule_file"].isna() | explained].drop_duplicates(["method", "scenario"])
    causes, lines = list(failed.groupby(["method", "status", "message"], sort=False)["scenario"]), []
    for (method, status, message), days in causes[:_LISTED]:
        more = f" and {len(days) - 1} more" if len(days) > 1 else ""
        lines.append(f"{method} on {days.iloc[0]}{more} ({status}): {str(message).partition(chr(10))[0]}")
    if len(causes) > _LISTED:
        lines.append(f"... and {len(causes) - _LISTED} more causes of failure; results.csv has all.")
    return lines


MAX_JOBS = 256


@dataclass(frozen=True, eq=False)
class Run:
    """`results` has a row for each scenario, method and seed; `reused` counts those from an earlier run.

    `displaced` counts the rows of the folder's last run that are no part of this one. `redone` says why rows
    that had finished were run again.
    """

    folder: Path
    results: pd.DataFrame
    leaderboard: pd.DataFrame
    reused: int
    displaced: int
    redone: tuple[str, ...] = ()


def bench(
    methods: Specs | None = None,
    suite: str | Sequence[str | Scenario] = "quick",
    split: str | None = None,
    *,
    out: str | os.PathLike[str] = "fcuc-results",
    track: str = DAY_AHEAD,
    seeds: Sequence[int] | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    ufls_cost: float | None = None,
    drop_hz: float | None = None,
    margin_sigmas: float | None = None,
    tune_margin: bool = False,
    trips: bool | None = None,
    shedding: str | None = None,
    system: SystemLike | None = None,
    dynamics_error: float | None = None,
    sweep: Sweep | None = None,
    time_limit: float | None = None,
    backend: str = "highs",
    reference: bool = True,
    fresh: bool = False,
    trust: bool = False,
    progress: Progress = silent,
) -> Run:
    """Run methods over a suite of days, and rank them by their gap to the oracle. The same call resumes a run.

    Built-in methods, weights files and folders of schedules keep their finished rows. Your own code runs again unless
    you pass `trust=True`, and an earlier row stays until its replacement is ready.

    A method that fails costs only its rows. The causes are logged as warnings to `fcuc_bench.bench`. So is the reason
    why finished rows run again, before they do.

    Args:
        methods: A list, or a dictionary by name. Each is a built-in method's name, a function from scenario to
            schedule, a `policy`, a folder of schedules, or a `weights.npz`. By default, the track's usual ones.
            A list under one name has an agent's training seeds, which form one row.
        suite: A suite's name, or a list of scenarios.
        split: `train`, `validation`, `test` or `all`. By default `test` for a built-in suite, and all days of another.
            With `tune_margin`, it is always `test`.
        out: The folder that keeps the run.
        track: `day-ahead`, `trade-off`, `hourly` or `two-stage`.
        seeds: Each day is run with each of these. By default 0; under forecast error or wrong dynamics 0, 1 and 2.
            The suites of `la-palma-hard` have so many weeks that they use only 0.
        jobs: How many worker processes, of one thread each.
        scheduler: The address of a Dask cluster to run on instead.
        ufls_cost: The price of UFLS that built-in methods plan with, in EUR per MW.
        drop_hz: How far frequency may fall, for the methods that limit that.
        margin_sigmas: Every method's margin for forecast error. A planner of yours gets it by that keyword.
        tune_margin: Whether to tune each method's margin on the suite's validation days, as ours are tuned.
        trips: Whether units fail, on the hourly track. By default the system's `hourly_trips` decides.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
            With `both`, each day is run under each rule, and each rule has its own ranking.
        system: A variant of the island to play the days on: a `System`, its name or its file.
        dynamics_error: In the events, each unit's inertia and gain and each relay block is off by up to this share.
            By default the system's own, which is usually 0.
        sweep: One key and its values, for a board each: `"damping_pu=0,1,2"`, or `{"Battery.power_mw": [2, 4]}`.
        time_limit: Seconds for each solve; 60 by default.
        backend: The built-in methods' solver: `highs`, `scip` or `cp-sat`.
        reference: Whether to solve the oracle on days that have no stored score.
        fresh: Reuse no earlier row, and solve again any unproven oracle score that is not shipped.
        trust: Also reuse the rows of your own code, on your word that nothing that it reads has changed. It still runs
            again if its source files, its arguments or the data that it holds have changed.
        progress: Called with a stage's name, the steps done and their total.

    Returns:
        A run with two DataFrames: `leaderboard`, and `results`, which has a row for each day, method and seed.
        `folder` is where it is kept.
    """
    rules = track_of(track)
    if not 1 <= jobs <= MAX_JOBS:
        raise InputError(f"The number of jobs is {jobs}; it must be from 1 to {MAX_JOBS}.")
    settings = Settings(ufls_cost, time_limit, backend, drop_hz=drop_hz, margin_sigmas=margin_sigmas)
    boards = swept(Conditions(settings, None if dynamics_error is None else as_dynamics_error(dynamics_error)), sweep)
    if shedding and boards[0].sweep.lower() == "shedding":
        raise InputError("shedding is both given and swept. Leave one out.")
    days = chosen_scenarios(suite, split or ("test" if tune_margin else None))
    scenarios = [day for rule in (RULES if shedding == "both" else [shedding]) for day in load_days(days, rule, system)]
    chosen = resolve_methods(rules.default_methods if methods is None else methods)
    check_options(chosen, track, boards[0], tune_margin)
    seeds = seeds_of(track, seeds, scenarios, boards)

    def execute(tasks: Sequence[Task]) -> Results:
        return run_on_cluster(tasks, scheduler) if scheduler else run_locally(tasks, jobs)

    folder, portable = RunFolder(Path(out)), scheduler is not None
    entries = [Entry(method, scenarios, conditions) for conditions in boards for method in chosen]
    planned = _planned(entries, seeds, track, portable, trips)
    if tune_margin:
        check_writable(folder.path)
        planned = _planned(
            with_tuned_margins(entries, track, trips, portable, execute, progress), seeds, track, portable, trips
        )
    about: dict[str, Any] = {
        "track": track,
        "seeds": seeds,
        "methods": list(dict.fromkeys(method.name for method in chosen)),
    }
    about |= {"tune_margin": bool(tune_margin)}
    about |= _provenance(settings, planned)
    with folder.held():
        rows, redone = ({}, ()) if fresh else reusable_rows(folder, planned, trust)
        displaced = folder.begin(about, [job.key for job in planned], rows, [job.scenario for job in planned])
        references = find_references(planned, reference, time_limit, fresh, execute, progress)
        for job in planned:
            if job.key in rows and _is_outdated_oracle(job, rows[job.key], references):
                folder.remove_report()
                del rows[job.key]
        reused = len(rows)
        _run_the_rest(folder, planned, rows, references, execute, progress)
        refuted = _refuted(planned, rows, references)
        _add_references(folder, planned, rows, references, refuted)
        ordered = {job.key: rows[job.key] for job in planned}
        folder.finish(ordered)
        write_leaderboard(folder.path, leaderboard := rank(table := as_frame(list(ordered.values()))), table)
    for line in causes_of_failure(table):
        LOG.warning(line)
    for message in refuted.values():
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return Run(folder.path, table, leaderboard, reused, displaced, redone)


def _planned(entries: Sequence[Entry], seeds: list[int], track: str, portable: bool, trips: bool | None) -> list[Job]:
    return [
        job
        for method, days, conditions in entries
        for job in plan_jobs([method], days, seeds, track, conditions, portable, trips)
    ]


def chosen_scenarios(suite: str | Sequence[str | Scenario], split: str | None) -> list[Scenario]:
    if isinstance(suite, str):
        return load_suite(suite, split or ("test" if is_built_in(suite) else "all"))
    scenarios = [load_scenario(scenario) for scenario in suite]
    if not scenarios or len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise InputError("Give at least one scenario, and no two of the same name.")
    return scenarios


def _provenance(settings: Settings, jobs: Sequence[Job]) -> dict[str, Any]:
    versions = {name: version(name) for name in ("numpy", "scipy", "numba", "ortools", "gymnasium")}
    return {
        "settings": {
            "ufls_cost": settings.ufls_cost,
            "drop_hz": settings.drop_hz,
            "margin_sigmas": settings.margin_sigmas,
            "time_limit": str(settings.time_limit),
            "backend": settings.backend,
        },
        "versions": {"fcuc-bench": fcuc_bench.__version__, "python": platform.python_version(), **versions},
        "code_hash": package_fingerprint(),
        "method_checksums": method_checksums(jobs),
        "scenario_hashes": {_labelled(job): job.scenario.content_hash for job in jobs if job.price_factor == 1},
    }


def _labelled(job: Job) -> str:
    value = f", {job.conditions.sweep} = {job.conditions.label}" * bool(job.conditions.sweep)
    return job.scenario.name + RULE_TITLES[job.scenario.system.shedding] + value


def _is_outdated_oracle(job: Job, row: Row, references: References) -> bool:
    """The reference may have been solved again since."""
    if job.method.source not in ORACLES:
        return False
    now = own_reference(job, references)
    return any(row[key] != getattr(now, key, None) for key in ("status", "objective_eur", "bound_eur"))


def _run_the_rest(
    folder: RunFolder,
    jobs: Sequence[Job],
    rows: dict[str, Row],
    references: References,
    execute: Execute,
    progress: Progress,
) -> None:
    progress("Scheduling", len(rows), len(jobs))
    waiting = [job for job in jobs if job.key not in rows]
    with contextlib.closing(results_of(waiting, references, execute)) as results:
        for job, result in results:
            rows[job.key] = _save(folder, job, result)
            progress("Scheduling", len(rows), len(jobs))


def _add_references(
    folder: RunFolder, jobs: Sequence[Job], rows: dict[str, Row], references: References, refuted: Mapping[str, str]
) -> None:
    changes, drawn_eur = {}, dict[tuple[str, float, int], float]()

    def under_draw_eur(job: Job, schedule_mw: Floats) -> float:
        """The reference was planned for the dynamics on file, and meets the same draw as the methods."""
        if (draw := (job.real.content_hash, job.dynamics_error, job.seed)) not in drawn_eur:
            drawn_eur[draw] = keep_ledger(
                job.real, as_schedule(job.real, schedule_mw), dynamics_of(job.real, *draw[1:])
            ).total_eur
        return drawn_eur[draw]

    for job in jobs:
        oracle = references.get(key := reference_key(job.real, "oracle"))
        fields = {
            "oracle_status": getattr(oracle, "status", None),
            "oracle_eur": getattr(oracle, "objective_eur", None),
            "oracle_bound_eur": getattr(oracle, "bound_eur", None),
            "oracle_refuted": key in refuted,
        }
        if job.dynamics_error and (schedule_mw := getattr(oracle, "schedule", None)) is not None:
            fields |= {"oracle_eur": under_draw_eur(job, schedule_mw), "oracle_bound_eur": None}
        if not fields.items() <= rows[job.key].items():
            changes[job.key] = fields
    if changes:
        folder.remove_report()
    for key, fields in changes.items():
        rows[key] |= fields
        folder.update_row(key, rows[key])


def _save(folder: RunFolder, job: Job, result: Solution | Failure) -> Row:
    schedule, track = getattr(result, "schedule", None), track_of(job.track)
    starts = 0 if track.two_stage else None
    if isinstance(result, Solution) and schedule is not None and track.two_stage:
        result = dataclasses.replace(result, message=f"{clipping_of(job.scenario, schedule)} {result.message}".strip())
        plan, schedule = schedule, play_plan(job.scenario, schedule, job.seed)
        starts = unplanned_starts(job.scenario, plan, schedule)
    schedule_mw = None if schedule is None else as_schedule(job.real, schedule).round(DECIMALS)
    row: Row = {"scenario": job.scenario.name, "method": job.method.name, "seed": job.seed, "track": job.track}
    row |= {"system": job.scenario.system.name, "chooses": job.method.chooses, "price_factor": job.price_factor}
    row |= {
        "ufls_eur_per_mw": job.scenario.system.ufls_eur_per_mw,
        "scenario_hash": job.scenario.content_hash,
        "trips": job.trips,
        "peak_demand_mw": job.scenario.system.scale_mw,
        "margin_sigmas": job.margin_sigmas,
        "unplanned_starts": starts,
        "dynamics_error": job.dynamics_error,
        "sweep": job.conditions.sweep,
        "value": job.conditions.label,
        "training_seed": job.method.training_seed,
        "system_hash": job.system_hash,
        "rules_version": RULES_VERSION,
        "settings": settings_text(settings_of(job)),
        "hours": job.scenario.hours,
    }
    row |= score_fields(job.real, schedule_mw, job.dynamics_error, job.seed)
    # What the real day breaks is no slip of form.
    row |= solve_fields(result, row["violations"], row.pop("hint") * (not track.forecast_error))
    row["sources"] = getattr(result, "sources", None)
    return folder.save_row(job.key, row, job.scenario, schedule_mw)


def _refuted(jobs: Sequence[Job], rows: Mapping[str, Row], references: References) -> dict[str, str]:
    """A message for each reference whose bound was shown to be false, by its own search or by a method's schedule."""
    messages = {key: found.message for key, found in references.items() if REFUTED in found.message}
    for job in jobs:
        row, oracle = rows[job.key], references.get(key := reference_key(job.real, "oracle"))
        if not isinstance(oracle, Solution) or row["violations"] or job.dynamics_error:
            continue
        bound_eur = math.inf if oracle.status == "infeasible" else oracle.bound_eur or 0.0
        if refutes(row["total_cost_eur"], bound_eur):
            messages[key] = (
                f"{REFUTED}: on {job.real.name}, '{job.method.name}' has a valid schedule of "
                f"{row['total_cost_eur']:,.2f} EUR, below the oracle's bound of {bound_eur:,.2f} EUR."
            )
    return messages
