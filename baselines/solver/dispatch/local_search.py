"""A local search for a good dispatch of fixed commitments, under a cost of any shape. It proves nothing.

Each commitment has a box: the range of each unit's output (`low_mw` to `high_mw`) and of their sum (`least_mw` to
`most_mw`). Arrays have a row for each box, and all rows are searched together, so that the cost, which may be a user's
model, is called on a few large batches. Each round tries `_MOVES` random moves from each row's dispatch and takes the
best. The step shrinks slowly while that helps, and fast when it does not.
"""

from collections.abc import Callable

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes, boxes_around_schedule
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import survivor_inertia

# From the indices of some boxes or hours, and a dispatch in each, to their costs.
Cost = Callable[[Ints, Floats], Floats]

# As a share of the widest range in the box.
_FIRST_STEP = 0.3
_MIN_GAIN_EUR = 1e-3
_MOVES = 24
# Most moves take power from one unit to another. These, by their number among the moves, are of other kinds.
_ALONG_DRIFT = 0
_DRIFT_AND_SHIFT = 1
_RAISE_TOTAL = 2
_LOWER_TOTAL = 5
_FROM_SEVERAL = range(4, _MOVES, 6)
_TO_SEVERAL = range(1, _MOVES, 3)


def polish_schedule(
    scenario: Scenario, cost: Cost, schedule_mw: Floats, budget: Budget, *, starts: int, rounds: int
) -> Floats:
    """Return a schedule with the same commitments and a better dispatch. `cost` is given the indices of hours.

    The even hours move first and then the odd ones, so that each keeps the ramp limits against neighbours that stay. An
    hour's first start is its present dispatch or a typical one, and its other `starts` are random.
    """
    schedule_mw = schedule_mw.copy()
    rng = np.random.default_rng(0)
    for parity in range(min(scenario.hours, 2)):
        hours = np.arange(parity, scenario.hours, 2)
        hour_of_row = hours.repeat(starts)

        def row_cost(rows: Ints, dispatch_mw: Floats, hour_of_row: Ints = hour_of_row) -> Floats:
            return cost(hour_of_row[rows], dispatch_mw)

        boxes = boxes_around_schedule(scenario, schedule_mw, hour_of_row)
        start_mw = boxes.draw(rng)
        first_rows = np.arange(len(hours)) * starts
        present_mw = schedule_mw[hours]
        typical_mw = typical_dispatches(scenario.system, boxes.take(first_rows), present_mw)
        trials_mw = np.concatenate([present_mw[:, None], typical_mw], axis=1)
        start_mw[first_rows], _ = cheapest_of(row_cost, first_rows, trials_mw)
        dispatch_mw, cost_eur = descend(row_cost, boxes, start_mw, rounds, budget)
        schedule_mw[hours] = dispatch_mw[first_rows + cost_eur.reshape(-1, starts).argmin(axis=1)]
    return schedule_mw


def typical_dispatches(system: System, boxes: Boxes, cheapest_mw: Floats) -> Floats:
    """Return seven dispatches for each box, (rows, 7, units), which spread the risk of an outage in the usual ways.

    They have: equal loading; equal RoCoF after each outage; headroom in proportion to governor gain; the mean of the
    last two; and the points halfway from each of the last three to `cheapest_mw`.
    """
    boxes = boxes._replace(most_mw=boxes.least_mw)
    online = boxes.high_mw > 0
    equal_loading_mw = boxes.nearest(boxes.low_mw)
    equal_rocof_mw = _fill_to_level(boxes, np.zeros(online.shape), survivor_inertia(system, online))
    headroom_by_gain_mw = _fill_to_level(boxes, system.p_max_mw * online, system.gain_mw_per_hz)
    secure_mw = [equal_rocof_mw, headroom_by_gain_mw, (equal_rocof_mw + headroom_by_gain_mw) / 2]
    halfway_mw = [(cheapest_mw + dispatch_mw) / 2 for dispatch_mw in secure_mw]
    return np.stack([equal_loading_mw, *secure_mw, *halfway_mw], axis=1)


def _fill_to_level(boxes: Boxes, base_mw: Floats, rate: Floats) -> Floats:
    """Return base + level * rate within each unit's range. Bisection finds the level that gives the least total."""
    total_mw = np.maximum(boxes.least_mw, boxes.low_mw.sum(axis=1))
    rate = rate.clip(1e-3 * rate.max(initial=1.0))
    low_level = ((boxes.low_mw - base_mw) / rate).min(axis=1, keepdims=True)
    high_level = ((boxes.high_mw - base_mw) / rate).max(axis=1, keepdims=True)
    for _ in range(20):
        level = (low_level + high_level) / 2
        dispatch_mw = (base_mw + level * rate).clip(boxes.low_mw, boxes.high_mw)
        too_high = (dispatch_mw.sum(axis=1) > total_mw)[:, None]
        low_level = np.where(too_high, low_level, level)
        high_level = np.where(too_high, level, high_level)
    return boxes.nearest(dispatch_mw)


