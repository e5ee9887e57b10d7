"""The two-stage track: an operator plays a plan that was made on the forecast against the real day."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records, as_seed
from fcuc_bench.model import Scenario
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW, LIMIT, STORE_ENERGY, STORE_POWER
from fcuc_bench.model.store import battery_range_mw, move_levels, output_between_mw
from fcuc_bench.model.unit import (
    may_run,
    most_fall_mw,
    most_rise_mw,
    move_on,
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
from fcuc_bench.scoring.score import Score, as_schedule, keep_ledger, levels_of, score

# The operator of the two-stage track, who keeps a plan's commitment and meets each hour's truth within the rules. The
# operator knows this hour's real demand, wind and sun, and only the forecast beyond it.

_AHEAD_H = 24
_NOTHING_MW = 1e-6
# A plan that is this far above net demand curtails on purpose.
_CURTAILS_MW = 1e-4
# To put off a planned stop changes the commitment, so any start that serves comes first.
_LAST_RESORT_EUR = 1e9


# In this order: the MW of violation now, those by which the units' minimums pass later forecasts, and a rough cost.
_Trouble = tuple[float, float, float]


class Plan(NamedTuple):
    """By hour. `level_mwh` is where it leaves the batteries. `net_mw` and `most_mw` bound generation, as forecast."""

    output_mw: Floats
    level_mwh: Floats
    available: Bools
    net_mw: Floats
    most_mw: Floats


class _Now(NamedTuple):
    hour: int
    status: Ints
    last_mw: Floats
    level_mwh: Floats
    net_mw: float
    most_mw: float


@kernel
def operate(
    units: Records,
    grid: Records,
    plan: Plan,
    status: Ints,
    last_mw: Floats,
    level_mwh: Floats,
    net_mw: Floats,
    most_mw: Floats,
) -> Floats:
    """What is generated on a real day of these bounds. The state is the day's first, and is used up."""
    played_mw = np.zeros_like(plan.output_mw)
    on = (plan.output_mw[:, : len(units)] > 0).astype(np.float64)
    for t in range(len(played_mw)):
        now = _Now(t, status, last_mw, level_mwh, net_mw[t], most_mw[t])
        if net_mw[t] - _ranges_mw(units, grid, plan, now, on)[1].sum() > BALANCE_TOLERANCE_MW:
            on = _with_more_units(units, grid, plan, now, on)
        _dispatch(units, grid, plan, now, on, played_mw[t])
        move_on(status, last_mw, played_mw[t])
        move_levels(grid, level_mwh, played_mw[t])
    return played_mw


@kernel
def _ranges_mw(units: Records, grid: Records, plan: Plan, now: _Now, on: Floats) -> tuple[Floats, Floats, float]:
    """Each column's least and most output, and by how much the units break a rule even at their least.

    A unit goes no higher than lets it come down in time for its stop, and for its later RoCoF caps.
    """
    t, count = now.hour, len(units)
    low_mw, high_mw = np.empty(plan.output_mw.shape[1]), np.empty(plan.output_mw.shape[1])
    broken_mw = output_range(units, grid, on[t], now.last_mw, low_mw, high_mw)
    running = on[t].copy()
    for later in range(t + 1, min(t + _AHEAD_H, len(on))):
        inertia = online_inertia(units, on[later])
        for i in range(count):
            if running[i] and plan.available[later, i]:
                unit, fall_mw = units[i], most_fall_mw(units[i], units[i].p_min_mw)
                before_mw = rocof_cap_mw(grid, unit, inertia) + fall_mw if on[later, i] else most_fall_mw(unit, 0.0)
                top_mw = before_mw + (later - t - 1) * fall_mw if later > t + 1 else before_mw
                high_mw[i] = max(min(high_mw[i], top_mw), low_mw[i])
            running[i] *= on[later, i]
    for k in range(len(now.level_mwh)):
        low_mw[count + k], high_mw[count + k] = battery_range_mw(grid, k, now.level_mwh[k])
    return low_mw, high_mw, broken_mw


