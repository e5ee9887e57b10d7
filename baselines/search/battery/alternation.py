"""A search by turns, for a small fleet whose rule the search of levels cannot take. It proves nothing.

With the batteries held to a plan, every commitment is priced. With the best of them fixed, a MIP moves the batteries.
"""

import dataclasses

import numpy as np

from fcuc_bench.baselines.dispatch.rule_lp import RuleLp
from fcuc_bench.baselines.milp.backend import optimise
from fcuc_bench.baselines.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.problem import Problem
from fcuc_bench.baselines.search.compact import compact_model
from fcuc_bench.baselines.search.enumeration import search_commitments
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent

_TURNS = 3
_GAP = 1e-3


def search_by_turns(problem: Problem, budget: Budget) -> Incumbent:
    """The batteries begin as the relaxed model has them, and then once more idle."""
    model, fleet, *_ = compact_model(problem)
    budget, best, seen = budget.no_tighter_than(_GAP), Incumbent(), set()
    relaxed = optimise(model.linear(None), budget.share(0.3)).values
    idle_mw = np.zeros((problem.scenario.hours, len(problem.scenario.system.column_names)))
    for plan_mw in (None if relaxed is None else fleet.schedule_mw(relaxed), idle_mw):
        for _ in range(_TURNS):
            if plan_mw is None or budget.left_s <= 0:
                break
            held = dataclasses.replace(problem.formulation, dispatcher=RuleLp(plan_mw))
            online = search_commitments(problem.under(held), budget.share(0.7)).online
            if online is None or online.tobytes() in seen:
                break
            seen.add(online.tobytes())
            result = optimise_with_cuts(model.fixed(fleet.on, online), budget.share(0.4).at_least(0.5))
            if result.values is None:
                break
            found = problem.candidate(fleet.schedule_mw(result.values))
            plan_mw = found.schedule_mw if found.cost_eur < best.cost_eur * (1 - _GAP) else None
            best = best.merge(found)
    return best
