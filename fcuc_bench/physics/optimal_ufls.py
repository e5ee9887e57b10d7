"""Optimal UFLS: the least load that, shed at the instant of an event, keeps frequency within its limits.

The *critical loss* is the largest loss that an event's survivors can ride through with no shedding, and

    UFLS = max(loss - critical loss - charging that the relays can drop, 0)

Unavoidable UFLS is the same with unlimited headroom. The critical loss is the one whose *stress* is 1, where stress is
the share of the tighter frequency limit that a loss uses. It is found for eight events at once, each in one *lane* (a
column) of a `swing.Case`: a trial loss goes into the row LOSS, a run of the swing equation sets the row STRESS, and a
lane with a LOSS of 0 sits the run out. A secant search on the first swing settles most lanes. The others are
*doubtful*, and are bisected over a long horizon.

`units` and `grid` are the record arrays of `physics.records`. An hour is given by `dispatch_mw`, by `series_mw`
(demand, wind and solar), and by the batteries' `level_mwh`.
"""

import numpy as np

from fcuc_bench._jit import compiled_separately, kernel
from fcuc_bench._jit.lanes import WIDTH, any_above, load
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.model import System
from fcuc_bench.physics import swing
from fcuc_bench.physics.dynamics import NO_FACTORS, scaled_records
from fcuc_bench.physics.events import (
    fill_converters,
    fill_events,
    fill_totals,
    hour_case,
    online_and_events,
    pumping_mw,
)
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.swing import LONGEST_RUN_S, LOSS, STRESS, UNLIMITED_MW, Case

# The search's rows of `Case.lanes`. _DOUBTFUL is 0, or else the largest loss that bisection has to consider.
_CRITICAL, _DOUBTFUL, _SAFE, _UNSAFE, _LAST_LOSS, _LAST_STRESS = range(swing.FIRST_SEARCH_ROW, swing.LANE_ROWS)

_TOLERANCE_MW = 2e-5
_MAX_TRIALS = 60
# After this many trials, the secant search only halves its bracket.
_SECANT_TRIALS = 12
_BISECTION_TRIALS = 21
# A result is checked over the long horizon with a loss that is this much smaller.
_RECHECK_MW = 0.002
# The short horizon ends this long after the time that the sustained limit allows.
_SHORT_HORIZON_EXTRA_S = 6.0
# The quick check empties the stores after this many times the shortest life at full power, or after these seconds.
_EMPTY_AFTER_LIVES = 1.3
_EMPTY_AFTER_S = 15.0


def optimal_ufls_by_event(
    system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, factors: Floats = NO_FACTORS
) -> Floats:
    """Return optimal UFLS as (hours, events). The `factors` of `physics.dynamics` scale inertia and gains."""
    return _least_shedding_by_hour(*_records(system, factors), dispatch_mw, series_mw, level_mwh, True)


def unavoidable_ufls_by_event(
    system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, factors: Floats = NO_FACTORS
) -> Floats:
    """Return what `optimal_mw` would if the units had unlimited headroom."""
    return _least_shedding_by_hour(*_records(system, factors), dispatch_mw, series_mw, level_mwh, False)


def _records(system: System, factors: Floats) -> tuple[Records, Records]:
    """Return the system's `units` and `grid`, scaled by the factors if there are any."""
    return scaled_records(*pack(system), factors) if factors.size else pack(system)


@kernel
def _least_shedding_by_hour(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, limit_room: bool
) -> Floats:
    ufls_mw = np.empty((len(dispatch_mw), grid[0].events))
    for hour in range(len(dispatch_mw)):
        least_shedding(units, grid, dispatch_mw[hour], level_mwh[hour], series_mw[hour], limit_room, ufls_mw[hour])
    return ufls_mw


@compiled_separately
def least_shedding(
    units: Records,
    grid: Records,
    dispatch_mw: Floats,
    level_mwh: Floats,
    series_mw: Floats,
    limit_room: bool,
    ufls_mw: Floats,
) -> None:
    """Write one hour's UFLS by event into `ufls_mw`: optimal if `limit_room` is True, and otherwise unavoidable.

    Events beyond the length of `ufls_mw` are skipped. The units' own outages come first, so one can ask for just those.
    """
    online, events = online_and_events(units, grid, dispatch_mw, series_mw[0])
    while len(events) and events[-1] >= len(ufls_mw):
        events = events[:-1]
    case = hour_case(grid, len(online), grid[0].converter_filter, series_mw[0])
    critical_mw = case.lanes[_CRITICAL]
    ufls_mw.fill(0.0)
    for first in range(0, len(events), WIDTH):
        group = events[first : first + WIDTH]
        fill_events(case, units, grid, online, group, dispatch_mw, level_mwh, series_mw, limit_room)
        # The search overwrites LOSS, so `ufls_mw` keeps the losses meanwhile.
        for lane in range(len(group)):
            ufls_mw[group[lane]] = critical_mw[lane] = max(case.lanes[LOSS, lane], 0.0)
        _lower_to_critical(case, grid, not limit_room, critical_mw)
        for lane in range(len(group)):
            loss_mw = ufls_mw[group[lane]]
            ufls_mw[group[lane]] = max(loss_mw - critical_mw[lane] - pumping_mw(case, grid, lane), 0.0)


