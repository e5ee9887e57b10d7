"""Fit the steps to simulated events."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from fcuc_bench.baselines.formulations.relay_steps.steps import HEADROOM, RESPONSE, ROOM, SIGNED, Steps
from fcuc_bench.support.arrays import Bools, Floats, Ints
from fcuc_bench.system import System

_MOST_STEPS, _PLANES = 5, 2
# A share is a step if so many events shed it. Of two that are this near, the higher stands for both.
_COMMON, _NEAR = 0.004, 0.012
# How soft a threshold is while it is fitted, as shares of the mean loss.
_BLURS = 0.06, 0.015
# A MIP goes to the very edge of a threshold, so one that is too high counts this much more than one too low.
_CAUTION = 20.0


class Samples(NamedTuple):
    """A row for each event that happens. `share` is what the score charges for it, over demand."""

    event: Ints
    features: Floats
    loss_mw: Floats
    share: Floats


def fit_steps(system: System, samples: Samples, earlier: Steps | None) -> Steps:
    shares = _common_shares(samples.share)
    same = earlier is not None and np.array_equal(earlier.shares[:-1], shares)
    weights = [
        _fit_threshold(samples, samples.share <= share + 1e-9, earlier.weights[k] if earlier and same else None)
        for k, share in enumerate(shares)
    ]
    beyond = samples.share[samples.share > shares[-1] + 1e-9]
    last_share = beyond.mean() if len(beyond) else system.protection.blackout_factor
    steps = Steps(np.append(shares, last_share), np.array(weights), np.zeros(0))
    return Steps(steps.shares, steps.weights, _widths_mw(system, steps.thresholds_mw(samples.features), samples.event))


def _common_shares(share: Floats) -> Floats:
    values, counts = np.unique(share[(share > 0) & (share < 1)].round(9), return_counts=True)
    common = counts >= _COMMON * len(share)
    values, counts = values[common], counts[common]
    apart = np.diff(values, append=np.inf) > _NEAR
    kept = values[apart][np.argsort(-counts[apart], kind="stable")[: _MOST_STEPS - 1]]
    return np.append(0.0, np.sort(kept))


def _fit_threshold(samples: Samples, within: Bools, start: Floats | None) -> Floats:
    """Logistic regression on how far the loss is below a soft least of planes."""
    seen, loss_mw = samples.features, samples.loss_mw
    sign, weight = np.where(within, 1.0, -1.0), np.where(within, 1.0, _CAUTION) / len(within)

    def misfit(flat: Floats, blur_mw: float) -> tuple[float, Floats]:
        planes = -seen @ flat.reshape(_PLANES, -1).T / blur_mw
        least = np.logaddexp.reduce(planes, axis=1)
        margin = sign * (-least - loss_mw / blur_mw)
        slopes = np.exp(planes - least[:, None]) * (-weight * sign * expit(-margin) / blur_mw)[:, None]
        return float(weight @ np.logaddexp(0, -margin)), (slopes.T @ seen).ravel()

    count = seen.shape[1]
    blurs = _BLURS if start is None else _BLURS[-1:]
    if start is None:
        # One plane begins on the governors' response, and the other on headroom.
        start = np.full((_PLANES, count), 0.05)
        start[0, RESPONSE], start[1, HEADROOM] = 0.8, 1.0
        start[:, ROOM:-SIGNED] = [[0.8], [1.0]]
    bounds = ([(0, None)] * (count - SIGNED) + [(None, None)] * SIGNED) * _PLANES
    flat = start.ravel()
    for blur_mw in np.multiply(blurs, loss_mw.mean()):
        flat = minimize(misfit, flat, (blur_mw,), "L-BFGS-B", jac=True, bounds=bounds, options={"maxiter": 80}).x
    return np.asarray(flat).reshape(_PLANES, count)


def _widths_mw(system: System, thresholds_mw: Floats, event: Ints) -> Floats:
    """Nearly the most that was seen. A narrower step makes the MIP quicker, and errs on the side of more shedding."""
    most_mw = system.events.most_loss_mw(system)
    widths_mw = np.zeros((len(most_mw), thresholds_mw.shape[1]))
    for own, own_mw in enumerate(most_mw):
        if (event == own).any():
            gaps_mw = np.diff(thresholds_mw[event == own].clip(max=own_mw), axis=1)
            widths_mw[own, :-1] = np.quantile(gaps_mw, 0.98, axis=0).clip(0)
    # The last step must hold any loss, even where a threshold is below nothing.
    widths_mw[:, -1] = most_mw + system.scale_mw
    return widths_mw
