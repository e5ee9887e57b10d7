"""Run a benchmark, or resume one.

A run plans its jobs, each of which is one method on one day with one seed, and makes one row of results. It reuses the
rows that its folder already has, runs the rest, adds the oracle's score for each day (the reference), and ranks them.
"""

import contextlib
import dataclasses
import functools
import logging
import math
import os
import platform
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import fcuc_bench
from fcuc_bench._util.files import check_writable
from fcuc_bench._util.progress import Progress, ignore_progress
from fcuc_bench.baselines.oracles.bounds import REFUTED
from fcuc_bench.baselines.oracles.references import ORACLES, reference_key
from fcuc_bench.baselines.policies.two_stage import clipping_of, play_plan, unplanned_starts
from fcuc_bench.baselines.solution import DECIMALS, VIOLATIONS_NOTE, Solution, mark_if_invalid, refutes_bound
from fcuc_bench.benchmark.attempt import Failure
from fcuc_bench.benchmark.boards import write_leaderboard
from fcuc_bench.benchmark.folder import (
    RULES_VERSION,
    SOLVE_COLUMNS,
    Row,
    RunFolder,
    as_frame,
    score_fields,
    settings_text,
)
from fcuc_bench.benchmark.jobs import Job, References, check_methods, find_references, jobs_of, plan_jobs, results_of
from fcuc_bench.benchmark.leaderboard import rank
from fcuc_bench.benchmark.margin_tuning import with_tuned_margins
from fcuc_bench.benchmark.method import Specs, resolve_methods
from fcuc_bench.benchmark.options import DAY_AHEAD, RULE_TITLES, Options, track_of
from fcuc_bench.benchmark.sweep import Sweep
from fcuc_bench.benchmark.user_code import file_hash
from fcuc_bench.benchmark.workers import package_hash
from fcuc_bench.errors import InputError, count_with_noun
from fcuc_bench.model import Scenario
from fcuc_bench.physics.shedding_rules import SHEDDING_RULES
from fcuc_bench.scenarios.registry import is_built_in, load_days, load_scenario, load_suite
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring.score import as_schedule, draw_dynamics, settle_schedule

# Failures are logged, because a user's filter could turn a warning into an error that loses the run's result.
LOG = logging.getLogger("fcuc_bench.bench")
RESUMING_LOG = logging.getLogger("fcuc_bench.bench.resuming")
_MAX_CAUSES_LISTED = 10


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run.

    Attributes:
        folder: Where it is kept.
        results: A row for each scenario, method and seed.
        leaderboard: A row for each board and method.
        reused: How many rows came from an earlier run.
        displaced: How many rows of the folder's last run are no part of this one.
        redone: Why rows that had finished were run again.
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
    progress: Progress = ignore_progress,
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
    return run_benchmark(methods, Options.from_arguments(locals()))


def run_benchmark(specs: Specs | None, options: Options) -> Run:
    """Do what `bench` does, with its keywords in one record. With no methods, run the track's default ones."""
    split = options.split or ("test" if options.tune_margin else None)
    suite_days = select_scenarios(options.suite, split)
    shedding_rules = SHEDDING_RULES if options.shedding == "both" else [options.shedding]
    days = [day for rule in shedding_rules for day in load_days(suite_days, rule, options.system)]
    methods = resolve_methods(track_of(options.track).default_methods if specs is None else specs)
    check_methods(methods, options)
    folder = RunFolder(Path(options.out))
    # Planning also finds bad input, so it comes before any tuning.
    jobs = plan_jobs(methods, days, options)
    if options.tune_margin:
        check_writable(folder.path)
        seeds = options.seeds_for(days)
        groups = with_tuned_margins(methods, days, options)
        jobs = [job for group in groups for job in jobs_of(group, seeds, options)]

    with folder.as_sole_writer():
        rows, redone = ({}, ()) if options.fresh else _reusable_rows(folder, jobs, options.trust)
        keys = [job.key for job in jobs]
        displaced = folder.begin(_describe_run(jobs, options), keys, rows, [job.scenario for job in jobs])
        references = find_references(jobs, options)
        for job in jobs:
            if job.key in rows and _is_outdated_oracle(job, rows[job.key], references):
                folder.remove_report()
                del rows[job.key]
        reused = len(rows)
        _add_missing_rows(folder, jobs, rows, references, options)
        refutations = _refutations(jobs, rows, references)
        _add_references(folder, jobs, rows, references, refutations)
        rows = {key: rows[key] for key in keys}
        folder.finish(rows)
        results = as_frame(list(rows.values()))
        leaderboard = rank(results)
        write_leaderboard(folder.path, leaderboard, results)
    for line in causes_of_failure(results):
        LOG.warning(line)
    for message in refutations.values():
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return Run(folder.path, results, leaderboard, reused, displaced, redone)


def select_scenarios(suite: str | Sequence[str | Scenario], split: str | None) -> list[Scenario]:
    """Load a list of scenarios, or a split of a suite: by default `test` of a built-in one, and `all` of another."""
    if isinstance(suite, str):
        return load_suite(suite, split or ("test" if is_built_in(suite) else "all"))
    scenarios = [load_scenario(scenario) for scenario in suite]
    if not scenarios or len({scenario.name for scenario in scenarios}) < len(scenarios):
        raise InputError("Give at least one scenario, and no two of the same name.")
    return scenarios


