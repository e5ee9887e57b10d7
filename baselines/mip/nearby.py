"""The search of a large fleet for a rule that has no compact form. It proves nothing of the rule."""

import numpy as np

from fcuc_bench.baselines.mip.backend import optimise
from fcuc_bench.baselines.mip.neighbours import neighbours
from fcuc_bench.baselines.mip.output import compact_model, static_reserve
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.baselines.mip.ramped import solve_ramped
from fcuc_bench.baselines.mip.sets import Columns
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import Best

_NEARBY_PER_HOUR = 10


def search_nearby(problem: Problem, search: Search, best: Best) -> Best:
    """Start from standard unit commitment, and re-solve over the sets near the best schedule so far."""
    scenario = problem.scenario
    model, fleet = compact_model(scenario)
    best = best.merge(Best(bound_eur=optimise(model, search.share(0.15).no_tighter_than(1e-3)).bound))
    static_reserve(model, scenario.system, fleet, model.name(fleet.output_mw.sum(1)), problem.reserve_margin_mw)
    if (standard := optimise(model, search.share(0.5))).values is not None:
        best = best.merge(problem.candidate(standard[fleet.output_mw] * (standard[fleet.on] > 0.5)))
    while best.schedule_mw is not None and search.left_s > 0:
        own = best.schedule_mw > 0
        sets = [neighbours(own, t) for t in range(scenario.hours)]
        hour, online = np.arange(scenario.hours).repeat(list(map(len, sets))), np.vstack(sets)
        columns = Columns(hour, online, problem.least_cost_eur(hour, online))
        close = (online != own[hour]).sum(axis=1) <= 1
        keep = (close | (columns.rank(columns.cost_eur) < _NEARBY_PER_HOUR)) & np.isfinite(columns.cost_eur)
        found = solve_ramped(problem, columns[keep], search, best)
        if found.cost_eur > best.cost_eur - 0.01:
            break
        best = Best(found.schedule_mw, found.cost_eur, best.bound_eur)
    return best
