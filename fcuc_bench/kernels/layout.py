"""A system as the record arrays that kernels read."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import expm

from fcuc_bench.support.arrays import Floats, Records
from fcuc_bench.support.blas import one_blas_thread
from fcuc_bench.support.stability import Loop, poles
from fcuc_bench.support.wind_table import FORECASTS, SIGMAS, wind_table
from fcuc_bench.system import HOURS_PER_YEAR, MAX_BLOCKS, MAX_START_STEPS, MAX_STORES, Store, System

RELAY_STEP_S = 0.002

_LONGEST_STEP_S = 0.05
_RADIANS_A_STEP = 0.07
_STORE_RADIANS_A_STEP = 0.7
# The error in MW grows with the loss and with the square of the step, so larger units take shorter steps.
_REFERENCE_LOSS_MW = 35.0
_CACHED_SYSTEMS = 1024

_PLAIN_COLUMNS = ("p_min_mw", "p_max_mw", "inertia_mw_s_per_hz", "gain_mw_per_hz")
# Each ramp, and the one that stands for it where it is not given.
_RAMPS = {
    "ramp_up_mw_per_h": "ramp_up_mw_per_h",
    "ramp_down_mw_per_h": "ramp_down_mw_per_h",
    "start_ramp_mw": "ramp_up_mw_per_h",
    "stop_ramp_mw": "ramp_down_mw_per_h",
}
_UNIT = np.dtype(
    [
        *((name, "f8") for name in (*_PLAIN_COLUMNS, *_RAMPS)),
        ("filter", "f8", 5),
        ("relay_filter", "f8", 5),
        ("no_load_eur_per_h", "f8"),
        ("ufls_eur_per_mw_h", "f8"),
        ("trip_chance", "f8"),
        ("repair_chance", "f8"),
        ("min_up_h", "i8"),
        ("min_down_h", "i8"),
        ("must_run", "i8"),
        ("blocks", "i8"),
        ("start_steps", "i8"),
        ("block_eur_per_mwh", "f8", MAX_BLOCKS),
        ("block_end_mw", "f8", MAX_BLOCKS),
        ("start_eur", "f8", MAX_START_STEPS),
        ("start_after_h", "i8", MAX_START_STEPS),
    ],
    align=True,
)
_STORE_FIELDS = "power_mw", "most_charge_mw", "energy_mwh", "efficiency", "deadband_hz", "gain_mw_per_hz"
_GRID = np.dtype(
    [
        ("nominal_hz", "f8"),
        ("scale_mw", "f8"),
        ("damping_per_hz", "f8"),
        ("rocof_hz_per_s", "f8"),
        ("deepest_drop_hz", "f8"),
        ("sustained_drop_hz", "f8"),
        ("steady_drop_hz", "f8"),
        ("step_s", "f8"),
        ("sustained_steps", "i8"),
        ("plain_governors", "i8"),
        ("fixed_penalty_eur", "f8"),
        ("dearest_eur_per_mwh", "f8"),
        ("error_std", "f8", 3),
        ("error_correlation", "f8", 3),
        # 0 where the wind's error is relative, as the others are.
        ("wind_capacity_mw", "f8"),
        ("wind_real", "f8", (len(FORECASTS), len(SIGMAS))),
        ("store_inertia", "f8"),
        # The stores that shift energy come first. `stores` is 0 if none has any power.
        ("stores", "i8"),
        ("batteries", "i8"),
        ("first_empty_s", "f8"),
        # What the priority list may count as reserve. It fills this in itself, as it depends on the day.
        ("idle_room_mw", "f8"),
        *((name, "f8", MAX_STORES) for name in _STORE_FIELDS),
        ("store_filter", "f8", (MAX_STORES, 3)),
        ("store_relay_filter", "f8", (MAX_STORES, 3)),
    ],
    align=True,
)


class Packed(NamedTuple):
    """A record for each unit, and one for the grid as a whole with its stores."""

    units: Records
    grid: Records


_packed: dict[str, Packed] = {}


def pack(system: System) -> Packed:
    if (packed := _packed.get(system.content_hash)) is None:
        if len(_packed) >= _CACHED_SYSTEMS:
            _packed.clear()
        with one_blas_thread():
            grid = _pack_grid(system)
            packed = _packed[system.content_hash] = Packed(_pack_units(system, grid["step_s"][0]), grid)
    return packed


def _pack_units(system: System, step_s: float) -> Records:
    units = np.zeros(len(system.units), _UNIT)
    for name in _PLAIN_COLUMNS:
        units[name] = getattr(system, name)
    for name, other in _RAMPS.items():
        units[name] = [getattr(unit, name) or getattr(unit, other) or np.inf for unit in system.units]
    for name in ("no_load_eur_per_h", "min_up_h", "min_down_h", "must_run"):
        units[name] = system.column(name)
    units["ufls_eur_per_mw_h"] = system.ufls_eur_per_mw_h()
    units["trip_chance"] = system.column("outages_per_year") / HOURS_PER_YEAR
    units["repair_chance"] = 1 / system.column("repair_h")
    for record, unit, loop in zip(units, system.units, system.loops, strict=True):
        record["filter"] = _discretise(loop, step_s)
        record["relay_filter"] = _discretise(loop, RELAY_STEP_S)
        record["blocks"] = len(unit.block_eur_per_mwh)
        record["block_eur_per_mwh"][: record["blocks"]] = unit.block_eur_per_mwh
        record["block_end_mw"][: record["blocks"]] = [*unit.block_edges_mw[1:-1], np.inf]
        record["start_after_h"][: len(unit.start_eur)] = unit.start_steps_h
        record["start_steps"] = len(unit.start_eur)
        record["start_eur"][: record["start_steps"]] = unit.start_eur
    return units


def _pack_grid(system: System) -> Records:
    limits, error = system.limits, system.forecast_error
    steps = math.ceil(limits.sustained_s / _longest_step_s(system) - 1e-9)
    grid = np.zeros(1, _GRID)
    grid["nominal_hz"] = system.nominal_hz
    grid["scale_mw"] = system.scale_mw
    grid["damping_per_hz"] = system.damping_pu / system.nominal_hz
    grid["rocof_hz_per_s"] = limits.rocof_hz_per_s
    grid["deepest_drop_hz"] = system.nominal_hz - limits.lowest_hz
    grid["sustained_drop_hz"] = grid["steady_drop_hz"] = system.nominal_hz - limits.sustained_hz
    grid["step_s"] = limits.sustained_s / steps
    grid["sustained_steps"] = steps
    grid["plain_governors"] = all(map(_is_plain, system.loops))
    grid["fixed_penalty_eur"] = sum(unit.start_eur[-1] + unit.full_load_eur_per_h for unit in system.units)
    grid["dearest_eur_per_mwh"] = max(unit.block_eur_per_mwh[-1] for unit in system.units)
    grid["error_std"] = error.std
    grid["error_correlation"] = error.correlations
    if error.wind_capacity_mw:
        grid["wind_capacity_mw"], grid["wind_real"] = error.wind_capacity_mw, wind_table().real
    _pack_stores(system, grid[0])
    return grid


def _pack_stores(system: System, grid: Any) -> None:
    brief = [store for store in system.stores if store.power_mw and not store.shifts_energy]
    stores = [*system.batteries, *brief]
    grid["store_inertia"], grid["batteries"] = system.store_inertia_mw_s_per_hz, len(system.batteries)
    grid["stores"] = len(stores) if any(store.power_mw for store in stores) else 0
    grid["first_empty_s"] = min((3600 * store.energy_mwh / store.power_mw for store in brief), default=np.inf)
    for k, store in enumerate(stores):
        for name in _STORE_FIELDS:
            grid[name][k] = getattr(store, name)
        grid["store_filter"][k] = _lag_filter(store, grid["step_s"])
        grid["store_relay_filter"][k] = _lag_filter(store, RELAY_STEP_S)


def _lag_filter(store: Store, step_s: float) -> tuple[float, float, float]:
    """(n0, n1, d1) of the store's lag, exact for input that is linear in each step."""
    carry = math.exp(-step_s / store.lag_s) if store.lag_s else 0.0
    mean = (1 - carry) * store.lag_s / step_s
    return 1 - mean, mean - carry, carry


