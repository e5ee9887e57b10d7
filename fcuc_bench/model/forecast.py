"""Forecast errors and unit trips: how a real day differs from its forecast, and the seeded draws that decide it.

The three series are demand, wind and solar, in that order. Each has an error in standard deviations ("sigmas"), which
is an AR(1) process cut off at ±3. By default the real value is forecast * (1 + std * sigmas). Under the `rts-gmlc`
model the real wind is read from a table instead, by its forecast and its sigmas.

A draw is a hash of a key and a counter, so it does not depend on the order of draws. Only integer and IEEE arithmetic
is used, so every platform agrees. In the kernels, `grid[0]` and `units[i]` are the system's packed records.
"""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator
from pydantic.dataclasses import dataclass

from fcuc_bench._jit import compiled_separately, inlined, kernel
from fcuc_bench._util.arrays import Bools, Floats, Records, as_megawatts, as_seed, read_only
from fcuc_bench._util.files import read_document
from fcuc_bench._util.hashing import hashed_content
from fcuc_bench._util.validation import RECORD_CONFIG, Number, Positive, Share, plain_errors

LARGEST_SIGMAS = 3.0
_WIND = 1
_SERIES_COUNT = 3
_MAX_63_BITS = 2**63 - 1

# The wind table's file and format. tools/data/fit_wind_errors.py fits it to the four wind farms of the RTS-GMLC.
WIND_TABLE_PATH = Path(__file__).parent / "data" / "wind-rts-gmlc.json"
WIND_TABLE_FORMAT = "fcuc-wind-errors", 1
# Its rows, as shares of capacity. Most forecasts are low, so the rows are evenly spaced in their square root.
WIND_FORECASTS = np.linspace(0, 1, 11) ** 2
# Its columns.
WIND_SIGMAS = np.linspace(-LARGEST_SIGMAS, LARGEST_SIGMAS, 13)


class WindTable(NamedTuple):
    """The `rts-gmlc` model of the wind's error. Powers are shares of capacity.

    Attributes:
        real: The real output, by forecast and sigmas.
        rms: The root mean square error, by forecast.
        correlation: The correlation of one hour's sigmas with the next.
    """

    real: Floats
    rms: Floats
    correlation: float


@cache
def wind_table() -> WindTable:
    """Return the table that ships with the package."""
    stored = read_document(WIND_TABLE_PATH, *WIND_TABLE_FORMAT)
    return WindTable(read_only(np.array(stored["real"])), read_only(np.array(stored["rms"])), stored["correlation"])


@plain_errors
@dataclass(frozen=True, kw_only=True, config=RECORD_CONFIG)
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
        """The correlation of one hour's error with the next, for demand, wind and solar."""
        wind_correlation = wind_table().correlation if self.wind_capacity_mw else self.correlation
        return np.array([self.correlation, wind_correlation, self.correlation])

    @property
    def std(self) -> Floats:
        """The relative standard deviations of demand, wind and solar."""
        return np.array([self.demand, self.wind, self.solar])

    def net_std_mw(self, series_mw: Floats) -> Floats:
        """Return the standard deviation of net demand, for forecasts of demand, wind and solar (..., 3)."""
        std_mw = series_mw * self.std
        if self.wind_capacity_mw:
            forecast_share = series_mw[..., _WIND] / self.wind_capacity_mw
            std_mw[..., _WIND] = self.wind_capacity_mw * np.interp(forecast_share, WIND_FORECASTS, wind_table().rms)
        return np.asarray(np.sqrt((std_mw**2).sum(axis=-1)))


class BaseDay(NamedTuple):
    """A day as it was before a sweep changed it, or its plants capped it.

    Forecast errors and trips are seeded by a day's forecast, and wrong dynamics by its real series. Taking both from
    the base day gives all its variants the same draws.

    Attributes:
        series_mw: Demand, wind and solar, (hours, 3).
        actual_mw: The same as they really happened, if that is known.
        forecast_error: The model that turns `series_mw` into real series.
    """

    series_mw: Floats
    actual_mw: Floats | None
    forecast_error: ForecastError

    def tolist(self) -> list[Any]:
        """Return the form in which it is hashed and stored, which `as_base_day` reads."""
        actual_mw = None if self.actual_mw is None else self.actual_mw.tolist()
        return [self.series_mw.tolist(), actual_mw, hashed_content(self.forecast_error)]


def as_base_day(parts: Sequence[Any], what: str) -> BaseDay:
    """Return a checked copy of a `BaseDay`, or of its stored form. `what` names it in errors."""
    series_mw, actual_mw, error = parts
    return BaseDay(
        as_megawatts(series_mw, what),
        None if actual_mw is None else as_megawatts(actual_mw, what),
        error if isinstance(error, ForecastError) else ForecastError(**error),
    )


def as_kernel_seed(seed: int) -> int:
    """Return a user's seed, checked and reduced to the 63 bits that kernels take."""
    return as_seed(seed) % _MAX_63_BITS


@kernel
def mix(key: int, counter: int) -> int:
    """Return a 63-bit hash of two integers, made with the SplitMix64 finaliser."""
    bits = np.uint64(key) * np.uint64(0xD1342543DE82EF95) + np.uint64(counter) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(1))  # type: ignore[return-value]


@inlined
def uniform(key: int, counter: int) -> float:
    """Return a uniform draw from 0 to 1."""
    return mix(key, counter) / _MAX_63_BITS


@kernel
def normal(key: int, counter: int) -> float:
    """Return a nearly normal draw with mean 0 and variance 1: the sum of twelve uniform draws of 21 bits, less 6."""
    total = 0
    for part in range(4):
        bits = mix(key, 4 * counter + part)
        total += (bits & 0x1FFFFF) + ((bits >> 21) & 0x1FFFFF) + (bits >> 42)
    return (total + 6) / 0x200000 - 6


