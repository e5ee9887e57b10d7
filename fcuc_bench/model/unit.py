"""Generators: their parameters, and their limits and costs in an hour.

The kernels here define minimum times, ramps and costs for the scorer and for every method but the MIPs. In them,
`units` has a packed record for each of the N units, `unit` is one of those, and `grid[0]` is the system's record.
`status` counts a unit's hours on (positive) or off (negative) before the hour, and `last_mw` is its previous output.
"""

import math
import warnings
from bisect import bisect_right
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Bools, Floats, Ints, Records
from fcuc_bench._util.hashing import hashed_content
from fcuc_bench._util.validation import (
    RECORD_CONFIG,
    Hours,
    HoursOff,
    Name,
    NonNegative,
    Number,
    Positive,
    Power,
    plain_errors,
)
from fcuc_bench.model.contingencies import HOURS_PER_YEAR
from fcuc_bench.model.device import (
    LIMIT,
    MIN_DOWN,
    MIN_UP,
    RAMP,
    ROCOF,
    UNIT_TOLERANCE_MW,
    Column,
    Device,
    Tally,
    check_assumed,
    check_name,
    record_excess,
)
from fcuc_bench.model.governors import Loop, find_instability

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

MAX_UNITS = 100
MAX_BLOCKS = 10
MAX_START_STEPS = 48
# The fields that decide a unit's response to an outage.
DYNAMICS_FIELDS = "p_min_mw", "p_max_mw", "rating_mva", "inertia_s", "gain_pu", "a1_s", "a2_s2", "b1_s"


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
class Unit:
    """A generator. Give every value by its name.

    Attributes:
        name: Unique, whatever the letter case; not `hour`.
        p_min_mw: The least output while it is on, from 0.01 MW.
        p_max_mw: The most output, up to 5,000 MW.
        rating_mva: Its rating S, which is the base of H and K.
        inertia_s: The inertia constant H.
        gain_pu: The governor's gain K, the inverse of its droop; 0 for no governor.
        a1_s: The governor's main lag. The governor is K (1 + b1 s) / (1 + a1 s + a2 s²).
        a2_s2: Its second-order term. With this and `b1_s` at 0, it is a first-order lag.
        b1_s: Its lead.
        no_load_eur_per_h: The cost curve's value at 0 MW. It may be negative, if an hour at `p_min_mw` is not.
        block_eur_per_mwh: The prices of 1 to 10 blocks of output, from 0 MW to `p_max_mw`. They may not fall.
        start_eur: The cost of a start, in up to 48 steps that may not fall. The last covers all longer stops.
        min_up_h: The shortest run, up to 168. A fraction or 0 is rounded up, with a warning.
        min_down_h: The shortest stop, likewise.
        ramp_up_mw_per_h: The most rise from one running hour to the next. None is no limit.
        ramp_down_mw_per_h: The most fall, likewise.
        outages_per_year: How often it fails. This weighs its outage in the score, and is its rate of trips.
        start_ramp_mw: The most output in the first hour of a run, at least `p_min_mw`. By default, the ramp up.
        stop_ramp_mw: The same for the last hour of a run. By default, the ramp down.
        must_run: Whether it is on whenever it is in service and has kept its minimum down time.
        break_mw: The MW between each two blocks. By default the blocks are equal.
        start_after_h: The hours off from which each step of `start_eur` holds, up to 8,784. By default 1, 2, 3 and so
            on. The first step covers shorter stops too.
        repair_h: The mean time for which a trip keeps it out, from 1 h. The default is assumed.
        source: Where its values come from.
        assumed: The names of the values that are assumptions.
    """

    name: Name
    p_min_mw: Power
    p_max_mw: Power
    rating_mva: Positive
    inertia_s: Annotated[Number, Field(ge=0.1, le=100)]
    gain_pu: Annotated[Number, Field(ge=0, le=200)]
    a1_s: Annotated[Number, Field(ge=0.01, le=1000)]
    a2_s2: NonNegative = 0.0
    b1_s: NonNegative = 0.0
    no_load_eur_per_h: Annotated[Number, Field(ge=-1e9, le=1e9)]
    block_eur_per_mwh: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_BLOCKS)]
    start_eur: Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=MAX_START_STEPS)]
    min_up_h: Hours = 1
    min_down_h: Hours = 1
    ramp_up_mw_per_h: Positive | None = None
    ramp_down_mw_per_h: Positive | None = None
    outages_per_year: NonNegative = 2.0
    start_ramp_mw: Positive | None = None
    stop_ramp_mw: Positive | None = None
    must_run: bool = False
    break_mw: tuple[Positive, ...] = ()
    start_after_h: tuple[HoursOff, ...] = ()
    repair_h: Annotated[Number, Field(ge=1, le=HOURS_PER_YEAR)] = 24.0
    source: str = ""
    assumed: tuple[str, ...] = ()

    @field_validator("min_up_h", "min_down_h", mode="before")
    @classmethod
    def _round_up(cls, value: Any, info: ValidationInfo) -> Any:
        """Round a minimum time up to whole hours, with a warning. Invalid values are left for pydantic to refuse."""
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 168:
            return value
        hours = max(math.ceil(float(value)), 1)
        if hours != value:
            name = info.data.get("name")
            warnings.warn(f"Unit {name!r}: {info.field_name} of {value:g} was rounded up to {hours}.", stacklevel=2)
        return hours

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Refuse values that contradict each other, and warn of a gain that looks like a droop."""
        if self.p_min_mw > self.p_max_mw:
            raise ValueError(f"p_min_mw ({self.p_min_mw:g}) is above p_max_mw ({self.p_max_mw:g})")
        self._check_ramp_allows("start", "start_ramp_mw", "ramp_up_mw_per_h")
        self._check_ramp_allows("stop", "stop_ramp_mw", "ramp_down_mw_per_h")
        if 0 < self.gain_pu < 1:
            warnings.warn(
                f"Unit {self.name!r}: gain_pu is {self.gain_pu:g}, so its governor hardly responds. "
                f"If that is its droop, give 1 / droop: {1 / self.gain_pu:.4g}.",
                stacklevel=2,
            )
        self._check_costs()
        check_name(self.name)
        check_assumed(self)
        return self

    def _check_ramp_allows(self, action: str, field: str, default_field: str) -> None:
        """Raise `ValueError` if the ramp for a start or a stop, or else its default, is below `p_min_mw`."""
        uses_default = getattr(self, field) is None
        binding_field = default_field if uses_default else field
        ramp_mw = getattr(self, binding_field)
        if ramp_mw is not None and ramp_mw < self.p_min_mw:
            advice = f". If that is its ramp while running, give {field} too" if uses_default else ""
            raise ValueError(
                f"{binding_field} ({ramp_mw:g}) is below p_min_mw ({self.p_min_mw:g}), so the unit could never "
                f"{action}{advice}"
            )

    def _check_costs(self) -> None:
        """Raise `ValueError` unless the cost curve is convex and not negative, and the start-up steps are in order."""
        if self.break_mw and len(self.break_mw) != len(self.block_eur_per_mwh) - 1:
            raise ValueError("break_mw needs one item fewer than block_eur_per_mwh: the MW between each two blocks")
        if any(before >= after for before, after in pairwise(self.block_edges_mw)):
            raise ValueError("break_mw must rise, and stay below p_max_mw")
        if self.start_after_h and len(self.start_after_h) != len(self.start_eur):
            raise ValueError("start_after_h needs an item for each step of start_eur")
        if any(before >= after for before, after in pairwise(self.start_after_h)):
            raise ValueError("start_after_h must rise")
        fuel_at_p_min_eur = np.diff(self.block_edges_mw.clip(max=self.p_min_mw)) @ self.block_eur_per_mwh
        if self.no_load_eur_per_h + fuel_at_p_min_eur < -1e-6:
            raise ValueError("no_load_eur_per_h is so low that an hour at p_min_mw costs less than nothing")
        if any(before > after for before, after in pairwise(self.block_eur_per_mwh)):
            raise ValueError("block_eur_per_mwh falls from one block to the next: the cost is not convex")
        if any(before > after for before, after in pairwise(self.start_eur)):
            raise ValueError("start_eur falls: a colder start cannot be cheaper than a warmer one")

    @property
    def block_edges_mw(self) -> Floats:
        """The edges of the cost blocks, from 0 to `p_max_mw`. Without `break_mw`, the blocks are equal."""
        count = len(self.block_eur_per_mwh)
        inner_edges_mw = self.break_mw or [self.p_max_mw * k / count for k in range(1, count)]
        return np.array([0, *inner_edges_mw, self.p_max_mw])

    @property
    def full_load_eur_per_h(self) -> float:
        """The cost of an hour at `p_max_mw`."""
        return self.no_load_eur_per_h + float(np.diff(self.block_edges_mw) @ self.block_eur_per_mwh)

    @property
    def full_load_eur_per_mwh(self) -> float:
        """The average cost of energy at `p_max_mw`."""
        return self.full_load_eur_per_h / self.p_max_mw

    @property
    def start_steps_h(self) -> tuple[int, ...]:
        """The hours off from which each step of `start_eur` holds."""
        return self.start_after_h or tuple(range(1, len(self.start_eur) + 1))

    def start_cost_eur(self, hours_off: int) -> float:
        """Return the cost of a start after this many hours off. The first step covers all shorter stops."""
        step = bisect_right(self.start_steps_h, hours_off) - 1
        return self.start_eur[max(step, 0)]

    def parameters(self) -> dict[str, Any]:
        """Return the fields that decide the unit's behaviour, without its name and notes."""
        return dict(hashed_content(self))


