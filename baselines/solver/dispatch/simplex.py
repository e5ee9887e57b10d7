"""The dual simplex method for tiny dense linear programs whose constraints are found one at a time.

It minimises costs @ x over x >= 0 and constraints such as weights @ x >= limit. No cost may be negative, so x = 0 is
optimal while there are no other constraints. The caller then repeats two steps: find a constraint that x violates, and
`pivot` on it. That moves x to the cheapest point that meets the new constraint and the present active ones.

The cost only rises, so it is a lower bound at every step, and x is optimal once nothing is violated. A constraint that
is never violated is never written down, which suits the many pieces of a convex cost.
"""

from typing import NamedTuple

import numpy as np

from fcuc_bench._jit import kernel
from fcuc_bench._util.arrays import Floats

TOLERANCE = 1e-8


class Basis(NamedTuple):
    """A vertex x = `values`, at which as many constraints are active (hold with equality) as there are variables.

    `edges[k]` is how x moves for each unit of slack in active constraint k alone, and `duals[k]` is what that costs.
    `rates` is working space.
    """

    values: Floats
    edges: Floats
    duals: Floats
    rates: Floats


@kernel
def new_basis(costs: Floats) -> Basis:
    """Return the vertex x = 0. Its duals are the costs, perturbed so that ties cannot make the method cycle."""
    size = len(costs)
    duals = costs + 1e-7 * np.sqrt(np.arange(2.0, size + 2))
    return Basis(np.zeros(size), np.eye(size), duals, np.empty(size))


@kernel
def pivot(basis: Basis, weights: Floats, violation: float) -> int:
    """Raise weights @ x by `violation` at the least cost, and make that constraint active. The basis changes in place.

    Return the index of the active constraint that it replaces, or -1 if no edge leads that way (it is infeasible).
    """
    values, edges, duals, rates = basis
    # How fast weights @ x rises along each edge.
    rates.fill(0.0)
    for i in range(len(values)):
        if weights[i] != 0:
            for k in range(len(values)):
                rates[k] += edges[k, i] * weights[i]

    # The ratio test finds the edge along which that rise is cheapest.
    leaving = -1
    ratio = np.inf
    for k in range(len(values)):
        rate = rates[k]
        if rate > TOLERANCE and duals[k] < ratio * rate:
            leaving = k
            ratio = duals[k] / rate
    if leaving < 0:
        return -1

    # Move along it, and turn the other edges so that they keep the new constraint active.
    for i in range(len(values)):
        edges[leaving, i] /= rates[leaving]
        values[i] += violation * edges[leaving, i]
    for k in range(len(values)):
        if k != leaving and rates[k] != 0:
            duals[k] = max(duals[k] - ratio * rates[k], 0.0)
            for i in range(len(values)):
                edges[k, i] -= rates[k] * edges[leaving, i]
    duals[leaving] = ratio
    return leaving
