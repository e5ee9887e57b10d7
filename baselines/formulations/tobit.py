"""`tobit` and its variants, and `analytical`: the corrective formulation with each kind of estimator of UFLS.

From Sarvarizadeh, Sigrist, Rouco, Rajabdorri and Lobato, "A Corrective Frequency-Constrained Unit Commitment with
Data-driven Estimation of Optimal UFLS in Island Power Systems", Cases II and III. After any outage, reserve plus
estimated UFLS must cover the lost power p, and the UFLS is priced. `corrective.py` states that for any estimate.

The built-in estimates are hinges, slope * max(0, p - threshold). Where the threshold is a sum over the survivors, this
file also gives compact constraints, which take a fleet of any size. A user's estimator is sampled instead.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.constraints.generation import add_total_output
from fcuc_bench.baselines.constraints.reserve import (
    add_static_reserve_constraints,
    multiply_by_survivors_sum,
    sum_over_survivors,
)
from fcuc_bench.baselines.formulations.corrective import corrective_formulation
from fcuc_bench.baselines.formulations.tobit_headroom import headroom_formulation
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.ranges import Curves, hinge_curves, no_curves
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Expr
from fcuc_bench.baselines.solver.problem import Formulation, Rule
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import BatchedEstimator, as_batched_estimator, bind_battery_levels
from fcuc_bench.estimation.estimators import (
    CertifiedTobit,
    HeadroomTobit,
    HingeEstimator,
    RocofTobit,
    analytical_estimator,
)
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import survivor_inertia

_CEILING_ROUNDS = 5
# A user's estimate is replaced by a curve of so many pieces.
_PIECES = 8
_BISECTIONS = 24
_SHAPE_TOLERANCE_MW = 1e-3


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation in the form that suits the settings' estimator."""
    estimator = settings.estimator
    assert estimator is not None
    if isinstance(estimator, HeadroomTobit):
        return headroom_formulation(estimator)
    if isinstance(estimator, RocofTobit):
        return _line_formulation(estimator)
    if isinstance(estimator, CertifiedTobit):
        return _certified_formulation(estimator)
    if isinstance(estimator, HingeEstimator):
        return _hinge_formulation(estimator)
    model, note = bind_battery_levels(estimator, scenario)
    return dataclasses.replace(
        _sampled_formulation(as_batched_estimator(scenario.system, model), scenario.system), note=note
    )


def prepare_analytical(system: System, settings: Settings) -> Settings:
    """Return the settings with the closed-form estimate of the paper's equations 2 to 4, unless they have another."""
    return settings if settings.estimator else dataclasses.replace(settings, estimator=analytical_estimator(system))


def _hinge_formulation(estimator: HingeEstimator, compact_rule: Rule | None = None) -> Formulation:
    """Return the formulation for an estimator that gives each outage's threshold and slope."""

    def estimate_curves(online: Bools, demand_mw: Floats) -> Curves:
        return hinge_curves(*estimator.hinges(online, demand_mw))

    return corrective_formulation(estimate_curves, compact_rule)


def _line_formulation(line: RocofTobit) -> Formulation:
    """Return the formulation for the paper's estimate, b max(0, RoCoF - a).

    With M the survivors' inertia, RoCoF is p / M, so the estimate is (b / M) max(0, p - a M).
    """
    a = line.a_hz_per_s
    b = line.b_mw_s_per_hz

    def divide_by_slope(hour: Hour, ufls_mw: Expr, ceiling_mw: Floats) -> Expr:
        """Return UFLS M / b. The units' part of M is variable, so that product is linearised."""
        system = hour.system
        times_unit_inertia = multiply_by_survivors_sum(
            hour.model, hour.fleet, ufls_mw, ceiling_mw, system.inertia_mw_s_per_hz
        )
        return (times_unit_inertia + system.store_inertia_mw_s_per_hz * ufls_mw[ceiling_mw > 0]) * (1 / b)

    def compact_rule(hour: Hour) -> None:
        system = hour.system
        hinge = _Hinge(
            credit_mw=a * system.inertia_mw_s_per_hz,
            offset_mw=np.full(len(hour.index), a * system.store_inertia_mw_s_per_hz),
            most_ufls_mw=b * max(system.limits.rocof_hz_per_s - a, 0.0),
            steepest_slope=lambda threshold_mw: b * max(a, 1e-9) / threshold_mw.clip(1e-12),
            divide_by_slope=divide_by_slope,
        )
        _add_compact_constraints(hour, hinge)

    return _hinge_formulation(line, compact_rule if a >= 0 else None)


def _certified_formulation(estimator: CertifiedTobit) -> Formulation:
    """Return the formulation for our certified estimate, max(0, p - the credits of survivors, stores and damping)."""

    def compact_rule(hour: Hour) -> None:
        hinge = _Hinge(
            credit_mw=np.array(estimator.credit_mw),
            offset_mw=estimator.damping_credit_mw(hour.demand_mw) + estimator.store_credit_mw,
            most_ufls_mw=float(hour.system.p_max_mw.max()),
            steepest_slope=np.ones_like,
            divide_by_slope=lambda hour, ufls_mw, ceiling_mw: ufls_mw[ceiling_mw > 0],
        )
        _add_compact_constraints(hour, hinge)

    return _hinge_formulation(estimator, compact_rule)


