"""The critical loss: the largest that the survivors can ride through with no shedding."""

import numpy as np

from fcuc_bench.kernels import swing
from fcuc_bench.kernels.events import fill_converters, hour_case, total_lanes
from fcuc_bench.kernels.lanes import WIDTH, any_above, load
from fcuc_bench.kernels.swing import (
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
from fcuc_bench.support.arrays import Floats, Records
from fcuc_bench.support.jit import apart, kernel

_TOLERANCE_MW = 2e-5
_MAX_TRIALS = 60
_RECHECK_MW = 0.002
_EARLY_S = 6.0
# The quick look past a store's end empties it after this many times its life at full power, or these seconds.
_EMPTY_LIVES, _EMPTY_BY_S = 1.3, 15.0


@apart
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


@apart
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


@apart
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
