"""`System`, which describes an island, and its variants at other prices or under another shedding rule.

A system is immutable and is checked when it is made, so one that exists is valid. Arrays that are derived from it are
cached and read-only. N is the number of units. A converter is a store or a plant, as it responds to frequency.
"""

import dataclasses
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, ValidationInfo, field_validator, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._util.arrays import Floats, as_megawatts, read_only
from fcuc_bench._util.hashing import digest, hashed_content
from fcuc_bench._util.validation import RECORD_CONFIG, Name, NonNegative, Number, Positive, plain_errors
from fcuc_bench.errors import InputError, count_with_noun, suggest_name, unknown_name_error
from fcuc_bench.model.contingencies import Events, build_events
from fcuc_bench.model.device import BALANCE_TOLERANCE_MW, Column, Converter, check_assumed
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.model.governors import Loop
from fcuc_bench.model.limits import (
    MAX_RELAYS,
    Limits,
    Protection,
    Relay,
    check_limits_and_protection,
    check_relays,
    check_settings_fit_nominal,
    with_one_name_per_block,
)
from fcuc_bench.model.plant import MAX_PLANTS, PLANTS, Plant
from fcuc_bench.model.store import MAX_STORES, STORES, Store
from fcuc_bench.model.unit import DYNAMICS_FIELDS, MAX_UNITS, UNITS, Unit

# The kinds of device, in the order of a schedule's columns.
DEVICES = UNITS, STORES, PLANTS
MAX_CONVERTERS = MAX_STORES + MAX_PLANTS
MAX_DYNAMICS_ERROR = 0.5
DEFAULT_UFLS_EUR_PER_MW = 100_000.0
# The multiples of its UFLS price at which a system is commonly studied.
PRICE_FACTORS = 1, 3, 10
# The converters' gain over the inertia is the rate of their swing. The simulator cannot follow a faster one than this.
_MAX_SWING_RATE_PER_S = 700

