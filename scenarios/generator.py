"""Make up islands and their days from a seed, and name those of the `generated` suite.

`generate_island` draws a fleet and its weather from `IslandRanges`, and then days, until the priority list can serve
them. All ranges are assumed, and none is fitted to a built-in island. The order of the draws fixes every generated
island, so it must not change.
"""

import dataclasses
import math
from bisect import bisect_right
from functools import cache
from itertools import accumulate
from random import Random
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench._util.validation import RECORD_CONFIG, Hours, Name, NonNegative, Number, Positive, plain_errors
from fcuc_bench.errors import InputError
from fcuc_bench.model import Limits, Relay, Scenario, Store, System, Unit
from fcuc_bench.model.forecast import fill_ar1_noise
from fcuc_bench.model.unit import MAX_UNITS

GENERATED_SUITE = "generated"
MAX_DAYS = 10_000
# Each split's seeds, and how many days each of its islands has.
_SPLITS = {"test": (range(24), 2), "validation": (range(24, 72), 2), "train": (range(72, 584), 6)}
# The name of each family of islands, by the most units that it has.
_FAMILIES = {10: "up-to-10", 20: "11-to-20", 40: "21-to-40", 100: "41-to-100"}
_MAX_DRAWS = 200
_NO_CURTAILMENT_CHANCE = 0.1
# Each relay stage's drop in Hz, and its share of demand in %.
_RELAY_STAGES = (1.1, 7), (1.4, 12), (1.8, 15), (2.3, 18), (2.8, 20)
_HOURS = np.arange(24)

_Count = Annotated[int, Field(ge=2, le=MAX_UNITS)]
_Fraction = Annotated[Number, Field(ge=0, le=1)]
_Positives = tuple[Positive, Positive]
_Fractions = tuple[_Fraction, _Fraction]


def _check_order(record: Any) -> None:
    """Raise ValueError if any range of a record has its highest value first."""
    for field in dataclasses.fields(record):
        pair = getattr(record, field.name)
        if isinstance(pair, tuple) and field.name != "technologies" and pair[0] > pair[1]:
            raise ValueError(f"{field.name} is {pair}; the lowest value comes first")


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
class Technology:
    """A kind of unit that `generate_island` may draw. Each pair is the lowest and the highest value.

    Attributes:
        name: What its units' names begin with.
        weight: How often it is drawn, beside the other technologies.
        size: Pmax over the island's `unit_mw`.
        least_share: Pmin over Pmax.
        inertia_s: The inertia constant H, in seconds.
        governor_s: The governor's main lag `a1_s`, in seconds.
        cost: The cost of a MWh at full load, over the island's `fuel_eur_per_mwh`.
        no_load_share: The share of the full-load cost that is paid at any output.
        start_h: What a cold start costs, in hours at full load.
        min_up_h: The minimum up time, in hours. The minimum down time is from half of it to all of it.
        ramp_chance: The chance that it can ramp only about Pmin an hour, which binds at each start and stop.
    """

    name: Name
    weight: NonNegative = 1.0
    size: _Positives = (0.5, 1.5)
    least_share: _Fractions = (0.3, 0.7)
    inertia_s: _Positives = (1.5, 2.8)
    governor_s: _Positives = (10.0, 30.0)
    cost: _Positives = (0.9, 1.2)
    no_load_share: _Fractions = (0.04, 0.25)
    start_h: _Positives = (0.3, 2.2)
    min_up_h: tuple[Hours, Hours] = (1, 1)
    ramp_chance: _Fraction = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_order(self)
        return self


