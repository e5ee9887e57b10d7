"""Fit the model of `relay-steps` to simulated events.

The relays shed one of a few shares of demand. The model has a threshold of the lost power for each step up, which is
the least of two "planes": linear functions of the features of what survives the event.

The events come from dispatches near good ones on training days. A MIP exploits every error of its model, so later
rounds add the dispatches that the model itself prefers, and fit again.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from fcuc_bench._util.arrays import Bools, Floats, Ints
from fcuc_bench.baselines.constraints.generation import Fleet
from fcuc_bench.baselines.constraints.storage import batteries_from_state, battery_state_mw
from fcuc_bench.baselines.formulations.guides import headroom_plan
from fcuc_bench.baselines.formulations.relay_steps import (
    FIRST_ROOM_FEATURE,
    HEADROOM_FEATURE,
    RESPONSE_FEATURE,
    SIGNED_FEATURE_COUNT,
    Steps,
    feature_values,
)
from fcuc_bench.baselines.formulations.standard import NO_RESERVE
from fcuc_bench.baselines.oracles.racing import Annealer, Candidates, candidates_from_commitments
from fcuc_bench.baselines.settings import Settings
from fcuc_bench.baselines.solver.dispatch.annealing import Cooling
from fcuc_bench.baselines.solver.dispatch.rule_lp import dispatch_by_rule
from fcuc_bench.baselines.solver.hour import Hour
from fcuc_bench.baselines.solver.milp.model import Model, as_expr
from fcuc_bench.baselines.solver.problem import Problem
from fcuc_bench.baselines.solver.search.neighbourhood import neighbours
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.physics.frequency import battery_room_mw, charged_ufls_by_event

# The training days are planned at these multiples of the price of UFLS, in turn.
_PRICE_FACTORS = (1, 3, 10)
_NEIGHBOURS_PER_HOUR = 3
_COOLING = Cooling(40, 0.02)
# Each dispatch is simulated once for each of these standard deviations of noise, as shares of the units' ranges.
_FIRST_NOISE_SHARES = (0, 0.03, 0.1, 0.1, 0.3)
_LATER_NOISE_SHARES = (0, 0.02)
_LATER_ROUNDS = 2

_MOST_THRESHOLDS = 5
_PLANES = 2
# A share of demand is a step if at least this part of the events shed it.
_LEAST_FREQUENCY = 0.004
# Of two shares that are this near, the higher stands for both.
_LEAST_GAP = 0.012
# How soft a threshold is in each stage of its fit, as shares of the mean loss.
_BLUR_SHARES = (0.06, 0.015)
# A MIP goes to the very edge of a threshold, so one that is too high counts this much more than one that is too low.
_TOO_HIGH_WEIGHT = 20.0


class Samples(NamedTuple):
    """A row for each simulated event. `event` is its index, and `share` is the shedding charged for it, over demand."""

    event: Ints
    features: Floats
    loss_mw: Floats
    share: Floats


def train_steps(system: System, days: Sequence[Scenario], note: str) -> Steps:
    """Return the steps fitted on these days, which are under the relays. All draws are seeded."""
    rng = np.random.default_rng(0)
    usable_days = []
    for k, day in enumerate(days):
        candidates = _good_dispatches(day, _PRICE_FACTORS[k % len(_PRICE_FACTORS)], rng)
        if candidates is not None:
            usable_days.append((day, candidates))
    if not usable_days:
        raise InputError(f"relay-steps cannot be fitted to {system.name}: no training day has a valid schedule.")

    batches = []
    for day, candidates in usable_days:
        batches.append(_simulate(day, candidates, candidates.dispatch_mw, _FIRST_NOISE_SHARES, rng))
    steps = _fit_steps(system, batches, None)
    for _ in range(_LATER_ROUNDS):
        for day, candidates in usable_days:
            preferred_mw = _preferred_dispatches_mw(day, candidates, steps)
            batches.append(_simulate(day, candidates, preferred_mw, _LATER_NOISE_SHARES, rng))
        steps = _fit_steps(system, batches, steps)
    return dataclasses.replace(steps, note=note)


def _good_dispatches(day: Scenario, price_factor: float, rng: np.random.Generator) -> Candidates | None:
    """Return each hour's commitment in a MIP's plan and a few near it, each with its dispatch annealed a little.

    Returns None if the MIP finds no plan.
    """
    budget = Settings().start_budget()
    plan_mw = headroom_plan(day, price_factor, budget.no_tighter_than(0.01))
    if plan_mw is None:
        return None
    online = plan_mw[:, day.system.unit_columns] > 0
    by_hour = [np.vstack([online[t], rng.permutation(neighbours(online, t))]) for t in range(day.hours)]
    hour = np.arange(day.hours).repeat([len(commitments) for commitments in by_hour])
    candidates = candidates_from_commitments(
        day, plan_mw, hour, np.vstack(by_hour), plan_mw[hour, day.system.battery_columns]
    )
    place_in_hour = candidates.commitments.rank(np.arange(len(candidates.hour), dtype=np.float64))
    candidates = candidates.take(np.flatnonzero(place_in_hour <= _NEIGHBOURS_PER_HOUR))
    Annealer(day, rng, 1.0).improve(candidates, np.arange(len(candidates.hour)), _COOLING, budget)
    return candidates


def _preferred_dispatches_mw(day: Scenario, candidates: Candidates, steps: Steps) -> Floats:
    """Return the model's own dispatch of the same commitments, which shows where it is too bold."""
    problem = Problem(day, steps.method.formulation(day, Settings()))
    batteries_mw = _battery_state_mw(day.system, candidates.dispatch_mw, candidates.level_mwh)
    dispatch_mw = candidates.dispatch_mw.copy()
    dispatch_mw[:, day.system.unit_columns] = dispatch_by_rule(problem, candidates.hour, candidates.boxes, batteries_mw)
    return dispatch_mw


