"""The two-stage track: an operator plays a plan that was made on the forecast against the real day.

The operator knows this hour's real demand, wind and sun, and only the forecast beyond it. Each hour it moves the
planned outputs to meet the real net demand. Only if load would go unserved does it add units to the commitment, which
is the (hours, units) array `on` of zeros and ones.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records, as_seed
from fcuc_bench.model import Scenario
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW, LIMIT, STORE_ENERGY, STORE_POWER
from fcuc_bench.model.store import advance_levels, battery_range_mw, output_between_mw
from fcuc_bench.model.unit import (
    advance_unit_state,
    allowed_fall_mw,
    allowed_rise_mw,
    may_run,
    online_inertia,
    rocof_cap_mw,
    running_cost_eur,
    start_cost_eur,
)
from fcuc_bench.physics.records import pack
from fcuc_bench.scenarios.registry import load_scenario
from fcuc_bench.scenarios.systems import SystemLike
from fcuc_bench.scoring.dispatch import rebalance
from fcuc_bench.scoring.feasibility import Needs, output_range, total_reach, violation_mw
from fcuc_bench.scoring.score import Score, as_schedule, schedule_levels_mwh, score, settle_schedule

_AHEAD_H = 24
_TOLERANCE_MW = 1e-6
# A plan that is this far above net demand curtails on purpose.
_CURTAILS_MW = 1e-4
# To put off a planned stop changes the commitment, so any start that serves comes first.
_LAST_RESORT_EUR = 1e9
# No public run has seeds this large.
_FIRST_TRIAL_SEED = 2**62


def play_plan(
    scenario: Scenario | str,
    plan: ArrayLike,
    seed: int = 0,
    *,
    shedding: str | None = None,
    system: SystemLike | None = None,
) -> Floats:
    """Play a plan against the real day, as an operator would who sees each hour's truth and only the forecast beyond.

    The commitment stays, and outputs move within the rules. Only where load would go unserved does another unit run.

    Args:
        scenario: The forecast, or its name.
        plan: A schedule for it in MW, (hours, N) or (hours, N + batteries).
        seed: Decides the real day, which is `scenario.realise(seed)`.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the day on: a `System`, its name or its file.

    Returns:
        What is really generated in MW, (hours, N + batteries).
    """
    day = load_scenario(scenario, shedding=shedding, system=system)
    return _play_on_real_day(day, _pack_plan(day, plan), day.realise(as_seed(seed)))


def score_plan(
    scenario: Scenario | str,
    plan: ArrayLike,
    seed: int = 0,
    *,
    shedding: str | None = None,
    system: SystemLike | None = None,
    dynamics_error: float | None = None,
) -> Score:
    """Score what `play_plan` generates on the real day, as the two-stage track does.

    Args:
        scenario: The forecast, or its name.
        plan: A schedule for it in MW, (hours, N) or (hours, N + batteries).
        seed: Decides the real day.
        shedding: What the score charges for: `optimal` UFLS, or what the `relays` shed. By default the system's own.
        system: A variant of the island to play the day on: a `System`, its name or its file.
        dynamics_error: By what share the real inertia, gains and blocks may differ, as in `score`.

    Returns:
        A `Score`.
    """
    day = load_scenario(scenario, shedding=shedding, system=system)
    result = score(day.realise(seed), play_plan(day, plan, seed), dynamics_error=dynamics_error, seed=seed)
    return dataclasses.replace(result, hint=clipping_of(day, plan))


def mean_score_eur(day: Scenario, plan: ArrayLike, trials: int) -> float:
    """Return a plan's mean score over days drawn from the error model, or on the day's actuals if it has them."""
    packed = _pack_plan(day, plan)
    scores_eur = []
    for trial in range(trials if day.actual_mw is None else 1):
        real_day = day.realise(_FIRST_TRIAL_SEED + trial)
        scores_eur.append(settle_schedule(real_day, _play_on_real_day(day, packed, real_day)).total_eur)
    return float(np.mean(scores_eur))


def unplanned_starts(day: Scenario, plan: ArrayLike, played_mw: Floats) -> int:
    """Return how often the operator brought in a unit that the plan had off."""
    unplanned = ((played_mw > 0) & (as_schedule(day, plan) <= 0))[:, day.system.unit_columns]
    return int((np.diff(unplanned, axis=0, prepend=False) & unplanned).sum())


def clipping_of(day: Scenario, plan: ArrayLike) -> str:
    """Return a note if the plan breaks limits of output, which the operator never does, and else an empty text."""
    plan_mw = as_schedule(day, plan)
    violations = settle_schedule(day, plan_mw).violations
    if not (violations[:, LIMIT].any() or violations[:, STORE_POWER : STORE_ENERGY + 1].any()):
        return ""
    return f"The plan breaks limits of output, and was played within them. {score(day, plan_mw).hint}".strip()


class _Plan(NamedTuple):
    """By hour: the planned outputs and the levels that they leave, and the forecast's least and most generation."""

    output_mw: Floats
    level_mwh: Floats
    available: Bools
    net_mw: Floats
    most_mw: Floats