_SYSTEM_ARRAYS = ("p_min_mw", "p_max_mw", "inertia_mw_s_per_hz", "gain_mw_per_hz")
# Each ramp, and the field that it defaults to. If neither is given, it is infinite.
_RAMP_DEFAULTS = {
    "ramp_up_mw_per_h": "ramp_up_mw_per_h",
    "ramp_down_mw_per_h": "ramp_down_mw_per_h",
    "start_ramp_mw": "ramp_up_mw_per_h",
    "stop_ramp_mw": "ramp_down_mw_per_h",
}
_UNIT_RECORD = np.dtype(
    [
        *((name, "f8") for name in (*_SYSTEM_ARRAYS, *_RAMP_DEFAULTS)),
        # The governor as a digital filter. It depends on the time step, so `physics.records` fills it in.
        ("filter", "f8", 5),
        ("no_load_eur_per_h", "f8"),
        # The expected cost in an hour of each MW that would be shed after the unit's outage.
        ("ufls_eur_per_mw_h", "f8"),
        # The chances, in each hour, that it breaks down and that it is repaired.
        ("trip_chance", "f8"),
        ("repair_chance", "f8"),
        ("min_up_h", "i8"),
        ("min_down_h", "i8"),
        ("must_run", "i8"),
        # How many cost blocks and start-up steps are in use in the arrays below.
        ("blocks", "i8"),
        ("start_steps", "i8"),
        ("block_eur_per_mwh", "f8", MAX_BLOCKS),
        ("block_end_mw", "f8", MAX_BLOCKS),
        ("start_eur", "f8", MAX_START_STEPS),
        ("start_after_h", "i8", MAX_START_STEPS),
    ],
    align=True,
)


