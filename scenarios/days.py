"""The built-in islands' synthetic days and weeks.

An island's *climate* is a few fitted figures for each of demand, wind and solar. From it we draw a year of 365 days.
Each series is a mean profile, by season, type of day and hour, times a random factor. The factor is a persistent,
nearly normal noise, mapped through the quantiles that the real series had in that season.

A scenario is a day or a week of such a year. Years are numbered by their *draw*: where the island cannot serve a day
of draw 0, the same day of the next draw is taken.
"""

import dataclasses
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench._util.files import read_document, write_document
from fcuc_bench._util.hashing import digest
from fcuc_bench.model import Scenario, System
from fcuc_bench.model.forecast import fill_ar1_noise, mix
from fcuc_bench.scenarios.system_files import DATA_FOLDER
from fcuc_bench.scenarios.systems import BUILT_IN, built_in_system

DAYS = 365
SERIES = ("demand", "wind", "solar")
SEASONS = ("winter", "spring", "summer", "autumn")
# The values of the noise, in standard deviations, at which a climate stores its quantiles.
NOISE_LEVELS = np.arange(-6, 7) / 2
_SEASON_LENGTH_DAYS = DAYS / len(SEASONS)
_MIDWINTER_DAY = 14
_CLIMATE_FORMAT = "fcuc-climate", 1
_DAY_LABELS = tuple(f"day-{day:03d}" for day in range(1, DAYS + 1))
_WEEK_LABELS = tuple(f"week-{week:02d}" for week in range(1, DAYS // 7 + 1))
_MAX_DRAWS = 100
# Each suite whose weeks come from further years has a range of this many draws to itself.
_DRAWS_PER_SUITE = 100_000


@dataclass(frozen=True)
class SeriesModel:
    """The part of a climate that describes demand, wind or solar.

    Attributes:
        mean_mw: The mean profile, by season and hour.
        day_type_factor: A factor on that profile, by type of day (weekday, Saturday, Sunday) and hour.
        quantiles: The random factor at each of `NOISE_LEVELS`, by season.
        slow_share: The share of the noise's variance that is in its slow part.
        slow_correlation: The slow part's correlation from one hour to the next.
        fast_correlation: The same for the fast part.
        most_mw: The series never passes this.
    """

    mean_mw: list[list[float]]
    day_type_factor: list[list[float]]
    quantiles: list[list[float]]
    slow_share: float
    slow_correlation: float
    fast_correlation: float
    most_mw: float


Climate = dict[str, SeriesModel]


class FurtherWeek(NamedTuple):
    """A week that is taken from a year of its own: its split, and its place in that year, from 0."""

    split: str
    week_of_year: int


@cache
def built_in_day(island: str, label: str) -> Scenario:
    """Return the day or week of a built-in suite that has this label, such as `day-200`."""
    return draw_day(built_in_system(island), island, labels_of(island).index(label))


def draw_day(system: System, island: str, index: int) -> Scenario:
    """Return the first draw of a suite's day or week, counted from 0, that the priority list can serve."""
    # The priority list needs Numba, and listing a suite's names should not load that.
    from fcuc_bench.scenarios.priority_list import priority_schedule, warm_started_scenario

    suite = BUILT_IN[island]
    label = labels_of(island)[index]
    first_draw = 0
    first_day = index * suite.days_an_episode
    if suite.weeks:
        first_draw = suite.order * _DRAWS_PER_SUITE + index * _MAX_DRAWS
        first_day = further_weeks(island)[label].week_of_year * suite.days_an_episode
    days = slice(first_day, first_day + suite.days_an_episode)
    for draw in range(first_draw, first_draw + _MAX_DRAWS):
        demand_mw, wind_mw, solar_mw = synthetic_year(island, draw)[days].reshape(-1, 3).T
        scenario = warm_started_scenario(f"{island}/{label}", system, demand_mw, wind_mw, solar_mw, origin="synthetic")
        if priority_schedule(scenario).valid:
            return scenario
    raise RuntimeError(f"{system.name} cannot serve any of {_MAX_DRAWS} draws of {island}/{label}.")


def labels_of(island: str) -> tuple[str, ...]:
    """Return the labels of a built-in suite's days or weeks, in order."""
    suite = BUILT_IN[island]
    if suite.weeks:
        return tuple(further_weeks(island))
    return _DAY_LABELS if suite.days_an_episode == 1 else _WEEK_LABELS


@cache
def further_weeks(island: str) -> dict[str, FurtherWeek]:
    """Return, by label, the weeks of a suite that takes each from a year of its own.

    Each split's weeks are spread evenly over the seasons.
    """
    weeks = [
        FurtherWeek(split, (2 * k + 1) * len(_WEEK_LABELS) // (2 * count))
        for split, count in BUILT_IN[island].weeks.items()
        for k in range(count)
    ]
    return {f"week-{number:03d}": week for number, week in enumerate(weeks, start=1)}


@lru_cache(maxsize=64)
def synthetic_year(island: str, draw: int = 0) -> Floats:
    """Return one draw of a built-in suite's year: MW by day, hour and series, rounded to the kW."""
    suite = BUILT_IN[island]
    if suite.days_of:
        power_mw = synthetic_year(suite.days_of, draw) * [
            suite.demand_factor,
            suite.renewable_factor,
            suite.renewable_factor,
        ]
        if suite.wind_of:
            wind_mw = synthetic_year(suite.wind_of, draw)[..., 1]
            power_mw[..., 1] = wind_mw * built_in_system(island).plant_capacity_mw("wind") / wind_mw.max()
        return power_mw.round(3)
    climate = read_climate(DATA_FOLDER / f"{suite.climate}-climate.json")
    seed = int(digest([island, draw])[:15], 16)
    power_mw = generate_year(climate, seed)
    if suite.climate != island:
        # A borrowed climate is scaled to this island's peak demand.
        power_mw *= built_in_system(island).scale_mw / power_mw[..., 0].max()
    return power_mw.round(3)


def generate_year(climate: Climate, seed: int) -> Floats:
    """Draw a year from a climate: MW by day, hour and series. It starts on Monday, 1 January."""
    return np.stack([_generate_series(climate[name], seed, index) for index, name in enumerate(SERIES)], axis=-1)


def _generate_series(model: SeriesModel, seed: int, series_index: int) -> Floats:
    """Draw a year of one series, in MW by day and hour. Each series has its own streams of random numbers."""
    slow, fast = np.empty((2, DAYS * 24))
    fill_ar1_noise(mix(seed, 2 * series_index), model.slow_correlation, slow)
    fill_ar1_noise(mix(seed, 2 * series_index + 1), model.fast_correlation, fast)
    noise = (np.sqrt(model.slow_share) * slow + np.sqrt(1 - model.slow_share) * fast).reshape(DAYS, 24)
    days = np.arange(DAYS)
    # Summed term by term, as a matrix product would round differently from one BLAS to the next.
    power_mw = np.zeros((DAYS, 24))
    for weight, mean_mw, quantiles in zip(season_weights(days).T, model.mean_mw, model.quantiles, strict=True):
        power_mw += weight[:, None] * np.array(mean_mw) * np.interp(noise, NOISE_LEVELS, quantiles)
    power_mw *= np.array(model.day_type_factor)[day_type(days % 7)]
    return np.asarray(np.minimum(power_mw, model.most_mw))


def day_type(weekday: Ints) -> Ints:
    """Return 0 for Monday to Friday, 1 for Saturday and 2 for Sunday. Monday is weekday 0."""
    return np.maximum(weekday - 4, 0)


def season_weights(day_of_year: Ints) -> Floats:
    """Return each season's weight on each day, (days, 4). A day is shared between the two nearest midseasons."""
    offset = (day_of_year[:, None] - _MIDWINTER_DAY) / _SEASON_LENGTH_DAYS - np.arange(len(SEASONS))
    seasons_away = np.abs((offset + 2) % 4 - 2)
    return np.asarray(np.maximum(1 - seasons_away, 0.0))


def read_climate(path: Path) -> Climate:
    document = read_document(path, *_CLIMATE_FORMAT)
    return {name: SeriesModel(**document[name]) for name in SERIES}


def write_climate(path: Path, climate: Climate, source: str) -> None:
    """Store a climate as JSON. `source` names the data that it was fitted to."""
    body: dict[str, Any] = {name: dataclasses.asdict(model) for name, model in climate.items()}
    write_document(path, *_CLIMATE_FORMAT, {"source": source, **body})
