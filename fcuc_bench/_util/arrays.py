"""Type aliases for NumPy arrays, and the checks that turn a user's numbers into them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fcuc_bench.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Records = NDArray[Any]

MAX_MW = 1e6


def as_megawatts(
    values: ArrayLike,
    what: str,
    *,
    noise_mw: float = 0.0,
    below_mw: float = 0.0,
    signed: slice = slice(0),
    unit: str = "MW",
) -> Floats:
    """Return the values as a new float array, or raise `InputError` unless all are from 0 to `MAX_MW`.

    Values within `noise_mw` of zero, or up to `below_mw` under it, become zero. The `signed` columns may be negative,
    and stay as they are. Messages call the array `what`, and give its values in `unit`.
    """
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from None
    is_signed = np.zeros(array.shape[-1:], np.bool_)
    if array.ndim:
        is_signed[signed] = True
    sign_is_valid = (array >= -max(noise_mw, below_mw)) | is_signed
    is_valid = sign_is_valid & (np.abs(array) <= MAX_MW)
    if not is_valid.all():
        index = tuple(int(i) for i in np.argwhere(~is_valid)[0])
        subscript = f"[{', '.join(map(str, index))}]" if index else ""
        min_mw = -MAX_MW if np.broadcast_to(is_signed, array.shape)[index] else 0
        raise InputError(f"{what}{subscript} is {array[index]}; it must be from {min_mw:,.0f} to {MAX_MW:,.0f} {unit}.")
    array[(array <= noise_mw) & ~is_signed] = 0.0
    return array


def as_seed(seed: object) -> int:
    """Return a seed as a plain `int`, or raise `InputError` unless it is a whole number, 0 or more."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"A seed must be a whole number, 0 or more; got {seed!r}.")
    return int(seed)


def pad_columns(array: Floats, columns: int) -> Floats:
    """Return the array padded with zeros along its last axis to this many columns, as for idle batteries."""
    if array.shape[-1] == columns:
        return array
    padding = np.zeros((*array.shape[:-1], columns - array.shape[-1]))
    return np.concatenate([array, padding], axis=-1)


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """Mark the array itself as read-only, and return it."""
    array.flags.writeable = False
    return array
