"""A system's devices and forecast errors as NumPy record arrays, since kernels cannot read its dataclasses.

`units` has one record for each unit. `grid` has a single record, with all that belongs to the island as a whole.
The grid record here holds the fields of the forecast errors and of the devices. `physics.records` extends it with
those of the frequency simulation.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fcuc_bench._util.arrays import Records
from fcuc_bench.model.forecast import WIND_FORECASTS, WIND_SIGMAS, ForecastError, wind_table
from fcuc_bench.model.system import DEVICES, System
from fcuc_bench.model.unit import pack_units

MODEL_GRID_FIELDS: list[tuple[Any, ...]] = [
    ("error_std", "f8", 3),
    ("error_correlation", "f8", 3),
    # This is 0 if the wind's error is a share of its forecast, as those of demand and solar are.
    ("wind_capacity_mw", "f8"),
    ("wind_real", "f8", (len(WIND_FORECASTS), len(WIND_SIGMAS))),
    *(field for device in DEVICES for field in device.grid_fields),
]
_GRID = np.dtype(MODEL_GRID_FIELDS, align=True)
_CACHED_SYSTEMS = 1024
_Result = TypeVar("_Result")


def cached_by_content(function: Callable[[System], _Result]) -> Callable[[System], _Result]:
    """Cache a function of a system under its `content_hash`, which is far quicker to look up than the system."""
    results: dict[str, _Result] = {}

    @functools.wraps(function)
    def cached(system: System) -> _Result:
        result = results.get(system.content_hash)
        if result is None:
            if len(results) >= _CACHED_SYSTEMS:
                results.clear()
            result = function(system)
            results[system.content_hash] = result
        return result

    return cached


@cached_by_content
def pack_devices(system: System) -> tuple[Records, Records]:
    """Return a system's `units` and `grid` records. All callers share them, so copy one before changing it."""
    grid = pack_forecast_error(system.forecast_error).copy()
    for device in DEVICES:
        device.pack(system, grid[0])
    return pack_units(system), grid


@functools.lru_cache(maxsize=_CACHED_SYSTEMS)
def pack_forecast_error(error: ForecastError) -> Records:
    """Return a grid record that holds only this model of forecast errors, with no cap on any series."""
    grid = np.zeros(1, _GRID)
    grid["error_std"] = error.std
    grid["error_correlation"] = error.correlations
    grid["series_capacity_mw"] = np.inf
    if error.wind_capacity_mw:
        grid["wind_capacity_mw"] = error.wind_capacity_mw
        grid["wind_real"] = wind_table().real
    return grid
