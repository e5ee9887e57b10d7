"""Forecast error: how far an island's real days are from their forecasts, and seeded draws of errors and trips."""

from functools import cache
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Records, as_seed, frozen
from fcuc_bench._util.files import read_document
from fcuc_bench._util.validation import CONFIG, Number, Positive, Share, plain_errors

# The wind's error as it was in the RTS-GMLC's four farms. tools/data/fit_wind_errors.py makes the table.

PATH = Path(__file__).parent / "data" / "wind-rts-gmlc.json"
FORMAT = "fcuc-wind-errors", 1
LARGEST_SIGMAS = 3.0
# Most forecasts are low, so the rows are evenly spaced in the square root of the forecast.
FORECASTS = np.linspace(0, 1, 11) ** 2
SIGMAS = np.linspace(-LARGEST_SIGMAS, LARGEST_SIGMAS, 13)


class WindTable(NamedTuple):
    """In shares of capacity: the real output at each forecast and quantile, and the error's RMS at each forecast."""

    real: Floats
    rms: Floats
    correlation: float


@cache
def wind_table() -> WindTable:
    stored = read_document(PATH, *FORMAT)
    return WindTable(frozen(np.array(stored["real"])), frozen(np.array(stored["rms"])), stored["correlation"])


# How far an island's real days are from their forecasts.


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


# Seeded forecast errors and trips. The draws use only integer and IEEE arithmetic, so every platform agrees.

_WORD = 2**63 - 1


def seed_word(seed: int) -> int:
    """Any whole, non-negative seed as 63 bits."""
    return as_seed(seed) % _WORD


@kernel
def mix(key: int, counter: int) -> int:
    """63 well-mixed bits from two numbers, by the SplitMix64 finaliser."""
    x = np.uint64(key) * np.uint64(0xD1342543DE82EF95) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((x ^ (x >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@inlined
def uniform(key: int, counter: int) -> float:
    return mix(key, counter) / _WORD


@kernel
def normal(key: int, counter: int) -> float:
    """A near-normal draw with mean 0 and variance 1: the sum of twelve uniform ones."""
    total = 0
    for part in range(4):
        bits = mix(key, 4 * counter + part)
        total += (bits & 0x1FFFFF) + ((bits >> 21) & 0x1FFFFF) + (bits >> 42)
    return (total + 6) / 0x200000 - 6


@kernel
def persistent_noise(key: int, correlation: float, noise: Floats) -> None:
    """Fill `noise` with a stationary AR(1) series of variance 1."""
    fresh = np.sqrt(1 - correlation * correlation)
    for t in range(len(noise)):
        noise[t] = correlation * noise[t - 1] + fresh * normal(key, t) if t else normal(key, 0)


@kernel
def _wind_quantile_mw(grid: Records, forecast_mw: float, column: int) -> float:
    table, capacity_mw = grid[0].wind_real, grid[0].wind_capacity_mw
    place = np.sqrt(min(forecast_mw / capacity_mw, 1.0)) * (len(table) - 1)
    row = min(int(place), len(table) - 2)
    real_mw: float = capacity_mw * (table[row, column] + (place - row) * (table[row + 1, column] - table[row, column]))
    return real_mw


@inlined
def outcome_mw(grid: Records, series: int, forecast_mw: float, sigmas: float) -> float:
    """What demand, wind or solar really is, if its error is this many standard deviations of a normal draw.

    Wind and solar are capped at their plants' capacity.
    """
    sigmas = min(max(sigmas, -LARGEST_SIGMAS), LARGEST_SIGMAS)
    capacity_mw = grid[0].series_capacity_mw[series]
    if series != 1 or not grid[0].wind_capacity_mw:
        return float(min(forecast_mw * (1 + grid[0].error_std[series] * sigmas), capacity_mw))
    steps = grid[0].wind_real.shape[1] - 1
    place = (sigmas / LARGEST_SIGMAS + 1) / 2 * steps
    column = min(int(place), steps - 1)
    low_mw = _wind_quantile_mw(grid, forecast_mw, column)
    high_mw = _wind_quantile_mw(grid, forecast_mw, column + 1)
    return float(min(low_mw + (place - column) * (high_mw - low_mw), capacity_mw))


@inlined
def error_share(grid: Records, series: int, forecast_mw: float, real_mw: float) -> float:
    """The inverse of `outcome_mw`, over the largest error: from -1 to 1. At the cap, it is the least such error."""
    if series != 1 or not grid[0].wind_capacity_mw:
        reach_mw = forecast_mw * grid[0].error_std[series] * LARGEST_SIGMAS
        return min(max((real_mw - forecast_mw) / reach_mw, -1.0), 1.0) if reach_mw else 0.0
    steps, place = grid[0].wind_real.shape[1] - 1, 0.0
    for column in range(steps):
        low_mw, high_mw = _wind_quantile_mw(grid, forecast_mw, column), _wind_quantile_mw(grid, forecast_mw, column + 1)
        place += min(max((real_mw - low_mw) / max(high_mw - low_mw, 1e-12), 0.0), 1.0)
    return float(2 * place / steps - 1)


@inlined
def known_sigmas(grid: Records, series: int, forecast_mw: float, real_mw: float) -> float:
    """A past hour's error in standard deviations. A forecast that came true to the digit says nothing."""
    return LARGEST_SIGMAS * error_share(grid, series, forecast_mw, real_mw) if real_mw != forecast_mw else 0.0


@kernel
def outcomes_mw(grid: Records, forecast_mw: Floats, sigmas: Floats) -> Floats:
    """For errors by hour, draw and series."""
    real_mw = np.empty(sigmas.shape)
    for t in range(len(sigmas)):
        for draw in range(sigmas.shape[1]):
            for series in range(3):
                real_mw[t, draw, series] = outcome_mw(grid, series, forecast_mw[t, series], sigmas[t, draw, series])
    return real_mw


@compiled_separately
def draw_outcome(grid: Records, forecast_mw: Floats, day_key: int, seed: int, real_mw: Floats) -> None:
    """Real demand, wind and solar for each hour of a forecast: each is off by its own error."""
    noise = np.empty(len(forecast_mw))
    for series in range(3):
        persistent_noise(mix(mix(day_key, seed), series), grid[0].error_correlation[series], noise)
        for t in range(len(noise)):
            real_mw[t, series] = outcome_mw(grid, series, forecast_mw[t, series], noise[t])


@compiled_separately
def trip_or_repair(units: Records, day_key: int, seed: int, hour: int, tripped: Bools) -> None:
    """Turn the units that are broken in this hour into those of the next. What they do plays no part."""
    for i in range(len(tripped)):
        draw = uniform(mix(mix(day_key, seed), 3 + i), hour)
        tripped[i] ^= draw < (units[i].repair_chance if tripped[i] else units[i].trip_chance)


@kernel
def draw_trips(units: Records, day_key: int, seed: int, hours: int) -> Bools:
    """By hour and unit. None is broken in the first hour."""
    tripped = np.zeros((hours, len(units)), np.bool_)
    for t in range(1, hours):
        tripped[t] = tripped[t - 1]
        trip_or_repair(units, day_key, seed, t - 1, tripped[t])
    return tripped