def causes_of_failure(results: pd.DataFrame) -> list[str]:
    """Return a line for each method and cause of failure. Violations get one only if their message explains them."""
    has_explained_violations = (results["violations"] > 0) & (results["message"] != VIOLATIONS_NOTE)
    failed = results[results["schedule_file"].isna() | has_explained_violations]
    failed = failed.drop_duplicates(["method", "scenario"])
    causes = list(failed.groupby(["method", "status", "message"], sort=False)["scenario"])
    lines = []
    for (method, status, message), days in causes[:_MAX_CAUSES_LISTED]:
        more = f" and {len(days) - 1} more" if len(days) > 1 else ""
        first_line = str(message).partition("\n")[0]
        lines.append(f"{method} on {days.iloc[0]}{more} ({status}): {first_line}")
    if len(causes) > _MAX_CAUSES_LISTED:
        lines.append(f"... and {len(causes) - _MAX_CAUSES_LISTED} more causes of failure; results.csv has all.")
    return lines


def _describe_run(jobs: Sequence[Job], options: Options) -> dict[str, Any]:
    """Return what `run.json` says of the run: its options, versions and hashes."""
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba", "ortools", "gymnasium")}
    return {
        "track": options.track,
        "seeds": list(dict.fromkeys(job.seed for job in jobs)),
        "methods": list(dict.fromkeys(job.method.name for job in jobs)),
        "tune_margin": bool(options.tune_margin),
        "settings": {
            "ufls_cost": options.ufls_cost,
            "drop_hz": options.drop_hz,
            "margin_sigmas": options.margin_sigmas,
            "time_limit": str(options.time_limit),
            "backend": options.backend,
        },
        "versions": {"fcuc-bench": fcuc_bench.__version__, "python": platform.python_version(), **libraries},
        "code_hash": package_hash(),
        "method_checksums": _method_checksums(jobs),
        "scenario_hashes": {_day_label(job): job.scenario.content_hash for job in jobs if job.price_factor == 1},
    }


def _day_label(job: Job) -> str:
    label = job.scenario.name + RULE_TITLES[job.scenario.system.shedding]
    return f"{label}, {job.conditions.sweep} = {job.conditions.label}" if job.conditions.sweep else label


def _method_checksums(jobs: Sequence[Job]) -> dict[str, list[str]]:
    """Return the checksums of each method that is a user's code, by name. An agent has one for each training seed."""
    checksums = defaultdict(set)
    for job in jobs:
        if job.method.is_users_code and job.packed_method:
            checksums[job.method.name].add(job.packed_method.checksum)
    return {name: sorted(checksums[name]) for name in checksums}


def _reusable_rows(folder: RunFolder, jobs: Sequence[Job], trust: bool) -> tuple[dict[str, Row], tuple[str, ...]]:
    """Return the stored rows to reuse, by key, and lines that say why others run again. The lines are logged too.

    A job's key covers all that a built-in method, a weights file or a folder of schedules depends on. A user's code
    may read anything, so its rows are reused only with `trust`.
    """
    rows: dict[str, Row] = {}
    reasons: Counter[tuple[str, str]] = Counter()
    later_failures: Counter[str] = Counter()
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
            later_failures[job.method.name] += 1
    lines = [
        f"Running {count_with_noun(count, 'row')} of {name} again: {reason}."
        for (name, reason), count in reasons.items()
    ]
    if trust:
        for name in _changed_methods(folder, jobs):
            lines.append(f"Running {name} again: its code or the data that it holds has changed, or may have.")
    for line in lines:
        RESUMING_LOG.warning(line)
    for name, count in later_failures.items():
        RESUMING_LOG.warning(
            f"Keeping {count_with_noun(count, 'earlier row')} of {name}, although a later attempt failed."
        )
    return rows, tuple(lines)


def _reason_to_run_again(job: Job, row: Row, trust: bool, present_hash: Callable[[str], str | None]) -> str:
    """Return why a row of a user's code cannot be reused, or an empty string if it can."""
    assert job.packed_method
    if missing := job.packed_method.without_source:
        return f"the source of its function {missing[0]} cannot be found, so it is never trusted"
    stored_hashes = row.get("sources") or {}
    # A file that the row does not list means that the method is loaded from another place.
    for path in (*job.packed_method.sources, *stored_hashes):
        if path not in stored_hashes or stored_hashes[path] != present_hash(path):
            return f"its source file {path} has changed"
    if not trust:
        return "your own code may read files that have changed. If none has, --trust (trust=True) keeps what is stored"
    return ""


def _changed_methods(folder: RunFolder, jobs: Sequence[Job]) -> list[str]:
    """Return the names under which the folder's last run had another method, and for which no row is stored."""
    earlier = folder.manifest().get("method_checksums", {}) if folder.has_run else {}
    names_with_rows = {job.method.name for job in jobs if folder.successful_row(job.key)}
    return [
        name
        for name, checksums in _method_checksums(jobs).items()
        if name in earlier and earlier[name] != checksums and name not in names_with_rows
    ]