Shedding = Literal["optimal", "relays"]
# The validation context of a system that a run or an import holds, whose relays are read just as they were stored.
AS_STORED = "as stored"
NO_RELAYS = "{} has no relays, so nothing is shed: each event is ridden through, or ends in a blackout."


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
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
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG, repr=False)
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
        """Refuse parts that do not fit together, and warn of shedding by relays where there are none."""
        _check_unique_names(self)
        check_relays(self)
        check_limits_and_protection(self)
        if info.context != AS_STORED:
            check_settings_fit_nominal(self)
        check_assumed(self)
        for device in DEVICES:
            device.check(self)
        _check_converter_gain(self)
        if self.shedding == "relays" and not self.relays:
            warnings.warn(NO_RELAYS.format(self.name), stacklevel=2)
        return self

    def __repr__(self) -> str:
        parts = [repr(self.name), f"{len(self.units)} units"]
        if self.stores:
            parts.append(count_with_noun(len(self.stores), "store"))
        if self.plants:
            parts.append(count_with_noun(len(self.plants), "plant"))
        return f"System({', '.join(parts)}, {self.nominal_hz:g} Hz)"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        """Make Hypothesis print the short form. It would print every field, and bury the failing case."""
        printer.text(repr(self))

    def column(self, field: str) -> Floats:
        """Return one numeric field of every unit, (N,), with NaN where it is not set."""
        return read_only(np.array([getattr(unit, field) for unit in self.units], dtype=np.float64))

    def unit_index(self, unit: str | int) -> int:
        """Return the index of a unit that is given by its name or index, or raise `InputError`."""
        if isinstance(unit, int | np.integer) and 0 <= unit < len(self.units):
            return int(unit)
        if unit not in self.unit_names:
            raise unknown_name_error("unit", unit, self.unit_names)
        return self.unit_names.index(unit)

    def ufls_eur_per_mw_h(self, ufls_eur_per_mw: float | None = None) -> Floats:
        """Return the expected cost in one hour of each MW shed after each event, by default at the system's price."""
        return self.events.eur_per_mw_h(self.ufls_eur_per_mw if ufls_eur_per_mw is None else ufls_eur_per_mw)

    @cached_property
    def events(self) -> Events:
        """The contingencies that a schedule is scored against. Event i is the outage of unit i."""
        return build_events(self)

    @cached_property
    def unit_names(self) -> tuple[str, ...]:
        return tuple(unit.name for unit in self.units)

    @cached_property
    def batteries(self) -> tuple[Store, ...]:
        """The stores that shift energy, of whatever make. Each has a column in a schedule."""
        return tuple(store for store in self.stores if store.shifts_energy)

    def battery_column(self, field: str) -> Floats:
        """Return one numeric field of every battery."""
        return read_only(np.array([getattr(store, field) for store in self.batteries], dtype=np.float64))

    def plant_capacity_mw(self, source: str) -> float:
        """Return the total capacity of the "wind" or the "solar" plants."""
        return sum(plant.count * plant.capacity_mw for plant in self.plants if plant.source == source)

    @cached_property
    def series_capacity_mw(self) -> Floats:
        """The most that demand, wind and solar can be. Only a source that has plants has a limit."""
        capacity_mw = np.array([0.0, self.plant_capacity_mw("wind"), self.plant_capacity_mw("solar")])
        return read_only(np.where(capacity_mw > 0, capacity_mw, np.inf))

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        """The columns of a schedule: the units, and then the batteries."""
        return tuple(column for device in DEVICES for column in device.columns(self))

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @cached_property
    def _column_slices(self) -> dict[str, slice]:
        """Where each kind of device is among a schedule's columns, by its key."""
        edges = accumulate((len(device.columns(self)) for device in DEVICES), initial=0)
        return {device.key: slice(*span) for device, span in zip(DEVICES, pairwise(edges), strict=True)}

    @property
    def unit_columns(self) -> slice:
        return self._column_slices["units"]

    @property
    def battery_columns(self) -> slice:
        return self._column_slices["stores"]

    @cached_property
    def half_full_mwh(self) -> Floats:
        """Half of each battery's capacity, which is its default level."""
        return read_only(self.battery_column("energy_mwh") / 2)

    def checked_levels(self, level_mwh: ArrayLike | None, what: str, rows: int = 1) -> Floats:
        """Return a user's battery levels as an array (rows, batteries). None means half full.

        A level that is out of range within the scorer's tolerance is clipped. Any other raises an `InputError`, which
        calls the levels `what`.
        """
        count = len(self.batteries)
        if level_mwh is None:
            return np.broadcast_to(self.half_full_mwh, (rows, count)).copy()
        levels_mwh = as_megawatts(level_mwh, what, noise_mw=1e-9, below_mw=BALANCE_TOLERANCE_MW, unit="MWh")
        is_number_for_one_battery = levels_mwh.ndim == 0 and count == 1
        if levels_mwh.shape not in ((count,), (rows, count)) and not is_number_for_one_battery:
            raise InputError(
                f"{what} has shape {levels_mwh.shape}; it needs a level for each store that shifts energy, "
                f"and {self.name} has {count}."
            )
        energy_mwh = 2 * self.half_full_mwh
        if (levels_mwh > energy_mwh + BALANCE_TOLERANCE_MW).any():
            raise InputError(f"{what} is above the stores' energy_mwh, {energy_mwh.tolist()}.")
        return np.broadcast_to(np.minimum(levels_mwh, energy_mwh), (rows, count)).copy()

    @cached_property
    def store_inertia_mw_s_per_hz(self) -> float:
        """The inertia that the stores add to the island."""
        return sum(store.counted_inertia_mw_s_per_hz(self.limits.rocof_hz_per_s) for store in self.stores)

    @cached_property
    def converters(self) -> tuple[Converter, ...]:
        """The batteries, then the plants, and then the stores that can run out during an event."""
        converters = (converter for device in DEVICES for converter in device.converters(self))
        return tuple(sorted(converters, key=lambda converter: not converter.lasts))

    @cached_property
    def converters_take_part(self) -> bool:
        """True if a plant responds to frequency, a converter can trip, or the relays drop a battery's charging.

        An hour's events then depend on its curtailment, or on the batteries' output and not only on their room.
        """
        if any(plant.droop_pu for plant in self.plants):
            return True
        return any(converter.outages_per_year or converter.dropped_share for converter in self.converters)

    @property
    def has_other_events(self) -> bool:
        """True if a formulation must see more than the single units' outages and the batteries' room."""
        return self.converters_take_part or bool(self.events.other_events)

    @property
    def needs_machine(self) -> bool:
        """True if an hour with no unit online is a violation, as it is under the relays unless a store has inertia."""
        return self.shedding == "relays" and not self.store_inertia_mw_s_per_hz

    @property
    def capped_stores(self) -> tuple[Store, ...]:
        """The stores that claim more inertia than their power can deliver at the RoCoF limit."""
        return tuple(
            store
            for store in self.stores
            if store.counted_inertia_mw_s_per_hz(self.limits.rocof_hz_per_s) < store.inertia_mw_s_per_hz
        )

    @cached_property
    def active_stores(self) -> tuple[Store, ...]:
        """The stores that affect frequency, through their power or their inertia."""
        return tuple(store for store in self.stores if store.power_mw or store.inertia_mw_s_per_hz)

    @cached_property
    def can_shift(self) -> bool:
        """True if some battery has both energy and the power to move it."""
        return any(store.energy_mwh and (store.power_mw or store.most_charge_mw) for store in self.batteries)

    @cached_property
    def p_min_mw(self) -> Floats:
        return self.column("p_min_mw")

    @cached_property
    def p_max_mw(self) -> Floats:
        return self.column("p_max_mw")

    @cached_property
    def ramp_up_mw_per_h(self) -> Floats:
        """Each unit's ramp up, capped at `p_max_mw`, which also stands for no limit."""
        return read_only(np.fmin(self.column("ramp_up_mw_per_h"), self.p_max_mw))

    @cached_property
    def ramp_down_mw_per_h(self) -> Floats:
        """Each unit's ramp down, capped at `p_max_mw`, which also stands for no limit."""
        return read_only(np.fmin(self.column("ramp_down_mw_per_h"), self.p_max_mw))

    @cached_property
    def start_ramp_mw(self) -> Floats:
        """The most that each unit may make in the first hour of a run."""
        return self._switching_ramp_mw("start_ramp_mw", self.ramp_up_mw_per_h)

    @cached_property
    def stop_ramp_mw(self) -> Floats:
        """The most that each unit may make in the last hour of a run."""
        return self._switching_ramp_mw("stop_ramp_mw", self.ramp_down_mw_per_h)

    def _switching_ramp_mw(self, field: str, running_mw: Floats) -> Floats:
        """Return each unit's start or stop ramp, capped at `p_max_mw`, or its `running_mw` where it has none."""
        given_mw = self.column(field)
        return read_only(np.where(np.isnan(given_mw), running_mw, np.fmin(given_mw, self.p_max_mw)))

    @cached_property
    def ramps_can_bind(self) -> bool:
        """True if some unit has a ramp below its `p_max_mw`."""
        ramps_mw = self.ramp_up_mw_per_h, self.ramp_down_mw_per_h, self.start_ramp_mw, self.stop_ramp_mw
        return bool((np.array(ramps_mw) < self.p_max_mw).any())

    @cached_property
    def inertia_mw_s_per_hz(self) -> Floats:
        """Each unit's part of M in the swing equation, 2 H S / f0."""
        return read_only(2 * self.column("inertia_s") * self.column("rating_mva") / self.nominal_hz)

    @cached_property
    def gain_mw_per_hz(self) -> Floats:
        """Each governor's steady-state gain, K S / f0."""
        return read_only(self.column("gain_pu") * self.column("rating_mva") / self.nominal_hz)

    @cached_property
    def loops(self) -> tuple[Loop, ...]:
        """Each unit's rotor and governor, as a linear system."""
        return tuple(
            Loop(float(inertia), float(gain), unit.b1_s, unit.a1_s, unit.a2_s2)
            for unit, inertia, gain in zip(self.units, self.inertia_mw_s_per_hz, self.gain_mw_per_hz, strict=True)
        )

    @cached_property
    def scale_mw(self) -> float:
        """The peak demand, or half the fleet's capacity if none is given."""
        return self.peak_demand_mw or float(self.p_max_mw.sum()) / 2

    @cached_property
    def content_hash(self) -> str:
        """A hash of all parameters and events, without the system's name and notes."""
        content = hashed_content(self)
        for device in DEVICES:
            if members := getattr(self, device.key):
                content[device.key] = [[member.name, device.content(self, member)] for member in members]
        if plug_in_events := [event for event in self.events.other_events if event.converter is None]:
            content["events"] = plug_in_events
        return digest(content)

    @cached_property
    def fleet_hash(self) -> str:
        """A hash of the names and order of a schedule's columns, and of the units' output limits."""
        return digest([self.column_names, self.p_min_mw.tolist(), self.p_max_mw.tolist()])

    @cached_property
    def dynamics_hash(self) -> str:
        """A hash of all that decides an outage's optimal UFLS, without prices, minimum times or names."""
        units = [[getattr(unit, key) for key in DYNAMICS_FIELDS] for unit in self.units]
        stores = [STORES.content(self, store) for store in self.active_stores]
        plants = [PLANTS.content(self, plant) for plant in self.plants]
        pumps = [[converter.place, converter.dropped_share] for converter in self.converters if converter.dropped_share]
        return digest([self.nominal_hz, hashed_content(self.limits), self.damping_pu, units, *stores, *plants, *pumps])


