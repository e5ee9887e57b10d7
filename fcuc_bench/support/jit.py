"""Compile with Numba, and cache the result outside the install."""

import hashlib
import os
import re
import sys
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
_IMPORT = re.compile(rb"^from (fcuc_bench[\w.]*) import (\([^)]*|.*)", re.MULTILINE)


def kernel(function: _Function, **options: bool) -> _Function:
    """Compile on first use. Kernels release the GIL, and divide by zero as NumPy does. Numba cannot type `:=`."""
    folder = _cache_folder(function.__module__)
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
def _source(module: str) -> tuple[bytes, list[str]]:
    """A loaded module's source, and the modules of ours that it imports as it loads."""
    source = Path(sys.modules[module].__file__ or "").read_bytes()
    imported = []
    for package, names in _IMPORT.findall(source):
        members = [f"{package.decode()}.{name.decode()}" for name in re.findall(rb"\w+", names)]
        imported += [name for name in (package.decode(), *members) if name in sys.modules]
    return source, imported


@cache
def _cache_folder(module: str) -> str:
    """A writable folder named after the source of `module` and of all that it imports, or "" if there is none.

    Numba notices a change only in a function's own file. It would run stale copies of its callees, and of constants.
    """
    reached, waiting = {module}, [module]
    while waiting:
        new = set(_source(waiting.pop())[1]) - reached
        reached |= new
        waiting += new
    source = b"".join(_source(name)[0] for name in sorted(reached))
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
