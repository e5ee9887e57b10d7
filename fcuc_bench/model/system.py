"""An island as a whole, and its variants. A System that exists is valid."""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Annotated, Any, Literal, Self, cast, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, ValidationInfo, field_validator, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._util.arrays import Floats, as_megawatts, frozen
from fcuc_bench._util.hashing import content_of, digest
from fcuc_bench._util.validation import CONFIG, Name, NonNegative, Number, Positive, plain_errors
from fcuc_bench.errors import InputError, counted, suggestion, unknown_name
from fcuc_bench.model.contingencies import Events, events_of
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW, Column, Converter, check_assumed
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.model.governors import Loop
from fcuc_bench.model.limits import (
    MAX_RELAYS,
    Limits,
    Protection,
    Relay,
    check_protection,
    check_relays,
    check_settings_fit_nominal,
    with_one_name_per_block,
)
from fcuc_bench.model.plant import MAX_PLANTS, PLANTS, Plant
from fcuc_bench.model.store import MAX_STORES, STORES, Store
from fcuc_bench.model.unit import DYNAMICS, MAX_UNITS, UNITS, Unit

# What an island is made of. Each file has one device: its keys, its limits in an hour, and its response.

# In the order of a schedule's columns.
DEVICES = UNITS, STORES, PLANTS
MAX_CONVERTERS = MAX_STORES + MAX_PLANTS


# An island as a whole. A System that exists is valid.

