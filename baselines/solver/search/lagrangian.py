"""A lower bound on a day's cost from shortest paths, and the commitments that this bound rules out.

A schedule is a path through a graph with a node for each hour and commitment. A node costs its dispatch, and an arc the
starts between two commitments. A MIP's linear relaxation can blend two commitments and so avoid those starts. A path
cannot, so its bound is far tighter.

A path has no memory, so two kinds of constraints are relaxed, each with a Lagrange multiplier that is never negative:
minimum up and down times, and that a warm start's rebate needs a stop. Whatever the multipliers, the shortest path's
cost is a lower bound. Each round of `lagrangian_bound` raises it by the subgradient method:

1. Find the shortest path through every node, with one pass forward and one backward.
2. Measure by how much the best path violates each relaxed constraint.
3. Move the multipliers in that direction.

A node's regret is how much more than the bound the best path through it costs. If the bound plus its regret exceeds the
cost of a known schedule, no optimum uses that node.

Equal units form a class, and only the number of them that run matters. So commitments are numbered as the entries of
an array with an axis for each class, whose length is the class's size plus one. A "column" is a node that can serve its
hour. Beside a battery, a path also passes through a grid of the battery's levels.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.commitment import (
    add_minimum_down_time_constraints,
    add_minimum_up_time_constraints,
    add_switching_variables,
    warm_start_rebates_eur,
)
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import UnitClasses, all_class_counts, class_counts, commitments_from_counts

_MAX_ROUNDS = 400
# The step is halved after so many rounds in which the bound has not risen.
_PATIENCE = 15
_MOMENTUM = 0.7
_CLOSED_GAP = 1e-5


class LagrangianBound(NamedTuple):
    """No schedule that uses a column costs less than `bound_eur` plus that column's `regret_eur`.

    `best_path_eur` is the cost of the cheapest path found that keeps the minimum times.
    """

    bound_eur: float
    regret_eur: Floats
    best_path_eur: float = np.inf


class _PathPrices(NamedTuple):
    """What a path pays beyond its columns' costs, with the multipliers included. It begins at commitment `initial`.

    `commitment_eur` is by hour and commitment. Starts and stops are by hour and unit, with units ordered by class.
    """

    commitment_eur: Floats
    start_eur: Floats
    stop_eur: Floats
    axis_lengths: Ints
    initial: int


class ColumnCosts(NamedTuple):
    """The costs where there is no battery: one for each column."""

    cost_eur: Floats

    def best_paths_eur(self, hour: Ints, commitment: Ints, prices: _PathPrices) -> Floats:
        """Return the cost of the best path through each node, (hours, commitments), given each column's node."""
        node_eur = np.full(prices.commitment_eur.shape, np.inf)
        node_eur[hour, commitment] = self.cost_eur
        node_eur += prices.commitment_eur
        return _best_paths_eur(node_eur, prices)

    def path_eur(self, columns: Ints) -> float:
        """Return the cost of these columns, one an hour, without their starts."""
        return float(self.cost_eur[columns].sum())


class LevelCosts(NamedTuple):
    """The costs beside a battery, (columns, level before, level after), and those of the day's first and last level.

    The columns must be sorted by hour. The methods are those of `ColumnCosts`, at the best levels.
    """

    cost_eur: Floats
    first_level_eur: Floats
    last_level_eur: Floats

    def best_paths_eur(self, hour: Ints, commitment: Ints, prices: _PathPrices) -> Floats:
        hour_starts = np.searchsorted(hour, np.arange(len(prices.commitment_eur) + 1))
        return _best_paths_with_levels_eur(self, hour_starts, commitment, prices)

    def path_eur(self, columns: Ints) -> float:
        by_level_eur = self.first_level_eur
        for cost_eur in self.cost_eur[columns]:
            by_level_eur = (by_level_eur[:, None] + cost_eur).min(axis=0)
        return float((by_level_eur + self.last_level_eur).min())


