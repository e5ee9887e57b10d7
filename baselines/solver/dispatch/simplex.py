"""The dual simplex method for tiny dense programs whose rows are found one at a time.

It minimises costs @ x over x >= 0 and rows of the form weights @ x >= limit. No cost may be negative.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats

TOLERANCE = 1e-8


class Basis(NamedTuple):
    """As many rows hold with equality as there are variables.

    `edges[k]` is how x moves if row k alone goes slack, and `duals[k]` is what that costs.
    """

    values: Floats
    edges: Floats
    duals: Floats
    rates: Floats


@kernel
def new_basis(costs: Floats) -> Basis:
    """Start at x = 0. The costs differ by a hair, so that ties cannot make the method go round in circles."""
    size = len(costs)
    return Basis(np.zeros(size), np.eye(size), costs + 1e-7 * np.sqrt(np.arange(2.0, size + 2)), np.empty(size))


@kernel
def pivot(basis: Basis, weights: Floats, broken: float) -> int:
    """Make a row hold that is now `broken` by so much, at the least cost. Returns its place, or -1 if nothing can."""
    values, edges, duals, rates = basis
    leaving, ratio = -1, np.inf
    rates.fill(0.0)
    for i in range(len(values)):
        if weights[i] != 0:
            for k in range(len(values)):
                rates[k] += edges[k, i] * weights[i]
    for k in range(len(values)):
        rate = rates[k]
        if rate > TOLERANCE and duals[k] < ratio * rate:
            leaving, ratio = k, duals[k] / rate
    if leaving < 0:
        return -1
    for i in range(len(values)):
        edges[leaving, i] /= rates[leaving]
        values[i] += broken * edges[leaving, i]
    for k in range(len(values)):
        if k != leaving and rates[k] != 0:
            duals[k] = max(duals[k] - ratio * rates[k], 0.0)
            for i in range(len(values)):
                edges[k, i] -= rates[k] * edges[leaving, i]
    duals[leaving] = ratio
    return leaving