def pack_units(system: "System") -> Records:
    """Return the record of each unit, (N,), which the kernels read."""
    units = np.zeros(len(system.units), _UNIT_RECORD)
    for name in _SYSTEM_ARRAYS:
        units[name] = getattr(system, name)
    for name, default_name in _RAMP_DEFAULTS.items():
        units[name] = [getattr(unit, name) or getattr(unit, default_name) or np.inf for unit in system.units]
    for name in ("no_load_eur_per_h", "min_up_h", "min_down_h", "must_run"):
        units[name] = system.column(name)
    units["ufls_eur_per_mw_h"] = system.events.select_unit_outages(system.ufls_eur_per_mw_h())
    units["trip_chance"] = system.column("outages_per_year") / HOURS_PER_YEAR
    units["repair_chance"] = 1 / system.column("repair_h")
    for record, unit in zip(units, system.units, strict=True):
        blocks = len(unit.block_eur_per_mwh)
        record["blocks"] = blocks
        record["block_eur_per_mwh"][:blocks] = unit.block_eur_per_mwh
        record["block_end_mw"][:blocks] = [*unit.block_edges_mw[1:-1], np.inf]
        steps = len(unit.start_eur)
        record["start_steps"] = steps
        record["start_eur"][:steps] = unit.start_eur
        record["start_after_h"][:steps] = unit.start_steps_h
    return units


def _pack_fleet(system: "System", grid: Any) -> None:
    """Write the fields that describe the whole fleet into the grid record."""
    grid["plain_governors"] = all(map(_has_no_overshoot, system.loops))
    grid["fixed_penalty_eur"] = sum(unit.start_eur[-1] + unit.full_load_eur_per_h for unit in system.units)
    grid["dearest_eur_per_mwh"] = max(unit.block_eur_per_mwh[-1] for unit in system.units)


def _has_no_overshoot(loop: Loop) -> bool:
    """True if a governor's step response does not overshoot: its lags are real, and the longer is at least its lead."""
    discriminant = loop.a1_s**2 - 4 * loop.a2_s2
    return discriminant >= 0 and loop.b1_s <= (loop.a1_s + math.sqrt(discriminant)) / 2


def _check_stability(system: "System") -> None:
    if problem := find_instability(system.unit_names, system.loops):
        raise ValueError(problem)