@kernel
def _dispatch(units: Records, grid: Records, plan: Plan, now: _Now, on: Floats, output_mw: Floats) -> None:
    """From the planned outputs, in three steps. Each is shared in proportion to room, and most hours need only one."""
    t, count = now.hour, len(units)
    low_mw, high_mw, _ = _ranges_mw(units, grid, plan, now, on)
    for i in range(len(output_mw)):
        k = i - count
        wanted_mw = (
            plan.output_mw[t, i] if k < 0 else output_between_mw(grid, k, now.level_mwh[k], plan.level_mwh[t, k])
        )
        output_mw[i] = min(max(wanted_mw, low_mw[i]), high_mw[i])
    curtails = plan.output_mw[t].sum() > plan.net_mw[t] + _CURTAILS_MW
    total_mw = min(max(output_mw.sum(), now.net_mw), now.most_mw) if curtails else now.net_mw
    # First the units move, but only so far that the next hour's planned outputs stay within their ramps.
    near_low_mw, near_high_mw = output_mw.copy(), output_mw.copy()
    for i in range(count):
        near_low_mw[i], near_high_mw[i] = low_mw[i], high_mw[i]
        if t + 1 < len(on) and plan.output_mw[t + 1, i] > 0:
            unit, next_mw = units[i], plan.output_mw[t + 1, i]
            near_low_mw[i] = max(low_mw[i], next_mw - most_rise_mw(unit, unit.p_min_mw))
            near_high_mw[i] = min(high_mw[i], next_mw + most_fall_mw(unit, next_mw))
    rebalance(near_low_mw, near_high_mw, total_mw, output_mw)
    # Then the units go as far as they may, and last the batteries leave their planned levels.
    rebalance(low_mw[:count], high_mw[:count], total_mw - output_mw[count:].sum(), output_mw[:count])
    rebalance(low_mw, high_mw, total_mw, output_mw)


@kernel
def _with_more_units(units: Records, grid: Records, plan: Plan, now: _Now, on: Floats) -> Floats:
    """Bring in the units that leave least trouble, and of those the cheapest.

    A few units alone may break the RoCoF limit. So where adding to none fails, it also takes away from all.
    """
    best, least = _improved(units, grid, plan, now, on, np.zeros(len(units), np.bool_))
    if least[0] > BALANCE_TOLERANCE_MW:
        everyone = np.zeros(len(units), np.bool_)
        for i in range(len(units)):
            everyone[i] = _bring_in(units, plan, now, i, on.copy()) < np.inf
        other, trouble = _improved(units, grid, plan, now, on, everyone)
        best = other if trouble < least else best
    return _tried(units, grid, plan, now, on, best)[0]


@kernel
def _improved(units: Records, grid: Records, plan: Plan, now: _Now, on: Floats, added: Bools) -> tuple[Bools, _Trouble]:
    """Switch one unit at a time for as long as that helps; and two, where a violation is left."""
    least = _tried(units, grid, plan, now, on, added)[1]
    while True:
        best = added
        for pairs in (False, True):
            for i in range(0 if pairs and (best is not added or least[0] <= BALANCE_TOLERANCE_MW) else len(units)):
                for j in range(i + 1, len(units)) if pairs else range(i, i + 1):
                    trial = added.copy()
                    trial[i], trial[j] = not added[i], not added[j]
                    trouble = _tried(units, grid, plan, now, on, trial)[1]
                    if trouble < least:
                        best, least = trial, trouble
        if best is added:
            return added, least
        added = best


