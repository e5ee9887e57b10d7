"""The ranges from which islands are drawn. All are assumed; none is fitted to a built-in island."""

import dataclasses
import math
from random import Random
from typing import Annotated, Any, Self

from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench.devices.unit import MAX_UNITS
from fcuc_bench.support.fields import CONFIG, Hours, Name, NonNegative, Number, Positive
from fcuc_bench.support.validation import plain_errors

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
