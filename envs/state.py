"""The environments' data and state as arrays that kernels read, and the numbers in `info`. A row is one episode."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.dynamics import dynamics_error_on
from fcuc_bench.physics.records import pack, pack_errors
from fcuc_bench.scoring.hour import violations_shape

# The environments' data and state, as arrays that the compiled kernel reads. A row is one episode. Where the days are
# of several islands, each array is as wide as the largest needs, and the rest is zeros.

# Columns of Days.table.
START, HOURS, ERROR_KEY, HAS_ACTUALS, ISLAND, UNITS, BASE_ERRORS = range(7)
# Columns of State.clock. STREAM and EPISODE decide each new episode's day and error seed.
DAY, HOUR, STREAM, EPISODE, ERROR_SEED, DYNAMICS_KEY = range(6)
# Rows of an episode's State.store_mwh: the batteries' present levels, and those that are due at the end.
LEVEL, DUE = range(2)
# Columns of Outcome.totals. The first three are the scorer's.
OPERATION, UFLS, PENALTY, REBALANCED, SHED, EXPECTED_SHED, VIOLATED, REWARD = range(8)


class Days(NamedTuple):
    """The scenarios' series, end to end, their initial states, and by island the records of their systems.

    The last three fields are of each day's `BaseDay`. The table's BASE_ERRORS is a day's place in `base_errors`.
    """

    units: Records
    grid: Records
    forecast_mw: Floats
    table: Ints
    initial_hours: Ints
    initial_mw: Floats
    store_mwh: Floats
    available: Bools
    uncurtailable_mw: Floats
    actual_mw: Floats
    dynamics_error: Floats
    base_forecast_mw: Floats
    base_actual_mw: Floats
    base_errors: Records


class HourData(NamedTuple):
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


def islands_of(scenarios: Sequence[Scenario]) -> dict[str, System]:
    """The distinct systems by their hashes, in the order of `Days`."""
    return {scenario.system.content_hash: scenario.system for scenario in scenarios}


def pack_days(scenarios: Sequence[Scenario], dynamics_error: float | None) -> Days:
    islands, starts = islands_of(scenarios), np.cumsum([0, *(scenario.hours for scenario in scenarios)])
    places, packed = {key: place for place, key in enumerate(islands)}, list(map(pack, islands.values()))
    bases = [scenario.base for scenario in scenarios]
    error_models = list(dict.fromkeys(base.forecast_error for base in bases))
    table = [
        (
            start,
            day.hours,
            day.error_key,
            day.actual_mw is not None,
            places[day.system.content_hash],
            len(day.system.units),
            error_models.index(base.forecast_error),
        )
        for start, day, base in zip(starts, scenarios, bases, strict=False)
    ]
    return Days(
        joined([units[None] for units, _ in packed]),
        joined([grid for _, grid in packed]),
        np.concatenate([scenario.series_mw for scenario in scenarios]),
        np.array(table, dtype=np.int64),
        joined([scenario.initial_hours[None] for scenario in scenarios]),
        joined([scenario.initial_mw[None] for scenario in scenarios]),
        joined([past_of(scenario).store_mwh for scenario in scenarios]),
        joined([scenario.in_service for scenario in scenarios]),
        np.concatenate([scenario.uncurtailable_mw for scenario in scenarios]),
        np.concatenate([day.series_mw if day.actual_mw is None else day.actual_mw for day in scenarios]),
        np.array([dynamics_error_on(day.system, dynamics_error) for day in scenarios]),
        np.concatenate([base.series_mw for base in bases]),
        np.concatenate([base.series_mw if base.actual_mw is None else base.actual_mw for base in bases]),
        joined([pack_errors(model) for model in error_models]),
    )


def joined_days(days: Days, more: Days) -> Days:
    table = more.table.copy()
    table[:, [START, ISLAND, BASE_ERRORS]] += len(days.forecast_mw), len(days.grid), len(days.base_errors)
    return Days._make(map(joined, zip(days, more._replace(table=table), strict=True)))


def joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """One after the other along the first axis, with zeros where a part is narrower than the widest."""
    starts = np.cumsum([0, *map(len, parts)])
    whole = np.zeros((starts[-1], *np.max([part.shape for part in parts], axis=0)[1:]), parts[0].dtype)
    for start, part in zip(starts, parts, strict=False):
        whole[start:][tuple(map(slice, part.shape))] = part
    return whole


def hour_of(scenario: Scenario, t: int) -> HourData:
    return HourData(scenario.series_mw[[t]], scenario.uncurtailable_mw[[t]], scenario.in_service[[t]])


def past_of(scenario: Scenario) -> Past:
    store_mwh = [scenario.first_level_mwh, scenario.due_level_mwh]
    return Past(np.array([scenario.initial_hours]), np.array([scenario.initial_mw]), np.array([store_mwh]))


def made_writable(attributes: dict[str, Any]) -> dict[str, Any]:
    """For `__setstate__`. Ray and joblib unpickle arrays as read-only, and a step writes to them."""

    def own(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value if value.flags.writeable else np.array(value)
        is_arrays = hasattr(value, "_make") and all(isinstance(part, np.ndarray) for part in value)
        return value._make(map(own, value)) if is_arrays else value

    return {name: own(value) for name, value in attributes.items()}


def new_state(rows: int, days: Days, trips: bool) -> State:
    by_unit, store_mwh = (rows, days.units.shape[1]), np.zeros((rows, *days.store_mwh.shape[1:]))
    clock, real_mw = np.zeros((rows, 6), np.int64), np.zeros((rows, days.table[:, HOURS].max(), 3))
    tripped = np.zeros((rows, by_unit[1] * trips), np.bool_)
    return State(clock, np.zeros(by_unit, np.int64), np.zeros(by_unit), store_mwh, real_mw, tripped)


def outcome_shape(*systems: System) -> tuple[int, int, int]:
    """The most events, kinds of violation and columns of a schedule."""
    return widest(*((len(system.events), *violations_shape(system)) for system in systems))


def widest(*shapes: tuple[int, int, int]) -> tuple[int, int, int]:
    events, kinds, columns = map(max, zip(*shapes, strict=True))
    return events, kinds, columns


def new_outcome(rows: int, shape: tuple[int, int, int]) -> Outcome:
    events, kinds, columns = shape
    return Outcome._make(np.zeros((rows, *own)) for own in ((REWARD + 1,), (columns,), (events,), (kinds, columns)))


# The rewards and the numbers in `info`, for the single and the vector environments.

_TOTALS = {
    "operation_cost_eur": OPERATION,
    "ufls_cost_eur": UFLS,
    "penalty_eur": PENALTY,
    "cost_ufls_mw": SHED,
    "cost_expected_mw": EXPECTED_SHED,
    "cost_violations": VIOLATED,
    "rebalanced_mw": REBALANCED,
}


def rewards_eur(totals: Floats, ufls_in_reward: bool) -> Floats:
    """Return each row's reward, from the `totals` of an outcome."""
    if ufls_in_reward:
        return totals[..., REWARD].copy()
    return -(totals[..., OPERATION] + totals[..., PENALTY])