@kernel
def _tried(units: Records, grid: Records, plan: Plan, now: _Now, on: Floats, added: Bools) -> tuple[Floats, _Trouble]:
    on, cost_eur, later_mw = on.copy(), 0.0, 0.0
    for i in range(len(units)):
        cost_eur += _bring_in(units, plan, now, i, on) if added[i] else 0.0
    if cost_eur == np.inf:
        return on, (np.inf, np.inf, np.inf)
    low_mw, high_mw, excess_mw = _ranges_mw(units, grid, plan, now, on)
    broken_mw = violation_mw(total_reach(low_mw, high_mw, excess_mw), Needs(now.net_mw, now.most_mw))
    for later in range(now.hour + 1, min(now.hour + _AHEAD_H, len(on))):
        least_mw = plan.output_mw[later, len(units) :].sum()
        for i in range(len(units)):
            least_mw += on[later, i] * units[i].p_min_mw
        later_mw += max(least_mw - plan.most_mw[later], 0.0)
    return on, (round(broken_mw, 6), round(later_mw, 6), cost_eur)


@kernel
def _bring_in(units: Records, plan: Plan, now: _Now, i: int, on: Floats) -> float:
    """Run unit i now, or if it runs, put off its stop. Returns roughly what that costs, or infinity if it cannot."""
    unit, first, hours = units[i], now.hour, len(on)
    while first < hours and on[first, i]:
        first += 1
    if first == hours or not may_run(unit, 1 if first > now.hour else now.status[i], plan.available[first, i]):
        return np.inf
    if first == now.hour and now.status[i] < 0:
        cost_eur, end = start_cost_eur(unit, -now.status[i]), first + max(unit.min_up_h, 1)
    else:
        cost_eur, end = _LAST_RESORT_EUR * (first > now.hour and plan.output_mw[first - 1, i] > 0), first + 1
    if unit.p_min_mw > most_fall_mw(unit, 0.0) + _NOTHING_MW:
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


# Play a plan that was made on the forecast against the day that really happened.

# No public run has seeds this large.
_FIRST_TRIAL = 2**62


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
    return _played_mw(day, _plan_of(day, plan), day.realise(as_seed(seed)))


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
    """Over days that are drawn from the error model. A day with actuals has only those."""
    known, draws = _plan_of(day, plan), range(trials if day.actual_mw is None else 1)
    reals = (day.realise(_FIRST_TRIAL + k) for k in draws)
    return float(np.mean([keep_ledger(real, _played_mw(day, known, real)).total_eur for real in reals]))


def unplanned_starts(day: Scenario, plan: ArrayLike, played_mw: Floats) -> int:
    """How often the operator brought in a unit that the plan had off."""
    extra = ((played_mw > 0) & (as_schedule(day, plan) <= 0))[:, day.system.unit_columns]
    return int((np.diff(extra, axis=0, prepend=False) & extra).sum())


def _plan_of(day: Scenario, plan: ArrayLike) -> Plan:
    plan_mw = as_schedule(day, plan)
    bounds_mw = day.net_demand_mw.copy(), day.most_generation_mw
    return Plan(plan_mw, levels_of(day, plan_mw)[1:].copy(), day.in_service.copy(), *bounds_mw)


def _played_mw(day: Scenario, plan: Plan, real: Scenario) -> Floats:
    status, last_mw, level_mwh = day.initial_hours.copy(), day.initial_mw.copy(), day.first_level_mwh.copy()
    net_mw, most_mw = real.net_demand_mw.copy(), real.most_generation_mw
    return operate(*pack(day.system), plan, status, last_mw, level_mwh, net_mw, most_mw)


def clipping_of(day: Scenario, plan: ArrayLike) -> str:
    """No unit is run beyond its limits, so such a plan is not played as it stands. This says so."""
    violations = keep_ledger(day, plan_mw := as_schedule(day, plan)).violations
    if not (violations[:, LIMIT].any() or violations[:, STORE_POWER : STORE_ENERGY + 1].any()):
        return ""
    return f"The plan breaks limits of output, and was played within them. {score(day, plan_mw).hint}".strip()
