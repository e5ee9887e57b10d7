"""The observation of the Commit and Dispatch environments, and the way back from one to a scenario.

For an island of N units and B batteries, an observation has these blocks, in this order. Power is over peak demand.

| Block | Entries |
|---|---|
| Units | 4 N: whether each is on, its last output, its age in that state, and whether it is free to switch |
| Clock | 4: the sine and cosine of the hour, the hours left, and whether curtailment is allowed |
| Errors | 3: the last hour's forecast errors in demand, wind and solar |
| Forecast | 3 x 24: demand, wind and solar from the coming hour on |
| Batteries | 2 B: their levels, and the levels that are due at the end |
| Restrictions, optional | (1 + N) x 24: must-take power, and then whether each unit is out of service |
| Trips, optional | N: whether each unit is broken. It comes only with the restrictions. |
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._jit import inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Records
from fcuc_bench.envs.state import DUE, LEVEL, HourData, Past
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.forecast import LARGEST_SIGMAS, error_share, outcomes_mw
from fcuc_bench.model.unit import may_run, may_stop
from fcuc_bench.physics.records import pack

Observation = NDArray[np.float32]

# How many hours ahead an observation shows.
WINDOW_H = 24
# Power is clipped at this many times peak demand.
_MAX_POWER_PU = 4.0
# The rows of the units' block.
_ON, _OUTPUT, _AGE, _FREE = range(4)
# Offsets in the "tail" of an observation, which is all that follows the units' block.
_SINE, _COSINE, _HOURS_LEFT, _CURTAILS, _ERRORS = range(5)
_FORECAST = _ERRORS + 3
_BATTERIES = _FORECAST + 3 * WINDOW_H


def has_restrictions(scenario: Scenario) -> bool:
    """True if the day says which units are in service, or has must-take power."""
    return scenario.available is not None or scenario.must_take_mw is not None


def observation_size(system: System, restrictions: bool = False, trips: bool = False) -> int:
    """Return the length of an observation that has these optional blocks."""
    unit_count = len(system.units)
    size = 4 * unit_count + _BATTERIES + 2 * len(system.batteries)
    if restrictions or trips:
        size += (1 + unit_count) * WINDOW_H
    if trips:
        size += unit_count
    return size


def observation_space(system: System, restrictions: bool, trips: bool) -> spaces.Space[Any]:
    """Return the space of the observations that have these optional blocks."""
    low = np.zeros(observation_size(system, restrictions, trips), np.float32)
    high = np.ones_like(low)
    tail = 4 * len(system.units)
    must_take = observation_size(system)
    low[tail + _SINE : tail + _HOURS_LEFT] = -1
    low[tail + _ERRORS : tail + _FORECAST] = -1
    high[tail + _FORECAST : tail + _BATTERIES] = _MAX_POWER_PU
    high[must_take : must_take + WINDOW_H] = _MAX_POWER_PU
    return spaces.Box(low, high, dtype=np.float32)


def coming_hour_indices(system: System) -> list[int]:
    """Return the indices at which an observation has the forecast demand, wind and solar of the coming hour."""
    return [4 * len(system.units) + _FORECAST + series * WINDOW_H for series in range(3)]


def clipping_note(scenarios: Sequence[Scenario]) -> str:
    """Return a warning if the largest forecast of these days is more than an observation can show, and else ""."""
    day = max(scenarios, key=lambda scenario: scenario.series_mw.max())
    largest_mw = day.series_mw.max()
    limit_mw = _MAX_POWER_PU * day.system.scale_mw
    if largest_mw <= limit_mw:
        return ""
    return (
        f"{day.name} reaches {largest_mw:g} MW, but an observation shows no more than {limit_mw:g} MW, which is "
        f"{_MAX_POWER_PU:g} times peak demand. A policy sees clipped series. Check the system's peak_demand_mw."
    )


@kernel
def write_observation(
    units: Records, grid: Records, past: Past, day: HourData, played_mw: Floats, tripped: Bools, out: Observation
) -> None:
    """Write one episode's observation into `out`, whose length decides whether it has the restrictions.

    `day` has a row for each hour of the day. `played_mw` has the real series of only the hours that have been played,
    so that no truth can leak. `tripped` is empty if units do not trip.
    """
    hour = len(played_mw)
    hours_shown = min(len(day.forecast_mw) - hour, WINDOW_H)
    # After the last hour, the units are shown as they were available in it.
    _write_units(units, past, day.available[min(hour, len(day.available) - 1)], tripped, out)

    tail = out[4 * len(units) :]
    tail[_SINE] = np.sin(hour * np.pi / 12)
    tail[_COSINE] = np.cos(hour * np.pi / 12)
    tail[_HOURS_LEFT] = hours_shown / WINDOW_H
    tail[_CURTAILS] = day.uncurtailable_mw[0] < np.inf
    for series in range(3):
        error = 0.0
        if hour > 0:
            error = error_share(grid, series, day.forecast_mw[hour - 1, series], played_mw[hour - 1, series])
        tail[_ERRORS + series] = error
        for ahead in range(WINDOW_H):
            power_pu = day.forecast_mw[hour + ahead, series] / grid[0].scale_mw if ahead < hours_shown else 0.0
            tail[_FORECAST + series * WINDOW_H + ahead] = min(power_pu, _MAX_POWER_PU)

    batteries = grid[0].batteries
    for k in range(batteries):
        energy_mwh = max(grid[0].energy_mwh[k], 1e-12)
        tail[_BATTERIES + k] = past.store_mwh[LEVEL, k] / energy_mwh
        tail[_BATTERIES + batteries + k] = past.store_mwh[DUE, k] / energy_mwh

    optional_blocks = tail[_BATTERIES + 2 * batteries :]
    if len(optional_blocks):
        _write_restrictions(grid, day, hour, hours_shown, tripped, optional_blocks)


@inlined
def _write_units(units: Records, past: Past, available: Bools, tripped: Bools, out: Observation) -> None:
    """Write the units' block of an observation."""
    unit_count = len(units)
    for i in range(unit_count):
        unit = units[i]
        status = past.status[i]
        is_available = available[i] and not (len(tripped) > 0 and tripped[i])
        is_free = may_stop(unit, status, past.last_mw[i], is_available) and may_run(unit, status, is_available)
        out[_ON * unit_count + i] = status > 0
        out[_OUTPUT * unit_count + i] = min(past.last_mw[i] / unit.p_max_mw, 1.0)
        out[_AGE * unit_count + i] = min(abs(status) / _memory_h(unit, status > 0), 1.0)
        out[_FREE * unit_count + i] = is_free