def one_info(outcome: Outcome, hour: int) -> dict[str, Any]:
    """Of an outcome with one row, in plain numbers and fresh arrays. It is spelt out, as every step calls it."""
    (totals,) = outcome.totals.tolist()
    return {
        "hour": hour,
        "operation_cost_eur": totals[OPERATION],
        "ufls_cost_eur": totals[UFLS],
        "penalty_eur": totals[PENALTY],
        "cost": totals[SHED] + totals[VIOLATED],
        "cost_ufls_mw": totals[SHED],
        "cost_expected_mw": totals[EXPECTED_SHED],
        "cost_violations": totals[VIOLATED],
        "rebalanced_mw": totals[REBALANCED],
        "dispatch_mw": outcome.dispatch_mw.flatten(),
        "ufls_mw": outcome.ufls_mw.flatten(),
        "violation_amounts": outcome.violations[0].copy(),
    }


def batch_info(outcome: Outcome, hours: Ints) -> dict[str, Any]:
    return {
        "hour": hours,
        **{key: outcome.totals[:, column] for key, column in _TOTALS.items()},
        "cost": outcome.totals[:, SHED] + outcome.totals[:, VIOLATED],
        "dispatch_mw": outcome.dispatch_mw,
        "ufls_mw": outcome.ufls_mw,
        "violation_amounts": outcome.violations,
    }