DEFAULT_UFLS_EUR_PER_MW = 100_000.0
MAX_DYNAMICS_ERROR = 0.5
_FASTEST_PER_S = 700
Shedding = Literal["optimal", "relays"]
# The validation context of a system that a run or an import holds, whose relays are read just as they were stored.
AS_STORED = "as stored"
NO_RELAYS = "{} has no relays, so nothing is shed: each event is ridden through, or ends in a blackout."


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class PublishedTobit:
    """A published estimate of UFLS, b max(0, RoCoF - a). Give it to a `System` as a dictionary of these keys.

    Attributes:
        a_hz_per_s: The RoCoF at which shedding begins.
        b_mw_s_per_hz: The MW shed for each Hz/s above that.
        source: Where it was published.
    """

    a_hz_per_s: Positive
    b_mw_s_per_hz: Positive
    source: str = ""


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG, repr=False)
class System:
    """An island. Give every value by its name, or make a variant with `dataclasses.replace`, which checks it again.

    It also has `unit_names`, and an array (N,) for each of `p_min_mw`, `p_max_mw`, `inertia_mw_s_per_hz` and
    `gain_mw_per_hz`. `column_names` are those of a schedule: the units, and then the batteries.

    Attributes:
        name: In a file, by default the file's stem.
        nominal_hz: The nominal frequency, f0.
        limits: Its `Limits`.
        units: From 2 to 100 of `Unit`.
        relays: Up to 100 of `Relay`.
        damping_pu: Load damping D: the relative change in demand for a relative change in frequency.
        ufls_eur_per_mw: The price of shed load in the score.
        peak_demand_mw: The scale of its demand. By default, half the fleet's capacity.
        forecast_error: Its `ForecastError`.
        published_tobit: A `PublishedTobit`, if there is one.
        stores: Up to 8 of `Store`.
        hourly_trips: Whether units fail on the hourly track by default.
        description: Free text.
        source: Where its values come from.
        assumed: The names of the values that are assumptions.
        protection: Its `Protection`.
        governors_close: Whether, under the relays, a governor may take its unit below its least output, down to 0.
        shedding: What the score charges for. `optimal` is the least that could be shed, which is the paper's rule.
            `relays` is what customers really lose, blackouts included.
        plants: Up to 8 of `Plant`. Wind or sun that has none neither responds nor trips.
        dynamics_error: By what share its real inertia, gains and relay blocks may be off, unless a run says otherwise.
    """

    name: Name
    nominal_hz: Annotated[Number, Field(ge=10, le=400)]
    limits: Limits
    units: Annotated[tuple[Unit, ...], Field(min_length=2, max_length=MAX_UNITS)]
    relays: Annotated[tuple[Relay, ...], Field(max_length=MAX_RELAYS)] = ()
    damping_pu: Annotated[Number, Field(ge=0, le=10)] = 0.0
    ufls_eur_per_mw: NonNegative = DEFAULT_UFLS_EUR_PER_MW
    peak_demand_mw: Positive | None = None
    forecast_error: ForecastError = dataclasses.field(default_factory=ForecastError)
    published_tobit: PublishedTobit | None = None
    stores: Annotated[tuple[Store, ...], Field(max_length=MAX_STORES)] = ()
    hourly_trips: bool = False
    description: str = ""
    source: str = ""
    assumed: tuple[str, ...] = ()
    protection: Protection = dataclasses.field(default_factory=Protection)
    governors_close: bool = True
    shedding: Shedding = "optimal"
    plants: Annotated[tuple[Plant, ...], Field(max_length=MAX_PLANTS)] = ()
    dynamics_error: Annotated[Number, Field(ge=0, le=MAX_DYNAMICS_ERROR)] = 0.0

    @field_validator("relays")
    @classmethod
    def _merge_blocks(cls, relays: tuple[Relay, ...], info: ValidationInfo) -> tuple[Relay, ...]:
        return relays if info.context == AS_STORED else with_one_name_per_block(relays)

    @model_validator(mode="after")
    def _check(self, info: ValidationInfo) -> Self:
        names = (own.name.lower() for device in DEVICES for own in getattr(self, device.key))
        for name, count in Counter(names).items():
            if count > 1:
                parts = " or ".join(device.key for device in DEVICES if getattr(self, device.key))
                raise ValueError(f"{count} {parts} have the name '{name}' (letter case does not count)")
        check_relays(self)
        if not self.limits.lowest_hz <= self.limits.sustained_hz < self.nominal_hz:
            raise ValueError("limits need lowest_hz <= sustained_hz < nominal_hz")
        check_protection(self.protection.on(self), self.nominal_hz)
        if info.context != AS_STORED:
            check_settings_fit_nominal(self)
        check_assumed(self)
        for device in DEVICES:
            device.check(self)
        _check_converters(self)
        if self.shedding == "relays" and not self.relays:
            warnings.warn(NO_RELAYS.format(self.name), stacklevel=2)
        return self

    def __repr__(self) -> str:
        stores = f", {counted(len(self.stores), 'store')}" * bool(self.stores)
        plants = f", {counted(len(self.plants), 'plant')}" * bool(self.plants)
        return f"System({self.name!r}, {len(self.units)} units{stores}{plants}, {self.nominal_hz:g} Hz)"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Hypothesis would print every field, and bury the failing case."""
        printer.text(repr(self))

    def column(self, field: str) -> Floats:
        """One numeric field of every unit; NaN where it is not set."""
        return frozen(np.array([getattr(unit, field) for unit in self.units], dtype=np.float64))

    def unit_index(self, unit: str | int) -> int:
        if isinstance(unit, int | np.integer) and 0 <= unit < len(self.units):
            return int(unit)
        if unit not in self.unit_names:
            raise unknown_name("unit", unit, self.unit_names)
        return self.unit_names.index(unit)

    def ufls_eur_per_mw_h(self, ufls_eur_per_mw: float | None = None) -> Floats:
        """What one MW of UFLS after each event is expected to cost in an hour."""
        return self.events.eur_per_mw_h(self.ufls_eur_per_mw if ufls_eur_per_mw is None else ufls_eur_per_mw)

    @cached_property
    def events(self) -> Events:
        return events_of(self)

    @cached_property
    def unit_names(self) -> tuple[str, ...]:
        return tuple(unit.name for unit in self.units)

    @cached_property
    def batteries(self) -> tuple[Store, ...]:
        """The stores that shift energy, of whatever make. Each has a column in a schedule."""
        return tuple(store for store in self.stores if store.shifts_energy)

    def battery_column(self, field: str) -> Floats:
        return frozen(np.array([getattr(store, field) for store in self.batteries], dtype=np.float64))

    def plant_capacity_mw(self, source: str) -> float:
        return sum(plant.count * plant.capacity_mw for plant in self.plants if plant.source == source)

    @cached_property
    def series_capacity_mw(self) -> Floats:
        """The most that demand, wind and solar can be. Only a source that has plants has a limit."""
        capacity_mw = np.array([0.0, self.plant_capacity_mw("wind"), self.plant_capacity_mw("solar")])
        return frozen(np.where(capacity_mw > 0, capacity_mw, np.inf))

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        """A schedule's: the units, and then the stores that shift energy."""
        return tuple(column for device in DEVICES for column in device.columns(self))

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @cached_property
    def _places(self) -> dict[str, slice]:
        ends = accumulate((len(device.columns(self)) for device in DEVICES), initial=0)
        return {device.key: slice(*span) for device, span in zip(DEVICES, pairwise(ends), strict=True)}

    @property
    def unit_columns(self) -> slice:
        return self._places["units"]

    @property
    def battery_columns(self) -> slice:
        return self._places["stores"]

    @cached_property
    def half_full_mwh(self) -> Floats:
        return frozen(self.battery_column("energy_mwh") / 2)

    def checked_levels(self, level_mwh: ArrayLike | None, what: str, rows: int = 1) -> Floats:
        """Each battery's level for each row, by default half full. One that a clean schedule may leave is clipped."""
        levels, count = self.half_full_mwh, len(self.batteries)
        if level_mwh is not None:
            levels = as_megawatts(level_mwh, what, noise_mw=1e-9, below_mw=BALANCE_TOLERANCE_MW, unit="MWh")
            energy_mwh = 2 * self.half_full_mwh
            if levels.shape not in ((count,), (rows, count), *[()] * (count == 1)):
                raise InputError(
                    f"{what} has shape {levels.shape}; it needs a level for each store that shifts energy, "
                    f"and {self.name} has {count}."
                )
            if (levels > energy_mwh + BALANCE_TOLERANCE_MW).any():
                raise InputError(f"{what} is above the stores' energy_mwh, {energy_mwh.tolist()}.")
            levels = np.minimum(levels, energy_mwh)
        return np.broadcast_to(levels, (rows, count)).copy()

    @cached_property
    def store_inertia_mw_s_per_hz(self) -> float:
        return sum(store.counted_inertia_mw_s_per_hz(self.limits.rocof_hz_per_s) for store in self.stores)

    @cached_property
    def converters(self) -> tuple[Converter, ...]:
        """The batteries come first, and those that run out last."""
        listed = (own for device in DEVICES for own in device.converters(self))
        return tuple(sorted(listed, key=lambda own: not own.lasts))

    @cached_property
    def converters_take_part(self) -> bool:
        """Whether an hour's events depend on its curtailment, or on the batteries' output beyond their room."""
        responds = any(plant.droop_pu for plant in self.plants)
        return responds or any(own.outages_per_year or own.dropped_share for own in self.converters)

    @property
    def has_other_events(self) -> bool:
        """Whether a rule must see more than the units' own outages and the batteries' room."""
        return self.converters_take_part or bool(self.events.others)

    @property
    def needs_machine(self) -> bool:
        """Whether an hour with no unit online is a violation."""
        return self.shedding == "relays" and not self.store_inertia_mw_s_per_hz

    @property
    def capped_stores(self) -> tuple[Store, ...]:
        """The converters that claim more inertia than their power can give."""
        limit = self.limits.rocof_hz_per_s
        return tuple(s for s in self.stores if s.counted_inertia_mw_s_per_hz(limit) < s.inertia_mw_s_per_hz)

    @cached_property
    def active_stores(self) -> tuple[Store, ...]:
        """Those that bear on frequency."""
        return tuple(store for store in self.stores if store.power_mw or store.inertia_mw_s_per_hz)

    @cached_property
    def can_shift(self) -> bool:
        """Whether some battery has both energy and power to move it."""
        return any(store.energy_mwh and (store.power_mw or store.most_charge_mw) for store in self.batteries)

    @cached_property
    def p_min_mw(self) -> Floats:
        return self.column("p_min_mw")

    @cached_property
    def p_max_mw(self) -> Floats:
        return self.column("p_max_mw")

    @cached_property
    def ramp_up_mw_per_h(self) -> Floats:
        return frozen(np.fmin(self.column("ramp_up_mw_per_h"), self.p_max_mw))

    @cached_property
    def ramp_down_mw_per_h(self) -> Floats:
        return frozen(np.fmin(self.column("ramp_down_mw_per_h"), self.p_max_mw))

    @cached_property
    def start_ramp_mw(self) -> Floats:
        """The most that each unit may make in the first hour of a run."""
        return self._switching_ramp_mw("start_ramp_mw", self.ramp_up_mw_per_h)

    @cached_property
    def stop_ramp_mw(self) -> Floats:
        """The most that each unit may make in the last hour of a run."""
        return self._switching_ramp_mw("stop_ramp_mw", self.ramp_down_mw_per_h)

    def _switching_ramp_mw(self, field: str, running_mw: Floats) -> Floats:
        own_mw = self.column(field)
        return frozen(np.where(np.isnan(own_mw), running_mw, np.fmin(own_mw, self.p_max_mw)))

    @cached_property
    def ramps_can_bind(self) -> bool:
        ramps_mw = self.ramp_up_mw_per_h, self.ramp_down_mw_per_h, self.start_ramp_mw, self.stop_ramp_mw
        return bool((np.array(ramps_mw) < self.p_max_mw).any())

    @cached_property
    def inertia_mw_s_per_hz(self) -> Floats:
        """Each unit's part of M in the swing equation, 2 H S / f0."""
        return frozen(2 * self.column("inertia_s") * self.column("rating_mva") / self.nominal_hz)

    @cached_property
    def gain_mw_per_hz(self) -> Floats:
        """Each governor's steady-state gain, K S / f0."""
        return frozen(self.column("gain_pu") * self.column("rating_mva") / self.nominal_hz)

    @cached_property
    def loops(self) -> tuple[Loop, ...]:
        return tuple(
            Loop(float(inertia), float(gain), unit.b1_s, unit.a1_s, unit.a2_s2)
            for unit, inertia, gain in zip(self.units, self.inertia_mw_s_per_hz, self.gain_mw_per_hz, strict=True)
        )

    @cached_property
    def scale_mw(self) -> float:
        """The peak demand, or half the fleet where none is given."""
        return self.peak_demand_mw or float(self.p_max_mw.sum()) / 2

    @cached_property
    def content_hash(self) -> str:
        """Changes with any parameter, but not with the system's name or notes."""
        content = content_of(self)
        for device in (device for device in DEVICES if getattr(self, device.key)):
            content[device.key] = [[own.name, device.content(self, own)] for own in getattr(self, device.key)]
        if plugged_in := [event for event in self.events.others if event.converter is None]:
            content["events"] = plugged_in
        return digest(content)

    @cached_property
    def fleet_hash(self) -> str:
        """Changes only with the names, order and output limits of a schedule's columns."""
        return digest([self.column_names, self.p_min_mw.tolist(), self.p_max_mw.tolist()])

    @cached_property
    def dynamics_hash(self) -> str:
        """Changes with all that decides an outage's optimal UFLS, but not with prices, times or names."""
        units = [[getattr(unit, key) for key in DYNAMICS] for unit in self.units]
        stores = (STORES.content(self, store) for store in self.active_stores)
        plants = (PLANTS.content(self, plant) for plant in self.plants)
        pumps = ([own.place, own.dropped_share] for own in self.converters if own.dropped_share)
        return digest([self.nominal_hz, content_of(self.limits), self.damping_pu, units, *stores, *plants, *pumps])