def _simulate(
    day: Scenario, candidates: Candidates, dispatch_mw: Floats, noise_shares: Sequence[float], rng: np.random.Generator
) -> Samples:
    """Return the events of noisy copies of each dispatch. A copy keeps the units' ranges and their total output."""
    system = day.system
    units = system.unit_columns
    rows = np.arange(len(candidates.hour)).repeat(len(noise_shares))
    copies = candidates.take(rows)
    boxes = copies.boxes
    dispatch_mw = dispatch_mw[rows]
    range_mw = boxes.high_mw - boxes.low_mw
    noise_mw = rng.normal(size=range_mw.shape) * np.resize(noise_shares, len(rows))[:, None] * range_mw
    total_mw = dispatch_mw[:, units].sum(axis=1).clip(boxes.least_mw, boxes.most_mw)
    same_total = boxes._replace(least_mw=total_mw, most_mw=total_mw)
    dispatch_mw[:, units] = same_total.nearest(dispatch_mw[:, units] + noise_mw)

    hour = numeric_hour(day, copies.hour, dispatch_mw, copies.level_mwh)
    demand_mw = day.demand_mw[copies.hour]
    loss_mw = hour.events.loss_mw.constant
    shed_mw = charged_ufls_by_event(system, dispatch_mw, day.series_mw[copies.hour], copies.level_mwh)
    has_inertia = hour.events.inertia_mw_s_per_hz.constant > 0
    row, event = np.nonzero((loss_mw > 0) & has_inertia & (demand_mw > 0)[:, None])
    return Samples(event, feature_values(hour)[row, event], loss_mw[row, event], shed_mw[row, event] / demand_mw[row])


def numeric_hour(day: Scenario, hour: Ints, dispatch_mw: Floats, level_mwh: Floats) -> Hour:
    """Return a batched `Hour` that has these dispatches, as numbers, in the place of its variables."""
    units_mw = dispatch_mw[:, day.system.unit_columns]
    batteries = batteries_from_state(_battery_state_mw(day.system, dispatch_mw, level_mwh))
    fleet = Fleet(as_expr(units_mw > 0), as_expr(units_mw), as_expr(0.0), hour, batteries)
    return Hour(Problem(day, NO_RESERVE), Model(), fleet, slice(None), None)


def _battery_state_mw(system: System, dispatch_mw: Floats, level_mwh: Floats) -> Floats:
    """Return the batteries' room, discharge and charge in each dispatch."""
    return battery_state_mw(dispatch_mw[:, system.battery_columns], battery_room_mw(system, dispatch_mw, level_mwh))