def _check_unique_names(system: System) -> None:
    """Raise `ValueError` if two devices have the same name, whatever its letter case."""
    keys = [device.key for device in DEVICES if getattr(system, device.key)]
    name_counts = Counter(member.name.lower() for key in keys for member in getattr(system, key))
    for name, count in name_counts.items():
        if count > 1:
            raise ValueError(f"{count} {' or '.join(keys)} have the name '{name}' (letter case does not count)")


def _check_converter_gain(system: System) -> None:
    """Raise `ValueError` if the converters respond too strongly to simulate against the least inertia of any event."""
    lost_inertias = [
        converter.inertia_mw_s_per_hz / converter.machines
        for converter in system.converters
        if converter.outages_per_year
    ]
    least_inertia = system.inertia_mw_s_per_hz.min() + system.store_inertia_mw_s_per_hz - max(lost_inertias, default=0)
    max_gain_mw_per_hz = _MAX_SWING_RATE_PER_S * least_inertia
    gain_mw_per_hz = sum(converter.gain_mw_per_hz for converter in system.converters)
    if gain_mw_per_hz > max_gain_mw_per_hz:
        devices = "stores and plants" if system.plants else "stores"
        plant_advice = ", or raise droop_pu" if system.plants else ""
        raise ValueError(
            f"the {devices} answer with {gain_mw_per_hz:,.0f} MW/Hz, and beside the lightest unit the simulator can "
            f"follow only {max_gain_mw_per_hz:,.0f}. Check power_mw, or move full_response_hz further from "
            f"deadband_hz{plant_advice}"
        )