@inlined
def _write_restrictions(
    grid: Records, day: HourData, hour: int, hours_shown: int, tripped: Bools, out: Observation
) -> None:
    """Write the blocks of restrictions and trips, from `hour` on. A broken unit is out of service in that hour."""
    unit_count = day.available.shape[1]
    out[:] = 0
    for ahead in range(hours_shown):
        if day.uncurtailable_mw[0] < np.inf:
            out[ahead] = min(day.uncurtailable_mw[hour + ahead] / grid[0].scale_mw, _MAX_POWER_PU)
        for i in range(unit_count):
            out[(1 + i) * WINDOW_H + ahead] = 0.0 if day.available[hour + ahead, i] else 1.0
    for i in range(len(tripped)):
        if tripped[i] and hours_shown > 0:
            out[(1 + i) * WINDOW_H] = 1.0
            out[(1 + unit_count) * WINDOW_H + i] = 1.0


@kernel
def _memory_h(unit: Any, is_on: bool) -> int:
    """Return the hours on, or off, beyond which neither a unit's minimum time nor its cost of starting changes."""
    hours: int = unit.min_up_h if is_on else max(unit.min_down_h, unit.start_after_h[unit.start_steps - 1])
    return hours


def last_sigmas(system: System, observation: ArrayLike) -> Floats:
    """Return the last hour's errors in demand, wind and solar, in standard deviations, or 0 where none is known."""
    tail = np.asarray(observation, dtype=np.float64)[4 * len(system.units) :]
    return np.asarray(tail[_ERRORS:_FORECAST] * LARGEST_SIGMAS)


class ObservationParts(NamedTuple):
    """The parts of a batch of observations, each with the batch as its first axis."""

    # By unit. `out` is 1 for a unit that is out of service, or broken, in the coming hour.
    on: Observation
    output: Observation
    age: Observation
    free: Observation
    out_of_service: Observation
    # The clock's block as it is, its hours left as a whole number, and the errors in standard deviations.
    clock: Observation
    hours_left: Observation
    last_sigmas: Observation
    # By hour and series.
    forecast: Observation
    # The batteries' block.
    stores: Observation


def observation_parts(system: System, observations: Observation) -> ObservationParts:
    """Split a batch of observations, one a row, into named parts."""
    unit_count = len(system.units)
    base_size = observation_size(system)
    by_unit = observations[:, : 4 * unit_count].reshape(-1, 4, unit_count)
    tail = observations[:, 4 * unit_count : base_size]
    # The first hour of each unit's window of outages. It is empty if there is no block of restrictions.
    outages = observations[:, base_size + WINDOW_H : base_size + (1 + unit_count) * WINDOW_H : WINDOW_H]
    return ObservationParts(
        on=by_unit[:, _ON],
        output=by_unit[:, _OUTPUT],
        age=by_unit[:, _AGE],
        free=by_unit[:, _FREE],
        out_of_service=outages if outages.size else np.zeros_like(by_unit[:, _ON]),
        clock=tail[:, _SINE:_ERRORS],
        hours_left=np.round(tail[:, _HOURS_LEFT] * WINDOW_H),
        last_sigmas=tail[:, _ERRORS:_FORECAST] * LARGEST_SIGMAS,
        forecast=tail[:, _FORECAST:_BATTERIES].reshape(-1, 3, WINDOW_H).swapaxes(1, 2),
        stores=tail[:, _BATTERIES:],
    )