def lagrangian_bound(
    scenario: Scenario,
    classes: UnitClasses,
    hour: Ints,
    online: Bools,
    costs: ColumnCosts | LevelCosts,
    budget: Budget,
    saved_multipliers: list[Floats] | None = None,
) -> LagrangianBound:
    """Return the bound and each column's regret. Column k is the commitment `online[k]` in `hour[k]`.

    The search starts from the last of `saved_multipliers`, if there is one, and appends the best that it finds.
    """
    graph = _Graph(scenario, classes, hour, online)
    direction = np.zeros(len(graph.min_time_limits) + scenario.hours * len(graph.unit_order))
    multipliers = saved_multipliers[-1] if saved_multipliers else np.zeros_like(direction)
    best_multipliers = multipliers
    bound_eur = -np.inf
    best_path_eur = np.inf
    node_bound_eur = np.full(graph.column.shape, -np.inf)
    step_scale = 1.0
    stalled_rounds = 0
    # Once few nodes are left, the MIP closes the gap sooner than more rounds would. With a battery the MIP is slower.
    few_nodes = scenario.hours * (2 if isinstance(costs, ColumnCosts) else 1)
    for _ in range(_MAX_ROUNDS):
        through_eur, claimed_stop = graph.shortest_paths(costs, multipliers)
        np.maximum(node_bound_eur, through_eur, out=node_bound_eur)
        shortest_eur = float(through_eur[0].min())
        if shortest_eur == np.inf:
            return LagrangianBound(np.inf, np.zeros(len(hour)))
        # Where paths tie, this may splice two. That blurs one step, and leaves the bounds true.
        violation, path_eur = graph.subgradient(costs, through_eur.argmin(axis=1), claimed_stop)
        best_path_eur = min(best_path_eur, path_eur)

        stalled_rounds += 1
        if shortest_eur > bound_eur:
            bound_eur = shortest_eur
            best_multipliers = multipliers
            stalled_rounds = 0
        elif stalled_rounds >= _PATIENCE:
            step_scale /= 2
            stalled_rounds = 0
        direction = violation + _MOMENTUM * direction
        direction[(multipliers <= 0) & (direction < 0)] = 0

        few_are_left = best_path_eur < np.inf and (node_bound_eur < best_path_eur).sum() <= few_nodes
        gap_is_closed = bound_eur >= best_path_eur * (1 - _CLOSED_GAP)
        if few_are_left or gap_is_closed or not direction.any() or budget.left_s <= 0:
            break
        # Polyak's step, toward an estimate of the optimum.
        target_eur = min(best_path_eur, 1.02 * abs(bound_eur) + graph.cold_start_eur.mean())
        step = step_scale * (target_eur - shortest_eur) * direction / (direction @ direction)
        multipliers = (multipliers + step).clip(0)
    if saved_multipliers is not None:
        saved_multipliers.append(best_multipliers)
    regret_eur = node_bound_eur[hour, graph.commitment].clip(bound_eur) - bound_eur
    return LagrangianBound(bound_eur, regret_eur, best_path_eur)


class _Graph:
    """A day's nodes and its relaxed constraints.

    The multipliers are one vector: first those of the minimum times, and then one for each hour and unit's stop.
    """

    def __init__(self, scenario: Scenario, classes: UnitClasses, hour: Ints, online: Bools) -> None:
        self.axis_lengths = np.array([len(members) + 1 for members in classes])
        self.unit_order = np.concatenate(classes)
        # 1 where a unit runs, by commitment and unit.
        self.on = commitments_from_counts(classes, all_class_counts(classes)).astype(np.float64)
        self.on_by_unit = np.ascontiguousarray(self.on.T)
        self.initially_on = scenario.initial_hours > 0
        self.initial = int(np.ravel_multi_index(tuple(class_counts(classes, self.initially_on)), self.axis_lengths))

        # Column k is node (hour[k], commitment[k]), and `column` leads back from a node to k.
        self.hour = hour
        self.commitment = np.ravel_multi_index(tuple(class_counts(classes, online).T), self.axis_lengths)
        self.column = np.zeros((scenario.hours, len(self.on)), np.int64)
        self.column[hour, self.commitment] = np.arange(len(hour))

        # The minimum times, as min_times @ (on, start, stop) <= min_time_limits.
        model = Model()
        switching = add_switching_variables(model, scenario)
        add_minimum_up_time_constraints(model, scenario, switching)
        add_minimum_down_time_constraints(model, scenario, switching)
        self.min_times: sparse.csr_array = model.matrix().tocsr()
        self.min_times_by_variable = self.min_times.T.tocsr()
        self.min_time_limits = model.row_upper

        self.cold_start_eur = np.array([unit.start_eur[-1] for unit in scenario.system.units])
        self.rebate_eur = warm_start_rebates_eur(scenario)

    def shortest_paths(self, costs: ColumnCosts | LevelCosts, multipliers: Floats) -> tuple[Floats, Ints]:
        """Return the relaxed cost of the best path through each node, and the stop that each start would claim."""
        hours = len(self.column)
        time_multipliers = multipliers[: len(self.min_time_limits)]
        stop_multipliers = multipliers[len(self.min_time_limits) :].reshape(hours, -1)
        on_eur, start_eur, stop_eur = (self.min_times_by_variable @ time_multipliers).reshape(3, hours, -1)
        saving_eur, claimed_stop = _best_rebates(self.rebate_eur, stop_multipliers)
        prices = _PathPrices(
            # A matrix product would wake BLAS's threads, which on a busy machine takes ten times as long.
            commitment_eur=np.einsum("ti,ik->tk", on_eur, self.on_by_unit),
            start_eur=(start_eur + self.cold_start_eur - saving_eur)[:, self.unit_order],
            stop_eur=(stop_eur - stop_multipliers)[:, self.unit_order],
            axis_lengths=self.axis_lengths,
            initial=self.initial,
        )
        through_eur = costs.best_paths_eur(self.hour, self.commitment, prices)
        return through_eur - time_multipliers @ self.min_time_limits, claimed_stop

    def subgradient(self, costs: ColumnCosts | LevelCosts, path: Ints, claimed_stop: Ints) -> tuple[Floats, float]:
        """Return by how much a path, a commitment for each hour, violates each relaxed constraint, and its true cost.

        The cost is infinite if the path breaks a minimum time.
        """
        on = self.on[path]
        change = np.diff(on, axis=0, prepend=self.initially_on[None])
        starts = change.clip(0)
        stops = (-change).clip(0)
        time_violation = self.min_times @ np.concatenate([on, starts, stops], axis=None) - self.min_time_limits
        excess_claims, earned_eur = _audit_rebates(self.rebate_eur, claimed_stop, starts, stops)
        starts_eur = float((starts @ self.cold_start_eur).sum() - earned_eur)
        path_eur = costs.path_eur(self.column[np.arange(len(path)), path]) + starts_eur
        return np.append(time_violation, excess_claims), path_eur if time_violation.max() <= 0 else np.inf