UNITS = Device(
    key="units",
    columns=lambda system: [Column(unit.name, 0.0, unit.p_max_mw) for unit in system.units],
    check=_check_stability,
    content=lambda system, unit: unit.parameters(),
    grid_fields=[
        # 1 if no governor overshoots, so that the first swing of frequency is the worst.
        ("plain_governors", "i8"),
        # The fixed charge for an hour with violations: a cold start and an hour at full load for every unit.
        ("fixed_penalty_eur", "f8"),
        # The highest price of any block.
        ("dearest_eur_per_mwh", "f8"),
    ],
    pack=_pack_fleet,
)


@kernel
def running_cost_eur(unit: Any, output_mw: float) -> float:
    """Return the no-load and fuel cost of an hour at this output. The last block's price holds above `p_max_mw` too."""
    cost_eur: float = unit.no_load_eur_per_h
    block_start_mw = 0.0
    for block in range(unit.blocks):
        in_block_mw = max(min(output_mw, unit.block_end_mw[block]) - block_start_mw, 0.0)
        cost_eur += unit.block_eur_per_mwh[block] * in_block_mw
        block_start_mw = unit.block_end_mw[block]
    return cost_eur


@kernel
def running_costs_eur(units: Records, dispatch_mw: Floats) -> Floats:
    """Return the fleet's no-load and fuel cost for each row of `dispatch_mw` (rows, N)."""
    cost_eur = np.zeros(len(dispatch_mw))
    for row in range(len(dispatch_mw)):
        for i in range(len(units)):
            if dispatch_mw[row, i] > 0:
                cost_eur[row] += running_cost_eur(units[i], dispatch_mw[row, i])
    return cost_eur


@kernel
def start_cost_eur(unit: Any, hours_off: int) -> float:
    """Return the cost of a start after this many hours off."""
    step = unit.start_steps - 1
    while step > 0 and hours_off < unit.start_after_h[step]:
        step -= 1
    cost_eur: float = unit.start_eur[step]
    return cost_eur


@kernel
def start_costs_eur(units: Records, status: Ints) -> Floats:
    """Return the cost of starting each unit, for `status` (rows, N). It is 0 for a unit that is already on."""
    cost_eur = np.zeros(status.shape)
    for row in range(len(status)):
        for i in range(len(units)):
            if status[row, i] < 0:
                cost_eur[row, i] = start_cost_eur(units[i], -status[row, i])
    return cost_eur


@kernel
def allowed_rise_mw(unit: Any, last_mw: float) -> float:
    """Return how far output may rise in the hour after `last_mw`. From 0, that is the start ramp."""
    rise_mw: float = unit.ramp_up_mw_per_h if last_mw > 0 else unit.start_ramp_mw
    return rise_mw


@kernel
def allowed_fall_mw(unit: Any, next_mw: float) -> float:
    """Return how far output may fall in an hour to reach `next_mw`. To 0, that is the stop ramp."""
    fall_mw: float = unit.ramp_down_mw_per_h if next_mw > 0 else unit.stop_ramp_mw
    return fall_mw


@kernel
def ramp_window_mw(
    units: Records, before_mw: Floats, after_mw: Floats, after_in_service: Bools
) -> tuple[Floats, Floats]:
    """Return the lowest and highest outputs at which a running unit keeps its ramps to the hours before and after.

    All arrays are (rows, N). A neighbouring hour sets no limit where it is NaN, nor does a next hour out of service.
    """
    low_mw = np.full(before_mw.shape, -np.inf)
    high_mw = np.full(before_mw.shape, np.inf)
    for row in range(len(before_mw)):
        for i in range(len(units)):
            unit = units[i]
            last_mw = before_mw[row, i]
            next_mw = after_mw[row, i]
            # Passing `p_min_mw` selects the ramps of a unit that is running.
            if not np.isnan(last_mw):
                low_mw[row, i] = last_mw - allowed_fall_mw(unit, unit.p_min_mw)
                high_mw[row, i] = last_mw + allowed_rise_mw(unit, last_mw)
            if not np.isnan(next_mw) and after_in_service[row, i]:
                low_mw[row, i] = max(low_mw[row, i], next_mw - allowed_rise_mw(unit, unit.p_min_mw))
                high_mw[row, i] = min(high_mw[row, i], next_mw + allowed_fall_mw(unit, next_mw))
    return low_mw, high_mw


@kernel
def hours_held(unit: Any, status: int) -> int:
    """Return for how many more hours a unit's minimum up time keeps it on, or its minimum down time keeps it off."""
    hours: int = max(unit.min_up_h - status, 0) if status > 0 else max(unit.min_down_h + status, 0)
    return hours


