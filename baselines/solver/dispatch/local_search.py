"""A local search for a good dispatch of fixed sets of units, for costs of any shape. It proves nothing."""

from collections.abc import Callable

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.dispatch.ranges import Boxes, boxes_between
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import survivor_inertia

# From the numbers of some boxes or hours, and a dispatch in each, to their costs. It is called on large batches.
Cost = Callable[[Ints, Floats], Floats]

_FIRST_STEP = 0.3
_MOVES = 24
# Most moves take power from one unit to another. These, by their number among the moves, are of other kinds.
_ALONG_DRIFT, _DRIFT_AND_SHIFT, _RAISE_TOTAL, _LOWER_TOTAL = 0, 1, 2, 5
_FROM_SEVERAL, _TO_SEVERAL = range(4, _MOVES, 6), range(1, _MOVES, 3)
_GAIN_EUR = 1e-3


def typical_dispatches(system: System, boxes: Boxes, cheapest_mw: Floats) -> Floats:
    """Dispatches, (rows, 7, N), that spread the risk in the usual ways, and some halfway to the cheapest."""
    boxes, online = boxes._replace(most_mw=boxes.least_mw), boxes.high_mw > 0
    total_mw = np.maximum(boxes.least_mw, boxes.low_mw.sum(axis=1))

    def levelled(base_mw: Floats, rate: Floats) -> Floats:
        """base + level * rate within each unit's range, at the level that meets the total."""
        rate = rate.clip(1e-3 * rate.max(initial=1.0))
        low, high = ((edge_mw - base_mw) / rate for edge_mw in (boxes.low_mw, boxes.high_mw))
        low, high = low.min(axis=1, keepdims=True), high.max(axis=1, keepdims=True)
        for _ in range(20):
            level = (low + high) / 2
            dispatch_mw = (base_mw + level * rate).clip(boxes.low_mw, boxes.high_mw)
            over = (dispatch_mw.sum(axis=1) > total_mw)[:, None]
            low, high = np.where(over, low, level), np.where(over, level, high)
        return boxes.nearest(dispatch_mw)

    same_loading_mw = boxes.nearest(boxes.low_mw)
    same_rocof_mw = levelled(np.zeros(online.shape), survivor_inertia(system, online))
    headroom_by_gain_mw = levelled(system.p_max_mw * online, system.gain_mw_per_hz)
    spread_mw = [same_loading_mw, same_rocof_mw, headroom_by_gain_mw, (same_rocof_mw + headroom_by_gain_mw) / 2]
    return np.stack([*spread_mw, *((cheapest_mw + other_mw) / 2 for other_mw in spread_mw[1:])], axis=1)


def cheapest_of(cost: Cost, rows: Ints, trials_mw: Floats) -> tuple[Floats, Floats]:
    """Of each row's trials, (rows, trials, N), the cheapest and its cost."""
    count, trials, units = trials_mw.shape
    cost_eur = cost(rows.repeat(trials), trials_mw.reshape(-1, units)).reshape(count, trials)
    return trials_mw[np.arange(count), cost_eur.argmin(axis=1)], cost_eur.min(axis=1)


def descend(cost: Cost, boxes: Boxes, start_mw: Floats, rounds: int, budget: Budget) -> tuple[Floats, Floats]:
    """Try many small moves at once, take each row's best, and take smaller steps where none helps."""
    rng, rows = np.random.default_rng(0), np.arange(len(start_mw))
    dispatch_mw, cost_eur = start_mw.copy(), cost(rows, start_mw)
    widest_mw = (boxes.high_mw - boxes.low_mw).max(axis=1, initial=0.0)
    step_mw, drift_mw = _FIRST_STEP * widest_mw, np.zeros(start_mw.shape)
    for _ in range(rounds):
        if not len(rows := np.flatnonzero(step_mw > 1e-4 * widest_mw)) or budget.left_s <= 0:
            break
        trials_mw = _moves(boxes.take(rows), dispatch_mw[rows], step_mw[rows], drift_mw[rows], rng)
        best_mw, best_eur = cheapest_of(cost, rows, trials_mw)
        helps = best_eur < cost_eur[rows] - _GAIN_EUR
        moved = rows[helps]
        drift_mw[moved] = 0.6 * drift_mw[moved] + best_mw[helps] - dispatch_mw[moved]
        dispatch_mw[moved], cost_eur[moved] = best_mw[helps], best_eur[helps]
        step_mw[rows] *= np.where(helps, 0.9, 0.5)
    return dispatch_mw, cost_eur


