"""Choose a day's commitments from a list that gives each one's cost in each hour.

A "column" is one commitment in one hour, with its cost. A MIP picks one column an hour, and adds start-up costs and
minimum times. A day has thousands of columns, but a Lagrangian bound gives each a regret: no schedule that uses it
costs less than the bound plus that regret. So the MIP needs to see only the few columns of least regret.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.commitment import Switching, add_commitment
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solver.milp.backend import SolverResult, optimise
from fcuc_bench.baselines.solver.milp.model import Expr, Model, as_expr
from fcuc_bench.baselines.solver.search.lagrangian import ColumnCosts, LagrangianBound, lagrangian_bound
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import (
    MAX_COMMITMENTS,
    UnitClasses,
    all_class_counts,
    commitments_from_counts,
    count_commitments,
)

_MAX_COLUMNS = 3_000_000
_COLUMNS_PER_BATCH = 50_000
# The regret up to which columns are first taken in, as a share of the bound.
_FIRST_REGRET_SHARE = 5e-4
_ROUNDING_EUR = 1e-3


@dataclass(frozen=True, eq=False)
class Commitments:
    """A list of columns, sorted by hour. `online` is (columns, units); an infinite cost means that it cannot serve."""

    hour: Ints
    online: Bools
    cost_eur: Floats

    def __getitem__(self, keep: Bools | Ints) -> "Commitments":
        return Commitments(self.hour[keep], self.online[keep], self.cost_eur[keep])

    def unserved_hours(self, hours: int) -> list[int]:
        """Return the hours, from 0, that have no column of finite cost."""
        return sorted(set(range(hours)) - set(self.hour[np.isfinite(self.cost_eur)].tolist()))

    def rank(self, values: Floats) -> Ints:
        """Return each column's rank among those of its hour, where the lowest of `values` has rank 0."""
        rank = np.empty(len(values), np.int64)
        rank[np.lexsort((values, self.hour))] = np.arange(len(values)) - np.searchsorted(self.hour, self.hour)
        return rank


def can_enumerate(scenario: Scenario, classes: UnitClasses) -> bool:
    """True if the fleet is small enough to list every commitment in every hour. Units of one class count as alike."""
    count = count_commitments(classes)
    return count <= MAX_COMMITMENTS and count * scenario.hours <= _MAX_COLUMNS


