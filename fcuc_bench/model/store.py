"""A store: its keys, its level and limits in an hour, and its response. Its output is negative while it charges.

In the kernels, `k` counts the stores as the grid's record does, in which those that shift energy come first.
"""

import warnings
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench._util.hashing import content_of
from fcuc_bench._util.validation import CONFIG, Count, Name, NonNegative, Number, Positive, plain_errors
from fcuc_bench.model.device import (
    BALANCE_TOLERANCE_MW,
    STORE,
    STORE_ENERGY,
    STORE_POWER,
    UNIT_TOLERANCE_MW,
    Column,
    Converter,
    Device,
    Response,
    Tally,
    check_assumed,
    check_name,
    record_excess,
)

if TYPE_CHECKING:
    from fcuc_bench.model.system import System

MAX_STORES = 8
# A response counts only if the battery could hold it this long.
BACKING_H = 0.25
_RETURN_H = 4
_FIELDS = "power_mw", "most_charge_mw", "energy_mwh", "efficiency"


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class Store:
    """A battery, an ultracapacitor or a flywheel; with no power, a condenser. Give every value by its name.

    Attributes:
        name: Unique among units, stores and plants.
        power_mw: The most that it gives.
        charge_mw: The most that it takes. By default, `power_mw`.
        energy_mwh: The most that it holds. 20 MW s is 0.00556 MWh.
        efficiency: For the round trip, from 0.1 to 1. It is taken off as the store charges.
        deadband_hz: It ignores a drop or a rise of frequency that is smaller than this.
        full_response_hz: The drop from nominal at which it is asked for `power_mw`.
        lag_s: The time constant of its response.
        shifts_energy: Whether it is a battery, which moves energy between hours and has a column in a schedule.
        inertia_mw_s_per_hz: What it adds to the island's inertia M. That raises every RoCoF cap. A converter's
            counts up to `power_mw` over the RoCoF limit, since it must deliver that much.
        synchronous: Whether its inertia is a rotor's, which has no such cap. That of a store with no power always is.
        source: Where its values come from.
        assumed: The names of the values that are assumptions.
        count: How many equal machines it is made of. All its other figures are totals.
        outages_per_year: How often each machine trips, which takes its share of the store's output and response.
    """

    name: Name
    power_mw: Annotated[Number, Field(ge=0, le=5000)]
    charge_mw: Annotated[Number, Field(ge=0, le=5000)] | None = None
    energy_mwh: Annotated[Number, Field(ge=0, le=1e6)]
    efficiency: Annotated[Number, Field(ge=0.1, le=1)] = 0.9
    deadband_hz: NonNegative = 0.2
    full_response_hz: Positive = 1.0
    lag_s: Annotated[Number, Field(ge=0, le=10)] = 0.1
    shifts_energy: bool = True
    inertia_mw_s_per_hz: NonNegative = 0.0
    synchronous: bool = False
    source: str = ""
    assumed: tuple[str, ...] = ()
    count: Count = 1
    outages_per_year: NonNegative = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.full_response_hz < self.deadband_hz + 0.01:
            raise ValueError(
                "full_response_hz must be at least 0.01 Hz beyond deadband_hz; each is a drop from nominal"
            )
        if self.power_mw and not self.energy_mwh:
            raise ValueError("energy_mwh is 0, so it could give no power. 20 MW s, for one, is 0.00556 MWh")
        if self.shifts_energy and self.energy_mwh <= self.power_mw / 60 and (self.power_mw or self.inertia_mw_s_per_hz):
            warnings.warn(
                f"Store {self.name!r} holds a minute of its power or less, so as a battery it can hardly respond. "
                "For an ultracapacitor, a flywheel or a condenser, set shifts_energy = false.",
                stacklevel=2,
            )
        check_name(self.name)
        check_assumed(self)
        return self

    @property
    def most_charge_mw(self) -> float:
        return self.power_mw if self.charge_mw is None else self.charge_mw

    @property
    def gain_mw_per_hz(self) -> float:
        return self.power_mw / (self.full_response_hz - self.deadband_hz)

    def counted_inertia_mw_s_per_hz(self, rocof_hz_per_s: float) -> float:
        cap = self.power_mw / rocof_hz_per_s
        has_rotor = self.synchronous or not self.power_mw
        return self.inertia_mw_s_per_hz if has_rotor or self.inertia_mw_s_per_hz <= cap * (1 + 1e-9) else cap


