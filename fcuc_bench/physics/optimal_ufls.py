"""Optimal UFLS: the least load that, shed at the instant of an event, keeps frequency within its limits."""

import numpy as np

from fcuc_bench._jit import compiled_separately, kernel
from fcuc_bench._jit.lanes import WIDTH, any_above, load
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.model import System
from fcuc_bench.physics import swing
from fcuc_bench.physics.dynamics import AS_FILED, drawn_island
from fcuc_bench.physics.events import (
    fill_converters,
    fill_events,
    hour_case,
    online_and_events,
    pumping_mw,
    total_lanes,
)
from fcuc_bench.physics.records import pack
from fcuc_bench.physics.shedding_rule import SheddingRule
from fcuc_bench.physics.swing import (
    CRITICAL,
    DAMPING,
    EASY_LIMIT,
    HORIZON_S,
    IRREGULAR,
    LOSS,
    STEADY_LIMIT,
    STRESS,
    UNLIMITED_MW,
    Case,
    every_swing_stress,
    first_swing_stress,
    whole_horizon_stress,
)

# The critical loss: the largest that the survivors can ride through with no shedding.

_TOLERANCE_MW = 2e-5
_MAX_TRIALS = 60
_RECHECK_MW = 0.002
_EARLY_S = 6.0
# The quick look past a store's end empties it after this many times its life at full power, or these seconds.
_EMPTY_LIVES, _EMPTY_BY_S = 1.3, 15.0


@compiled_separately
def find_critical(case: Case, grid: Records, linear: bool, loss_mw: Floats) -> None:
    """Lower each lane's `loss_mw` to its critical loss, if it is above it.

    Where nothing clips (`linear`), stress is proportional to the loss and one run is enough.
    """
    g, lanes, irregular = grid[0], case.lanes, case.lanes[swing.DOUBTED]
    for lane in range(WIDTH):
        loss_mw[lane] = min(loss_mw[lane], lanes[STEADY_LIMIT, lane])
        lanes[LOSS, lane] = loss_mw[lane] if g.plain_governors else 0.0
        irregular[lane] = 0.0 if g.plain_governors else loss_mw[lane]
    _secant(case, grid, linear and not g.converters, 0.0, loss_mw, irregular)
    # Most limits are broken early, so a short horizon comes first, and only its answers are followed to the end.
    if any_above(load(lanes, swing.DOUBTED), 0.0):
        _bisect(case, grid, irregular, loss_mw, g.sustained_steps * g.step_s + _EARLY_S)
    if g.first_empty_s < HORIZON_S:
        _look_past_the_stores(case, grid, loss_mw, irregular)
    _look_for_a_later_dip(case, grid, loss_mw, irregular)
    if any_above(load(lanes, swing.DOUBTED), 0.0):
        _bisect(case, grid, irregular, loss_mw, HORIZON_S)


