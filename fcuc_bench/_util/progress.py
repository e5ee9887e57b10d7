"""The callback through which a long job reports its progress."""

from collections.abc import Callable

# It is called with the name of the stage, the steps done and the total number of steps.
Progress = Callable[[str, int, int], None]


def ignore_progress(stage: str, done: int, total: int) -> None:
    """Report nothing. This is the default callback."""
