"""Array aliases, and the check that users' numbers pass on the way in."""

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
    """A fresh array of finite powers. Values within `noise_mw` of zero, or `below_mw` under it, become zero.

    The `signed` columns may be negative, and stay as they are.
    """
    try:
        array = np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be an array of numbers: {error}") from None
    free = np.zeros(array.shape[-1:], np.bool_)
    if array.ndim:
        free[signed] = True
    bad = ~(((array >= -max(noise_mw, below_mw)) | free) & (np.abs(array) <= MAX_MW))
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(bad)[0])
        place = f"[{', '.join(map(str, index))}]" if index else ""
        least = -MAX_MW if np.broadcast_to(free, array.shape)[index] else 0
        raise InputError(f"{what}{place} is {array[index]}; it must be from {least:,.0f} to {MAX_MW:,.0f} {unit}.")
    array[(array <= noise_mw) & ~free] = 0.0
    return array


def widened(array: Floats, columns: int) -> Floats:
    """With zeros added along the last axis, as for batteries that are idle."""
    if array.shape[-1] == columns:
        return array
    return np.concatenate([array, np.zeros((*array.shape[:-1], columns - array.shape[-1]))], axis=-1)


def as_seed(seed: object) -> int:
    """Python's or NumPy's whole number, as the plain `int` that every library takes."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"A seed must be a whole number, 0 or more; got {seed!r}.")
    return int(seed)


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array
