"""The fast formulation: every set of online units is priced for every hour, and the MIP picks one an hour.

Shortest paths through the sets show that most cannot be part of an optimum, so the MIP itself sees only a
few an hour.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcuc_bench.baselines.mip.backend import Answer, optimise
from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.paths import Relaxation, shortest_paths
from fcuc_bench.baselines.mip.switching import Switching, add_commitment
from fcuc_bench.baselines.mip.walks import Nodes
from fcuc_bench.baselines.settings import Search
from fcuc_bench.kernels.commitments import MAX_COMMITMENTS, Classes, all_counts, count_commitments, first_in_order
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints

MAX_COLUMNS = 3_000_000
_BATCH = 50_000
_FIRST_REACH = 5e-4
_ROUNDING_EUR = 1e-3


@dataclass(frozen=True, eq=False)
class Columns:
    """A set of online units in an hour, and its cost. Sorted by hour."""

    hour: Ints
    online: Bools
    cost_eur: Floats

    def __getitem__(self, keep: Bools | Ints) -> "Columns":
        return Columns(self.hour[keep], self.online[keep], self.cost_eur[keep])

    def unserved_hours(self, hours: int) -> list[int]:
        """Counted from 0."""
        return sorted(set(range(hours)) - set(self.hour[np.isfinite(self.cost_eur)].tolist()))

    def rank(self, values: Floats) -> Ints:
        """Each column's place within its hour, by `values`."""
        order, place = np.lexsort((values, self.hour)), np.empty(len(values), np.int64)
        place[order] = np.arange(len(values)) - np.searchsorted(self.hour, self.hour)
        return place


class Chosen(NamedTuple):
    """The sets that a model picks from, and its variable for each, which is 1 if it is picked."""

    columns: Columns
    weight: Expr

    def value(self, by_column: NDArray[Any]) -> Expr:
        """Any figure of a set, (columns, ...), as that of each hour's picked set."""
        weight = self.weight[(slice(None), *[None] * (by_column.ndim - 1))]
        return (weight * by_column).sum_by(self.columns.hour, int(self.columns.hour[-1]) + 1)


class SetModel(NamedTuple):
    model: Model
    switching: Switching
    chosen: Chosen


def can_enumerate(scenario: Scenario, classes: Classes) -> bool:
    count = count_commitments(classes)
    return count <= MAX_COMMITMENTS and count * scenario.hours <= MAX_COLUMNS


def price_all(scenario: Scenario, classes: Classes, cost_eur: Callable[[Ints, Bools], Floats]) -> Columns:
    """Every set that has a finite cost, in every hour."""
    sets = first_in_order(classes, all_counts(classes))
    hour, index = np.divmod(np.arange(scenario.hours * len(sets)), len(sets))
    batches = np.array_split(np.arange(len(hour)), len(hour) // _BATCH + 1)
    costs = np.concatenate([cost_eur(hour[batch], sets[index[batch]]) for batch in batches])
    keep = np.isfinite(costs)
    return Columns(hour[keep], sets[index[keep]], costs[keep])


def set_model(scenario: Scenario, columns: Columns) -> SetModel:
    """One set an hour, and the units online are those of that set. The sets' cost is not yet paid."""
    model = Model()
    switching = add_commitment(model, scenario)
    chosen = Chosen(columns, model.variables(1, columns.hour.shape))
    model.add(chosen.value(np.ones(len(columns.hour))) == 1)
    model.add(chosen.value(columns.online) == switching.on)
    return SetModel(model, switching, chosen)


def relax(scenario: Scenario, classes: Classes, columns: Columns, search: Search) -> Relaxation:
    if can_enumerate(scenario, classes):
        return shortest_paths(scenario, classes, columns.hour, columns.online, Nodes(columns.cost_eur), search)
    return Relaxation(0.0, np.zeros(len(columns.hour)))


def widen(
    relaxation: Relaxation, solve: Callable[[Bools, Search], Answer], search: Search, known_eur: float = np.inf
) -> tuple[Answer, Bools, float]:
    """Solve over the sets of least regret, and take in more until none left out could do better.

    Returns the best answer, the sets that it was found among, and a bound for all the sets.
    """
    bound_eur, regret_eur, reached_eur = relaxation
    best, best_kept = Answer(), regret_eur < 0
    reach_eur = reached_eur - bound_eur if reached_eur < np.inf else _FIRST_REACH * bound_eur
    while bound_eur < np.inf and search.left_s > 0:
        kept = regret_eur <= reach_eur + _ROUNDING_EUR
        answer = solve(kept, search)
        left_out_eur = relaxation.bound_eur + regret_eur[~kept].min(initial=np.inf)
        bound_eur = max(bound_eur, min(answer.bound, left_out_eur))
        if answer.objective < best.objective:
            best, best_kept = answer, kept
        upper_eur = min(best.objective, known_eur)
        if kept.all() or left_out_eur >= upper_eur * (1 - search.gap):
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


def choose_sets(scenario: Scenario, classes: Classes, columns: Columns, search: Search) -> Choice:
    """The cheapest sequence of sets, with start-up costs and minimum times, but no ramps."""
    if columns.unserved_hours(scenario.hours):
        return Choice(None, Relaxation(np.inf, columns.cost_eur), np.inf)
    weights: dict[int, Expr] = {}

    def solve(kept: Bools, search: Search) -> Answer:
        built = set_model(scenario, columns[kept])
        built.model.pay(columns.cost_eur[kept] * built.chosen.weight)
        weights[int(kept.sum())] = built.chosen.weight
        return optimise(built.model, search)

    relaxation = relax(scenario, classes, columns, search.share(0.5))
    answer, kept, bound_eur = widen(relaxation, solve, search)
    if answer.values is None:
        return Choice(None, relaxation, bound_eur)
    picked = np.flatnonzero(kept)[answer[weights[int(kept.sum())]] > 0.5]
    return Choice(picked, relaxation, bound_eur)
