"""The hours on which relays are tried: choose a study's days, schedule them, and simulate their events.

An event is the loss of one unit, plant or store in one hour. A case is one scheduled hour, with factors by which the
real inertia, governor gains and relay blocks differ from those on file. A day's split is "train", "validation" or
"test", or "suite NAME" for the days of a further suite.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench._util.progress import Progress
from fcuc_bench.benchmark.jobs import schedule_files
from fcuc_bench.benchmark.method import Specs, resolve_methods
from fcuc_bench.benchmark.run import bench
from fcuc_bench.errors import InputError, count_with_noun
from fcuc_bench.io.schedules import read_schedule
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.dynamics import draw_factors
from fcuc_bench.physics.frequency import Hours
from fcuc_bench.physics.relays import ENDS_IN_BLACKOUT, ENDS_PAST_LIMITS, simulate_relays, simulator_setup
from fcuc_bench.physics.stages import FIRST_BLOCK, with_settings
from fcuc_bench.scenarios.registry import SPLITS, load_scenario, load_suite, splits_of
from fcuc_bench.scenarios.systems import SystemLike, load_system
from fcuc_bench.scoring.score import schedule_as_hours

# The study's tables count the events of each hour under this many draws of wrong dynamics.
REPORTED_DRAWS = 5
_LEAST_DYNAMICS_ERROR = 0.1
# Where days have to be split anew, they take these splits in turn.
_SPLIT_CYCLE = "train", "validation", "test", "train", "train"


class Day(NamedTuple):
    scenario: Scenario
    split: str


def load_days(suite: str, further_suites: Sequence[str], system: SystemLike | None) -> list[Day]:
    """Return the days of a suite of one island, and then the new days of the further suites, played on that island."""
    if not isinstance(suite, str):
        raise InputError(f"A suite's name is needed, not {suite!r:.60}. register_scenario makes a suite of your days.")
    splits = splits_of(suite)
    variant = None if system is None else load_system(system)
    days = []
    for name, split in splits.items():
        days.append(Day(load_scenario(name, system=variant), split))
        if days[-1].scenario.system.content_hash != days[0].scenario.system.content_hash:
            raise InputError(f"The suite '{suite}' has several islands, and relays are tuned for one.")
    for name in dict.fromkeys(further_suites):
        unseen = [day for day in load_suite(name, system=days[0].scenario.system) if day.name not in splits]
        if not unseen:
            raise InputError(f"The suite '{name}' has no day that '{suite}' has not.")
        days += [Day(day, f"suite {name}") for day in unseen]
    return days


def days_with_schedules(days: list[Day], methods: Specs) -> list[Day]:
    """If every method is a folder of schedules, return the days that have a file. Otherwise, or with none, all days."""
    sources = [method.source for method in resolve_methods(methods)]
    folders = [source for source in sources if isinstance(source, Path)]
    if len(folders) < len(sources):
        return days
    return [day for day in days if any(schedule_files(folder, day.scenario) for folder in folders)] or days


def thin_days(days: Sequence[Day], most: int) -> list[Day]:
    """Return at most so many days of each split, evenly spread. A suite that is yet to be split keeps more."""
    splits = {day.split for day in days}
    if not splits >= set(SPLITS):
        most = max(most * len(_SPLIT_CYCLE) // _SPLIT_CYCLE.count("train"), len(SPLITS))
    kept: list[int] = []
    for split in splits:
        indices = np.flatnonzero([day.split == split for day in days])
        kept.extend(indices[np.linspace(0, len(indices), min(most, len(indices)), endpoint=False).astype(int)])
    return [days[k] for k in sorted(kept)]


class Plan(NamedTuple):
    """One method's schedule for one day."""

    method: str
    day: Scenario
    split: str
    schedule_mw: Floats


