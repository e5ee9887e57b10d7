"""The environments' days, state and results, as arrays that kernels can read.

A "row" is one of the episodes that are played side by side; a single environment has one row. A "series" array has
demand, wind and solar on its last axis. Where the days are of several islands, each array is as wide as the largest
island needs, and is padded with zeros.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.dynamics import dynamics_error_for
from fcuc_bench.physics.records import pack, pack_errors
from fcuc_bench.scoring.hour import violations_shape

_Arrays = TypeVar("_Arrays", bound=NamedTuple)

# An entry of `Days.table`.
_DAY = np.dtype(
    [
        ("first_hour", "i8"),  # Where the day begins in the arrays that are by hour.
        ("hours", "i8"),
        ("island", "i8"),  # Its index in the arrays that are by island.
        ("unit_count", "i8"),
        ("base_error_model", "i8"),  # Its index in `Days.base_error_models`.
        ("error_key", "i8"),  # With an episode's seed, this decides the forecast errors and the trips.
        ("draws_errors", "i8"),  # 1 if the real series are drawn, and 0 if they are those of `Days.actual_mw`.
        ("dynamics_error", "f8"),
    ]
)
# An entry of `State.progress`.
_PROGRESS = np.dtype(
    [
        ("day", "i8"),  # Its index in `Days.table`.
        ("hour", "i8"),  # How many hours have been played.
        ("stream", "i8"),  # The row's seed. With `episode`, it decides each new episode's day and `error_seed`.
        ("episode", "i8"),  # How many episodes have begun since the row was seeded.
        ("error_seed", "i8"),  # The seed of this episode's forecast errors, trips and wrong dynamics.
        ("dynamics_key", "i8"),  # With `error_seed`, this decides the wrong dynamics.
    ]
)
# The two rows of an episode's `store_mwh`: the batteries' present levels, and those that are due at the day's end.
LEVEL, DUE = range(2)
# The columns of `HourResults.totals`. The first three are the scorer's costs in EUR, and the next three are in MW.
OPERATION, UFLS, PENALTY, REBALANCED, SHED, EXPECTED_SHED, VIOLATED, REWARD = range(8)


class Days(NamedTuple):
    """All the days of an environment. No step changes them."""

    # By island: the records of `pack`.
    units: Records
    grid: Records
    # By day.
    table: Records
    initial_status: Ints
    initial_mw: Floats
    store_mwh: Floats
    # By hour, with the days end to end.
    forecast_mw: Floats
    actual_mw: Floats
    uncurtailable_mw: Floats
    available: Bools
    # The same series, and the distinct error models, of the base days. A base day is the day before a sweep changed it
    # or its plants capped it. It seeds the wrong dynamics, so that all variants of a day get the same ones.
    base_forecast_mw: Floats
    base_actual_mw: Floats
    base_error_models: Records
    # The indices of the days that episodes are drawn from.
    drawable: Ints


class HourData(NamedTuple):
    """What is known in advance of some hours, one a row.

    Attributes:
        forecast_mw: Demand, wind and solar, (rows, 3).
        uncurtailable_mw: The wind and solar that must be taken, (rows,). It is infinite if none may be curtailed.
        available: Which units are in service, (rows, units).
    """

    forecast_mw: Floats
    uncurtailable_mw: Floats
    available: Bools


class Past(NamedTuple):
    """What the hours played so far have left. A kernel that plays one episode takes it without the axis of rows.

    Attributes:
        status: Each unit's hours on (positive) or off (negative), (rows, units).
        last_mw: Each unit's output in the last hour, (rows, units).
        store_mwh: The batteries' `LEVEL` and `DUE` energy, (rows, 2, batteries).
    """

    status: Ints
    last_mw: Floats
    store_mwh: Floats

    def take(self, rows: Ints) -> "Past":
        """Return a copy of these rows, which may repeat."""
        return Past._make(array[rows] for array in self)


class State(NamedTuple):
    """All that a step changes, by row: the fields of `Past`, and these.

    Attributes:
        progress: Which day and hour the row is at, and its seeds.
        real_mw: The real series of its whole day, (rows, hours, 3). Agents must not see the hours to come.
        tripped: Which units are broken in the coming hour. It has no columns if units do not trip.
    """

    progress: Records
    status: Ints
    last_mw: Floats
    store_mwh: Floats
    real_mw: Floats
    tripped: Bools

    @property
    def past(self) -> Past:
        return Past(self.status, self.last_mw, self.store_mwh)


class HourResults(NamedTuple):
    """The results of playing one hour in each row.

    Attributes:
        totals: The costs, the reward and the other sums, in the columns from `OPERATION` to `REWARD`.
        dispatch_mw: The output of each unit and then each battery, (rows, columns).
        ufls_mw: The load shed after each event, (rows, events).
        violations: The amount of each kind of violation, (rows, kinds, columns).
    """

    totals: Floats
    dispatch_mw: Floats
    ufls_mw: Floats
    violations: Floats


class ResultsShape(NamedTuple):
    """The lengths of the axes of `HourResults`."""

    events: int
    violation_kinds: int
    columns: int


def distinct_systems(scenarios: Sequence[Scenario]) -> dict[str, System]:
    """Return the days' systems by their hashes, in the order of the arrays that are by island."""
    return {day.system.content_hash: day.system for day in scenarios}


