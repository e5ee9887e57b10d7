"""The environments' data and state, as arrays that the compiled kernel reads. A row is one episode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fcuc_bench.kernels.hour import violations_shape
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System

# Columns of Days.table.
START, HOURS, ERROR_KEY, HAS_ACTUALS = range(4)
# Columns of State.clock. STREAM and EPISODE decide each new episode's day and error seed.
DAY, HOUR, STREAM, EPISODE, ERROR_SEED = range(5)
# Rows of an episode's State.store_mwh: the batteries' present levels, and those that are due at the end.
LEVEL, DUE = range(2)
# Columns of Outcome.totals. The first three are the scorer's.
OPERATION, UFLS, PENALTY, REBALANCED, SAFETY, REWARD = range(6)


class Days(NamedTuple):
    """The scenarios' series, end to end, and their initial states."""

    forecast_mw: Floats
    table: Ints
    initial_hours: Ints
    initial_mw: Floats
    store_mwh: Floats
    available: Bools
    uncurtailable_mw: Floats
    actual_mw: Floats


class Hour(NamedTuple):
    """What is known of each row's coming hour."""

    forecast_mw: Floats
    uncurtailable_mw: Floats
    available: Bools


class Past(NamedTuple):
    """What each row's hours so far have left."""

    status: Ints
    last_mw: Floats
    store_mwh: Floats

    def take(self, rows: Ints) -> "Past":
        return Past._make(part[rows] for part in self)


class State(NamedTuple):
    """`tripped` has the units that are broken in the coming hour, and no columns if units do not trip."""

    clock: Ints
    status: Ints
    last_mw: Floats
    store_mwh: Floats
    real_mw: Floats
    tripped: Bools

    @property
    def past(self) -> Past:
        return Past(self.status, self.last_mw, self.store_mwh)


class Outcome(NamedTuple):
    """What one hour came to."""

    totals: Floats
    dispatch_mw: Floats
    ufls_mw: Floats
    violations: Floats


def pack_days(scenarios: Sequence[Scenario]) -> Days:
    starts = np.cumsum([0, *(scenario.hours for scenario in scenarios)])
    table = [
        (start, s.hours, s.error_key, s.actual_mw is not None) for start, s in zip(starts, scenarios, strict=False)
    ]
    return Days(
        np.concatenate([scenario.series_mw for scenario in scenarios]),
        np.array(table, dtype=np.int64),
        np.array([scenario.initial_hours for scenario in scenarios]),
        np.array([scenario.initial_mw for scenario in scenarios]),
        np.concatenate([past_of(scenario).store_mwh for scenario in scenarios]),
        np.concatenate([scenario.in_service for scenario in scenarios]),
        np.concatenate([scenario.uncurtailable_mw for scenario in scenarios]),
        np.concatenate([day.series_mw if day.actual_mw is None else day.actual_mw for day in scenarios]),
    )


def hour_of(scenario: Scenario, t: int) -> Hour:
    return Hour(scenario.series_mw[[t]], scenario.uncurtailable_mw[[t]], scenario.in_service[[t]])


def past_of(scenario: Scenario) -> Past:
    store_mwh = [scenario.first_level_mwh, scenario.due_level_mwh]
    return Past(np.array([scenario.initial_hours]), np.array([scenario.initial_mw]), np.array([store_mwh]))


def new_state(rows: int, system: System, hours: int, trips: bool) -> State:
    by_unit, store_mwh = (rows, len(system.units)), np.zeros((rows, 2, len(system.batteries)))
    clock, real_mw = np.zeros((rows, 5), np.int64), np.zeros((rows, hours, 3))
    tripped = np.zeros((rows, len(system.units) * trips), np.bool_)
    return State(clock, np.zeros(by_unit, np.int64), np.zeros(by_unit), store_mwh, real_mw, tripped)


def new_outcome(rows: int, system: System) -> Outcome:
    dispatch_mw, ufls_mw = np.zeros((rows, len(system.column_names))), np.zeros((rows, len(system.units)))
    return Outcome(np.zeros((rows, 6)), dispatch_mw, ufls_mw, np.zeros((rows, *violations_shape(system))))
