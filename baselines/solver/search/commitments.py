"""Every commitment is priced for every hour, and a small MIP picks one an hour.

A Lagrangian bound shows that most cannot be part of an optimum, so the MIP itself sees only a few an hour.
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
from fcuc_bench.baselines.solver.search.lagrangian import Nodes, Relaxation, lagrangian_bound
from fcuc_bench.model import Scenario
from fcuc_bench.model.commitments import MAX_COMMITMENTS, Classes, all_counts, count_commitments, first_in_order

MAX_COLUMNS = 3_000_000
_BATCH = 50_000
_FIRST_REACH = 5e-4
_ROUNDING_EUR = 1e-3


@dataclass(frozen=True, eq=False)
class Commitments:
    """A set of online units in an hour, and its cost. Sorted by hour."""

    hour: Ints
    online: Bools
    cost_eur: Floats

    def __getitem__(self, keep: Bools | Ints) -> "Commitments":
        return Commitments(self.hour[keep], self.online[keep], self.cost_eur[keep])

    def unserved_hours(self, hours: int) -> list[int]:
        """Counted from 0."""
        return sorted(set(range(hours)) - set(self.hour[np.isfinite(self.cost_eur)].tolist()))

    def rank(self, values: Floats) -> Ints:
        """Each column's place within its hour, by `values`."""
        order, place = np.lexsort((values, self.hour)), np.empty(len(values), np.int64)
        place[order] = np.arange(len(values)) - np.searchsorted(self.hour, self.hour)
        return place


class Chosen(NamedTuple):
    """The commitments that a model picks from, its variable for each, which is 1 if it is picked, and each one's row.

    They are `narrowed` if the model keeps each unit within the range that the dispatcher priced.
    """

    commitments: Commitments
    weight: Expr
    row: Ints
    narrowed: bool = True

    def value(self, by_column: NDArray[Any]) -> Expr:
        """Any figure of a set, (columns, ...), as that of each hour's picked set."""
        weight = self.weight[(slice(None), *[None] * (by_column.ndim - 1))]
        return (weight * by_column).sum_by(self.row, int(self.row[-1]) + 1)


def fixed_choice(hour: Ints, online: Bools) -> Chosen:
    """One commitment for each row."""
    return Chosen(
        Commitments(hour, online, np.zeros(len(hour))), as_expr(np.ones(len(hour))), np.arange(len(hour)), False
    )


class ChoiceModel(NamedTuple):
    model: Model
    switching: Switching
    chosen: Chosen


def can_enumerate(scenario: Scenario, classes: Classes) -> bool:
    count = count_commitments(classes)
    return count <= MAX_COMMITMENTS and count * scenario.hours <= MAX_COLUMNS


def price_all(scenario: Scenario, classes: Classes, cost_eur: Callable[[Ints, Bools], Floats]) -> Commitments:
    """Every set that has a finite cost, in every hour."""
    sets = first_in_order(classes, all_counts(classes))
    hour, index = np.divmod(np.arange(scenario.hours * len(sets)), len(sets))
    batches = np.array_split(np.arange(len(hour)), len(hour) // _BATCH + 1)
    costs = np.concatenate([cost_eur(hour[batch], sets[index[batch]]) for batch in batches])
    keep = np.isfinite(costs)
    return Commitments(hour[keep], sets[index[keep]], costs[keep])


def choice_model(scenario: Scenario, columns: Commitments) -> ChoiceModel:
    """One set an hour, and the units online are those of that set. The sets' cost is not yet paid."""
    model = Model()
    switching = add_commitment(model, scenario)
    chosen = Chosen(columns, model.variables("chosen", 1, columns.hour.shape), columns.hour)
    model.add("one_commitment", chosen.value(np.ones(len(columns.hour))) == 1)
    model.add("chosen_on", chosen.value(columns.online) == switching.on)
    return ChoiceModel(model, switching, chosen)


def relax(scenario: Scenario, classes: Classes, columns: Commitments, budget: Budget) -> Relaxation:
    if can_enumerate(scenario, classes):
        return lagrangian_bound(scenario, classes, columns.hour, columns.online, Nodes(columns.cost_eur), budget)
    return Relaxation(0.0, np.zeros(len(columns.hour)))


def widen(
    relaxation: Relaxation, solve: Callable[[Bools, Budget], SolverResult], budget: Budget, known_eur: float = np.inf
) -> tuple[SolverResult, Bools, float]:
    """Solve over the sets of least regret, and take in more until none left out could do better.

    Returns the best answer, the sets that it was found among, and a bound for all the sets.
    """
    bound_eur, regret_eur, reached_eur = relaxation
    best, best_kept = SolverResult(), regret_eur < 0
    reach_eur = reached_eur - bound_eur if reached_eur < np.inf else _FIRST_REACH * bound_eur
    while bound_eur < np.inf and budget.left_s > 0:
        kept = regret_eur <= reach_eur + _ROUNDING_EUR
        answer = solve(kept, budget)
        left_out_eur = relaxation.bound_eur + regret_eur[~kept].min(initial=np.inf)
        bound_eur = max(bound_eur, min(answer.bound, left_out_eur))
        if answer.objective < best.objective:
            best, best_kept = answer, kept
        upper_eur = min(best.objective, known_eur)
        if kept.all() or left_out_eur >= upper_eur * (1 - budget.gap):
            break
        reach_eur = min(
            upper_eur - relaxation.bound_eur, max(3 * (left_out_eur - relaxation.bound_eur), _FIRST_REACH * bound_eur)
        )
    return best, best_kept, bound_eur


class Choice(NamedTuple):
    """The columns picked, an hour each."""

    picked: Ints | None
    relaxation: Relaxation
    bound_eur: float


def choose_commitments(scenario: Scenario, classes: Classes, columns: Commitments, budget: Budget) -> Choice:
    """The cheapest sequence of sets, with start-up costs and minimum times, but no ramps."""
    if columns.unserved_hours(scenario.hours):
        return Choice(None, Relaxation(np.inf, columns.cost_eur), np.inf)
    weights: dict[int, Expr] = {}

    def solve(kept: Bools, budget: Budget) -> SolverResult:
        built = choice_model(scenario, columns[kept])
        built.model.pay(columns.cost_eur[kept] * built.chosen.weight)
        weights[int(kept.sum())] = built.chosen.weight
        return optimise(built.model, budget)

    relaxation = relax(scenario, classes, columns, budget.share(0.5))
    answer, kept, bound_eur = widen(relaxation, solve, budget)
    if answer.values is None:
        return Choice(None, relaxation, bound_eur)
    picked = np.flatnonzero(kept)[answer[weights[int(kept.sum())]] > 0.5]
    return Choice(picked, relaxation, bound_eur)
