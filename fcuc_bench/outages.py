"""Whole events: what the relays shed, and whether the island blacks out."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench.errors import InputError
from fcuc_bench.frequency import as_hours, by_column, possible_dispatch
from fcuc_bench.kernels.stages import BLACKOUT, HORIZON_S
from fcuc_bench.shedding.optimal import optimal_mw
from fcuc_bench.shedding.relays import WholeEvents, setup_of, traces_hz, whole_events
from fcuc_bench.support.arrays import Floats, as_megawatts
from fcuc_bench.support.filters import FINEST_STEP_S
from fcuc_bench.system import System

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
        wind_mw: The wind that is available. It neither responds nor trips, so it changes nothing.
        solar_mw: The same for the sun.
        level_mwh: Each battery's level in MWh, by default half full.

    Returns:
        A DataFrame by the name of what is lost. `count` is how many such there are, and `loss_mw` and
        `optimal_ufls_mw` are for one. `shed_mw` is what customers lose, which is all demand in a `blackout`.
        `within_limits` says whether frequency kept the system's limits, and `lowest_hz` and `highest_hz` are its
        extremes.
    """
    import pandas as pd

    dispatch = possible_dispatch(system, dispatch_mw)
    if dispatch.ndim != 1:
        raise InputError("simulate_events takes one dispatch. For a batch, use relay_shed.")
    rows, demand, levels = _checked_hours(system, dispatch, demand_mw, wind_mw, solar_mw, level_mwh)
    events, loss_mw = (
        whole_events(system, rows, demand, levels),
        system.events.loss_mw(rows[:, system.unit_columns], demand),
    )
    columns = {"loss_mw": loss_mw, "optimal_ufls_mw": optimal_mw(system, rows, demand, levels)} | events._asdict()
    del columns["acts_s"]
    table = {"count": 1} | {name: values[0] for name, values in columns.items()}
    return pd.DataFrame(table, pd.Index(system.events.names, name="lost")).iloc[np.flatnonzero(loss_mw[0])]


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
        wind_mw: The wind that is available. It neither responds nor trips, so it changes nothing.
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
) -> tuple[Floats, Floats, Floats]:
    if demand_mw is None:
        raise InputError("The relays shed shares of demand, so pass demand_mw.")
    as_megawatts(wind_mw, "wind_mw")
    as_megawatts(solar_mw, "solar_mw")
    return as_hours(system, dispatch, demand_mw, level_mwh)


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
) -> Trace:
    """Trip one unit, and follow frequency.

    Args:
        system: The island.
        dispatch_mw: Each unit's output in MW, (N,). It may go on with the batteries' outputs.
        lost: The unit that trips, by name or index.
        demand_mw: Demand in MW. By default, the sum of the dispatch.
        relays: Whether the system's relays shed load, and its protection may end the event in a blackout.
        shed_mw: Load that is shed at the instant of the outage.
        duration_s: How long to follow it, up to 600 s.
        level_mwh: Each battery's level in MWh, by default half full.

    Returns:
        A trace with the arrays `time_s` and `frequency_hz`, in steps of 2 ms, and `shed_mw`, all the load shed. If it
        has a `blackout`, it ends there, and `shed_mw` is all demand.
    """
    dispatch, index = possible_dispatch(system, dispatch_mw), system.unit_index(lost)
    if dispatch.ndim != 1:
        raise InputError("simulate_outage takes one dispatch, not a batch.")
    if dispatch[index] == 0:
        raise InputError(f"{system.unit_names[index]} is off in this dispatch, so it cannot be lost.")
    if not 0 < duration_s <= _LONGEST_TRACE_S:
        raise InputError(f"duration_s is {duration_s}; it must be above 0 and at most {_LONGEST_TRACE_S:g}.")
    hours = as_hours(system, dispatch, max(dispatch.sum(), 0) if demand_mw is None else demand_mw, level_mwh)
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
            return Trace(time_s, frequency_hz, float(dispatch[index]))
    alive = ~np.isnan(frequency_hz)
    return Trace(time_s[alive], frequency_hz[alive], float(events.shed_mw[0, index]), blackout)


def extremes_hz(system: System, hours: tuple[Floats, Floats, Floats], events: WholeEvents) -> tuple[float, float]:
    """The lowest and the highest frequency in any event, just as `simulate_outage` traces them."""
    found = []
    for sign, by_event_hz in ((-1, events.lowest_hz), (1, events.highest_hz)):
        far_hz = sign * (by_event_hz - system.nominal_hz)
        near = (far_hz > max(far_hz.max() - _NEAR_HZ, 0)) & ~events.blackout
        for t in np.flatnonzero(near.any(axis=1)):
            dispatch_mw, demand_mw, level_mwh = (part[t : t + 1] for part in hours)
            own_hz = traces_hz(system, dispatch_mw, demand_mw, level_mwh, events.acts_s[t : t + 1], FINEST_STEP_S, 1)
            far_hz[t, near[t]] = (sign * (own_hz[0, near[t]] - system.nominal_hz)).max(axis=1)
        found.append(system.nominal_hz + sign * float(far_hz.max()))
    return found[0], found[1]


def relay_response(
    system: System, dispatch_mw: Floats, demand_mw: ArrayLike, level_mwh: Floats | None = None
) -> RelayResponse:
    """Every event of one dispatch, or of each hour in turn."""
    hours = as_hours(system, dispatch_mw, demand_mw, level_mwh)
    events, stride = whole_events(system, *hours), math.ceil(_PLOT_STEP_S / setup_of(system).step_s)
    frequency_hz = np.concatenate(traces_hz(system, *hours, events.acts_s, _PLOT_STEP_S / stride, stride))
    time_s = np.arange(float(frequency_hz.shape[1])) * _PLOT_STEP_S
    return RelayResponse(
        time_s, frequency_hz, events.shed_mw.ravel(), events.lowest_hz.ravel(), events.highest_hz.ravel()
    )
