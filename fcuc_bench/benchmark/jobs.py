"""Turn methods, scenarios and seeds into jobs, each with a key that changes if any input does."""

import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from fcuc_bench._util.arrays import as_seed
from fcuc_bench._util.hashing import digest
from fcuc_bench._util.progress import Progress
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
from fcuc_bench.baselines.solve import prepared
from fcuc_bench.baselines.solver.user_rule import RuleMethod
from fcuc_bench.benchmark.attempt import Failure, Task
from fcuc_bench.benchmark.method import Method
from fcuc_bench.benchmark.options import DRAWN_SEEDS, track_of
from fcuc_bench.benchmark.shipping import PackedMethod, pack_method
from fcuc_bench.benchmark.sweep import Conditions
from fcuc_bench.benchmark.user_code import survey
from fcuc_bench.benchmark.workers import Results, code_stamp
from fcuc_bench.envs.secure import MARGIN_SIGMAS
from fcuc_bench.errors import InputError
from fcuc_bench.io.schedules import read_schedule
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.device import UNIT_TOLERANCE_MW
from fcuc_bench.model.scenario import as_forecast, at_ufls_price
from fcuc_bench.physics.dynamics import dynamics_error_on
from fcuc_bench.scenarios.registry import own_seeds

# The column `settings`: the options that a method ran with in place of its defaults, as `name=value` pairs.

SEPARATOR = ", "


def settings_of(job: "Job") -> dict[str, object]:
    """Return the options that were given, swept or tuned, and that the job's method uses."""
    settings = job.conditions.settings
    if job.method.source in ORACLES:
        # An oracle is solved as a reference, which takes no option but a time limit above the default.
        has_more_time = (settings.time_limit or 0) > DEFAULT_TIME_LIMIT_S
        return {"time_limit": settings.time_limit} if has_more_time else {}
    forecast_error = track_of(job.track).forecast_error
    return {
        field.name: getattr(settings, field.name)
        for field in dataclasses.fields(settings)
        if getattr(settings, field.name) != field.default and job.method.takes(field.name, forecast_error)
    }


def settings_text(settings: Mapping[str, object]) -> str:
    """Write settings in the order of their names, as in `drop_hz=1.2, time_limit=10.0`."""
    return SEPARATOR.join(f"{name}={settings[name]}" for name in sorted(settings))


def merged_settings(texts: Iterable[str]) -> str:
    """Join the settings of several results. One that differs among them lists its values: `margin_sigmas=0.5/2.0`."""
    values: dict[str, list[str]] = {}
    for text in filter(None, texts):
        for pair in text.split(SEPARATOR):
            name, _, value = pair.partition("=")
            values.setdefault(name, []).append(value)
    return settings_text({name: "/".join(dict.fromkeys(found)) for name, found in values.items()})


_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx", ".sol"


@dataclass(frozen=True, eq=False)
class Job:
    """`real` is the day that the schedule is scored against. `work` is a task, or its result if known.

    Jobs of one `work_key` share their task, as a two-stage plan is shared by all seeds.
    """

    key: str
    work_key: str
    method: Method
    scenario: Scenario
    real: Scenario
    seed: int
    price_factor: int
    work: Task | Solution | Failure
    track: str
    trips: bool
    conditions: Conditions
    # Of the system before its price is multiplied.
    system_hash: str

    @property
    def margin_sigmas(self) -> float | None:
        return self.work.settings.margin_sigmas if isinstance(self.work, Task) else None

    @property
    def packed_method(self) -> PackedMethod | None:
        """What is sent to a worker, unless the method is built in or a folder."""
        method = self.work.method if isinstance(self.work, Task) else None
        return method if isinstance(method, PackedMethod) else None

    @property
    def dynamics_error(self) -> float:
        return dynamics_error_on(self.scenario.system, self.conditions.dynamics_error)

    @property
    def planned_on(self) -> Scenario:
        """The day whose reference stands for an oracle's work. On the two-stage track it too sees only the forecast."""
        return as_forecast(self.scenario) if track_of(self.track).two_stage else self.real


def seeds_of(
    track: str, seeds: Sequence[int] | None, days: Sequence[Scenario], boards: Sequence[Conditions]
) -> list[int]:
    wrong_dynamics = any(dynamics_error_on(day.system, own.dynamics_error) for day in days for own in boards)
    usual = own_seeds(days) or (DRAWN_SEEDS if wrong_dynamics else track_of(track).seeds)
    return list(dict.fromkeys(map(as_seed, () if seeds is None else seeds))) or list(usual)


def plan_jobs(
    methods: Sequence[Method],
    scenarios: Sequence[Scenario],
    seeds: Sequence[int],
    track: str,
    conditions: Conditions,
    portable: bool,
    trips: bool | None = None,
) -> list[Job]:
    """With `portable`, a user's own modules travel inside each task. By default, each system decides on `trips`.

    The conditions are yet to vary the days. A swept system keeps the stored margins of the one that it came from.
    """
    if trips and not track_of(track).hourly:
        raise InputError(f"Units trip only on the hourly track, where a method can answer. This is the {track} track.")
    for method in methods if track_of(track).hourly else ():
        if isinstance(method.source, Path) or method.source in ORACLES:
            raise InputError(f"'{method.name}' cannot plan again in each hour, so it is not for the {track} track.")
    return [job for method in methods for job in _jobs_of(method, scenarios, seeds, track, conditions, portable, trips)]


