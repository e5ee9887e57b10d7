"""Seeded forecast errors. The draws use only integer and IEEE arithmetic, so every platform agrees."""

import numpy as np

from fcuc_bench.kernels.jit import kernel
from fcuc_bench.support.arrays import Floats, Records, as_seed

LARGEST_SIGMAS = 3.0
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
def draw_outcome(grid: Records, forecast_mw: Floats, day_key: int, seed: int, real_mw: Floats) -> None:
    """Real demand, wind and solar for each hour of a forecast: each is off by its own relative error."""
    noise = np.empty(len(forecast_mw))
    for series in range(3):
        persistent_noise(mix(mix(day_key, seed), series), grid[0].error_correlation, noise)
        for t in range(len(noise)):
            sigmas = min(max(noise[t], -LARGEST_SIGMAS), LARGEST_SIGMAS)
            real_mw[t, series] = forecast_mw[t, series] * (1 + grid[0].error_std[series] * sigmas)
