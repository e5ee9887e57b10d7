"""The corrective rule of Sarvarizadeh and others: after any outage, reserve plus estimated UFLS covers the loss.

Reserve after losing unit l is the survivors' capacity less generation plus p_l. So the rule asks for an estimate
of at least generation less that capacity, which for a fixed set is a floor on p_l.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fcuc_bench.baselines.mip.curves import Curves, hinge_curves, no_curves
from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.output import Fleet, of_survivors
from fcuc_bench.baselines.mip.problem import Narrowed, Problem
from fcuc_bench.baselines.mip.ranges import SLACK_MW, output_ranges, survivor_capacity_mw
from fcuc_bench.baselines.mip.sets import Chosen
from fcuc_bench.estimation.estimators import HingeEstimator
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.scoring import rooms_of
from fcuc_bench.support.arrays import Bools, Floats, Ints

_MAX_ROUNDS = 100_000


@dataclass(frozen=True, eq=False)
class Corrective(Problem):
    """For any estimate that, with the survivors fixed, is convex and never falling in the lost power."""

    unmet: ClassVar[str] = "no set of units within the RoCoF limit holds the reserve for every outage"

    def curves(self, online: Bools, demand_mw: Floats) -> Curves:
        return no_curves(online)

    @property
    def compact(self) -> bool:
        return False

    def narrow(self, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        scenario = self.scenario
        curves = self.curves(online, scenario.demand_mw[hour])
        capacity_mw = survivor_capacity_mw(scenario, online) - self.reserve_margin_mw[hour, None]
        limits_mw = scenario.net_demand_mw[hour], scenario.most_generation_mw[hour]
        slope, intercept_mw = map(np.ascontiguousarray, curves)
        secure = _raise_floors(low_mw, high_mw, capacity_mw, slope, intercept_mw, *limits_mw)
        return Narrowed(low_mw, high_mw, curves, secure)

    def estimate_mw(self, schedule_mw: Floats) -> Floats:
        units_mw = schedule_mw[:, : len(self.scenario.system.units)]
        return self.curves(units_mw > 0, self.scenario.demand_mw).at(units_mw)

    def excess_mw(self, schedule_mw: Floats) -> Floats:
        scenario, units_mw = self.scenario, schedule_mw[:, : len(self.scenario.system.units)]
        more_room_mw = (rooms_of(scenario, schedule_mw) - scenario.idle_room_mw).sum(axis=1)
        carried_mw = (units_mw.sum(axis=1) + self.reserve_margin_mw - more_room_mw)[:, None]
        lack_mw = carried_mw - survivor_capacity_mw(scenario, units_mw > 0)
        return np.asarray((lack_mw - self.estimate_mw(schedule_mw)) * (units_mw > 0))

    def set_rows(self, model: Model, fleet: Fleet, chosen: Chosen) -> Expr:
        columns = chosen.columns
        curves = self.curves(columns.online, self.scenario.demand_mw[columns.hour])
        exposed = curves.at(output_ranges(self.scenario, columns.hour, columns.online)[1]) > 0
        ufls_mw = estimated_ufls(model, self, chosen, curves, exposed, fleet)
        reserve_under_curtailment(model, self, chosen, curves, exposed, fleet)
        return ufls_mw


@dataclass(frozen=True, eq=False, kw_only=True)
class Hinged(Corrective):
    estimator: HingeEstimator

    def curves(self, online: Bools, demand_mw: Floats) -> Curves:
        return hinge_curves(*self.estimator.hinges(online, demand_mw))


def estimated_ufls(
    model: Model, problem: Problem, chosen: Chosen, curves: Curves, exposed: Bools, fleet: Fleet
) -> Expr:
    """The estimate lies above every piece of the chosen set's curve."""
    columns, weight = chosen
    ufls_mw = model.variables(np.inf, fleet.on.shape)
    column, lost = (exposed & (problem.ufls_eur_per_mw_h > 0)).nonzero()
    hour, slope, intercept_mw = (columns.hour[column], curves.slope[column, lost], curves.intercept_mw[column, lost])
    big_mw = (slope * problem.scenario.system.p_max_mw[lost, None] + intercept_mw).clip(0)
    line_mw = slope * fleet.output_mw[hour, lost, None] + intercept_mw
    model.add(ufls_mw[hour, lost, None] >= line_mw - big_mw * (1 - weight[column, None]), where=big_mw > 0)
    return ufls_mw


