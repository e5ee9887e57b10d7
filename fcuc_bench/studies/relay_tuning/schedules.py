"""The days of a study, and their schedules as hours to try relays on."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Floats
from fcuc_bench._util.progress import Progress
from fcuc_bench.benchmark.jobs import schedule_files
from fcuc_bench.benchmark.method import Specs, resolve_methods
from fcuc_bench.benchmark.run import bench
from fcuc_bench.errors import InputError, counted
from fcuc_bench.io.schedules import read_schedule
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.registry import SPLITS, load_scenario, load_suite, splits_of
from fcuc_bench.scenarios.systems import SystemLike, load_system
from fcuc_bench.scoring.score import hours_of
from fcuc_bench.studies.relay_tuning.cases import Cases, as_filed, joined

# Where days have to be split anew, they take these in turn.
_TURNS = "train", "validation", "test", "train", "train"


class Day(NamedTuple):
    """`split` may also name a further suite."""

    scenario: Scenario
    split: str


class Planned(NamedTuple):
    """One method's schedule for one day."""

    method: str
    day: Scenario
    split: str
    schedule_mw: Floats


@dataclasses.dataclass(frozen=True)
class Scheduler:
    """Runs methods as `bench` does, each call in a subfolder, so that the same study resumes."""

    folder: Path
    time_limit_s: float
    jobs: int
    progress: Progress
    notes: list[str]
    trust: bool = False

    def plan(self, name: str, methods: Specs, days: Sequence[Day], system: System) -> list[Planned]:
        by_name = {day.scenario.name: day for day in days}
        results = bench(
            methods,
            [day.scenario for day in days],
            out=self.folder / name,
            system=system,
            shedding="relays",
            dynamics_error=0.0,
            seeds=[0],
            time_limit=self.time_limit_s,
            jobs=self.jobs,
            reference=False,
            trust=self.trust,
            progress=self.progress,
        ).results
        self.notes.extend(_caveats(results, self.time_limit_s))
        planned = []
        for method, label, file in results.dropna(subset="schedule_file")[
            ["method", "scenario", "schedule_file"]
        ].values:
            day, split = by_name[label]
            planned.append(Planned(method, day, split, read_schedule(self.folder / name / file, system, day.hours)))
        return planned


def _caveats(results: pd.DataFrame, time_limit_s: float) -> list[str]:
    notes = []
    for method, rows in results.groupby("method", sort=False):
        failed = rows["schedule_file"].isna()
        if failed.all():
            raise InputError(f"'{method}' has no schedule for any day. {rows['message'].iloc[0]}")
        if failed.any():
            cause = rows.loc[failed, "message"].iloc[0]
            notes.append(f"{method} has no schedule for {counted(failed.sum(), 'day')}, left out. The first: {cause}")
        if broken := (~failed & (rows["violations"] > 0)).sum():
            notes.append(f"{method} breaks a rule on {counted(broken, 'day')}. Those schedules count as they stand.")
        if ((rows["status"] == "feasible") & (rows["solve_time_s"] >= 0.9 * time_limit_s)).any():
            notes.append(f"{method} met its time limit on some days, so a fresh run may differ.")
    return notes


def days_of(suite: str, further: Sequence[str], system: SystemLike | None) -> list[Day]:
    """The days of `further` suites are played on the first one's island."""
    if not isinstance(suite, str):
        raise InputError(f"A suite's name is needed, not {suite!r:.60}. register_scenario makes a suite of your days.")
    splits, variant, days = splits_of(suite), None if system is None else load_system(system), []
    for name, split in splits.items():
        days.append(Day(load_scenario(name, system=variant), split))
        if days[-1].scenario.system.content_hash != days[0].scenario.system.content_hash:
            raise InputError(f"The suite '{suite}' has several islands, and relays are tuned for one.")
    for name in dict.fromkeys(further):
        unseen = [day for day in load_suite(name, system=days[0].scenario.system) if day.name not in splits]
        if not unseen:
            raise InputError(f"The suite '{name}' has no day that '{suite}' has not.")
        days += [Day(day, f"suite {name}") for day in unseen]
    return days


def with_schedules(days: Sequence[Day], methods: Specs) -> list[Day]:
    """Where every method is a folder, the days for which one has a file."""
    folders = [own.source for own in resolve_methods(methods)]
    if not all(isinstance(own, Path) for own in folders):
        return list(days)
    return [day for day in days if any(schedule_files(cast(Path, own), day.scenario) for own in folders)] or list(days)


def thinned(days: Sequence[Day], most: int | None) -> list[Day]:
    """With at most so many of each split, evenly spread. A suite that is yet to be split keeps enough for that."""
    splits, kept = {day.split for day in days}, set()
    if most and not splits >= set(SPLITS):
        most = max(most * len(_TURNS) // _TURNS.count("train"), len(SPLITS))
    for split in splits:
        places = np.flatnonzero([day.split == split for day in days])
        kept |= set(places[np.linspace(0, len(places), min(most or len(places), len(places)), False).astype(int)])
    return [days[k] for k in sorted(kept)]


def with_every_split(planned: Sequence[Planned], notes: list[str]) -> list[Planned]:
    """A short suite is all test days, and a user's folder may have only some days. Those are split anew."""
    own = [one for one in planned if one.split in SPLITS]
    if {one.split for one in own} == set(SPLITS):
        return list(planned)
    if len(names := sorted({one.day.name for one in own})) < len(SPLITS):
        raise InputError(f"There are schedules for only {counted(len(names), 'day')}. Tuning needs 3 or more.")
    notes.append(
        f"The {len(names)} days with schedules do not cover the suite's three splits, so they were split anew: of "
        "every five, the second is for validation and the third for testing."
    )
    splits = {name: _TURNS[k % len(_TURNS)] for k, name in enumerate(names)}
    return [one._replace(split=splits.get(one.day.name, one.split)) for one in planned]


def of_split(planned: Sequence[Planned], split: str) -> list[Planned]:
    return [one for one in planned if one.split == split]


def cases_of(planned: Sequence[Planned], *systems: System) -> Cases:
    """To be tried on any of these variants of their island."""
    width = max(max(len(system.units), len(system.relays)) for system in systems)
    return joined(as_filed(hours_of(one.day, one.schedule_mw), width) for one in planned)
