"""The clock that time limits use. It stops during one-off work, so that a first call gets its full limit.

All threads share it. Stops can nest, and the clock runs again when the last has ended.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class _Stops:
    """How many stops are in force, when the outermost began, and how long all earlier ones lasted."""

    depth: int = 0
    began_s: float = 0.0
    total_s: float = 0.0


_stops = _Stops()
_lock = threading.RLock()


def working_time_s() -> float:
    """Return `time.monotonic()`, less the time for which the clock has been stopped."""
    with _lock:
        now_s = _stops.began_s if _stops.depth else time.monotonic()
        return now_s - _stops.total_s


def stop() -> None:
    """Stop the clock until the matching call of `resume`."""
    with _lock:
        if _stops.depth == 0:
            _stops.began_s = time.monotonic()
        _stops.depth += 1


def resume() -> None:
    """End one stop."""
    with _lock:
        if _stops.depth == 1:
            _stops.total_s += time.monotonic() - _stops.began_s
        _stops.depth -= 1


@contextmanager
def untimed() -> Iterator[None]:
    """Stop the clock for work that is done once for a process or a system, such as compiling or certifying."""
    stop()
    try:
        yield
    finally:
        resume()