def _jobs_of(
    method: Method,
    scenarios: Sequence[Scenario],
    seeds: Sequence[int],
    name: str,
    conditions: Conditions,
    portable: bool,
    trips: bool | None,
) -> Iterator[Job]:
    track, source, stamp = track_of(name), method.source, code_stamp()
    plain, scenarios = scenarios, conditions.days(scenarios)
    unswept = {day.system: own.system for day, own in zip(scenarios, plain, strict=True)}
    by_system = {
        system: _settings_of(method, system, own, name, conditions.settings) for system, own in unswept.items()
    }
    if isinstance(source, Path):
        folders = _price_folders(source, track.price_factors, scenarios)
    payload = pack_method(method.name, source, method.project, portable) if callable(source) else str(source)
    identity = "folder" if isinstance(source, Path) else payload if isinstance(payload, str) else payload.checksum
    identities = {system: survey(own).checksum for system, own in by_system.items()}
    board = [conditions.dynamics_error, conditions.sweep, conditions.label]
    for day, factor in product(scenarios, track.price_factors):
        scenario = at_ufls_price(day, factor * day.system.ufls_eur_per_mw)
        tripping = track.hourly and (day.system.hourly_trips if trips is None else trips)
        wrong_dynamics = (
            dynamics_error_on(day.system, conditions.dynamics_error) or conditions.sweep == "dynamics_error"
        )
        # Where the seed decides something hidden, the method does not get it.
        blind = track.forecast_error or wrong_dynamics
        inputs = [stamp, name, identity, identities[day.system], method.name, method.training_seed]
        inputs += [day.name, scenario.content_hash, factor, tripping]
        work: Task | Solution | Failure
        if isinstance(source, Path):
            work, content = read_submission(folders[factor], scenario)
            inputs.append(content)
        else:
            settings = dataclasses.replace(by_system[day.system], seed=blind_seed(day))
            work = Task(scenario, payload, settings, name, trips=tripping)
        for seed in seeds:
            if isinstance(work, Task) and track.hourly:
                work = dataclasses.replace(work, real_seed=seed)
            elif isinstance(work, Task) and not blind:
                work = dataclasses.replace(work, settings=dataclasses.replace(work.settings, seed=seed))
            yield Job(
                key=digest([*inputs, *board, seed]),
                work_key=digest([*inputs, None if blind and not track.hourly else seed]),
                method=method,
                scenario=scenario,
                real=scenario.realise(seed, tripping) if track.forecast_error else scenario,
                seed=seed,
                price_factor=factor,
                work=work,
                track=name,
                trips=tripping,
                conditions=conditions,
                system_hash=day.system.content_hash,
            )


def check_options(methods: Sequence[Method], track: str, conditions: Conditions, tune_margin: bool) -> None:
    """An option must not pass a method by in silence. Those of ours that need no margin show none on the board."""
    settings = conditions.settings
    if conditions.sweep == "ufls_cost" and not any(isinstance(own.source, str | RuleMethod) for own in methods):
        raise InputError("ufls_cost is the price that built-in MIPs and formulations plan with. Sweep ufls_eur_per_mw.")
    uncertain, has_margin = track_of(track).forecast_error, tune_margin or settings.margin_sigmas is not None
    if tune_margin and settings.margin_sigmas is not None:
        raise InputError("A margin is either given or tuned. Leave one of the two out.")
    if tune_margin and not uncertain:
        raise InputError(f"A margin is tuned against forecast error, and the {track} track has none.")
    for method in (own for own in methods if has_margin and not isinstance(own.source, str)):
        if not method.takes("margin_sigmas", forecast_error=True):
            raise InputError(f"'{method.name}' cannot take a margin: {method.why_no_margin}.")
    for option, given in (("drop_hz", settings.drop_hz is not None), ("margin_sigmas", has_margin)):
        if given and not any(method.takes(option, uncertain) for method in methods):
            users = [name for name in METHODS if Method(name, name).takes(option, uncertain)]
            raise InputError(f"None of these methods uses {option}. These do: {', '.join(users)}.")


def _settings_of(method: Method, system: System, unswept: System, track: str, settings: Settings) -> Settings:
    """Under forecast error, a method that is given no margin gets its tuned one, or else its own."""
    uncertain, ours = track_of(track).forecast_error, isinstance(method.source, str | RuleMethod)
    changes: dict[str, Any] = {key: None for key in ("drop_hz", "margin_sigmas") if not method.takes(key, uncertain)}
    if "margin_sigmas" not in changes and settings.margin_sigmas is None:
        if not ours:
            changes["margin_sigmas"] = method.own_margin_sigmas(MARGIN_SIGMAS * uncertain)
        elif uncertain:
            changes["margin_sigmas"] = margin_sigmas(
                settings, unswept, track, method.source if isinstance(method.source, str) else ""
            )
    settings = dataclasses.replace(settings, **changes)
    return prepared(method.source, system, settings) if isinstance(method.source, str | RuleMethod) else settings