def _check_converters(system: System) -> None:
    lost_inertia = (own.inertia_mw_s_per_hz / own.machines for own in system.converters if own.outages_per_year)
    least_inertia = system.inertia_mw_s_per_hz.min() + system.store_inertia_mw_s_per_hz - max(lost_inertia, default=0)
    if (gain := sum(own.gain_mw_per_hz for own in system.converters)) > _FASTEST_PER_S * least_inertia:
        who, keys = ("stores and plants", ", or raise droop_pu") if system.plants else ("stores", "")
        raise ValueError(
            f"the {who} answer with {gain:,.0f} MW/Hz, and beside the lightest unit the simulator can follow only "
            f"{_FASTEST_PER_S * least_inertia:,.0f}. Check power_mw, or move full_response_hz further from "
            f"deadband_hz{keys}"
        )


def require_system(value: object) -> System:
    if not isinstance(value, System):
        drawn = hasattr(value, "flatmap")
        advice = (
            "For drawn systems, write systems().flatmap(outages)."
            if drawn
            else "Get one from load_system(NAME or PATH)."
        )
        raise InputError(f"A System is needed, not {value!r:.60}. {advice}")
    return value


# The same island at another price, under another shedding rule, or with stores that last.

# The multiples of its own UFLS price at which a system is commonly studied.
PRICE_FACTORS = 1, 3, 10