@kernel
def find_critical_losses(
    units: Records,
    grid: Records,
    copies: Floats,
    headroom_mw: Floats,
    battery_room_mw: Floats,
    demand_mw: Floats,
    critical_mw: Floats,
) -> None:
    """Write into `critical_mw` the critical loss of each row of survivors.

    A row has `copies` of each unit, which share its `headroom_mw`. If that array has no rows, headroom is unlimited.
    Footroom is always unlimited here, and the plants have no wind or sun.
    """
    island = grid[0]
    unlimited = len(headroom_mw) == 0
    all_units = np.arange(len(units))
    loss_mw = np.zeros(WIDTH)
    case = hour_case(grid, len(units), island.converter_filter, 0.0)
    if island.converters:
        no_events = all_units[:0]
        idle = np.zeros(island.batteries)
        fill_converters(case, grid, no_events, idle, idle, np.zeros(3))
    case.footroom_mw.fill(-UNLIMITED_MW)
    for first in range(0, len(copies), WIDTH):
        for lane in range(WIDTH):
            # Spare lanes repeat the last row.
            row = min(first + lane, len(copies) - 1)
            case.lanes[swing.DAMPING, lane] = island.damping_per_hz * demand_mw[row]
            for k in range(min(island.batteries, island.converters)):
                case.converters[k * swing.CONVERTER_ROWS + swing.ROOM_UP, lane] = battery_room_mw[row, k]
            for j in range(len(units)):
                case.copies[j, lane] = copies[row, j]
                case.headroom_mw[j, lane] = UNLIMITED_MW if unlimited else headroom_mw[row, j]
        fill_totals(case, units, all_units, grid)
        loss_mw.fill(UNLIMITED_MW)
        _lower_to_critical(case, grid, unlimited, loss_mw)
        for lane in range(min(WIDTH, len(copies) - first)):
            critical_mw[first + lane] = loss_mw[lane]


@compiled_separately
def _lower_to_critical(case: Case, grid: Records, unlimited_room: bool, loss_mw: Floats) -> None:
    """Lower each lane's `loss_mw`, in place, to its critical loss if it is above that."""
    island = grid[0]
    lanes = case.lanes
    doubtful_mw = lanes[_DOUBTFUL]
    # Only with plain governors can the first swing be trusted. With others, every lane is doubtful from the start.
    for lane in range(WIDTH):
        loss_mw[lane] = min(loss_mw[lane], lanes[swing.STEADY_LIMIT, lane])
        lanes[LOSS, lane] = loss_mw[lane] if island.plain_governors else 0.0
        doubtful_mw[lane] = 0.0 if island.plain_governors else loss_mw[lane]
    _secant_search(case, grid, unlimited_room and not island.converters, 0.0, loss_mw, doubtful_mw)
    # Most limits are broken early, so a short horizon comes first, and only its answers are followed to the end.
    if any_above(load(lanes, _DOUBTFUL), 0.0):
        _bisect(case, grid, doubtful_mw, loss_mw, island.sustained_steps * island.step_s + _SHORT_HORIZON_EXTRA_S)
    if island.first_empty_s < LONGEST_RUN_S:
        _allow_for_empty_stores(case, grid, loss_mw, doubtful_mw)
    _check_for_later_dips(case, grid, loss_mw, doubtful_mw)
    if any_above(load(lanes, _DOUBTFUL), 0.0):
        _bisect(case, grid, doubtful_mw, loss_mw, LONGEST_RUN_S)


