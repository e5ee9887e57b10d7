"""Energy stores: their parameters, their level and limits in an hour, and their response to frequency.

A battery is a store that shifts energy between hours, and has one of the last columns of a schedule. Its output is
negative while it charges, and all its losses are taken then. Any other store starts every event full.

In the kernels, `grid[0]` is the system's packed record, and `k` is a store's index in it. The B batteries come first.
An hour's `output_mw` array is its whole row of the schedule, and a `level_mwh` array is (B,), as the hour begins.
"""

import warnings
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench._util.hashing import hashed_content
from fcuc_bench._util.validation import RECORD_CONFIG, Count, Name, NonNegative, Number, Positive, plain_errors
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
_PACKED_FIELDS = "power_mw", "most_charge_mw", "energy_mwh", "efficiency"


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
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
        """Refuse values that contradict each other, and warn of a battery that holds almost no energy."""
        if self.full_response_hz < self.deadband_hz + 0.01:
            raise ValueError(
                "full_response_hz must be at least 0.01 Hz beyond deadband_hz; each is a drop from nominal"
            )
        if self.power_mw and not self.energy_mwh:
            raise ValueError("energy_mwh is 0, so it could give no power. 20 MW s, for one, is 0.00556 MWh")
        affects_frequency = self.power_mw > 0 or self.inertia_mw_s_per_hz > 0
        if self.shifts_energy and affects_frequency and self.energy_mwh <= self.power_mw / 60:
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
        """`charge_mw`, with its default filled in."""
        return self.power_mw if self.charge_mw is None else self.charge_mw

    @property
    def gain_mw_per_hz(self) -> float:
        """Its response to each Hz beyond the deadband."""
        return self.power_mw / (self.full_response_hz - self.deadband_hz)

    def counted_inertia_mw_s_per_hz(self, rocof_hz_per_s: float) -> float:
        """Return the inertia that counts: all of a rotor's, or what a converter can deliver at this RoCoF limit."""
        deliverable_inertia = self.power_mw / rocof_hz_per_s
        has_rotor = self.synchronous or not self.power_mw
        if has_rotor or self.inertia_mw_s_per_hz <= deliverable_inertia * (1 + 1e-9):
            return self.inertia_mw_s_per_hz
        return deliverable_inertia


def dropped_share(system: "System", store: Store) -> float:
    """Return the share of a store's charging that the relays can drop. Stages that share a block count once."""
    pct_by_block = {relay.block: relay.charge_pct or 0.0 for relay in system.relays if relay.store == store.name}
    return sum(pct_by_block.values()) / 100


def _check_stores(system: "System") -> None:
    """Raise `ValueError` if a `full_response_hz` looks like a frequency, and warn of inertia that does not count."""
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


def _hashed_store(system: "System", store: Store) -> dict[str, Any]:
    """Return what is hashed of a store. The inertia that counts stands for both its inertia and `synchronous`."""
    content = {key: value for key, value in hashed_content(store).items() if key != "synchronous"}
    if store in system.capped_stores:
        content["inertia_mw_s_per_hz"] = store.counted_inertia_mw_s_per_hz(system.limits.rocof_hz_per_s)
    return content


def _stores_in_kernel_order(system: "System") -> list[Store]:
    """Return the batteries, and then the other stores that respond or trip."""
    others = [store for store in system.stores if not store.shifts_energy]
    return [*system.batteries, *(store for store in others if store.power_mw or store.outages_per_year)]


def _columns(system: "System") -> list[Column]:
    return [Column(battery.name, -battery.most_charge_mw, battery.power_mw) for battery in system.batteries]


def _converters(system: "System") -> list[Converter]:
    """Return a converter for each store that the kernels know."""
    return [
        Converter(
            name=store.name,
            device=STORE,
            place=k,
            gain_mw_per_hz=store.gain_mw_per_hz,
            deadband_hz=store.deadband_hz,
            lag_s=store.lag_s,
            most_mw=store.power_mw if store.shifts_energy else 0.0,
            machines=store.count,
            outages_per_year=store.outages_per_year,
            inertia_mw_s_per_hz=store.counted_inertia_mw_s_per_hz(system.limits.rocof_hz_per_s),
            lasts=store.shifts_energy,
            dropped_share=dropped_share(system, store),
        )
        for k, store in enumerate(_stores_in_kernel_order(system))
    ]