def _is_outdated_oracle(job: Job, row: Row, references: References) -> bool:
    """True if the job's method is an oracle whose reference has been solved again since the row was stored."""
    if job.method.source not in ORACLES:
        return False
    result = job.oracle_result(references)
    return any(row[column] != getattr(result, column, None) for column in ("status", "objective_eur", "bound_eur"))


def _add_missing_rows(
    folder: RunFolder, jobs: Sequence[Job], rows: dict[str, Row], references: References, options: Options
) -> None:
    """Run the jobs that have no row. Each new row is stored as it comes, and added to `rows`."""
    options.progress("Scheduling", len(rows), len(jobs))
    waiting = [job for job in jobs if job.key not in rows]
    with contextlib.closing(results_of(waiting, references, options)) as results:
        for job, result in results:
            rows[job.key] = _score_and_save(folder, job, result)
            options.progress("Scheduling", len(rows), len(jobs))


def _score_and_save(folder: RunFolder, job: Job, result: Solution | Failure) -> Row:
    """Score a job's result against its real day, store the row with its schedule, and return the row."""
    track = track_of(job.track)
    schedule = getattr(result, "schedule", None)
    starts = 0 if track.two_stage else None
    if track.two_stage and isinstance(result, Solution) and schedule is not None:
        plan = schedule
        result = dataclasses.replace(result, message=f"{clipping_of(job.scenario, plan)} {result.message}".strip())
        schedule = play_plan(job.scenario, plan, job.seed)
        starts = unplanned_starts(job.scenario, plan, schedule)
    schedule_mw = None if schedule is None else as_schedule(job.real, schedule).round(DECIMALS)
    row: Row = {
        "scenario": job.scenario.name,
        "method": job.method.name,
        "seed": job.seed,
        "track": job.track,
        "system": job.scenario.system.name,
        "chooses": job.method.chooses,
        "price_factor": job.price_factor,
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
        "settings": settings_text(job.changed_settings),
        "hours": job.scenario.hours,
    }
    row |= score_fields(job.real, schedule_mw, job.dynamics_error, job.seed)
    hint = row.pop("hint")
    if isinstance(result, Solution):
        # The hint guesses at a mistake in the schedule's form. Under forecast error, the real day causes violations.
        result = mark_if_invalid(result, not row["violations"], "" if track.forecast_error else hint)
    row |= {column: getattr(result, column, None) for column in SOLVE_COLUMNS}
    row["sources"] = getattr(result, "sources", None)
    return folder.save_row(job.key, row, job.scenario, schedule_mw)


def _refutations(jobs: Sequence[Job], rows: Mapping[str, Row], references: References) -> dict[str, str]:
    """Return a message for each reference whose bound is shown to be false, by its own search or by a method."""
    messages = {key: reference.message for key, reference in references.items() if REFUTED in reference.message}
    for job in jobs:
        row = rows[job.key]
        key = reference_key(job.real, "oracle")
        oracle = references.get(key)
        if not isinstance(oracle, Solution) or row["violations"] or job.dynamics_error:
            continue
        bound_eur = math.inf if oracle.status == "infeasible" else oracle.bound_eur or 0.0
        if refutes_bound(row["total_cost_eur"], bound_eur):
            messages[key] = (
                f"{REFUTED}: on {job.real.name}, '{job.method.name}' has a valid schedule of "
                f"{row['total_cost_eur']:,.2f} EUR, below the oracle's bound of {bound_eur:,.2f} EUR."
            )
    return messages


def _add_references(
    folder: RunFolder, jobs: Sequence[Job], rows: dict[str, Row], references: References, refuted: Collection[str]
) -> None:
    """Write the oracle's status, score and bound into each row, and store the rows that this changes."""
    changes = {}
    score_by_draw_eur: dict[tuple[str, float, int], float] = {}
    for job in jobs:
        key = reference_key(job.real, "oracle")
        oracle = references.get(key)
        fields = {
            "oracle_status": getattr(oracle, "status", None),
            "oracle_eur": getattr(oracle, "objective_eur", None),
            "oracle_bound_eur": getattr(oracle, "bound_eur", None),
            "oracle_refuted": key in refuted,
        }
        if job.dynamics_error and isinstance(oracle, Solution) and oracle.schedule is not None:
            # The oracle planned for the dynamics on file, and meets the same drawn dynamics as the methods.
            draw = job.real.content_hash, job.dynamics_error, job.seed
            if draw not in score_by_draw_eur:
                dynamics = draw_dynamics(job.real, job.dynamics_error, job.seed)
                ledger = settle_schedule(job.real, as_schedule(job.real, oracle.schedule), dynamics)
                score_by_draw_eur[draw] = ledger.total_eur
            fields |= {"oracle_eur": score_by_draw_eur[draw], "oracle_bound_eur": None}
        if not fields.items() <= rows[job.key].items():
            changes[job.key] = fields
    if changes:
        folder.remove_report()
    for key, fields in changes.items():
        rows[key] |= fields
        folder.update_row(key, rows[key])
