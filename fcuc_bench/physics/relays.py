"""What events do under the real relays, which wait and then cut whole blocks of load, and the generators' protection.

These functions run `physics.simulator` over many hours. An hour is a row of `dispatch_mw`, of `series_mw` (demand, wind
and solar) and of the batteries' `level_mwh`. An *action* is a blackout, a breach of the frequency limits, or the
opening of a block. `factors` scale the inertia, gains and blocks, as `physics.dynamics` describes. `units` and `grid`
are the record arrays of `physics.records`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import compiled_separately, kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.model import System
from fcuc_bench.model.system import with_shedding
from fcuc_bench.physics.dynamics import NO_FACTORS, scale_setup, scaled_units
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.simulator import EventLog, HourArrays, compiled_new_log, new_log, run_events
from fcuc_bench.physics.stages import BLACKOUT, HORIZON_S, PAST_LIMITS, Setup, make_setup, relay_step_s, unpack_setup

# How an event ends, from best to worst: within the frequency limits, beyond them, or in a blackout.
ENDS_WITHIN_LIMITS, ENDS_PAST_LIMITS, ENDS_IN_BLACKOUT = range(3)


class EventOutcomes(NamedTuple):
    """How each event went, as (hours, events).

    `shed_mw` is the load that customers lose, which is all demand in a blackout. `action_s` has a third axis, with the
    time of each action, or infinity if it did not happen.
    """

    shed_mw: Floats
    blackout: Bools
    within_limits: Bools
    lowest_hz: Floats
    highest_hz: Floats
    action_s: Floats

    @property
    def grade(self) -> Ints:
        """How each event ends: ENDS_WITHIN_LIMITS, ENDS_PAST_LIMITS or ENDS_IN_BLACKOUT."""
        return np.where(
            self.blackout, ENDS_IN_BLACKOUT, np.where(self.within_limits, ENDS_WITHIN_LIMITS, ENDS_PAST_LIMITS)
        )


@lru_cache(maxsize=64)
def simulator_setup(system: System, step_s: float | None = None, relays: bool = True) -> Setup:
    """Return the simulator's settings for a system, by default with the longest step that is accurate for it."""
    step_s = step_s or relay_step_s(system, float(pack(system).grid["step_s"][0]))
    return make_setup(system, step_s, relays)


def simulate_relays(
    system: System,
    dispatch_mw: Floats,
    series_mw: Floats,
    level_mwh: Floats,
    setup: Setup | None = None,
    instant_shed_mw: float = 0.0,
    factors: Floats = NO_FACTORS,
) -> EventOutcomes:
    """Simulate every event of each hour, and return the outcomes.

    `instant_shed_mw` is shed as each event begins. `factors` are one array for all hours, or a stack with one for each.
    """
    setup = setup or simulator_setup(system)
    log = new_log(len(dispatch_mw), len(system.events), len(setup.shares), 0)
    _simulate(system, setup, (dispatch_mw, series_mw, level_mwh), instant_shed_mw, 1, log, factors)
    happened = log.action_s < np.inf
    blackout = happened[..., BLACKOUT]
    return EventOutcomes(
        shed_mw=log.shed_mw + np.where(blackout, 0.0, instant_shed_mw),
        blackout=blackout,
        within_limits=~(blackout | happened[..., PAST_LIMITS]),
        lowest_hz=system.nominal_hz - log.deepest_hz,
        highest_hz=system.nominal_hz + log.rise_hz,
        action_s=log.action_s,
    )