def price_all(scenario: Scenario, classes: UnitClasses, cost_eur: Callable[[Ints, Bools], Floats]) -> Commitments:
    """Price every commitment in every hour by `cost_eur(hour, online)`, and return the columns of finite cost."""
    online = commitments_from_counts(classes, all_class_counts(classes))
    hour, index = np.divmod(np.arange(scenario.hours * len(online)), len(online))
    batches = np.array_split(np.arange(len(hour)), len(hour) // _COLUMNS_PER_BATCH + 1)
    costs_eur = np.concatenate([cost_eur(hour[batch], online[index[batch]]) for batch in batches])
    can_serve = np.isfinite(costs_eur)
    return Commitments(hour[can_serve], online[index[can_serve]], costs_eur[can_serve])


class CommitmentChoice(NamedTuple):
    """The columns that a model picks from. Each has a `weight`, which is 1 if it is picked for its period.

    A period is an index along the first axis of the model's arrays: its hour, unless the commitments are fixed.
    `narrowed` is True if the model keeps each unit's output within the range for which its column was priced.
    """

    commitments: Commitments
    weight: Expr
    period: Ints
    narrowed: bool = True

    def value(self, by_column: NDArray[Any]) -> Expr:
        """Return the picked column's entry of an array (columns, ...), as expressions (periods, ...)."""
        weight = self.weight.reshape(len(self.period), *[1] * (by_column.ndim - 1))
        return (weight * by_column).sum_by(self.period, int(self.period[-1]) + 1)


def fixed_choice(hour: Ints, online: Bools) -> CommitmentChoice:
    """Return the choice in which each period has only one column, which is always picked."""
    columns = Commitments(hour, online, np.zeros(len(hour)))
    return CommitmentChoice(columns, as_expr(np.ones(len(hour))), np.arange(len(hour)), narrowed=False)


def choice_model(scenario: Scenario, columns: Commitments) -> tuple[Model, Switching, CommitmentChoice]:
    """Return a model that picks one column an hour and runs its units. The objective holds only start-up costs."""
    model = Model()
    switching = add_commitment(model, scenario)
    chosen = CommitmentChoice(columns, model.variables("chosen", 1, columns.hour.shape), columns.hour)
    model.add("one_commitment", chosen.value(np.ones(len(columns.hour))) == 1)
    model.add("chosen_on", chosen.value(columns.online) == switching.on)
    return model, switching, chosen


class Choice(NamedTuple):
    """The index of the column picked for each hour, or None if no sequence was found, and a bound on the best."""

    picked: Ints | None
    lagrangian: LagrangianBound
    bound_eur: float


def choose_commitments(scenario: Scenario, classes: UnitClasses, columns: Commitments, budget: Budget) -> Choice:
    """Find the cheapest sequence of columns, with start-up costs and minimum times, but with no ramp limits."""
    if columns.unserved_hours(scenario.hours):
        return Choice(None, LagrangianBound(np.inf, columns.cost_eur), np.inf)
    # Each MIP has more columns than the last, so their number tells the MIPs apart.
    weight_by_count: dict[int, Expr] = {}

    def solve(included: Bools, budget: Budget) -> SolverResult:
        model, _, chosen = choice_model(scenario, columns[included])
        model.add_cost(columns.cost_eur[included] * chosen.weight)
        weight_by_count[int(included.sum())] = chosen.weight
        return optimise(model, budget)

    lagrangian = bound_and_regrets(scenario, classes, columns, budget.share(0.5))
    result, included, bound_eur = solve_by_regret(lagrangian, solve, budget)
    if result.values is None:
        return Choice(None, lagrangian, bound_eur)
    is_picked = result[weight_by_count[int(included.sum())]] > 0.5
    return Choice(np.flatnonzero(included)[is_picked], lagrangian, bound_eur)


def bound_and_regrets(
    scenario: Scenario, classes: UnitClasses, columns: Commitments, budget: Budget
) -> LagrangianBound:
    """Return the Lagrangian bound and the columns' regrets. They are all 0 if the fleet is too large for it."""
    if can_enumerate(scenario, classes):
        return lagrangian_bound(scenario, classes, columns.hour, columns.online, ColumnCosts(columns.cost_eur), budget)
    return LagrangianBound(0.0, np.zeros(len(columns.hour)))


def solve_by_regret(
    lagrangian: LagrangianBound,
    solve: Callable[[Bools, Budget], SolverResult],
    budget: Budget,
    known_eur: float = np.inf,
) -> tuple[SolverResult, Bools, float]:
    """Solve over the columns of least regret, and take in more until none that is left out could do better.

    `solve` is given a mask of the columns, and `known_eur` is the cost of a schedule found before. Return the best
    result, the mask with which it was found, and a bound that holds for all columns.
    """
    bound_eur, regret_eur, best_path_eur = lagrangian
    best = SolverResult()
    best_included = np.zeros(len(regret_eur), np.bool_)
    max_regret_eur = best_path_eur - bound_eur if best_path_eur < np.inf else _FIRST_REGRET_SHARE * bound_eur
    while bound_eur < np.inf and budget.left_s > 0:
        included = regret_eur <= max_regret_eur + _ROUNDING_EUR
        result = solve(included, budget)
        if result.objective < best.objective:
            best = result
            best_included = included
        left_out_bound_eur = lagrangian.bound_eur + regret_eur[~included].min(initial=np.inf)
        bound_eur = max(bound_eur, min(result.bound, left_out_bound_eur))
        upper_eur = min(best.objective, known_eur)
        if included.all() or left_out_bound_eur >= upper_eur * (1 - budget.gap):
            break
        wider_eur = max(3 * (left_out_bound_eur - lagrangian.bound_eur), _FIRST_REGRET_SHARE * bound_eur)
        max_regret_eur = min(upper_eur - lagrangian.bound_eur, wider_eur)
    return best, best_included, bound_eur
