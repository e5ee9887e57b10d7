"""Search all commitments of a small fleet, while dispatching only the few that could be optimal.

A "column" is one commitment in one hour. Each column first gets a quick lower bound on its cost. Then:

1. Choose the cheapest sequence of columns at the present costs. That gives a bound for the day.
2. Dispatch those columns, which raises their costs to the true ones and gives a schedule.
3. If no cost rose, the schedule is optimal. Otherwise dispatch the most promising rivals too, and go back to 1.

Ramp limits are left out of the choice, so the bound holds with them too. A schedule that breaks one is not kept.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import Commitments, choose_commitments, price_all

_FIRST_PER_HOUR = 4
# The time that a batch of dispatches gets, even past the deadline.
_GRACE_S = 5.0


class SearchResult(NamedTuple):
    """What a search found: the best schedule with a bound, and the best commitments if ramp limits are ignored.

    `unserved` lists the hours, from 0, that no commitment can serve.
    """

    best: Incumbent
    online: Bools | None = None
    unserved: Sequence[int] = ()


def search_commitments(problem: Problem, budget: Budget, columns: Commitments | None = None) -> SearchResult:
    """Run the search over all columns, or over those given, whose costs it raises in place."""
    scenario = problem.scenario
    if columns is None:
        columns = price_all(scenario, problem.classes, problem.least_cost_eur)
    dispatch_mw = np.zeros(columns.online.shape)
    is_dispatched = np.zeros(len(columns.hour), np.bool_)

    def dispatch(wanted: Bools) -> None:
        """Dispatch those of these columns that are not yet dispatched, and raise their costs."""
        new = np.flatnonzero(wanted & ~is_dispatched)
        if len(new):
            found = problem.dispatch(columns.hour[new], columns.online[new], budget.at_least(_GRACE_S))
            columns.cost_eur[new] = np.maximum(columns.cost_eur[new], found.bound_eur)
            dispatch_mw[new] = found.dispatch_mw
            is_dispatched[new] = True

    def next_in_each_hour(count: int, order_eur: Floats) -> Bools:
        """Mark the `count` lowest columns of each hour, where those that are dispatched come last."""
        return columns.rank(np.where(is_dispatched, np.inf, order_eur)) < count

    # First dispatch one commitment that can serve each hour, or show that it has none.
    per_hour = _FIRST_PER_HOUR
    while budget.left_s > 0:
        served_hours = columns.hour[is_dispatched & np.isfinite(columns.cost_eur)]
        untried = ~np.isin(columns.hour, served_hours) & ~is_dispatched
        if not untried.any():
            break
        dispatch(untried & next_in_each_hour(per_hour, columns.cost_eur))
        per_hour *= 2

    best = Incumbent()
    online = None
    per_hour = _FIRST_PER_HOUR
    while not (unserved := columns.unserved_hours(scenario.hours)):
        feasible = np.flatnonzero(np.isfinite(columns.cost_eur))
        choice = choose_commitments(scenario, problem.classes, columns[feasible], budget)
        best = best.merge(Incumbent(bound_eur=choice.bound_eur))
        if choice.picked is None:
            return SearchResult(best, online)

        picked = feasible[choice.picked]
        online = columns.online[picked]
        assumed_eur = columns.cost_eur[picked]
        dispatch(np.isin(np.arange(len(columns.hour)), picked))
        best = best.merge(problem.as_incumbent(dispatch_mw[picked]))
        no_cost_rose = (columns.cost_eur[picked] <= assumed_eur + 1e-9).all()
        if no_cost_rose or best.is_within_gap(budget.gap) or budget.left_s <= 0:
            return SearchResult(best, online)

        regret_eur = np.full(len(columns.hour), np.inf)
        regret_eur[feasible] = choice.lagrangian.regret_eur
        could_win = choice.lagrangian.bound_eur + regret_eur < best.cost_eur
        dispatch(could_win & next_in_each_hour(per_hour, regret_eur))
        # Where a kernel solves the hours' programs, a large batch of them costs less than another MIP.
        per_hour = 4 * per_hour if problem.programs else per_hour + _FIRST_PER_HOUR
    return SearchResult(Incumbent(bound_eur=np.inf), None, unserved)