class _Now(NamedTuple):
    """The state as an hour begins, and its real least and most generation. `status` is hours on (+) or off (-)."""

    hour: int
    status: Ints
    last_mw: Floats
    level_mwh: Floats
    net_mw: float
    most_mw: float


# Ranks a choice of added units: the MW of violation now, the MW of surplus in later hours, and a rough cost.
_Rank = tuple[float, float, float]


def _pack_plan(day: Scenario, plan: ArrayLike) -> _Plan:
    plan_mw = as_schedule(day, plan)
    level_mwh = schedule_levels_mwh(day, plan_mw)[1:].copy()
    return _Plan(plan_mw, level_mwh, day.in_service.copy(), day.net_demand_mw.copy(), day.most_generation_mw)


def _play_on_real_day(day: Scenario, plan: _Plan, real_day: Scenario) -> Floats:
    """Return what is really generated. The kernel changes the state in place, so it gets copies."""
    units, grid = pack(day.system)
    status = day.initial_hours.copy()
    last_mw = day.initial_mw.copy()
    level_mwh = day.first_level_mwh.copy()
    net_mw = real_day.net_demand_mw.copy()
    return _operate(units, grid, plan, status, last_mw, level_mwh, net_mw, real_day.most_generation_mw)


@kernel
def _operate(
    units: Records,
    grid: Records,
    plan: _Plan,
    status: Ints,
    last_mw: Floats,
    level_mwh: Floats,
    net_mw: Floats,
    most_mw: Floats,
) -> Floats:
    """Return the outputs on a day that really needs from `net_mw` to `most_mw`. It advances the state in place."""
    played_mw = np.zeros_like(plan.output_mw)
    on = (plan.output_mw[:, : len(units)] > 0).astype(np.float64)
    for t in range(len(played_mw)):
        now = _Now(t, status, last_mw, level_mwh, net_mw[t], most_mw[t])
        _, high_mw, _ = _output_ranges_mw(units, grid, plan, now, on)
        if net_mw[t] - high_mw.sum() > BALANCE_TOLERANCE_MW:
            on = _with_more_units(units, grid, plan, now, on)
        _dispatch(units, grid, plan, now, on, played_mw[t])
        advance_unit_state(status, last_mw, played_mw[t])
        advance_levels(grid, level_mwh, played_mw[t])
    return played_mw


