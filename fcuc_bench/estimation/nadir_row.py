"""Fit a logistic classifier of the nadir to our simulator."""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from fcuc_bench.errors import InputError
from fcuc_bench.estimation import operating_points as points
from fcuc_bench.estimation.features import outage_features
from fcuc_bench.frequency import frequency_nadir
from fcuc_bench.support.arrays import Floats
from fcuc_bench.system import System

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
