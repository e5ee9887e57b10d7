"""A year of synthetic demand, wind and solar from a few fitted figures.

Each series is a mean profile, by season, type of day and hour, times a random factor. The factor is a
persistent near-normal noise, mapped through the quantiles that the real series had in that season.
"""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fcuc_bench.support.arrays import Floats, Ints
from fcuc_bench.support.files import read_document, write_document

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
    from fcuc_bench.kernels.forecast import mix, persistent_noise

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