TECHNOLOGIES = (
    Technology(name="Small", weight=3, size=(0.25, 0.8), cost=(1.0, 1.45)),
    Technology(name="Diesel", weight=4, size=(0.7, 1.6)),
    Technology(name="Heavy", weight=2, size=(1.0, 2.0), cost=(0.8, 1.05), min_up_h=(2, 8), ramp_chance=0.7),
    Technology(
        name="Turbine",
        weight=1.5,
        size=(1.0, 3.0),
        least_share=(0.2, 0.4),
        inertia_s=(4.0, 7.5),
        governor_s=(3.0, 8.0),
        cost=(1.3, 2.4),
        no_load_share=(0.18, 0.4),
        start_h=(0.3, 1.2),
    ),
)


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
class IslandRanges:
    """What `generate_island` draws from. Each pair is the lowest and the highest value.

    A range of positive values is drawn evenly in its logarithm, and one that begins at 0 favours low values.

    Attributes:
        units: How many units there are, from 2 to 100.
        unit_mw: The size of a typical unit.
        capacity_over_peak: The fleet's Pmax over peak demand.
        night_over_peak: The lowest demand of a day over its highest.
        wind_over_peak: Installed wind over peak demand.
        solar_over_peak: Installed solar over peak demand.
        fuel_eur_per_mwh: The cost of a MWh from a typical unit at full load.
        ufls_eur_per_mw: The price of shedding.
        rocof_hz_per_s: The limit on the rate at which frequency may fall.
        battery_chance: The chance that the island has a battery.
        ultracapacitor_chance: The chance that it has an ultracapacitor.
        technologies: The kinds of unit.
    """

    units: tuple[_Count, _Count] = (5, 40)
    unit_mw: _Positives = (0.8, 20.0)
    capacity_over_peak: _Positives = (1.35, 2.6)
    night_over_peak: _Fractions = (0.45, 0.75)
    wind_over_peak: tuple[NonNegative, NonNegative] = (0.0, 1.6)
    solar_over_peak: tuple[NonNegative, NonNegative] = (0.0, 0.5)
    fuel_eur_per_mwh: _Positives = (70.0, 230.0)
    ufls_eur_per_mw: _Positives = (30_000.0, 1_200_000.0)
    rocof_hz_per_s: _Positives = (2.0, 3.0)
    battery_chance: _Fraction = 0.2
    ultracapacitor_chance: _Fraction = 0.05
    technologies: Annotated[tuple[Technology, ...], Field(min_length=1, max_length=20)] = TECHNOLOGIES

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_order(self)
        if not any(technology.weight for technology in self.technologies):
            raise ValueError("some technology needs a weight above 0")
        return self


class _UnitModel(NamedTuple):
    """A make of unit, of which a fleet may have several. Its costs are still relative to the island's price of fuel.

    Attributes:
        technology: The name of its `Technology`.
        cost: The cost of a MWh at full load, over the island's price.
        no_load_share: The share of the full-load cost that is paid at any output.
        block_rise: By what share each block of output costs more than the one before.
        start_h: What a cold start costs, in hours at full load.
        warm_share: The cost of a start after one hour off, over that of a cold one.
        cooling_h: The hours off after which a start is cold.
        unit_keys: Its limits and dynamics, as keys of `Unit`.
    """

    technology: str
    cost: float
    no_load_share: float
    block_rise: float
    start_h: float
    warm_share: float
    cooling_h: int
    unit_keys: dict[str, Any]


class _Weather(NamedTuple):
    """What an island's days are drawn from. It comes from simple shapes, and owes nothing to any real series.

    `demand_mw` is the busiest day's, by hour. `windiness` moves the wind toward calm (-1) or full power (1).
    """

    demand_mw: Floats
    wind_capacity_mw: float
    solar_capacity_mw: float
    windiness: float


class _SuiteDay(NamedTuple):
    """A day of the `generated` suite: its split, its island's seed, and its place among that island's days."""

    split: str
    seed: int
    day: int


def generate_island(seed: int, days: int = 6, ranges: IslandRanges | None = None) -> list[Scenario]:
    """Make up an island and some of its days. All of it is synthetic.

    The priority list can serve each day with no violation. An island or a day that it cannot serve is drawn again.

    Args:
        seed: Decides the island and its days. The `generated` suite has the seeds from 0 to 583.
        days: How many days, from 1 to 10,000. Asking for more leaves the first ones as they were.
        ranges: What to draw from. By default, the ranges of the `generated` suite.

    Returns:
        Scenarios of 24 hours that share one `system`, and are named `generated/island-SEED-day-N`.
    """
    seed = as_seed(seed)
    if ranges is None:
        ranges = IslandRanges()
    if not isinstance(ranges, IslandRanges):
        raise InputError(f"ranges must be an IslandRanges, not {ranges!r:.60}.")
    if not isinstance(days, int) or not 1 <= days <= MAX_DAYS:
        raise InputError(f"days is {days!r}; it must be a whole number from 1 to {MAX_DAYS:,}.")
    rng = Random(seed)
    system, weather = _draw_servable_island(rng, seed, ranges)
    return [_draw_servable_day(rng, _day_name(seed, day), system, weather) for day in range(days)]


_cached_island = cache(generate_island)


def generated_day(name: str) -> Scenario | None:
    """Return the day of the `generated` suite that has this name, or None if there is none."""
    place = _suite_days().get(name)
    if place is None:
        return None
    _, days_per_island = _SPLITS[place.split]
    return _cached_island(place.seed, days_per_island)[place.day]