@kernel
def _output_ranges_mw(
    units: Records, grid: Records, plan: _Plan, now: _Now, on: Floats
) -> tuple[Floats, Floats, float]:
    """Return the least and most output of each unit and battery, and the MW by which even the least break a limit.

    A unit goes no higher than lets it come down in time for its stop, and for its later RoCoF caps.
    """
    t = now.hour
    low_mw = np.empty(plan.output_mw.shape[1])
    high_mw = np.empty(plan.output_mw.shape[1])
    excess_mw = output_range(units, grid, on[t], now.last_mw, low_mw, high_mw)
    still_running = on[t].copy()
    for later in range(t + 1, min(t + _AHEAD_H, len(on))):
        inertia = online_inertia(units, on[later])
        for i in range(len(units)):
            if still_running[i] and plan.available[later, i]:
                unit = units[i]
                fall_mw = allowed_fall_mw(unit, unit.p_min_mw)
                # The most in the hour before `later`, and from there back to now.
                top_mw = rocof_cap_mw(grid, unit, inertia) + fall_mw if on[later, i] else allowed_fall_mw(unit, 0.0)
                if later > t + 1:
                    top_mw += (later - t - 1) * fall_mw
                high_mw[i] = max(min(high_mw[i], top_mw), low_mw[i])
            still_running[i] *= on[later, i]
    for k in range(len(now.level_mwh)):
        low_mw[len(units) + k], high_mw[len(units) + k] = battery_range_mw(grid, k, now.level_mwh[k])
    return low_mw, high_mw, excess_mw


@kernel
def _dispatch(units: Records, grid: Records, plan: _Plan, now: _Now, on: Floats, output_mw: Floats) -> None:
    """Write this hour's outputs: the planned ones, with the imbalance shared in proportion to room, in three steps."""
    t = now.hour
    count = len(units)
    low_mw, high_mw, _ = _output_ranges_mw(units, grid, plan, now, on)
    for i in range(len(output_mw)):
        wanted_mw = plan.output_mw[t, i]
        if i >= count:
            wanted_mw = output_between_mw(grid, i - count, now.level_mwh[i - count], plan.level_mwh[t, i - count])
        output_mw[i] = min(max(wanted_mw, low_mw[i]), high_mw[i])
    curtails = plan.output_mw[t].sum() > plan.net_mw[t] + _CURTAILS_MW
    total_mw = min(max(output_mw.sum(), now.net_mw), now.most_mw) if curtails else now.net_mw
    # First the units move, but only so far that the next hour's planned outputs stay within their ramps.
    near_low_mw = output_mw.copy()
    near_high_mw = output_mw.copy()
    for i in range(count):
        near_low_mw[i] = low_mw[i]
        near_high_mw[i] = high_mw[i]
        if t + 1 < len(on) and plan.output_mw[t + 1, i] > 0:
            next_mw = plan.output_mw[t + 1, i]
            near_low_mw[i] = max(low_mw[i], next_mw - allowed_rise_mw(units[i], units[i].p_min_mw))
            near_high_mw[i] = min(high_mw[i], next_mw + allowed_fall_mw(units[i], next_mw))
    rebalance(near_low_mw, near_high_mw, total_mw, output_mw)
    # Then the units go as far as they may, and last the batteries leave their planned levels.
    rebalance(low_mw[:count], high_mw[:count], total_mw - output_mw[count:].sum(), output_mw[:count])
    rebalance(low_mw, high_mw, total_mw, output_mw)


@kernel
def _with_more_units(units: Records, grid: Records, plan: _Plan, now: _Now, on: Floats) -> Floats:
    """Return the commitment with those units added that have the best rank."""
    added, rank = _search_additions(units, grid, plan, now, on, np.zeros(len(units), np.bool_))
    violation_left_mw, _, _ = rank
    if violation_left_mw > BALANCE_TOLERANCE_MW:
        # A few units alone may break the RoCoF limit, so it searches again from all that could be added.
        possible = np.zeros(len(units), np.bool_)
        for i in range(len(units)):
            possible[i] = _bring_in(units, plan, now, i, on.copy()) < np.inf
        other_added, other_rank = _search_additions(units, grid, plan, now, on, possible)
        if other_rank < rank:
            added = other_added
    return _try_additions(units, grid, plan, now, on, added)[0]


