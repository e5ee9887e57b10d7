"""A made-up island's demand, wind and sun. They come from simple shapes, and owe nothing to any real series."""

from random import Random
from typing import NamedTuple

import numpy as np

from fcuc_bench.scenarios.generator.island_ranges import IslandRanges, draw
from fcuc_bench.support.arrays import Floats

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
    from fcuc_bench.kernels.forecast import persistent_noise

    persistent_noise(int(rng.random() * 2**53), correlation, noise := np.empty(24))
    return noise
