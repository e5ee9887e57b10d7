"""Let Hypothesis draw cases, and steer toward the highest value of a function."""

from collections.abc import Callable
from typing import TypeVar

import hypothesis
from hypothesis import strategies as st

from fcuc_bench.errors import InputError
from fcuc_bench.support.arrays import as_seed

_Case = TypeVar("_Case")


def steer(cases: st.SearchStrategy[_Case], value: Callable[[_Case], float], max_examples: int, seed: int) -> None:
    """If `value` raises, Hypothesis makes the case simple, and that error is raised."""
    if max_examples < 1:
        raise InputError(f"max_examples is {max_examples}; it must be 1 or more.")

    @hypothesis.seed(as_seed(seed))
    @hypothesis.settings(
        max_examples=max_examples,
        deadline=None,
        database=None,
        derandomize=False,
        report_multiple_bugs=False,
        print_blob=False,
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    @hypothesis.given(cases)
    def steered(case: _Case) -> None:
        hypothesis.target(value(case))

    try:
        steered()
    except Exception as error:
        # Hypothesis attaches its own account of the failing case, which would bury the cause.
        notes = getattr(error, "__notes__", [])
        notes[:] = [note for note in notes if "steered(" not in note and "Highest target score" not in note]
        raise
