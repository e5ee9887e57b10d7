"""Each commitment of a small fleet first gets an optimistic cost. We dispatch only those that could be optimal."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.commitments import Commitments, choose_commitments, price_all

_FIRST_PER_HOUR = 4
_LAST_STEP_S = 5.0


class Outcome(NamedTuple):
    """`online` is the best commitment if ramps did not bind; `unserved` lists hours, from 0, that none can serve."""

    best: Incumbent
    online: Bools | None = None
    unserved: Sequence[int] = ()


def search_commitments(problem: Problem, budget: Budget, listed: Commitments | None = None) -> Outcome:
    """Return the best day, with no ramps, among the `listed` commitments with their optimistic costs, or among all."""
    scenario, classes = problem.scenario, problem.classes
    if listed is None:
        listed = price_all(scenario, classes, problem.least_cost_eur)
    dispatch_mw, refined = np.zeros(listed.online.shape), np.zeros(len(listed.hour), np.bool_)

    def refine(wanted: Bools) -> None:
        if len(todo := np.flatnonzero(wanted & ~refined)):
            found = problem.dispatch(listed.hour[todo], listed.online[todo], budget.at_least(_LAST_STEP_S))
            listed.cost_eur[todo] = np.maximum(listed.cost_eur[todo], found.bound_eur)
            dispatch_mw[todo], refined[todo] = found.dispatch_mw, True

    per_hour = _FIRST_PER_HOUR
    # First find one good commitment for each hour, or show that it has none.
    while budget.left_s > 0:
        lacking = ~np.isin(listed.hour, listed.hour[refined & np.isfinite(listed.cost_eur)]) & ~refined
        if not lacking.any():
            break
        refine(lacking & (listed.rank(np.where(refined, np.inf, listed.cost_eur)) < per_hour))
        per_hour *= 2
    best, online, per_hour = Incumbent(), None, _FIRST_PER_HOUR
    while not (unserved := listed.unserved_hours(scenario.hours)):
        alive = np.flatnonzero(np.isfinite(listed.cost_eur))
        choice = choose_commitments(scenario, classes, listed[alive], budget)
        best = best.merge(Incumbent(bound_eur=choice.bound_eur))
        if choice.picked is None:
            return Outcome(best, online)
        picked, regret_eur = alive[choice.picked], np.full(len(refined), np.inf)
        online, promised_eur = listed.online[picked], listed.cost_eur[picked]
        regret_eur[alive] = choice.relaxation.regret_eur
        refine(np.isin(np.arange(len(refined)), picked))
        best = best.merge(problem.candidate(dispatch_mw[picked]))
        settled = (listed.cost_eur[picked] <= promised_eur + 1e-9).all()
        if settled or best.within(budget.gap) or budget.left_s <= 0:
            return Outcome(best, online)
        promising = choice.relaxation.bound_eur + regret_eur < best.cost_eur
        refine(promising & (listed.rank(np.where(refined, np.inf, regret_eur)) < per_hour))
        # A batch of rule programs costs less than another MIP.
        per_hour += 3 * per_hour if problem.programs else _FIRST_PER_HOUR
    return Outcome(Incumbent(bound_eur=np.inf), None, unserved)