@kernel
def _secant(case: Case, grid: Records, linear: bool, empty_s: float, loss_mw: Floats, irregular: Floats) -> None:
    """A bracketed search for a stress of 1, in the lanes whose LOSS is positive. It gives up on the `irregular`."""
    lanes = case.lanes
    safe, unsafe = lanes[swing.SAFE], lanes[swing.UNSAFE]
    last_loss, last_stress = lanes[swing.LAST_LOSS], lanes[swing.LAST_STRESS]
    swing.clear(lanes[swing.SAFE : swing.LAST_STRESS + 1])
    for lane in range(WIDTH):
        # Stress begins to rise in earnest only where the stores have no more to give.
        for row in range(swing.ROOM_UP, len(case.converters), swing.CONVERTER_ROWS):
            last_loss[lane] = min(last_loss[lane] + 0.9 * case.converters[row, lane], 0.8 * lanes[LOSS, lane])
    for trial in range(_MAX_TRIALS):
        if not any_above(load(lanes, LOSS), 0.0):
            break
        # Scaling down keeps a linear run clear of the level at which a collapse cuts it short.
        scale = 1e-2 if linear else 1.0
        for lane in range(WIDTH):
            lanes[LOSS, lane] *= scale
        if len(case.converters):
            every_swing_stress(case, grid, empty_s)
        else:
            first_swing_stress(case, grid)
        for lane in range(WIDTH):
            loss, stress = lanes[LOSS, lane] / scale, lanes[STRESS, lane] / scale
            lanes[LOSS, lane] = 0.0
            if loss > 0 and lanes[IRREGULAR, lane]:
                irregular[lane] = unsafe[lane] if trial else loss
            if loss <= 0 or irregular[lane] or (trial == 0 and stress <= 1):
                continue
            if stress <= 1:
                safe[lane] = loss
            else:
                unsafe[lane] = loss
            guess = loss + (1 - stress) * (loss - last_loss[lane]) / (stress - last_stress[lane])
            if trial >= 12 or not safe[lane] - _TOLERANCE_MW <= guess <= unsafe[lane] + _TOLERANCE_MW:
                guess = 0.5 * (safe[lane] + unsafe[lane])
            last_loss[lane], last_stress[lane] = loss, stress
            loss_mw[lane] = guess = min(max(guess, safe[lane]), unsafe[lane])
            if not linear and abs(guess - loss) > _TOLERANCE_MW:
                lanes[LOSS, lane] = guess


@compiled_separately
def _look_past_the_stores(case: Case, grid: Records, loss_mw: Floats, irregular: Floats) -> None:
    """Lower the losses that break a limit once a store runs out. Emptying it early shows quickly that most do not."""
    lanes = case.lanes
    for lane in range(WIDTH):
        lanes[LOSS, lane] = 0.0 if irregular[lane] else max(loss_mw[lane] - _TOLERANCE_MW, 0.0)
    every_swing_stress(case, grid, min(_EMPTY_LIVES * grid[0].first_empty_s, _EMPTY_BY_S))
    for lane in range(WIDTH):
        lanes[LOSS, lane] = loss_mw[lane] if lanes[STRESS, lane] > 1 else 0.0
    _secant(case, grid, False, HORIZON_S, loss_mw, irregular)


@kernel
def _look_for_a_later_dip(case: Case, grid: Records, loss_mw: Floats, irregular: Floats) -> None:
    """Follow the losses that are irregular, or settle near the sustained limit. Those that fail stay `irregular`."""
    lanes, doubtful = case.lanes, False
    for lane in range(WIDTH):
        followed = irregular[lane] > 0 or loss_mw[lane] > lanes[EASY_LIMIT, lane] + _RECHECK_MW
        lanes[LOSS, lane] = max(loss_mw[lane] - _RECHECK_MW, 0.0) if followed else 0.0
        doubtful |= followed
    if doubtful:
        whole_horizon_stress(case, grid, HORIZON_S)
        for lane in range(WIDTH):
            irregular[lane] = loss_mw[lane] if lanes[STRESS, lane] > 1 else 0.0


@compiled_separately
def _bisect(case: Case, grid: Records, most_mw: Floats, loss_mw: Floats, horizon_s: float) -> None:
    """The critical loss by the limits' definition, for the lanes where `most_mw` is positive."""
    lanes = case.lanes
    safe = lanes[swing.SAFE]
    safe.fill(0.0)
    for trial in range(21):
        for lane in range(WIDTH):
            lanes[LOSS, lane] = min(safe[lane] + most_mw[lane] * 0.5**trial, most_mw[lane])
        whole_horizon_stress(case, grid, horizon_s)
        settled = True
        for lane in range(WIDTH):
            if lanes[STRESS, lane] <= 1:
                safe[lane] = lanes[LOSS, lane]
            settled &= safe[lane] == most_mw[lane]
        if settled:
            break
    for lane in range(WIDTH):
        if most_mw[lane] > 0:
            loss_mw[lane] = safe[lane]