def _price_folders(folder: Path, factors: Sequence[int], scenarios: Sequence[Scenario]) -> dict[int, Path]:
    """Where the schedules for each price are: in the subfolders 1x, 3x and 10x if there are any, else all in one."""
    folders = {factor: folder / f"{factor}x" for factor in factors}
    if not any(path.is_dir() for path in folders.values()):
        folders = dict.fromkeys(factors, folder)
    for path in folders.values():
        if not path.is_dir():
            names = ", ".join(path.name for path in folders.values())
            raise InputError(f"{folder}: the subfolder {path.name} is missing. Give all of {names}, or none.")
        if not any(schedule_files(path, day) for day in scenarios):
            example = scenarios[0].name
            raise InputError(f"{path}: no schedule for any of the days. {example} would be {example}.csv.")
    return folders


def _stems(scenario: Scenario) -> list[str]:
    name = scenario.name
    return [name, name.replace("/", "_"), name.replace("/", "-"), name.rpartition("/")[2]]


def schedule_files(folder: Path, scenario: Scenario) -> list[Path]:
    stems = dict.fromkeys(_stems(scenario))
    return [path for stem in stems for end in _SUFFIXES if (path := folder / f"{stem}{end}").is_file()]


def read_submission(folder: Path, scenario: Scenario) -> tuple[Solution | Failure, str]:
    """The schedule, or why there is none, and what stands for it in the job's key."""
    if not (paths := schedule_files(folder, scenario)):
        return Failure(
            "error", f"{folder.name} has no file for {scenario.name}, such as {_stems(scenario)[-1]}.csv."
        ), ""
    try:
        schedule_mw = read_schedule(paths[0], scenario.system, scenario.hours)
    except InputError as error:
        return Failure("error", str(error)), ""
    for other in paths[1:]:
        # A file of the same name that is no schedule, such as a solver's log, is no rival.
        with contextlib.suppress(InputError):
            if abs(read_schedule(other, scenario.system, scenario.hours) - schedule_mw).max() > UNIT_TOLERANCE_MW:
                return Failure("error", f"{paths[0]} and {other} are different schedules for this day. Keep one."), ""
    return Solution("feasible", schedule_mw), hashlib.sha256(schedule_mw.tobytes()).hexdigest()


Execute = Callable[[Sequence[Task]], Results]
References = dict[str, Solution | Failure]


def find_references(
    jobs: Sequence[Job], compute: bool, time_limit: float | None, fresh: bool, execute: Execute, progress: Progress
) -> References:
    """The oracles that the run ranks against or lists as methods. Those not stored are solved, and cached."""
    found: References = {}
    missing: dict[str, Task] = {}
    # A short time limit for the methods must not leave a poor reference in the cache.
    limit_s = max(time_limit or 0, DEFAULT_TIME_LIMIT_S)
    for job in jobs:
        wanted = [(job.real, "oracle", False)]
        if job.method.source in ORACLES:
            wanted.append((job.planned_on, str(job.method.source), True))
        for day, method, listed in wanted:
            if (key := reference_key(day, method)) not in found and (stored := stored_reference(day, method)):
                found[key] = stored
            if (compute or listed) and (key not in found or could_improve(day, method, limit_s, retry=fresh)):
                missing[key] = Task(day, method, Settings(time_limit=limit_s))
    if keys := list(missing):
        progress("Oracle references", 0, len(keys))
        with contextlib.closing(execute(list(missing.values()))) as results:
            for done, (index, result) in enumerate(results, 1):
                task = missing[keys[index]]
                if isinstance(result, Solution):
                    found[keys[index]] = cache_reference(task.scenario, str(task.method), result, limit_s)
                else:
                    found.setdefault(keys[index], result)
                progress("Oracle references", done, len(keys))
    return found


def results_of(
    jobs: Sequence[Job], references: References, execute: Execute
) -> Generator[tuple[Job, Solution | Failure], None, None]:
    """In the order in which they finish."""
    waiting: dict[str, tuple[Task, list[Job]]] = {}
    for job in jobs:
        work = own_reference(job, references) if job.method.source in ORACLES else job.work
        if isinstance(work, Task):
            waiting.setdefault(job.work_key, (work, []))[1].append(job)
        else:
            yield job, work
    if groups := list(waiting.values()):
        with contextlib.closing(execute([task for task, _ in groups])) as results:
            yield from ((job, result) for index, result in results for job in groups[index][1])


def own_reference(job: Job, references: References) -> Solution | Failure:
    """For a job whose method is an oracle."""
    return references[reference_key(job.planned_on, str(job.method.source))]
