"""The score of one hour. Environments, baselines and submitted files are all settled here.

`status` counts each unit's hours on (positive) or off (negative) before the hour.
"""

from typing import Any

import numpy as np

from fcuc_bench.kernels.critical import outage_ufls
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.support.arrays import Floats, Ints, Records

PENALTY_EUR = 10_000.0
UNIT_TOLERANCE_MW = 0.001
BALANCE_TOLERANCE_MW = 0.005
# Schedules are written to six decimals, so less than this is no deviation at all.
_ROUNDING_MW = 1e-6

VIOLATION_KINDS = ("unserved", "surplus", "limit", "ramp", "rocof", "min-up", "min-down")
UNSERVED, SURPLUS, LIMIT, RAMP, ROCOF, MIN_UP, MIN_DOWN = range(7)
OPERATION, UFLS, PENALTY = range(3)


@kernel
def running_cost_eur(unit: Any, output_mw: float) -> float:
    """No-load and fuel cost of an hour. Blocks are equal parts of Pmax; the last has no end."""
    width_mw = unit.p_max_mw / unit.blocks
    cost: float = unit.no_load_eur_per_h
    for block in range(unit.blocks):
        left_mw = max(output_mw - block * width_mw, 0.0)
        cost += unit.block_eur_per_mwh[block] * (min(left_mw, width_mw) if block < unit.blocks - 1 else left_mw)
    return cost


@kernel
def start_cost_eur(unit: Any, hours_off: int) -> float:
    cost: float = unit.start_eur[min(hours_off, unit.start_steps) - 1]
    return cost


@kernel
def rocof_cap_mw(grid: Records, unit: Any, online_inertia: float) -> float:
    """The most that a unit may carry, given the inertia of all that are online, itself included."""
    cap: float = grid[0].rocof_hz_per_s * max(online_inertia - unit.inertia_mw_s_per_hz, 0.0)
    return cap


@kernel
def online_inertia(units: Records, output_mw: Floats) -> float:
    total = 0.0
    for i in range(len(units)):
        if output_mw[i] > 0:
            total += units[i].inertia_mw_s_per_hz
    return total


@kernel
def may_stop(unit: Any, status: int, last_mw: float) -> bool:
    """Whether being off this hour breaks no rule."""
    return bool(status < 0 or (status >= unit.min_up_h and last_mw <= unit.ramp_down_mw_per_h + 1e-6))


@kernel
def may_run(unit: Any, status: int) -> bool:
    """Whether being on this hour breaks no rule."""
    return bool(status > 0 or -status >= unit.min_down_h)


@kernel
def _record(violations: Floats, kind: int, i: int, excess_mw: float, tolerance_mw: float) -> float:
    """Record an excess that is beyond its tolerance; return one that is within it."""
    if excess_mw > tolerance_mw + 1e-9:
        violations[kind, i] = excess_mw
        return 0.0
    return max(excess_mw - _ROUNDING_MW, 0.0)


@kernel
def settle(
    units: Records,
    grid: Records,
    status: Ints,
    last_mw: Floats,
    output_mw: Floats,
    demand_mw: float,
    least_mw: float,
    most_mw: float,
    cost_eur: Floats,
    ufls_mw: Floats,
    violations: Floats,
) -> None:
    """Fill in the hour's three costs, each outage's UFLS and the violations by kind and unit.

    Generation should be from `least_mw` to `most_mw`. The two balance violations go in the first column.
    """
    violations.fill(0.0)
    outage_ufls(units, grid, output_mw, demand_mw, True, ufls_mw)
    inertia = online_inertia(units, output_mw)
    operation_eur = ufls_eur = generation_mw = tolerated_mw = 0.0
    # No stray MW can save more than the dearest fuel and one MW of shedding in every outage.
    tolerated_eur_per_mw = grid[0].dearest_eur_per_mwh
    for i in range(len(units)):
        unit, output = units[i], output_mw[i]
        ramp_mw = max(output - last_mw[i] - unit.ramp_up_mw_per_h, last_mw[i] - output - unit.ramp_down_mw_per_h)
        tolerated_mw += _record(violations, RAMP, i, ramp_mw, UNIT_TOLERANCE_MW)
        if output <= 0:
            violations[MIN_UP, i] = max(unit.min_up_h - status[i], 0) if status[i] > 0 else 0
            continue
        if status[i] < 0:
            violations[MIN_DOWN, i] = max(unit.min_down_h + status[i], 0)
            operation_eur += start_cost_eur(unit, -status[i])
        outside_mw = max(output - unit.p_max_mw, unit.p_min_mw - output)
        tolerated_mw += _record(violations, LIMIT, i, outside_mw, UNIT_TOLERANCE_MW)
        above_cap_mw = output - rocof_cap_mw(grid, unit, inertia)
        tolerated_mw += _record(violations, ROCOF, i, above_cap_mw, UNIT_TOLERANCE_MW)
        operation_eur += running_cost_eur(unit, output)
        ufls_eur += unit.ufls_eur_per_mw_h * ufls_mw[i]
        tolerated_eur_per_mw += unit.ufls_eur_per_mw_h
        generation_mw += output
    tolerated_mw += _record(violations, UNSERVED, 0, least_mw - generation_mw, BALANCE_TOLERANCE_MW)
    tolerated_mw += _record(violations, SURPLUS, 0, generation_mw - most_mw, BALANCE_TOLERANCE_MW)
    amount = violations.sum()
    cost_eur[OPERATION] = operation_eur + tolerated_eur_per_mw * tolerated_mw
    cost_eur[UFLS] = ufls_eur
    cost_eur[PENALTY] = grid[0].fixed_penalty_eur + PENALTY_EUR * amount if amount > 0 else 0.0


@kernel
def move_on(status: Ints, last_mw: Floats, output_mw: Floats) -> None:
    """Turn the state before an hour into the state after it."""
    for i in range(len(status)):
        status[i] = max(status[i], 0) + 1 if output_mw[i] > 0 else min(status[i], 0) - 1
        last_mw[i] = output_mw[i]


@kernel
def running_costs_eur(units: Records, dispatch_mw: Floats) -> Floats:
    """No-load and fuel cost of each row's dispatch."""
    cost_eur = np.zeros(len(dispatch_mw))
    for row in range(len(dispatch_mw)):
        for i in range(len(units)):
            if dispatch_mw[row, i] > 0:
                cost_eur[row] += running_cost_eur(units[i], dispatch_mw[row, i])
    return cost_eur