def pack_days(scenarios: Sequence[Scenario], forecast_error: bool, dynamics_error: float | None) -> Days:
    """Return these days as arrays. If `dynamics_error` is None, each day has that of its system."""
    systems = distinct_systems(scenarios)
    island_indices = {system_hash: index for index, system_hash in enumerate(systems)}
    islands = [pack(system) for system in systems.values()]
    bases = [day.base for day in scenarios]
    error_models = list(dict.fromkeys(base.forecast_error for base in bases))

    table = np.zeros(len(scenarios), _DAY)
    table["hours"] = [day.hours for day in scenarios]
    table["first_hour"] = table["hours"].cumsum() - table["hours"]
    table["island"] = [island_indices[day.system.content_hash] for day in scenarios]
    table["unit_count"] = [len(day.system.units) for day in scenarios]
    table["base_error_model"] = [error_models.index(base.forecast_error) for base in bases]
    table["error_key"] = [day.error_key for day in scenarios]
    table["draws_errors"] = [forecast_error and day.actual_mw is None for day in scenarios]
    table["dynamics_error"] = [dynamics_error_for(day.system, dynamics_error) for day in scenarios]

    def actuals_or_forecast(actual_mw: Floats | None, forecast_mw: Floats) -> Floats:
        return actual_mw if forecast_error and actual_mw is not None else forecast_mw

    return Days(
        units=concatenate_padded([island.units[None] for island in islands]),
        grid=concatenate_padded([island.grid for island in islands]),
        table=table,
        initial_status=concatenate_padded([day.initial_hours[None] for day in scenarios]),
        initial_mw=concatenate_padded([day.initial_mw[None] for day in scenarios]),
        store_mwh=concatenate_padded([initial_past(day).store_mwh for day in scenarios]),
        forecast_mw=np.concatenate([day.series_mw for day in scenarios]),
        actual_mw=np.concatenate([actuals_or_forecast(day.actual_mw, day.series_mw) for day in scenarios]),
        uncurtailable_mw=np.concatenate([day.uncurtailable_mw for day in scenarios]),
        available=concatenate_padded([day.in_service for day in scenarios]),
        base_forecast_mw=np.concatenate([base.series_mw for base in bases]),
        base_actual_mw=np.concatenate([actuals_or_forecast(base.actual_mw, base.series_mw) for base in bases]),
        base_error_models=concatenate_padded([pack_errors(model) for model in error_models]),
        drawable=np.arange(len(scenarios)),
    )


def append_days(days: Days, extra: Days) -> Days:
    """Return `days` followed by the `extra` ones, which are never drawn at random."""
    table = extra.table.copy()
    table["first_hour"] += len(days.forecast_mw)
    table["island"] += len(days.grid)
    table["base_error_model"] += len(days.base_error_models)
    return concatenate_fields(days, extra._replace(table=table, drawable=extra.drawable[:0]))


