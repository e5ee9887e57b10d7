"""Improve the dispatch of a whole schedule by local search, for costs of any shape, within its ramps."""

from collections.abc import Callable

import numpy as np

from fcuc_bench.baselines.mip.descent import cheapest_of, descend, typical_dispatches
from fcuc_bench.baselines.mip.ranges import boxes_between
from fcuc_bench.baselines.settings import Search
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Floats, Ints

# From some hours, and a dispatch for each, to their costs.
HourlyCost = Callable[[Ints, Floats], Floats]


def polished(
    scenario: Scenario, cost: HourlyCost, schedule_mw: Floats, search: Search, *, starts: int, rounds: int
) -> Floats:
    """Every other hour moves at once. It starts from its own or a typical dispatch, and then from random ones."""
    schedule_mw, rng = schedule_mw.copy(), np.random.default_rng(0)
    for hours in (np.arange(first, scenario.hours, 2) for first in range(min(scenario.hours, 2))):
        hour = hours.repeat(starts)

        def cost_eur(rows: Ints, dispatch_mw: Floats, hour: Ints = hour) -> Floats:
            return cost(hour[rows], dispatch_mw)

        boxes, firsts = boxes_between(scenario, schedule_mw, hour), np.arange(len(hours)) * starts
        start_mw, own_mw = boxes.draw(rng), schedule_mw[hours]
        trials_mw = np.concatenate(
            [own_mw[:, None], typical_dispatches(scenario.system, boxes.take(firsts), own_mw)], axis=1
        )
        start_mw[firsts] = cheapest_of(cost_eur, firsts, trials_mw)[0]
        dispatch_mw, found_eur = descend(cost_eur, boxes, start_mw, rounds, search)
        schedule_mw[hours] = dispatch_mw[firsts + found_eur.reshape(-1, starts).argmin(axis=1)]
    return schedule_mw
