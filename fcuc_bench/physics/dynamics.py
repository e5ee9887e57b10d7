"""Wrong dynamics: the factors by which an island's real inertia, gains and blocks differ from those on file."""

from numbers import Real

import numpy as np

from fcuc_bench._jit import compiled_separately, kernel
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.errors import InputError
from fcuc_bench.model import System
from fcuc_bench.model.forecast import mix, uniform
from fcuc_bench.model.system import MAX_DYNAMICS_ERROR
from fcuc_bench.physics.stages import DEMAND_SHARE, FIRST_BLOCK

# The rows of an array of factors. Its columns are the units, or the blocks in the order of their first stages.
INERTIA, GAIN, BLOCK = range(3)
# The streams before this one are those of forecast errors and trips.
_FIRST_STREAM = 1000
AS_FILED = np.empty((3, 0))


def as_dynamics_error(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= MAX_DYNAMICS_ERROR:
        raise InputError(
            f"dynamics_error is {value!r}; it is a share from 0 to {MAX_DYNAMICS_ERROR}, such as 0.1 for 10 %."
        )
    return float(value)


def dynamics_error_on(system: System, given: float | None) -> float:
    """The caller's, or else the system's own."""
    return system.dynamics_error if given is None else as_dynamics_error(given)


@kernel
def draw_factors(error: float, day_key: int, seed: int, width: int) -> Floats:
    """Each is uniform from 1 - error to 1 + error. A greater `width` adds columns, and changes none."""
    factors = np.empty((3, width))
    for part in range(3):
        key = mix(mix(day_key, seed), _FIRST_STREAM + part)
        for k in range(width):
            factors[part, k] = 1 + error * (2 * uniform(key, k) - 1)
    return factors


@kernel
def dynamics_key(real_mw: Floats) -> int:
    """Return a day's key for `draw_factors`, from the real demand, wind and solar of its base day, to the kW."""
    day_key = 0
    for t in range(len(real_mw)):
        for series in range(3):
            day_key = mix(day_key, round(1000 * real_mw[t, series]))
    return day_key


@kernel
def drawn_island(units: Records, grid: Records, factors: Floats) -> tuple[Records, Records]:
    """The records that the events use."""
    if not factors.size:
        return units, grid
    real_grid = grid.copy()
    filed, real, count, actions = grid[0], real_grid[0], len(units), grid[0].action_count
    filters, shares = real.event_unit_filters[:count], real.shares[:actions]
    scale_setup(filed.event_unit_filters[:count], filed.shares[:actions], factors, filters, shares)
    return drawn_units(units, factors), real_grid


@kernel
def drawn_units(units: Records, factors: Floats) -> Records:
    drawn = units.copy()
    for i in range(len(drawn)):
        drawn[i].inertia_mw_s_per_hz *= factors[INERTIA, i]
        drawn[i].gain_mw_per_hz *= factors[GAIN, i]
        for term in range(3):
            drawn[i].filter[term] *= factors[GAIN, i]
    return drawn


@compiled_separately
def scale_setup(filed_filters: Floats, filed_shares: Floats, factors: Floats, filters: Floats, shares: Floats) -> None:
    """Fill in a copy of a `Setup`'s arrays. Blocks that would pass all of demand are scaled back together."""
    for i in range(len(filters)):
        for term in range(3):
            filters[i, term] = filed_filters[i, term] * factors[GAIN, i]
    total = 0.0
    for action in range(FIRST_BLOCK, len(shares)):
        shares[action, DEMAND_SHARE] = filed_shares[action, DEMAND_SHARE] * factors[BLOCK, action - FIRST_BLOCK]
        total += shares[action, DEMAND_SHARE]
    for action in range(FIRST_BLOCK, len(shares)):
        shares[action, DEMAND_SHARE] /= max(total, 1.0)