@kernel
def batch_critical(
    units: Records,
    grid: Records,
    copies: Floats,
    headroom_mw: Floats,
    room_mw: Floats,
    demand_mw: Floats,
    loss_mw: Floats,
) -> None:
    """The critical loss of any survivors: each row has `copies` of each unit, with `headroom_mw` in all.

    `room_mw` is each battery's room up. With no rows of headroom, it is unlimited. Footroom is always unlimited here.
    The plants have no wind or sun.
    """
    linear = len(headroom_mw) == 0
    members = np.arange(len(units))
    found, idle = np.zeros(WIDTH), np.zeros(grid[0].batteries)
    case = hour_case(grid, len(units), grid[0].converter_filter, 0.0)
    if grid[0].converters:
        fill_converters(case, grid, members[:0], idle, idle, np.zeros(3))
    case.footroom_mw.fill(-UNLIMITED_MW)
    for first in range(0, len(copies), WIDTH):
        for lane in range(WIDTH):
            row = min(first + lane, len(copies) - 1)
            case.lanes[DAMPING, lane] = grid[0].damping_per_hz * demand_mw[row]
            for k in range(min(grid[0].batteries, grid[0].converters)):
                case.converters[k * swing.CONVERTER_ROWS + swing.ROOM_UP, lane] = room_mw[row, k]
            for j in range(len(units)):
                case.copies[j, lane] = copies[row, j]
                case.headroom_mw[j, lane] = UNLIMITED_MW if linear else headroom_mw[row, j]
        total_lanes(case, units, members, grid)
        found.fill(UNLIMITED_MW)
        find_critical(case, grid, linear, found)
        for lane in range(min(WIDTH, len(copies) - first)):
            loss_mw[first + lane] = found[lane]


@compiled_separately
def least_shedding(
    units: Records,
    grid: Records,
    dispatch_mw: Floats,
    level_mwh: Floats,
    series_mw: Floats,
    limited: bool,
    ufls_mw: Floats,
) -> None:
    """For as many events as `ufls_mw` holds: optimal UFLS if headroom is `limited`, else unavoidable.

    Pumping that the relays can drop goes first, and is not counted.
    """
    online, events = online_and_events(units, grid, dispatch_mw, series_mw[0])
    while len(events) and events[-1] >= len(ufls_mw):
        events = events[:-1]
    case = hour_case(grid, len(online), grid[0].converter_filter, series_mw[0])
    critical_mw = case.lanes[CRITICAL]
    ufls_mw.fill(0.0)
    for first in range(0, len(events), WIDTH):
        own = events[first : first + WIDTH]
        fill_events(case, units, grid, online, own, dispatch_mw, level_mwh, series_mw, limited)
        for lane in range(len(own)):
            ufls_mw[own[lane]] = critical_mw[lane] = max(case.lanes[LOSS, lane], 0.0)
        find_critical(case, grid, not limited, critical_mw)
        for lane in range(len(own)):
            ufls_mw[own[lane]] = max(ufls_mw[own[lane]] - critical_mw[lane] - pumping_mw(case, grid, lane), 0.0)


@kernel
def _each_hour(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, limited: bool
) -> Floats:
    ufls_mw = np.empty((len(dispatch_mw), grid[0].events))
    for row in range(len(dispatch_mw)):
        least_shedding(units, grid, dispatch_mw[row], level_mwh[row], series_mw[row], limited, ufls_mw[row])
    return ufls_mw


def optimal_mw(
    system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, factors: Floats = AS_FILED
) -> Floats:
    return _each_hour(*_records(system, factors), dispatch_mw, series_mw, level_mwh, True)


def unavoidable_mw(
    system: System, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, factors: Floats = AS_FILED
) -> Floats:
    """If the units had unlimited headroom."""
    return _each_hour(*_records(system, factors), dispatch_mw, series_mw, level_mwh, False)


def _records(system: System, factors: Floats) -> tuple[Records, Records]:
    return drawn_island(*pack(system), factors) if factors.size else pack(system)


OPTIMAL = SheddingRule(optimal_mw, convex=True)
