"""The swing equation, and how close an outage comes to the frequency limits.

`drop` is nominal frequency minus frequency. A *case* holds eight outages, one a lane: for each of its
units, how many copies survive and the room that they have, and for each lane the inertia, damping and converters.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._jit.lanes import WIDTH, Lanes, any_above, if_above, larger, load, smaller, splat, store
from fcuc_bench._util.arrays import Floats, Records

HORIZON_S = 200.0
UNLIMITED_MW = 1e12

# Rows of Case.lanes.
INERTIA, DAMPING, STEADY_LIMIT, EASY_LIMIT, LOSS, STRESS, IRREGULAR, STORE_INERTIA = range(8)
# Rows that the search for the critical loss works in.
CRITICAL, DOUBTED, SAFE, UNSAFE, LAST_LOSS, LAST_STRESS = range(8, 14)
_LANE_ROWS = 14
# Each converter's rows of Case.stores.
CONVERTER_ROWS = 11
GAIN, DEADBAND, ROOM_UP, ROOM_DOWN, ENERGY, CHARGING, NEW, OLD, CARRY, LEFT, _MEMORY = range(CONVERTER_ROWS)
_SETTLED_HZ = 1e-7
_COLLAPSE = 3.0
# A swing after a store was emptied early stands for a later one, so it is taken this much deeper.
_CUT_MARGIN = 1.15


class Case(NamedTuple):
    filters: Floats
    copies: Floats
    headroom_mw: Floats
    footroom_mw: Floats
    memory: Floats
    history_hz: Floats
    lanes: Floats
    converters: Floats


@kernel
def new_case(count: int, grid: Records) -> Case:
    """Room for `count` units, none of which survives yet."""
    lanes_at = 5 * count + grid[0].sustained_steps
    converters_at = lanes_at + _LANE_ROWS
    rows = new_rows(converters_at + grid[0].converters * CONVERTER_ROWS)
    return Case(
        np.zeros((count, 5)),
        rows[:count],
        rows[count : 2 * count],
        rows[2 * count : 3 * count],
        rows[3 * count : 5 * count],
        rows[5 * count : lanes_at],
        rows[lanes_at:converters_at],
        rows[converters_at:],
    )


@kernel
def new_rows(count: int) -> Floats:
    """Zeros, with each row on a cache line of its own. A row that straddles two is much slower to read back."""
    flat = np.zeros((count + 1) * WIDTH)
    first = -(np.int64(flat.ctypes.data) // flat.itemsize) % WIDTH
    return flat[first : first + count * WIDTH].reshape(count, WIDTH)


@inlined
def clear(rows: Floats) -> None:
    for row in range(len(rows)):
        store(rows, row, splat(0.0))


@inlined
def start_run(case: Case) -> None:
    clear(case.memory)
    for row in range(0, len(case.converters), CONVERTER_ROWS):
        store(case.converters, row + _MEMORY, splat(0.0))
        store(case.converters, row + LEFT, load(case.converters, row + ENERGY))


@inlined
def _store_response(stores: Floats, row: int, step_s: float, drop: Lanes) -> Lanes:
    """The step in which a store runs out gives just what is left, so that the result is smooth in the loss."""
    band, left = load(stores, row + DEADBAND), load(stores, row + LEFT)
    asked = (drop - smaller(larger(drop, 0.0 - band), band)) * load(stores, row + GAIN)
    asked = smaller(larger(asked, load(stores, row + ROOM_DOWN)), load(stores, row + ROOM_UP))
    response = asked * load(stores, row + NEW) + load(stores, row + _MEMORY)
    store(stores, row + _MEMORY, asked * load(stores, row + OLD) + response * load(stores, row + CARRY))
    store(stores, row + LEFT, if_above(left, 0.0, left - response * step_s, 0.0))
    return if_above(left, 0.0, smaller(response, left * (1.0 / step_s)), 0.0)


@inlined
def advance(
    case: Case, step_s: float, loss_mw: Lanes, drop: Lanes, rate: Lanes, last_rate: Lanes, stores: bool
) -> tuple[Lanes, Lanes]:
    """One step of M d(drop)/dt = loss - governors - stores - damping. Returns the new drop and its rate.

    Adams-Bashforth predicts the drop that the governors see, and the trapezoid rule corrects it. Where there
    are no `stores`, saying so leaves their code out of the loop.
    """
    filters, memory = case.filters, case.memory
    seen = drop + rate * (1.5 * step_s) - last_rate * (0.5 * step_s)
    deficit = loss_mw - load(case.lanes, DAMPING) * seen
    for j in range(len(filters)):
        response = seen * filters[j, 0] + load(memory, 2 * j)
        store(memory, 2 * j, seen * filters[j, 1] + load(memory, 2 * j + 1) + response * filters[j, 3])
        store(memory, 2 * j + 1, seen * filters[j, 2] + response * filters[j, 4])
        response = response * load(case.copies, j)
        deficit = deficit - smaller(larger(response, load(case.footroom_mw, j)), load(case.headroom_mw, j))
    for row in range(0, len(case.converters) if stores else 0, CONVERTER_ROWS):
        deficit = deficit - _store_response(case.converters, row, step_s, seen)
    new_rate = deficit * (1.0 / load(case.lanes, INERTIA))
    return drop + (rate + new_rate) * (0.5 * step_s), new_rate


@compiled_separately
def first_swing_stress(case: Case, grid: Records) -> None:
    """Set STRESS, the share of the tighter limit that the first swing after LOSS uses.

    The drop that lasts the whole sustained time is the level at which the swing is that wide, so the run
    ends when the drop is back to what it was that long ago. Unlike a time below the threshold, this is
    smooth in the loss. Sets IRREGULAR where the drop is not one hump, and the result is then void.
    """
    g, history = grid[0], case.history_hz
    start_run(case)
    clear(history)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = peak = irregular = before = after = growth_before = growth_after = splat(0.0)
    live = loss
    slot = 0
    for step in range(int(HORIZON_S / g.step_s)):
        drop, new_rate = advance(case, g.step_s, loss, drop, rate, last_rate, False)
        last_rate, rate = rate, new_rate
        growth = drop - load(history, slot)
        store(history, slot, drop)
        slot = 0 if slot + 1 == len(history) else slot + 1
        # A lane's values freeze as it ends, so that no lane's result depends on its neighbours.
        before, after = if_above(live, 0.0, after, before), if_above(live, 0.0, drop, after)
        growth_before = if_above(live, 0.0, growth_after, growth_before)
        growth_after = if_above(live, 0.0, growth, growth_after)
        rebound = if_above(live, 0.0, smaller(peak - before, after - before), 0.0)
        peak = larger(peak, after)
        irregular = larger(irregular, if_above(after, 0.0, rebound, live))
        live = if_above(growth, _SETTLED_HZ, live, 0.0)
        live = if_above(drop, _COLLAPSE * g.deepest_drop_hz, 0.0, live)
        if step % 4 == 3 and not any_above(live, 0.0):
            break
    crossing = if_above(growth_after, 0.0, 1.0, growth_before / larger(growth_before - growth_after, 1e-300))
    sustained = before + (after - before) * crossing
    store(case.lanes, STRESS, larger(peak / g.deepest_drop_hz, sustained / g.sustained_drop_hz))
    store(case.lanes, IRREGULAR, if_above(irregular, _SETTLED_HZ, 1.0, 0.0))


@compiled_separately
def every_swing_stress(case: Case, grid: Records, empty_s: float) -> None:
    """`first_swing_stress` where there are stores, which add ripples, and a new swing when they run out.

    With an `empty_s` of 0, the run ends with the first swing. Otherwise it goes on through the swing after the last
    store is empty, and those that still hold energy at `empty_s` are emptied then. A ripple can only make STRESS too
    high, so IRREGULAR is set only where that is above 1.
    """
    g, history, stores = grid[0], case.history_hz, case.converters
    start_run(case)
    clear(history)
    live = loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = peak = sustained = rippled = growth = trough_steps = calm_steps = splat(0.0)
    weight, slot = splat(1.0), 0
    for step in range(int(HORIZON_S / g.step_s)):
        before, growth_before = drop, growth
        drop, new_rate = advance(case, g.step_s, loss, drop, rate, last_rate, True)
        last_rate, rate = rate, new_rate
        growth = drop - load(history, slot)
        store(history, slot, drop)
        slot = 0 if slot + 1 == len(history) else slot + 1
        trough_steps = if_above(smaller(rate, 0.0 - last_rate), 1e-6, len(history) + 1.0, trough_steps - 1.0)
        crossing = if_above(growth, 0.0, 1.0, growth_before / larger(growth_before - growth, 1e-300))
        level = if_above(smaller(live, growth_before), 0.0, (before + (drop - before) * crossing) * weight, 0.0)
        # While the drop still grows, what it was a whole sustained time ago is all that has lasted.
        level = if_above(growth, _SETTLED_HZ, level - growth, level)
        rippled = if_above(level, sustained, if_above(trough_steps, 0.0, 1.0, 0.0), rippled)
        sustained, peak = larger(sustained, level), larger(peak, if_above(live, 0.0, drop * weight, 0.0))
        calm_steps = calm_steps + 1.0
        if empty_s:
            for row in range(g.lasting * CONVERTER_ROWS, len(stores), CONVERTER_ROWS):
                left = load(stores, row + LEFT)
                calm_steps = if_above(left, 0.0, 0.0, calm_steps)
                if step * g.step_s >= empty_s:
                    weight = if_above(left, 0.0, _CUT_MARGIN, weight)
                    store(stores, row + LEFT, splat(0.0))
        going = larger(larger(growth, rate * g.step_s), 2.0 - calm_steps)
        live = if_above(drop, _COLLAPSE * g.deepest_drop_hz, 0.0, if_above(going, _SETTLED_HZ, live, 0.0))
        if step % 4 == 3 and not any_above(live, 0.0):
            break
    by_peak, by_time = peak / g.deepest_drop_hz, sustained / g.sustained_drop_hz
    store(case.lanes, STRESS, larger(by_peak, by_time))
    store(case.lanes, IRREGULAR, if_above(by_peak, 1.0, 0.0, if_above(by_time, 1.0, rippled, 0.0)))


@compiled_separately
def whole_horizon_stress(case: Case, grid: Records, horizon_s: float) -> None:
    """Set STRESS above 1 where LOSS breaks a limit by the horizon. Slow, but assumes nothing of the shape."""
    g = grid[0]
    start_run(case)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = peak = steps_below = longest = splat(0.0)
    for _ in range(int(horizon_s / g.step_s)):
        old = drop - g.sustained_drop_hz
        drop, new_rate = advance(case, g.step_s, loss, drop, rate, last_rate, True)
        last_rate, rate = rate, new_rate
        new = drop - g.sustained_drop_hz
        deeper, shallower = larger(old, new), smaller(old, new)
        share_below = if_above(shallower, 0.0, 1.0, larger(deeper, 0.0) / larger(deeper - shallower, 1e-300))
        longest = larger(longest, steps_below + share_below)
        steps_below = if_above(new, 0.0, steps_below + share_below, 0.0)
        peak = larger(peak, drop)
    store(case.lanes, STRESS, larger(peak / g.deepest_drop_hz, longest / g.sustained_steps))