def decode_observation(system: System, observation: ArrayLike, *, use_errors: bool = False) -> Scenario:
    """Return the rest of the day, up to 24 hours, as an observation of Commit-v0 or Dispatch-v0 shows it.

    Args:
        system: The island.
        observation: One observation.
        use_errors: Whether to correct the forecast by what the last hour's errors say of the next ones.

    Returns:
        A `Scenario`, for policies that plan. A unit that has tripped is out for its mean time to repair.
    """
    values = np.asarray(observation, dtype=np.float64)
    base_size = observation_size(system)
    sizes = base_size, observation_size(system, restrictions=True), observation_size(system, trips=True)
    if values.ndim != 1 or len(values) not in sizes:
        raise InputError(f"An observation of shape {values.shape} is not one of {system.name}.")
    unit_count = len(system.units)
    tail = values[4 * unit_count :]
    hours = round(tail[_HOURS_LEFT] * WINDOW_H)
    if not hours:
        raise InputError("This is the last observation of an episode: no hour is left to decode.")

    forecast_mw = tail[_FORECAST:_BATTERIES].reshape(3, WINDOW_H)[:, :hours] * system.scale_mw
    if use_errors:
        forecast_mw = _corrected_forecast_mw(system, forecast_mw, last_sigmas(system, values))
    demand_mw, wind_mw, solar_mw = forecast_mw
    initial_hours, initial_mw = _decode_units(system, values[: 4 * unit_count].reshape(4, unit_count))
    level_shares = values[4 * unit_count + _BATTERIES : base_size].reshape(2, -1)
    level_mwh, due_mwh = level_shares * system.battery_column("energy_mwh")
    available = must_take_mw = None
    if len(values) > base_size:
        available, must_take_mw = _decode_restrictions(system, values[base_size:], wind_mw + solar_mw)
    return Scenario(
        "observed",
        system,
        demand_mw,
        wind_mw,
        solar_mw,
        initial_hours=initial_hours,
        initial_mw=initial_mw,
        curtailment=tail[_CURTAILS] > 0,
        available=available,
        must_take_mw=must_take_mw,
        initial_level_mwh=level_mwh,
        final_level_mwh=due_mwh,
    )


def _corrected_forecast_mw(system: System, forecast_mw: Floats, error_sigmas: Floats) -> Floats:
    """Return a forecast, (3, hours), with the last hour's errors added as they are expected to fade."""
    hours_ahead = np.arange(1, forecast_mw.shape[1] + 1)
    expected_sigmas = error_sigmas * system.forecast_error.correlations ** hours_ahead[:, None]
    # `outcomes_mw` takes errors by hour, draw and series. There is one draw here.
    return outcomes_mw(pack(system).grid, forecast_mw.T.copy(), expected_sigmas[:, None].copy())[:, 0].T


def _decode_units(system: System, by_unit: Floats) -> tuple[Floats, Floats]:
    """Return each unit's hours on (positive) or off (negative) and its last output, from the units' block, (4, N)."""
    on = by_unit[_ON] > 0
    memory_h = [_memory_h(unit, is_on) for unit, is_on in zip(pack(system).units, on, strict=True)]
    status = np.round(by_unit[_AGE] * memory_h) * np.where(on, 1, -1)
    output_mw = (by_unit[_OUTPUT] * system.p_max_mw).clip(system.p_min_mw, system.p_max_mw) * on
    # Float32 must not make a unit that may stop look as if it could not.
    can_stop = on & (by_unit[_FREE] > 0)
    return status, np.where(can_stop, np.minimum(output_mw, system.stop_ramp_mw), output_mw)


def _decode_restrictions(system: System, blocks: Floats, renewables_mw: Floats) -> tuple[Bools, Floats]:
    """Return which units are available, (hours, N), and the must-take power, from an observation's optional blocks.

    `renewables_mw` is the forecast wind and solar of the hours that are left.
    """
    hours = len(renewables_mw)
    restrictions, tripped = np.split(blocks, [(1 + len(system.units)) * WINDOW_H])
    windows = restrictions.reshape(-1, WINDOW_H)[:, :hours]
    outages = windows[1:]
    if len(tripped):
        outages = outages + tripped[:, None] * (np.arange(hours) < system.column("repair_h")[:, None])
    return outages.T == 0, np.minimum(windows[0] * system.scale_mw, renewables_mw)
