"""Turn methods, days and seeds into jobs, and get the result of each.

A job makes one row of results. Its key is a hash of all its inputs, so a stored row is found again only if none has
changed. Its result comes from a worker, from a file if the method is a folder of schedules, or from the references if
the method is an oracle. A reference is an oracle's solution for one day, which is shipped or cached.
"""

import contextlib
import hashlib
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

from fcuc_bench._util.hashing import digest
from fcuc_bench.baselines.catalogue import METHODS
from fcuc_bench.baselines.oracles.references import (
    ORACLES,
    cache_reference,
    could_improve,
    reference_key,
    stored_reference,
)
from fcuc_bench.baselines.policies.margins import margin_sigmas
from fcuc_bench.baselines.policies.playing import blind_seed
from fcuc_bench.baselines.settings import DEFAULT_TIME_LIMIT_S, Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.baselines.solve import prepare_settings
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.benchmark.attempt import Attempt, Failure
from fcuc_bench.benchmark.method import Method
from fcuc_bench.benchmark.options import Options, track_of
from fcuc_bench.benchmark.shipping import PackedMethod, pack_method
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.benchmark.user_code import survey
from fcuc_bench.benchmark.workers import code_versions, run_attempts
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.errors import InputError
from fcuc_bench.io.schedules import read_schedule
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.device import UNIT_TOLERANCE_MW
from fcuc_bench.model.scenario import as_forecast, at_ufls_price
from fcuc_bench.physics.dynamics import dynamics_error_for

# The oracles' results, by `reference_key`.
References = dict[str, Solution | Failure]

_SCHEDULE_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx", ".sol"


class JobGroup(NamedTuple):
    """One method on some days under the conditions of one board. A sweep is yet to be applied to the days."""

    method: Method
    days: Sequence[Scenario]
    conditions: Conditions


@dataclass(frozen=True, eq=False)
class Job:
    """One method on one day, with one seed and one price of load shedding.

    Attributes:
        key: A hash of all inputs, which names the row's file.
        work_key: Jobs that have the same share their work, as all seeds share a two-stage plan.
        scenario: The day at that price.
        real: The day that the schedule is scored against, which under forecast error is drawn by the seed.
        work: The attempt for a worker, or the result if it is already known.
        system_hash: The hash of the system before its price is multiplied by `price_factor`.
    """

    key: str
    work_key: str
    method: Method
    scenario: Scenario
    real: Scenario
    seed: int
    price_factor: int
    work: Attempt | Solution | Failure
    track: str
    trips: bool
    conditions: Conditions
    system_hash: str

    @property
    def margin_sigmas(self) -> float | None:
        return self.work.settings.margin_sigmas if isinstance(self.work, Attempt) else None

    @property
    def packed_method(self) -> PackedMethod | None:
        """What is sent to a worker, or None if the method is built in or a folder."""
        method = self.work.method if isinstance(self.work, Attempt) else None
        return method if isinstance(method, PackedMethod) else None

    @property
    def dynamics_error(self) -> float:
        return dynamics_error_for(self.scenario.system, self.conditions.dynamics_error)

    @property
    def planned_on(self) -> Scenario:
        """The day that an oracle solves as this job's method. On the two-stage track it too sees only the forecast."""
        return as_forecast(self.scenario) if track_of(self.track).two_stage else self.real

    @property
    def changed_settings(self) -> dict[str, object]:
        """The settings that were given, swept or tuned, and that the job's method uses."""
        settings = self.conditions.settings
        if self.method.source in ORACLES:
            # An oracle is solved as a reference, which takes no option but a time limit above the default.
            has_more_time = (settings.time_limit or 0) > DEFAULT_TIME_LIMIT_S
            return {"time_limit": settings.time_limit} if has_more_time else {}
        forecast_error = track_of(self.track).forecast_error
        return {
            field.name: getattr(settings, field.name)
            for field in fields(settings)
            if getattr(settings, field.name) != field.default and self.method.takes(field.name, forecast_error)
        }

    def oracle_result(self, references: References) -> Solution | Failure:
        """Return the result of a job whose method is an oracle."""
        return references[reference_key(self.planned_on, str(self.method.source))]


def check_methods(methods: Sequence[Method], options: Options) -> None:
    """Refuse a method that cannot run under these options, and an option that no method would use."""
    track = track_of(options.track)
    conditions = options.boards[0]
    if conditions.sweep == "ufls_cost" and not any(isinstance(method.source, str | RuleMethod) for method in methods):
        raise InputError("ufls_cost is the price that built-in MIPs and formulations plan with. Sweep ufls_eur_per_mw.")
    has_margin = options.tune_margin or conditions.settings.margin_sigmas is not None
    for method in methods:
        # A built-in method that needs no margin may run without one. The board shows that it has none.
        if has_margin and not isinstance(method.source, str) and not method.takes("margin_sigmas", forecast_error=True):
            raise InputError(f"'{method.name}' cannot take a margin: {method.why_no_margin}.")
    is_given = {"drop_hz": conditions.settings.drop_hz is not None, "margin_sigmas": has_margin}
    for option in is_given:
        if is_given[option] and not any(method.takes(option, track.forecast_error) for method in methods):
            users = [name for name in METHODS if Method(name, name).takes(option, track.forecast_error)]
            raise InputError(f"None of these methods uses {option}. These do: {', '.join(users)}.")
    for method in methods:
        if track.hourly and (isinstance(method.source, Path) or method.source in ORACLES):
            raise InputError(
                f"'{method.name}' cannot plan again in each hour, so it is not for the {options.track} track."
            )


