"""The score of one hour. Environments, baselines and submitted files are all settled here."""

from typing import NamedTuple

from fcuc_bench._jit import compiled_separately, kernel
from fcuc_bench._jit.vectors import sum_of
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench.model import System
from fcuc_bench.model.device import (
    BALANCE_TOLERANCE_MW,
    MIN_DOWN,
    NO_INERTIA,
    STORE_ENERGY,
    SURPLUS,
    UNSERVED,
    record_excess,
)
from fcuc_bench.model.store import settle_stores
from fcuc_bench.model.unit import online_inertia, settle_units
from fcuc_bench.physics.dynamics import drawn_island
from fcuc_bench.physics.events import can_happen
from fcuc_bench.physics.optimal_ufls import least_shedding
from fcuc_bench.physics.relays import customers_lost

PENALTY_EUR = 10_000.0
OPERATION, UFLS, PENALTY = range(3)


class Before(NamedTuple):
    """What the earlier hours have left. `status` counts each unit's hours on (positive) or off (negative)."""

    status: Ints
    last_mw: Floats
    level_mwh: Floats


class Needs(NamedTuple):
    """`series_mw` is demand, wind and solar. Generation should be from `least_mw` to `most_mw`.

    Only in the last hour has `due_mwh` the batteries' levels.
    """

    series_mw: Floats
    least_mw: float
    most_mw: float
    available: Bools
    due_mwh: Floats


class Account(NamedTuple):
    """The three costs, each event's UFLS, and the violations by kind and column. Those of balance are in the first."""

    cost_eur: Floats
    ufls_mw: Floats
    violations: Floats


def violations_shape(system: System) -> tuple[int, int]:
    """An hour's table has a row for each kind up to the last that can occur, and the schedule's columns."""
    last = NO_INERTIA if system.shedding == "relays" else STORE_ENERGY if system.batteries else MIN_DOWN
    return last + 1, len(system.column_names)


@kernel
def charge_events(
    units: Records,
    grid: Records,
    output_mw: Floats,
    level_mwh: Floats,
    series_mw: Floats,
    loss_factor: float,
    ufls_mw: Floats,
) -> None:
    """Each event's MW under the system's shedding rule. Only the relays have edges, and take a `loss_factor`."""
    if grid[0].by_relays:
        customers_lost(units, grid, output_mw, level_mwh, series_mw, loss_factor, ufls_mw)
    else:
        least_shedding(units, grid, output_mw, level_mwh, series_mw, True, ufls_mw)


@compiled_separately
def settle(
    units: Records, grid: Records, factors: Floats, before: Before, needs: Needs, output_mw: Floats, account: Account
) -> None:
    """Fill in the account of an hour with these outputs. Only the events have the `factors` of wrong dynamics."""
    g, violations = grid[0], account.violations
    violations.fill(0.0)
    tally = settle_units(units, grid, before.status, before.last_mw, needs.available, output_mw, violations)
    if g.batteries:
        tally = settle_stores(grid, before.level_mwh, needs.due_mwh, output_mw, violations, tally)
    operation_eur, generation_mw, tolerated_mw = tally
    tolerated_mw += record_excess(violations, UNSERVED, 0, needs.least_mw - generation_mw, BALANCE_TOLERANCE_MW)
    tolerated_mw += record_excess(violations, SURPLUS, 0, generation_mw - needs.most_mw, BALANCE_TOLERANCE_MW)
    if g.needs_machine and not online_inertia(units, output_mw):
        violations[NO_INERTIA, 0] = needs.series_mw[0]
    real_units, real_grid = drawn_island(units, grid, factors)
    charge_events(real_units, real_grid, output_mw, before.level_mwh, needs.series_mw, 1.0, account.ufls_mw)
    # No stray MW can save more than the dearest fuel and one MW of shedding in every event.
    ufls_eur, tolerated_eur_per_mw = 0.0, g.dearest_eur_per_mwh
    for event in range(g.events):
        ufls_eur += g.event_eur_per_mw_h[event] * account.ufls_mw[event]
        if tolerated_mw and can_happen(grid, event, output_mw, needs.series_mw[0]):
            tolerated_eur_per_mw += g.event_eur_per_mw_h[event]
    amount = sum_of(violations)
    account.cost_eur[OPERATION] = operation_eur + tolerated_eur_per_mw * tolerated_mw
    account.cost_eur[UFLS] = ufls_eur
    account.cost_eur[PENALTY] = g.fixed_penalty_eur + PENALTY_EUR * amount if amount > 0 else 0.0