def _pack_stores(system: "System", grid: Any) -> None:
    """Write the stores' fields into the grid record."""
    stores = _stores_in_kernel_order(system)
    short_lived = [store for store in stores if store.power_mw and not store.shifts_energy]
    grid["store_inertia"] = system.store_inertia_mw_s_per_hz
    grid["batteries"] = len(system.batteries)
    grid["stores"] = len(stores) if any(store.power_mw for store in stores) else 0
    grid["first_empty_s"] = min((3600 * store.energy_mwh / store.power_mw for store in short_lived), default=np.inf)
    for k, store in enumerate(stores):
        for name in _PACKED_FIELDS:
            grid[name][k] = getattr(store, name)
        grid["pumps"][k] = dropped_share(system, store) > 0


STORES = Device(
    key="stores",
    columns=_columns,
    check=_check_stores,
    content=_hashed_store,
    grid_fields=[
        ("store_inertia", "f8"),
        # The number of stores, or 0 if none has any power.
        ("stores", "i8"),
        ("batteries", "i8"),
        # The soonest that a store can run out at full power during an event.
        ("first_empty_s", "f8"),
        *((name, "f8", MAX_STORES) for name in _PACKED_FIELDS),
        # 1 if the relays drop a battery's charging, as they do a pump's. Its charging then takes no part in a response.
        ("pumps", "i2", MAX_STORES),
    ],
    pack=_pack_stores,
    converters=_converters,
)


@kernel
def battery_outputs_mw(grid: Records, output_mw: Floats) -> Floats:
    """Return a view of the batteries' part of an hour's outputs."""
    return output_mw[len(output_mw) - grid[0].batteries :]


@kernel
def level_after_mwh(grid: Records, k: int, level_mwh: float, output_mw: float) -> float:
    """Return a battery's level after an hour at this output. It is not clipped, so it may be out of range."""
    efficiency = 1.0 if output_mw > 0 else grid[0].efficiency[k]
    after_mwh: float = level_mwh - output_mw * efficiency
    return after_mwh


@kernel
def output_between_mw(grid: Records, k: int, level_mwh: float, after_mwh: float) -> float:
    """Return the output that takes a battery from one level to another in an hour."""
    efficiency = 1.0 if after_mwh < level_mwh else grid[0].efficiency[k]
    output_mw: float = (level_mwh - after_mwh) / efficiency
    return output_mw


@kernel
def advance_levels(grid: Records, level_mwh: Floats, output_mw: Floats) -> None:
    """Update `level_mwh` in place to the levels after an hour, clipped between empty and full."""
    first_column = len(output_mw) - len(level_mwh)
    for k in range(len(level_mwh)):
        after_mwh = level_after_mwh(grid, k, level_mwh[k], output_mw[first_column + k])
        level_mwh[k] = min(max(after_mwh, 0.0), grid[0].energy_mwh[k])


@kernel
def levels_after_mwh(grid: Records, level_mwh: Floats, output_mw: Floats) -> Floats:
    """Return the clipped levels (rows, B) after an hour, for each row of levels and outputs."""
    after_mwh = level_mwh.copy()
    for row in range(len(after_mwh)):
        advance_levels(grid, after_mwh[row], output_mw[row])
    return after_mwh


@kernel
def battery_range_mw(grid: Records, k: int, level_mwh: float) -> tuple[float, float]:
    """Return the least and the most output that a battery's power and level allow for an hour."""
    filling_mw = (grid[0].energy_mwh[k] - level_mwh) / grid[0].efficiency[k]
    return -min(grid[0].most_charge_mw[k], filling_mw), min(grid[0].power_mw[k], level_mwh)


@kernel
def total_battery_ranges_mw(grid: Records, level_mwh: Floats) -> Floats:
    """Return the least and the most total output of the batteries for an hour, (rows, 2), for levels (rows, B)."""
    ranges_mw = np.zeros((len(level_mwh), 2))
    for row in range(len(level_mwh)):
        for k in range(grid[0].batteries):
            low_mw, high_mw = battery_range_mw(grid, k, level_mwh[row, k])
            ranges_mw[row, 0] += low_mw
            ranges_mw[row, 1] += high_mw
    return ranges_mw


