"""Sums and copies of arrays, as plain loops for kernels. Numba's versions are slow to compile and to run."""

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats


@kernel
def sum_of(values: Floats) -> float:
    """Return the sum of all elements of an array of any shape."""
    total = 0.0
    for value in values.flat:
        total += value
    return total


@kernel
def dot(left: Floats, right: Floats) -> float:
    """Return the dot product of two vectors. If `right` is longer, its extra elements are ignored."""
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@kernel
def copy_into(source: Floats, target: Floats) -> None:
    """Fill `target` with the first elements of `source`."""
    for k in range(len(target)):
        target[k] = source[k]