def _longest_step_s(system: System) -> float:
    """Short enough to follow the fastest swing that any one unit can make."""
    rate_per_s = max(max(np.abs(poles([loop]).imag).max(), 1 / _response_time_s(loop)) for loop in system.loops)
    # Load damping is fastest when the lightest rotor is left alone with the whole demand.
    damping = system.damping_pu * system.scale_mw / system.nominal_hz / system.inertia_mw_s_per_hz.min()
    step_s = min(_LONGEST_STEP_S, _RADIANS_A_STEP / max(rate_per_s, damping / 4, 1e-9))
    step_s *= min(1.0, math.sqrt(_REFERENCE_LOSS_MW / system.p_max_mw.max()))
    return float(min(step_s, _store_step_s(system)))


def _store_step_s(system: System) -> float:
    """The stores swing fastest against the least inertia. That swing dies fast, so it needs few steps."""
    if not (stores := [store for store in system.stores if store.power_mw]):
        return math.inf
    inertia = system.store_inertia_mw_s_per_hz or system.inertia_mw_s_per_hz.min()
    rate_per_s = sum(store.gain_mw_per_hz for store in stores) / inertia
    slowed = np.clip(math.sqrt(rate_per_s * min(store.lag_s for store in stores)), 1, 2)
    return float(max(_STORE_RADIANS_A_STEP * slowed / rate_per_s, RELAY_STEP_S))


