"""The clock of time limits. It stops for one-off work, so that a first call gets its full limit."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class _Stops:
    depth: int = 0
    since: float = 0.0
    total_s: float = 0.0


_stops, _lock = _Stops(), threading.RLock()


def working_time_s() -> float:
    with _lock:
        return (_stops.since if _stops.depth else time.monotonic()) - _stops.total_s


def stop() -> None:
    with _lock:
        _stops.since = _stops.since if _stops.depth else time.monotonic()
        _stops.depth += 1


def resume() -> None:
    with _lock:
        _stops.total_s += time.monotonic() - _stops.since if _stops.depth == 1 else 0.0
        _stops.depth -= 1


@contextmanager
def untimed() -> Iterator[None]:
    """For work that is done once for a process or a system, such as compiling or certifying."""
    stop()
    try:
        yield
    finally:
        resume()
