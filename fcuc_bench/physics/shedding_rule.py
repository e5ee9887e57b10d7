"""What a shedding rule tells the rest of the project."""

from collections.abc import Callable
from typing import NamedTuple

from fcuc_bench._util.arrays import Floats
from fcuc_bench.model import System


class SheddingRule(NamedTuple):
    """`shed_mw(system, dispatch_mw, series_mw, level_mwh)` gives MW by hour and event, from checked `Hours`.

    It is `convex` if, on a well-behaved system, that is convex in a commitment's dispatch. Only then may the oracle
    take its tangents for a bound.
    """

    shed_mw: Callable[[System, Floats, Floats, Floats], Floats]
    convex: bool