class _Hinge(NamedTuple):
    """An estimate, slope * max(0, p - threshold), whose threshold is the survivors' credits plus the hour's offset.

    Attributes:
        credit_mw: By unit.
        offset_mw: By hour.
        most_ufls_mw: No estimate is above this.
        steepest_slope: Returns the largest slope that goes with a threshold of at least so much.
        divide_by_slope: From the estimates and their ceilings, by hour and lost unit, returns estimate / slope as a
            linear expression, for each one whose ceiling is positive.
    """

    credit_mw: Floats
    offset_mw: Floats
    most_ufls_mw: float
    steepest_slope: Callable[[Floats], Floats]
    divide_by_slope: Callable[[Hour, Expr, Floats], Expr]


def _add_compact_constraints(hour: Hour, hinge: _Hinge) -> None:
    """Price the estimate, and require for every hour and outage:

        survivors' capacity + batteries' room + UFLS >= generation + margin

    Most outages in a large fleet can never have a positive estimate. They get static reserve, which is tighter.
    """
    model = hour.model
    ceiling_mw = _estimate_ceilings_mw(hour, hinge)
    generation_mw = add_total_output(model, hour.fleet)
    add_static_reserve_constraints(model, hour.system, hour.fleet, generation_mw, hour.margin_mw, ceiling_mw == 0)
    if not ceiling_mw.any():
        return
    ufls_mw = _add_estimate(hour, hinge, ceiling_mw)
    hour.shed(ufls_mw)
    capacity_mw = sum_over_survivors(model, hour.system.p_max_mw * hour.on) + hour.fleet.room_mw[:, None]
    carried_mw = generation_mw[:, None] + hour.margin_mw[:, None] * hour.on
    hour.require(capacity_mw + ufls_mw >= carried_mw, where=ceiling_mw > 0, name="corrective_reserve")


def _add_estimate(hour: Hour, hinge: _Hinge, ceiling_mw: Floats) -> Expr:
    """Return variables that equal the estimate, by hour and lost unit. With a binary z that is 1 if the outage sheds:

    UFLS <= ceiling z        p - threshold <= UFLS / slope <= p - threshold + big M (1 - z)
    """
    can_shed = ceiling_mw > 0
    unit_count = len(hour.system.units)
    ufls_mw = hour.variables(unit_count, ceiling_mw, name="estimate")
    sheds = hour.variables(unit_count, can_shed, integer=True, name="sheds")
    hour.require(ufls_mw <= ceiling_mw * sheds, where=can_shed, name="estimate_zero")
    hour.require(sheds <= hour.on, where=can_shed, name="sheds_if_on")
    excess_mw = hour.output_mw - sum_over_survivors(hour.model, hinge.credit_mw * hour.on) - hinge.offset_mw[:, None]
    implied_excess_mw = hinge.divide_by_slope(hour, ufls_mw, ceiling_mw)
    t, _ = can_shed.nonzero()
    big_m_mw = hinge.credit_mw.sum() + hinge.offset_mw[t]
    hour.require(implied_excess_mw >= excess_mw[can_shed], name="estimate_min")
    hour.require(implied_excess_mw <= excess_mw[can_shed] + big_m_mw * (1 - sheds[can_shed]), name="estimate_max")
    return ufls_mw


def _estimate_ceilings_mw(hour: Hour, hinge: _Hinge) -> Floats:
    """Return a ceiling on the estimate, by hour and lost unit.

    The survivors must have the capacity for the net demand that is not shed. Even the units with the least credit for
    each MW then give the threshold a floor. A lower ceiling leaves more to carry, so a few rounds tighten it.
    """
    scenario = hour.problem.scenario
    p_max_mw = hour.system.p_max_mw
    demand_mw = scenario.net_demand_mw[hour.index] - scenario.idle_room_mw.sum()
    ceiling_mw = np.full((len(hour.index), len(p_max_mw)), hinge.most_ufls_mw)
    least_credit_first = np.argsort(hinge.credit_mw / p_max_mw)
    for lost in range(len(p_max_mw)):
        survivors = least_credit_first[least_credit_first != lost]
        capacity_mw = np.cumsum([0, *p_max_mw[survivors]])
        credit_mw = np.cumsum([0, *hinge.credit_mw[survivors]])
        for _ in range(_CEILING_ROUNDS):
            carried_mw = demand_mw - np.minimum(ceiling_mw[:, lost], p_max_mw[lost])
            threshold_mw = np.interp(carried_mw, capacity_mw, credit_mw) + hinge.offset_mw
            most_mw = (p_max_mw[lost] - threshold_mw).clip(0) * hinge.steepest_slope(threshold_mw)
            ceiling_mw[:, lost] = np.minimum(ceiling_mw[:, lost], most_mw)
    return ceiling_mw


