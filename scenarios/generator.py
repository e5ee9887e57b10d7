"""Made-up islands and their days, from a seed: the ranges, the fleet, the weather, and the `generated` suite."""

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
from fcuc_bench._util.validation import CONFIG, Hours, Name, NonNegative, Number, Positive, plain_errors
from fcuc_bench.errors import InputError
from fcuc_bench.model import Limits, Relay, Scenario, Store, System, Unit
from fcuc_bench.model.unit import MAX_UNITS

# The ranges from which islands are drawn. All are assumed; none is fitted to a built-in island.

_Count = Annotated[int, Field(ge=2, le=MAX_UNITS)]
_Fraction = Annotated[Number, Field(ge=0, le=1)]
_Positives = tuple[Positive, Positive]
_Fractions = tuple[_Fraction, _Fraction]


def _check_order(record: Any) -> None:
    for field in dataclasses.fields(record):
        pair = getattr(record, field.name)
        if isinstance(pair, tuple) and field.name != "technologies" and pair[0] > pair[1]:
            raise ValueError(f"{field.name} is {pair}; the lowest value comes first")


@plain_errors
@dataclass(frozen=True, kw_only=True, config=CONFIG)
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
@dataclass(frozen=True, kw_only=True, config=CONFIG)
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


def draw(rng: Random, low: float, high: float) -> float:
    """Only `random()` is used, whose stream Python keeps from version to version. Rounding hides libm's last bits."""
    share = rng.random()
    return round(low * math.exp(share * math.log(high / low)) if low > 0 else high * share**3, 4)


def draw_whole(rng: Random, low: int, high: int) -> int:
    return min(int(draw(rng, low, high + 1)), high)


# A made-up island's units, stores and limits.

_SOURCE = "Synthetic: drawn by generate_island."
# Each stage's drop in Hz and its share of demand in %.
_RELAY_STAGES = (1.1, 7), (1.4, 12), (1.8, 15), (2.3, 18), (2.8, 20)


def draw_system(rng: Random, name: str, count: int, ranges: IslandRanges) -> System:
    """Islands buy their units in batches, so a fleet has a few models, and several units of each."""
    unit_mw, fuel_eur_per_mwh = draw(rng, *ranges.unit_mw), draw(rng, *ranges.fuel_eur_per_mwh)
    shares = list(accumulate(technology.weight * draw(rng, 0.1, 1) for technology in ranges.technologies))
    models = [
        _draw_model(rng, ranges.technologies[bisect_right(shares, rng.random() * shares[-1])], unit_mw)
        for _ in range(min(count, round(draw(rng, 1.3, 2.4) * math.sqrt(count))))
    ]
    owned = sorted([*range(len(models)), *(int(rng.random() * len(models)) for _ in range(count - len(models)))])
    spread = 0.01 * (rng.random() < 0.5)
    units = [
        _unit(number, fuel_eur_per_mwh * (1 + spread * rng.random()), **models[k]) for number, k in enumerate(owned, 1)
    ]
    peak_mw = round(sum(unit.p_max_mw for unit in units) / draw(rng, *ranges.capacity_over_peak), 2)
    nominal_hz = 50 if rng.random() < 0.8 else 60
    return System(
        name=name,
        nominal_hz=nominal_hz,
        limits=Limits(
            rocof_hz_per_s=round(draw(rng, *ranges.rocof_hz_per_s), 1),
            lowest_hz=round(nominal_hz - draw(rng, 2.5, 3.2), 1),
            sustained_hz=round(nominal_hz - draw(rng, 1.6, 2.3), 1),
            sustained_s=2,
        ),
        units=tuple(units),
        relays=tuple(
            Relay(block=str(k), demand_pct=pct, frequency_hz=nominal_hz - drop_hz, delay_s=0.2, breaker_s=0.1)
            for k, (drop_hz, pct) in enumerate(_RELAY_STAGES, 1)
        ),
        damping_pu=round(draw(rng, 0, 1.5), 1),
        ufls_eur_per_mw=round(draw(rng, *ranges.ufls_eur_per_mw), -3) or ranges.ufls_eur_per_mw[0],
        peak_demand_mw=peak_mw,
        stores=_draw_stores(rng, unit_mw, ranges),
        source=_SOURCE,
    )


