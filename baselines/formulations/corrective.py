"""The corrective rule of Sarvarizadeh and others: after any outage, reserve plus estimated UFLS covers the loss.

Reserve after losing unit l is the survivors' capacity less generation plus p_l. So the rule asks for an estimate
of at least generation less that capacity, which for a fixed set is a floor on p_l.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import total_output_mw
from fcuc_bench.baselines.constraints.reserve import of_survivors
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import (
    SLACK_MW,
    Curves,
    hinge_curves,
    output_ranges,
    survivor_capacity_mw,
)
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation, Problem, Rule
from fcuc_bench.baselines.solver.search.commitments import Chosen
from fcuc_bench.estimation.estimators import HingeEstimator
from fcuc_bench.scoring.score import rooms_of

_MAX_ROUNDS = 100_000

# From commitments and their demands. With the survivors fixed, it must be convex and never falling in the lost power.
Estimate = Callable[[Bools, Floats], Curves]


def corrective(
    estimate: Estimate, rule: Rule | None = None, firm_mw: Callable[[Problem, Ints, Bools], Floats] | None = None
) -> Formulation:
    """`rule` is a compact form, if the estimate has one."""
    by_commitment = partial(_by_commitment, estimate)
    return Formulation(
        rule=rule or by_commitment,
        dispatcher=MeritOrder(partial(_narrow, estimate), partial(_check, estimate), firm_mw),
        unmet="no set of units within the RoCoF limit holds the reserve for every outage",
        compact=rule is not None,
        listed_rule=by_commitment,
    )


def hinged(estimator: HingeEstimator, rule: Rule | None = None) -> Formulation:
    return corrective(lambda online, demand_mw: hinge_curves(*estimator.hinges(online, demand_mw)), rule)


def _narrow(
    estimate: Estimate, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats
) -> Narrowed:
    scenario = problem.scenario
    curves = estimate(online, scenario.demand_mw[hour])
    capacity_mw = survivor_capacity_mw(scenario, online) - problem.reserve_margin_mw[hour, None]
    limits_mw = scenario.net_demand_mw[hour], scenario.most_generation_mw[hour]
    slope, intercept_mw = map(np.ascontiguousarray, curves)
    secure = _raise_floors(low_mw, high_mw, capacity_mw, slope, intercept_mw, *limits_mw)
    return Narrowed(low_mw, high_mw, curves, secure)


def _check(estimate: Estimate, problem: Problem, schedule_mw: Floats) -> tuple[Floats, Floats]:
    scenario, units_mw = problem.scenario, schedule_mw[:, problem.scenario.system.unit_columns]
    ufls_mw = estimate(units_mw > 0, scenario.demand_mw).at(units_mw)
    more_room_mw = (rooms_of(scenario, schedule_mw) - scenario.idle_room_mw).sum(axis=1)
    carried_mw = (units_mw.sum(axis=1) + problem.reserve_margin_mw - more_room_mw)[:, None]
    lack_mw = carried_mw - survivor_capacity_mw(scenario, units_mw > 0)
    return ufls_mw, (lack_mw - ufls_mw) * (units_mw > 0)


def _by_commitment(estimate: Estimate, hour: Hour) -> None:
    assert hour.chosen
    scenario, listed = hour.problem.scenario, hour.chosen.commitments
    curves = estimate(listed.online, scenario.demand_mw[listed.hour])
    exposed = curves.at(output_ranges(scenario, listed.hour, listed.online)[1]) > 0
    _estimated_ufls(hour, hour.chosen, curves, exposed)
    _reserve(hour, hour.chosen, curves, exposed)


def _estimated_ufls(hour: Hour, chosen: Chosen, curves: Curves, exposed: Bools) -> None:
    """The estimate lies above every piece of the chosen commitment's curve."""
    ufls_mw = hour.variables(len(hour.system.units), name="estimate")
    column, lost = (exposed & (hour.problem.unit_prices > 0)).nonzero()
    row, slope, intercept_mw = chosen.row[column], curves.slope[column, lost], curves.intercept_mw[column, lost]
    big_mw = (slope * hour.system.p_max_mw[lost, None] + intercept_mw).clip(0)
    line_mw = slope * hour.output_mw[row, lost, None] + intercept_mw
    floor_mw = line_mw - big_mw * (1 - chosen.weight[column, None])
    hour.require(ufls_mw[row, lost, None] >= floor_mw, where=big_mw > 0, name="estimate_piece")
    hour.shed(ufls_mw)


def _reserve(hour: Hour, chosen: Chosen, curves: Curves, exposed: Bools) -> None:
    """Either the survivors can carry it all, or one piece of the estimate, picked by `credits`, covers the rest.

    Narrowed ranges see to that already, unless a ramp can force more generation than they were made for.
    """
    scenario, system, margin_mw = hour.problem.scenario, hour.system, hour.margin_mw[:, None]
    free = (scenario.most_generation_mw > scenario.net_demand_mw)[hour.index] | (not chosen.narrowed)
    exposed = exposed & free[chosen.row, None]
    may_credit = chosen.value(exposed)
    upper = hour.model.range_of(may_credit)[1][..., None] > 0
    credits = hour.variables((len(system.units), curves.slope.shape[-1]), upper, integer=True, name="credits")
    hour.require(credits.sum(-1) <= may_credit, where=free[:, None], name="one_credit")
    carried_mw = total_output_mw(hour.model, hour.fleet)[:, None] + margin_mw
    lack_mw = carried_mw - of_survivors(hour.model, system.p_max_mw * hour.on) - hour.fleet.room_mw[:, None]
    big_mw = system.p_max_mw + margin_mw
    hour.require(lack_mw <= big_mw * credits.sum(-1) + margin_mw * (1 - hour.on), where=free[:, None], name="reserve")
    column, lost = exposed.nonzero()
    row, slope, intercept_mw = chosen.row[column], curves.slope[column, lost], curves.intercept_mw[column, lost]
    line_mw = slope * hour.output_mw[row, lost, None] + intercept_mw
    unused = 2 - chosen.weight[column, None] - credits[row, lost]
    relief_mw = (big_mw[row, lost, None] - intercept_mw.clip(max=0)) * unused
    hour.require(lack_mw[row, lost, None] <= line_mw + relief_mw, name="corrective_reserve")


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
