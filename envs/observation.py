"""What an agent sees, and the way back from that to a scenario. CommitEnv has the layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.envs.state import HourData
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.forecast import LARGEST_SIGMAS, error_share, outcomes_mw
from fcuc_bench.model.unit import may_run, may_stop
from fcuc_bench.physics.records import pack

Observation = NDArray[np.float32]

WINDOW_H = 24
_LARGEST_POWER = 4.0
# Four rows with an entry for each unit come first, then these entries, then the forecast, then two for
# each battery, then the restrictions, and last the units that have tripped.
_ON, _OUTPUT, _AGE, _FREE = range(4)
_SINE, _COSINE, _LEFT, _CURTAILS, _ERRORS, _FORECAST = 0, 1, 2, 3, 4, 7
_STORES = _FORECAST + 3 * WINDOW_H


def has_restrictions(scenario: Scenario) -> bool:
    return scenario.available is not None or scenario.must_take_mw is not None


def observation_size(system: System, restrictions: bool = False, trips: bool = False) -> int:
    count = len(system.units)
    return (
        4 * count
        + _STORES
        + 2 * len(system.batteries)
        + (restrictions or trips) * (1 + count) * WINDOW_H
        + trips * count
    )


def coming_hour(system: System) -> list[int]:
    """Where an observation has the forecast demand, wind and solar of the coming hour."""
    return [4 * len(system.units) + _FORECAST + series * WINDOW_H for series in range(3)]


def observation_space(system: System, restrictions: bool = False, trips: bool = False) -> spaces.Space[Any]:
    """With `restrictions`, it goes on with a window of must-take power, and one of each unit's outages.

    With `trips`, it has those, and then whether each unit is broken.
    """
    start = 4 * len(system.units)
    low = np.zeros(observation_size(system, restrictions, trips), np.float32)
    high = np.ones_like(low)
    high[start + _FORECAST : start + _STORES] = high[observation_size(system) :][:WINDOW_H] = _LARGEST_POWER
    low[start + _SINE : start + _LEFT] = low[start + _ERRORS : start + _FORECAST] = -1
    return spaces.Box(low, high, dtype=np.float32)


def clipping_note(scenarios: Sequence[Scenario]) -> str:
    """Says so if an observation cannot show all of some day's forecast."""
    day = max(scenarios, key=lambda scenario: scenario.series_mw.max())
    if (largest_mw := day.series_mw.max()) <= (limit_mw := _LARGEST_POWER * day.system.scale_mw):
        return ""
    return (
        f"{day.name} reaches {largest_mw:g} MW, but an observation shows no more than {limit_mw:g} MW, which is "
        f"{_LARGEST_POWER:g} times peak demand. A policy sees clipped series. Check the system's peak_demand_mw."
    )


@kernel
def _memory_h(unit: Any, on: bool) -> int:
    """Beyond this many hours on or off, a unit's history no longer matters."""
    hours: int = unit.min_up_h if on else max(unit.min_down_h, unit.start_after_h[unit.start_steps - 1])
    return hours


