"""Improve a schedule's dispatch by local search on the simulator, where tangents may have cut off the best one."""

import numpy as np

from fcuc_bench.baselines.mip.descent import descend
from fcuc_bench.baselines.mip.ranges import boxes_between
from fcuc_bench.baselines.oracles.target import Target
from fcuc_bench.baselines.settings import Search
from fcuc_bench.baselines.solution import Best
from fcuc_bench.frequency import optimal_ufls
from fcuc_bench.support.arrays import Floats, Ints

_STARTS = 6
_ROUNDS = 30


def polished(target: Target, schedule_mw: Floats, search: Search) -> Best:
    """Every other hour moves at once, within the ramps to its neighbours, from its own and some random starts."""
    scenario, schedule_mw, rng = target.scenario, schedule_mw.copy(), np.random.default_rng(0)
    for hours in (np.arange(first, scenario.hours, 2) for first in range(min(scenario.hours, 2))):
        hour = hours.repeat(_STARTS)

        def cost_eur(rows: Ints, dispatch_mw: Floats, hour: Ints = hour) -> Floats:
            return target.cost_eur(
                dispatch_mw, optimal_ufls(scenario.system, dispatch_mw, scenario.demand_mw[hour[rows]])
            )

        boxes = boxes_between(scenario, schedule_mw, hour)
        start_mw = boxes.draw(rng)
        start_mw[::_STARTS] = schedule_mw[hours]
        dispatch_mw, found_eur = descend(cost_eur, boxes, start_mw, _ROUNDS, search)
        schedule_mw[hours] = dispatch_mw[
            np.arange(len(hours)) * _STARTS + found_eur.reshape(-1, _STARTS).argmin(axis=1)
        ]
    return target.candidate(schedule_mw)
