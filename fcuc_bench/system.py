"""An island's units, stores, relays and limits. A System that exists is valid."""

import dataclasses
import math
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterable, Iterator
from difflib import get_close_matches
from functools import cached_property, lru_cache
from itertools import pairwise
from numbers import Real
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, ValidationInfo, field_validator, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench.errors import InputError, counted, suggestion, unknown_name
from fcuc_bench.support.arrays import Floats, as_megawatts, frozen
from fcuc_bench.support.fields import CONFIG, Hours, HoursOff, Name, NonNegative, Number, Positive, Power, Share
from fcuc_bench.support.hashing import digest, later_keys
from fcuc_bench.support.stability import Loop, find_instability
from fcuc_bench.support.validation import plain_errors
from fcuc_bench.support.wind_table import FORECASTS, wind_table

MAX_UNITS = 100
MAX_BLOCKS = 10
MAX_STORES = 8
_FASTEST_STORES_PER_S = 700
MAX_START_STEPS = 48
# How far a schedule may stray and still be clean: a unit from its limits, and the balance or a battery's level.
UNIT_TOLERANCE_MW = 0.001
BALANCE_TOLERANCE_MW = 0.005
HOURS_PER_YEAR = 8760
DEFAULT_UFLS_EUR_PER_MW = 100_000.0
# The multiples of its own UFLS price at which a system is commonly studied.
PRICE_FACTORS = 1, 3, 10
_NOTES = ("source", "assumed", "description", "name")
# The keys that format 1 hashed, whatever their values. Never add to these.
_FIRST_KEYS = {
    "Unit": "p_min_mw p_max_mw rating_mva inertia_s gain_pu a1_s a2_s2 b1_s no_load_eur_per_h block_eur_per_mwh "
    "start_eur min_up_h min_down_h ramp_up_mw_per_h ramp_down_mw_per_h outages_per_year",
    "Relay": "block demand_pct frequency_hz rocof_hz_per_s delay_s breaker_s",
    "Limits": "rocof_hz_per_s lowest_hz sustained_hz sustained_s",
    "ForecastError": "demand wind solar correlation",
    "PublishedTobit": "a_hz_per_s b_mw_s_per_hz",
    "System": "nominal_hz limits units relays damping_pu ufls_eur_per_mw peak_demand_mw forecast_error published_tobit",
}
DYNAMICS = "p_min_mw", "p_max_mw", "rating_mva", "inertia_s", "gain_pu", "a1_s", "a2_s2", "b1_s"


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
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
        """Schedules are hourly, so part of an hour binds as a whole one."""
        if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 168:
            return value
        if (hours := max(math.ceil(float(value)), 1)) != value:
            name = info.data.get("name")
            warnings.warn(f"Unit {name!r}: {info.field_name} of {value:g} was rounded up to {hours}.", stacklevel=2)
        return hours

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.p_min_mw > self.p_max_mw:
            raise ValueError(f"p_min_mw ({self.p_min_mw:g}) is above p_max_mw ({self.p_max_mw:g})")
        for own, running, verb in (
            ("start_ramp_mw", "ramp_up_mw_per_h", "start"),
            ("stop_ramp_mw", "ramp_down_mw_per_h", "stop"),
        ):
            field = running if getattr(self, own) is None else own
            if (ramp := getattr(self, field)) is not None and ramp < self.p_min_mw:
                raise ValueError(
                    f"{field} ({ramp:g}) is below p_min_mw ({self.p_min_mw:g}), so the unit could never {verb}"
                    + f". If that is its ramp while running, give {own} too" * (field == running)
                )
        if 0 < self.gain_pu < 1:
            warnings.warn(
                f"Unit {self.name!r}: gain_pu is {self.gain_pu:g}, so its governor hardly responds. "
                f"If that is its droop, give 1 / droop: {1 / self.gain_pu:.4g}.",
                stacklevel=2,
            )
        self._check_costs()
        _check_name(self.name)
        _check_assumed(self)
        return self

    def _check_costs(self) -> None:
        if self.break_mw and len(self.break_mw) != len(self.block_eur_per_mwh) - 1:
            raise ValueError("break_mw needs one item fewer than block_eur_per_mwh: the MW between each two blocks")
        if any(a >= b for a, b in pairwise(self.block_edges_mw)):
            raise ValueError("break_mw must rise, and stay below p_max_mw")
        if self.start_after_h and len(self.start_after_h) != len(self.start_eur):
            raise ValueError("start_after_h needs an item for each step of start_eur")
        if any(a >= b for a, b in pairwise(self.start_after_h)):
            raise ValueError("start_after_h must rise")
        fuel_eur = np.diff(self.block_edges_mw.clip(max=self.p_min_mw)) @ self.block_eur_per_mwh
        if self.no_load_eur_per_h + fuel_eur < -1e-6:
            raise ValueError("no_load_eur_per_h is so low that an hour at p_min_mw costs less than nothing")
        if any(a > b for a, b in pairwise(self.block_eur_per_mwh)):
            raise ValueError("block_eur_per_mwh falls from one block to the next: the cost is not convex")
        if any(a > b for a, b in pairwise(self.start_eur)):
            raise ValueError("start_eur falls: a colder start cannot be cheaper than a warmer one")

    @property
    def block_edges_mw(self) -> Floats:
        """From 0 to Pmax. Without `break_mw`, the blocks are equal."""
        count = len(self.block_eur_per_mwh)
        return np.array([0, *(self.break_mw or (self.p_max_mw * k / count for k in range(1, count))), self.p_max_mw])

    @property
    def full_load_eur_per_h(self) -> float:
        return self.no_load_eur_per_h + float(np.diff(self.block_edges_mw) @ self.block_eur_per_mwh)

    @property
    def start_steps_h(self) -> tuple[int, ...]:
        """The hours off from which each step of `start_eur` holds."""
        return self.start_after_h or tuple(range(1, len(self.start_eur) + 1))

    def start_cost_eur(self, hours_off: int) -> float:
        """The first step covers all shorter stops, and the last all longer ones."""
        return self.start_eur[max(bisect_right(self.start_steps_h, hours_off) - 1, 0)]

    def parameters(self) -> dict[str, Any]:
        """All that decides the unit's behaviour: no name and no notes."""
        return dict(_content(self))


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class Store:
    """A battery, an ultracapacitor or a flywheel; with no power, a condenser. Give every value by its name.

    Attributes:
        name: Unique among units and stores.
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
        _check_name(self.name)
        _check_assumed(self)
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


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class Relay:
    """One stage of conventional load shedding. Give every value by its name.

    Attributes:
        block: The load that it trips. Stages that share a block trip it once.
        demand_pct: That block's share of demand. All blocks sum to 100 at most.
        frequency_hz: The stage picks up below this frequency.
        rocof_hz_per_s: If given, RoCoF must also be below this negative number.
        delay_s: How long those conditions must hold without a break.
        breaker_s: How long the breaker then takes to open.
    """

    block: Name
    demand_pct: Annotated[Number, Field(gt=0, le=100)]
    frequency_hz: Positive
    rocof_hz_per_s: Annotated[Number, Field(lt=0)] | None = None
    delay_s: NonNegative
    breaker_s: NonNegative


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class Limits:
    """What frequency may do after an outage. Give every value by its name.

    Attributes:
        rocof_hz_per_s: The fastest that it may begin to fall, as a positive number.
        lowest_hz: It must always stay above this.
        sustained_hz: It may be below this only for a while.
        sustained_s: How long that may be, on end.
    """

    rocof_hz_per_s: Positive
    lowest_hz: Positive
    sustained_hz: Positive
    sustained_s: Annotated[Number, Field(ge=0.1, le=30)]


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
class ForecastError:
    """How far the real day is from its forecast. Give it to a `System` as a dictionary of these keys.

    Attributes:
        demand: The standard deviation of demand's error, as a share of its forecast, up to 0.33.
        wind: The same for wind.
        solar: The same for solar.
        correlation: That of one hour's error with the next.
        wind_model: `relative`, or `rts-gmlc`, which has a size and a correlation of its own.
        wind_capacity_mw: The wind farms' capacity. It goes with `rts-gmlc`, and only with that.
    """

    demand: Share = 0.02
    wind: Share = 0.15
    solar: Share = 0.15
    correlation: Annotated[Number, Field(ge=0, lt=1)] = 0.8
    wind_model: Literal["relative", "rts-gmlc"] = "relative"
    wind_capacity_mw: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.wind_model == "relative") != (self.wind_capacity_mw is None):
            raise ValueError('wind_model = "rts-gmlc" and wind_capacity_mw go together: give both, or neither')
        return self

    @property
    def correlations(self) -> Floats:
        wind = wind_table().correlation if self.wind_capacity_mw else self.correlation
        return np.array([self.correlation, wind, self.correlation])

    @property
    def std(self) -> Floats:
        return np.array([self.demand, self.wind, self.solar])

    def net_std_mw(self, series_mw: Floats) -> Floats:
        """The standard deviation of net demand, for forecasts of demand, wind and solar (..., 3)."""
        std_mw = series_mw * self.std
        if capacity_mw := self.wind_capacity_mw:
            std_mw[..., 1] = capacity_mw * np.interp(series_mw[..., 1] / capacity_mw, FORECASTS, wind_table().rms)
        return np.asarray(np.sqrt((std_mw**2).sum(axis=-1)))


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
    """

    name: Name
    nominal_hz: Annotated[Number, Field(ge=10, le=400)]
    limits: Limits
    units: Annotated[tuple[Unit, ...], Field(min_length=2, max_length=MAX_UNITS)]
    relays: Annotated[tuple[Relay, ...], Field(max_length=100)] = ()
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

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, count in Counter(map(str.lower, (*self.unit_names, *(store.name for store in self.stores)))).items():
            if count > 1:
                parts = "units or stores" if self.stores else "units"
                raise ValueError(f"{count} {parts} have the name '{name}' (letter case does not count)")
        if not self.limits.lowest_hz <= self.limits.sustained_hz < self.nominal_hz:
            raise ValueError("limits need lowest_hz <= sustained_hz < nominal_hz")
        self._check_stores()
        self._check_relays()
        _check_assumed(self)
        if problem := find_instability(self.unit_names, self.loops):
            raise ValueError(problem)
        return self

    def _check_stores(self) -> None:
        for store in self.stores:
            if store.full_response_hz >= self.nominal_hz / 2:
                raise ValueError(f"store '{store.name}': full_response_hz is a drop from nominal, such as 1.0")
        for store in self.capped_stores:
            counted_inertia = store.counted_inertia_mw_s_per_hz(self.limits.rocof_hz_per_s)
            warnings.warn(
                f"Store {store.name!r}: only {counted_inertia:.4g} of its {store.inertia_mw_s_per_hz:g} MW s/Hz of "
                f"inertia counts, as more would take over its {store.power_mw:g} MW at the RoCoF limit. "
                "If it has a rotor, set synchronous = true.",
                stacklevel=2,
            )
        most_gain = _FASTEST_STORES_PER_S * (self.inertia_mw_s_per_hz.min() + self.store_inertia_mw_s_per_hz)
        if (gain := sum(store.gain_mw_per_hz for store in self.stores)) > most_gain:
            raise ValueError(
                f"the stores answer with {gain:,.0f} MW/Hz, and beside the lightest unit the simulator can follow only "
                f"{most_gain:,.0f}. Check power_mw, or move full_response_hz further from deadband_hz"
            )

    def _check_relays(self) -> None:
        shares: dict[str, float] = {}
        for relay in self.relays:
            if relay.frequency_hz >= self.nominal_hz:
                raise ValueError(f"relay block '{relay.block}': frequency_hz must be below nominal_hz")
            if shares.setdefault(relay.block, relay.demand_pct) != relay.demand_pct:
                raise ValueError(f"relay block '{relay.block}': its stages differ in demand_pct")
        if sum(shares.values()) > 100 + 1e-9:
            raise ValueError(f"the relay blocks' demand_pct sums to {sum(shares.values()):g}, above 100")

    def __repr__(self) -> str:
        stores = f", {counted(len(self.stores), 'store')}" * bool(self.stores)
        return f"System({self.name!r}, {len(self.units)} units{stores}, {self.nominal_hz:g} Hz)"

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
        """What one MW of UFLS after each unit's outage is expected to cost in an hour."""
        price = self.ufls_eur_per_mw if ufls_eur_per_mw is None else ufls_eur_per_mw
        return price * self.column("outages_per_year") / HOURS_PER_YEAR

    @cached_property
    def unit_names(self) -> tuple[str, ...]:
        return tuple(unit.name for unit in self.units)

    @cached_property
    def batteries(self) -> tuple[Store, ...]:
        """The stores that shift energy, of whatever make. Each has a column in a schedule."""
        return tuple(store for store in self.stores if store.shifts_energy)

    def battery_column(self, field: str) -> Floats:
        return frozen(np.array([getattr(store, field) for store in self.batteries], dtype=np.float64))

    @cached_property
    def column_names(self) -> tuple[str, ...]:
        """A schedule's columns: the units, and then the stores that shift energy."""
        return (*self.unit_names, *(store.name for store in self.batteries))

    def columns_among(self, titles: Iterable[object], what: str) -> list[Any]:
        """The titles of a frame's columns in a schedule's order, matched as in a file. Batteries may have none."""
        keys: dict[str, Any] = {}
        known = [name.lower() for name in self.column_names]
        for title in titles:
            if (key := str(title).strip().lower()) in keys and key in known:
                raise InputError(f"{what}: the column '{title}' appears twice.")
            keys[key] = title
        for store in self.stores:
            if not store.shifts_energy and store.name.lower() in keys:
                raise InputError(f"{what}: '{store.name}' shifts no energy, so it has no column.")
        batteries = known[len(self.units) :]
        others = [key for key in keys if key not in known]
        moved = any(key in keys or get_close_matches(key, others) for key in batteries)
        names = self.column_names if moved else self.unit_names
        if missing := [name for name in names if name.lower() not in keys]:
            hint = f" {suggestion(missing[0], others)}" if get_close_matches(missing[0].lower(), others) else ""
            raise InputError(f"{what} has no column for {', '.join(missing)}.{hint}")
        if batteries and not moved and (unread := [f"'{keys[key]}'" for key in others if key != "hour"]):
            idle = ", ".join(self.column_names[len(self.units) :])
            warnings.warn(f"{what}: {idle} has no column, and is idle. Not read: {', '.join(unread)}.", stacklevel=5)
        return [keys[name.lower()] for name in names]

    @property
    def battery_columns(self) -> range:
        return range(len(self.units), len(self.column_names))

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

    @property
    def capped_stores(self) -> tuple[Store, ...]:
        """The converters that claim more inertia than their power can give."""
        limit = self.limits.rocof_hz_per_s
        return tuple(s for s in self.stores if s.counted_inertia_mw_s_per_hz(limit) < s.inertia_mw_s_per_hz)

    def _store_content(self, store: Store) -> dict[str, Any]:
        """A store is hashed with the inertia that counts, whatever made it count."""
        content = {key: value for key, value in _content(store).items() if key != "synchronous"}
        if store in self.capped_stores:
            content["inertia_mw_s_per_hz"] = store.counted_inertia_mw_s_per_hz(self.limits.rocof_hz_per_s)
        return content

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
        content = _content(self) | {"units": [[unit.name, _content(unit)] for unit in self.units]}
        if self.stores:
            content["stores"] = [[store.name, self._store_content(store)] for store in self.stores]
        return digest(content)

    @cached_property
    def fleet_hash(self) -> str:
        """Changes only with the names, order and output limits of a schedule's columns."""
        return digest([self.column_names, self.p_min_mw.tolist(), self.p_max_mw.tolist()])

    @cached_property
    def dynamics_hash(self) -> str:
        """Changes with all that decides an outage's optimal UFLS, but not with prices, times or names."""
        units = [[getattr(unit, key) for key in DYNAMICS] for unit in self.units]
        stores = map(self._store_content, self.active_stores)
        return digest([self.nominal_hz, _content(self.limits), self.damping_pu, units, *stores])