def plan_jobs(methods: Sequence[Method], days: Sequence[Scenario], options: Options) -> list[Job]:
    """Return a job for each board, method, day, price and seed, in that order."""
    seeds = options.seeds_for(days)
    groups = [JobGroup(method, days, conditions) for conditions in options.boards for method in methods]
    return [job for group in groups for job in jobs_of(group, seeds, options)]


def jobs_of(group: JobGroup, seeds: Sequence[int], options: Options) -> Iterator[Job]:
    """Yield a job for each of the group's days, each of the track's prices, and each seed."""
    method, unswept_days, conditions = group
    track = track_of(options.track)
    days = conditions.vary_days(unswept_days)
    unswept_systems = {day.system: unswept.system for day, unswept in zip(days, unswept_days, strict=True)}
    settings = {
        system: _settings_for(group, system, unswept, options.track) for system, unswept in unswept_systems.items()
    }
    settings_checksums = {system: survey(settings[system]).checksum for system in settings}
    folders = _folders_by_price(method.source, track.price_factors, days) if isinstance(method.source, Path) else None
    name_or_packed, method_id = _method_for_workers(method, options)
    method_inputs = [code_versions(), options.track, method_id, method.name, method.training_seed]
    board_inputs = [conditions.dynamics_error, conditions.sweep, conditions.label]

    for day, factor in product(days, track.price_factors):
        scenario = at_ufls_price(day, factor * day.system.ufls_eur_per_mw)
        trips = options.has_trips(day)
        inputs = [*method_inputs, settings_checksums[day.system], day.name, scenario.content_hash, factor, trips]
        work: Attempt | Solution | Failure
        if folders:
            work, schedule_hash = read_submission(folders[factor], scenario)
            inputs.append(schedule_hash)
        else:
            day_settings = replace(settings[day.system], seed=blind_seed(day))
            work = Attempt(scenario, name_or_packed, day_settings, options.track, trips=trips)
        # A method does not get a seed that decides something which it must not know.
        hides_seed = (
            track.forecast_error
            or dynamics_error_for(day.system, conditions.dynamics_error)
            or conditions.sweep == "dynamics_error"
        )
        seeds_share_work = hides_seed and not track.hourly
        for seed in seeds:
            if isinstance(work, Attempt) and track.hourly:
                work = replace(work, real_seed=seed)
            elif isinstance(work, Attempt) and not hides_seed:
                work = replace(work, settings=replace(work.settings, seed=seed))
            yield Job(
                key=digest([*inputs, *board_inputs, seed]),
                work_key=digest([*inputs, None if seeds_share_work else seed]),
                method=method,
                scenario=scenario,
                real=scenario.realise(seed, trips) if track.forecast_error else scenario,
                seed=seed,
                price_factor=factor,
                work=work,
                track=options.track,
                trips=trips,
                conditions=conditions,
                system_hash=day.system.content_hash,
            )


def _method_for_workers(method: Method, options: Options) -> tuple[str | PackedMethod, str]:
    """Return the method as an attempt holds it, and the text that stands for it in a job's key."""
    if callable(method.source):
        packed = pack_method(method.name, method.source, method.project, portable=options.scheduler is not None)
        return packed, packed.checksum
    name = "folder" if isinstance(method.source, Path) else method.source
    return name, name


def _settings_for(group: JobGroup, system: System, unswept: System, track: str) -> Settings:
    """Return the settings that the group's method runs with on a system, less any that it does not take.

    A method that is given no margin gets its own default, or if it is ours, the one that was tuned for it. A swept
    system keeps the tuned margins of `unswept`, the system that it came from.
    """
    method = group.method
    settings = group.conditions.settings
    forecast_error = track_of(track).forecast_error
    margin = settings.margin_sigmas
    if not method.takes("margin_sigmas", forecast_error):
        margin = None
    elif margin is None and not isinstance(method.source, str | RuleMethod):
        margin = method.default_margin_sigmas(if_required=MARGIN_SIGMAS if forecast_error else 0.0)
    elif margin is None and forecast_error:
        margin = margin_sigmas(settings, unswept, track, method.source if isinstance(method.source, str) else "")
    drop_hz = settings.drop_hz if method.takes("drop_hz", forecast_error) else None
    settings = replace(settings, margin_sigmas=margin, drop_hz=drop_hz)
    return (
        prepare_settings(method.source, system, settings) if isinstance(method.source, str | RuleMethod) else settings
    )


