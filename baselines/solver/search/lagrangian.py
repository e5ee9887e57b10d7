"""Shortest paths through each hour's commitments, the lower bound that they give, and what it rules out."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.commitment import (
    minimum_down_time,
    minimum_up_time,
    rebates_eur,
    switching_variables,
)
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import Classes, all_counts, class_counts, first_in_order

# The cheapest path through each set in each hour, with or without a battery's level beside the set.


class TransitionCosts(NamedTuple):
    """What a path pays beyond its columns: by hour, for each set and each start and stop. It begins at set `first`."""

    set_eur: Floats
    sizes: Ints
    start_eur: Floats
    stop_eur: Floats
    first: int


class Nodes(NamedTuple):
    """Each column has one cost."""

    cost_eur: Floats

    def through(self, hour: Ints, place: Ints, transitions: TransitionCosts) -> Floats:
        """By hour and set. `place` is each column's set."""
        node_eur = np.full(transitions.set_eur.shape, np.inf)
        node_eur[hour, place] = self.cost_eur
        node_eur += transitions.set_eur
        return _through(node_eur, *transitions[1:])

    def along(self, columns: Ints) -> float:
        return float(self.cost_eur[columns].sum())


class Edges(NamedTuple):
    """Each column has a cost for each level before its hour and each after it. So have the first and last levels."""

    cost_eur: Floats
    first_eur: Floats
    last_eur: Floats

    def through(self, hour: Ints, place: Ints, transitions: TransitionCosts) -> Floats:
        return _through_levels(self, np.searchsorted(hour, np.arange(len(transitions.set_eur) + 1)), place, transitions)

    def along(self, columns: Ints) -> float:
        value_eur = self.first_eur
        for cost_eur in self.cost_eur[columns]:
            value_eur = (value_eur[:, None] + cost_eur).min(axis=0)
        return float((value_eur + self.last_eur).min())


@kernel
def switch_sets(value_eur: Floats, sizes: Ints, up_eur: Floats, down_eur: Floats) -> None:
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
        switch_sets(value_eur, sizes, start_eur[t], stop_eur[t])
        for k in range(sets):
            through_eur[t, k] = value_eur[k] = value_eur[k] + node_eur[t, k]
    value_eur.fill(0.0)
    for t in range(hours - 1, -1, -1):
        for k in range(sets):
            through_eur[t, k] += value_eur[k]
            value_eur[k] += node_eur[t, k]
        switch_sets(value_eur, sizes, stop_eur[t], start_eur[t])
    return through_eur


@kernel
def _through_levels(edges: Edges, bounds: Ints, place: Ints, transitions: TransitionCosts) -> Floats:
    """The same with levels. The columns of hour t are those from `bounds[t]` to `bounds[t + 1]`."""
    (hours, sets), levels = transitions.set_eur.shape, len(edges.first_eur)
    through_eur, after_eur = np.full((hours, sets), np.inf), np.full((len(place), levels), np.inf)
    value_eur = np.full((levels, sets), np.inf)
    value_eur[:, transitions.first] = edges.first_eur
    for t in range(hours):
        for j in range(levels):
            switch_sets(value_eur[j], transitions.sizes, transitions.start_eur[t], transitions.stop_eur[t])
        for c in range(bounds[t], bounds[t + 1]):
            for j in range(levels):
                before_eur = value_eur[j, place[c]] + transitions.set_eur[t, place[c]]
                for k in range(levels):
                    after_eur[c, k] = _least(after_eur[c, k], before_eur + edges.cost_eur[c, j, k])
        value_eur.fill(np.inf)
        for c in range(bounds[t], bounds[t + 1]):
            value_eur[:, place[c]] = after_eur[c]
    for j in range(levels):
        value_eur[j].fill(edges.last_eur[j])
    for t in range(hours - 1, -1, -1):
        rest_eur = value_eur[:, place[bounds[t] : bounds[t + 1]]].T.copy()
        value_eur.fill(np.inf)
        for c in range(bounds[t], bounds[t + 1]):
            ahead_eur = rest_eur[c - bounds[t]]
            for j in range(levels):
                best_eur = np.inf
                for k in range(levels):
                    best_eur = _least(best_eur, edges.cost_eur[c, j, k] + ahead_eur[k])
                value_eur[j, place[c]] = best_eur + transitions.set_eur[t, place[c]]
                through_eur[t, place[c]] = _least(through_eur[t, place[c]], after_eur[c, j] + ahead_eur[j])
        for j in range(levels):
            switch_sets(value_eur[j], transitions.sizes, transitions.stop_eur[t], transitions.start_eur[t])
    return through_eur


# A lower bound from shortest paths through the sets, and the sets that it rules out. The MIP's linear relaxation can
# blend two sets and so avoid the starts between them; a path cannot. What a path does not keep by itself (minimum
# times, and that a rebate needs a stop) is priced by Lagrange multipliers, so that its cost stays a lower bound.
# Subgradient steps improve them.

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