def _draw_model(rng: Random, technology: Technology, unit_mw: float) -> dict[str, Any]:
    p_max_mw = max(round(unit_mw * draw(rng, *technology.size), 2), 0.02)
    p_min_mw = max(round(p_max_mw * draw(rng, *technology.least_share), 2), 0.01)
    lag_s, min_up_h = draw(rng, *technology.governor_s), draw_whole(rng, *technology.min_up_h)
    slow_mw = p_min_mw if rng.random() < 0.5 else round(p_min_mw * draw(rng, 1, 1.3), 2)
    ramp_mw = slow_mw if rng.random() < technology.ramp_chance else None
    return {
        "name": technology.name,
        "cost": draw(rng, *technology.cost),
        "no_load_share": draw(rng, *technology.no_load_share),
        "rise": draw(rng, 0.01, 0.2),
        "start_h": draw(rng, *technology.start_h),
        "warm_share": draw(rng, 0.2, 0.9),
        "cooling_h": draw_whole(rng, 2, 24),
        "p_min_mw": p_min_mw,
        "p_max_mw": p_max_mw,
        "rating_mva": round(p_max_mw * draw(rng, 1.2, 1.5), 2),
        "inertia_s": round(draw(rng, *technology.inertia_s), 2),
        "gain_pu": round(draw(rng, 17, 25), 1),
        "a1_s": round(lag_s, 2),
        "a2_s2": round(lag_s * min(draw(rng, 0.04, 0.6), lag_s / 10), 2),
        "b1_s": round(lag_s * draw(rng, 0.09, 0.17), 2),
        "min_up_h": min_up_h,
        "min_down_h": math.ceil(min_up_h * draw(rng, 0.5, 1)),
        "ramp_up_mw_per_h": ramp_mw,
        "ramp_down_mw_per_h": ramp_mw,
    }


def _unit(
    number: int,
    fuel_eur_per_mwh: float,
    *,
    name: str,
    cost: float,
    no_load_share: float,
    rise: float,
    start_h: float,
    warm_share: float,
    cooling_h: int,
    **fields: Any,
) -> Unit:
    """Each block costs `rise` more than the one before, and a start grows dearer for `cooling_h` hours."""
    full_eur = fuel_eur_per_mwh * cost * fields["p_max_mw"]
    middle_eur_per_mwh = fuel_eur_per_mwh * cost * (1 - no_load_share)
    warmth = [(1 - hours / (cooling_h - 1)) ** 2 for hours in range(cooling_h)]
    return Unit(
        name=f"{name}{number}",
        no_load_eur_per_h=round(full_eur * no_load_share, 2),
        block_eur_per_mwh=tuple(round(middle_eur_per_mwh * (1 + k * rise), 2) for k in (-1, 0, 1)),
        start_eur=tuple(round(full_eur * start_h * (1 - (1 - warm_share) * warm), 2) for warm in warmth),
        **fields,
    )


def _draw_stores(rng: Random, unit_mw: float, ranges: IslandRanges) -> tuple[Store, ...]:
    battery_mw, brief_mw = (max(round(unit_mw * draw(rng, 0.2, 1), 2), 0.01) for _ in range(2))
    battery = Store(name="Battery", power_mw=battery_mw, energy_mwh=round(battery_mw * draw(rng, 0.5, 4), 3))
    brief_mwh = round(brief_mw * draw(rng, 4, 15) / 3600, 7)
    brief = Store(name="Ultracapacitor", power_mw=brief_mw, energy_mwh=brief_mwh, shifts_energy=False)
    chances = (battery, ranges.battery_chance), (brief, ranges.ultracapacitor_chance)
    return tuple(store for store, chance in chances if rng.random() < chance)


# A made-up island's demand, wind and sun. They come from simple shapes, and owe nothing to any real series.

_HOURS = np.arange(24)


class Weather(NamedTuple):
    """`demand_mw` is the busiest day's, by hour. `windiness` moves the wind toward calm (-1) or full power (1)."""

    demand_mw: Floats
    wind_capacity_mw: float
    solar_capacity_mw: float
    windiness: float


def draw_weather(rng: Random, peak_mw: float, ranges: IslandRanges) -> Weather:
    """Demand is low at night, and has a broad hump by day and a sharp one in the evening."""
    by_day = _hump(draw(rng, 11, 14), draw(rng, 5, 7), flatness=4)
    shape = by_day + draw(rng, 0.4, 1.3) * _hump(draw(rng, 18.5, 21), draw(rng, 2, 3.5), flatness=2)
    night = draw(rng, *ranges.night_over_peak)
    return Weather(
        peak_mw * (night + (1 - night) * (shape - shape.min()) / np.ptp(shape)),
        peak_mw * draw(rng, *ranges.wind_over_peak),
        peak_mw * draw(rng, *ranges.solar_over_peak),
        1.2 * rng.random() - 0.9,
    )


