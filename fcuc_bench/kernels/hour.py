"""The score of one hour. Environments, baselines and submitted files are all settled here.

`status` counts each unit's hours on (positive) or off (negative) before the hour. An hour's outputs are the
units' and then the batteries'.
"""

from typing import Any

import numpy as np

from fcuc_bench.kernels.critical import outage_ufls
from fcuc_bench.kernels.energy import buy_back_eur, level_after_mwh
from fcuc_bench.kernels.jit import kernel
from fcuc_bench.support.arrays import Bools, Floats, Ints, Records
from fcuc_bench.system import BALANCE_TOLERANCE_MW, UNIT_TOLERANCE_MW, System

PENALTY_EUR = 10_000.0
# Schedules are written to six decimals, so less than this is no deviation at all.
_ROUNDING_MW = 1e-6

VIOLATION_KINDS = ("unserved", "surplus", "limit", "ramp", "rocof", "min-up", "min-down")
# These follow, on a system with batteries.
STORE_KINDS = ("store-power", "store-energy")
UNSERVED, SURPLUS, LIMIT, RAMP, ROCOF, MIN_UP, MIN_DOWN, STORE_POWER, STORE_ENERGY = range(9)
OPERATION, UFLS, PENALTY = range(3)


def violations_shape(system: System) -> tuple[int, int]:
    """An hour's table of violations has a row for each kind, and a column for each of the schedule's."""
    return len(VIOLATION_KINDS) + len(STORE_KINDS) * bool(system.batteries), len(system.column_names)


@kernel
def running_cost_eur(unit: Any, output_mw: float) -> float:
    """No-load and fuel cost of an hour. The last block has no end."""
    cost: float = unit.no_load_eur_per_h
    begin_mw = 0.0
    for block in range(unit.blocks):
        cost += unit.block_eur_per_mwh[block] * max(min(output_mw, unit.block_end_mw[block]) - begin_mw, 0.0)
        begin_mw = unit.block_end_mw[block]
    return cost


@kernel
def start_cost_eur(unit: Any, hours_off: int) -> float:
    step = unit.start_steps - 1
    while step > 0 and hours_off < unit.start_after_h[step]:
        step -= 1
    cost: float = unit.start_eur[step]
    return cost


@kernel
def most_rise_mw(unit: Any, last_mw: float) -> float:
    rise: float = unit.ramp_up_mw_per_h if last_mw > 0 else unit.start_ramp_mw
    return rise


@kernel
def rocof_cap_mw(grid: Records, unit: Any, online_inertia: float) -> float:
    """The most that a unit may carry, given the inertia of all units that are online, itself included."""
    cap: float = grid[0].rocof_hz_per_s * (max(online_inertia - unit.inertia_mw_s_per_hz, 0.0) + grid[0].store_inertia)
    return cap


@kernel
def online_inertia(units: Records, output_mw: Floats) -> float:
    total = 0.0
    for i in range(len(units)):
        if output_mw[i] > 0:
            total += units[i].inertia_mw_s_per_hz
    return total


@kernel
def may_run(unit: Any, status: int, available: bool) -> bool:
    """Whether being on this hour breaks no rule."""
    return bool(available and (status > 0 or -status >= unit.min_down_h))


@kernel
def may_stop(unit: Any, status: int, last_mw: float, available: bool) -> bool:
    """Whether being off this hour breaks no rule. A stop that is forced never does."""
    if not may_run(unit, status, available):
        return True
    return bool(not unit.must_run and (status < 0 or (status >= unit.min_up_h and last_mw <= unit.stop_ramp_mw + 1e-6)))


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
    level_mwh: Floats,
    due_mwh: Floats,
    available: Bools,
    output_mw: Floats,
    demand_mw: float,
    least_mw: float,
    most_mw: float,
    cost_eur: Floats,
    ufls_mw: Floats,
    violations: Floats,
) -> None:
    """Fill in the hour's three costs, each outage's UFLS and the violations by kind and unit.

    Generation should be from `least_mw` to `most_mw`. The two balance violations go in the first column. In
    the last hour `due_mwh` has the batteries' final levels, and in any other it is empty.
    """
    violations.fill(0.0)
    outage_ufls(units, grid, output_mw, level_mwh, demand_mw, True, ufls_mw)
    inertia = online_inertia(units, output_mw)
    operation_eur = ufls_eur = generation_mw = tolerated_mw = 0.0
    # No stray MW can save more than the dearest fuel and one MW of shedding in every outage.
    tolerated_eur_per_mw = grid[0].dearest_eur_per_mwh
    for i in range(len(units)):
        unit, output = units[i], output_mw[i]
        if output <= 0:
            if may_run(unit, status[i], available[i]):
                tolerated_mw += _record(violations, RAMP, i, last_mw[i] - unit.stop_ramp_mw, UNIT_TOLERANCE_MW)
                violations[MIN_UP, i] = max(unit.min_up_h - status[i], 0) if status[i] > 0 else 0
                violations[LIMIT, i] = unit.must_run * unit.p_min_mw
            continue
        rise_mw = output - last_mw[i]
        ramp_mw = max(rise_mw - most_rise_mw(unit, last_mw[i]), -rise_mw - unit.ramp_down_mw_per_h)
        tolerated_mw += _record(violations, RAMP, i, ramp_mw, UNIT_TOLERANCE_MW)
        if status[i] < 0:
            violations[MIN_DOWN, i] = max(unit.min_down_h + status[i], 0)
            operation_eur += start_cost_eur(unit, -status[i])
        outside_mw = max(output - unit.p_max_mw * available[i], unit.p_min_mw - output)
        tolerated_mw += _record(violations, LIMIT, i, outside_mw, UNIT_TOLERANCE_MW)
        above_cap_mw = output - rocof_cap_mw(grid, unit, inertia)
        tolerated_mw += _record(violations, ROCOF, i, above_cap_mw, UNIT_TOLERANCE_MW)
        operation_eur += running_cost_eur(unit, output)
        ufls_eur += unit.ufls_eur_per_mw_h * ufls_mw[i]
        tolerated_eur_per_mw += unit.ufls_eur_per_mw_h
        generation_mw += output
    for k in range(len(level_mwh)):
        g, i = grid[0], len(units) + k
        outside_mw = max(output_mw[i] - g.power_mw[k], -output_mw[i] - g.most_charge_mw[k])
        tolerated_mw += _record(violations, STORE_POWER, i, outside_mw, UNIT_TOLERANCE_MW)
        after_mwh = level_after_mwh(grid, k, level_mwh[k], output_mw[i])
        outside_mwh = max(-after_mwh, after_mwh - g.energy_mwh[k])
        tolerated_mw += _record(violations, STORE_ENERGY, i, outside_mwh, BALANCE_TOLERANCE_MW) / g.efficiency[k]
        if len(due_mwh):
            operation_eur += buy_back_eur(grid, k, due_mwh[k] - max(after_mwh, 0.0))
        generation_mw += output_mw[i]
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


@kernel
def start_costs_eur(units: Records, status: Ints) -> Floats:
    """For each row and unit, what being on would cost in starts."""
    cost_eur = np.zeros(status.shape)
    for row in range(len(status)):
        for i in range(len(units)):
            if status[row, i] < 0:
                cost_eur[row, i] = start_cost_eur(units[i], -status[row, i])
    return cost_eur
