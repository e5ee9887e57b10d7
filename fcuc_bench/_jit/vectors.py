"""Plain loops over vectors. Numba's own forms of these are slow to compile, and to run."""

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats


@kernel
def sum_of(values: Floats) -> float:
    total = 0.0
    for value in values.flat:
        total += value
    return total


@kernel
def dot(a: Floats, b: Floats) -> float:
    """Over the length of the first."""
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total


@kernel
def copy_into(source: Floats, target: Floats) -> None:
    """As many as the target holds."""
    for k in range(len(target)):
        target[k] = source[k]