def draw_series_mw(rng: Random, weather: Weather) -> Floats:
    """One day's demand, wind and solar, to the kW: (3, 24)."""
    demand_mw = weather.demand_mw * draw(rng, 0.78, 0.97) * (1 + 0.015 * _noise(rng, 0.7).clip(-2, 2))
    wind = 1 / (1 + np.exp(-1.6 * (weather.windiness + _noise(rng, 0.96))))
    sun = (1 - ((_HOURS - 12.5) / draw(rng, 5, 7)) ** 2).clip(0) ** 1.5 * (0.7 + 0.15 * _noise(rng, 0.9)).clip(0, 1)
    return np.array([demand_mw, weather.wind_capacity_mw * wind, weather.solar_capacity_mw * sun]).round(3)


def _hump(hour: float, width_h: float, flatness: int) -> Floats:
    return np.asarray(np.exp(-((((_HOURS - hour + 12) % 24 - 12) / width_h) ** flatness)))


def _noise(rng: Random, correlation: float) -> Floats:
    from fcuc_bench.model.forecast import persistent_noise

    persistent_noise(int(rng.random() * 2**53), correlation, noise := np.empty(24))
    return noise


# Draw a whole island that can be served, and name the islands of the `generated` suite.

SUITE = "generated"
MAX_DAYS = 10_000
# Each split's seeds, and how many days each of its islands has.
_SPLITS = {"test": (range(24), 2), "validation": (range(24, 72), 2), "train": (range(72, 584), 6)}
_FAMILIES = {10: "up-to-10", 20: "11-to-20", 40: "21-to-40", 100: "41-to-100"}
_MAX_DRAWS = 200
_NO_CURTAILMENT_CHANCE = 0.1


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
    seed, ranges = as_seed(seed), IslandRanges() if ranges is None else ranges
    if not isinstance(ranges, IslandRanges):
        raise InputError(f"ranges must be an IslandRanges, not {ranges!r:.60}.")
    if not isinstance(days, int) or not 1 <= days <= MAX_DAYS:
        raise InputError(f"days is {days!r}; it must be a whole number from 1 to {MAX_DAYS:,}.")
    rng = Random(seed)
    system, weather = _servable_island(rng, seed, ranges)
    return [_servable_day(rng, _name(seed, day), system, weather) for day in range(days)]


def family_of(system_name: str) -> str:
    """Generated islands of like size share a leaderboard. Any other system has its own."""
    return system_name.partition("#")[0] if system_name.startswith(f"{SUITE}-") else system_name


def _name(seed: int, day: int) -> str:
    return f"{SUITE}/island-{seed:03d}-day-{day + 1}"


def _servable_island(rng: Random, seed: int, ranges: IslandRanges) -> tuple[System, Weather]:
    """The number of units is drawn once, so that fleets that are often refused do not become rare."""
    count = draw_whole(rng, *ranges.units)
    family = next(name for most, name in _FAMILIES.items() if count <= most)
    cause = "none could serve its own demand within the RoCoF limit. Try more units, capacity or inertia"
    for _ in range(_MAX_DRAWS):
        try:
            system = draw_system(rng, f"{SUITE}-{family}-units#{seed}", count, ranges)
        except InputError as error:
            cause = f"the last that was no valid system had this fault: {error}".rstrip(".")
            continue
        weather = draw_weather(rng, system.scale_mw, ranges)
        calm_mw = 0 * weather.demand_mw
        if all(_day("probe", system, share * weather.demand_mw, calm_mw, calm_mw) for share in (1.05, 0.75)):
            return system, weather
    raise InputError(f"These ranges gave no island of {count} units in {_MAX_DRAWS} draws: {cause}.")


def _servable_day(rng: Random, name: str, system: System, weather: Weather) -> Scenario:
    for _ in range(_MAX_DRAWS):
        demand_mw, wind_mw, solar_mw = draw_series_mw(rng, weather)
        if day := _day(name, system, demand_mw, wind_mw, solar_mw, rng.random() >= _NO_CURTAILMENT_CHANCE):
            return day
    raise InputError(f"{system.name} can serve none of {_MAX_DRAWS} draws of {name}. Try another seed.")


def _day(
    name: str, system: System, demand_mw: Floats, wind_mw: Floats, solar_mw: Floats, curtailment: bool = True
) -> Scenario | None:
    from fcuc_bench.scenarios.priority_list import priority_schedule, warm_day

    day = warm_day(name, system, demand_mw, wind_mw, solar_mw, origin="synthetic", curtailment=curtailment)
    return day if priority_schedule(day).valid else None


@cache
def _places() -> dict[str, tuple[str, int, int]]:
    return {
        _name(seed, day): (split, seed, day)
        for split, (seeds, days) in _SPLITS.items()
        for seed in seeds
        for day in range(days)
    }


def generated_splits() -> dict[str, str]:
    return {name: split for name, (split, _, _) in _places().items()}


def generated_day(name: str) -> Scenario | None:
    if name not in _places():
        return None
    split, seed, day = _places()[name]
    return _suite_island(seed, _SPLITS[split][1])[day]


_suite_island = cache(generate_island)
