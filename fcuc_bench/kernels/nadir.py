"""The lowest frequency after each outage, with no shedding."""

import numpy as np

from fcuc_bench.kernels.critical import fill_outages, fill_stores, online_units, total_lanes
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.kernels.lanes import WIDTH, if_above, larger, load, smaller, splat, store
from fcuc_bench.kernels.swing import DAMPING, INERTIA, LOSS, STEADY_LIMIT, STRESS, Case, advance, new_case, start_run
from fcuc_bench.support.arrays import Floats, Records


@kernel
def _deepest_drop(case: Case, grid: Records, horizon_s: float) -> None:
    """Set STRESS to the deepest drop after LOSS, in Hz. A parabola through three steps finds it between them."""
    step_s = grid[0].step_s
    start_run(case)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = before = deepest = splat(0.0)
    for _ in range(round(horizon_s / step_s)):
        after, new_rate = advance(case, step_s, loss, drop, rate, last_rate)
        rise, fall = drop - before, drop - after
        vertex = drop + (rise - fall) * (rise - fall) / larger((rise + fall) * 8.0, 1e-300)
        deepest = larger(deepest, if_above(smaller(rise, fall), 0.0, vertex, after))
        before, drop, last_rate, rate = drop, after, rate, new_rate
    store(case.lanes, STRESS, smaller(deepest, grid[0].nominal_hz))


@kernel
def batch_drops(
    units: Records, grid: Records, dispatch_mw: Floats, level_mwh: Floats, demand_mw: Floats, horizon_s: float
) -> tuple[Floats, Floats]:
    """By row and lost unit: the deepest drop in Hz, and the loss that the survivors could hold for ever.

    With no inertia left the island goes dark.
    """
    drop_hz, steady_mw = np.zeros(dispatch_mw.shape), np.zeros(dispatch_mw.shape)
    for row in range(len(dispatch_mw)):
        online = online_units(units, dispatch_mw[row])
        case = new_case(len(online), grid)
        case.lanes[DAMPING].fill(grid[0].damping_per_hz * demand_mw[row])
        fill_stores(case, grid, grid[0].store_filter, dispatch_mw[row], level_mwh[row])
        dark = len(online) == 1 and not grid[0].store_inertia
        for first in range(0, len(online), WIDTH):
            count = fill_outages(case, units, online, first, dispatch_mw[row], True)
            total_lanes(case, units, online, grid)
            for lane in range(WIDTH):
                case.lanes[LOSS, lane] = dispatch_mw[row, online[first + lane]] if lane < count else 0.0
            _deepest_drop(case, grid, horizon_s)
            for lane in range(count):
                drop_hz[row, online[first + lane]] = grid[0].nominal_hz if dark else case.lanes[STRESS, lane]
                steady_mw[row, online[first + lane]] = case.lanes[STEADY_LIMIT, lane]
    return drop_hz, steady_mw
