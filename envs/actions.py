"""The action spaces, their checks, and schedules as actions."""

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario, System
from fcuc_bench.scoring.score import as_schedule

NO_CURTAILMENT_MW = 1e-4


def action_space(system: System, sets_output: bool) -> spaces.MultiBinary | spaces.Box:
    count = len(system.units)
    return (
        spaces.Box(-1, 1, (2 * count + 1 + len(system.batteries),), np.float32)
        if sets_output
        else spaces.MultiBinary(count)
    )


def as_actions(actions: ArrayLike, shape: tuple[int, ...], binary: bool) -> Floats:
    """Checked actions, as the rows of a float64 array. A -1 in `shape` stands for any length."""
    try:
        array = np.array(actions, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"An action must be an array of numbers; got {actions!r:.80}.") from None
    if array.shape != shape and (shape[0] != -1 or array.shape[1:] != shape[1:]):
        raise InputError(f"The action has shape {array.shape}; it must be {shape}.".replace("-1", "batch"))
    rows = array[None] if array.ndim == 1 else array
    if (bad := _first_bad(rows, binary)) >= 0:
        place = ", ".join(map(str, np.unravel_index(bad, array.shape)))
        allowed = "0 or 1, and never NaN" if binary else "finite, and never NaN"
        raise InputError(f"action[{place}] is {array.flat[bad]}; each entry must be {allowed}.")
    return rows


def as_choices(actions: ArrayLike, shape: tuple[int, ...], count: int) -> Ints:
    """Checked numbers of discrete actions, as a flat array. A `shape` of (-1,) stands for any length."""
    try:
        chosen = np.asarray(actions)
    except ValueError:
        chosen = np.array(None)
    if chosen.dtype == np.bool_:
        raise InputError("Actions are whole numbers, not a mask. np.flatnonzero(mask) gives the allowed ones.")
    fits = chosen.shape == ((chosen.size,) if shape == (-1,) else shape) and chosen.dtype.kind in "iuf"
    if not (fits and ((chosen >= 0) & (chosen < count) & (chosen == np.floor(chosen))).all()):
        raise InputError(
            f"The action must have shape {str(shape).replace('-1', 'batch')} and hold whole numbers from 0 to "
            f"{count - 1}; got {actions!r:.80}."
        )
    return chosen.astype(np.int64).reshape(-1)


@kernel
def _first_bad(rows: Floats, binary: bool) -> int:
    for place, value in enumerate(rows.flat):
        if not np.isfinite(value) or (binary and value != 0 and value != 1):
            return place
    return -1


def schedule_to_actions(scenario: Scenario, schedule: ArrayLike) -> NDArray[np.float32]:
    """The actions that ask Dispatch-v0 for a schedule.

    Args:
        scenario: The day.
        schedule: MW, (hours, N) or (hours, N + B).

    Returns:
        An action for each hour, (hours, 2 N + 1 + B).
    """
    schedule_mw, system = as_schedule(scenario, schedule), scenario.system
    range_mw = np.maximum(system.p_max_mw - system.p_min_mw, 1e-12)
    units_mw, stores_mw = np.split(schedule_mw, [len(system.units)], axis=1)
    level = 2 * (units_mw - system.p_min_mw) / range_mw - 1
    limit_mw = np.where(stores_mw > 0, system.battery_column("power_mw"), system.battery_column("most_charge_mw"))
    curtailed_mw = schedule_mw.sum(axis=1) - scenario.net_demand_mw
    share = curtailed_mw / np.maximum(scenario.wind_mw + scenario.solar_mw, NO_CURTAILMENT_MW)
    curtail = np.where(curtailed_mw > NO_CURTAILMENT_MW, share, -1)
    return (
        np.column_stack([np.where(units_mw > 0, 1, -1), level, curtail, stores_mw / limit_mw.clip(1e-12)])
        .clip(-1, 1)
        .astype(np.float32)
    )
