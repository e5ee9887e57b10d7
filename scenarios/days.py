"""The built-in islands' synthetic days and weeks, from a few fitted figures of their climates."""

import dataclasses
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench._util.files import read_document, write_document
from fcuc_bench._util.hashing import digest
from fcuc_bench.model import Scenario, System
from fcuc_bench.scenarios.system_files import DATA
from fcuc_bench.scenarios.systems import BUILT_IN, built_in_system

# A year of synthetic demand, wind and solar from a few fitted figures. Each series is a mean profile, by season, type
# of day and hour, times a random factor. The factor is a persistent near-normal noise, mapped through the quantiles
# that the real series had in that season.

DAYS = 365
SERIES = ("demand", "wind", "solar")
SEASONS = ("winter", "spring", "summer", "autumn")
SCORES = np.arange(-6, 7) / 2
_SEASON_LENGTH_DAYS = DAYS / len(SEASONS)
_MIDWINTER_DAY = 14
_FORMAT = "fcuc-climate", 1


@dataclass(frozen=True)
class SeriesModel:
    """`day_type_factor` has a row for weekdays, Saturdays and Sundays; `quantiles` are taken at SCORES."""

    mean_mw: list[list[float]]
    day_type_factor: list[list[float]]
    quantiles: list[list[float]]
    slow_share: float
    slow_correlation: float
    fast_correlation: float
    most_mw: float


Climate = dict[str, SeriesModel]


def day_type(weekday: Ints) -> Ints:
    """0 for Monday to Friday, 1 for Saturday and 2 for Sunday."""
    return np.maximum(weekday - 4, 0)


def season_weights(day_of_year: Ints) -> Floats:
    """Each day lies between the middles of two seasons: (days, 4), with rows that sum to 1."""
    offset = (day_of_year[:, None] - _MIDWINTER_DAY) / _SEASON_LENGTH_DAYS - np.arange(len(SEASONS))
    return np.asarray(np.maximum(1 - np.abs((offset + 2) % 4 - 2), 0.0))


def generate_year(climate: Climate, key: int) -> Floats:
    """MW by day, hour and series. The year starts on Monday, 1 January."""
    return np.stack([_generate(climate[name], key, i) for i, name in enumerate(SERIES)], axis=-1)


def _generate(model: SeriesModel, key: int, stream: int) -> Floats:
    from fcuc_bench.model.forecast import mix, persistent_noise

    slow, fast = np.empty((2, DAYS * 24))
    persistent_noise(mix(key, 2 * stream), model.slow_correlation, slow)
    persistent_noise(mix(key, 2 * stream + 1), model.fast_correlation, fast)
    score = (np.sqrt(model.slow_share) * slow + np.sqrt(1 - model.slow_share) * fast).reshape(DAYS, 24)
    days = np.arange(DAYS)
    # Summed term by term, as a matrix product would round differently from one BLAS to the next.
    power_mw = np.zeros((DAYS, 24))
    for weight, mean_mw, quantiles in zip(season_weights(days).T, model.mean_mw, model.quantiles, strict=True):
        power_mw += weight[:, None] * np.array(mean_mw) * np.interp(score, SCORES, quantiles)
    return np.asarray(np.minimum(power_mw * np.array(model.day_type_factor)[day_type(days % 7)], model.most_mw))


def read_climate(path: Path) -> Climate:
    document = read_document(path, *_FORMAT)
    return {name: SeriesModel(**document[name]) for name in SERIES}


def write_climate(path: Path, climate: Climate, source: str) -> None:
    body: dict[str, Any] = {name: dataclasses.asdict(model) for name, model in climate.items()}
    write_document(path, *_FORMAT, {"source": source, **body})


# The built-in islands' synthetic days or weeks.

LABELS = tuple(f"day-{day:03d}" for day in range(1, DAYS + 1))
_WEEK_LABELS = tuple(f"week-{week:02d}" for week in range(1, DAYS // 7 + 1))
_MAX_DRAWS = 100
# A suite of further years has so many draws of its own.
_DRAWS_A_SUITE = 100_000


def days_an_episode(island: str) -> int:
    return BUILT_IN[island].days_an_episode


def labels_of(island: str) -> tuple[str, ...]:
    if BUILT_IN[island].weeks:
        return tuple(further_weeks(island))
    return LABELS if days_an_episode(island) == 1 else _WEEK_LABELS


@cache
def further_weeks(island: str) -> dict[str, tuple[str, int]]:
    """By label: its split, and its week of the year. Each split is spread evenly over the seasons."""
    weeks = BUILT_IN[island].weeks
    places = [
        (split, (2 * k + 1) * len(_WEEK_LABELS) // (2 * weeks[split])) for split in weeks for k in range(weeks[split])
    ]
    return {f"week-{number:03d}": place for number, place in enumerate(places, 1)}


@cache
def built_in_day(island: str, label: str) -> Scenario:
    return draw_day(built_in_system(island), island, labels_of(island).index(label))


def draw_day(system: System, island: str, day: int) -> Scenario:
    """The first draw of an island's day, or week, that the priority list can serve with no violation."""
    from fcuc_bench.scenarios.priority_list import priority_schedule, warm_day

    label, count = labels_of(island)[day], days_an_episode(island)
    first_draw, place = 0, day
    if BUILT_IN[island].weeks:
        first_draw, place = BUILT_IN[island].order * _DRAWS_A_SUITE + day * _MAX_DRAWS, further_weeks(island)[label][1]
    for draw in range(first_draw, first_draw + _MAX_DRAWS):
        demand_mw, wind_mw, solar_mw = year(island, draw)[place * count : (place + 1) * count].reshape(-1, 3).T
        scenario = warm_day(f"{island}/{label}", system, demand_mw, wind_mw, solar_mw, origin="synthetic")
        if priority_schedule(scenario).valid:
            return scenario
    raise RuntimeError(f"{system.name} cannot serve any of {_MAX_DRAWS} draws of {island}/{label}.")


@lru_cache(maxsize=64)
def year(island: str, draw: int = 0) -> Floats:
    """MW by day, hour and series, to the kW."""
    suite = BUILT_IN[island]
    if suite.days_of:
        power_mw = year(suite.days_of, draw) * [suite.demand_factor, suite.renewable_factor, suite.renewable_factor]
        if suite.wind_of:
            wind_mw = year(suite.wind_of, draw)[..., 1]
            power_mw[..., 1] = wind_mw * built_in_system(island).plant_capacity_mw("wind") / wind_mw.max()
        return power_mw.round(3)
    climate = read_climate(DATA / f"{suite.climate}-climate.json")
    power_mw = generate_year(climate, int(digest([island, draw])[:15], 16))
    if suite.climate != island:
        power_mw *= built_in_system(island).scale_mw / power_mw[..., 0].max()
    return power_mw.round(3)
