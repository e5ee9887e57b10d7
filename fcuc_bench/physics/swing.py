"""The swing equation, and how near the frequency comes to its limits after a loss.

The island is one bus. With `drop` the nominal frequency less the actual one, in Hz:

    M d(drop)/dt = loss - D drop - (the governors' responses) - (the converters' responses)

M is the inertia that survives, in MW s/Hz, and D is the load's damping, in MW/Hz. A governor's response is a linear
filter of the drop, clipped to the room that its unit has below and above its output. A converter is a store, or a
wind or solar plant. It responds in proportion to the drop beyond a deadband, with a lag, while its energy lasts.

Frequency has two limits: a deepest drop, and a sustained drop that may be exceeded only for a set time on end. The
*stress* of a loss is the share of the tighter limit that it uses, so a stress above 1 breaks a limit.

Eight losses are simulated at once, each in one *lane* of the processor's vector registers. An array by lane has the
shape (rows, 8). `load` reads a row as one vector, and `store` writes one. Vectors cannot branch, so they use `larger`,
`smaller` and `if_above(a, b, x, y)`, which is `x if a > b else y` in each lane. `grid` is the one-record array of
`physics.records`, which holds the limits and the time step.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._jit.lanes import WIDTH, Lanes, any_above, if_above, larger, load, smaller, splat, store
from fcuc_bench._util.arrays import Floats, Records

# No loss is followed for longer than this.
LONGEST_RUN_S = 200.0
UNLIMITED_MW = 1e12

# The rows of `Case.lanes`.
INERTIA = 0  # M
STORE_INERTIA = 1  # The part of M that stores give.
DAMPING = 2  # D
STEADY_LIMIT = 3  # The largest loss after which the drop settles within its sustained limit.
EASY_LIMIT = 4  # The largest loss after which it settles well within that limit.
LOSS = 5  # The loss to simulate, in MW.
STRESS = 6  # The result of a run.
IRREGULAR = 7  # 1 where the swing has a shape that makes STRESS unreliable.
# The search in `optimal_ufls` keeps its working values in six more rows, which saves it an allocation.
FIRST_SEARCH_ROW = 8
LANE_ROWS = FIRST_SEARCH_ROW + 6

# Each converter's rows of `Case.converters`.
GAIN = 0  # MW/Hz
DEADBAND = 1  # Hz
ROOM_UP = 2  # MW
ROOM_DOWN = 3  # MW, at most 0
ENERGY = 4  # The MW s that it holds at first.
CHARGING = 5  # The MW that it was drawing before the loss.
LAG_N0, LAG_N1, LAG_D1 = range(6, 9)  # Its lag, as the filter y[k] = n0 x[k] + n1 x[k-1] + d1 y[k-1].
ENERGY_LEFT = 9
_LAG_MEMORY = 10
CONVERTER_ROWS = 11

# A drop that grows by less than this has stopped growing.
_SETTLED_HZ = 1e-7
# A run is cut short at this many times the deepest drop allowed.
_COLLAPSE_FACTOR = 3.0
# A swing after a store was emptied early stands for a later one, so it is taken to be this much deeper.
_EMPTIED_EARLY_FACTOR = 1.15


class Case(NamedTuple):
    """The inputs, working memory and results of eight simulations, one in each lane.

    Attributes:
        filters: Each governor's (n0, n1, n2, d1, d2), for y[k] = n0 x[k] + n1 x[k-1] + n2 x[k-2] + d1 y[k-1] +
            d2 y[k-2]. This alone is not by lane: it is (units, 5).
        copies: How many of each unit survive. That is usually 1, or 0 for the unit that is lost.
        headroom_mw: How far each unit's output can rise.
        footroom_mw: How far it can fall, as a number that is at most 0.
        memory: The two states of each governor's filter.
        history_hz: A ring buffer of past drops, which spans the time that the sustained limit allows.
        lanes: One value for each lane, in the rows that are named above.
        converters: `CONVERTER_ROWS` rows for each converter. Those whose energy cannot run out come first.
    """

    filters: Floats
    copies: Floats
    headroom_mw: Floats
    footroom_mw: Floats
    memory: Floats
    history_hz: Floats
    lanes: Floats
    converters: Floats


@kernel
def new_case(unit_count: int, grid: Records) -> Case:
    """Return a case of zeros for this many units. Its arrays by lane are slices of one allocation."""
    lanes_start = 5 * unit_count + grid[0].sustained_steps
    converters_start = lanes_start + LANE_ROWS
    rows = new_rows(converters_start + grid[0].converters * CONVERTER_ROWS)
    return Case(
        np.zeros((unit_count, 5)),
        rows[:unit_count],
        rows[unit_count : 2 * unit_count],
        rows[2 * unit_count : 3 * unit_count],
        rows[3 * unit_count : 5 * unit_count],
        rows[5 * unit_count : lanes_start],
        rows[lanes_start:converters_start],
        rows[converters_start:],
    )


@kernel
def new_rows(count: int) -> Floats:
    """Return zeros by lane, with each row on one cache line. A row that straddles two is much slower to read back."""
    flat = np.zeros((count + 1) * WIDTH)
    first = -(np.int64(flat.ctypes.data) // flat.itemsize) % WIDTH
    return flat[first : first + count * WIDTH].reshape(count, WIDTH)


@inlined
def clear(rows: Floats) -> None:
    """Set an array by lane to zero."""
    for row in range(len(rows)):
        store(rows, row, splat(0.0))


@inlined
def start_run(case: Case) -> None:
    """Put the governors and converters at rest, and give the stores their energy back."""
    clear(case.memory)
    for row in range(0, len(case.converters), CONVERTER_ROWS):
        store(case.converters, row + _LAG_MEMORY, splat(0.0))
        store(case.converters, row + ENERGY_LEFT, load(case.converters, row + ENERGY))


@inlined
def advance(
    case: Case, step_s: float, loss_mw: Lanes, drop: Lanes, rate: Lanes, last_rate: Lanes, with_converters: bool
) -> tuple[Lanes, Lanes]:
    """Take one step of the swing equation, and return the new drop and its rate of change in Hz/s.

    `last_rate` is the rate one step before `rate`. Adams-Bashforth predicts the drop that the governors see, and the
    trapezoid rule corrects it. A constant False for `with_converters` leaves their code out of the caller's loop.
    """
    filters = case.filters
    memory = case.memory
    predicted = drop + rate * (1.5 * step_s) - last_rate * (0.5 * step_s)
    deficit = loss_mw - load(case.lanes, DAMPING) * predicted
    for j in range(len(filters)):
        response = predicted * filters[j, 0] + load(memory, 2 * j)
        store(memory, 2 * j, predicted * filters[j, 1] + load(memory, 2 * j + 1) + response * filters[j, 3])
        store(memory, 2 * j + 1, predicted * filters[j, 2] + response * filters[j, 4])
        response = response * load(case.copies, j)
        deficit = deficit - smaller(larger(response, load(case.footroom_mw, j)), load(case.headroom_mw, j))
    if with_converters:
        for row in range(0, len(case.converters), CONVERTER_ROWS):
            deficit = deficit - _advance_converter(case.converters, row, step_s, predicted)
    new_rate = deficit * (1.0 / load(case.lanes, INERTIA))
    return drop + (rate + new_rate) * (0.5 * step_s), new_rate


@inlined
def _advance_converter(converters: Floats, row: int, step_s: float, drop: Lanes) -> Lanes:
    """Take one step of the converter whose rows begin at `row`, and return its response in MW.

    In the step in which a store runs out, it gives just what is left, so that results are smooth in the loss.
    """
    deadband = load(converters, row + DEADBAND)
    energy_left = load(converters, row + ENERGY_LEFT)
    wanted = (drop - smaller(larger(drop, 0.0 - deadband), deadband)) * load(converters, row + GAIN)
    wanted = smaller(larger(wanted, load(converters, row + ROOM_DOWN)), load(converters, row + ROOM_UP))
    response = wanted * load(converters, row + LAG_N0) + load(converters, row + _LAG_MEMORY)
    memory = wanted * load(converters, row + LAG_N1) + response * load(converters, row + LAG_D1)
    store(converters, row + _LAG_MEMORY, memory)
    store(converters, row + ENERGY_LEFT, if_above(energy_left, 0.0, energy_left - response * step_s, 0.0))
    return if_above(energy_left, 0.0, smaller(response, energy_left * (1.0 / step_s)), 0.0)


@compiled_separately
def first_swing_stress(case: Case, grid: Records) -> None:
    """Set STRESS from the first swing after LOSS, on an island with no converters.

    The drop that lasts for the whole sustained time is the level at which the swing is that wide. So a lane ends when
    its drop is back to what it was that long ago. Unlike a time below a threshold, that level is smooth in the loss.
    IRREGULAR is set where the drop is not one hump, and STRESS then means nothing.
    """
    island = grid[0]
    history = case.history_hz
    start_run(case)
    clear(history)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = peak = irregular = splat(0.0)
    # These are from the last two steps of each lane. The growth is that of the drop, over the sustained time.
    drop_before = drop_after = growth_before = growth_after = splat(0.0)
    running = loss  # It is positive until the lane ends.
    slot = 0
    for step in range(int(LONGEST_RUN_S / island.step_s)):
        drop, new_rate = advance(case, island.step_s, loss, drop, rate, last_rate, False)
        last_rate = rate
        rate = new_rate
        growth = drop - load(history, slot)
        store(history, slot, drop)
        slot = 0 if slot + 1 == len(history) else slot + 1
        # A lane's values freeze as it ends, so that no lane's result depends on its neighbours.
        drop_before = if_above(running, 0.0, drop_after, drop_before)
        drop_after = if_above(running, 0.0, drop, drop_after)
        growth_before = if_above(running, 0.0, growth_after, growth_before)
        growth_after = if_above(running, 0.0, growth, growth_after)
        # This is positive if the drop has fallen from its peak and grows again.
        rebound = if_above(running, 0.0, smaller(peak - drop_before, drop_after - drop_before), 0.0)
        peak = larger(peak, drop_after)
        irregular = larger(irregular, if_above(drop_after, 0.0, rebound, running))
        running = if_above(growth, _SETTLED_HZ, running, 0.0)
        running = if_above(drop, _COLLAPSE_FACTOR * island.deepest_drop_hz, 0.0, running)
        if step % 4 == 3 and not any_above(running, 0.0):
            break
    sustained = drop_before + (drop_after - drop_before) * _share_until_zero(growth_before, growth_after)
    store(case.lanes, STRESS, larger(peak / island.deepest_drop_hz, sustained / island.sustained_drop_hz))
    store(case.lanes, IRREGULAR, if_above(irregular, _SETTLED_HZ, 1.0, 0.0))


@inlined
def _share_until_zero(before: Lanes, after: Lanes) -> Lanes:
    """Return the share of a step after which a falling value reaches 0, or 1 if it stays positive."""
    return if_above(after, 0.0, 1.0, before / larger(before - after, 1e-300))


@compiled_separately
def every_swing_stress(case: Case, grid: Records, empty_at_s: float) -> None:
    """Set STRESS as `first_swing_stress` does, but with converters. They add ripples, and a swing when one runs out.

    If `empty_at_s` is 0, the run ends with the first swing. Otherwise it goes on through the swing after the last store
    is empty, and stores that still hold energy at `empty_at_s` are emptied then. A ripple can only make STRESS too
    high, so IRREGULAR is set only where a ripple may be what takes it above 1.
    """
    island = grid[0]
    history = case.history_hz
    converters = case.converters
    start_run(case)
    clear(history)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = peak = growth = sustained = splat(0.0)
    ripple_steps = splat(0.0)  # It is positive while the latest trough is within the sustained time.
    rippled = splat(0.0)  # It is 1 if that was so when `sustained` was found.
    steps_since_empty = splat(0.0)
    weight = splat(1.0)
    running = loss  # It is positive until the lane ends.
    slot = 0
    for step in range(int(LONGEST_RUN_S / island.step_s)):
        drop_before = drop
        growth_before = growth
        drop, new_rate = advance(case, island.step_s, loss, drop, rate, last_rate, True)
        last_rate = rate
        rate = new_rate
        growth = drop - load(history, slot)
        store(history, slot, drop)
        slot = 0 if slot + 1 == len(history) else slot + 1
        ripple_steps = if_above(smaller(rate, 0.0 - last_rate), 1e-6, len(history) + 1.0, ripple_steps - 1.0)
        crossing = drop_before + (drop - drop_before) * _share_until_zero(growth_before, growth)
        lasting_drop = if_above(smaller(running, growth_before), 0.0, crossing * weight, 0.0)
        # While the drop still grows, what it was a whole sustained time ago is all that has lasted.
        lasting_drop = if_above(growth, _SETTLED_HZ, lasting_drop - growth, lasting_drop)
        rippled = if_above(lasting_drop, sustained, if_above(ripple_steps, 0.0, 1.0, 0.0), rippled)
        sustained = larger(sustained, lasting_drop)
        peak = larger(peak, if_above(running, 0.0, drop * weight, 0.0))
        steps_since_empty = steps_since_empty + 1.0
        if empty_at_s:
            for row in range(island.lasting * CONVERTER_ROWS, len(converters), CONVERTER_ROWS):
                energy_left = load(converters, row + ENERGY_LEFT)
                steps_since_empty = if_above(energy_left, 0.0, 0.0, steps_since_empty)
                if step * island.step_s >= empty_at_s:
                    weight = if_above(energy_left, 0.0, _EMPTIED_EARLY_FACTOR, weight)
                    store(converters, row + ENERGY_LEFT, splat(0.0))
        unsettled = larger(larger(growth, rate * island.step_s), 2.0 - steps_since_empty)
        running = if_above(unsettled, _SETTLED_HZ, running, 0.0)
        running = if_above(drop, _COLLAPSE_FACTOR * island.deepest_drop_hz, 0.0, running)
        if step % 4 == 3 and not any_above(running, 0.0):
            break
    peak_stress = peak / island.deepest_drop_hz
    sustained_stress = sustained / island.sustained_drop_hz
    store(case.lanes, STRESS, larger(peak_stress, sustained_stress))
    store(case.lanes, IRREGULAR, if_above(peak_stress, 1.0, 0.0, if_above(sustained_stress, 1.0, rippled, 0.0)))


@compiled_separately
def whole_horizon_stress(case: Case, grid: Records, horizon_s: float) -> None:
    """Set STRESS above 1 where LOSS breaks a limit within `horizon_s`.

    This times each spell beyond the sustained drop. It is slow, but assumes nothing about the shape of the swing.
    """
    island = grid[0]
    start_run(case)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = peak = spell_steps = longest_steps = splat(0.0)
    for _ in range(int(horizon_s / island.step_s)):
        excess_before = drop - island.sustained_drop_hz
        drop, new_rate = advance(case, island.step_s, loss, drop, rate, last_rate, True)
        last_rate = rate
        rate = new_rate
        excess_after = drop - island.sustained_drop_hz
        deeper = larger(excess_before, excess_after)
        shallower = smaller(excess_before, excess_after)
        share_beyond = if_above(shallower, 0.0, 1.0, larger(deeper, 0.0) / larger(deeper - shallower, 1e-300))
        longest_steps = larger(longest_steps, spell_steps + share_beyond)
        spell_steps = if_above(excess_after, 0.0, spell_steps + share_beyond, 0.0)
        peak = larger(peak, drop)
    store(case.lanes, STRESS, larger(peak / island.deepest_drop_hz, longest_steps / island.sustained_steps))


@kernel
def find_deepest_drop(case: Case, grid: Records, horizon_s: float) -> None:
    """Set STRESS to the deepest drop after LOSS, in Hz. A parabola through three steps finds a peak between them."""
    step_s = grid[0].step_s
    start_run(case)
    loss = load(case.lanes, LOSS)
    rate = last_rate = loss / load(case.lanes, INERTIA)
    drop = drop_before = deepest = splat(0.0)
    for _ in range(round(horizon_s / step_s)):
        drop_after, new_rate = advance(case, step_s, loss, drop, rate, last_rate, True)
        rise = drop - drop_before
        fall = drop - drop_after
        vertex = drop + (rise - fall) * (rise - fall) / larger((rise + fall) * 8.0, 1e-300)
        deepest = larger(deepest, if_above(smaller(rise, fall), 0.0, vertex, drop_after))
        drop_before = drop
        drop = drop_after
        last_rate = rate
        rate = new_rate
    store(case.lanes, STRESS, smaller(deepest, grid[0].nominal_hz))
