"""Compact rows for the Tobit estimates whose threshold is a sum over the survivors.

Most outages in a large fleet can never have a positive estimate, and they get only the static rule.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fcuc_bench.baselines.mip.expression import Expr, as_expr
from fcuc_bench.baselines.mip.formulations.corrective import Hinged
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet, of_survivors, static_reserve
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.support.arrays import Bools, Floats


class Threshold(NamedTuple):
    """The survivors' `credit_mw` plus the hour's `offset_mw`. No estimate is above `most_mw`."""

    credit_mw: Floats
    offset_mw: Floats
    most_mw: float


@dataclass(frozen=True, eq=False)
class SummedThreshold(Hinged, ABC):
    @property
    @abstractmethod
    def threshold(self) -> Threshold: ...

    def steepest(self, least_threshold_mw: Floats) -> Floats:
        """The largest slope that the estimate can have, if its threshold is at least this."""
        return np.ones_like(least_threshold_mw)

    def over_slope(self, model: Model, fleet: Fleet, ufls_mw: Expr, most_mw: Floats) -> Expr:
        """Each estimate that can be positive, divided by its slope."""
        return ufls_mw[most_mw > 0]

    @property
    def compact(self) -> bool:
        return True

    def unit_rows(self, model: Model, fleet: Fleet) -> Expr:
        most_mw, total_mw = largest_estimates(self), model.name(fleet.output_mw.sum(1))
        static_reserve(model, self.scenario.system, fleet, total_mw, self.reserve_margin_mw, most_mw == 0)
        if not most_mw.any():
            return as_expr(most_mw)
        ufls_mw = tobit_estimate(model, self, fleet, most_mw)
        corrective_reserve(model, self, fleet, total_mw + self.reserve_margin_mw, ufls_mw, most_mw > 0)
        return ufls_mw


def corrective_reserve(
    model: Model, problem: Problem, fleet: Fleet, carried_mw: Expr, ufls_mw: Expr, applies: Bools
) -> None:
    capacity_mw = of_survivors(model, problem.scenario.system.p_max_mw * fleet.on) + fleet.room_mw[:, None]
    idle_mw = problem.reserve_margin_mw[:, None] * (1 - fleet.on)
    model.add(capacity_mw + ufls_mw >= carried_mw[:, None] - idle_mw, where=applies)


def tobit_estimate(model: Model, problem: SummedThreshold, fleet: Fleet, most_mw: Floats) -> Expr:
    """The estimate follows the excess over the threshold where `sheds`, and is zero otherwise."""
    exposed, threshold = most_mw > 0, problem.threshold
    ufls_mw, sheds = (model.variables(most_mw, most_mw.shape), model.variables(exposed, most_mw.shape, integer=True))
    model.add(ufls_mw <= most_mw * sheds, where=exposed)
    model.add(sheds <= fleet.on, where=exposed)
    excess_mw = fleet.output_mw - of_survivors(model, threshold.credit_mw * fleet.on) - threshold.offset_mw[:, None]
    implied_mw = problem.over_slope(model, fleet, ufls_mw, most_mw)
    big_mw = threshold.credit_mw.sum() + threshold.offset_mw[exposed.nonzero()[0]]
    model.add(implied_mw >= excess_mw[exposed])
    model.add(implied_mw <= excess_mw[exposed] + big_mw * (1 - sheds[exposed]))
    return ufls_mw


def largest_estimates(problem: SummedThreshold) -> Floats:
    """A ceiling on each hour's and outage's estimate. Survivors must carry the hour, so they have credit."""
    scenario, system, threshold = problem.scenario, problem.scenario.system, problem.threshold
    most_mw = np.full((scenario.hours, len(system.units)), threshold.most_mw)
    order = np.argsort(threshold.credit_mw / system.p_max_mw)
    for _ in range(5):
        for lost in range(len(system.units)):
            others = order[order != lost]
            carried_mw = (
                scenario.net_demand_mw
                - scenario.idle_room_mw.sum()
                - np.minimum(most_mw[:, lost], system.p_max_mw[lost])
            )
            supply_mw, credit_mw = (
                np.cumsum([0, *system.p_max_mw[others]]),
                np.cumsum([0, *threshold.credit_mw[others]]),
            )
            least_mw = np.interp(carried_mw, supply_mw, credit_mw) + threshold.offset_mw
            ceiling_mw = (system.p_max_mw[lost] - least_mw).clip(0) * problem.steepest(least_mw)
            most_mw[:, lost] = np.minimum(most_mw[:, lost], ceiling_mw)
    return most_mw
