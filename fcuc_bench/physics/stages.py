"""An island's relays and protection, as the table of timed stages that the event simulator reads."""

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
# What a stage sets off. The relays' blocks follow these two.
BLACKOUT, PAST_LIMITS, FIRST_BLOCK = range(3)
# A stage picks up while SIGN times the drop is above LEVEL_HZ, and the drop grows faster than RATE_HZ_PER_S.
ACTION, SIGN, LEVEL_HZ, RATE_HZ_PER_S, DELAY_S, BREAKER_S = range(6)
# An action drops a share of demand, or a share of what a converter is charging.
DEMAND_SHARE, CHARGE_SHARE, CONVERTER = range(3)
_ANY_RATE = -1e30
_WATCHES = 6


class Setup(NamedTuple):
    """`shares` are by action. The filters are for steps of `step_s`.

    An event ends early if it `settles`. A `loss_factor` other than 1 shows how near it is to a stage's edge. A `hasty`
    run ends after one turn, and so can miss a block; it is for searches, whose results are scored again.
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


def longest_step_s(system: System, optimal_step_s: float) -> float:
    """The step of optimal UFLS, but no longer than a breaker takes."""
    quickest_s = min((relay.breaker_s for relay in system.relays), default=np.inf)
    return min(optimal_step_s, max(quickest_s, FINEST_STEP_S))


def setup_at(system: System, step_s: float, relays: bool = True) -> Setup:
    places: dict[str | None, int] = {own.name: k for k, own in enumerate(system.converters)}
    blocks = {
        own.block: ((own.demand_pct or 0) / 100, (own.charge_pct or 0) / 100, places.get(own.store, 0))
        for own in system.relays
    }
    return Setup(
        stages=np.array(_stages(system, list(blocks)) if relays else [], np.float64).reshape(-1, 6),
        shares=np.array([(0.0, 0.0, 0)] * FIRST_BLOCK + list(blocks.values())),
        unit_filters=np.array([governor_filter(loop, step_s) for loop in system.loops]),
        converter_filters=np.array([lag_filter(own.lag_s, step_s) for own in system.converters]).reshape(-1, 3),
        step_s=step_s,
        horizon_s=HORIZON_S,
        governors_close=system.governors_close,
        collapse_hz=system.protection.on(system).collapse_hz if relays else system.nominal_hz,
        settles=True,
    )


def _stages(system: System, blocks: list[str]) -> list[tuple[float, ...]]:
    """The generators' protection and the frequency limits are timed just as the relays are."""
    nominal_hz, limits, protection = system.nominal_hz, system.limits, system.protection.on(system)
    watches = [
        (BLACKOUT, 1, nominal_hz - protection.under_hz, protection.under_s),
        (BLACKOUT, -1, protection.over_hz - nominal_hz, protection.over_s),
        (BLACKOUT, 1, protection.collapse_hz, 0.0),
        (BLACKOUT, -1, protection.collapse_hz, 0.0),
        (PAST_LIMITS, 1, nominal_hz - limits.lowest_hz, 0.0),
        (PAST_LIMITS, 1, nominal_hz - limits.sustained_hz, limits.sustained_s),
    ]
    stages: list[tuple[float, ...]] = [(*watch, _ANY_RATE, delay_s, 0.0) for *watch, delay_s in watches]
    for relay in system.relays:
        action = FIRST_BLOCK + blocks.index(relay.block)
        rate = -relay.rocof_hz_per_s if relay.rocof_hz_per_s else _ANY_RATE
        stages.append((action, 1, nominal_hz - relay.frequency_hz, rate, relay.delay_s, relay.breaker_s))
    return stages


def with_settings(setup: Setup, nominal_hz: float, values: Floats) -> Setup:
    """The same stages with another frequency, RoCoF threshold (0 for none) and delay: a row of `values` for each."""
    stages, (frequency_hz, rocof_hz_per_s, delay_s) = setup.stages.copy(), values.T
    stages[_WATCHES:, LEVEL_HZ] = nominal_hz - frequency_hz
    stages[_WATCHES:, RATE_HZ_PER_S] = np.where(rocof_hz_per_s, -rocof_hz_per_s, _ANY_RATE)
    stages[_WATCHES:, DELAY_S] = delay_s
    return setup._replace(stages=stages)


# All of these are 0 unless the score charges for what the relays shed.
GRID_FIELDS = [
    ("by_relays", "i8"),
    ("needs_machine", "i8"),
    ("stage_count", "i8"),
    ("action_count", "i8"),
    ("stages", "f8", (_WATCHES + MAX_RELAYS, 6)),
    ("shares", "f8", (FIRST_BLOCK + MAX_RELAYS, 3)),
    ("event_unit_filters", "f8", (MAX_UNITS, 5)),
    ("event_converter_filters", "f8", (MAX_CONVERTERS, 3)),
    ("event_step_s", "f8"),
    ("governors_close", "i8"),
    ("collapse_hz", "f8"),
    ("blackout_factor", "f8"),
]


def pack_stages(system: System, grid: Any) -> None:
    if system.shedding != "relays":
        return
    setup = setup_at(system, longest_step_s(system, float(grid["step_s"])))
    grid["by_relays"] = True
    grid["needs_machine"] = system.needs_machine
    grid["stage_count"] = len(setup.stages)
    grid["action_count"] = len(setup.shares)
    grid["stages"][: len(setup.stages)] = setup.stages
    grid["shares"][: len(setup.shares)] = setup.shares
    grid["event_unit_filters"][: len(setup.unit_filters)] = setup.unit_filters
    grid["event_converter_filters"][: len(setup.converter_filters)] = setup.converter_filters
    grid["event_step_s"] = setup.step_s
    grid["governors_close"] = setup.governors_close
    grid["collapse_hz"] = setup.collapse_hz
    grid["blackout_factor"] = system.protection.blackout_factor


@kernel
def packed_setup(grid: Records, loss_factor: float) -> Setup:
    """Only a search varies the loss."""
    g = grid[0]
    return Setup(
        g.stages[: g.stage_count],
        g.shares[: g.action_count],
        g.event_unit_filters[:],
        g.event_converter_filters[:],
        g.event_step_s,
        HORIZON_S,
        g.governors_close > 0,
        g.collapse_hz,
        g.by_relays > 0,
        loss_factor,
        loss_factor != 1,
    )
