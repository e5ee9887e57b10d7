"""Compile with Numba, and cache the result outside the install."""

import hashlib
import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event

from fcuc_bench.errors import InputError
from fcuc_bench.support import clock
from fcuc_bench.support.files import check_writable

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile on first use. Kernels release the GIL, and divide by zero as NumPy does. Numba cannot type `:=`."""
    # A function may call those of its own package, and of the packages between that and the root.
    folder = _cache_folder(*Path(inspect.getfile(function)).parents[: max(function.__module__.count(".") - 1, 1)])
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
    try:
        return cast(_Function, numba.njit(cache=bool(folder), nogil=True, error_model="numpy", **options)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def lean(function: _Function) -> _Function:
    """A kernel that makes no array and returns none.

    It counts no references and is merged into its callers: handing over tuples of arrays would take most of its time.
    """
    return kernel(function, _nrt=False, forceinline=True)


def inlined(function: _Function) -> _Function:
    """For a step of a hot loop, whose call would cost more than its work."""
    return cast(_Function, numba.njit(inline="always", error_model="numpy")(function))


@cache
def _cache_folder(*packages: Path) -> str:
    """A writable folder named after the source of `packages` and of the kernels, or "" if there is none.

    Numba notices a change only in a function's own file, and would run stale copies of its callees.
    """
    paths = [path for package in (Path(__file__).parent, *packages) for path in sorted(package.glob("*.py"))]
    source = b"".join(path.read_bytes() for path in paths)
    base = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("fcuc-bench")
    folder = Path(base) / f"kernels-{hashlib.sha256(source).hexdigest()[:12]}"
    try:
        check_writable(folder)
    except InputError:
        return ""
    return str(folder)


class _StopTheClock(event.Listener):  # type: ignore[misc]
    def on_start(self, _: Any) -> None:
        clock.stop()

    def on_end(self, _: Any) -> None:
        clock.resume()


event.register("numba:compiler_lock", _StopTheClock())
