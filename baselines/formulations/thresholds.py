"""Compact rows for the Tobit estimates whose threshold is a sum over the survivors.

Most outages in a large fleet can never have a positive estimate, and they get only the static rule.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.constraints.generation import total_output_mw
from fcuc_bench.baselines.constraints.reserve import of_survivors, static_reserve
from fcuc_bench.baselines.milp.expression import Expr
from fcuc_bench.baselines.rule.hour import Hour
from fcuc_bench.support.arrays import Floats


class Threshold(NamedTuple):
    """The survivors' `credit_mw` plus each row's `offset_mw`. No estimate is above `most_mw`.

    `steepest` gives the largest slope that the estimate can have, if its threshold is at least so much. `over_slope`
    gives each estimate whose ceiling is positive, divided by its slope.
    """

    credit_mw: Floats
    offset_mw: Floats
    most_mw: float
    steepest: Callable[[Floats], Floats] = np.ones_like
    over_slope: Callable[[Hour, Expr, Floats], Expr] = lambda _, ufls_mw, most_mw: ufls_mw[most_mw > 0]


def threshold_rule(hour: Hour, threshold: Threshold) -> None:
    model, fleet, margin_mw = hour.model, hour.fleet, hour.margin_mw[:, None]
    most_mw, total_mw = largest_estimates(hour, threshold), total_output_mw(model, fleet)
    static_reserve(model, hour.system, fleet, total_mw, hour.margin_mw, most_mw == 0)
    if most_mw.any():
        hour.shed(ufls_mw := _estimate(hour, threshold, most_mw))
        capacity_mw = of_survivors(model, hour.system.p_max_mw * hour.on) + fleet.room_mw[:, None]
        carried_mw = total_mw[:, None] + margin_mw * hour.on
        hour.require(capacity_mw + ufls_mw >= carried_mw, where=most_mw > 0, name="corrective_reserve")


def _estimate(hour: Hour, threshold: Threshold, most_mw: Floats) -> Expr:
    """The estimate follows the excess over the threshold where `sheds`, and is zero otherwise."""
    exposed, count = most_mw > 0, len(hour.system.units)
    ufls_mw = hour.variables(count, most_mw, name="estimate")
    sheds = hour.variables(count, exposed, integer=True, name="sheds")
    hour.require(ufls_mw <= most_mw * sheds, where=exposed, name="estimate_zero")
    hour.require(sheds <= hour.on, where=exposed, name="sheds_if_on")
    excess_mw = hour.output_mw - of_survivors(hour.model, threshold.credit_mw * hour.on) - threshold.offset_mw[:, None]
    implied_mw = threshold.over_slope(hour, ufls_mw, most_mw)
    big_mw = threshold.credit_mw.sum() + threshold.offset_mw[exposed.nonzero()[0]]
    hour.require(implied_mw >= excess_mw[exposed], name="estimate_min")
    hour.require(implied_mw <= excess_mw[exposed] + big_mw * (1 - sheds[exposed]), name="estimate_max")
    return ufls_mw


def largest_estimates(hour: Hour, threshold: Threshold) -> Floats:
    """A ceiling on each hour's and outage's estimate. Survivors must carry the hour, so they have credit."""
    scenario, system = hour.problem.scenario, hour.system
    most_mw = np.full((len(hour.index), len(system.units)), threshold.most_mw)
    order = np.argsort(threshold.credit_mw / system.p_max_mw)
    for _ in range(5):
        for lost in range(len(system.units)):
            others = order[order != lost]
            carried_mw = (
                scenario.net_demand_mw[hour.index]
                - scenario.idle_room_mw.sum()
                - np.minimum(most_mw[:, lost], system.p_max_mw[lost])
            )
            supply_mw, credit_mw = (
                np.cumsum([0, *system.p_max_mw[others]]),
                np.cumsum([0, *threshold.credit_mw[others]]),
            )
            least_mw = np.interp(carried_mw, supply_mw, credit_mw) + threshold.offset_mw
            ceiling_mw = (system.p_max_mw[lost] - least_mw).clip(0) * threshold.steepest(least_mw)
            most_mw[:, lost] = np.minimum(most_mw[:, lost], ceiling_mw)
    return most_mw