def _moves(boxes: Boxes, dispatch_mw: Floats, step_mw: Floats, drift_mw: Floats, rng: np.random.Generator) -> Floats:
    """Shift power from some units to others: mostly from one to one, and also along the way that has helped."""
    count, units = dispatch_mw.shape
    rows, kind = np.arange(count).repeat(_MOVES), np.tile(np.arange(_MOVES), count)[:, None]
    boxes, start_mw = boxes.take(rows), dispatch_mw[rows]
    above_mw, below_mw = boxes.high_mw - start_mw, start_mw - boxes.low_mw

    def pick(room_mw: Floats, several: Bools) -> Floats:
        score = rng.random(room_mw.shape) * (room_mw > 1e-9)
        weight = np.where(several, score > 0.5, 0.0) + ((score == score.max(axis=1, keepdims=True)) & (score > 0))
        return np.asarray(weight.clip(max=1) / weight.clip(max=1).sum(axis=1, keepdims=True).clip(1))

    falling = pick(below_mw, np.isin(kind, _FROM_SEVERAL))
    rising = pick(above_mw * (falling == 0), np.isin(kind, _TO_SEVERAL))
    # Where wind may be curtailed, the sum may move too.
    free = (boxes.most_mw > boxes.least_mw)[:, None]
    above_least = (start_mw.sum(axis=1) > boxes.least_mw + 1e-9)[:, None]
    way = rising * ~(above_least & (kind == _LOWER_TOTAL)) - falling * ~(free & (kind == _RAISE_TOTAL))
    with np.errstate(divide="ignore", invalid="ignore"):
        reach_mw = np.where(way > 0, above_mw / way, np.where(way < 0, -below_mw / way, np.inf)).min(axis=1)
    size_mw = np.minimum(step_mw[rows] * np.exp(rng.uniform(-1.2, 1.0, len(rows))), reach_mw)
    drifted_mw = np.select([kind == _ALONG_DRIFT, kind == _DRIFT_AND_SHIFT], [0.4, 1.4]) * drift_mw[rows]
    trials_mw = start_mw + drifted_mw + (kind != _ALONG_DRIFT) * size_mw[:, None] * way
    held = boxes._replace(most_mw=np.where((kind == _RAISE_TOTAL)[:, 0], boxes.most_mw, start_mw.sum(axis=1)))
    return held.nearest(trials_mw).reshape(count, _MOVES, units)


def polished(
    scenario: Scenario, cost: Cost, schedule_mw: Floats, budget: Budget, *, starts: int, rounds: int
) -> Floats:
    """Every other hour moves at once. It starts from its own or a typical dispatch, and then from random ones."""
    schedule_mw, rng = schedule_mw.copy(), np.random.default_rng(0)
    for hours in (np.arange(first, scenario.hours, 2) for first in range(min(scenario.hours, 2))):
        hour = hours.repeat(starts)

        def cost_eur(rows: Ints, dispatch_mw: Floats, hour: Ints = hour) -> Floats:
            return cost(hour[rows], dispatch_mw)

        boxes, firsts = boxes_between(scenario, schedule_mw, hour), np.arange(len(hours)) * starts
        start_mw, own_mw = boxes.draw(rng), schedule_mw[hours]
        trials_mw = np.concatenate(
            [own_mw[:, None], typical_dispatches(scenario.system, boxes.take(firsts), own_mw)], axis=1
        )
        start_mw[firsts] = cheapest_of(cost_eur, firsts, trials_mw)[0]
        dispatch_mw, found_eur = descend(cost_eur, boxes, start_mw, rounds, budget)
        schedule_mw[hours] = dispatch_mw[firsts + found_eur.reshape(-1, starts).argmin(axis=1)]
    return schedule_mw
