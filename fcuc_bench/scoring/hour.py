"""The score of one hour. Environments, baselines and submitted schedules are all scored by `settle_hour`.

An hour has three costs:

    operation = no-load cost + fuel + starts, and in the last hour the energy that the batteries lack
    UFLS      = the sum over events of (expected cost of a MW shed) x (MW shed under the system's shedding rule)
    penalty   = a fixed sum + PENALTY_EUR x the total amount of the violations, or 0 if there are none

An event is the sudden loss of a unit, a store or a plant. A breach that is within its tolerance is no violation.
But it is charged as operation, at a price that makes sure that nobody gains by it. `units` and `grid` are the record
arrays of `physics.records`.
"""

from typing import NamedTuple

from fcuc_bench._jit import compiled_separately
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
from fcuc_bench.physics.dynamics import scaled_records
from fcuc_bench.physics.events import can_happen
from fcuc_bench.physics.shedding_rules import charge_events

# For each MW, MWh or hour of violation.
PENALTY_EUR = 10_000.0
# The entries of `Account.cost_eur`.
OPERATION, UFLS, PENALTY = range(3)


class HourStart(NamedTuple):
    """The state in which an hour begins.

    `status` counts each unit's hours on (positive) or off (negative), `last_mw` is its output in the previous hour,
    and `level_mwh` is each battery's level.
    """

    status: Ints
    last_mw: Floats
    level_mwh: Floats


class HourConditions(NamedTuple):
    """What an hour asks of its dispatch.

    `series_mw` is demand, wind and solar. Generation must be from `least_mw` to `most_mw`, from the units that are
    `available`. `due_mwh` is the level at which each battery should end the day, and is empty but in the last hour.
    """

    series_mw: Floats
    least_mw: float
    most_mw: float
    available: Bools
    due_mwh: Floats


class Account(NamedTuple):
    """An hour's results: its three costs, each event's UFLS, and the amounts of its violations.

    `violations` is (kinds, units and batteries). A violation that belongs to no unit is in the first column.
    """

    cost_eur: Floats
    ufls_mw: Floats
    violations: Floats


def violations_shape(system: System) -> tuple[int, int]:
    """Return the shape of `Account.violations`, which has rows only up to the last kind that the system can have."""
    if system.shedding == "relays":
        last_kind = NO_INERTIA
    elif system.batteries:
        last_kind = STORE_ENERGY
    else:
        last_kind = MIN_DOWN
    return last_kind + 1, len(system.column_names)


@compiled_separately
def settle_hour(
    units: Records,
    grid: Records,
    factors: Floats,
    before: HourStart,
    needs: HourConditions,
    output_mw: Floats,
    account: Account,
) -> None:
    """Score an hour in which the units and batteries give `output_mw`, and write the results into `account`.

    `factors` scale the inertias, the gains and the relay blocks in the events, unless they are empty. The limit on the
    rate of change of frequency is checked with the unscaled inertia.
    """
    island = grid[0]
    demand_mw = needs.series_mw[0]
    violations = account.violations
    violations.fill(0.0)
    totals = settle_units(units, grid, before.status, before.last_mw, needs.available, output_mw, violations)
    if island.batteries:
        totals = settle_stores(grid, before.level_mwh, needs.due_mwh, output_mw, violations, totals)
    operation_eur, generation_mw, tolerated_mw = totals
    tolerated_mw += record_excess(violations, UNSERVED, 0, needs.least_mw - generation_mw, BALANCE_TOLERANCE_MW)
    tolerated_mw += record_excess(violations, SURPLUS, 0, generation_mw - needs.most_mw, BALANCE_TOLERANCE_MW)
    # Under the relays, an island whose stores give no inertia must have a unit online.
    if island.needs_machine and not online_inertia(units, output_mw):
        violations[NO_INERTIA, 0] = demand_mw

    real_units, real_grid = scaled_records(units, grid, factors)
    loss_factor = 1.0
    charge_events(real_units, real_grid, output_mw, before.level_mwh, needs.series_mw, loss_factor, account.ufls_mw)
    ufls_eur = 0.0
    # A tolerated MW can save no more than the most expensive fuel, and one MW of shedding in every event.
    tolerated_eur_per_mw = island.dearest_eur_per_mwh
    for event in range(island.events):
        ufls_eur += island.event_eur_per_mw_h[event] * account.ufls_mw[event]
        if tolerated_mw and can_happen(grid, event, output_mw, demand_mw):
            tolerated_eur_per_mw += island.event_eur_per_mw_h[event]

    total_violation = sum_of(violations)
    account.cost_eur[OPERATION] = operation_eur + tolerated_eur_per_mw * tolerated_mw
    account.cost_eur[UFLS] = ufls_eur
    account.cost_eur[PENALTY] = island.fixed_penalty_eur + PENALTY_EUR * total_violation if total_violation > 0 else 0.0