@kernel
def _best_rebates(rebate_eur: Floats, stop_multipliers: Floats) -> tuple[Floats, Ints]:
    """Return, for a start in each hour and unit, the best rebate less its stop's multiplier, and that stop's hour.

    `rebate_eur[t, lag, i]` is for a stop in hour t - lag - 1. The hour is negative if no stop in the day is claimed.
    """
    hours, lags, units = rebate_eur.shape
    saving_eur = np.zeros((hours, units))
    claimed_stop = np.full((hours, units), -1)
    for t in range(hours):
        for lag in range(lags):
            for i in range(units):
                net_eur = rebate_eur[t, lag, i] - (stop_multipliers[t - lag - 1, i] if t > lag else 0.0)
                if net_eur > saving_eur[t, i]:
                    saving_eur[t, i] = net_eur
                    claimed_stop[t, i] = t - lag - 1
    return saving_eur, claimed_stop


@kernel
def _audit_rebates(rebate_eur: Floats, claimed_stop: Ints, starts: Floats, stops: Floats) -> tuple[Floats, float]:
    """Return the claims on each hour and unit's stop less its true stops, and the rebates that a path truly earns."""
    hours, lags, units = rebate_eur.shape
    excess_claims = np.zeros((hours, units))
    earned_eur = 0.0
    for t in range(hours):
        for i in range(units):
            excess_claims[t, i] -= stops[t, i]
            if starts[t, i]:
                best_eur = 0.0
                for lag in range(lags):
                    if t <= lag or stops[t - lag - 1, i]:
                        best_eur = max(best_eur, rebate_eur[t, lag, i])
                earned_eur += best_eur
                if claimed_stop[t, i] >= 0:
                    excess_claims[claimed_stop[t, i], i] += 1
    return excess_claims, earned_eur


@kernel
def _best_paths_eur(node_eur: Floats, prices: _PathPrices) -> Floats:
    """Return the cost of the best path through each node: that of reaching it, its own, and that of going on."""
    hours, commitments = node_eur.shape
    through_eur = np.empty((hours, commitments))
    value_eur = np.full(commitments, np.inf)
    value_eur[prices.initial] = 0.0
    for t in range(hours):
        apply_switching_costs(value_eur, prices.axis_lengths, prices.start_eur[t], prices.stop_eur[t])
        for k in range(commitments):
            through_eur[t, k] = value_eur[k] = value_eur[k] + node_eur[t, k]
    value_eur.fill(0.0)
    for t in range(hours - 1, -1, -1):
        for k in range(commitments):
            through_eur[t, k] += value_eur[k]
            value_eur[k] += node_eur[t, k]
        # Backward in time, starts and stops change places.
        apply_switching_costs(value_eur, prices.axis_lengths, prices.stop_eur[t], prices.start_eur[t])
    return through_eur


