"""The environments' data and state, as arrays that the compiled kernel reads. A row is one episode."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fcuc_bench.kernels.hour import VIOLATION_KINDS
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

# Columns of Days.table.
START, HOURS, ERROR_KEY = range(3)
# Columns of State.clock. STREAM and EPISODE decide each new episode's day and error seed.
DAY, HOUR, STREAM, EPISODE, ERROR_SEED = range(5)
# Columns of Outcome.totals. The first three are the scorer's.
OPERATION, UFLS, PENALTY, REBALANCED, SAFETY, REWARD = range(6)


class Days(NamedTuple):
    """The scenarios' series, end to end, and their initial states."""

    forecast_mw: Floats
    table: Ints
    initial_hours: Ints
    initial_mw: Floats
    available: Bools
    uncurtailable_mw: Floats


class Hour(NamedTuple):
    """What is known of each row's coming hour."""

    forecast_mw: Floats
    uncurtailable_mw: Floats
    available: Bools


class State(NamedTuple):
    clock: Ints
    status: Ints
    last_mw: Floats
    real_mw: Floats


class Outcome(NamedTuple):
    """What one hour came to."""

    totals: Floats
    dispatch_mw: Floats
    ufls_mw: Floats
    violations: Floats


def pack_days(scenarios: Sequence[Scenario]) -> Days:
    starts = np.cumsum([0, *(scenario.hours for scenario in scenarios)])
    table = [(start, s.hours, s.error_key) for start, s in zip(starts, scenarios, strict=False)]
    return Days(
        np.concatenate([scenario.series_mw for scenario in scenarios]),
        np.array(table, dtype=np.int64),
        np.array([scenario.initial_hours for scenario in scenarios]),
        np.array([scenario.initial_mw for scenario in scenarios]),
        np.concatenate([scenario.in_service for scenario in scenarios]),
        np.concatenate([scenario.uncurtailable_mw for scenario in scenarios]),
    )


def hour_of(scenario: Scenario, t: int) -> Hour:
    return Hour(scenario.series_mw[[t]], scenario.uncurtailable_mw[[t]], scenario.in_service[[t]])


def new_state(rows: int, units: int, hours: int) -> State:
    clock = np.zeros((rows, 5), np.int64)
    return State(clock, np.zeros((rows, units), np.int64), np.zeros((rows, units)), np.zeros((rows, hours, 3)))


def new_outcome(rows: int, units: int) -> Outcome:
    violations = np.zeros((rows, len(VIOLATION_KINDS), units))
    return Outcome(np.zeros((rows, 6)), np.zeros((rows, units)), np.zeros((rows, units)), violations)
