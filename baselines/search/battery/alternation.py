"""A search by turns, for a small fleet whose rule the search of levels cannot take. It proves nothing.

With the batteries held to a plan, every commitment is priced. With the best of them fixed, a MIP moves the batteries.
"""

import numpy as np

from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.milp.backend import optimise
from fcuc_bench.baselines.milp.cuts import optimise_with_cuts
from fcuc_bench.baselines.problem import Problem
from fcuc_bench.baselines.search.compact import compact_model
from fcuc_bench.baselines.search.enumeration import search_commitments
from fcuc_bench.baselines.settings import Budget
from fcuc_bench.baselines.solution import Incumbent
from fcuc_bench.devices.store import battery_range_mw, move_levels
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Floats

_TURNS = 3
_GAP = 1e-3


def search_by_turns(problem: Problem, budget: Budget) -> Incumbent:
    """The batteries begin idle, and then once more as the relaxed model has them."""
    scenario, (model, fleet, *_) = problem.scenario, compact_model(problem)
    budget, best = budget.no_tighter_than(_GAP), Incumbent()
    assert problem.programs
    for relaxed in (False, True):
        values = optimise(model.linear(None), budget.share(0.5)).values if relaxed else None
        for _ in range(_TURNS):
            if budget.left_s <= 0 or (relaxed and values is None):
                break
            held = search_commitments(problem.holding(_within_levels_mw(scenario, fleet, values)), budget.share(0.5))
            found = Incumbent(held.best.schedule_mw, held.best.cost_eur)
            if held.online is None:
                break
            # With a rule's own integers this model is slow, and its relaxation moves the batteries as well.
            fixed = model.fixed(fleet.on, held.online)
            fixed = fixed if problem.programs.convex else fixed.linear(None)
            if (values := optimise_with_cuts(fixed, budget.share(0.4).at_least(0.5)).values) is not None:
                found = found.merge(problem.candidate(fleet.schedule_mw(values)))
            gains, best = found.cost_eur < best.cost_eur * (1 - _GAP), best.merge(found)
            if not gains or values is None:
                break
    return best


def _within_levels_mw(scenario: Scenario, fleet: Fleet, values: Floats | None) -> Floats:
    """A relaxed model may charge and give at once, so its batteries' outputs are cut to what the levels allow."""
    plan_mw, level_mwh = np.zeros(fleet.batteries.output_mw.shape), scenario.first_level_mwh.copy()
    grid = pack(scenario.system).grid
    for t, wanted_mw in enumerate(() if values is None else fleet.batteries.output_mw.value(values)):
        plan_mw[t] = [np.clip(mw, *battery_range_mw(grid, k, level_mwh[k])) for k, mw in enumerate(wanted_mw)]
        move_levels(grid, level_mwh, plan_mw[t])
    return plan_mw