@kernel
def _search_additions(
    units: Records, grid: Records, plan: _Plan, now: _Now, on: Floats, added: Bools
) -> tuple[Bools, _Rank]:
    """Return the units to add, and their rank, by a local search from `added`.

    It switches one unit at a time for as long as that helps, and two at a time if a violation is then left.
    """
    _, best_rank = _try_additions(units, grid, plan, now, on, added)
    while True:
        best = added
        for in_pairs in (False, True):
            if in_pairs and (best is not added or best_rank[0] <= BALANCE_TOLERANCE_MW):
                break
            for i in range(len(units)):
                partners = range(i + 1, len(units)) if in_pairs else range(i, i + 1)
                for j in partners:
                    trial = added.copy()
                    trial[i] = not added[i]
                    trial[j] = not added[j]
                    _, rank = _try_additions(units, grid, plan, now, on, trial)
                    if rank < best_rank:
                        best = trial
                        best_rank = rank
        if best is added:
            return added, best_rank
        added = best


@kernel
def _try_additions(
    units: Records, grid: Records, plan: _Plan, now: _Now, on: Floats, added: Bools
) -> tuple[Floats, _Rank]:
    """Return a copy of the commitment with these units brought in, and its rank."""
    on = on.copy()
    cost_eur = 0.0
    for i in range(len(units)):
        if added[i]:
            cost_eur += _bring_in(units, plan, now, i, on)
    if cost_eur == np.inf:
        return on, (np.inf, np.inf, np.inf)
    low_mw, high_mw, excess_mw = _output_ranges_mw(units, grid, plan, now, on)
    violation_now_mw = violation_mw(total_reach(low_mw, high_mw, excess_mw), Needs(now.net_mw, now.most_mw))
    later_surplus_mw = 0.0
    for later in range(now.hour + 1, min(now.hour + _AHEAD_H, len(on))):
        least_mw = plan.output_mw[later, len(units) :].sum()
        for i in range(len(units)):
            least_mw += on[later, i] * units[i].p_min_mw
        later_surplus_mw += max(least_mw - plan.most_mw[later], 0.0)
    return on, (round(violation_now_mw, 6), round(later_surplus_mw, 6), cost_eur)


@kernel
def _bring_in(units: Records, plan: _Plan, now: _Now, i: int, on: Floats) -> float:
    """Change `on` to run unit i now, or if it runs, to put off its stop. Return a rough cost, infinite if it cannot."""
    unit = units[i]
    hours = len(on)
    # The unit is added from hour `first` until before `end`.
    first = now.hour
    while first < hours and on[first, i]:
        first += 1
    is_committed = first > now.hour
    if first == hours or not may_run(unit, 1 if is_committed else now.status[i], plan.available[first, i]):
        return np.inf
    if not is_committed and now.status[i] < 0:
        cost_eur = start_cost_eur(unit, -now.status[i])
        end = first + max(unit.min_up_h, 1)
    else:
        cost_eur = _LAST_RESORT_EUR if is_committed and plan.output_mw[first - 1, i] > 0 else 0.0
        end = first + 1
    can_never_stop = unit.p_min_mw > allowed_fall_mw(unit, 0.0) + _TOLERANCE_MW
    if can_never_stop:
        end = hours
    # It stays on until its next planned run, if it could not rest for long enough before that.
    for later in range(end, min(end + unit.min_down_h, hours)):
        if on[later, i]:
            end = later
            break
    for later in range(first, min(end, hours)):
        if not plan.available[later, i]:
            # A forced stop must leave it time to rest before its next planned run.
            return np.inf if on[later : later + unit.min_down_h, i].any() else float(cost_eur)
        cost_eur += (1 - on[later, i]) * running_cost_eur(unit, 0.0)
        on[later, i] = 1.0
    return float(cost_eur)
