"""Check the actions that users give, and turn schedules into actions.

Actions come in three forms, for N units and B batteries. A commitment is N zeros and ones. A dispatch is 2 N + 1 + B
numbers from -1 to 1: which units run, their set points, the share of wind and solar to curtail, and the batteries' set
points. A choice is the number of an entry in a list of commitments.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats, Ints
from fcuc_bench.errors import InputError
from fcuc_bench.model import Scenario
from fcuc_bench.scoring.score import as_schedule

# Generation within this much of net demand is rounding, and no wish to curtail.
NO_CURTAILMENT_MW = 1e-4


def as_actions(actions: ArrayLike, shape: tuple[int, ...], binary: bool) -> Floats:
    """Return commitments, if `binary`, or else dispatches, as the rows of a new array; or raise `InputError`.

    `shape` is the one that the user must give. If it begins with -1, there may be any number of actions.
    """
    try:
        array = np.array(actions, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise InputError(f"An action must be an array of numbers; got {actions!r:.80}.") from None
    if array.shape != shape and not (shape[0] == -1 and array.shape[1:] == shape[1:]):
        raise InputError(f"The action has shape {array.shape}; it must be {_shape_text(shape)}.")
    rows = array[None] if array.ndim == 1 else array
    invalid = _first_invalid_entry(rows, binary)
    if invalid >= 0:
        index = ", ".join(map(str, np.unravel_index(invalid, array.shape)))
        allowed = "0 or 1" if binary else "finite"
        raise InputError(f"action[{index}] is {array.flat[invalid]}; each entry must be {allowed}, and never NaN.")
    return rows


def as_choices(actions: ArrayLike, shape: tuple[int, ...], count: int) -> Ints:
    """Return choices among `count` commitments as a flat array of integers, or raise `InputError`.

    `shape` is the one that the user must give: () for a single choice, and (-1,) for a list of any length.
    """
    try:
        choices = np.asarray(actions)
    except ValueError:
        # A ragged list is refused below, as anything is that holds no numbers.
        choices = np.array(None)
    if choices.dtype == np.bool_:
        raise InputError("Actions are whole numbers, not a mask. np.flatnonzero(mask) gives the allowed ones.")
    has_shape = choices.ndim == 1 if shape == (-1,) else choices.shape == shape
    has_numbers = choices.dtype.kind in "iuf"
    if not (has_shape and has_numbers and ((choices >= 0) & (choices < count) & (choices == np.floor(choices))).all()):
        raise InputError(
            f"The action must have shape {_shape_text(shape)} and hold whole numbers from 0 to {count - 1}; "
            f"got {actions!r:.80}."
        )
    return choices.astype(np.int64).reshape(-1)


def _shape_text(shape: tuple[int, ...]) -> str:
    return str(shape).replace("-1", "batch")


@kernel
def _first_invalid_entry(rows: Floats, binary: bool) -> int:
    """Return the flat index of the first entry that is not finite, or if `binary` not 0 or 1; or else -1."""
    for index, value in enumerate(rows.flat):
        if not np.isfinite(value) or (binary and value != 0 and value != 1):
            return index
    return -1


def schedule_to_actions(scenario: Scenario, schedule: ArrayLike) -> NDArray[np.float32]:
    """Return the actions that ask Dispatch-v0 for a schedule.

    Args:
        scenario: The day.
        schedule: MW, (hours, N) or (hours, N + B).

    Returns:
        An action for each hour, (hours, 2 N + 1 + B).
    """
    schedule_mw = as_schedule(scenario, schedule)
    system = scenario.system
    units_mw, batteries_mw = np.split(schedule_mw, [len(system.units)], axis=1)

    commitment = np.where(units_mw > 0, 1, -1)
    range_mw = np.maximum(system.p_max_mw - system.p_min_mw, 1e-12)
    unit_set_points = 2 * (units_mw - system.p_min_mw) / range_mw - 1

    curtailed_mw = schedule_mw.sum(axis=1) - scenario.net_demand_mw
    curtailed_share = curtailed_mw / np.maximum(scenario.wind_mw + scenario.solar_mw, NO_CURTAILMENT_MW)
    curtailment = np.where(curtailed_mw > NO_CURTAILMENT_MW, curtailed_share, -1)

    limit_mw = np.where(batteries_mw > 0, system.battery_column("power_mw"), system.battery_column("most_charge_mw"))
    battery_set_points = batteries_mw / limit_mw.clip(1e-12)

    actions = np.column_stack([commitment, unit_set_points, curtailment, battery_set_points])
    return actions.clip(-1, 1).astype(np.float32)