def with_ufls_price(system: System, ufls_eur_per_mw: float) -> System:
    same = ufls_eur_per_mw == system.ufls_eur_per_mw
    return system if same else _repriced(system, ufls_eur_per_mw)


@lru_cache(maxsize=64)
def _repriced(system: System, ufls_eur_per_mw: float) -> System:
    return dataclasses.replace(system, ufls_eur_per_mw=ufls_eur_per_mw)


def with_shedding(system: System, shedding: str | None) -> System:
    """With None, it keeps its own rule."""
    if shedding is None or shedding == system.shedding:
        return system
    if shedding not in get_args(Shedding):
        raise unknown_name("shedding rule", shedding, get_args(Shedding))
    if shedding == "relays" and not system.relays:
        raise InputError(
            f"{system.name} has no relays, so there is no shedding by relays to score. List its stages under "
            "[[relays]] in its system file."
        )
    return _under_rule(system, cast(Shedding, shedding))


@lru_cache(maxsize=1024)
def _under_rule(system: System, shedding: Shedding) -> System:
    return dataclasses.replace(system, shedding=shedding)


@lru_cache(maxsize=64)
def with_known_dynamics(system: System) -> System:
    """As a method sees it."""
    return dataclasses.replace(system, dynamics_error=0.0) if system.dynamics_error else system


