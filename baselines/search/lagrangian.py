"""A lower bound from shortest paths through the sets, and the sets that it rules out.

The MIP's linear relaxation can blend two sets and so avoid the starts between them; a path cannot. What a
path does not keep by itself (minimum times, and that a rebate needs a stop) is priced by Lagrange
multipliers, so that its cost stays a lower bound. Subgradient steps improve them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fcuc_bench.baselines.constraints.commitment import (
    minimum_down_time,
    minimum_up_time,
    rebates_eur,
    switching_variables,
)
from fcuc_bench.baselines.milp.model import Model
from fcuc_bench.baselines.search.dynamic_program import Edges, Nodes, TransitionCosts
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.kernels.commitments import Classes, all_counts, class_counts, first_in_order
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.support.jit import kernel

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


class _Graph(NamedTuple):
    """The nodes of an hour are all commitments, `sets`. Listed commitment k is node `place[k]` of `hour[k]`.

    `times @ (on, start, stop) <= limit` are the minimum times.
    """

    hour: Ints
    place: Ints
    column: Ints
    sets: Floats
    members: Floats
    sizes: Ints
    order: Ints
    initially: Bools
    first: int
    times: sparse.csr_array
    by_variable: sparse.csr_array
    limit: Floats
    cold_eur: Floats
    rebate_eur: Floats


def _graph(scenario: Scenario, classes: Classes, hour: Ints, online: Bools) -> _Graph:
    model = Model()
    switching = switching_variables(model, scenario)
    minimum_up_time(model, scenario, switching)
    minimum_down_time(model, scenario, switching)
    times = model.matrix().tocsr()
    sizes = np.array([len(own) + 1 for own in classes])
    sets = first_in_order(classes, all_counts(classes)).astype(np.float64)
    initially = scenario.initial_hours > 0
    place = np.ravel_multi_index(tuple(class_counts(classes, online).T), tuple(sizes))
    column = np.zeros((scenario.hours, len(sets)), np.int64)
    column[hour, place] = np.arange(len(hour))
    return _Graph(
        hour=hour,
        place=place,
        column=column,
        sets=sets,
        members=np.ascontiguousarray(sets.T),
        sizes=sizes,
        order=np.concatenate(classes),
        initially=initially,
        first=int(np.ravel_multi_index(tuple(class_counts(classes, initially)), tuple(sizes))),
        times=times,
        by_variable=times.T.tocsr(),
        limit=model.row_upper,
        cold_eur=np.array([unit.start_eur[-1] for unit in scenario.system.units]),
        rebate_eur=rebates_eur(scenario),
    )


def _shortest_paths(graph: _Graph, costs: Nodes | Edges, prices: Floats) -> tuple[Floats, Ints]:
    """Step 1: under these multipliers, the least cost through each node, and the stop that each start would claim."""
    hours, rows = len(graph.column), len(graph.limit)
    time_prices, stop_prices = prices[:rows], prices[rows:].reshape(hours, -1)
    on_eur, start_eur, stop_eur = (graph.by_variable @ time_prices).reshape(3, hours, -1)
    saving_eur, stopped_at = _best_rebates(graph.rebate_eur, stop_prices)
    start_eur = (start_eur + graph.cold_eur - saving_eur)[:, graph.order]
    stop_eur = (stop_eur - stop_prices)[:, graph.order]
    # A matrix product would wake BLAS's threads, which on a busy machine takes ten times as long.
    set_eur = np.einsum("ti,ik->tk", on_eur, graph.members)
    transitions = TransitionCosts(set_eur, graph.sizes, start_eur, stop_eur, graph.first)
    return costs.through(graph.hour, graph.place, transitions) - time_prices @ graph.limit, stopped_at


def _subgradient(graph: _Graph, costs: Nodes | Edges, path: Ints, stopped_at: Ints) -> tuple[Floats, float]:
    """Step 2: by how much a path breaks each priced rule, and its true cost if it keeps the minimum times."""
    change = np.diff(graph.sets[path], axis=0, prepend=graph.initially[None])
    starts, stops = change.clip(0), (-change).clip(0)
    broken = graph.times @ np.concatenate([graph.sets[path], starts, stops], axis=None) - graph.limit
    unmatched, rebates_earned_eur = _match(graph.rebate_eur, stopped_at, starts, stops)
    starts_eur = float((starts @ graph.cold_eur).sum() - rebates_earned_eur)
    path_eur = costs.along(graph.column[np.arange(len(path)), path]) + starts_eur
    return np.append(broken, unmatched), path_eur if broken.max() <= 0 else np.inf


def lagrangian_bound(
    scenario: Scenario,
    classes: Classes,
    hour: Ints,
    online: Bools,
    costs: Nodes | Edges,
    budget: Budget,
    kept: list[Floats] | None = None,
) -> Relaxation:
    """Step 3 moves the multipliers. The best are added to `kept`, and the search starts from the last that it holds."""
    graph = _graph(scenario, classes, hour, online)
    prices, direction = np.zeros((2, len(graph.limit) + scenario.hours * len(graph.order)))
    prices = best_prices = kept[-1] if kept else prices
    bound_eur, reached_eur = -np.inf, np.inf
    floor_eur = np.full(graph.column.shape, -np.inf)
    pace, idle = 1.0, 0
    # Once few commitments are left, the MIP closes the gap sooner than more steps would. With a battery it is slower.
    few = scenario.hours * (_FEW_AN_HOUR if isinstance(costs, Nodes) else 1)
    for _ in range(_ROUNDS):
        through_eur, stopped_at = _shortest_paths(graph, costs, prices)
        np.maximum(floor_eur, through_eur, out=floor_eur)
        if (value_eur := float(through_eur[0].min())) == np.inf:
            return Relaxation(np.inf, np.zeros(len(hour)))
        # Where paths tie, this may splice two. That blurs one step, and leaves the bounds true.
        slope, path_eur = _subgradient(graph, costs, through_eur.argmin(axis=1), stopped_at)
        reached_eur = min(reached_eur, path_eur)
        if value_eur > bound_eur:
            bound_eur, best_prices, idle = value_eur, prices, 0
        elif (idle := idle + 1) >= _PATIENCE:
            pace, idle = pace / 2, 0
        direction = slope + _MOMENTUM * direction
        direction[(prices <= 0) & (direction < 0)] = 0
        settled = reached_eur < np.inf and (floor_eur < reached_eur).sum() <= few
        if settled or bound_eur >= reached_eur * (1 - _CLOSE_ENOUGH) or not direction.any() or budget.left_s <= 0:
            break
        aim_eur = min(reached_eur, 1.02 * abs(bound_eur) + graph.cold_eur.mean())
        prices = (prices + pace * (aim_eur - value_eur) * direction / (direction @ direction)).clip(0)
    if kept is not None:
        kept.append(best_prices)
    return Relaxation(bound_eur, floor_eur[hour, graph.place].clip(bound_eur) - bound_eur, reached_eur)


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
