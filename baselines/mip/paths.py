"""A lower bound from shortest paths through the sets, and the sets that it rules out.

The MIP's linear relaxation can blend two sets and so avoid the starts between them; a path cannot. What a
path does not keep by itself (minimum times, and that a rebate needs a stop) is priced by Lagrange
multipliers, so that its cost stays a lower bound. Subgradient steps improve them.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.switching import minimum_down_time, minimum_up_time, rebates_eur, switching_variables
from fcuc_bench.baselines.mip.walks import Edges, Nodes, Tolls
from fcuc_bench.baselines.settings import Search
from fcuc_bench.kernels.commitments import Classes, all_counts, class_counts, first_in_order
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

_ROUNDS = 400
_PATIENCE = 15
_MOMENTUM = 0.7
_CLOSE_ENOUGH = 1e-5
_FEW_AN_HOUR = 2


class Relaxation(NamedTuple):
    """No schedule that uses a column costs less than the bound plus that column's regret.

    `reached_eur` is the cost of the best path met that keeps the minimum times.
    """

    bound_eur: float
    regret_eur: Floats
    reached_eur: float = np.inf


def shortest_paths(
    scenario: Scenario,
    classes: Classes,
    hour: Ints,
    online: Bools,
    costs: Nodes | Edges,
    search: Search,
    kept: list[Floats] | None = None,
) -> Relaxation:
    """The best multipliers are added to `kept`, and the search starts from the last that it holds."""
    model = Model()
    switching = switching_variables(model, scenario)
    minimum_up_time(model, scenario, switching)
    minimum_down_time(model, scenario, switching)
    times, limit = model.matrix().tocsr(), model.row_upper
    by_variable, rebate_eur = times.T.tocsr(), rebates_eur(scenario)
    cold_eur = np.array([unit.start_eur[-1] for unit in scenario.system.units])
    sizes, sets = (
        np.array([len(own) + 1 for own in classes]),
        first_in_order(classes, all_counts(classes)) * 1.0,
    )
    order, initially = np.concatenate(classes), scenario.initial_hours > 0
    first = int(np.ravel_multi_index(tuple(class_counts(classes, initially)), tuple(sizes)))
    place = np.ravel_multi_index(tuple(class_counts(classes, online).T), tuple(sizes))
    column = np.zeros((scenario.hours, len(sets)), np.int64)
    column[hour, place] = np.arange(len(hour))
    prices, direction = np.zeros((2, len(limit) + scenario.hours * len(order)))
    prices = best_prices = kept[-1] if kept else prices
    bound_eur, reached_eur, floor_eur = -np.inf, np.inf, np.full(column.shape, -np.inf)
    pace, idle, members = 1.0, 0, np.ascontiguousarray(sets.T)
    for _ in range(_ROUNDS):
        time_prices, stop_prices = prices[: len(limit)], prices[len(limit) :].reshape(scenario.hours, -1)
        on_eur, start_eur, stop_eur = (by_variable @ time_prices).reshape(3, scenario.hours, -1)
        saving_eur, stopped_at = _best_rebates(rebate_eur, stop_prices)
        start_eur, stop_eur = start_eur + cold_eur - saving_eur, stop_eur - stop_prices
        # A matrix product would wake BLAS's threads, which on a busy machine takes ten times as long.
        set_eur = np.einsum("ti,ik->tk", on_eur, members)
        through_eur = costs.through(hour, place, Tolls(set_eur, sizes, start_eur[:, order], stop_eur[:, order], first))
        through_eur -= time_prices @ limit
        np.maximum(floor_eur, through_eur, out=floor_eur)
        # Where paths tie, `chosen` may splice two. That blurs one step, and leaves the bounds true.
        value_eur, chosen = float(through_eur[0].min()), through_eur.argmin(axis=1)
        if value_eur == np.inf:
            return Relaxation(np.inf, np.zeros(len(hour)))
        change = np.diff(sets[chosen], axis=0, prepend=initially[None])
        starts, stops = change.clip(0), (-change).clip(0)
        broken = times @ np.concatenate([sets[chosen], starts, stops], axis=None) - limit
        unmatched, true_eur = _match(rebate_eur, stopped_at, starts, stops)
        path_eur = costs.along(column[np.arange(scenario.hours), chosen]) + float((starts @ cold_eur).sum() - true_eur)
        reached_eur = min(reached_eur, path_eur) if broken.max() <= 0 else reached_eur
        bound_eur, best_prices, idle = (
            (value_eur, prices, 0) if value_eur > bound_eur else (bound_eur, best_prices, idle + 1)
        )
        if idle >= _PATIENCE:
            pace, idle = pace / 2, 0
        direction = np.append(broken, unmatched) + _MOMENTUM * direction
        direction[(prices <= 0) & (direction < 0)] = 0
        # Once few sets are left, the MIP closes the gap sooner than more steps would. With a battery it is slower.
        few = scenario.hours * (_FEW_AN_HOUR if isinstance(costs, Nodes) else 1)
        settled = reached_eur < np.inf and (floor_eur < reached_eur).sum() <= few
        if settled or bound_eur >= reached_eur * (1 - _CLOSE_ENOUGH) or not direction.any() or search.left_s <= 0:
            break
        aim_eur = min(reached_eur, 1.02 * abs(bound_eur) + cold_eur.mean())
        prices = (prices + pace * (aim_eur - value_eur) * direction / (direction @ direction)).clip(0)
    if kept is not None:
        kept.append(best_prices)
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