@lru_cache(maxsize=16)
def with_lasting_stores(system: System) -> System:
    """The same, but that ultracapacitors and flywheels never run out. They still give nothing in the steady state."""
    stores = tuple(
        dataclasses.replace(store, energy_mwh=1e6) if store.power_mw and not store.shifts_energy else store
        for store in system.stores
    )
    return system if stores == system.stores else dataclasses.replace(system, stores=stores)


def hashes_at_usual_prices(system: System) -> Iterator[str]:
    """The first release stored a system's hash but not its UFLS price. These are the hashes worth trying."""
    for price in dict.fromkeys(
        [*(system.ufls_eur_per_mw / factor for factor in PRICE_FACTORS), DEFAULT_UFLS_EUR_PER_MW]
    ):
        yield with_ufls_price(system, price).content_hash


# Find a schedule's columns among the titles of a frame.


def columns_among(system: System, titles: Iterable[object], what: str) -> list[Any]:
    """The titles of a frame's columns in a schedule's order, matched as in a file. Batteries may have none."""
    keys: dict[str, Any] = {}
    known = [name.lower() for name in system.column_names]
    for title in titles:
        if (key := str(title).strip().lower()) in keys and key in known:
            raise InputError(f"{what}: the column '{title}' appears twice.")
        keys[key] = title
    for store in system.stores:
        if not store.shifts_energy and store.name.lower() in keys:
            raise InputError(f"{what}: '{store.name}' shifts no energy, so it has no column.")
    batteries = known[system.battery_columns]
    others = [key for key in keys if key not in known]
    moved = any(key in keys or get_close_matches(key, others) for key in batteries)
    names = system.column_names if moved else system.unit_names
    if missing := [name for name in names if name.lower() not in keys]:
        hint = f" {suggestion(missing[0], others)}" if get_close_matches(missing[0].lower(), others) else ""
        raise InputError(f"{what} has no column for {', '.join(missing)}.{hint}")
    if batteries and not moved and (unread := [f"'{keys[key]}'" for key in others if key != "hour"]):
        idle = ", ".join(system.column_names[system.battery_columns])
        warnings.warn(f"{what}: {idle} has no column, and is idle. Not read: {', '.join(unread)}.", stacklevel=5)
    return [keys[name.lower()] for name in names]