def _response_time_s(loop: Loop) -> float:
    inertia, gain, b1, a1, _ = loop
    return min(math.sqrt(inertia * a1 / gain), inertia * a1 / (gain * max(b1, 1e-9))) if gain else math.inf


def _is_plain(loop: Loop) -> bool:
    """Whether the governor answers a step without overshoot, so that the first swing is the worst."""
    discriminant = loop.a1_s**2 - 4 * loop.a2_s2
    return discriminant >= 0 and loop.b1_s <= (loop.a1_s + math.sqrt(discriminant)) / 2


def _discretise(loop: Loop, step_s: float) -> Floats:
    """The governor as a digital filter (n0, n1, n2, d1, d2), exact for input that is linear in each step.

    y[k] = n0 x[k] + n1 x[k-1] + n2 x[k-2] + d1 y[k-1] + d2 y[k-2]
    """
    _, gain, b1, a1, a2 = loop
    if a2 > 1e-9 * a1 * a1:
        dynamics, output, direct = [[0, 1, 0], [-1 / a2, -a1 / a2, 1 / a2]], np.array([1, b1]), 0.0
    else:
        dynamics, output, direct = [[-1 / a1, 0, 1 / a1], [0, -1, 0]], np.array([1 - b1 / a1, 0]), b1 / a1
    augmented = np.zeros((4, 4))
    augmented[:2, :3] = np.array(dynamics) * step_s
    augmented[2, 3] = 1
    exact = expm(augmented)
    carry, from_new = exact[:2, :2], exact[:2, 3]
    from_old = exact[:2, 2] - from_new
    trace, determinant = np.trace(carry), np.linalg.det(carry)
    adjugate = carry - trace * np.eye(2)
    numerator = np.array([from_new, from_old + adjugate @ from_new, adjugate @ from_old]) @ output
    numerator += direct * np.array([1, -trace, determinant])
    return np.array([*(gain * numerator), trace, -determinant])