def concatenate_padded(arrays: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Join arrays along their first axis. Where one is shorter on another axis, it is padded with zeros."""
    row_shape = np.max([array.shape for array in arrays], axis=0)[1:]
    joined = np.zeros((sum(map(len, arrays)), *row_shape), arrays[0].dtype)
    start = 0
    for array in arrays:
        corner = tuple(slice(length) for length in array.shape)
        joined[start:][corner] = array
        start += len(array)
    return joined


def concatenate_fields(first: _Arrays, second: _Arrays) -> _Arrays:
    """Join two named tuples of arrays, field by field. A `second` with no rows only widens the arrays of `first`."""
    return first._make(concatenate_padded(pair) for pair in zip(first, second, strict=True))


def hour_data_of(scenario: Scenario, t: int) -> HourData:
    """Return what is known in advance of hour `t` of a day, as one row."""
    return HourData(scenario.series_mw[[t]], scenario.uncurtailable_mw[[t]], scenario.in_service[[t]])


def initial_past(scenario: Scenario) -> Past:
    """Return the state in which a day begins, as one row."""
    store_mwh = [scenario.first_level_mwh, scenario.due_level_mwh]
    return Past(np.array([scenario.initial_hours]), np.array([scenario.initial_mw]), np.array([store_mwh]))


def new_state(rows: int, days: Days, trips: bool) -> State:
    """Return a state of zeros, with room for any of these days in each row."""
    unit_count = days.units.shape[1]
    return State(
        progress=np.zeros(rows, _PROGRESS),
        status=np.zeros((rows, unit_count), np.int64),
        last_mw=np.zeros((rows, unit_count)),
        store_mwh=np.zeros((rows, *days.store_mwh.shape[1:])),
        real_mw=np.zeros((rows, days.table["hours"].max(), 3)),
        tripped=np.zeros((rows, unit_count if trips else 0), np.bool_),
    )


def with_writable_arrays(attributes: dict[str, Any]) -> dict[str, Any]:
    """Return an unpickled object's attributes, with a copy in the place of each read-only array.

    Ray and joblib unpickle arrays as read-only, and a step writes to them. Named tuples of arrays are copied too.
    """

    def writable(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value if value.flags.writeable else np.array(value)
        if hasattr(value, "_make") and all(isinstance(field, np.ndarray) for field in value):
            return value._make(map(writable, value))
        return value

    return {name: writable(value) for name, value in attributes.items()}


def hour_results_shape(*systems: System) -> ResultsShape:
    """Return the smallest shape that holds an hour's results on any of these systems."""
    return widest_shape(*(ResultsShape(len(system.events), *violations_shape(system)) for system in systems))


def widest_shape(*shapes: ResultsShape) -> ResultsShape:
    """Return the shape that has the greatest length on each axis."""
    return ResultsShape._make(max(lengths) for lengths in zip(*shapes, strict=True))


def new_hour_results(rows: int, shape: ResultsShape) -> HourResults:
    """Return results that are all zero, for kernels to fill in."""
    return HourResults(
        totals=np.zeros((rows, REWARD + 1)),
        dispatch_mw=np.zeros((rows, shape.columns)),
        ufls_mw=np.zeros((rows, shape.events)),
        violations=np.zeros((rows, shape.violation_kinds, shape.columns)),
    )


def rewards_eur(results: HourResults, ufls_in_reward: bool) -> Floats:
    """Return each row's reward: minus the hour's cost, with or without that of UFLS."""
    totals = results.totals
    if ufls_in_reward:
        return totals[:, REWARD].copy()
    return -(totals[:, OPERATION] + totals[:, PENALTY])


def single_info(results: HourResults, hour: int) -> dict[str, Any]:
    """Return a single environment's `info` for results with one row, in plain numbers and fresh arrays."""
    (totals,) = results.totals.tolist()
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
        "dispatch_mw": results.dispatch_mw.flatten(),
        "ufls_mw": results.ufls_mw.flatten(),
        "violation_amounts": results.violations[0].copy(),
    }


def vector_info(results: HourResults, hours: Ints) -> dict[str, Any]:
    """Return a vector environment's `info`: the keys of `single_info`, each with an array that has all rows."""
    totals = results.totals
    return {
        "hour": hours,
        "operation_cost_eur": totals[:, OPERATION],
        "ufls_cost_eur": totals[:, UFLS],
        "penalty_eur": totals[:, PENALTY],
        "cost_ufls_mw": totals[:, SHED],
        "cost_expected_mw": totals[:, EXPECTED_SHED],
        "cost_violations": totals[:, VIOLATED],
        "rebalanced_mw": totals[:, REBALANCED],
        "cost": totals[:, SHED] + totals[:, VIOLATED],
        "dispatch_mw": results.dispatch_mw,
        "ufls_mw": results.ufls_mw,
        "violation_amounts": results.violations,
    }
