"""Whole events: what the relays shed, and whether the island blacks out."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats, as_megawatts
from fcuc_bench.errors import InputError, unknown_name
from fcuc_bench.model import System
from fcuc_bench.model.governors import FINEST_STEP_S
from fcuc_bench.physics.frequency import Hours, as_hours, by_column, figures_of, possible_dispatch
from fcuc_bench.physics.optimal_ufls import optimal_mw
from fcuc_bench.physics.relays import WholeEvents, setup_of, traces_hz, whole_events
from fcuc_bench.physics.stages import BLACKOUT, HORIZON_S

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_TRACE_S = 600.0
_PLOT_STEP_S = 0.1
_NEAR_HZ = 0.005


@dataclass(frozen=True, eq=False)
class Trace:
    """Frequency after one outage, and all the load shed on the way."""

    time_s: Floats
    frequency_hz: Floats
    shed_mw: float
    blackout: bool = False


@dataclass(frozen=True, eq=False)
class RelayResponse:
    """For plots: a row for each event, at nominal frequency if it loses nothing, and NaN after a blackout."""

    time_s: Floats
    frequency_hz: Floats
    shed_mw: Floats
    lowest_hz: Floats
    highest_hz: Floats


def simulate_events(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: float,
    wind_mw: float = 0,
    solar_mw: float = 0,
    level_mwh: ArrayLike | None = None,
) -> "pd.DataFrame":
    """Every event of one hour, under the relays and the generators' protection.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, with 0 for off, (N,). It may go on with the batteries' outputs.
        demand_mw: Demand in MW.
        wind_mw: The wind that is available. Only the system's plants make it count.
        solar_mw: The same for the sun.
        level_mwh: Each battery's level in MWh, by default half full.

    Returns:
        A DataFrame by the name of what is lost. `count` is how many such there are, and all other figures are for one.
        `loss_mw` is negative for a store that charges. `shed_mw` is what customers lose, which is all demand in a
        `blackout`. `within_limits` says whether frequency kept the system's limits, and `lowest_hz` and `highest_hz`
        are its extremes.
    """
    import pandas as pd

    dispatch = possible_dispatch(system, dispatch_mw)
    if dispatch.ndim != 1:
        raise InputError("simulate_events takes one dispatch. For a batch, use relay_shed.")
    hours = _checked_hours(system, dispatch, demand_mw, wind_mw, solar_mw, level_mwh)
    loss_mw = figures_of(system, hours).loss_mw
    columns = {"loss_mw": loss_mw, "optimal_ufls_mw": optimal_mw(system, *hours)} | whole_events(
        system, *hours
    )._asdict()
    del columns["acts_s"]
    table = {"count": system.events.count.astype(np.int64)} | {name: values[0] for name, values in columns.items()}
    return pd.DataFrame(table, pd.Index(system.events.names, name="lost")).dropna(subset="loss_mw")


def relay_shed(
    system: System,
    dispatch_mw: ArrayLike,
    demand_mw: ArrayLike,
    *,
    wind_mw: ArrayLike = 0,
    solar_mw: ArrayLike = 0,
    level_mwh: ArrayLike | None = None,
) -> Floats:
    """For each unit's outage, the load that customers lose under the relays.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, with 0 for off: (N,), or a batch (batch, N). It may go on with the
            batteries' outputs; without those they are idle.
        demand_mw: Demand in MW, one number or (batch,).
        wind_mw: The wind that is available. Only the system's plants make it count.
        solar_mw: The same for the sun.
        level_mwh: Each battery's level in MWh, by default half full.

    Returns:
        MW, in the shape of `dispatch_mw`: the blocks that open within 60 s, or all demand in a blackout.
    """
    dispatch = possible_dispatch(system, dispatch_mw)
    hours = _checked_hours(system, dispatch, demand_mw, wind_mw, solar_mw, level_mwh)
    return by_column(system, whole_events(system, *hours).shed_mw, dispatch)


def _checked_hours(
    system: System,
    dispatch: Floats,
    demand_mw: ArrayLike,
    wind_mw: ArrayLike,
    solar_mw: ArrayLike,
    level_mwh: ArrayLike | None,
) -> Hours:
    if demand_mw is None:
        raise InputError("The relays shed shares of demand, so pass demand_mw.")
    return as_hours(system, dispatch, demand_mw, level_mwh, wind_mw, solar_mw)


def simulate_outage(
    system: System,
    dispatch_mw: ArrayLike,
    lost: str | int,
    demand_mw: float | None = None,
    *,
    relays: bool = True,
    shed_mw: float = 0.0,
    duration_s: float = HORIZON_S,
    level_mwh: ArrayLike | None = None,
    wind_mw: float = 0,
    solar_mw: float = 0,
) -> Trace:
    """Trip one unit, plant or machine of a store, and follow frequency.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, (N,). It may go on with the batteries' outputs.
        lost: What trips, by name; or a unit's index.
        demand_mw: Demand in MW. By default, the sum of the dispatch, the wind and the sun.
        relays: Whether the system's relays shed load, and its protection may end the event in a blackout.
        shed_mw: Load that is shed at the instant of the outage.
        duration_s: How long to follow it, up to 600 s.
        level_mwh: Each battery's level in MWh, by default half full.
        wind_mw: The wind that is available. Only the system's plants make it count.
        solar_mw: The same for the sun.

    Returns:
        A trace with the arrays `time_s` and `frequency_hz`, in steps of 2 ms, and `shed_mw`, all the load shed. If it
        has a `blackout`, it ends there, and `shed_mw` is all demand.
    """
    dispatch, index = possible_dispatch(system, dispatch_mw), _event_index(system, lost)
    if dispatch.ndim != 1:
        raise InputError("simulate_outage takes one dispatch, not a batch.")
    if not 0 < duration_s <= _LONGEST_TRACE_S:
        raise InputError(f"duration_s is {duration_s}; it must be above 0 and at most {_LONGEST_TRACE_S:g}.")
    if demand_mw is None:
        demand_mw = max(dispatch.sum() + as_megawatts([wind_mw, solar_mw], "wind_mw and solar_mw").sum(), 0)
    hours = as_hours(system, dispatch, demand_mw, level_mwh, wind_mw, solar_mw)
    if np.isnan(loss_mw := figures_of(system, hours).loss_mw[0, index]):
        raise InputError(f"{system.events.names[index]} is off in this dispatch, so it cannot be lost.")
    instant_mw = float(as_megawatts(shed_mw, "shed_mw"))
    events = whole_events(
        system, *hours, setup_of(system, None, relays)._replace(horizon_s=float(duration_s)), instant_mw
    )
    frequency_hz = traces_hz(system, *hours, events.acts_s, FINEST_STEP_S, 1, float(duration_s), instant_mw)[0, index]
    time_s, blackout = np.arange(float(len(frequency_hz))) * FINEST_STEP_S, bool(events.blackout[0, index])
    if events.acts_s[0, index, BLACKOUT] == 0:
        # With no inertia left, frequency collapses at once.
        frequency_hz[1 : 2 if relays else None] = events.lowest_hz[0, index]
        if not relays:
            return Trace(time_s, frequency_hz, max(float(loss_mw), 0.0))
    alive = ~np.isnan(frequency_hz)
    return Trace(time_s[alive], frequency_hz[alive], float(events.shed_mw[0, index]), blackout)


def _event_index(system: System, lost: str | int) -> int:
    names = system.events.names
    if lost in names:
        return names.index(lost)
    if lost in (*(own.name for own in system.stores), *(own.name for own in system.plants)):
        raise InputError(f"{lost} cannot be lost, as its outages_per_year is 0.")
    if isinstance(lost, str) and system.events.others:
        raise unknown_name("event", lost, names)
    return system.unit_index(lost)


def extremes_hz(system: System, hours: Hours, events: WholeEvents, factors: Floats) -> tuple[float, float]:
    """The lowest and the highest frequency in any event, just as `simulate_outage` traces them."""
    found = []
    for sign, by_event_hz in ((-1, events.lowest_hz), (1, events.highest_hz)):
        far_hz = sign * (by_event_hz - system.nominal_hz)
        near = (far_hz > max(far_hz.max() - _NEAR_HZ, 0)) & ~events.blackout
        for t in np.flatnonzero(near.any(axis=1)).tolist():
            own_hz = traces_hz(system, *hours.take([t]), events.acts_s[t : t + 1], FINEST_STEP_S, 1, factors=factors)
            far_hz[t, near[t]] = (sign * (own_hz[0, near[t]] - system.nominal_hz)).max(axis=1)
        found.append(system.nominal_hz + sign * float(far_hz.max()))
    return found[0], found[1]


def relay_response(system: System, hours: Hours) -> RelayResponse:
    """Every event of each hour in turn."""
    events, stride = whole_events(system, *hours), math.ceil(_PLOT_STEP_S / setup_of(system).step_s)
    frequency_hz = np.concatenate(traces_hz(system, *hours, events.acts_s, _PLOT_STEP_S / stride, stride))
    time_s = np.arange(float(frequency_hz.shape[1])) * _PLOT_STEP_S
    return RelayResponse(
        time_s, frequency_hz, events.shed_mw.ravel(), events.lowest_hz.ravel(), events.highest_hz.ravel()
    )