def require_system(value: object) -> System:
    """Return the value if it is a `System`, and otherwise raise `InputError`."""
    if isinstance(value, System):
        return value
    is_hypothesis_strategy = hasattr(value, "flatmap")
    if is_hypothesis_strategy:
        advice = "For drawn systems, write systems().flatmap(outages)."
    else:
        advice = "Get one from load_system(NAME or PATH)."
    raise InputError(f"A System is needed, not {value!r:.60}. {advice}")


def with_ufls_price(system: System, ufls_eur_per_mw: float) -> System:
    """Return the system with this price of shed load."""
    if ufls_eur_per_mw == system.ufls_eur_per_mw:
        return system
    return _cached_replace(system, ufls_eur_per_mw=ufls_eur_per_mw)


def with_shedding(system: System, shedding: str | None) -> System:
    """Return the system under this shedding rule. None leaves it as it is."""
    if shedding is None or shedding == system.shedding:
        return system
    if shedding not in get_args(Shedding):
        raise unknown_name_error("shedding rule", shedding, get_args(Shedding))
    if shedding == "relays" and not system.relays:
        raise InputError(
            f"{system.name} has no relays, so there is no shedding by relays to score. List its stages under "
            "[[relays]] in its system file."
        )
    return _cached_replace(system, shedding=shedding)