def generated_splits() -> dict[str, str]:
    """Return the split of each day of the `generated` suite, by the day's name."""
    return {name: place.split for name, place in _suite_days().items()}


def family_of(system_name: str) -> str:
    """Return the name of a system's leaderboard. Generated islands of like size share one; any other has its own."""
    return system_name.partition("#")[0] if system_name.startswith(f"{GENERATED_SUITE}-") else system_name


@cache
def _suite_days() -> dict[str, _SuiteDay]:
    """Return every day of the `generated` suite, by name, without drawing any."""
    return {
        _day_name(seed, day): _SuiteDay(split, seed, day)
        for split, (seeds, days_per_island) in _SPLITS.items()
        for seed in seeds
        for day in range(days_per_island)
    }


def _day_name(seed: int, day: int) -> str:
    return f"{GENERATED_SUITE}/island-{seed:03d}-day-{day + 1}"


def _draw_servable_island(rng: Random, seed: int, ranges: IslandRanges) -> tuple[System, _Weather]:
    """Draw systems and their weather until one can serve both a busy and a quiet day with no wind or sun."""
    # The number of units is drawn once, so that fleets that are often refused do not become rare.
    unit_count = _draw_integer(rng, *ranges.units)
    family = next(name for most_units, name in _FAMILIES.items() if unit_count <= most_units)
    cause = "none could serve its own demand within the RoCoF limit. Try more units, capacity or inertia"
    for _ in range(_MAX_DRAWS):
        try:
            system = _draw_system(rng, f"{GENERATED_SUITE}-{family}-units#{seed}", unit_count, ranges)
        except InputError as error:
            cause = f"the last that was no valid system had this fault: {error}".rstrip(".")
            continue
        weather = _draw_weather(rng, system.scale_mw, ranges)
        calm_mw = np.zeros(24)
        if all(_servable_day("probe", system, share * weather.demand_mw, calm_mw, calm_mw) for share in (1.05, 0.75)):
            return system, weather
    raise InputError(f"These ranges gave no island of {unit_count} units in {_MAX_DRAWS} draws: {cause}.")


def _draw_servable_day(rng: Random, name: str, system: System, weather: _Weather) -> Scenario:
    """Draw days until the priority list can serve one."""
    for _ in range(_MAX_DRAWS):
        demand_mw, wind_mw, solar_mw = _draw_series_mw(rng, weather)
        curtailment = rng.random() >= _NO_CURTAILMENT_CHANCE
        if day := _servable_day(name, system, demand_mw, wind_mw, solar_mw, curtailment):
            return day
    raise InputError(f"{system.name} can serve none of {_MAX_DRAWS} draws of {name}. Try another seed.")


def _servable_day(
    name: str, system: System, demand_mw: Floats, wind_mw: Floats, solar_mw: Floats, curtailment: bool = True
) -> Scenario | None:
    """Return the scenario of these series, or None if the priority list cannot serve it."""
    # The priority list needs Numba, and listing the suite's names should not load that.
    from fcuc_bench.scenarios.priority_list import priority_schedule, warm_started_scenario

    day = warm_started_scenario(name, system, demand_mw, wind_mw, solar_mw, origin="synthetic", curtailment=curtailment)
    return day if priority_schedule(day).valid else None


def _draw_system(rng: Random, name: str, unit_count: int, ranges: IslandRanges) -> System:
    """Draw a system's units, limits, price of shedding and stores. Its relays are the same on every island."""
    typical_unit_mw = _draw(rng, *ranges.unit_mw)
    units = _draw_fleet(rng, unit_count, typical_unit_mw, ranges)
    peak_mw = round(sum(unit.p_max_mw for unit in units) / _draw(rng, *ranges.capacity_over_peak), 2)
    nominal_hz = 50 if rng.random() < 0.8 else 60
    return System(
        name=name,
        nominal_hz=nominal_hz,
        limits=Limits(
            rocof_hz_per_s=round(_draw(rng, *ranges.rocof_hz_per_s), 1),
            lowest_hz=round(nominal_hz - _draw(rng, 2.5, 3.2), 1),
            sustained_hz=round(nominal_hz - _draw(rng, 1.6, 2.3), 1),
            sustained_s=2,
        ),
        units=units,
        relays=tuple(
            Relay(block=str(number), demand_pct=pct, frequency_hz=nominal_hz - drop_hz, delay_s=0.2, breaker_s=0.1)
            for number, (drop_hz, pct) in enumerate(_RELAY_STAGES, start=1)
        ),
        damping_pu=round(_draw(rng, 0, 1.5), 1),
        ufls_eur_per_mw=round(_draw(rng, *ranges.ufls_eur_per_mw), -3) or ranges.ufls_eur_per_mw[0],
        peak_demand_mw=peak_mw,
        stores=_draw_stores(rng, typical_unit_mw, ranges),
        source="Synthetic: drawn by generate_island.",
    )