def cheapest_of(cost: Cost, rows: Ints, trials_mw: Floats) -> tuple[Floats, Floats]:
    """Return the cheapest of each row's trials, (rows, trials, units), and its cost."""
    count, trials, units = trials_mw.shape
    cost_eur = cost(rows.repeat(trials), trials_mw.reshape(-1, units)).reshape(count, trials)
    return trials_mw[np.arange(count), cost_eur.argmin(axis=1)], cost_eur.min(axis=1)


def descend(cost: Cost, boxes: Boxes, start_mw: Floats, rounds: int, budget: Budget) -> tuple[Floats, Floats]:
    """Run the search from these starts, and return each row's best dispatch and its cost."""
    rng = np.random.default_rng(0)
    dispatch_mw = start_mw.copy()
    cost_eur = cost(np.arange(len(start_mw)), start_mw)
    widest_mw = (boxes.high_mw - boxes.low_mw).max(axis=1, initial=0.0)
    step_mw = _FIRST_STEP * widest_mw
    # A fading sum of the moves that helped.
    drift_mw = np.zeros(start_mw.shape)
    for _ in range(rounds):
        rows = np.flatnonzero(step_mw > 1e-4 * widest_mw)
        if not len(rows) or budget.left_s <= 0:
            break
        trials_mw = _random_moves(boxes.take(rows), dispatch_mw[rows], step_mw[rows], drift_mw[rows], rng)
        best_mw, best_eur = cheapest_of(cost, rows, trials_mw)
        helps = best_eur < cost_eur[rows] - _MIN_GAIN_EUR
        moved = rows[helps]
        drift_mw[moved] = 0.6 * drift_mw[moved] + best_mw[helps] - dispatch_mw[moved]
        dispatch_mw[moved] = best_mw[helps]
        cost_eur[moved] = best_eur[helps]
        step_mw[rows] *= np.where(helps, 0.9, 0.5)
    return dispatch_mw, cost_eur


def _random_moves(
    boxes: Boxes, dispatch_mw: Floats, step_mw: Floats, drift_mw: Floats, rng: np.random.Generator
) -> Floats:
    """Return the trials, (rows, `_MOVES`, units). Each shifts about `step_mw` between units, or follows the drift."""
    count, units = dispatch_mw.shape
    rows = np.arange(count).repeat(_MOVES)
    move = np.tile(np.arange(_MOVES), count)[:, None]
    boxes = boxes.take(rows)
    start_mw = dispatch_mw[rows]
    room_up_mw = boxes.high_mw - start_mw
    room_down_mw = start_mw - boxes.low_mw

    falling = _random_shares(room_down_mw, np.isin(move, _FROM_SEVERAL), rng)
    rising = _random_shares(room_up_mw * (falling == 0), np.isin(move, _TO_SEVERAL), rng)
    # Where wind may be curtailed, the total may move too.
    raises_total = (move == _RAISE_TOTAL) & (boxes.most_mw > boxes.least_mw)[:, None]
    lowers_total = (move == _LOWER_TOTAL) & (start_mw.sum(axis=1) > boxes.least_mw + 1e-9)[:, None]
    direction = np.where(lowers_total, 0.0, rising) - np.where(raises_total, 0.0, falling)

    with np.errstate(divide="ignore", invalid="ignore"):
        to_limit_mw = np.where(direction > 0, room_up_mw, -room_down_mw) / direction
    max_size_mw = np.where(direction != 0, to_limit_mw, np.inf).min(axis=1)
    size_mw = np.minimum(step_mw[rows] * np.exp(rng.uniform(-1.2, 1.0, len(rows))), max_size_mw)
    shift_mw = (move != _ALONG_DRIFT) * size_mw[:, None] * direction
    drift_share = np.select([move == _ALONG_DRIFT, move == _DRIFT_AND_SHIFT], [0.4, 1.4])
    trials_mw = start_mw + drift_share * drift_mw[rows] + shift_mw
    max_total_mw = np.where((move == _RAISE_TOTAL)[:, 0], boxes.most_mw, start_mw.sum(axis=1))
    return boxes._replace(most_mw=max_total_mw).nearest(trials_mw).reshape(count, _MOVES, units)


def _random_shares(room_mw: Floats, several: Bools, rng: np.random.Generator) -> Floats:
    """Pick one unit that has room in each row, or about half of them where `several`, and return their equal shares."""
    score = rng.random(room_mw.shape) * (room_mw > 1e-9)
    is_highest = (score == score.max(axis=1, keepdims=True)) & (score > 0)
    is_picked = is_highest | (several & (score > 0.5))
    return np.asarray(is_picked / is_picked.sum(axis=1, keepdims=True).clip(1))
