"""Outages under the relays and the generators' protection: the load shed, blackouts, and frequency traces.

An *event* is the outage of a unit, or another contingency such as the trip of a plant. These functions check a user's
input and shape the results, and `physics.relays` runs the simulation. A trace takes two runs. The first, in long steps,
finds when each block opens, and the second replays that in the steps of the trace.
"""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._util.arrays import Floats, as_megawatts
from fcuc_bench.errors import InputError, unknown_name_error
from fcuc_bench.model import System
from fcuc_bench.model.governors import FINEST_STEP_S
from fcuc_bench.physics.frequency import Hours, as_hours, by_column, figures_by_event, possible_dispatch
from fcuc_bench.physics.optimal_ufls import optimal_ufls_by_event
from fcuc_bench.physics.relays import EventOutcomes, simulate_relays, simulator_setup, traces_hz
from fcuc_bench.physics.stages import BLACKOUT, HORIZON_S

if TYPE_CHECKING:
    import pandas as pd

_LONGEST_TRACE_S = 600.0
_PLOT_STEP_S = 0.1
# An event whose extreme in long steps is this near to the worst may be the worst in fine steps.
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
    """Traces for plots, with a row for each event.

    `frequency_hz` is nominal throughout for an event that loses nothing, and NaN after a blackout.
    """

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
    outcomes = simulate_relays(system, *hours)
    table = {
        "count": system.events.count.astype(np.int64),
        "loss_mw": figures_by_event(system, hours).loss_mw[0],
        "optimal_ufls_mw": optimal_ufls_by_event(system, *hours)[0],
        "shed_mw": outcomes.shed_mw[0],
        "blackout": outcomes.blackout[0],
        "within_limits": outcomes.within_limits[0],
        "lowest_hz": outcomes.lowest_hz[0],
        "highest_hz": outcomes.highest_hz[0],
    }
    # An event that cannot happen has a loss of NaN.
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
    return by_column(system, simulate_relays(system, *hours).shed_mw, dispatch)


def _checked_hours(
    system: System,
    dispatch: Floats,
    demand_mw: ArrayLike,
    wind_mw: ArrayLike,
    solar_mw: ArrayLike,
    level_mwh: ArrayLike | None,
) -> Hours:
    """Return `as_hours`, but insist on a demand."""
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
    dispatch = possible_dispatch(system, dispatch_mw)
    event = _event_index(system, lost)
    if dispatch.ndim != 1:
        raise InputError("simulate_outage takes one dispatch, not a batch.")
    if not 0 < duration_s <= _LONGEST_TRACE_S:
        raise InputError(f"duration_s is {duration_s}; it must be above 0 and at most {_LONGEST_TRACE_S:g}.")
    if demand_mw is None:
        demand_mw = max(dispatch.sum() + as_megawatts([wind_mw, solar_mw], "wind_mw and solar_mw").sum(), 0)
    hours = as_hours(system, dispatch, demand_mw, level_mwh, wind_mw, solar_mw)
    loss_mw = float(figures_by_event(system, hours).loss_mw[0, event])
    if np.isnan(loss_mw):
        raise InputError(f"{system.events.names[event]} is off in this dispatch, so it cannot be lost.")
    instant_mw = float(as_megawatts(shed_mw, "shed_mw"))
    horizon_s = float(duration_s)

    setup = simulator_setup(system, None, relays)._replace(horizon_s=horizon_s)
    outcomes = simulate_relays(system, *hours, setup, instant_mw)
    frequency_hz = traces_hz(system, hours, outcomes.action_s, FINEST_STEP_S, 1, horizon_s, instant_mw)[0, event]
    time_s = np.arange(float(len(frequency_hz))) * FINEST_STEP_S
    if outcomes.action_s[0, event, BLACKOUT] == 0:
        # No inertia is left, so frequency collapses in the first step. With no protection, it then stays there.
        if not relays:
            frequency_hz[1:] = outcomes.lowest_hz[0, event]
            return Trace(time_s, frequency_hz, max(loss_mw, 0.0))
        frequency_hz[1:2] = outcomes.lowest_hz[0, event]
    before_blackout = ~np.isnan(frequency_hz)
    return Trace(
        time_s=time_s[before_blackout],
        frequency_hz=frequency_hz[before_blackout],
        shed_mw=float(outcomes.shed_mw[0, event]),
        blackout=bool(outcomes.blackout[0, event]),
    )


def _event_index(system: System, lost: str | int) -> int:
    """Return the index of the event with this name, or of the outage of the unit with this index."""
    names = system.events.names
    if lost in names:
        return names.index(lost)
    if lost in [store.name for store in system.stores] + [plant.name for plant in system.plants]:
        raise InputError(f"{lost} cannot be lost, as its outages_per_year is 0.")
    if isinstance(lost, str) and system.events.other_events:
        raise unknown_name_error("event", lost, names)
    return system.unit_index(lost)


def extremes_hz(system: System, hours: Hours, outcomes: EventOutcomes, factors: Floats) -> tuple[float, float]:
    """Return the lowest and the highest frequency in any event, exactly as `simulate_outage` would trace them.

    The `outcomes` come from long steps, so those near an extreme are replayed in fine steps, with the same `factors`
    on the dynamics.
    """
    nominal_hz = system.nominal_hz

    def extreme_hz(sign: int, by_event_hz: Floats) -> float:
        """Return the lowest frequency for a sign of -1, and the highest for 1."""
        deviation_hz = sign * (by_event_hz - nominal_hz)
        near_worst = (deviation_hz > max(deviation_hz.max() - _NEAR_HZ, 0)) & ~outcomes.blackout
        for t in np.flatnonzero(near_worst.any(axis=1)).tolist():
            fine_hz = traces_hz(
                system, hours.take([t]), outcomes.action_s[t : t + 1], FINEST_STEP_S, 1, factors=factors
            )
            deviation_hz[t, near_worst[t]] = (sign * (fine_hz[0, near_worst[t]] - nominal_hz)).max(axis=1)
        return nominal_hz + sign * float(deviation_hz.max())

    return extreme_hz(-1, outcomes.lowest_hz), extreme_hz(1, outcomes.highest_hz)


def relay_response(system: System, hours: Hours) -> RelayResponse:
    """Return traces in steps of 0.1 s: a row for every event of the first hour, then of the second, and so on."""
    outcomes = simulate_relays(system, *hours)
    stride = math.ceil(_PLOT_STEP_S / simulator_setup(system).step_s)
    frequency_hz = np.concatenate(traces_hz(system, hours, outcomes.action_s, _PLOT_STEP_S / stride, stride))
    return RelayResponse(
        time_s=np.arange(float(frequency_hz.shape[1])) * _PLOT_STEP_S,
        frequency_hz=frequency_hz,
        shed_mw=outcomes.shed_mw.ravel(),
        lowest_hz=outcomes.lowest_hz.ravel(),
        highest_hz=outcomes.highest_hz.ravel(),
    )