@dataclass(frozen=True)
class Scheduler:
    """Makes schedules with `bench`, and appends to `notes` what the user should know about them."""

    folder: Path
    time_limit_s: float
    jobs: int
    progress: Progress
    notes: list[str]
    trust: bool

    def plan(self, subfolder: str, methods: Specs, days: Sequence[Day], system: System) -> list[Plan]:
        """Return each method's schedule for each day that it solves. Those in the subfolder already are reused."""
        results = bench(
            methods,
            [day.scenario for day in days],
            out=self.folder / subfolder,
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
        for method, rows in results.groupby("method", sort=False):
            self._note_problems(str(method), rows)
        days_by_name = {day.scenario.name: day for day in days}
        solved = results.dropna(subset="schedule_file")
        plans = []
        for method, name, file in solved[["method", "scenario", "schedule_file"]].to_numpy():
            day, split = days_by_name[name]
            plans.append(Plan(method, day, split, read_schedule(self.folder / subfolder / file, system, day.hours)))
        return plans

    def _note_problems(self, method: str, rows: pd.DataFrame) -> None:
        """Note a method's failed, invalid or timed-out days. Raise an `InputError` if all its days failed."""
        notes = self.notes
        failed = rows["schedule_file"].isna()
        if failed.all():
            raise InputError(f"'{method}' has no schedule for any day. {rows['message'].iloc[0]}")
        if failed.any():
            cause = rows.loc[failed, "message"].iloc[0]
            notes.append(
                f"{method} has no schedule for {count_with_noun(failed.sum(), 'day')}, left out. The first: {cause}"
            )
        if broken := (~failed & (rows["violations"] > 0)).sum():
            notes.append(
                f"{method} breaks a rule on {count_with_noun(broken, 'day')}. Those schedules count as they stand."
            )
        if ((rows["status"] == "feasible") & (rows["solve_time_s"] >= 0.9 * self.time_limit_s)).any():
            notes.append(f"{method} met its time limit on some days, so a fresh run may differ.")


def with_every_split(plans: list[Plan], notes: list[str]) -> list[Plan]:
    """Return the plans, split anew and with a note if a split has none, as in a short suite or a user's folder."""
    main_suite = in_splits(plans, *SPLITS)
    if {plan.split for plan in main_suite} == set(SPLITS):
        return plans
    names = sorted({plan.day.name for plan in main_suite})
    if len(names) < len(SPLITS):
        raise InputError(f"There are schedules for only {count_with_noun(len(names), 'day')}. Tuning needs 3 or more.")
    notes.append(
        f"The {len(names)} days with schedules do not cover the suite's three splits, so they were split anew: of "
        "every five, the second is for validation and the third for testing."
    )
    splits = {name: _SPLIT_CYCLE[k % len(_SPLIT_CYCLE)] for k, name in enumerate(names)}
    return [plan._replace(split=splits.get(plan.day.name, plan.split)) for plan in plans]


def in_splits(plans: Sequence[Plan], *splits: str) -> list[Plan]:
    return [plan for split in splits for plan in plans if plan.split == split]


def group_by_split_and_method(plans: Sequence[Plan]) -> dict[tuple[str, str], list[Plan]]:
    groups: dict[tuple[str, str], list[Plan]] = {}
    for plan in plans:
        groups.setdefault((plan.split, plan.method), []).append(plan)
    return groups


class Cases(NamedTuple):
    """Hours, a row each. `series_mw` is demand, wind and sun. `factors` is (hours, 3, width): inertia, gain, block."""

    dispatch_mw: Floats
    series_mw: Floats
    level_mwh: Floats
    factors: Floats

    @property
    def size(self) -> int:
        return len(self.dispatch_mw)

    @property
    def width(self) -> int:
        return int(self.factors.shape[2])

    @property
    def hours(self) -> Hours:
        return Hours(self.dispatch_mw, self.series_mw, self.level_mwh)

    def take(self, rows: Ints) -> "Cases":
        return Cases._make(array[rows] for array in self)


def join_cases(parts: Iterable[Cases]) -> Cases:
    return Cases._make(map(np.concatenate, zip(*parts, strict=True)))


def nominal_cases(hours: Hours, width: int) -> Cases:
    """Return the hours with the dynamics on file. `width` is at least the number of units, and of blocks."""
    return Cases(*hours, np.ones((len(hours.dispatch_mw), 3, width)))


def scheduled_cases(plans: Sequence[Plan], *systems: System) -> Cases:
    """Return the plans' hours with the dynamics on file, wide enough for each of these variants of the island."""
    width = max(max(len(system.units), len(system.relays)) for system in systems)
    return join_cases(nominal_cases(schedule_as_hours(plan.day, plan.schedule_mw), width) for plan in plans)


def guarded_error(system: System) -> float:
    """Return the error in the dynamics that tuned relays must withstand: the system's own, and at least 10 %."""
    return max(system.dynamics_error, _LEAST_DYNAMICS_ERROR)


def with_drawn_dynamics(cases: Cases, error: float, seed: int) -> Cases:
    """Return the cases with each factor drawn from 1 - error to 1 + error."""
    factors = [draw_factors(error, row, seed, cases.width) for row in range(cases.size)]
    return cases._replace(factors=np.reshape(factors, cases.factors.shape))


def reported_draws(today: System, tuned: System, plans: Sequence[Plan], seed: int) -> Cases:
    """Return the plans' hours under each draw of wrong dynamics that the study's table of results counts."""
    groups = (scheduled_cases(group, tuned, today) for group in group_by_split_and_method(plans).values())
    error = guarded_error(today)
    return join_cases(
        with_drawn_dynamics(cases, error, (seed + k) % 2**62) for cases in groups for k in range(REPORTED_DRAWS)
    )


class Outcomes(NamedTuple):
    """How events end, (hours, events). A `grade` is 0 if held, 1 past a frequency limit, and 2 in a blackout."""

    shed_mw: Floats
    grade: Ints
    lowest_hz: Floats
    highest_hz: Floats
    opened: Bools  # (hours, blocks): whether any event of the hour opens the block.

    def take(self, rows: Ints) -> "Outcomes":
        return Outcomes._make(array[rows] for array in self)

    def put(self, rows: Ints, outcomes: "Outcomes") -> None:
        for array, new in zip(self, outcomes, strict=True):
            array[rows] = new


def simulate(system: System, cases: Cases, values: Floats | None = None, hasty: bool = False) -> Outcomes:
    """Simulate every event under the system's relays, or with other `values` of each stage's Hz, Hz/s and delay.

    A `hasty` simulation ends sooner, and may miss a block that opens late.
    """
    setup = simulator_setup(system)._replace(hasty=hasty)
    if values is not None:
        setup = with_settings(setup, system.nominal_hz, values)
    events = simulate_relays(system, *cases.hours, setup, factors=cases.factors)
    opened = np.asarray((events.action_s[..., FIRST_BLOCK:] < np.inf).any(axis=1))
    return Outcomes(events.shed_mw, events.grade, events.lowest_hz, events.highest_hz, opened)


def yearly_loss_mw(system: System, cases: Cases, outcomes: Outcomes) -> Floats:
    """Return the customers' MW that a year of each hour is expected to lose.

    A blackout counts as in the score, and an event that passes a limit as all demand.
    """
    lost_mw = np.where(outcomes.grade == ENDS_PAST_LIMITS, cases.series_mw[:, :1], outcomes.shed_mw)
    lost_mw *= np.where(outcomes.grade == ENDS_IN_BLACKOUT, system.protection.blackout_factor, 1)
    return np.asarray((lost_mw * system.events.outages_per_year * system.events.count).sum(axis=1))