def _draw_fleet(rng: Random, unit_count: int, typical_unit_mw: float, ranges: IslandRanges) -> tuple[Unit, ...]:
    """Draw the units. Islands buy them in batches, so a fleet has a few models, and several units of each."""
    fuel_eur_per_mwh = _draw(rng, *ranges.fuel_eur_per_mwh)
    running_weights = list(accumulate(technology.weight * _draw(rng, 0.1, 1) for technology in ranges.technologies))
    model_count = min(unit_count, round(_draw(rng, 1.3, 2.4) * math.sqrt(unit_count)))
    models = []
    for _ in range(model_count):
        technology = ranges.technologies[bisect_right(running_weights, rng.random() * running_weights[-1])]
        models.append(_draw_unit_model(rng, technology, typical_unit_mw))
    # Each model is bought once, and the other units are of any of them.
    repeated = [int(rng.random() * model_count) for _ in range(unit_count - model_count)]
    model_of_unit = sorted([*range(model_count), *repeated])
    # On half of the islands, units of one model differ in cost by up to 1 %.
    cost_spread = 0.01 if rng.random() < 0.5 else 0.0
    return tuple(
        _build_unit(models[index], number, fuel_eur_per_mwh * (1 + cost_spread * rng.random()))
        for number, index in enumerate(model_of_unit, start=1)
    )


def _draw_unit_model(rng: Random, technology: Technology, typical_unit_mw: float) -> _UnitModel:
    """Draw the size, costs and dynamics of a make of unit."""
    p_max_mw = max(round(typical_unit_mw * _draw(rng, *technology.size), 2), 0.02)
    p_min_mw = max(round(p_max_mw * _draw(rng, *technology.least_share), 2), 0.01)
    lag_s = _draw(rng, *technology.governor_s)
    min_up_h = _draw_integer(rng, *technology.min_up_h)
    slow_ramp_mw = p_min_mw if rng.random() < 0.5 else round(p_min_mw * _draw(rng, 1, 1.3), 2)
    ramp_mw = slow_ramp_mw if rng.random() < technology.ramp_chance else None
    return _UnitModel(
        technology=technology.name,
        cost=_draw(rng, *technology.cost),
        no_load_share=_draw(rng, *technology.no_load_share),
        block_rise=_draw(rng, 0.01, 0.2),
        start_h=_draw(rng, *technology.start_h),
        warm_share=_draw(rng, 0.2, 0.9),
        cooling_h=_draw_integer(rng, 2, 24),
        unit_keys={
            "p_min_mw": p_min_mw,
            "p_max_mw": p_max_mw,
            "rating_mva": round(p_max_mw * _draw(rng, 1.2, 1.5), 2),
            "inertia_s": round(_draw(rng, *technology.inertia_s), 2),
            "gain_pu": round(_draw(rng, 17, 25), 1),
            "a1_s": round(lag_s, 2),
            "a2_s2": round(lag_s * min(_draw(rng, 0.04, 0.6), lag_s / 10), 2),
            "b1_s": round(lag_s * _draw(rng, 0.09, 0.17), 2),
            "min_up_h": min_up_h,
            "min_down_h": math.ceil(min_up_h * _draw(rng, 0.5, 1)),
            "ramp_up_mw_per_h": ramp_mw,
            "ramp_down_mw_per_h": ramp_mw,
        },
    )


def _build_unit(model: _UnitModel, number: int, fuel_eur_per_mwh: float) -> Unit:
    """Return a unit of this model, with three blocks of output, and a start that costs more as the unit cools."""
    full_load_eur_per_h = fuel_eur_per_mwh * model.cost * model.unit_keys["p_max_mw"]
    middle_block_eur_per_mwh = fuel_eur_per_mwh * model.cost * (1 - model.no_load_share)
    cold_start_eur = full_load_eur_per_h * model.start_h
    warmths = [(1 - hours / (model.cooling_h - 1)) ** 2 for hours in range(model.cooling_h)]
    return Unit(
        name=f"{model.technology}{number}",
        no_load_eur_per_h=round(full_load_eur_per_h * model.no_load_share, 2),
        block_eur_per_mwh=tuple(round(middle_block_eur_per_mwh * (1 + k * model.block_rise), 2) for k in (-1, 0, 1)),
        start_eur=tuple(round(cold_start_eur * (1 - (1 - model.warm_share) * warmth), 2) for warmth in warmths),
        **model.unit_keys,
    )


