"""Where compiled kernels are kept, outside the install."""

import glob
import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

from fcuc_bench.errors import InputError
from fcuc_bench.support.files import check_writable

_IMPORT = re.compile(rb"^from (fcuc_bench[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_COMPILER_FILES = "compiling.py", "linking.py"
# A process that holds a kernel for this long is taken to be suspended.
_PATIENCE_S = 60


@cache
def source_hash(module: str) -> str:
    """Of the source of `module`, and of all that it imports.

    Numba notices a change only in a function's own file. It would run stale copies of its callees, and of constants.
    """
    reached, waiting = {module}, [module]
    while waiting:
        new = set(_source(waiting.pop())[1]) - reached
        reached |= new
        waiting += new
    source = b"".join(_source(name)[0] for name in sorted(reached))
    return hashlib.sha256(_compiler_source() + source).hexdigest()[:12]


@cache
def _compiler_source() -> bytes:
    return b"".join(Path(__file__).with_name(name).read_bytes() for name in _COMPILER_FILES)


@cache
def _source(module: str) -> tuple[bytes, list[str]]:
    """A loaded module's source, and the modules of ours that it imports as it loads."""
    source = Path(sys.modules[module].__file__ or "").read_bytes()
    imported = []
    for package, names in _IMPORT.findall(source):
        members = [f"{package.decode()}.{name.decode()}" for name in re.findall(rb"\w+", names)]
        imported += [name for name in (package.decode(), *members) if name in sys.modules]
    return source, imported


def _root() -> Path:
    import platformdirs

    return Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("fcuc-bench"))


def kernels_folder(hashed: str, *, for_python: bool) -> Path | None:
    return cache_folder(f"kernels-{hashed}" + ("" if for_python else "-apart"))


def has_kernels() -> bool:
    """Whether anything was ever compiled here."""
    return bool(glob.glob("kernels-*", root_dir=_root()))  # noqa: PTH207 - never raises


@cache
def cache_folder(name: str) -> Path | None:
    """None if it cannot be written."""
    folder = _root() / name
    try:
        check_writable(folder)
    except InputError:
        return None
    return folder


@contextmanager
def turn_at(folder: Path | None, name: str, patience_s: float = _PATIENCE_S) -> Iterator[bool]:
    """Wait for any other process that is at the same work, whose result can then be read. True if the turn came."""
    from filelock import FileLock

    with ExitStack() as held:
        came = False
        # A timeout is an OSError. Some file systems have no locks.
        with suppress(OSError, NotImplementedError):
            if folder:
                held.enter_context(FileLock(folder / f"{name}.nblock").acquire(patience_s, poll_interval=0.01))
                came = True
        yield came
