"""What happens when a kernel is not yet compiled: the user is told, and a second core takes on a part of the work."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from fcuc_bench.support.kernel_cache import cache_folder, has_kernels, turn_at
from fcuc_bench.support.processes import Helper, HelperDied, is_helper, serve, usable_cores

NOTICE = "Compiling for this machine. This takes some seconds, and later runs start at once."

_rehearsals: list[Callable[[], object]] = []


@contextmanager
def expecting(rehearsal: Callable[[], object]) -> Iterator[None]:
    """`rehearsal` runs the kernels that will be needed last. A helper calls it once any has to be compiled."""
    _rehearsals[:] = [rehearsal]
    if not has_kernels():
        _call_for_help()
    try:
        yield
    finally:
        _rehearsals.clear()


def compiling_begins() -> None:
    if not is_helper():
        _give_notice()
    _call_for_help()


def _call_for_help() -> None:
    if _rehearsals and not is_helper() and usable_cores() > 1:
        threading.Thread(target=_rehearse, args=(_rehearsals.pop(),), daemon=True).start()


@cache
def _give_notice() -> None:
    if sys.stderr and sys.stderr.isatty():
        print(NOTICE, file=sys.stderr, flush=True)


def _rehearse(rehearsal: Callable[[], object]) -> None:
    """One helper serves all the processes that share a cache. What it fails to compile is compiled when needed."""
    helper = Helper(__name__)
    with turn_at(cache_folder("rehearsals"), "helper", patience_s=0) as is_first, suppress(HelperDied, OSError):
        if is_first:
            helper.ask(rehearsal)
    helper.close()


def _answer(rehearsal: Callable[[], object]) -> None:
    os.dup2(1, 2)
    rehearsal()


if __name__ == "__main__":
    serve(_answer, quiet=True)