def _fit_steps(system: System, batches: list[Samples], earlier: Steps | None) -> Steps:
    """Return the steps fitted to all samples. The fit starts from an earlier one, if that has the same shares."""
    samples = Samples._make(map(np.concatenate, zip(*batches, strict=True)))
    shares = _common_shares(samples.share)
    starts: list[Floats | None] = [None] * len(shares)
    if earlier is not None and np.array_equal(earlier.shares[:-1], shares):
        starts = list(earlier.weights)
    weights = np.array(
        [
            _fit_threshold(samples, samples.share <= share + 1e-9, start)
            for share, start in zip(shares, starts, strict=True)
        ]
    )
    shares_beyond = samples.share[samples.share > shares[-1] + 1e-9]
    last_share = shares_beyond.mean() if len(shares_beyond) else system.protection.blackout_factor
    thresholds_mw = np.einsum("...f,kpf->...kp", samples.features, weights).min(axis=-1)
    return Steps(np.append(shares, last_share), weights, _step_widths_mw(system, thresholds_mw, samples.event))


def _common_shares(share: Floats) -> Floats:
    """Return 0 and the shares of demand that are most often shed, in rising order."""
    values, counts = np.unique(share[(share > 0) & (share < 1)].round(9), return_counts=True)
    common = counts >= _LEAST_FREQUENCY * len(share)
    values = values[common]
    counts = counts[common]
    distinct = np.diff(values, append=np.inf) > _LEAST_GAP
    most_common_first = np.argsort(-counts[distinct], kind="stable")
    return np.append(0.0, np.sort(values[distinct][most_common_first[: _MOST_THRESHOLDS - 1]]))


def _fit_threshold(samples: Samples, is_below: Bools, start: Floats | None) -> Floats:
    """Return the weights, by plane and feature, of a threshold that the samples marked `is_below` stay under.

    It is a logistic regression on how far each loss is below a soft minimum of the planes.
    """
    features = samples.features
    feature_count = features.shape[1]
    sign = np.where(is_below, 1.0, -1.0)
    sample_weight = np.where(is_below, 1.0, _TOO_HIGH_WEIGHT) / len(is_below)

    def misfit_and_gradient(weights: Floats, blur_mw: float) -> tuple[float, Floats]:
        minus_planes = -features @ weights.reshape(_PLANES, -1).T / blur_mw
        minus_threshold = np.logaddexp.reduce(minus_planes, axis=1)
        margin = sign * (-minus_threshold - samples.loss_mw / blur_mw)
        plane_share = np.exp(minus_planes - minus_threshold[:, None])
        slopes = plane_share * (-sample_weight * sign * expit(-margin) / blur_mw)[:, None]
        return float(sample_weight @ np.logaddexp(0, -margin)), (slopes.T @ features).ravel()

    blur_shares = _BLUR_SHARES if start is None else _BLUR_SHARES[-1:]
    if start is None:
        # One plane begins on the governors' response, and the other on headroom.
        start = np.full((_PLANES, feature_count), 0.05)
        start[0, RESPONSE_FEATURE] = 0.8
        start[1, HEADROOM_FEATURE] = 1.0
        start[:, FIRST_ROOM_FEATURE:-SIGNED_FEATURE_COUNT] = [[0.8], [1.0]]
    bounds = ([(0, None)] * (feature_count - SIGNED_FEATURE_COUNT) + [(None, None)] * SIGNED_FEATURE_COUNT) * _PLANES
    weights = start.ravel()
    for blur_mw in np.multiply(blur_shares, samples.loss_mw.mean()):
        weights = minimize(
            misfit_and_gradient, weights, (blur_mw,), "L-BFGS-B", jac=True, bounds=bounds, options={"maxiter": 80}
        ).x
    return np.asarray(weights).reshape(_PLANES, feature_count)


def _step_widths_mw(system: System, thresholds_mw: Floats, sample_event: Ints) -> Floats:
    """Return each step's width, by event and threshold: nearly the widest gap that the samples have to the next one.

    A narrower step makes the MIP quicker, and errs on the side of more shedding.
    """
    most_loss_mw = system.events.most_loss_mw(system)
    widths_mw = np.zeros((len(most_loss_mw), thresholds_mw.shape[1]))
    for event in np.unique(sample_event):
        gaps_mw = np.diff(thresholds_mw[sample_event == event].clip(max=most_loss_mw[event]), axis=1)
        widths_mw[event, :-1] = np.quantile(gaps_mw, 0.98, axis=0).clip(0)
    # The last step must hold any loss, even where a threshold is negative.
    widths_mw[:, -1] = most_loss_mw + system.scale_mw
    return widths_mw
