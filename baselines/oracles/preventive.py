"""`preventive`: the cheapest schedule in which no outage needs shedding."""

import numpy as np

from fcuc_bench.baselines.oracles.by_units import dispatch_commitment, shedding_hours
from fcuc_bench.baselines.oracles.least_score import conclude, search_oracle
from fcuc_bench.baselines.oracles.target import PREVENTIVE_MARGIN_MW, Target
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Best, Solution
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Floats


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    target = Target(scenario, preventive=True)
    found = search_oracle(target, search)
    if found.best.schedule_mw is None and found.best.bound_eur < np.inf and found.online is not None:
        # Cutting planes can stall a hair short of no shedding.
        schedule_mw = dispatch_commitment(target, found.online, search)
        found = found._replace(best=found.best.merge(reinforced(target, schedule_mw, search.at_least(5.0))))
        if found.best.schedule_mw is None and (sheds := shedding_hours(target, schedule_mw)).any():
            hours = ", ".join(str(t + 1) for t in np.flatnonzero(sheds))
            return found.best.solution(message=f"The best plan found still sheds load in hours {hours}.")
    return conclude(target, found, search, f"It also keeps {PREVENTIVE_MARGIN_MW} MW clear of shedding.")


def reinforced(target: Target, schedule_mw: Floats, search: Search) -> Best:
    """The last resort: in each hour that sheds, start the unit with no minimum times that adds most inertia a MW."""
    system, online = target.scenario.system, schedule_mw > 0
    free = (system.column("min_up_h") == 1) & (system.column("min_down_h") == 1)
    while (sheds := shedding_hours(target, schedule_mw)).any() and search.left_s > 0:
        merit = (free & ~online[sheds]) * system.inertia_mw_s_per_hz / system.p_min_mw
        if not merit.any():
            break
        online[sheds] |= (merit > 0) & (np.arange(len(free)) == merit.argmax(axis=1, keepdims=True))
        schedule_mw = dispatch_commitment(target, online, search)
    return target.candidate(schedule_mw)
