"""`tobit` and its variants (Sarvarizadeh and others, Cases II and III), each in the form that suits its estimator."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Bools, Floats
from fcuc_bench.baselines.constraints.generation import total_output_mw
from fcuc_bench.baselines.constraints.reserve import of_survivors, static_reserve, times_survivors
from fcuc_bench.baselines.formulations.corrective import corrective, hinged
from fcuc_bench.baselines.formulations.tobit_headroom import priced_headroom
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.ranges import Curves, no_curves
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Expr
from fcuc_bench.baselines.solver.problem import Formulation
from fcuc_bench.errors import InputError
from fcuc_bench.estimation.calling import Batched, Wrapped, at_first_level, wrapped
from fcuc_bench.estimation.estimators import (
    CertifiedTobit,
    HeadroomTobit,
    HingeEstimator,
    RocofTobit,
    analytical_estimator,
)
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import survivor_inertia

# Compact rows for the Tobit estimates whose threshold is a sum over the survivors. Most outages in a large fleet can
# never have a positive estimate, and they get only the static rule.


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


# The estimate b max(0, RoCoF - a) in the corrective rule (Sarvarizadeh and others, Cases II and III). With M the
# survivors' inertia, it is (b / M) max(0, p - a M).


def line_tobit(line: RocofTobit) -> Formulation:
    a, b = line.a_hz_per_s, line.b_mw_s_per_hz

    def over_slope(hour: Hour, ufls_mw: Expr, most_mw: Floats) -> Expr:
        of_units = times_survivors(hour.model, hour.fleet, ufls_mw, most_mw, hour.system.inertia_mw_s_per_hz)
        return (of_units + hour.system.store_inertia_mw_s_per_hz * ufls_mw[most_mw > 0]) * (1 / b)

    def rule(hour: Hour) -> None:
        system = hour.system
        threshold = Threshold(
            credit_mw=a * system.inertia_mw_s_per_hz,
            offset_mw=np.full(len(hour.index), a * system.store_inertia_mw_s_per_hz),
            most_mw=b * max(system.limits.rocof_hz_per_s - a, 0.0),
            steepest=lambda least_mw: b * max(a, 1e-9) / least_mw.clip(1e-12),
            over_slope=over_slope,
        )
        threshold_rule(hour, threshold)

    return hinged(line, rule if a >= 0 else None)


# Our certified estimate, max(0, lost power - the survivors' credits), in the corrective rule.


def certified_tobit(estimator: CertifiedTobit) -> Formulation:
    def rule(hour: Hour) -> None:
        offset_mw = estimator.damping_credit_mw(hour.demand_mw) + estimator.store_credit_mw
        threshold_rule(hour, Threshold(np.array(estimator.credit_mw), offset_mw, float(hour.system.p_max_mw.max())))

    return hinged(estimator, rule)


# A user's estimator in the corrective rule. For each set, it is sampled and replaced by its chords.

PIECES = 8
_SHAPE_TOLERANCE_MW = 1e-3
_BISECTIONS = 24


def sampled_tobit(estimator: Wrapped, system: System) -> Formulation:
    known: dict[tuple[bytes, float], tuple[Floats, Floats]] = {}

    def curves(online: Bools, demand_mw: Floats) -> Curves:
        if not len(online):
            return no_curves(online)
        keys = [(row.tobytes(), d * estimator.by_demand) for row, d in zip(online, demand_mw, strict=True)]
        if new := list({key: k for k, key in enumerate(keys) if key not in known}.values()):
            found = _probe(system, estimator, online[new], demand_mw[new])
            known.update(zip((keys[k] for k in new), zip(*found, strict=True), strict=True))
        return Curves(*(np.array(part) for part in zip(*(known[key] for key in keys), strict=True)))

    return dataclasses.replace(corrective(curves), symmetric=estimator.symmetric)


def _probe(system: System, call: Batched, online: Bools, demand_mw: Floats) -> Curves:
    """Find where each curve leaves zero, then take its chords from there to the unit's largest output."""
    row, lost = online.nonzero()
    curves = Curves(*np.zeros((2, *online.shape, PIECES)))
    if not len(row):
        return curves

    def estimate(lost_mw: Floats, others_mw: Floats = system.p_min_mw) -> Floats:
        dispatch_mw = online[row] * others_mw
        dispatch_mw[np.arange(len(row)), lost] = lost_mw
        values_mw = call(dispatch_mw, demand_mw[row])[np.arange(len(row)), lost]
        refuse(~np.isfinite(values_mw), "is not a finite number")
        return values_mw.clip(0)

    def refuse(bad: Bools, cause: str) -> None:
        for k in np.flatnonzero(bad):
            members = ", ".join(np.array(system.unit_names)[online[row[k]]])
            raise InputError(
                f"The estimate for the outage of {system.unit_names[lost[k]]}, with {members} online, {cause}. "
                "The MIP takes any function of which units survive that is convex and never falling in the "
                "lost power. The method 'learned' takes any function at all."
            )

    cap_mw = system.limits.rocof_hz_per_s * survivor_inertia(system, online)[row, lost]
    low_mw = system.p_min_mw[lost]
    top_mw = high_mw = np.maximum(np.minimum(system.p_max_mw[lost], cap_mw), low_mw)
    moved = np.abs(estimate(top_mw) - estimate(top_mw, system.p_max_mw)) > _SHAPE_TOLERANCE_MW
    refuse(moved, "depends on the other units' output")
    floor_mw = estimate(low_mw)
    for _ in range(_BISECTIONS):
        middle_mw = (low_mw + high_mw) / 2
        risen = estimate(middle_mw) > floor_mw + 1e-9
        low_mw, high_mw = np.where(risen, low_mw, middle_mw), np.where(risen, middle_mw, high_mw)
    knots_mw = np.linspace(high_mw, top_mw, PIECES, axis=1)
    values_mw = np.column_stack([estimate(knot_mw) for knot_mw in knots_mw.T])
    steps_mw = np.diff(values_mw, axis=1)
    refuse((values_mw.min(axis=1) < floor_mw - _SHAPE_TOLERANCE_MW), "falls as more power is lost")
    bends_down = (np.diff(steps_mw, axis=1) < -_SHAPE_TOLERANCE_MW).any(axis=1)
    refuse(bends_down | (values_mw[:, 0] > floor_mw + _SHAPE_TOLERANCE_MW), "is not convex in the lost power")
    slope = np.maximum.accumulate(steps_mw / np.diff(knots_mw, axis=1).clip(1e-5), axis=1).clip(0)
    curves.slope[row, lost, 1:] = slope
    curves.intercept_mw[row, lost] = np.column_stack([floor_mw, values_mw[:, :-1] - slope * knots_mw[:, :-1]])
    return curves


_BY_KIND: dict[type, Callable[[Any], Formulation]] = {
    RocofTobit: line_tobit,
    HeadroomTobit: priced_headroom,
    CertifiedTobit: certified_tobit,
    HingeEstimator: hinged,
}


def prepare_analytical(system: System, settings: Settings) -> Settings:
    return settings if settings.estimator else dataclasses.replace(settings, estimator=analytical_estimator(system))


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    assert settings.estimator is not None
    for kind in type(settings.estimator).__mro__:
        if kind in _BY_KIND:
            return _BY_KIND[kind](settings.estimator)
    model, note = at_first_level(settings.estimator, scenario)
    return dataclasses.replace(sampled_tobit(wrapped(scenario.system, model), scenario.system), note=note)
