"""A system as the NumPy record arrays that kernels read, and the time step with which it is simulated.

Kernels are compiled by Numba, which cannot read dataclasses. So `pack` turns a system into `units`, which has a record
for each unit, and `grid`, which has a single record for the island as a whole. A kernel reads `units[i].p_max_mw`, or
`grid[0].step_s`. The grid's fields are those of `model.records`, those below, and those that `physics.events` and
`physics.stages` declare. Its arrays have fixed sizes, so that one compiled kernel serves every system.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from fcuc_bench._util.arrays import Records
from fcuc_bench._util.processes import one_blas_thread
from fcuc_bench.model import System
from fcuc_bench.model.forecast import ForecastError
from fcuc_bench.model.governors import FINEST_STEP_S, Loop, governor_filter, poles
from fcuc_bench.model.records import MODEL_GRID_FIELDS, cached_by_content, pack_devices, pack_forecast_error
from fcuc_bench.physics import events, stages

_LONGEST_STEP_S = 0.05
# How far the fastest swing of the governors, and that of the converters, may turn in one step.
_RADIANS_PER_STEP = 0.07
_CONVERTER_RADIANS_PER_STEP = 0.7
# The error in MW grows with the loss and with the square of the step, so larger units take shorter steps.
_REFERENCE_LOSS_MW = 35.0
_CACHED_SYSTEMS = 1024

_GRID = np.dtype(
    [
        ("nominal_hz", "f8"),
        ("scale_mw", "f8"),
        ("damping_per_hz", "f8"),
        ("rocof_hz_per_s", "f8"),
        # How far frequency may fall below nominal: at all, for longer than `sustained_steps`, and for ever.
        ("deepest_drop_hz", "f8"),
        ("sustained_drop_hz", "f8"),
        ("steady_drop_hz", "f8"),
        ("step_s", "f8"),
        ("sustained_steps", "i8"),
        # What the priority list may count as reserve. It fills this in itself, as it depends on the day.
        ("idle_room_mw", "f8"),
        *MODEL_GRID_FIELDS,
        *events.GRID_FIELDS,
        *stages.GRID_FIELDS,
    ],
    align=True,
)


class Packed(NamedTuple):
    """A system's record arrays. All callers share them, so copy one before changing it."""

    units: Records
    grid: Records


@cached_by_content
def pack(system: System) -> Packed:
    """Return the model's records of a system, with the fields of the frequency simulation added."""
    model_units, model_grid = pack_devices(system)
    units = model_units.copy()
    with one_blas_thread():
        grid = _pack_grid(system, model_grid)
        units["filter"] = [governor_filter(loop, grid["step_s"][0]) for loop in system.loops]
    return Packed(units, grid)


@lru_cache(maxsize=_CACHED_SYSTEMS)
def pack_errors(error: ForecastError) -> Records:
    """Return a grid record that holds only this model of forecast errors, with no cap on any series."""
    return _extended(pack_forecast_error(error))


def _extended(model_grid: Records) -> Records:
    """Return a copy of the model's grid record that also has the simulation's fields, at zero."""
    grid = np.zeros(1, _GRID)
    grid[[name for name, *_ in MODEL_GRID_FIELDS]] = model_grid
    return grid


def _pack_grid(system: System, model_grid: Records) -> Records:
    """Return the whole grid record. Its step divides the time that the sustained limit allows into whole steps."""
    limits = system.limits
    steps = math.ceil(limits.sustained_s / _longest_step_s(system) - 1e-9)
    grid = _extended(model_grid)
    grid["nominal_hz"] = system.nominal_hz
    grid["scale_mw"] = system.scale_mw
    grid["damping_per_hz"] = system.damping_pu / system.nominal_hz
    grid["rocof_hz_per_s"] = limits.rocof_hz_per_s
    grid["deepest_drop_hz"] = system.nominal_hz - limits.lowest_hz
    grid["sustained_drop_hz"] = grid["steady_drop_hz"] = system.nominal_hz - limits.sustained_hz
    grid["step_s"] = limits.sustained_s / steps
    grid["sustained_steps"] = steps
    events.pack_events(system, grid[0])
    stages.pack_stages(system, grid[0])
    return grid


def _longest_step_s(system: System) -> float:
    """Return the longest time step that can follow the fastest swing of any one unit, and of the converters."""
    swing_per_s = max(max(np.abs(poles([loop]).imag).max(), 1 / _response_time_s(loop)) for loop in system.loops)
    # Load damping is fastest when the lightest rotor is left alone with the whole demand.
    damping_per_s = system.damping_pu * system.scale_mw / system.nominal_hz / system.inertia_mw_s_per_hz.min()
    step_s = min(_LONGEST_STEP_S, _RADIANS_PER_STEP / max(swing_per_s, damping_per_s / 4, 1e-9))
    step_s *= min(1.0, math.sqrt(_REFERENCE_LOSS_MW / system.p_max_mw.max()))
    return float(min(step_s, _converter_step_s(system)))


def _converter_step_s(system: System) -> float:
    """Return the longest time step that can follow the converters that survive any event. It may be infinite.

    They swing fastest against the least inertia. That swing dies away quickly, so it needs few steps.
    """
    events = system.events
    step_s = math.inf
    for lost_shares, store_inertia in zip(events.lost_share, events.store_inertia_mw_s_per_hz, strict=True):
        survivors = [
            converter
            for converter, lost_share in zip(system.converters, lost_shares, strict=True)
            if converter.gain_mw_per_hz and lost_share < 1
        ]
        if survivors:
            least_inertia = store_inertia or system.inertia_mw_s_per_hz.min()
            swing_per_s = sum(converter.gain_mw_per_hz for converter in survivors) / least_inertia
            # A lag slows the swing, which allows a step up to twice as long.
            lag_factor = np.clip(math.sqrt(swing_per_s * min(converter.lag_s for converter in survivors)), 1, 2)
            step_s = min(step_s, max(_CONVERTER_RADIANS_PER_STEP * lag_factor / swing_per_s, FINEST_STEP_S))
    return float(step_s)


def _response_time_s(loop: Loop) -> float:
    """Return the time scale on which a unit's governor acts on its rotor, through its lag a1 or through its lead b1."""
    inertia, gain, b1, a1, _ = loop
    if not gain:
        return math.inf
    return min(math.sqrt(inertia * a1 / gain), inertia * a1 / (gain * max(b1, 1e-9)))
