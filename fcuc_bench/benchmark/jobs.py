"""Turn methods, scenarios and seeds into jobs, each with a key that changes if any input does."""

import dataclasses
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path

import cloudpickle

from fcuc_bench.baselines.methods import estimator_of
from fcuc_bench.baselines.rl.network import trained_network
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solution import Solution
from fcuc_bench.benchmark.fingerprint import fingerprint, package_fingerprint
from fcuc_bench.benchmark.method import Method
from fcuc_bench.benchmark.task import Failure, Task
from fcuc_bench.benchmark.tracks import HOURLY
from fcuc_bench.errors import InputError
from fcuc_bench.scenario import Scenario
from fcuc_bench.schedule import read_schedule
from fcuc_bench.storage import digest

_SUFFIXES = ".csv", ".tsv", ".txt", ".xlsx"


@dataclass(frozen=True, eq=False)
class Job:
    """`real` is the day that the schedule is scored against. `work` is a task, or its result if known."""

    key: str
    method: Method
    scenario: Scenario
    real: Scenario
    seed: int
    work: Task | Solution | Failure


def plan_jobs(
    methods: Sequence[Method],
    scenarios: Sequence[Scenario],
    seeds: Sequence[int],
    track: str,
    settings: Settings,
    portable: bool,
) -> list[Job]:
    """With `portable`, a user's own modules travel inside each task."""
    hourly, jobs = track == HOURLY, []
    common = [package_fingerprint(), version("ortools"), track, fingerprint(settings)[0]]
    systems = {scenario.system.content_hash: scenario.system for scenario in scenarios}
    for method in methods:
        if hourly and not method.is_policy:
            raise InputError(f"'{method.name}' plans a whole day from known data, so it is not for the hourly track.")
        source, own_settings = method.source, dict.fromkeys(systems, settings)
        if isinstance(source, str):
            for key, system in systems.items():
                own_settings[key] = dataclasses.replace(settings, estimator=estimator_of(source, system))
                if source == "ppo":
                    trained_network().check_system(system)
        elif isinstance(source, Path) and not any(_schedule_file(source, day) for day in scenarios):
            example = scenarios[0].name
            raise InputError(f"{source}: no schedule for any of the days. {example} would be {example}.csv.")
        payload, identity = _pack(method, portable)
        identities = {key: [identity, fingerprint(own.estimator)[0]] for key, own in own_settings.items()}
        for scenario in scenarios:
            system_hash = scenario.system.content_hash
            for seed in seeds:
                work: Task | Solution | Failure
                inputs = [*common, *identities[system_hash], method.name, scenario.name, scenario.content_hash, seed]
                if isinstance(source, Path):
                    work, content = _read_submission(source, scenario)
                    inputs.append(content)
                else:
                    work = Task(scenario, payload, dataclasses.replace(own_settings[system_hash], seed=seed), hourly)
                jobs.append(
                    Job(digest(inputs), method, scenario, scenario.realise(seed) if hourly else scenario, seed, work)
                )
    return jobs


def _pack(method: Method, portable: bool) -> tuple[str | bytes, str]:
    if isinstance(method.source, str | Path):
        return str(method.source), method.source if isinstance(method.source, str) else "folder"
    identity, modules = fingerprint(method.source)
    for module in modules if portable else ():
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(method.source), identity
    except Exception as error:
        raise InputError(f"The method '{method.name}' cannot be sent to a worker process: {error}") from None
    finally:
        for module in modules if portable else ():
            cloudpickle.unregister_pickle_by_value(module)


def _schedule_file(folder: Path, scenario: Scenario) -> Path | None:
    name = scenario.name
    stems = name, name.replace("/", "_"), name.replace("/", "-"), name.rpartition("/")[2]
    return next((path for stem in stems for end in _SUFFIXES if (path := folder / f"{stem}{end}").is_file()), None)


def _read_submission(folder: Path, scenario: Scenario) -> tuple[Solution | Failure, str]:
    """The schedule, or why there is none, and what stands for it in the job's key."""
    if (path := _schedule_file(folder, scenario)) is None:
        return Failure("error", f"There is no file {scenario.name}.csv in {folder.name}."), ""
    try:
        schedule_mw = read_schedule(path, scenario.system, scenario.hours)
    except InputError as error:
        return Failure("error", str(error)), ""
    return Solution("feasible", schedule_mw), hashlib.sha256(schedule_mw.tobytes()).hexdigest()
