"""An island's relays and protection, as the table of timed stages that `physics.simulator` reads.

A *stage* picks up while the frequency is beyond its level, and falls faster than its rate if it has one. If it stays
picked up for its delay, then its *action* happens a breaker's time later. An action is a blackout, a note that the
frequency limits were broken, or the opening of one block of load. Several stages may share an action. So the
generators' protection and the frequency limits are timed just as the relays are.

Levels are given as a *drop*: the nominal frequency less the actual one, in Hz.
"""

from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.model import System
from fcuc_bench.model.governors import FINEST_STEP_S, governor_filter, lag_filter
from fcuc_bench.model.limits import MAX_RELAYS
from fcuc_bench.model.system import MAX_CONVERTERS
from fcuc_bench.model.unit import MAX_UNITS

HORIZON_S = 60.0
# The actions. Those from FIRST_BLOCK on open the relays' blocks.
BLACKOUT, PAST_LIMITS, FIRST_BLOCK = range(3)
# The columns of `Setup.stages`. A stage picks up while SIGN x drop > LEVEL_HZ and d(drop)/dt > RATE_HZ_PER_S.
ACTION, SIGN, LEVEL_HZ, RATE_HZ_PER_S, DELAY_S, BREAKER_S = range(6)
# The columns of `Setup.shares`. An action drops a share of demand, or a share of what one converter is charging.
DEMAND_SHARE, CHARGE_SHARE, CONVERTER = range(3)

# The values of SIGN.
_UNDER_FREQUENCY = 1
_OVER_FREQUENCY = -1
_ANY_RATE = -1e30
# The stages before this one are those of the protection and the limits.
_FIRST_RELAY_STAGE = 6

# The grid record of `physics.records` keeps a `Setup` in these fields, for the scorer's kernels. All are 0 unless the
# score charges for what the relays shed.
GRID_FIELDS = [
    ("by_relays", "i8"),
    ("needs_machine", "i8"),
    ("stage_count", "i8"),
    ("action_count", "i8"),
    ("stages", "f8", (_FIRST_RELAY_STAGE + MAX_RELAYS, 6)),
    ("shares", "f8", (FIRST_BLOCK + MAX_RELAYS, 3)),
    ("event_unit_filters", "f8", (MAX_UNITS, 5)),
    ("event_converter_filters", "f8", (MAX_CONVERTERS, 3)),
    ("event_step_s", "f8"),
    ("governors_close", "i8"),
    ("collapse_hz", "f8"),
    ("blackout_factor", "f8"),
]


class Setup(NamedTuple):
    """The settings of a simulation under the relays.

    Attributes:
        stages: A row for each stage.
        shares: A row for each action, with the load that it drops.
        unit_filters: Each unit's governor as a digital filter, for steps of `step_s`.
        converter_filters: The same for the lag of each store and plant.
        step_s: The time step.
        horizon_s: How long an event is followed at most.
        governors_close: Whether a unit's output can fall to 0 in an event, rather than only to its minimum.
        collapse_hz: The deviation, either way, at which the island blacks out at once.
        settles: Whether an event may end early, once its swings can reach no further stage.
        loss_factor: A factor on every loss. Searches vary it to learn how near an event is to tripping a stage.
        hasty: Whether an event may end after a single turn of the frequency. That can miss a block, so it is only for
            searches whose results are scored again.
    """

    stages: Floats
    shares: Floats
    unit_filters: Floats
    converter_filters: Floats
    step_s: float
    horizon_s: float
    governors_close: bool
    collapse_hz: float
    settles: bool
    loss_factor: float = 1.0
    hasty: bool = False


def relay_step_s(system: System, optimal_step_s: float) -> float:
    """Return the time step under the relays: that of optimal UFLS, but no longer than the quickest breaker takes."""
    quickest_s = min((relay.breaker_s for relay in system.relays), default=np.inf)
    return min(optimal_step_s, max(quickest_s, FINEST_STEP_S))


