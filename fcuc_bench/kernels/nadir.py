"""The lowest frequency after each outage, with no shedding."""

import numpy as np

from fcuc_bench.kernels.events import fill_events, goes_dark, hour_case, online_and_events
from fcuc_bench.kernels.lanes import WIDTH, if_above, larger, load, smaller, splat, store
from fcuc_bench.kernels.swing import INERTIA, LOSS, STEADY_LIMIT, STRESS, Case, advance, start_run
from fcuc_bench.support.arrays import Floats, Records
from fcuc_bench.support.jit import kernel


@kernel
def _deepest_drop(case: Case, grid: Records, horizon_s: float) -> None:
    """Set STRESS to the deepest drop after LOSS, in Hz. A parabola through three steps finds it between them."""
    step_s = grid[0].step_s
    start_run(case)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = before = deepest = splat(0.0)
    for _ in range(round(horizon_s / step_s)):
        after, new_rate = advance(case, step_s, loss, drop, rate, last_rate, True)
        rise, fall = drop - before, drop - after
        vertex = drop + (rise - fall) * (rise - fall) / larger((rise + fall) * 8.0, 1e-300)
        deepest = larger(deepest, if_above(smaller(rise, fall), 0.0, vertex, after))
        before, drop, last_rate, rate = drop, after, rate, new_rate
    store(case.lanes, STRESS, smaller(deepest, grid[0].nominal_hz))


@kernel
def batch_drops(
    units: Records, grid: Records, dispatch_mw: Floats, series_mw: Floats, level_mwh: Floats, horizon_s: float
) -> tuple[Floats, Floats]:
    """By row and event: the deepest drop in Hz, and the loss that the survivors could hold for ever.

    With no inertia left the island goes dark.
    """
    g = grid[0]
    drop_hz, steady_mw = np.zeros((len(dispatch_mw), g.events)), np.zeros((len(dispatch_mw), g.events))
    for row in range(len(dispatch_mw)):
        online, events = online_and_events(units, grid, dispatch_mw[row], series_mw[row, 0])
        case = hour_case(grid, len(online), g.converter_filter, series_mw[row, 0])
        for first in range(0, len(events), WIDTH):
            own = events[first : first + WIDTH]
            fill_events(case, units, grid, online, own, dispatch_mw[row], level_mwh[row], series_mw[row], True)
            _deepest_drop(case, grid, horizon_s)
            for lane in range(len(own)):
                drop_hz[row, own[lane]] = g.nominal_hz if goes_dark(case, lane) else case.lanes[STRESS, lane]
                steady_mw[row, own[lane]] = case.lanes[STEADY_LIMIT, lane]
    return drop_hz, steady_mw
