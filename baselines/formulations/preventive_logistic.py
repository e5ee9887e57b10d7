"""`preventive-logistic`: static reserve, and a logistic classifier's constraint that keeps the nadir within a limit.

From github.com/Miadsrv/FrequencyConstrainedUC. For every outage, with p the lost power, and H, K and R the survivors'
inertia, gain and headroom (see `published.py`):

    R >= p        w0 + w1 H + w2 K + w3 p + w4 R >= 0

The weights are the classifier's "plane". They are published for La Palma at several allowed drops. For any other
system or drop, they are fitted here to our simulator.
"""

import dataclasses
from functools import lru_cache, partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import add_total_output
from fcuc_bench.baselines.constraints.reserve import add_static_reserve_constraints
from fcuc_bench.baselines.formulations.published import (
    NADIR_PLANES,
    Plane,
    allowed_drop_hz,
    commitment_features,
    is_published_system,
    plane_expression,
)
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, no_curves
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation, Problem
from fcuc_bench.errors import InputError
from fcuc_bench.estimation import sampling
from fcuc_bench.estimation.estimators import outage_features, unit_inertia_and_gain
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import frequency_nadir

_DRAWN_DISPATCHES = 200_000
_TRAINING_DISPATCHES = 5000
# This penalty keeps the weights finite where the two classes can be told apart exactly.
_RIDGE = 1e-6


def prepare(system: System, settings: Settings) -> Settings:
    """Return the settings with the plane, and a note on where it comes from, as their `model`."""
    if settings.model is not None:
        return settings
    drop_hz = allowed_drop_hz(system, settings)
    if is_published_system(system) and drop_hz in NADIR_PLANES:
        return dataclasses.replace(settings, model=(NADIR_PLANES[drop_hz], ""))
    plane, accuracy = fit_nadir_plane(system, drop_hz)
    note = (
        f"No classifier is published for this system at {drop_hz:g} Hz. It was fitted to our simulator, and is right "
        f"on {accuracy:.1%} of held-out outages."
    )
    return dataclasses.replace(settings, model=(plane, note))


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    """Return the formulation for the plane that `prepare` chose."""
    plane, note = settings.model
    return Formulation(
        rule=partial(add_nadir_constraints, plane),
        dispatcher=MeritOrder(partial(_narrow_ranges, plane)),
        note=note,
        infeasible_reason="no set of units holds static reserve and keeps the nadir within the allowed drop",
    )


def add_nadir_constraints(plane: Plane, hour: Hour) -> None:
    """Require static reserve, and that the plane is not negative for the outage of any unit that runs."""
    system = hour.system
    generation_mw = add_total_output(hour.model, hour.fleet)
    add_static_reserve_constraints(hour.model, system, hour.fleet, generation_mw, np.zeros(len(hour.index)))
    # For a unit that is off, p is 0 and R is not negative, so the plane is at least this.
    least_if_off = plane.constant + np.dot([plane.inertia, plane.gain], unit_inertia_and_gain(system)).clip(max=0).sum()
    value = plane_expression(system, plane, hour.fleet, generation_mw)
    hour.require(value >= min(least_if_off, 0.0) * (1 - hour.on), name="nadir")


def _narrow_ranges(
    plane: Plane, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats
) -> Narrowed:
    """Return the ranges of fixed commitments under both constraints.

    At a fixed generation the plane is a line in p, so it caps each output, or else gives it a floor. The plane never
    rises with p nor falls with R, so generating more than is needed never helps.
    """
    features = commitment_features(problem.scenario, hour, online, low_mw)
    intercept, slope = features.line(plane)
    if slope < 0:
        high_mw = np.minimum(high_mw, intercept / -slope) * online
    else:
        low_mw = np.maximum(low_mw, -intercept / max(slope, 1e-12)) * online
    holds_reserve = ((features.spare_mw >= -SLACK_MW) | ~online).all(axis=1)
    possible = holds_reserve & (low_mw.sum(axis=1) <= features.generation_mw + SLACK_MW)
    return Narrowed(low_mw, high_mw, no_curves(online), possible)


@lru_cache(maxsize=16)
def fit_nadir_plane(system: System, drop_hz: float) -> tuple[Plane, float]:
    """Return a plane that is not negative where the simulated drop is within the limit, and its accuracy.

    The accuracy is that on the outages of one dispatch in five, which are held out of the fit.
    """
    dispatch_mw = _training_dispatches_mw(system)
    online = dispatch_mw > 0
    features = outage_features(system, dispatch_mw)[online]
    nadir_hz = frequency_nadir(system, dispatch_mw, dispatch_mw.sum(axis=1))[online]
    within_limit = nadir_hz >= system.nominal_hz - drop_hz
    dispatch_index, _ = online.nonzero()
    held_out = dispatch_index % 5 == 0
    weights = _logistic_regression(features[~held_out], within_limit[~held_out].astype(np.float64))
    correct = (weights[0] + features @ weights[1:] >= 0) == within_limit
    return Plane(*weights.tolist()), float(correct[held_out].mean())


def _training_dispatches_mw(system: System) -> Floats:
    """Return seeded dispatches that keep the RoCoF limit and static reserve."""
    rng = np.random.default_rng(0)
    levels_mw = sampling.output_levels(system, sampling.default_step_mw(system) / 10)
    drawn_mw = sampling.grid_points(system, levels_mw, _DRAWN_DISPATCHES, rng)
    secure = sampling.is_secure_point(system, drawn_mw)
    if secure.sum() < 5:
        raise InputError(
            f"{system.name}: found no dispatch with static reserve within the RoCoF limit to fit a classifier on."
        )
    dispatch_mw = rng.permutation(drawn_mw[secure])
    # Dispatches in the range of demand come first, and others make up the number.
    order = np.argsort(~sampling.is_feasible_point(system, dispatch_mw), kind="stable")
    return rng.permutation(dispatch_mw[order][:_TRAINING_DISPATCHES])


def _logistic_regression(features: Floats, labels: Floats) -> Floats:
    """Return the weights of (1, H, K, p, R) for labels of 0 or 1. That of p is at most 0, and that of R at least 0."""
    if labels.min() == labels.max():
        return np.array([2 * labels[0] - 1, 0, 0, 0, 0])
    mean = features.mean(axis=0)
    std = features.std(axis=0).clip(1e-9)
    design = np.column_stack([np.ones(len(labels)), (features - mean) / std])

    def loss_and_gradient(weights: Floats) -> tuple[float, Floats]:
        logits = design @ weights
        loss = (np.logaddexp(0, logits) - labels * logits).mean() + _RIDGE * weights @ weights
        return loss, (expit(logits) - labels) @ design / len(labels) + 2 * _RIDGE * weights

    bounds = [(None, None), (None, None), (None, None), (None, 0), (0, None)]
    fit = minimize(loss_and_gradient, np.zeros(5), jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-12})
    slopes = fit.x[1:] / std
    return np.append(fit.x[0] - slopes @ mean, slopes)