def _content(value: Any) -> Any:
    """What is hashed of a record: no name, no notes, and no later key that it does not use."""
    if isinstance(value, tuple):
        return tuple(map(_content, value))
    if not dataclasses.is_dataclass(value):
        return value
    first = next(
        (_FIRST_KEYS[kind.__name__] for kind in type(value).__mro__ if kind.__name__ in _FIRST_KEYS), ""
    ).split()
    keys = {key: getattr(value, key) for key in first} | later_keys(value, [*first, *_NOTES])
    return {key: _content(item) for key, item in keys.items()}


def with_ufls_price(system: System, ufls_eur_per_mw: float) -> System:
    same = ufls_eur_per_mw == system.ufls_eur_per_mw
    return system if same else _repriced(system, ufls_eur_per_mw)


@lru_cache(maxsize=64)
def _repriced(system: System, ufls_eur_per_mw: float) -> System:
    return dataclasses.replace(system, ufls_eur_per_mw=ufls_eur_per_mw)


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


def _check_name(name: str) -> None:
    if name.lower() == "hour":
        raise ValueError("name 'hour' is taken by the first column of schedule files")


def _check_assumed(record: Any) -> None:
    fields = [field.name for field in dataclasses.fields(record)]
    for name in record.assumed:
        if name not in fields:
            raise ValueError(f"assumed lists '{name}', which is not a field. {suggestion(name, fields)}")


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
