"""`preventive-logistic`: static reserve, and a logistic classifier's constraint that keeps the nadir within a limit."""

import dataclasses
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import total_output_mw
from fcuc_bench.baselines.constraints.reserve import static_reserve
from fcuc_bench.baselines.formulations.published import (
    NADIR_ROWS,
    Row,
    allowed_drop_hz,
    is_published_system,
    row_expression,
    row_value,
    set_features,
)
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.merit_order import MeritOrder, Narrowed
from fcuc_bench.baselines.solver.dispatch.ranges import SLACK_MW, no_curves
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.problem import Formulation, Problem
from fcuc_bench.errors import InputError
from fcuc_bench.estimation import sampling as points
from fcuc_bench.estimation.estimators import outage_features, unit_shares
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import frequency_nadir

# Fit a logistic classifier of the nadir to our simulator.

_CANDIDATES, _DISPATCHES = 200_000, 5000
# Keeps the weights finite where the two classes can be told apart exactly.
_RIDGE = 1e-6


@lru_cache(maxsize=16)
def fit_nadir_row(system: System, drop_hz: float) -> tuple[tuple[float, ...], float]:
    """Weights of (1, H, K, p, R) that are not negative where the drop is within the limit, and their accuracy.

    The dispatches are seeded, and keep the RoCoF limit and static reserve. A fifth is held out for the accuracy.
    """
    rng = np.random.default_rng(0)
    candidates = points.grid_points(
        system, points.output_levels(system, points.default_step_mw(system) / 10), _CANDIDATES, rng
    )
    if (usable := points.secure(system, candidates)).sum() < 5:
        raise InputError(
            f"{system.name}: found no dispatch with static reserve within the RoCoF limit to fit a row on."
        )
    # Dispatches in the range of demand come first, and others make up the number.
    dispatch_mw = rng.permutation(candidates[usable])
    dispatch_mw = rng.permutation(
        dispatch_mw[np.argsort(~points.feasible(system, dispatch_mw), kind="stable")][:_DISPATCHES]
    )
    online = dispatch_mw > 0
    features = outage_features(system, dispatch_mw)[online]
    within = frequency_nadir(system, dispatch_mw, dispatch_mw.sum(axis=1))[online] >= system.nominal_hz - drop_hz
    held_out = online.nonzero()[0] % 5 == 0
    row = _logistic(features[~held_out], within[~held_out].astype(np.float64))
    return tuple(row.tolist()), float(((row[0] + features @ row[1:] >= 0) == within)[held_out].mean())


def _logistic(features: Floats, labels: Floats) -> Floats:
    """More lost power may not help, nor more reserve harm."""
    if labels.min() == labels.max():
        return np.array([2 * labels[0] - 1, 0, 0, 0, 0])
    centre, spread = features.mean(axis=0), features.std(axis=0).clip(1e-9)
    design = np.column_stack([np.ones(len(labels)), (features - centre) / spread])

    def loss(weights: Floats) -> tuple[float, Floats]:
        logits = design @ weights
        value = (np.logaddexp(0, logits) - labels * logits).mean() + _RIDGE * weights @ weights
        return value, (expit(logits) - labels) @ design / len(labels) + 2 * _RIDGE * weights

    bounds = [(None, None), (None, None), (None, None), (None, 0), (0, None)]
    weights = minimize(loss, np.zeros(5), jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-12}).x
    return np.append(weights[0] - (weights[1:] / spread) @ centre, weights[1:] / spread)


# `preventive-logistic`: static reserve, and a logistic classifier's row that keeps the nadir within a limit. From the
# authors' repository; see `published`. For every outage, R >= p and w0 + w . (H, K, p, R) >= 0.


def prepare(system: System, settings: Settings) -> Settings:
    if settings.model is not None:
        return settings
    drop_hz = allowed_drop_hz(system, settings)
    if is_published_system(system) and drop_hz in NADIR_ROWS:
        return dataclasses.replace(settings, model=(NADIR_ROWS[drop_hz], ""))
    row, accuracy = fit_nadir_row(system, drop_hz)
    note = (
        f"No row is published for this system at {drop_hz:g} Hz. It was fitted to our simulator, and is right on "
        f"{accuracy:.1%} of held-out outages."
    )
    return dataclasses.replace(settings, model=(row, note))


def formulation(scenario: Scenario, settings: Settings) -> Formulation:
    row, note = settings.model
    classifier = Classifier(row)
    return Formulation(
        rule=classifier.rule,
        dispatcher=MeritOrder(classifier.narrow, classifier.check),
        note=note,
        unmet="no set of units holds static reserve and keeps the nadir within the allowed drop",
    )


@dataclass(frozen=True)
class Classifier:
    """The row never rises with p nor falls with R, so generating more than is needed never helps."""

    row: Row

    def narrow(self, problem: Problem, hour: Ints, online: Bools, low_mw: Floats, high_mw: Floats) -> Narrowed:
        features = set_features(problem, hour, online, low_mw)
        intercept, slope = features.line(self.row)
        if slope < 0:
            high_mw = np.minimum(high_mw, intercept / -slope) * online
        else:
            low_mw = np.maximum(low_mw, -intercept / max(slope, 1e-12)) * online
        possible = ((features.spare_mw >= -SLACK_MW) | ~online).all(axis=1)
        return Narrowed(
            low_mw, high_mw, no_curves(online), possible & (low_mw.sum(axis=1) <= features.total_mw + SLACK_MW)
        )

    def check(self, problem: Problem, schedule_mw: Floats) -> tuple[Floats, Floats]:
        system = problem.scenario.system
        _, _, lost_mw, reserve_mw = np.moveaxis(outage_features(system, schedule_mw), -1, 0)
        short_mw = -row_value(system, self.row, schedule_mw) / max(abs(self.row[3]), abs(self.row[4]), 1e-9)
        return 0 * lost_mw, np.maximum(lost_mw - reserve_mw, short_mw) * (schedule_mw > 0)

    def rule(self, hour: Hour) -> None:
        system, model, fleet = hour.system, hour.model, hour.fleet
        total_mw = total_output_mw(model, fleet)
        static_reserve(model, system, fleet, total_mw, np.zeros(len(fleet.hour)))
        # For a unit that is off, p is 0 and R is not negative, so the row is at least this.
        lowest = self.row[0] + np.dot(self.row[1:3], unit_shares(system)).clip(max=0).sum()
        model.add("nadir", row_expression(system, self.row, fleet, total_mw) >= min(lowest, 0.0) * (1 - fleet.on))
