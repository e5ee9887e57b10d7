"""`preventive-analytical`: a closed-form limit on the nadir, for a reserve that ramps up linearly over a time T.

From github.com/Miadsrv/FrequencyConstrainedUC. For every outage, with p the lost power, H and R the survivors' inertia
and headroom, d demand, D its damping, and Δ the allowed drop from f0:

    nadir:         H R >= a p² - b p        where a = f0 T / (4 Δ) and b = D d T f0 / 4
    steady state:  R >= p - D d / 2

The authors approximate the products piecewise. This is exact.
"""

from functools import partial

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import add_total_output
from fcuc_bench.baselines.constraints.reserve import add_static_reserve_constraints, sum_over_survivors
from fcuc_bench.baselines.formulations.published import allowed_drop_hz, assumed_constants_note, commitment_features
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, no_curves
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Model
from fcuc_bench.baselines.solver.problem import RULE_TOLERANCE_MW, Formulation, Problem
from fcuc_bench.estimation.estimators import total_of_survivors, unit_inertia_and_gain
from fcuc_bench.model import Scenario

DELIVERY_S = 4.5
DAMPING_PER_HZ = 0.01


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation for the settings' allowed drop."""
    drop_hz = allowed_drop_hz(scenario.system, settings)
    return Formulation(
        rule=partial(add_nadir_constraints, drop_hz),
        dispatcher=MeritOrder(partial(_narrow_ranges, drop_hz)),
        note=assumed_constants_note(scenario.system, f"T = {DELIVERY_S} s, D = {DAMPING_PER_HZ}"),
        infeasible_reason="no set of units has the inertia and reserve to keep the nadir within the allowed drop",
        compact=False,
    )


def coefficients(scenario: Scenario, drop_hz: float, hour: Ints) -> tuple[float, Floats, Floats]:
    """Return a, b and the load's relief D d / 2. The last two have shape (hours, 1)."""
    scale = scenario.system.nominal_hz * DELIVERY_S / 4
    damping_mw_per_hz = DAMPING_PER_HZ * scenario.demand_mw[hour, None]
    return scale / drop_hz, scale * damping_mw_per_hz, damping_mw_per_hz / 2


def add_nadir_constraints(drop_hz: float, hour: Hour) -> None:
    """Add both constraints to a model that picks each hour's commitment from a list.

    For a fixed commitment, the reserve that the nadir needs, (a p² - b p) / H, is convex in p. Wherever a solution
    has less, a tangent is added. Its slope is that at the solution, and its offset is the picked commitment's.
    """
    assert hour.chosen
    chosen = hour.chosen
    system = hour.system
    unit_inertia_mw_s, _ = unit_inertia_and_gain(system)
    a, b, relief_mw = coefficients(hour.problem.scenario, drop_hz, hour.index)
    add_static_reserve_constraints(
        hour.model, system, hour.fleet, add_total_output(hour.model, hour.fleet), -relief_mw[:, 0]
    )
    reserve_mw = sum_over_survivors(hour.model, system.p_max_mw * hour.on - hour.output_mw)
    listed_inertia_mw_s = total_of_survivors(unit_inertia_mw_s * chosen.commitments.online).clip(1e-9)

    def add_tangents(model: Model, solution: Floats) -> None:
        """Cut off each outage of a solution that has too little reserve."""
        lost_mw = hour.output_mw.value(solution)
        inertia_mw_s = total_of_survivors(unit_inertia_mw_s * hour.on.value(solution)).clip(1e-9)
        needed_mw = (a * lost_mw - b) * lost_mw / inertia_mw_s
        violated = (needed_mw > reserve_mw.value(solution) + RULE_TOLERANCE_MW / 2) & (inertia_mw_s > 1e-6)
        slope = (2 * a * lost_mw - b) / inertia_mw_s
        offset_mw = (slope[chosen.period] * listed_inertia_mw_s + b[chosen.period]) ** 2 / (4 * a * listed_inertia_mw_s)
        model.add("nadir", reserve_mw >= slope * hour.output_mw - chosen.value(offset_mw), violated)

    hour.model.lazy_constraints += (add_tangents,)


def _narrow_ranges(
    drop_hz: float, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats
) -> Narrowed:
    """Return the ranges of fixed commitments under both constraints.

    R is the survivors' spare capacity plus p, so p must lie between the roots of a p² - (b + H) p - H spare.
    """
    inertia_mw_s, _, spare_mw, generation_mw = commitment_features(problem.scenario, hour, online, low_mw)
    a, b, relief_mw = coefficients(problem.scenario, drop_hz, hour)
    discriminant = (b + inertia_mw_s) ** 2 + 4 * a * inertia_mw_s * spare_mw
    middle_mw = (b + inertia_mw_s) / (2 * a)
    half_width_mw = np.sqrt(discriminant.clip(0)) / (2 * a)
    low_mw = np.maximum(low_mw, middle_mw - half_width_mw) * online
    high_mw = np.minimum(high_mw, middle_mw + half_width_mw) * online
    can_be_secure = (discriminant >= 0) & (spare_mw >= -relief_mw - SLACK_MW)
    possible = (can_be_secure | ~online).all(axis=1) & (low_mw.sum(axis=1) <= generation_mw + SLACK_MW)
    return Narrowed(low_mw, high_mw, no_curves(online), possible)