@kernel
def observe(
    units: Records,
    grid: Records,
    status: Ints,
    last_mw: Floats,
    store_mwh: Floats,
    day: HourData,
    past_mw: Floats,
    tripped: Bools,
    out: Observation,
) -> None:
    """`day` has a row for each hour. `past_mw` has the real series of the hours played, so no truth can leak."""
    count, hour, forecast_mw = len(units), len(past_mw), day.forecast_mw
    available = day.available[min(hour, len(forecast_mw) - 1)]
    if len(tripped):
        available = available & ~tripped
    for i in range(count):
        unit, on = units[i], status[i] > 0
        out[_ON * count + i] = on
        out[_OUTPUT * count + i] = min(last_mw[i] / unit.p_max_mw, 1.0)
        out[_AGE * count + i] = min(abs(status[i]) / _memory_h(unit, on), 1.0)
        out[_FREE * count + i] = may_stop(unit, status[i], last_mw[i], available[i]) and may_run(
            unit, status[i], available[i]
        )
    rest, left = out[4 * count :], min(len(forecast_mw) - hour, WINDOW_H)
    rest[_SINE], rest[_COSINE] = np.sin(hour * np.pi / 12), np.cos(hour * np.pi / 12)
    curtails = day.uncurtailable_mw[0] < np.inf
    rest[_LEFT], rest[_CURTAILS] = left / WINDOW_H, curtails
    for series in range(3):
        error = error_share(grid, series, forecast_mw[hour - 1, series], past_mw[hour - 1, series]) if hour else 0.0
        rest[_ERRORS + series] = error
        for ahead in range(WINDOW_H):
            power = forecast_mw[hour + ahead, series] / grid[0].scale_mw if ahead < left else 0.0
            rest[_FORECAST + series * WINDOW_H + ahead] = min(power, _LARGEST_POWER)
    batteries = grid[0].batteries
    for k in range(2 * batteries):
        rest[_STORES + k] = store_mwh[k // batteries, k % batteries] / max(grid[0].energy_mwh[k % batteries], 1e-12)
    more = rest[_STORES + 2 * batteries :]
    if len(more):
        more[:] = 0
        for ahead in range(left):
            more[ahead] = min(day.uncurtailable_mw[hour + ahead] / grid[0].scale_mw, _LARGEST_POWER) * curtails
            for i in range(count):
                more[(1 + i) * WINDOW_H + ahead] = 0.0 if day.available[hour + ahead, i] else 1.0
        for i in range(len(tripped) if left else 0):
            more[(1 + i) * WINDOW_H], more[(1 + count) * WINDOW_H + i] = not available[i], tripped[i]


def last_sigmas(system: System, observation: ArrayLike) -> Floats:
    """The last hour's errors in demand, wind and solar, in standard deviations. Each is 0 if nothing is known of it."""
    rest = np.asarray(observation, dtype=np.float64)[4 * len(system.units) :]
    return np.asarray(rest[_ERRORS:_FORECAST] * LARGEST_SIGMAS)


class Parts(NamedTuple):
    """A batch of observations by name. `forecast` is by hour and series, and `out` is of the coming hour."""

    on: Observation
    output: Observation
    age: Observation
    free: Observation
    out: Observation
    clock: Observation
    hours_left: Observation
    last_sigmas: Observation
    forecast: Observation
    stores: Observation


def parts_of(system: System, observations: Observation) -> Parts:
    count, size = len(system.units), observation_size(system)
    by_unit, rest = observations[:, : 4 * count].reshape(-1, 4, count), observations[:, 4 * count : size]
    out = observations[:, size + WINDOW_H : size + (1 + count) * WINDOW_H : WINDOW_H]
    return Parts(
        on=by_unit[:, _ON],
        output=by_unit[:, _OUTPUT],
        age=by_unit[:, _AGE],
        free=by_unit[:, _FREE],
        out=out if out.size else np.zeros_like(by_unit[:, _ON]),
        clock=rest[:, _SINE:_ERRORS],
        hours_left=np.round(rest[:, _LEFT] * WINDOW_H),
        last_sigmas=rest[:, _ERRORS:_FORECAST] * LARGEST_SIGMAS,
        forecast=rest[:, _FORECAST:_STORES].reshape(-1, 3, WINDOW_H).swapaxes(1, 2),
        stores=rest[:, _STORES:],
    )


def decode_observation(system: System, observation: ArrayLike, *, use_errors: bool = False) -> Scenario:
    """The rest of the day, up to 24 hours, as an observation of Commit-v0 or Dispatch-v0 shows it.

    Args:
        system: The island.
        observation: One observation.
        use_errors: Whether to correct the forecast by what the last hour's errors say of the next ones.

    Returns:
        A `Scenario`, for policies that plan. A unit that has tripped is out for its mean time to repair.
    """
    values, count = np.asarray(observation, dtype=np.float64), len(system.units)
    if values.shape not in ((observation_size(system, *parts),) for parts in ((), (True,), (True, True))):
        raise InputError(f"An observation of shape {values.shape} is not one of {system.name}.")
    by_unit, rest = values[: 4 * count].reshape(4, count), values[4 * count :]
    on, hours = by_unit[_ON] > 0, round(rest[_LEFT] * WINDOW_H)
    if not hours:
        raise InputError("This is the last observation of an episode: no hour is left to decode.")
    memory_h = [_memory_h(unit, running) for unit, running in zip(pack(system).units, on, strict=True)]
    forecast_mw = rest[_FORECAST:_STORES].reshape(3, WINDOW_H)[:, :hours] * system.scale_mw
    if use_errors:
        sigmas = last_sigmas(system, values) * system.forecast_error.correlations ** np.arange(1, hours + 1)[:, None]
        forecast_mw = outcomes_mw(pack(system).grid, forecast_mw.T.copy(), sigmas[:, None].copy())[:, 0].T
    output_mw = (by_unit[_OUTPUT] * system.p_max_mw).clip(system.p_min_mw, system.p_max_mw) * on
    # Float32 must not make a unit that may stop look as if it could not.
    stoppable = on & (by_unit[_FREE] > 0)
    more, tripped = np.split(values[observation_size(system) :], [(1 + count) * WINDOW_H])
    more = more.reshape(-1, WINDOW_H)[:, :hours].copy()
    if len(tripped):
        more[1:] += tripped[:, None] * (np.arange(hours) < system.column("repair_h")[:, None])
    shares = rest[_STORES : _STORES + 2 * len(system.batteries)].reshape(2, -1)
    level_mwh, due_mwh = shares * system.battery_column("energy_mwh")
    return Scenario(
        "observed",
        system,
        *forecast_mw,
        initial_hours=np.round(by_unit[_AGE] * memory_h) * np.where(on, 1, -1),
        initial_mw=np.where(stoppable, np.minimum(output_mw, system.stop_ramp_mw), output_mw),
        curtailment=rest[_CURTAILS] > 0,
        available=more[1:].T == 0 if len(more) else None,
        must_take_mw=np.minimum(more[0] * system.scale_mw, forecast_mw[1] + forecast_mw[2]) if len(more) else None,
        initial_level_mwh=level_mwh,
        final_level_mwh=due_mwh,
    )