def reserve_under_curtailment(
    model: Model, problem: Problem, chosen: Chosen, curves: Curves, exposed: Bools, fleet: Fleet
) -> None:
    """A ramp may force more generation than the floors were made for, and then the rule must hold anew.

    Either the survivors can carry it all, or one piece of the estimate, picked by `credits`, covers the rest.
    """
    scenario, system, (columns, weight) = problem.scenario, problem.scenario.system, chosen
    free = scenario.most_generation_mw > scenario.net_demand_mw
    exposed = exposed & free[columns.hour, None]
    may_credit = chosen.value(exposed)
    shape = (*fleet.on.shape, curves.slope.shape[-1])
    credits = model.variables(np.expand_dims(may_credit.weights.any(axis=-1), -1), shape, integer=True)
    model.add(credits.sum(-1) <= may_credit, where=free[:, None])
    carried_mw = model.name(fleet.output_mw.sum(1))[:, None] + problem.reserve_margin_mw[:, None]
    lack_mw = carried_mw - of_survivors(model, system.p_max_mw * fleet.on) - fleet.room_mw[:, None]
    big_mw = system.p_max_mw + problem.reserve_margin_mw[:, None]
    idle_mw = problem.reserve_margin_mw[:, None] * (1 - fleet.on)
    model.add(lack_mw <= big_mw * credits.sum(-1) + idle_mw, where=free[:, None])
    column, lost = exposed.nonzero()
    hour, slope, intercept_mw = (columns.hour[column], curves.slope[column, lost], curves.intercept_mw[column, lost])
    line_mw = slope * fleet.output_mw[hour, lost, None] + intercept_mw
    relief_mw = (big_mw[hour, lost, None] - intercept_mw.clip(max=0)) * (2 - weight[column, None] - credits[hour, lost])
    model.add(lack_mw[hour, lost, None] <= line_mw + relief_mw)


@kernel
def _raise_floors(
    low_mw: Floats,
    high_mw: Floats,
    capacity_mw: Floats,
    slope: Floats,
    intercept_mw: Floats,
    least_mw: Floats,
    most_mw: Floats,
) -> Bools:
    """Raise `low_mw` until each outage's estimate covers what its survivors lack; say where that can be done.

    Higher floors may force more generation, with wind curtailed, and that raises the floors again.
    """
    secure = np.zeros(len(low_mw), np.bool_)
    for row in range(len(low_mw)):
        generation_mw = least_mw[row]
        for _ in range(_MAX_ROUNDS):
            floors_mw, in_range = 0.0, True
            for i in range(low_mw.shape[1]):
                lack_mw = generation_mw - capacity_mw[row, i]
                if high_mw[row, i] > 0 and lack_mw > SLACK_MW:
                    floor_mw = np.inf
                    for k in range(slope.shape[2]):
                        floor_mw = min(floor_mw, (lack_mw - intercept_mw[row, i, k]) / max(slope[row, i, k], 1e-12))
                    in_range &= floor_mw <= high_mw[row, i] + SLACK_MW
                    low_mw[row, i] = min(max(low_mw[row, i], floor_mw), high_mw[row, i])
                floors_mw += low_mw[row, i]
            if not in_range or floors_mw > most_mw[row] + SLACK_MW:
                break
            if floors_mw <= generation_mw + 1e-10:
                secure[row] = True
                break
            generation_mw = floors_mw
    return secure
