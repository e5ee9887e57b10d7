"""The compact formulation, for fleets with too many sets to price.

It is exact for the static reserve rule and for estimators whose threshold is a sum over the survivors.
Most outages in a large fleet can never have a positive estimate, and they get only the static rule.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench.arrays import Bools, Floats
from fcuc_bench.baselines.mip.dispatch import Fleet, compact_model, of_survivors
from fcuc_bench.baselines.mip.expression import Expr
from fcuc_bench.baselines.mip.model import Model
from fcuc_bench.baselines.mip.problem import Problem
from fcuc_bench.estimation.estimators import CertifiedTobit, RocofTobit


class Threshold(NamedTuple):
    """The survivors' `credit_mw` plus the hour's `offset_mw`. No estimate is above `most_mw`."""

    credit_mw: Floats
    offset_mw: Floats
    most_mw: float


def has_compact_form(problem: Problem) -> bool:
    estimator = problem.estimator
    if isinstance(estimator, RocofTobit):
        return estimator.a_hz_per_s >= 0
    return estimator is None or isinstance(estimator, CertifiedTobit)


def corrective_model(problem: Problem) -> tuple[Model, Fleet]:
    scenario = problem.scenario
    model, fleet = compact_model(scenario)
    threshold = _threshold(problem)
    most_mw = largest_estimates(problem, threshold)
    carried_mw = model.name(fleet.output_mw.sum(1)) + problem.reserve_margin_mw
    static_reserve(model, problem, fleet, carried_mw, most_mw == 0)
    forecast_range(model, problem, fleet)
    if most_mw.any():
        ufls_mw = tobit_estimate(model, problem, fleet, threshold, most_mw)
        corrective_reserve(model, problem, fleet, carried_mw, ufls_mw, most_mw > 0)
    return model, fleet


def static_reserve(model: Model, problem: Problem, fleet: Fleet, carried_mw: Expr, applies: Bools) -> None:
    """Capacity exceeds generation by the largest unit online. A ladder of sizes keeps the bound tight."""
    p_max_mw = problem.scenario.system.p_max_mw
    sizes_mw, rung = np.unique(p_max_mw, return_inverse=True)
    reaches = model.variables(1, (len(applies), len(sizes_mw)))
    model.add(reaches[:, rung] >= fleet.on, where=applies)
    model.add(reaches[:, :-1] >= reaches[:, 1:])
    largest_mw = (np.diff(sizes_mw, prepend=0.0) * reaches).sum(1)
    idle_mw = problem.reserve_margin_mw * (1 - reaches[:, 0])
    model.add((p_max_mw * fleet.on).sum(1) - largest_mw >= carried_mw - idle_mw)


def forecast_range(model: Model, problem: Problem, fleet: Fleet) -> None:
    scenario, needed = problem.scenario, problem.range_margin_mw > 0
    capacity_mw, lowest_mw = (
        (scenario.system.p_max_mw * fleet.on).sum(1),
        (scenario.system.p_min_mw * fleet.on).sum(1),
    )
    model.add(capacity_mw >= scenario.net_demand_mw + problem.range_margin_mw, where=needed)
    model.add(lowest_mw <= problem.lowest_top_mw, where=needed)


def corrective_reserve(
    model: Model, problem: Problem, fleet: Fleet, carried_mw: Expr, ufls_mw: Expr, applies: Bools
) -> None:
    capacity_mw = of_survivors(model, problem.scenario.system.p_max_mw * fleet.on)
    idle_mw = problem.reserve_margin_mw[:, None] * (1 - fleet.on)
    model.add(capacity_mw + ufls_mw >= carried_mw[:, None] - idle_mw, where=applies)


def tobit_estimate(model: Model, problem: Problem, fleet: Fleet, threshold: Threshold, most_mw: Floats) -> Expr:
    """The estimate follows the excess over the threshold where `sheds`, and is zero otherwise. Pays for it."""
    exposed = most_mw > 0
    ufls_mw, sheds = (model.variables(most_mw, most_mw.shape), model.variables(exposed, most_mw.shape, integer=True))
    model.pay(problem.ufls_eur_per_mw_h * ufls_mw)
    model.add(ufls_mw <= most_mw * sheds, where=exposed)
    model.add(sheds <= fleet.on, where=exposed)
    excess_mw = fleet.output_mw - of_survivors(model, threshold.credit_mw * fleet.on) - threshold.offset_mw[:, None]
    implied_mw = ufls_mw[exposed]
    if isinstance(problem.estimator, RocofTobit):
        implied_mw = times_inertia(model, problem, fleet, ufls_mw, most_mw) * (1 / problem.estimator.b_mw_s_per_hz)
    big_mw = threshold.credit_mw.sum() + threshold.offset_mw[exposed.nonzero()[0]]
    model.add(implied_mw >= excess_mw[exposed])
    model.add(implied_mw <= excess_mw[exposed] + big_mw * (1 - sheds[exposed]))
    return ufls_mw


def times_inertia(model: Model, problem: Problem, fleet: Fleet, ufls_mw: Expr, most_mw: Floats) -> Expr:
    """Each possible estimate times its survivors' inertia, through its product with each unit's binary."""
    hour, lost = most_mw.nonzero()
    others = np.arange(most_mw.shape[1]) != lost[:, None]
    top_mw, estimate_mw, on = most_mw[hour, lost, None], ufls_mw[hour, lost, None], fleet.on[hour]
    product_mw = model.variables(top_mw * others, others.shape)
    model.add(product_mw <= top_mw * on, where=others)
    model.add(product_mw <= estimate_mw, where=others)
    model.add(product_mw >= estimate_mw - top_mw * (1 - on), where=others)
    return (problem.scenario.system.inertia_mw_s_per_hz * product_mw).sum(1)


def largest_estimates(problem: Problem, threshold: Threshold) -> Floats:
    """A ceiling on each hour's and outage's estimate. Survivors must carry the hour, so they have credit."""
    scenario, system = problem.scenario, problem.scenario.system
    most_mw = np.full((scenario.hours, len(system.units)), threshold.most_mw)
    order = np.argsort(threshold.credit_mw / system.p_max_mw)
    for _ in range(5):
        for lost in range(len(system.units)):
            others = order[order != lost]
            carried_mw = scenario.net_demand_mw - np.minimum(most_mw[:, lost], system.p_max_mw[lost])
            supply_mw, credit_mw = (
                np.cumsum([0, *system.p_max_mw[others]]),
                np.cumsum([0, *threshold.credit_mw[others]]),
            )
            least_mw = np.interp(carried_mw, supply_mw, credit_mw) + threshold.offset_mw
            ceiling_mw = (system.p_max_mw[lost] - least_mw).clip(0)
            if isinstance(line := problem.estimator, RocofTobit):
                ceiling_mw *= line.b_mw_s_per_hz * max(line.a_hz_per_s, 1e-9) / least_mw.clip(1e-12)
            most_mw[:, lost] = np.minimum(most_mw[:, lost], ceiling_mw)
    return most_mw


def _threshold(problem: Problem) -> Threshold:
    scenario, system, estimator = problem.scenario, problem.scenario.system, problem.estimator
    no_offset_mw = np.zeros(scenario.hours)
    if isinstance(estimator, RocofTobit):
        most_mw = estimator.b_mw_s_per_hz * max(system.limits.rocof_hz_per_s - estimator.a_hz_per_s, 0.0)
        return Threshold(estimator.a_hz_per_s * system.inertia_mw_s_per_hz, no_offset_mw, most_mw)
    if isinstance(estimator, CertifiedTobit):
        offset_mw = estimator.damping_credit_mw(scenario.demand_mw)
        return Threshold(np.array(estimator.credit_mw), offset_mw, float(system.p_max_mw.max()))
    return Threshold(np.zeros(len(system.units)), no_offset_mw, 0.0)
