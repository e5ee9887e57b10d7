"""The model of the relays' steps, and its fit to simulated events."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.optimize import minimize
from scipy.special import expit

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Expr, as_expr, stack
from fcuc_bench.baselines.solver.user_rule import RuleMethod, formulation
from fcuc_bench.model import System

# The model. The relays shed one of a few shares of demand, and each step up comes at a threshold of the lost power. A
# threshold is the least of some planes in what survives. A binary for each event and step says that it is passed.

# A governor counts with what it gives by then, at each of these drops, if it has the headroom.
_RESPONSE_S = 2.0
_DROPS_HZ = np.array([1.0, 2.5])
# The places of some features.
RESPONSE, HEADROOM, ROOM = 3, 5, 6
# The last features are the hour's demand and a constant. Only their weights may be negative.
SIGNED = 2
# The share of the first step's width over which `smoothed` climbs it.
_RAMP = 0.25


@dataclass(frozen=True, eq=False)
class Steps:
    """Below threshold k the relays shed `shares[k]` of demand, and beyond them all the last share.

    `weights` are by threshold, plane and feature. `widths_mw`, by event and threshold, is how much more may be lost
    on the next step.
    """

    shares: Floats
    weights: Floats
    widths_mw: Floats
    note: str = ""

    @property
    def method(self) -> RuleMethod:
        return formulation(self.rule, "relay-steps")

    @property
    def smoothed(self) -> RuleMethod:
        """The first step alone, as a steep ramp. It has no binaries, so a large fleet's MIP is quick."""

        def rule(hour: Hour) -> None:
            beyond = hour.variables(len(hour.events), name="beyond")
            unit_mw = hour.system.p_max_mw.mean()
            ramp_mw = (_RAMP * self.widths_mw[:, 0]).clip(0.01 * unit_mw, unit_mw)
            hour.require((hour.events.loss_mw - ramp_mw * beyond)[:, None] <= _planes_mw(hour, self.weights[:1])[0])
            hour.shed(beyond * self.shares[1] * hour.demand_mw)
            _pay_for_darkness(hour)

        return formulation(rule, "first step")

    def rule(self, hour: Hour) -> None:
        passed = hour.variables((len(hour.events), len(self.weights)), upper=1, integer=True, name="passed")
        hour.require(passed[:, 1:] <= passed[:, :-1], name="order")
        for k, planes_mw in enumerate(_planes_mw(hour, self.weights)):
            beyond_mw = (passed[:, k:] * self.widths_mw[:, k:]).sum(1)
            hour.require((hour.events.loss_mw - beyond_mw)[:, None] <= planes_mw, name="threshold")
        hour.shed(passed @ (np.diff(self.shares) * hour.demand_mw))
        _pay_for_darkness(hour)

    def thresholds_mw(self, seen: Floats) -> Floats:
        """From features (..., features) to (..., thresholds)."""
        return np.asarray(np.einsum("...f,kpf->...kp", seen, self.weights).min(axis=-1))


def _pay_for_darkness(hour: Hour) -> None:
    """A store or a plant whose trip leaves no inertia blacks the island out, however little it loses."""
    events = hour.system.events
    if (at_risk := events.lost_share.any(axis=1) & (events.store_inertia_mw_s_per_hz == 0)).any():
        dark = hour.variables(len(events), upper=at_risk, name="dark")
        hour.require(dark + hour.events.of_survivors(hour.on) >= 1, where=at_risk, name="dark")
        hour.shed(dark * hour.system.protection.blackout_factor * hour.demand_mw)


def _planes_mw(hour: Hour, weights: Floats) -> list[Expr]:
    """For each threshold, by event and plane. A variable for the whole fleet's part keeps the rows short."""

    def capped(most_mw: Expr, headroom_mw: Expr) -> Expr:
        given_mw = hour.variables(most_mw.shape, upper=hour.system.p_max_mw, name="response")
        hour.require(given_mw <= most_mw, given_mw <= headroom_mw, name="response")
        return given_mw

    by_unit, by_event = _parts(hour, capped)
    planes_mw = []
    for own in weights:
        unit_mw, fleet_mw = (by_unit @ own.T).compressed(), hour.variables(len(own), name="fleet")
        hour.require(fleet_mw <= unit_mw.sum(0), name="fleet")
        planes_mw.append((fleet_mw - ~hour.events.survives @ unit_mw + by_event @ own.T).compressed())
    return planes_mw


def features(hour: Hour) -> Floats:
    """By row, event and feature, for an hour that has numbers in the place of variables."""
    by_unit, by_event = _parts(hour, lambda one, other: as_expr(np.minimum(one.constant, other.constant)))
    return np.asarray(hour.events.survives @ by_unit.constant + by_event.constant)


def _parts(hour: Hour, capped: Callable[[Expr, Expr], Expr]) -> tuple[Expr, Expr]:
    """What each unit adds to each feature if it survives, and what else each event has. All are about as large as MW.

    `capped` takes the lesser of two arrays.
    """
    system, events = hour.system, hour.events
    quick_mw_per_hz = _quick_gains(system) * hour.on
    headroom_mw = system.p_max_mw * hour.on - hour.output_mw
    given_mw = capped(quick_mw_per_hz[..., None, :] * _DROPS_HZ[:, None], headroom_mw[..., None, :])
    of_units = [
        system.inertia_mw_s_per_hz * hour.on,
        quick_mw_per_hz,
        0.1 * system.gain_mw_per_hz * hour.on,
        *(given_mw[..., k, :] for k in range(len(_DROPS_HZ))),
        headroom_mw,
    ]
    # An event that cannot happen loses nothing, and must not be held to a threshold below that.
    of_events = [
        *(events.battery_room_mw, events.plant_room_mw, events.pumping_mw)[: 1 + 2 * system.converters_take_part],
        0.1 * events.happens * np.asarray(hour.demand_mw)[..., None],
        0.1 * events.happens * system.scale_mw,
    ]
    no_unit, no_event = np.zeros(hour.on.shape), np.zeros(events.happens.shape)
    store_inertia = no_event + system.events.store_inertia_mw_s_per_hz
    by_unit = stack([*of_units, *[no_unit] * len(of_events)], -1)
    return by_unit, stack([store_inertia, *[no_event] * (len(of_units) - 1), *of_events], -1)


@lru_cache(maxsize=8)
def _quick_gains(system: System) -> Floats:
    time_s = np.linspace(0, _RESPONSE_S, 21)
    lags = (np.trim_zeros([unit.a2_s2, unit.a1_s, 1.0], "f") for unit in system.units)
    leads = (np.trim_zeros([unit.b1_s, 1.0], "f") for unit in system.units)
    reached = [signal.step((lead, lag), T=time_s)[1][-1] for lead, lag in zip(leads, lags, strict=True)]
    return np.asarray(system.gain_mw_per_hz * np.clip(reached, 0, None))


# Fit the steps to simulated events.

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