def with_known_dynamics(system: System) -> System:
    """Return the system as a method sees it, with no `dynamics_error`."""
    return _cached_replace(system, dynamics_error=0.0) if system.dynamics_error else system


def with_lasting_stores(system: System) -> System:
    """Return the system with ultracapacitors and flywheels that never run out during a swing.

    They still give nothing in the steady state. If no store can run out, the result is `system` itself, not a copy.
    """
    stores = tuple(
        dataclasses.replace(store, energy_mwh=1e6) if store.power_mw and not store.shifts_energy else store
        for store in system.stores
    )
    return system if stores == system.stores else _cached_replace(system, stores=stores)


@lru_cache(maxsize=1024)
def _cached_replace(system: System, **changes: Any) -> System:
    """Return `dataclasses.replace(system, **changes)`. It is cached, since checking a new system is slow."""
    return dataclasses.replace(system, **changes)


def hashes_at_usual_prices(system: System) -> Iterator[str]:
    """Yield the system's `content_hash` at its UFLS price over each of `PRICE_FACTORS`, and at the default price.

    Files of the first release hold a system's hash but not its price, so they are looked up under each of these.
    """
    prices = [system.ufls_eur_per_mw / factor for factor in PRICE_FACTORS]
    for price in dict.fromkeys([*prices, DEFAULT_UFLS_EUR_PER_MW]):
        yield with_ufls_price(system, price).content_hash


def match_schedule_columns(system: System, titles: Iterable[object], what: str) -> list[Any]:
    """Return the titles of a table that are a schedule's columns, in the schedule's order.

    Letter case and outer spaces do not count. The batteries may all be left out, and only the units' titles are then
    returned. Any other missing column raises an `InputError`, which calls the table `what`.
    """
    column_keys = [name.lower() for name in system.column_names]
    title_by_key: dict[str, Any] = {}
    for title in titles:
        key = str(title).strip().lower()
        if key in title_by_key and key in column_keys:
            raise InputError(f"{what}: the column '{title}' appears twice.")
        title_by_key[key] = title
    for store in system.stores:
        if not store.shifts_energy and store.name.lower() in title_by_key:
            raise InputError(f"{what}: '{store.name}' shifts no energy, so it has no column.")

    battery_keys = column_keys[system.battery_columns]
    unknown_keys = [key for key in title_by_key if key not in column_keys]
    # A title that is close to a battery's name is taken as a misspelling, and is reported below.
    has_batteries = any(key in title_by_key or get_close_matches(key, unknown_keys) for key in battery_keys)
    names = system.column_names if has_batteries else system.unit_names
    missing = [name for name in names if name.lower() not in title_by_key]
    if missing:
        message = f"{what} has no column for {', '.join(missing)}."
        if get_close_matches(missing[0].lower(), unknown_keys):
            message += f" {suggest_name(missing[0], unknown_keys)}"
        raise InputError(message)

    unread = [f"'{title_by_key[key]}'" for key in unknown_keys if key != "hour"]
    if battery_keys and not has_batteries and unread:
        idle = ", ".join(system.column_names[system.battery_columns])
        warnings.warn(f"{what}: {idle} has no column, and is idle. Not read: {', '.join(unread)}.", stacklevel=5)
    return [title_by_key[name.lower()] for name in names]
