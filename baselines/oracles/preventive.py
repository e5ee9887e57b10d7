"""`preventive`: the cheapest schedule in which no outage needs shedding."""

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.oracles.bounds import is_small
from fcuc_bench.baselines.oracles.oracle import conclude, oracle_problem, search_oracle
from fcuc_bench.baselines.oracles.outer_approximation import dispatch_commitment, shedding_hours
from fcuc_bench.baselines.oracles.simulated import PREVENTIVE_MARGIN_MW, Simulated
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.neighbourhood import repaired
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.priority_list import priority_schedule

_START_S = 5.0


def prepare(system: System, settings: Settings) -> Settings:
    if system.converters_take_part:
        raise InputError(
            f"The method 'preventive' cannot take {system.name}: its search does not see plants, pumps or stores that "
            "trip. Use tobit-headroom with a high --ufls-cost, or preventive-cone."
        )
    return settings


def solve(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    problem = oracle_problem(scenario, preventive=True)
    # On a large fleet the search may find nothing in its time, so a schedule is made first.
    listed = priority_schedule(scenario).schedule_mw > 0
    start = Incumbent() if is_small(scenario) else reinforced(problem, listed, budget.at_least(_START_S))
    found = search_oracle(problem, budget)
    best, online = found.best, listed if found.online is None else found.online
    if best.schedule_mw is None and best.bound_eur < np.inf:
        # Cutting planes can stall a hair short of no shedding.
        best = best.merge(reinforced(problem, online, budget.at_least(_START_S)))
    if (best := best.merge(start)).schedule_mw is None and best.bound_eur < np.inf and found.online is not None:
        hours = np.flatnonzero(shedding_hours(scenario, _dispatch(problem, online, budget))) + 1
        message = f"The best plan found still sheds load in hours {', '.join(map(str, hours))}." if len(hours) else ""
        return best.solution(message=message)
    note = f"It also keeps {PREVENTIVE_MARGIN_MW} MW clear of shedding."
    return conclude(problem, found._replace(best=best), budget, note)


def reinforced(problem: Problem, online: Bools, budget: Budget) -> Incumbent:
    """Dispatch a commitment, and start one more unit in each hour that sheds, until none does."""
    tried = []

    def failing(online: Bools) -> Bools:
        tried.append(_dispatch(problem, online, budget))
        return shedding_hours(problem.scenario, tried[-1]) & (budget.left_s > 0)

    repaired(problem.scenario, online, failing)
    return problem.candidate(tried[-1])


def _dispatch(problem: Problem, online: Bools, budget: Budget) -> Floats:
    return dispatch_commitment(Simulated(preventive=True), problem, online, budget)
