"""The priority list: a warm initial state, a quick valid schedule, and the simplest baseline.

It needs no solver and no simulation, and is the same on every platform.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench.kernels.dispatch import merit_order, output_range
from fcuc_bench.kernels.hour import may_run, may_stop, move_on
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.kernels.layout import pack
from fcuc_bench.scenario import Scenario
from fcuc_bench.support.arrays import Bools, Floats, Ints, Records
from fcuc_bench.system import System

LOOK_AHEAD_H = 3
_SETTLED_H = 24
# A MW of violation outweighs any likely lack of reserve.
VIOLATION_WEIGHT = 1e9
_NOTHING_MW = 1e-9


class PrioritySchedule(NamedTuple):
    schedule_mw: Floats
    valid: bool
    holds_reserve: bool


def priority_order(system: System) -> Ints:
    """Units by their average cost at full output; of equal units, the first comes first."""
    average = [unit.full_load_eur_per_h / unit.p_max_mw for unit in system.units]
    return np.argsort(np.round(average, 6), kind="stable").astype(np.int64)


def priority_schedule(scenario: Scenario, margin_sigmas: float = 0.0) -> PrioritySchedule:
    """Commit by the list with static N-1 reserve where it can be had, and dispatch at least fuel cost.

    The batteries are idle, and their room counts as reserve. A margin is added to net demand.
    """
    system = scenario.system
    net_mw = scenario.net_demand_mw + margin_sigmas * system.forecast_error.net_std_mw(scenario.series_mw)
    padded = np.pad(net_mw, (0, LOOK_AHEAD_H), mode="edge")
    soon_mw = np.lib.stride_tricks.sliding_window_view(padded, LOOK_AHEAD_H + 1).max(axis=1)
    units, grid = pack(system).units, pack(system).grid.copy()
    grid["idle_room_mw"] = scenario.idle_room_mw.sum()
    schedule_mw, worst = follow(
        units,
        grid,
        priority_order(system),
        scenario.initial_hours.copy(),
        scenario.initial_mw.copy(),
        scenario.in_service.copy(),
        net_mw.copy(),
        scenario.most_generation_mw.copy(),
        soon_mw,
    )
    return PrioritySchedule(schedule_mw, worst < 1e-5 * VIOLATION_WEIGHT, worst == 0)


def warm_start(system: System, demand_mw: float, net_demand_mw: float) -> tuple[Ints, Floats]:
    """The initial hours and outputs of a fleet that has long served such an hour by the list."""
    settled_h = np.maximum(system.column("min_up_h"), system.column("min_down_h")).clip(_SETTLED_H)
    status = -settled_h.astype(np.int64)
    least_mw, most_mw = np.array([net_demand_mw], np.float64), np.array([demand_mw], np.float64)
    order, everyone = priority_order(system), np.ones((1, len(status)), np.bool_)
    schedule_mw, _ = follow(*pack(system), order, status, np.empty(0), everyone, least_mw, most_mw, least_mw)
    on = schedule_mw[0] > 0
    return np.where(on, -status, status), schedule_mw[0].round(3).clip(system.p_min_mw, system.p_max_mw) * on


@kernel
def shortfall(units: Records, grid: Records, on: Floats, last_mw: Floats, least_mw: float, most_mw: float) -> float:
    """How far a commitment is from serving an hour: weighted MW of violation, plus missing N-1 reserve."""
    low_mw, high_mw = np.empty(len(units)), np.empty(len(units))
    broken_mw = output_range(units, grid, on, last_mw, low_mw, high_mw)
    broken_mw += max(least_mw - high_mw.sum(), 0.0) + max(low_mw.sum() - most_mw, 0.0)
    capacity_mw = largest_mw = 0.0
    for i in range(len(units)):
        capacity_mw += on[i] * units[i].p_max_mw
        largest_mw = max(largest_mw, on[i] * units[i].p_max_mw)
    lacking_mw = max(max(least_mw, low_mw.sum()) + largest_mw - capacity_mw - grid[0].idle_room_mw, 0.0)
    return VIOLATION_WEIGHT * max(broken_mw - _NOTHING_MW, 0.0) + max(lacking_mw - _NOTHING_MW, 0.0)


@kernel
def choose(
    units: Records,
    grid: Records,
    order: Ints,
    status: Ints,
    last_mw: Floats,
    available: Bools,
    least_mw: float,
    most_mw: float,
    soon_mw: float,
) -> Floats:
    """Commit units in `order` until the hour is secure, then drop those it does not need, dearest first.

    A running unit also stays on if the net demand expected soon, `soon_mw`, needs it.
    """
    on, free = np.zeros(len(units)), np.zeros(len(units), np.bool_)
    for i in range(len(units)):
        on[i] = 0.0 if may_stop(units[i], status[i], last_mw[i] if len(last_mw) else 0.0, available[i]) else 1.0
        free[i] = on[i] == 0 and may_run(units[i], status[i], available[i])
    gap = shortfall(units, grid, on, last_mw, least_mw, most_mw)
    lowest_mw = 0.0
    for i in order:
        lowest_mw += on[i] * units[i].p_min_mw
    for i in order:
        if gap > 0 and free[i] and lowest_mw + units[i].p_min_mw <= most_mw:
            on[i], lowest_mw = 1.0, lowest_mw + units[i].p_min_mw
            gap = shortfall(units, grid, on, last_mw, least_mw, most_mw)
    for reach in range(2, len(order) + 1):
        if gap > 0:
            gap = _mend(units, grid, order[:reach], free, on, last_mw, least_mw, most_mw)
    for i in order[::-1]:
        if free[i] and on[i]:
            on[i] = 0.0
            if shortfall(units, grid, on, last_mw, least_mw, most_mw) > gap:
                on[i] = 1.0
    for i in order:
        wanted = shortfall(units, grid, on, last_mw[:0], soon_mw, np.inf) > 0
        if wanted and free[i] and status[i] > 0 and not on[i]:
            on[i] = 1.0
            if shortfall(units, grid, on, last_mw, least_mw, most_mw) > gap:
                on[i] = 0.0
    return on


@kernel
def _mend(
    units: Records,
    grid: Records,
    order: Ints,
    free: Bools,
    on: Floats,
    last_mw: Floats,
    least_mw: float,
    most_mw: float,
) -> float:
    """Where the plain list fails, switch one or two of `order` at a time for as long as that helps."""
    gap = shortfall(units, grid, on, last_mw, least_mw, most_mw)
    while gap > 0:
        best_i = best_j = -1
        for i in order:
            for j in order:
                if free[i] and free[j] and i <= j:
                    on[i], on[j] = 1 - on[i], 1 - on[j]
                    trial = shortfall(units, grid, on, last_mw, least_mw, most_mw)
                    on[i], on[j] = 1 - on[i], 1 - on[j]
                    if trial < gap:
                        gap, best_i, best_j = trial, i, j
        if best_i < 0:
            break
        on[best_i], on[best_j] = 1 - on[best_i], 1 - on[best_j]
    return gap


@kernel
def follow(
    units: Records,
    grid: Records,
    order: Ints,
    status: Ints,
    last_mw: Floats,
    available: Bools,
    least_mw: Floats,
    most_mw: Floats,
    soon_mw: Floats,
) -> tuple[Floats, float]:
    """Follow the list hour by hour at least fuel cost. Returns the schedule and its worst shortfall.

    With an empty `last_mw`, ramps do not count.
    """
    schedule_mw = np.zeros((len(least_mw), len(units)))
    low_mw, high_mw, none = np.empty(len(units)), np.empty(len(units)), np.empty((len(units), 0))
    status, output_mw = status.copy(), np.zeros(len(units))
    worst = 0.0
    for t in range(len(least_mw)):
        on = choose(units, grid, order, status, last_mw, available[t], least_mw[t], most_mw[t], soon_mw[t])
        worst = max(worst, shortfall(units, grid, on, last_mw, least_mw[t], most_mw[t]))
        output_range(units, grid, on, last_mw, low_mw, high_mw)
        merit_order(units, low_mw, high_mw, none, none, least_mw[t], schedule_mw[t])
        move_on(status, output_mw, schedule_mw[t])
        if len(last_mw):
            last_mw = output_mw
    return schedule_mw, worst