@kernel
def _secant_search(
    case: Case, grid: Records, linear: bool, empty_at_s: float, loss_mw: Floats, doubtful_mw: Floats
) -> None:
    """Lower `loss_mw` to where the stress is 1, in the lanes whose LOSS is positive. That is their first trial.

    A lane whose swing is irregular is given up, and marked in `doubtful_mw`. If the island is `linear`, stress is
    proportional to the loss, and one trial is enough. `empty_at_s` is passed to `swing.every_swing_stress`.
    """
    lanes = case.lanes
    safe_mw = lanes[_SAFE]
    unsafe_mw = lanes[_UNSAFE]
    last_mw = lanes[_LAST_LOSS]
    last_stress = lanes[_LAST_STRESS]
    swing.clear(lanes[_SAFE : _LAST_STRESS + 1])
    # The first secant starts from a stress of 0, near the loss at which the converters have no more to give.
    for lane in range(WIDTH):
        for row in range(swing.ROOM_UP, len(case.converters), swing.CONVERTER_ROWS):
            last_mw[lane] = min(last_mw[lane] + 0.9 * case.converters[row, lane], 0.8 * lanes[LOSS, lane])
    for trial in range(_MAX_TRIALS):
        if not any_above(load(lanes, LOSS), 0.0):
            break
        # Scaling down keeps a linear run clear of the level at which a collapse cuts it short.
        scale = 1e-2 if linear else 1.0
        for lane in range(WIDTH):
            lanes[LOSS, lane] *= scale
        if len(case.converters):
            swing.every_swing_stress(case, grid, empty_at_s)
        else:
            swing.first_swing_stress(case, grid)
        for lane in range(WIDTH):
            trial_mw = lanes[LOSS, lane] / scale
            stress = lanes[STRESS, lane] / scale
            lanes[LOSS, lane] = 0.0
            if trial_mw > 0 and lanes[swing.IRREGULAR, lane]:
                doubtful_mw[lane] = unsafe_mw[lane] if trial else trial_mw
            if trial_mw <= 0 or doubtful_mw[lane] or (trial == 0 and stress <= 1):
                continue
            if stress <= 1:
                safe_mw[lane] = trial_mw
            else:
                unsafe_mw[lane] = trial_mw
            next_mw = trial_mw + (1 - stress) * (trial_mw - last_mw[lane]) / (stress - last_stress[lane])
            in_bracket = safe_mw[lane] - _TOLERANCE_MW <= next_mw <= unsafe_mw[lane] + _TOLERANCE_MW
            if trial >= _SECANT_TRIALS or not in_bracket:
                next_mw = 0.5 * (safe_mw[lane] + unsafe_mw[lane])
            next_mw = min(max(next_mw, safe_mw[lane]), unsafe_mw[lane])
            last_mw[lane] = trial_mw
            last_stress[lane] = stress
            loss_mw[lane] = next_mw
            if not linear and abs(next_mw - trial_mw) > _TOLERANCE_MW:
                lanes[LOSS, lane] = next_mw


@compiled_separately
def _allow_for_empty_stores(case: Case, grid: Records, loss_mw: Floats, doubtful_mw: Floats) -> None:
    """Lower the losses that break a limit once a store runs out. Emptying it early shows quickly that most do not."""
    lanes = case.lanes
    for lane in range(WIDTH):
        lanes[LOSS, lane] = 0.0 if doubtful_mw[lane] else max(loss_mw[lane] - _TOLERANCE_MW, 0.0)
    swing.every_swing_stress(case, grid, min(_EMPTY_AFTER_LIVES * grid[0].first_empty_s, _EMPTY_AFTER_S))
    for lane in range(WIDTH):
        lanes[LOSS, lane] = loss_mw[lane] if lanes[STRESS, lane] > 1 else 0.0
    _secant_search(case, grid, False, LONGEST_RUN_S, loss_mw, doubtful_mw)


@kernel
def _check_for_later_dips(case: Case, grid: Records, loss_mw: Floats, doubtful_mw: Floats) -> None:
    """Follow to the end the losses that are doubtful, or that settle near the sustained limit.

    Afterwards, just those that broke a limit are marked in `doubtful_mw`.
    """
    lanes = case.lanes
    any_to_check = False
    for lane in range(WIDTH):
        needs_check = doubtful_mw[lane] > 0 or loss_mw[lane] > lanes[swing.EASY_LIMIT, lane] + _RECHECK_MW
        lanes[LOSS, lane] = max(loss_mw[lane] - _RECHECK_MW, 0.0) if needs_check else 0.0
        any_to_check |= needs_check
    if any_to_check:
        swing.whole_horizon_stress(case, grid, LONGEST_RUN_S)
        for lane in range(WIDTH):
            doubtful_mw[lane] = loss_mw[lane] if lanes[STRESS, lane] > 1 else 0.0


@compiled_separately
def _bisect(case: Case, grid: Records, most_mw: Floats, loss_mw: Floats, horizon_s: float) -> None:
    """Set `loss_mw` to the largest loss up to `most_mw` that keeps the limits until `horizon_s`.

    Lanes whose `most_mw` is 0 are left as they are.
    """
    lanes = case.lanes
    safe_mw = lanes[_SAFE]
    safe_mw.fill(0.0)
    for trial in range(_BISECTION_TRIALS):
        for lane in range(WIDTH):
            lanes[LOSS, lane] = min(safe_mw[lane] + most_mw[lane] * 0.5**trial, most_mw[lane])
        swing.whole_horizon_stress(case, grid, horizon_s)
        all_done = True
        for lane in range(WIDTH):
            if lanes[STRESS, lane] <= 1:
                safe_mw[lane] = lanes[LOSS, lane]
            all_done &= safe_mw[lane] == most_mw[lane]
        if all_done:
            break
    for lane in range(WIDTH):
        if most_mw[lane] > 0:
            loss_mw[lane] = safe_mw[lane]
