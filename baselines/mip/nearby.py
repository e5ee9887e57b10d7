"""A search of the sets near a good commitment, for where they are too many to price. It proves nothing of the rule."""

from collections.abc import Callable

import numpy as np

from fcuc_bench.baselines.mip.backend import optimise
from fcuc_bench.baselines.mip.neighbours import neighbours, with_one_more
from fcuc_bench.baselines.mip.output import compact_model, static_reserve
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.ramped import solve_ramped
from fcuc_bench.baselines.mip.sets import Columns
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import Best
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.support.arrays import Bools

_NEARBY_PER_HOUR = 10
_LAST_STEP_S = 5.0

# The best schedule that uses only these sets, given the best so far.
Among = Callable[[Columns, Search, Best], Best]


def search_nearby(problem: Problem, search: Search, best: Best) -> Best:
    """Start from standard unit commitment. The bound is that of no rule at all."""
    best = best.merge(
        Best(bound_eur=optimise(compact_model(problem.scenario)[0], search.share(0.1).no_tighter_than(1e-3)).bound)
    )
    guide, best = standard_start(problem, search.share(0.3), best)
    return improve(problem, lambda *args: solve_ramped(problem, *args), guide, search, best)


def standard_start(problem: Problem, search: Search, best: Best) -> tuple[Bools, Best]:
    """A commitment with static reserve, and the best schedule so far, which is now that one's if it is cheaper."""
    model, fleet = compact_model(problem.scenario)
    static_reserve(model, problem.scenario.system, fleet, model.name(fleet.output_mw.sum(1)), problem.reserve_margin_mw)
    if (answer := optimise(model, search.no_tighter_than(1e-3))).values is None:
        return priority_schedule(problem.scenario).schedule_mw > 0, best
    online = answer[fleet.on] > 0.5
    return online, best.merge(problem.candidate(answer[fleet.output_mw] * online))


def improve(problem: Problem, among: Among, guide: Bools, search: Search, best: Best) -> Best:
    """Solve over the sets near `guide`, then over those near that schedule, for as long as it gains."""
    own_eur, tries = np.inf, len(problem.scenario.system.units)
    while best.bound_eur < np.inf and (search.left_s > 0 or best.schedule_mw is None) and tries:
        guide = _repaired(problem, guide)
        step = search.at_least(_LAST_STEP_S) if best.schedule_mw is None else search
        found = among(_nearby_columns(problem, guide), step, Best(cost_eur=own_eur))
        best = best.merge(Best(found.schedule_mw, found.cost_eur))
        if found.schedule_mw is not None and found.cost_eur < own_eur - 0.01:
            guide, own_eur = found.schedule_mw > 0, found.cost_eur
        elif own_eur < np.inf or step.left_s <= 0:
            break
        else:
            # Each hour has a set that will do, but not with the ramps between them.
            guide, tries = with_one_more(problem.scenario, guide, np.ones(len(guide), np.bool_)), tries - 1
    return best


def _repaired(problem: Problem, guide: Bools) -> Bools:
    """Start more units in each hour whose set cannot keep the rule, for as long as there are any."""
    for _ in problem.scenario.system.units:
        failing = ~np.isfinite(problem.least_cost_eur(np.arange(len(guide)), guide))
        if ((more := with_one_more(problem.scenario, guide, failing)) == guide).all():
            break
        guide = more
    return guide


def _nearby_columns(problem: Problem, guide: Bools) -> Columns:
    sets = [neighbours(guide, t) for t in range(len(guide))]
    hour, online = np.arange(len(guide)).repeat(list(map(len, sets))), np.vstack(sets)
    columns = Columns(hour, online, problem.least_cost_eur(hour, online))
    close = (online != guide[hour]).sum(axis=1) <= 1
    return columns[(close | (columns.rank(columns.cost_eur) < _NEARBY_PER_HOUR)) & np.isfinite(columns.cost_eur)]