def _check_stores(system: "System") -> None:
    for store in system.stores:
        if store.full_response_hz >= system.nominal_hz / 2:
            raise ValueError(f"store '{store.name}': full_response_hz is a drop from nominal, such as 1.0")
    for store in system.capped_stores:
        counted_inertia = store.counted_inertia_mw_s_per_hz(system.limits.rocof_hz_per_s)
        warnings.warn(
            f"Store {store.name!r}: only {counted_inertia:.4g} of its {store.inertia_mw_s_per_hz:g} MW s/Hz of "
            f"inertia counts, as more would take over its {store.power_mw:g} MW at the RoCoF limit. "
            "If it has a rotor, set synchronous = true.",
            stacklevel=2,
        )


def _content(system: "System", store: Store) -> dict[str, Any]:
    """A store is hashed with the inertia that counts, whatever made it count."""
    content = {key: value for key, value in content_of(store).items() if key != "synchronous"}
    if store in system.capped_stores:
        content["inertia_mw_s_per_hz"] = store.counted_inertia_mw_s_per_hz(system.limits.rocof_hz_per_s)
    return content


def _listed(system: "System") -> list[Store]:
    """As the kernels list them: the batteries, and then the others that respond or trip."""
    others = (store for store in system.stores if not store.shifts_energy)
    return [*system.batteries, *(store for store in others if store.power_mw or store.outages_per_year)]


def dropped_share(system: "System", store: Store) -> float:
    """The part of its charging that relay stages drop."""
    return sum({own.block: own.charge_pct or 0.0 for own in system.relays if own.store == store.name}.values()) / 100


def _converters(system: "System") -> list[Converter]:
    return [
        Converter(
            name=store.name,
            device=STORE,
            place=k,
            gain_mw_per_hz=store.gain_mw_per_hz,
            deadband_hz=store.deadband_hz,
            lag_s=store.lag_s,
            most_mw=store.power_mw * store.shifts_energy,
            machines=store.count,
            outages_per_year=store.outages_per_year,
            inertia_mw_s_per_hz=store.counted_inertia_mw_s_per_hz(system.limits.rocof_hz_per_s),
            lasts=store.shifts_energy,
            dropped_share=dropped_share(system, store),
        )
        for k, store in enumerate(_listed(system))
    ]


def _pack_stores(system: "System", grid: Any) -> None:
    stores = _listed(system)
    brief = [store for store in stores if store.power_mw and not store.shifts_energy]
    grid["store_inertia"], grid["batteries"] = system.store_inertia_mw_s_per_hz, len(system.batteries)
    grid["stores"] = len(stores) if any(store.power_mw for store in stores) else 0
    grid["first_empty_s"] = min((3600 * store.energy_mwh / store.power_mw for store in brief), default=np.inf)
    for k, store in enumerate(stores):
        for name in _FIELDS:
            grid[name][k] = getattr(store, name)
        grid["pumps"][k] = dropped_share(system, store) > 0


STORES = Device(
    key="stores",
    columns=lambda system: [Column(own.name, -own.most_charge_mw, own.power_mw) for own in system.batteries],
    check=_check_stores,
    content=_content,
    grid_fields=[
        ("store_inertia", "f8"),
        # It is 0 if none has any power.
        ("stores", "i8"),
        ("batteries", "i8"),
        ("first_empty_s", "f8"),
        *((name, "f8", MAX_STORES) for name in _FIELDS),
        # Whether relays drop its charging. It then does not vary that.
        ("pumps", "i2", MAX_STORES),
    ],
    pack=_pack_stores,
    converters=_converters,
)


@kernel
def battery_outputs_mw(grid: Records, output_mw: Floats) -> Floats:
    """Their part of an hour's outputs."""
    return output_mw[len(output_mw) - grid[0].batteries :]


@kernel
def store_response(grid: Records, k: int, level_mwh: Floats, output_mw: Floats) -> Response:
    """A battery lasts for as long as an event does. Any other store is full, and runs out."""
    g = grid[0]
    if k >= g.batteries:
        return Response(0.0, g.power_mw[k], -g.most_charge_mw[k], 3600 * g.energy_mwh[k])
    own_mw = battery_outputs_mw(grid, output_mw)[k]
    least_mw = 0.0 if g.pumps[k] else -g.most_charge_mw[k]
    return Response(own_mw, room_up_mw(grid, k, level_mwh[k], own_mw), min(least_mw - own_mw, 0.0), np.inf)


