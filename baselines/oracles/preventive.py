"""`preventive`: the cheapest schedule in which no outage needs shedding, found by the oracle's search."""

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.oracles.bounds import is_small_fleet
from fcuc_bench.baselines.oracles.oracle import oracle_problem, oracle_solution, search_oracle
from fcuc_bench.baselines.oracles.outer_approximation import shedding_hours
from fcuc_bench.baselines.oracles.simulated import PREVENTIVE_MARGIN_MW, SimulatorDispatcher
from fcuc_bench.baselines.settings import Budget, Settings
from fcuc_bench.baselines.solution import Incumbent, Solution
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.neighbourhood import start_units_where_failing
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.priority_list import priority_schedule

# The least time that `add_units_until_no_shedding` gets, even after the time limit.
_REPAIR_S = 5.0


def prepare(system: System, settings: Settings) -> Settings:
    """Refuse a system in whose events plants, pumps or stores take part. The settings are returned unchanged."""
    if system.converters_take_part:
        raise InputError(
            f"The method 'preventive' cannot take {system.name}: its search does not see plants, pumps or stores that "
            "trip. Use tobit-headroom with a high --ufls-cost, or preventive-cone."
        )
    return settings


def solve(scenario: Scenario, settings: Settings, budget: Budget) -> Solution:
    """Return the cheapest schedule found that never sheds, or a message that names the hours that still do."""
    problem = oracle_problem(scenario, preventive=True)
    priority_online = priority_schedule(scenario).schedule_mw > 0
    fallback = Incumbent()
    if not is_small_fleet(scenario):
        # On a large fleet the search may find nothing in its time, so a schedule is made first.
        fallback = add_units_until_no_shedding(problem, priority_online, budget.at_least(_REPAIR_S))

    found = search_oracle(problem, budget)
    best = found.best
    online = priority_online if found.online is None else found.online
    may_be_feasible = best.bound_eur < np.inf
    if best.schedule_mw is None and may_be_feasible:
        # Cutting planes can stall a hair short of no shedding.
        best = best.merge(add_units_until_no_shedding(problem, online, budget.at_least(_REPAIR_S)))
    best = best.merge(fallback)

    if best.schedule_mw is None and may_be_feasible and found.online is not None:
        hours = np.flatnonzero(shedding_hours(scenario, _dispatch(problem, online, budget))) + 1
        message = f"The best plan found still sheds load in hours {', '.join(map(str, hours))}." if len(hours) else ""
        return best.solution(message=message)
    note = f"It also keeps {PREVENTIVE_MARGIN_MW} MW clear of shedding."
    return oracle_solution(problem, found._replace(best=best), budget, note)


def add_units_until_no_shedding(problem: Problem, online: Bools, budget: Budget) -> Incumbent:
    """Dispatch a day's commitment, and start one more unit in each hour that sheds, until none does or time is up."""
    schedules_mw = []

    def hours_to_repair(online: Bools) -> Bools:
        schedules_mw.append(_dispatch(problem, online, budget))
        return shedding_hours(problem.scenario, schedules_mw[-1]) & (budget.left_s > 0)

    start_units_where_failing(problem.scenario, online, hours_to_repair)
    return problem.as_incumbent(schedules_mw[-1])


def _dispatch(problem: Problem, online: Bools, budget: Budget) -> Floats:
    """Return the cheapest dispatch found of a day's commitment that never sheds, or else the last that was tried."""
    return SimulatorDispatcher(preventive=True).dispatch_day(problem, online, budget)
