"""The folders in which compiled kernels are kept, outside the install, under a hash of their source."""

import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import platformdirs

from fcuc_bench._util.files import check_writable
from fcuc_bench.errors import InputError

_IMPORT_STATEMENT = re.compile(rb"^from (fcuc_bench[\w.]*) import (\([^)]*|.*)", re.MULTILINE)
_COMPILER_FILES = "compiling.py", "linking.py"
# A process that holds a lock for this long is taken to be suspended.
_LOCK_TIMEOUT_S = 60


class _Module(NamedTuple):
    """A module's source, and the names of the modules of ours that it imports as it loads."""

    source: bytes
    imports: list[str]


@cache
def source_hash(module_name: str) -> str:
    """Return a hash of the source of a module, of all that it imports, and of our compiler pipeline.

    Numba notices a change only in a function's own file. It would run stale copies of its callees, and of constants.
    """
    reached = {module_name}
    waiting = [module_name]
    while waiting:
        new_names = set(_read_module(waiting.pop()).imports) - reached
        reached |= new_names
        waiting += new_names
    source = b"".join(_read_module(name).source for name in sorted(reached))
    return hashlib.sha256(_compiler_source() + source).hexdigest()[:12]


@cache
def _compiler_source() -> bytes:
    return b"".join(Path(__file__).with_name(name).read_bytes() for name in _COMPILER_FILES)


@cache
def _read_module(module_name: str) -> _Module:
    """Read the file of a module that is loaded."""
    source = Path(sys.modules[module_name].__file__ or "").read_bytes()
    imports = []
    for package, names in _IMPORT_STATEMENT.findall(source):
        members = [f"{package.decode()}.{name.decode()}" for name in re.findall(rb"\w+", names)]
        imports += [name for name in (package.decode(), *members) if name in sys.modules]
    return _Module(source, imports)


@cache
def kernels_folder(hashed_source: str, *, for_python: bool) -> Path | None:
    """Make and return the folder for the kernels whose source has this hash, or None if it cannot be written."""
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("fcuc-bench"))
    callers = "python" if for_python else "kernels"
    folder = root / f"kernels-{hashed_source}-for-{callers}"
    try:
        check_writable(folder)
    except InputError:
        return None
    return folder


@contextmanager
def file_lock(folder: Path | None, name: str) -> Iterator[None]:
    """Wait for any other process that is compiling the same kernel, so that its result can be read instead.

    The lock only saves time, so the work goes on without it if it cannot be had.
    """
    from filelock import FileLock

    with ExitStack() as held_locks:
        # A timeout is an OSError. Some file systems have no locks.
        with suppress(OSError, NotImplementedError):
            if folder:
                lock = FileLock(folder / f"{name}.nblock")
                held_locks.enter_context(lock.acquire(_LOCK_TIMEOUT_S, poll_interval=0.01))
        yield