@kernel
def output_towards_final_mw(grid: Records, k: int, level_mwh: float, final_mwh: float, hours_left: int) -> float:
    """Return the output that takes a battery to its final level in four hours, or by the day's end if that is sooner.

    It is clipped to the battery's range.
    """
    low_mw, high_mw = battery_range_mw(grid, k, level_mwh)
    wanted_mw = output_between_mw(grid, k, level_mwh, final_mwh) / min(hours_left, _RETURN_H)
    return min(max(wanted_mw, low_mw), high_mw)


@kernel
def room_up_mw(grid: Records, k: int, level_mwh: float, output_mw: float) -> float:
    """Return how far a battery can raise its output after an outage, in an hour that it begins at this level.

    It can reach its power, or what the lower of the hour's first and last levels would sustain for `BACKING_H`.
    Stopping its charging counts as room too, unless the relays drop that.
    """
    lower_mwh = max(min(level_mwh, level_after_mwh(grid, k, level_mwh, output_mw)), 0.0)
    from_mw = max(output_mw, 0.0) if grid[0].pumps[k] else output_mw
    room_mw: float = max(min(grid[0].power_mw[k], lower_mwh / BACKING_H) - from_mw, 0.0)
    return room_mw


@kernel
def rooms_up_mw(grid: Records, level_mwh: Floats, output_mw: Floats) -> Floats:
    """Return `room_up_mw` for each row and battery. Both the levels and the outputs are (rows, B)."""
    room_mw = np.empty(output_mw.shape)
    for row in range(len(output_mw)):
        for k in range(grid[0].batteries):
            room_mw[row, k] = room_up_mw(grid, k, level_mwh[row, k], output_mw[row, k])
    return room_mw


@kernel
def store_response(grid: Records, k: int, level_mwh: Floats, output_mw: Floats) -> Response:
    """Return a store's output in one hour, its room up and down, and the energy that it has for an event.

    A battery lasts for as long as an event does. Any other store is idle and full, and can run out.
    """
    if k >= grid[0].batteries:
        return Response(0.0, grid[0].power_mw[k], -grid[0].most_charge_mw[k], 3600 * grid[0].energy_mwh[k])
    battery_mw = battery_outputs_mw(grid, output_mw)[k]
    min_output_mw = 0.0 if grid[0].pumps[k] else -grid[0].most_charge_mw[k]
    room_down_mw = min(min_output_mw - battery_mw, 0.0)
    return Response(battery_mw, room_up_mw(grid, k, level_mwh[k], battery_mw), room_down_mw, np.inf)


@kernel
def buy_back_eur(grid: Records, k: int, short_mwh: float) -> float:
    """Return the cost of the energy that a battery lacks at the day's end, charged at the fleet's highest price."""
    cost_eur: float = max(short_mwh, 0.0) * grid[0].dearest_eur_per_mwh / grid[0].efficiency[k]
    return cost_eur


@kernel
def settle_stores(
    grid: Records, level_mwh: Floats, due_mwh: Floats, output_mw: Floats, violations: Floats, tally: Tally
) -> Tally:
    """Return `tally` with the batteries' hour added, and write their broken limits into `violations` (kinds, columns).

    In the last hour `due_mwh` holds their final levels, and any shortfall is bought back. In other hours it is empty.
    """
    first_column = len(output_mw) - len(level_mwh)
    operation_eur, generation_mw, tolerated_mw = tally
    for k in range(len(level_mwh)):
        column = first_column + k
        battery_mw = output_mw[column]
        excess_mw = max(battery_mw - grid[0].power_mw[k], -battery_mw - grid[0].most_charge_mw[k])
        tolerated_mw += record_excess(violations, STORE_POWER, column, excess_mw, UNIT_TOLERANCE_MW)
        after_mwh = level_after_mwh(grid, k, level_mwh[k], battery_mw)
        excess_mwh = max(-after_mwh, after_mwh - grid[0].energy_mwh[k])
        tolerated_mwh = record_excess(violations, STORE_ENERGY, column, excess_mwh, BALANCE_TOLERANCE_MW)
        tolerated_mw += tolerated_mwh / grid[0].efficiency[k]
        if len(due_mwh):
            operation_eur += buy_back_eur(grid, k, due_mwh[k] - max(after_mwh, 0.0))
        generation_mw += battery_mw
    return Tally(operation_eur, generation_mw, tolerated_mw)
