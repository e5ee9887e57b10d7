"""The priority list: a warm initial state, a quick valid schedule, and the simplest baseline."""

from typing import NamedTuple

import numpy as np

from fcuc_bench.arrays import Floats, Ints
from fcuc_bench.kernels.layout import pack
from fcuc_bench.kernels.priority import VIOLATION_WEIGHT, follow
from fcuc_bench.scenario import Scenario
from fcuc_bench.system import System

LOOK_AHEAD_H = 3
_SETTLED_H = 24


class PrioritySchedule(NamedTuple):
    schedule_mw: Floats
    valid: bool
    holds_reserve: bool


def priority_order(system: System) -> Ints:
    """Units by their average cost at full output; of equal units, the first comes first."""
    average = [
        unit.no_load_eur_per_h / unit.p_max_mw + sum(unit.block_eur_per_mwh) / len(unit.block_eur_per_mwh)
        for unit in system.units
    ]
    return np.argsort(np.round(average, 6), kind="stable").astype(np.int64)


def priority_schedule(scenario: Scenario) -> PrioritySchedule:
    """Commit by the list with static N-1 reserve where it can be had, and dispatch at least fuel cost."""
    system, net_mw = scenario.system, scenario.net_demand_mw
    padded = np.pad(net_mw, (0, LOOK_AHEAD_H), mode="edge")
    soon_mw = np.lib.stride_tricks.sliding_window_view(padded, LOOK_AHEAD_H + 1).max(axis=1)
    schedule_mw, worst = follow(
        *pack(system),
        priority_order(system),
        scenario.initial_hours.copy(),
        scenario.initial_mw.copy(),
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
    schedule_mw, _ = follow(*pack(system), priority_order(system), status, np.empty(0), least_mw, most_mw, least_mw)
    on = schedule_mw[0] > 0
    return np.where(on, -status, status), schedule_mw[0].round(3).clip(system.p_min_mw, system.p_max_mw) * on