@kernel
def fill_ar1_noise(key: int, correlation: float, noise: Floats) -> None:
    """Fill `noise` with a stationary AR(1) series of variance 1."""
    innovation_std = np.sqrt(1 - correlation * correlation)
    for t in range(len(noise)):
        if t == 0:
            noise[t] = normal(key, 0)
        else:
            noise[t] = correlation * noise[t - 1] + innovation_std * normal(key, t)


@kernel
def _wind_quantile_mw(grid: Records, forecast_mw: float, column: int) -> float:
    """Return the real wind in one column of the wind table, interpolated between the rows around this forecast."""
    table = grid[0].wind_real
    capacity_mw = grid[0].wind_capacity_mw
    position = np.sqrt(min(forecast_mw / capacity_mw, 1.0)) * (len(table) - 1)
    row = min(int(position), len(table) - 2)
    real_share = table[row, column] + (position - row) * (table[row + 1, column] - table[row, column])
    real_mw: float = capacity_mw * real_share
    return real_mw


@inlined
def outcome_mw(grid: Records, series: int, forecast_mw: float, sigmas: float) -> float:
    """Return the real value of a series whose error is this many sigmas, capped at the capacity of its plants."""
    sigmas = min(max(sigmas, -LARGEST_SIGMAS), LARGEST_SIGMAS)
    capacity_mw = grid[0].series_capacity_mw[series]
    if series != _WIND or not grid[0].wind_capacity_mw:
        return float(min(forecast_mw * (1 + grid[0].error_std[series] * sigmas), capacity_mw))
    intervals = grid[0].wind_real.shape[1] - 1
    position = (sigmas / LARGEST_SIGMAS + 1) / 2 * intervals
    column = min(int(position), intervals - 1)
    low_mw = _wind_quantile_mw(grid, forecast_mw, column)
    high_mw = _wind_quantile_mw(grid, forecast_mw, column + 1)
    return float(min(low_mw + (position - column) * (high_mw - low_mw), capacity_mw))


@inlined
def error_share(grid: Records, series: int, forecast_mw: float, real_mw: float) -> float:
    """Return the error that gives this real value, as a share of `LARGEST_SIGMAS`, from -1 to 1.

    This inverts `outcome_mw`. For a value at its plants' capacity, it returns the least error that reaches it.
    """
    if series != _WIND or not grid[0].wind_capacity_mw:
        max_error_mw = forecast_mw * grid[0].error_std[series] * LARGEST_SIGMAS
        return min(max((real_mw - forecast_mw) / max_error_mw, -1.0), 1.0) if max_error_mw else 0.0
    intervals = grid[0].wind_real.shape[1] - 1
    position = 0.0
    for column in range(intervals):
        low_mw = _wind_quantile_mw(grid, forecast_mw, column)
        high_mw = _wind_quantile_mw(grid, forecast_mw, column + 1)
        position += min(max((real_mw - low_mw) / max(high_mw - low_mw, 1e-12), 0.0), 1.0)
    return float(2 * position / intervals - 1)


@inlined
def observed_sigmas(grid: Records, series: int, forecast_mw: float, real_mw: float) -> float:
    """Return a past hour's error in sigmas. It is 0 if the forecast came true exactly, as when errors are off."""
    return LARGEST_SIGMAS * error_share(grid, series, forecast_mw, real_mw) if real_mw != forecast_mw else 0.0


@kernel
def outcomes_mw(grid: Records, forecast_mw: Floats, sigmas: Floats) -> Floats:
    """Return the real values (hours, draws, 3) of a forecast (hours, 3), for errors `sigmas` (hours, draws, 3)."""
    real_mw = np.empty(sigmas.shape)
    for t in range(len(sigmas)):
        for draw in range(sigmas.shape[1]):
            for series in range(_SERIES_COUNT):
                real_mw[t, draw, series] = outcome_mw(grid, series, forecast_mw[t, series], sigmas[t, draw, series])
    return real_mw


@compiled_separately
def draw_outcome(grid: Records, forecast_mw: Floats, day_key: int, seed: int, real_mw: Floats) -> None:
    """Draw the errors of a forecast (hours, 3), and write the real demand, wind and solar into `real_mw`."""
    sigmas = np.empty(len(forecast_mw))
    for series in range(_SERIES_COUNT):
        fill_ar1_noise(mix(mix(day_key, seed), series), grid[0].error_correlation[series], sigmas)
        for t in range(len(sigmas)):
            real_mw[t, series] = outcome_mw(grid, series, forecast_mw[t, series], sigmas[t])


@compiled_separately
def trip_or_repair(units: Records, day_key: int, seed: int, hour: int, tripped: Bools) -> None:
    """Update `tripped` (N,) in place, from the units that are broken in this hour to those broken in the next.

    A unit's chance of tripping is the same whether it runs or not.
    """
    for i in range(len(tripped)):
        # The first three keys belong to the series.
        draw = uniform(mix(mix(day_key, seed), _SERIES_COUNT + i), hour)
        switch_chance = units[i].repair_chance if tripped[i] else units[i].trip_chance
        tripped[i] ^= draw < switch_chance


@kernel
def draw_trips(units: Records, day_key: int, seed: int, hours: int) -> Bools:
    """Return which units are broken in each hour, (hours, N). None is broken in the first."""
    tripped = np.zeros((hours, len(units)), np.bool_)
    for t in range(1, hours):
        tripped[t] = tripped[t - 1]
        trip_or_repair(units, day_key, seed, t - 1, tripped[t])
    return tripped