@kernel
def _best_paths_with_levels_eur(costs: LevelCosts, hour_starts: Ints, commitment: Ints, prices: _PathPrices) -> Floats:
    """Return the cost of the best path through each node, where a path also picks the battery's levels.

    The columns of hour t are those from `hour_starts[t]` to `hour_starts[t + 1]`.
    """
    hours, commitments = prices.commitment_eur.shape
    levels = len(costs.first_level_eur)
    through_eur = np.full((hours, commitments), np.inf)

    # Forward: the least cost of ending each column's hour at each level.
    so_far_eur = np.full((len(commitment), levels), np.inf)
    value_eur = np.full((levels, commitments), np.inf)
    value_eur[:, prices.initial] = costs.first_level_eur
    for t in range(hours):
        for level in range(levels):
            apply_switching_costs(value_eur[level], prices.axis_lengths, prices.start_eur[t], prices.stop_eur[t])
        for c in range(hour_starts[t], hour_starts[t + 1]):
            for level in range(levels):
                before_eur = value_eur[level, commitment[c]] + prices.commitment_eur[t, commitment[c]]
                for after in range(levels):
                    so_far_eur[c, after] = _min(so_far_eur[c, after], before_eur + costs.cost_eur[c, level, after])
        value_eur.fill(np.inf)
        for c in range(hour_starts[t], hour_starts[t + 1]):
            value_eur[:, commitment[c]] = so_far_eur[c]

    # Backward: the least cost of the rest of the day from there.
    for level in range(levels):
        value_eur[level].fill(costs.last_level_eur[level])
    for t in range(hours - 1, -1, -1):
        rest_by_column_eur = value_eur[:, commitment[hour_starts[t] : hour_starts[t + 1]]].T.copy()
        value_eur.fill(np.inf)
        for c in range(hour_starts[t], hour_starts[t + 1]):
            k = commitment[c]
            rest_eur = rest_by_column_eur[c - hour_starts[t]]
            for level in range(levels):
                best_eur = np.inf
                for after in range(levels):
                    best_eur = _min(best_eur, costs.cost_eur[c, level, after] + rest_eur[after])
                value_eur[level, k] = best_eur + prices.commitment_eur[t, k]
                through_eur[t, k] = _min(through_eur[t, k], so_far_eur[c, level] + rest_eur[level])
        for level in range(levels):
            apply_switching_costs(value_eur[level], prices.axis_lengths, prices.stop_eur[t], prices.start_eur[t])
    return through_eur


@kernel
def apply_switching_costs(value_eur: Floats, axis_lengths: Ints, start_eur: Floats, stop_eur: Floats) -> None:
    """Replace each value_eur[k] by the least value_eur[j] + the cost of switching from commitment j to k.

    Switching costs add up over the classes, so one pass along each class's axis does the work of trying all pairs. Each
    pass takes the first axis and puts it last, so that its loops are long and run in vector registers.
    """
    before = value_eur.copy()
    after = np.empty(len(value_eur))
    first_unit = 0
    for length in axis_lengths:
        stride = len(value_eur) // length
        if length == 2:
            off = before[:stride]
            on = before[stride:]
            unit_start_eur = start_eur[first_unit]
            unit_stop_eur = stop_eur[first_unit]
            for k in range(stride):
                off_eur = _min(off[k], on[k] + unit_stop_eur)
                on_eur = _min(on[k], off[k] + unit_start_eur)
                after[2 * k] = off_eur
                after[2 * k + 1] = on_eur
        else:
            for k in range(stride):
                # Reach each count of running units from below, by starts, and then from above, by stops.
                best = after[k * length] = before[k]
                for count in range(1, length):
                    best = _min(before[count * stride + k], best + start_eur[first_unit + count - 1])
                    after[k * length + count] = best
                best = before[(length - 1) * stride + k]
                for count in range(length - 2, -1, -1):
                    best = _min(before[count * stride + k], best + stop_eur[first_unit + count])
                    after[k * length + count] = _min(after[k * length + count], best)
        before, after = after, before
        first_unit += length - 1
    for k in range(len(value_eur)):
        value_eur[k] = before[k]


@kernel
def _min(a: float, b: float) -> float:
    """Return the smaller number. The built-in `min` looks for NaN, which is far slower."""
    return a if a < b else b