def make_setup(system: System, step_s: float, relays: bool = True) -> Setup:
    """Return a system's setup for this time step. If `relays` is False it has no stages, not even the protection's."""
    converter_index: dict[str | None, int] = {converter.name: k for k, converter in enumerate(system.converters)}
    block_shares = {}
    for relay in system.relays:
        demand_share = (relay.demand_pct or 0) / 100
        charge_share = (relay.charge_pct or 0) / 100
        block_shares[relay.block] = (demand_share, charge_share, converter_index.get(relay.store, 0))
    stages = _list_stages(system, list(block_shares)) if relays else []
    converter_filters = [lag_filter(converter.lag_s, step_s) for converter in system.converters]
    return Setup(
        stages=np.array(stages, np.float64).reshape(-1, 6),
        shares=np.array([(0.0, 0.0, 0)] * FIRST_BLOCK + list(block_shares.values())),
        unit_filters=np.array([governor_filter(loop, step_s) for loop in system.loops]),
        converter_filters=np.array(converter_filters).reshape(-1, 3),
        step_s=step_s,
        horizon_s=HORIZON_S,
        governors_close=system.governors_close,
        collapse_hz=system.protection.settings_for(system).collapse_hz if relays else system.nominal_hz,
        settles=True,
    )


def _list_stages(system: System, blocks: list[str]) -> list[tuple[float, ...]]:
    """Return the rows of `Setup.stages`: the protection's, the limits', and then the relays'."""
    nominal_hz = system.nominal_hz
    limits = system.limits
    protection = system.protection.settings_for(system)
    stages: list[tuple[float, ...]] = [
        (BLACKOUT, _UNDER_FREQUENCY, nominal_hz - protection.under_hz, _ANY_RATE, protection.under_s, 0.0),
        (BLACKOUT, _OVER_FREQUENCY, protection.over_hz - nominal_hz, _ANY_RATE, protection.over_s, 0.0),
        (BLACKOUT, _UNDER_FREQUENCY, protection.collapse_hz, _ANY_RATE, 0.0, 0.0),
        (BLACKOUT, _OVER_FREQUENCY, protection.collapse_hz, _ANY_RATE, 0.0, 0.0),
        (PAST_LIMITS, _UNDER_FREQUENCY, nominal_hz - limits.lowest_hz, _ANY_RATE, 0.0, 0.0),
        (PAST_LIMITS, _UNDER_FREQUENCY, nominal_hz - limits.sustained_hz, _ANY_RATE, limits.sustained_s, 0.0),
    ]
    for relay in system.relays:
        action = FIRST_BLOCK + blocks.index(relay.block)
        rate = -relay.rocof_hz_per_s if relay.rocof_hz_per_s else _ANY_RATE
        stages.append((action, _UNDER_FREQUENCY, nominal_hz - relay.frequency_hz, rate, relay.delay_s, relay.breaker_s))
    return stages


def with_settings(setup: Setup, nominal_hz: float, values: Floats) -> Setup:
    """Return a setup with other relay settings.

    `values` has a row for each relay stage: its frequency, its RoCoF threshold (0 for none), and its delay.
    """
    frequency_hz, rocof_hz_per_s, delay_s = values.T
    stages = setup.stages.copy()
    stages[_FIRST_RELAY_STAGE:, LEVEL_HZ] = nominal_hz - frequency_hz
    stages[_FIRST_RELAY_STAGE:, RATE_HZ_PER_S] = np.where(rocof_hz_per_s, -rocof_hz_per_s, _ANY_RATE)
    stages[_FIRST_RELAY_STAGE:, DELAY_S] = delay_s
    return setup._replace(stages=stages)


def pack_stages(system: System, island: Any) -> None:
    """Write `GRID_FIELDS` into the grid's record, if the system is scored under the relays."""
    if system.shedding != "relays":
        return
    setup = make_setup(system, relay_step_s(system, float(island["step_s"])))
    island["by_relays"] = True
    island["needs_machine"] = system.needs_machine
    island["stage_count"] = len(setup.stages)
    island["action_count"] = len(setup.shares)
    island["stages"][: len(setup.stages)] = setup.stages
    island["shares"][: len(setup.shares)] = setup.shares
    island["event_unit_filters"][: len(setup.unit_filters)] = setup.unit_filters
    island["event_converter_filters"][: len(setup.converter_filters)] = setup.converter_filters
    island["event_step_s"] = setup.step_s
    island["governors_close"] = setup.governors_close
    island["collapse_hz"] = setup.collapse_hz
    island["blackout_factor"] = system.protection.blackout_factor


@kernel
def unpack_setup(grid: Records, loss_factor: float) -> Setup:
    """Return the setup that `pack_stages` wrote. Only searches pass a `loss_factor` other than 1, so that is hasty."""
    island = grid[0]
    settles = island.by_relays > 0
    hasty = loss_factor != 1
    return Setup(
        island.stages[: island.stage_count],
        island.shares[: island.action_count],
        island.event_unit_filters[:],
        island.event_converter_filters[:],
        island.event_step_s,
        HORIZON_S,
        island.governors_close > 0,
        island.collapse_hz,
        settles,
        loss_factor,
        hasty,
    )