@kernel
def settle_stores(
    grid: Records, level_mwh: Floats, due_mwh: Floats, output_mw: Floats, violations: Floats, tally: Tally
) -> Tally:
    """In the last hour `due_mwh` has the batteries' final levels, and in any other it is empty."""
    g, first = grid[0], len(output_mw) - len(level_mwh)
    operation_eur, generation_mw, tolerated_mw = tally
    for k in range(len(level_mwh)):
        own_mw = output_mw[first + k]
        outside_mw = max(own_mw - g.power_mw[k], -own_mw - g.most_charge_mw[k])
        tolerated_mw += record_excess(violations, STORE_POWER, first + k, outside_mw, UNIT_TOLERANCE_MW)
        after_mwh = level_after_mwh(grid, k, level_mwh[k], own_mw)
        outside_mwh = max(-after_mwh, after_mwh - g.energy_mwh[k])
        stray_mwh = record_excess(violations, STORE_ENERGY, first + k, outside_mwh, BALANCE_TOLERANCE_MW)
        tolerated_mw += stray_mwh / g.efficiency[k]
        if len(due_mwh):
            operation_eur += buy_back_eur(grid, k, due_mwh[k] - max(after_mwh, 0.0))
        generation_mw += own_mw
    return Tally(operation_eur, generation_mw, tolerated_mw)


@kernel
def level_after_mwh(grid: Records, k: int, level_mwh: float, output_mw: float) -> float:
    """It may be out of range."""
    after_mwh: float = level_mwh - output_mw * (1.0 if output_mw > 0 else grid[0].efficiency[k])
    return after_mwh


@kernel
def output_between_mw(grid: Records, k: int, level_mwh: float, after_mwh: float) -> float:
    output_mw: float = (level_mwh - after_mwh) / (1.0 if after_mwh < level_mwh else grid[0].efficiency[k])
    return output_mw


@kernel
def room_up_mw(grid: Records, k: int, level_mwh: float, output_mw: float) -> float:
    """How much more it can give after an outage, in an hour that it begins at this level."""
    lower_mwh = max(min(level_mwh, level_after_mwh(grid, k, level_mwh, output_mw)), 0.0)
    from_mw = max(output_mw, 0.0) if grid[0].pumps[k] else output_mw
    room_mw: float = max(min(grid[0].power_mw[k], lower_mwh / BACKING_H) - from_mw, 0.0)
    return room_mw


@kernel
def rooms_up_mw(grid: Records, level_mwh: Floats, output_mw: Floats) -> Floats:
    """By row and battery."""
    room_mw = np.empty(output_mw.shape)
    for row in range(len(output_mw)):
        for k in range(grid[0].batteries):
            room_mw[row, k] = room_up_mw(grid, k, level_mwh[row, k], output_mw[row, k])
    return room_mw


@kernel
def battery_range_mw(grid: Records, k: int, level_mwh: float) -> tuple[float, float]:
    """The least and the most output that its power and its level allow for an hour."""
    g = grid[0]
    return -min(g.most_charge_mw[k], (g.energy_mwh[k] - level_mwh) / g.efficiency[k]), min(g.power_mw[k], level_mwh)


@kernel
def buy_back_eur(grid: Records, k: int, short_mwh: float) -> float:
    cost_eur: float = max(short_mwh, 0.0) * grid[0].dearest_eur_per_mwh / grid[0].efficiency[k]
    return cost_eur


@kernel
def move_levels(grid: Records, level_mwh: Floats, output_mw: Floats) -> None:
    """Turn the levels before an hour into those after it. The batteries' outputs are the last of `output_mw`."""
    first = len(output_mw) - len(level_mwh)
    for k in range(len(level_mwh)):
        level_mwh[k] = min(
            max(level_after_mwh(grid, k, level_mwh[k], output_mw[first + k]), 0.0), grid[0].energy_mwh[k]
        )


@kernel
def levels_after_mwh(grid: Records, level_mwh: Floats, output_mw: Floats) -> Floats:
    """`move_levels` for each row, on a copy."""
    after_mwh = level_mwh.copy()
    for row in range(len(after_mwh)):
        move_levels(grid, after_mwh[row], output_mw[row])
    return after_mwh


@kernel
def returning_mw(grid: Records, k: int, level_mwh: float, final_mwh: float, hours_left: int) -> float:
    """The output that brings it back to its final level in four hours, or by the day's end if that is sooner."""
    low_mw, high_mw = battery_range_mw(grid, k, level_mwh)
    return min(max(output_between_mw(grid, k, level_mwh, final_mwh) / min(hours_left, _RETURN_H), low_mw), high_mw)


@kernel
def shift_ranges_mw(grid: Records, level_mwh: Floats) -> Floats:
    """For each row of levels, the least and the most that all the batteries together can give for an hour."""
    ranges_mw = np.zeros((len(level_mwh), 2))
    for row in range(len(level_mwh)):
        for k in range(grid[0].batteries):
            low_mw, high_mw = battery_range_mw(grid, k, level_mwh[row, k])
            ranges_mw[row, 0] += low_mw
            ranges_mw[row, 1] += high_mw
    return ranges_mw