def _sampled_formulation(estimator: BatchedEstimator, system: System) -> Formulation:
    """Return the formulation for a user's estimator, which is sampled once for each commitment that is asked for."""
    # By commitment, and by demand if the estimator reads it: the slopes and the intercepts.
    known: dict[tuple[bytes, float], tuple[Floats, Floats]] = {}

    def estimate_curves(online: Bools, demand_mw: Floats) -> Curves:
        """Return the commitments' curves, and sample those that are not yet known."""
        if not len(online):
            return no_curves(online)
        key_demand_mw = demand_mw if estimator.takes_demand else np.zeros(len(online))
        keys = list(zip((commitment.tobytes() for commitment in online), key_demand_mw, strict=True))
        row_of_new_key = {key: row for row, key in enumerate(keys) if key not in known}
        if row_of_new_key:
            rows = list(row_of_new_key.values())
            sampled = _sample_curves(system, estimator, online[rows], demand_mw[rows])
            for key, slope, intercept_mw in zip(row_of_new_key, sampled.slope, sampled.intercept_mw, strict=True):
                known[key] = slope, intercept_mw
        slopes, intercepts_mw = zip(*(known[key] for key in keys), strict=True)
        return Curves(np.array(slopes), np.array(intercepts_mw))

    return dataclasses.replace(corrective_formulation(estimate_curves), symmetric=estimator.symmetric)


def _sample_curves(system: System, estimator: BatchedEstimator, online: Bools, demand_mw: Floats) -> Curves:
    """Return a piecewise linear curve for each outage, or refuse an estimator whose shape the MIP cannot take.

    The first piece is flat. Bisection finds where the estimate starts to rise, and chords follow it from there to the
    unit's largest output.
    """
    row, lost = online.nonzero()
    outage = np.arange(len(row))
    curves = Curves(*np.zeros((2, *online.shape, _PIECES)))
    if not len(row):
        return curves

    def estimate_mw(lost_mw: Floats, survivors_mw: Floats = system.p_min_mw) -> Floats:
        dispatch_mw = online[row] * survivors_mw
        dispatch_mw[outage, lost] = lost_mw
        ufls_mw = estimator(dispatch_mw, demand_mw[row])[outage, lost]
        refuse_if(~np.isfinite(ufls_mw), "is not a finite number")
        return ufls_mw.clip(0)

    def refuse_if(faulty: Bools, fault: str) -> None:
        """Raise an InputError that names the first faulty outage, if there is one."""
        if faulty.any():
            first = faulty.argmax()
            units_online = ", ".join(np.array(system.unit_names)[online[row[first]]])
            raise InputError(
                f"The estimate for the outage of {system.unit_names[lost[first]]}, with {units_online} online, "
                f"{fault}. The MIP takes any function of which units survive that is convex and never falling in the "
                "lost power. The method 'learned' takes any function at all."
            )

    rocof_cap_mw = system.limits.rocof_hz_per_s * survivor_inertia(system, online)[row, lost]
    least_mw = system.p_min_mw[lost]
    most_mw = np.maximum(np.minimum(system.p_max_mw[lost], rocof_cap_mw), least_mw)
    change_mw = np.abs(estimate_mw(most_mw) - estimate_mw(most_mw, system.p_max_mw))
    refuse_if(change_mw > _SHAPE_TOLERANCE_MW, "depends on the other units' output")

    floor_mw = estimate_mw(least_mw)
    flat_until_mw = least_mw
    rises_by_mw = most_mw
    for _ in range(_BISECTIONS):
        middle_mw = (flat_until_mw + rises_by_mw) / 2
        has_risen = estimate_mw(middle_mw) > floor_mw + 1e-9
        flat_until_mw = np.where(has_risen, flat_until_mw, middle_mw)
        rises_by_mw = np.where(has_risen, middle_mw, rises_by_mw)

    knots_mw = np.linspace(rises_by_mw, most_mw, _PIECES, axis=1)
    values_mw = np.column_stack([estimate_mw(knot_mw) for knot_mw in knots_mw.T])
    steps_mw = np.diff(values_mw, axis=1)
    refuse_if(values_mw.min(axis=1) < floor_mw - _SHAPE_TOLERANCE_MW, "falls as more power is lost")
    bends_down = (np.diff(steps_mw, axis=1) < -_SHAPE_TOLERANCE_MW).any(axis=1)
    jumps = values_mw[:, 0] > floor_mw + _SHAPE_TOLERANCE_MW
    refuse_if(bends_down | jumps, "is not convex in the lost power")

    slope = np.maximum.accumulate(steps_mw / np.diff(knots_mw, axis=1).clip(1e-5), axis=1).clip(0)
    curves.slope[row, lost, 1:] = slope
    curves.intercept_mw[row, lost] = np.column_stack([floor_mw, values_mw[:, :-1] - slope * knots_mw[:, :-1]])
    return curves