def _folders_by_price(folder: Path, factors: Sequence[int], days: Sequence[Scenario]) -> dict[int, Path]:
    """Return the folder of schedules for each price: its subfolders 1x, 3x and 10x if it has any, or else itself."""
    folders = {factor: folder / f"{factor}x" for factor in factors}
    if not any(path.is_dir() for path in folders.values()):
        folders = dict.fromkeys(factors, folder)
    for path in folders.values():
        if not path.is_dir():
            names = ", ".join(subfolder.name for subfolder in folders.values())
            raise InputError(f"{folder}: the subfolder {path.name} is missing. Give all of {names}, or none.")
        if not any(schedule_files(path, day) for day in days):
            example = days[0].name
            raise InputError(f"{path}: no schedule for any of the days. {example} would be {example}.csv.")
    return folders


def schedule_files(folder: Path, scenario: Scenario) -> list[Path]:
    """Return the files in a folder that are named for this day, with or without the name of its suite."""
    name = scenario.name
    stems = dict.fromkeys([name, name.replace("/", "_"), name.replace("/", "-"), name.rpartition("/")[2]])
    paths = (folder / f"{stem}{suffix}" for stem in stems for suffix in _SCHEDULE_SUFFIXES)
    return [path for path in paths if path.is_file()]


def read_submission(folder: Path, scenario: Scenario) -> tuple[Solution | Failure, str]:
    """Return a folder's schedule for a day and the schedule's hash, or else why there is none and an empty text."""
    paths = schedule_files(folder, scenario)
    if not paths:
        stem = scenario.name.rpartition("/")[2]
        return Failure("error", f"{folder.name} has no file for {scenario.name}, such as {stem}.csv."), ""
    try:
        schedule_mw = read_schedule(paths[0], scenario.system, scenario.hours)
    except InputError as error:
        return Failure("error", str(error)), ""
    for other in paths[1:]:
        # A file of the same name that is no schedule, such as a solver's log, is ignored.
        with contextlib.suppress(InputError):
            if abs(read_schedule(other, scenario.system, scenario.hours) - schedule_mw).max() > UNIT_TOLERANCE_MW:
                return Failure("error", f"{paths[0]} and {other} are different schedules for this day. Keep one."), ""
    return Solution("feasible", schedule_mw), hashlib.sha256(schedule_mw.tobytes()).hexdigest()


def find_references(jobs: Sequence[Job], options: Options) -> References:
    """Return the oracles' results that the jobs are ranked against, or have as their method.

    Those that are not stored are solved and cached, but without `options.reference` only if they are a method.
    """
    # A short time limit for the methods must not leave a poor reference in the cache.
    limit_s = max(options.time_limit or 0, DEFAULT_TIME_LIMIT_S)
    references: References = {}
    to_solve: dict[str, Attempt] = {}

    def look_up(day: Scenario, oracle: str, may_solve: bool) -> None:
        key = reference_key(day, oracle)
        if key not in references and (stored := stored_reference(day, oracle)):
            references[key] = stored
        if may_solve and (key not in references or could_improve(day, oracle, limit_s, retry=options.fresh)):
            to_solve[key] = Attempt(day, oracle, Settings(time_limit=limit_s))

    for job in jobs:
        look_up(job.real, "oracle", may_solve=options.reference)
        if job.method.source in ORACLES:
            look_up(job.planned_on, str(job.method.source), may_solve=True)
    if not to_solve:
        return references

    keys = list(to_solve)
    options.progress("Oracle references", 0, len(keys))
    with contextlib.closing(run_attempts(list(to_solve.values()), options)) as results:
        for done, (index, result) in enumerate(results, 1):
            key = keys[index]
            if isinstance(result, Solution):
                references[key] = cache_reference(to_solve[key].scenario, str(to_solve[key].method), result, limit_s)
            else:
                references.setdefault(key, result)
            options.progress("Oracle references", done, len(keys))
    return references


def results_of(
    jobs: Sequence[Job], references: References, options: Options
) -> Generator[tuple[Job, Solution | Failure], None, None]:
    """Yield each job with its result: first those that are known, and then the others as the workers finish them."""
    attempts: dict[str, Attempt] = {}
    waiting: dict[str, list[Job]] = {}
    for job in jobs:
        work = job.oracle_result(references) if job.method.source in ORACLES else job.work
        if isinstance(work, Attempt):
            attempts.setdefault(job.work_key, work)
            waiting.setdefault(job.work_key, []).append(job)
        else:
            yield job, work
    if not attempts:
        return
    work_keys = list(attempts)
    with contextlib.closing(run_attempts(list(attempts.values()), options)) as results:
        for index, result in results:
            for job in waiting[work_keys[index]]:
                yield job, result
