"""A lower bound from shortest paths through the sets, and the sets that it rules out.

The MIP's linear relaxation can blend two sets and so avoid the starts between them; a path cannot. What a
path does not keep by itself (minimum times, and that a rebate needs a stop) is priced by Lagrange
multipliers, so that its cost stays a lower bound. Subgradient steps improve them.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.switching import minimum_down_time, minimum_up_time, rebates_eur, switching_variables
from fcuc_bench.baselines.settings import Search
from fcuc_bench.kernels.commitments import Classes, all_counts, class_counts, first_in_order
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

_ROUNDS = 400
_PATIENCE = 15
_MOMENTUM = 0.7
_CLOSE_ENOUGH = 1e-5
_FEW_AN_HOUR = 8


class Relaxation(NamedTuple):
    """No schedule that uses a column costs less than the bound plus that column's regret.

    `reached_eur` is the cost of the best path met that keeps the minimum times.
    """

    bound_eur: float
    regret_eur: Floats
    reached_eur: float = np.inf


def shortest_paths(
    scenario: Scenario, classes: Classes, hour: Ints, online: Bools, cost_eur: Floats, search: Search
) -> Relaxation:
    model = Model()
    switching = switching_variables(model, scenario)
    minimum_up_time(model, scenario, switching)
    minimum_down_time(model, scenario, switching)
    times, limit = model.matrix().tocsr(), model.row_upper
    by_variable, rebate_eur = times.T.tocsr(), rebates_eur(scenario)
    cold_eur = np.array([unit.start_eur[-1] for unit in scenario.system.units])
    sizes, sets = (
        np.array([len(members) + 1 for members in classes]),
        first_in_order(classes, all_counts(classes)) * 1.0,
    )
    order, initially = np.concatenate(classes), scenario.initial_hours > 0
    first = int(np.ravel_multi_index(tuple(class_counts(classes, initially)), tuple(sizes)))
    place = np.ravel_multi_index(tuple(class_counts(classes, online).T), tuple(sizes))
    node_eur = np.full((scenario.hours, len(sets)), np.inf)
    node_eur[hour, place] = cost_eur
    prices, direction = np.zeros((2, len(limit) + scenario.hours * len(order)))
    bound_eur, reached_eur, floor_eur = -np.inf, np.inf, np.full(node_eur.shape, -np.inf)
    pace, idle = 1.0, 0
    for _ in range(_ROUNDS):
        time_prices, stop_prices = prices[: len(limit)], prices[len(limit) :].reshape(scenario.hours, -1)
        on_eur, start_eur, stop_eur = (by_variable @ time_prices).reshape(3, scenario.hours, -1)
        saving_eur, stopped_at = _best_rebates(rebate_eur, stop_prices)
        start_eur, stop_eur = start_eur + cold_eur - saving_eur, stop_eur - stop_prices
        through_eur = _through(node_eur + on_eur @ sets.T, sizes, start_eur[:, order], stop_eur[:, order], first)
        through_eur -= time_prices @ limit
        np.maximum(floor_eur, through_eur, out=floor_eur)
        # Where paths tie, `chosen` may splice two. That blurs one step, and leaves the bounds true.
        value_eur, chosen = float(through_eur[0].min()), through_eur.argmin(axis=1)
        change = np.diff(sets[chosen], axis=0, prepend=initially[None])
        starts, stops = change.clip(0), (-change).clip(0)
        broken = times @ np.concatenate([sets[chosen], starts, stops], axis=None) - limit
        unmatched, true_eur = _match(rebate_eur, stopped_at, starts, stops)
        path_eur = float(node_eur[np.arange(scenario.hours), chosen].sum() + (starts @ cold_eur).sum() - true_eur)
        reached_eur = min(reached_eur, path_eur) if broken.max() <= 0 else reached_eur
        bound_eur, idle = (value_eur, 0) if value_eur > bound_eur else (bound_eur, idle + 1)
        if idle >= _PATIENCE:
            pace, idle = pace / 2, 0
        direction = np.append(broken, unmatched) + _MOMENTUM * direction
        direction[(prices <= 0) & (direction < 0)] = 0
        # Once few sets are left, the MIP closes the gap sooner than more steps would.
        settled = reached_eur < np.inf and (floor_eur < reached_eur).sum() <= _FEW_AN_HOUR * scenario.hours
        if settled or bound_eur >= reached_eur * (1 - _CLOSE_ENOUGH) or not direction.any() or search.left_s <= 0:
            break
        aim_eur = min(reached_eur, 1.02 * abs(bound_eur) + cold_eur.mean())
        prices = (prices + pace * (aim_eur - value_eur) * direction / (direction @ direction)).clip(0)
    return Relaxation(bound_eur, floor_eur[hour, place].clip(bound_eur) - bound_eur, reached_eur)


@kernel
def _best_rebates(rebate_eur: Floats, stop_prices: Floats) -> tuple[Floats, Ints]:
    """For each start, the best rebate net of its stop's price, and that stop's hour (negative for none)."""
    hours, ages, units = rebate_eur.shape
    saving_eur, stopped_at = np.zeros((hours, units)), np.full((hours, units), -1)
    for t in range(hours):
        for age in range(ages):
            for i in range(units):
                net_eur = rebate_eur[t, age, i] - (stop_prices[t - age - 1, i] if t > age else 0.0)
                if net_eur > saving_eur[t, i]:
                    saving_eur[t, i], stopped_at[t, i] = net_eur, t - age - 1
    return saving_eur, stopped_at


@kernel
def _match(rebate_eur: Floats, stopped_at: Ints, starts: Floats, stops: Floats) -> tuple[Floats, float]:
    """How many more rebates were claimed on each hour than it has stops, and the rebates truly earned."""
    hours, ages, units = rebate_eur.shape
    unmatched, earned_eur = np.zeros((hours, units)), 0.0
    for t in range(hours):
        for i in range(units):
            unmatched[t, i] -= stops[t, i]
            if starts[t, i]:
                best_eur = 0.0
                for age in range(ages):
                    if t <= age or stops[t - age - 1, i]:
                        best_eur = max(best_eur, rebate_eur[t, age, i])
                earned_eur += best_eur
                if stopped_at[t, i] >= 0:
                    unmatched[stopped_at[t, i], i] += 1
    return unmatched, earned_eur


@kernel
def _switch(value_eur: Floats, sizes: Ints, up_eur: Floats, down_eur: Floats) -> None:
    """Let each set be reached from any other, one class at a time, at the cost of the units switched.

    Each pass takes the first axis and puts it last, so that its loops are long and run in vector registers.
    """
    before, after, unit = value_eur.copy(), np.empty(len(value_eur)), 0
    for size in sizes:
        rest = len(value_eur) // size
        if size == 2:
            off, on, up, down = before[:rest], before[rest:], up_eur[unit], down_eur[unit]
            for k in range(rest):
                after[2 * k], after[2 * k + 1] = _least(off[k], on[k] + down), _least(on[k], off[k] + up)
        else:
            for k in range(rest):
                best = after[k * size] = before[k]
                for count in range(1, size):
                    best = after[k * size + count] = _least(before[count * rest + k], best + up_eur[unit + count - 1])
                best = before[(size - 1) * rest + k]
                for count in range(size - 2, -1, -1):
                    best = _least(before[count * rest + k], best + down_eur[unit + count])
                    after[k * size + count] = _least(after[k * size + count], best)
        before, after, unit = after, before, unit + size - 1
    for k in range(len(value_eur)):
        value_eur[k] = before[k]


@kernel
def _least(a: float, b: float) -> float:
    """`min` looks for NaN, which is far slower."""
    return a if a < b else b


@kernel
def _through(node_eur: Floats, sizes: Ints, start_eur: Floats, stop_eur: Floats, first: int) -> Floats:
    """The cost of the best path through each set in each hour."""
    hours, sets = node_eur.shape
    through_eur, value_eur = np.empty((hours, sets)), np.full(sets, np.inf)
    value_eur[first] = 0.0
    for t in range(hours):
        _switch(value_eur, sizes, start_eur[t], stop_eur[t])
        for k in range(sets):
            through_eur[t, k] = value_eur[k] = value_eur[k] + node_eur[t, k]
    value_eur.fill(0.0)
    for t in range(hours - 1, -1, -1):
        for k in range(sets):
            through_eur[t, k] += value_eur[k]
            value_eur[k] += node_eur[t, k]
        _switch(value_eur, sizes, stop_eur[t], start_eur[t])
    return through_eur