def _draw_stores(rng: Random, typical_unit_mw: float, ranges: IslandRanges) -> tuple[Store, ...]:
    """Draw a battery and an ultracapacitor, and keep each with its chance."""
    battery_mw = max(round(typical_unit_mw * _draw(rng, 0.2, 1), 2), 0.01)
    capacitor_mw = max(round(typical_unit_mw * _draw(rng, 0.2, 1), 2), 0.01)
    battery = Store(name="Battery", power_mw=battery_mw, energy_mwh=round(battery_mw * _draw(rng, 0.5, 4), 3))
    capacitor_mwh = round(capacitor_mw * _draw(rng, 4, 15) / 3600, 7)
    capacitor = Store(name="Ultracapacitor", power_mw=capacitor_mw, energy_mwh=capacitor_mwh, shifts_energy=False)
    chances = (battery, ranges.battery_chance), (capacitor, ranges.ultracapacitor_chance)
    return tuple(store for store, chance in chances if rng.random() < chance)


def _draw_weather(rng: Random, peak_mw: float, ranges: IslandRanges) -> _Weather:
    """Draw the wind and solar capacity, and a demand with a broad hump by day and a sharp one in the evening."""
    daytime = _hump(_draw(rng, 11, 14), _draw(rng, 5, 7), flatness=4)
    evening = _draw(rng, 0.4, 1.3) * _hump(_draw(rng, 18.5, 21), _draw(rng, 2, 3.5), flatness=2)
    shape = daytime + evening
    night_share = _draw(rng, *ranges.night_over_peak)
    return _Weather(
        demand_mw=peak_mw * (night_share + (1 - night_share) * (shape - shape.min()) / np.ptp(shape)),
        wind_capacity_mw=peak_mw * _draw(rng, *ranges.wind_over_peak),
        solar_capacity_mw=peak_mw * _draw(rng, *ranges.solar_over_peak),
        windiness=1.2 * rng.random() - 0.9,
    )


def _draw_series_mw(rng: Random, weather: _Weather) -> Floats:
    """Draw one day's demand, wind and solar, rounded to the kW: (3, 24)."""
    demand_mw = weather.demand_mw * _draw(rng, 0.78, 0.97) * (1 + 0.015 * _draw_noise(rng, 0.7).clip(-2, 2))
    wind_share = 1 / (1 + np.exp(-1.6 * (weather.windiness + _draw_noise(rng, 0.96))))
    half_day_h = _draw(rng, 5, 7)
    clear_sky = (1 - ((_HOURS - 12.5) / half_day_h) ** 2).clip(0) ** 1.5
    sun_share = clear_sky * (0.7 + 0.15 * _draw_noise(rng, 0.9)).clip(0, 1)
    return np.array([demand_mw, weather.wind_capacity_mw * wind_share, weather.solar_capacity_mw * sun_share]).round(3)


def _hump(peak_hour: float, width_h: float, flatness: int) -> Floats:
    """Return a bell curve over the 24 hours that is 1 at `peak_hour`, and wraps round midnight."""
    hours_from_peak = (_HOURS - peak_hour + 12) % 24 - 12
    return np.asarray(np.exp(-((hours_from_peak / width_h) ** flatness)))


def _draw_noise(rng: Random, correlation: float) -> Floats:
    """Draw 24 hours of nearly normal noise, with this correlation from one hour to the next."""
    noise = np.empty(24)
    fill_ar1_noise(int(rng.random() * 2**53), correlation, noise)
    return noise


def _draw(rng: Random, low: float, high: float) -> float:
    """Draw a value evenly in its logarithm, or if `low` is 0, one that favours low values."""
    # Python keeps the stream of `random()` from version to version, and rounding hides the last bits of `exp`.
    share = rng.random()
    if low > 0:
        return round(low * math.exp(share * math.log(high / low)), 4)
    return round(high * share**3, 4)


def _draw_integer(rng: Random, low: int, high: int) -> int:
    return min(int(_draw(rng, low, high + 1)), high)
