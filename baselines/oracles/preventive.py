"""`preventive`: the cheapest schedule in which no outage needs shedding."""

import numpy as np

from fcuc_bench.baselines.mip.neighbours import with_one_more
from fcuc_bench.baselines.oracles.bounds import is_small
from fcuc_bench.baselines.oracles.by_units import dispatch_commitment, shedding_hours
from fcuc_bench.baselines.oracles.least_score import conclude, search_oracle
from fcuc_bench.baselines.oracles.target import PREVENTIVE_MARGIN_MW, Target
from fcuc_bench.baselines.settings import Search, Settings
from fcuc_bench.baselines.solution import Best, Solution
from fcuc_bench.scenario import Scenario
from fcuc_bench.scenarios.priority_list import priority_schedule
from fcuc_bench.support.arrays import Bools

_START_S = 5.0


def solve(scenario: Scenario, settings: Settings, search: Search) -> Solution:
    target = Target(scenario, preventive=True)
    # On a large fleet the search may find nothing in its time, so a schedule is made first.
    listed = priority_schedule(scenario).schedule_mw > 0
    start = Best() if is_small(scenario) else reinforced(target, listed, search.at_least(_START_S))
    found = search_oracle(target, search)
    best, online = found.best, listed if found.online is None else found.online
    if best.schedule_mw is None and best.bound_eur < np.inf:
        # Cutting planes can stall a hair short of no shedding.
        best = best.merge(reinforced(target, online, search.at_least(_START_S)))
    if (best := best.merge(start)).schedule_mw is None and best.bound_eur < np.inf and found.online is not None:
        hours = np.flatnonzero(shedding_hours(target, dispatch_commitment(target, online, search))) + 1
        return best.solution(
            message=f"The best plan found still sheds load in hours {', '.join(map(str, hours))}." if len(hours) else ""
        )
    return conclude(
        target, found._replace(best=best), search, f"It also keeps {PREVENTIVE_MARGIN_MW} MW clear of shedding."
    )


def reinforced(target: Target, online: Bools, search: Search) -> Best:
    """Dispatch a commitment, and start one more unit in each hour that sheds, until none does."""
    while True:
        schedule_mw = dispatch_commitment(target, online, search)
        more = with_one_more(target.scenario, online, shedding_hours(target, schedule_mw))
        if (more == online).all() or search.left_s <= 0:
            return target.candidate(schedule_mw)
        online = more
