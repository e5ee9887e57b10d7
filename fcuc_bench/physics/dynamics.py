"""Errors in the dynamics: factors by which the real inertia, governor gains and relay blocks differ from those on file.

An array of `factors` has three rows: INERTIA and GAIN, whose columns are the units, and BLOCK, whose columns are the
relays' blocks in the order of their first stages. Only the simulation of events uses them, on scaled copies of the
record arrays `units` and `grid` of `physics.records`.
"""

from numbers import Real

import numpy as np

from fcuc_bench._jit import compiled_separately, kernel
from fcuc_bench._util.arrays import Floats, Records
from fcuc_bench.errors import InputError
from fcuc_bench.model import System
from fcuc_bench.model.forecast import mix, uniform
from fcuc_bench.model.system import MAX_DYNAMICS_ERROR
from fcuc_bench.physics.stages import DEMAND_SHARE, FIRST_BLOCK

INERTIA, GAIN, BLOCK = range(3)
# With no columns, the dynamics are exactly those on file.
NO_FACTORS = np.empty((3, 0))
# The random streams before this one are those of forecast errors and trips.
_FIRST_STREAM = 1000


def as_dynamics_error(value: object) -> float:
    """Return a user's `dynamics_error` as a float, or raise an InputError if it is not a share within range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= MAX_DYNAMICS_ERROR:
        raise InputError(
            f"dynamics_error is {value!r}; it is a share from 0 to {MAX_DYNAMICS_ERROR}, such as 0.1 for 10 %."
        )
    return float(value)


def dynamics_error_for(system: System, given: float | None) -> float:
    """Return the given error, checked, or the system's if none is given."""
    return system.dynamics_error if given is None else as_dynamics_error(given)


@kernel
def draw_factors(error: float, day_key: int, seed: int, width: int) -> Floats:
    """Return (3, width) factors, each uniform from 1 - error to 1 + error. A greater `width` only adds columns."""
    factors = np.empty((3, width))
    for row in range(3):
        key = mix(mix(day_key, seed), _FIRST_STREAM + row)
        for k in range(width):
            factors[row, k] = 1 + error * (2 * uniform(key, k) - 1)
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
def scaled_records(units: Records, grid: Records, factors: Floats) -> tuple[Records, Records]:
    """Return copies of `units` and `grid` that are scaled by the factors, or the originals if there are no factors."""
    if not factors.size:
        return units, grid
    scaled_grid = grid.copy()
    action_count = grid[0].action_count
    scale_setup(
        grid[0].event_unit_filters[: len(units)],
        grid[0].shares[:action_count],
        factors,
        scaled_grid[0].event_unit_filters[: len(units)],
        scaled_grid[0].shares[:action_count],
    )
    return scaled_units(units, factors), scaled_grid


@kernel
def scaled_units(units: Records, factors: Floats) -> Records:
    """Return a copy of `units` with each inertia and gain scaled. A governor's filter has its gain in three terms."""
    scaled = units.copy()
    for i in range(len(scaled)):
        scaled[i].inertia_mw_s_per_hz *= factors[INERTIA, i]
        scaled[i].gain_mw_per_hz *= factors[GAIN, i]
        for term in range(3):
            scaled[i].filter[term] *= factors[GAIN, i]
    return scaled


@compiled_separately
def scale_setup(
    filters: Floats, shares: Floats, factors: Floats, scaled_filters: Floats, scaled_shares: Floats
) -> None:
    """Write the scaled governor filters and block shares of a `stages.Setup` into copies of those two arrays.

    If the blocks would then add up to more than all of demand, they are scaled back together.
    """
    for i in range(len(scaled_filters)):
        for term in range(3):
            scaled_filters[i, term] = filters[i, term] * factors[GAIN, i]
    total_share = 0.0
    for action in range(FIRST_BLOCK, len(scaled_shares)):
        scaled_shares[action, DEMAND_SHARE] = shares[action, DEMAND_SHARE] * factors[BLOCK, action - FIRST_BLOCK]
        total_share += scaled_shares[action, DEMAND_SHARE]
    for action in range(FIRST_BLOCK, len(scaled_shares)):
        scaled_shares[action, DEMAND_SHARE] /= max(total_share, 1.0)
