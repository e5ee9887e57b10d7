"""Set up the processes that `multiprocessing` spawns as this one is set up.

Such a process imports the main script again, but a notebook has none. It would not know our environments' ids,
though it knows CartPole's.
"""

import importlib
import multiprocessing
from collections.abc import Callable
from typing import Any


class _Call:
    """Unpickling this makes the call, and gives the same again for the next generation."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args

    def __reduce__(self) -> tuple[Any, ...]:
        return _called, (self.function, self.args)


def _called(function: Callable[..., Any], args: tuple[Any, ...]) -> _Call:
    function(*args)
    return _Call(function, args)


def call_in_children(function: Callable[..., Any], *args: Any) -> None:
    """The arguments are pickled as each child starts, so a dictionary arrives as it is then."""
    # Every Process copies this, and takes it along. If a Python drops it, children only have to import us.
    inherited = getattr(multiprocessing.current_process(), "_config", {})
    inherited[f"{function.__module__}.{function.__name__}"] = _Call(function, args)


def import_in_children(module: str) -> None:
    call_in_children(importlib.import_module, module)
