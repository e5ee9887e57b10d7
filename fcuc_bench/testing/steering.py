"""Let Hypothesis draw points of a unit cube, and steer toward the highest value of a function."""

from collections.abc import Callable

import hypothesis
import numpy as np
from hypothesis import strategies as st

from fcuc_bench._util.arrays import Floats, as_seed
from fcuc_bench.errors import InputError

_BITS_PER_COORDINATE = 8


def require_examples(max_examples: int) -> None:
    if not isinstance(max_examples, int | np.integer) or max_examples < 1:
        raise InputError(f"max_examples is {max_examples!r}; it must be a whole number, 1 or more.")


def steer(dimensions: int, value: Callable[[Floats], float], max_examples: int, seed: int) -> Floats:
    """Call `value` on `max_examples` points with coordinates from 0 to 1, and return those points, a row each.

    Hypothesis draws only the coordinates' bits. Into draws of numbers it mixes the constants of every local module
    that is loaded, and caches them in a folder `.hypothesis`, so a seed would not decide the points.
    """
    points = []
    bit_count = dimensions * _BITS_PER_COORDINATE

    # The settings that bear on the search are all stated, since the others come from the user's profile.
    @hypothesis.seed(as_seed(seed))
    @hypothesis.settings(
        max_examples=int(max_examples),
        phases=[hypothesis.Phase.generate, hypothesis.Phase.target],
        backend="hypothesis",
        verbosity=hypothesis.Verbosity.quiet,
        deadline=None,
        database=None,
        derandomize=False,
        report_multiple_bugs=False,
        print_blob=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(st.lists(st.booleans(), min_size=bit_count, max_size=bit_count))
    def steered(bits: list[bool]) -> None:
        point = np.packbits(bits) / (2**_BITS_PER_COORDINATE - 1)
        points.append(point)
        hypothesis.target(value(point))

    steered()
    return np.array(points)