@kernel
def hours_held_by_unit(units: Records, status: Ints) -> Ints:
    """Return `hours_held` for each row and unit of `status` (rows, N)."""
    hours = np.zeros(status.shape, np.int64)
    for row in range(len(status)):
        for i in range(len(units)):
            hours[row, i] = hours_held(units[i], status[row, i])
    return hours


@kernel
def may_run(unit: Any, status: int, available: bool) -> bool:
    """True if a unit may be on in this hour: it is in service, and is on already or has kept its minimum down time."""
    return bool(available and (status > 0 or hours_held(unit, status) == 0))


@kernel
def may_stop(unit: Any, status: int, last_mw: float, available: bool) -> bool:
    """True if a unit may be off in this hour. One that may not run always may be off."""
    if not may_run(unit, status, available):
        return True
    can_shut_down = hours_held(unit, status) == 0 and last_mw <= allowed_fall_mw(unit, 0.0) + 1e-6
    return bool(not unit.must_run and (status < 0 or can_shut_down))


@kernel
def online_inertia(units: Records, output_mw: Floats) -> float:
    """Return the total inertia, in MW s/Hz, of the units that have some output."""
    total = 0.0
    for i in range(len(units)):
        if output_mw[i] > 0:
            total += units[i].inertia_mw_s_per_hz
    return total


@kernel
def rocof_cap_mw(grid: Records, unit: Any, online_inertia: float) -> float:
    """Return the most that a unit may carry: the RoCoF limit times the inertia that would survive its outage.

    `online_inertia` is that of all online units, this one included.
    """
    surviving_inertia = max(online_inertia - unit.inertia_mw_s_per_hz, 0.0) + grid[0].store_inertia
    cap_mw: float = grid[0].rocof_hz_per_s * surviving_inertia
    return cap_mw


@kernel
def settle_units(
    units: Records,
    grid: Records,
    status: Ints,
    last_mw: Floats,
    available: Bools,
    output_mw: Floats,
    violations: Floats,
) -> Tally:
    """Return the units' cost and generation in an hour, and write their broken limits into `violations`.

    `violations` is (kinds, columns). Its amounts are in MW, except that those of minimum times are in hours.
    """
    inertia = online_inertia(units, output_mw)
    operation_eur = 0.0
    generation_mw = 0.0
    tolerated_mw = 0.0
    for i in range(len(units)):
        unit = units[i]
        unit_mw = output_mw[i]
        rise_mw = unit_mw - last_mw[i]
        ramp_excess_mw = -rise_mw - allowed_fall_mw(unit, unit_mw)
        if unit_mw <= 0:
            # A unit that is forced off breaks no limit.
            if may_run(unit, status[i], available[i]):
                tolerated_mw += record_excess(violations, RAMP, i, ramp_excess_mw, UNIT_TOLERANCE_MW)
                violations[MIN_UP, i] = hours_held(unit, status[i]) if status[i] > 0 else 0
                violations[LIMIT, i] = unit.p_min_mw if unit.must_run else 0.0
            continue
        ramp_excess_mw = max(rise_mw - allowed_rise_mw(unit, last_mw[i]), ramp_excess_mw)
        tolerated_mw += record_excess(violations, RAMP, i, ramp_excess_mw, UNIT_TOLERANCE_MW)
        if status[i] < 0:
            violations[MIN_DOWN, i] = hours_held(unit, status[i])
            operation_eur += start_cost_eur(unit, -status[i])
        capacity_mw = unit.p_max_mw if available[i] else 0.0
        limit_excess_mw = max(unit_mw - capacity_mw, unit.p_min_mw - unit_mw)
        tolerated_mw += record_excess(violations, LIMIT, i, limit_excess_mw, UNIT_TOLERANCE_MW)
        rocof_excess_mw = unit_mw - rocof_cap_mw(grid, unit, inertia)
        tolerated_mw += record_excess(violations, ROCOF, i, rocof_excess_mw, UNIT_TOLERANCE_MW)
        operation_eur += running_cost_eur(unit, unit_mw)
        generation_mw += unit_mw
    return Tally(operation_eur, generation_mw, tolerated_mw)


@kernel
def advance_unit_state(status: Ints, last_mw: Floats, output_mw: Floats) -> None:
    """Update `status` and `last_mw` in place, from the state before an hour with these outputs to that after it."""
    for i in range(len(status)):
        if output_mw[i] > 0:
            status[i] = max(status[i], 0) + 1
        else:
            status[i] = min(status[i], 0) - 1
        last_mw[i] = output_mw[i]