def traces_hz(
    system: System,
    hours: HourArrays,
    action_s: Floats,
    step_s: float,
    stride: int,
    duration_s: float = HORIZON_S,
    instant_shed_mw: float = 0.0,
    factors: Floats = NO_FACTORS,
) -> Floats:
    """Replay events with their actions at the times `action_s`, and return the frequency as (hours, events, times).

    The trace has one step in `stride`, and is NaN after a blackout.
    """
    setup = simulator_setup(system, step_s, relays=False)._replace(horizon_s=duration_s, settles=False)
    time_s = np.arange(round(duration_s / step_s) // stride + 1) * stride * step_s
    log = new_log(len(action_s), len(system.events), len(setup.shares), len(time_s))
    log.action_s[:] = action_s
    _simulate(system, setup, hours, instant_shed_mw, stride, log, factors)
    return np.where(time_s > action_s[..., [BLACKOUT]], np.nan, system.nominal_hz - log.trace_hz)


def _simulate(
    system: System,
    setup: Setup,
    hours: HourArrays,
    instant_shed_mw: float,
    stride: int,
    log: EventLog,
    factors: Floats,
) -> None:
    """Fill in the log, with the dynamics scaled if there are any factors."""
    # The kernels would be compiled again for each kind of named tuple.
    dispatch_mw, series_mw, level_mwh = hours
    hours = (dispatch_mw, series_mw, level_mwh)
    if not factors.size:
        run_events(*pack(system), setup, hours, instant_shed_mw, stride, log)
        return
    if factors.ndim == 2:
        factors = np.tile(factors, (len(log.shed_mw), 1, 1))
    scaled_setup = setup._replace(unit_filters=setup.unit_filters.copy(), shares=setup.shares.copy())
    _run_scaled_events(*pack(system), setup, scaled_setup, hours, instant_shed_mw, stride, log, factors)


@kernel
def _run_scaled_events(
    units: Records,
    grid: Records,
    setup: Setup,
    scaled_setup: Setup,
    hours: HourArrays,
    instant_shed_mw: float,
    stride: int,
    log: EventLog,
    factors: Floats,
) -> None:
    """Call `run_events` for one hour at a time, each with its own factors. `scaled_setup` is overwritten for each."""
    dispatch_mw, series_mw, level_mwh = hours
    for hour in range(len(dispatch_mw)):
        scale_setup(setup.unit_filters, setup.shares, factors[hour], scaled_setup.unit_filters, scaled_setup.shares)
        end = hour + 1
        hour_log = EventLog(
            log.action_s[hour:end],
            log.shed_mw[hour:end],
            log.deepest_hz[hour:end],
            log.rise_hz[hour:end],
            log.trace_hz[hour:end],
        )
        one_hour = (dispatch_mw[hour:end], series_mw[hour:end], level_mwh[hour:end])
        hour_units = scaled_units(units, factors[hour])
        run_events(hour_units, grid, scaled_setup, one_hour, instant_shed_mw, stride, hour_log)


def customers_lost_mw(system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats) -> Floats:
    """Return the MW that the score charges for under the relays, as (hours, events)."""
    return _customers_lost_by_hour(*pack(with_shedding(system, "relays")), dispatch_mw, series_mw, level_mwh)


@kernel
def _customers_lost_by_hour(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats
) -> Floats:
    lost_mw = np.empty((len(dispatch_mw), grid[0].events))
    for hour in range(len(dispatch_mw)):
        customers_lost(units, grid, dispatch_mw[hour], level_mwh[hour], series_mw[hour], 1.0, lost_mw[hour])
    return lost_mw


@compiled_separately
def customers_lost(
    units: Records,
    grid: Records,
    dispatch_mw: Floats,
    level_mwh: Floats,
    series_mw: Floats,
    loss_factor: float,
    lost_mw: Floats,
) -> None:
    """Write into `lost_mw` the load that customers lose in each event of one hour, with every loss times `loss_factor`.

    A blackout lasts long, so it counts as demand times the `blackout_factor`. `grid` must be packed for the relays.
    """
    island = grid[0]
    setup = unpack_setup(grid, loss_factor)
    log = compiled_new_log(1, island.events, len(setup.shares), 0)
    one_hour = (dispatch_mw.reshape(1, len(dispatch_mw)), series_mw.reshape(1, 3), level_mwh.reshape(1, len(level_mwh)))
    # Numba gives a literal 1 a type of its own, and would compile the simulator again for it.
    stride: int = np.int64(1)  # type: ignore[assignment]
    run_events(units, grid, setup, one_hour, 0.0, stride, log)
    lost_mw.fill(0.0)
    for event in range(island.events):
        blackout = log.action_s[0, event, BLACKOUT] < np.inf
        lost_mw[event] = log.shed_mw[0, event] * (island.blackout_factor if blackout else 1.0)
