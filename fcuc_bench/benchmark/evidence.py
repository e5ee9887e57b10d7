"""What a user's method really read as it ran. Its row is reused only while all of that is unchanged.

The worker listens to Python's audit events. A method that may have read something out of their sight is not vouched
for, and runs again.
"""

import contextlib
import hashlib
import importlib
import os
import sys
import threading
import types
from collections.abc import Iterator, Sequence
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from fcuc_bench.benchmark.installed import installed_packages, library_folders, package_folders, top_level_name
from fcuc_bench.benchmark.provenance import source_folders
from fcuc_bench.support.clock import untimed

# For each kind of input, the state in which each was found. Under `unseen` are the reasons for doubt.
Evidence = dict[str, dict[str, str]]

_ABSENT = ""
_LARGEST_HASHED_BYTES = 200_000_000
_NO_INPUTS = "/proc/", "/sys/", "/dev/"
_UNSEEN = {
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.spawn", "os.posix_spawn"), "started another program"),
    **dict.fromkeys(("os.fork", "_posixsubprocess.fork_exec", "_winapi.CreateProcess"), "started another process"),
    "socket.connect": "opened a connection",
    "sqlite3.connect": "opened a database",
}
# These open files in compiled code, which raises no audit event.
_OPAQUE_READERS = "h5py netCDF4 tables polars duckdb onnxruntime safetensors tensorflow xgboost lightgbm catboost"
_CHANGES = {
    "file": "{} has changed",
    "folder": "the files in {} have changed",
    "module": "the module {} is another than it was",
    "variable": "the environment variable {} has changed",
}


def state_of(kind: str, name: str, search_path: Sequence[str]) -> str:
    try:
        if kind == "module":
            return _module_state(name, search_path)
        if kind == "variable":
            return _digest(os.environ[name]) if name in os.environ else _ABSENT
        if kind == "folder":
            return _digest("/".join(sorted(path.name for path in Path(name).iterdir() if path.name != "__pycache__")))
        if not (path := Path(name)).is_file():
            return _ABSENT
        if (status := path.stat()).st_size > _LARGEST_HASHED_BYTES:
            return f"{status.st_size} {status.st_mtime_ns}"
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except (OSError, ValueError):
        return _ABSENT


def _module_state(name: str, search_path: Sequence[str]) -> str:
    """A library's release, or where a user's module is found. What that holds is evidence of the kind `file`."""
    origin = getattr(PathFinder.find_spec(name, list(search_path)), "origin", None) or _ABSENT
    own = origin and not origin.startswith(library_folders())
    return origin if own else installed_packages().releases.get(name, origin)


def _digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


class Examiner:
    """Compares the evidence of one method's rows with the present. Each input is looked at once."""

    def __init__(self, search_path: Sequence[str], trust: bool) -> None:
        importlib.invalidate_caches()
        installed_packages.cache_clear()
        self._search_path = search_path
        self._trust = trust
        self._states: dict[tuple[str, str], str] = {}

    def objection(self, evidence: Evidence) -> str:
        """Why the row may no longer be what the method gives, if there is a reason."""
        for kind, change in _CHANGES.items():
            for name, state in evidence.get(kind, {}).items():
                if (kind, name) not in self._states:
                    self._states[kind, name] = state_of(kind, name, self._search_path)
                if self._states[kind, name] != state:
                    return change.format(name)
        if (doubts := evidence.get("unseen")) and not self._trust:
            return f"it {next(iter(doubts))}, whose inputs cannot be checked (--trust keeps such rows)"
        return ""


class Witness:
    """Watches the rest of this process's life. It forgets nothing, as a task may use what an earlier one loaded."""

    def __init__(self, search_path: Sequence[str]) -> None:
        self._search_path = search_path
        self._seen: Evidence = {kind: {} for kind in (*_CHANGES, "unseen")}
        self._written: set[str] = set()
        self._cwd = Path.cwd()
        self._ours = tuple(f"{folder}{os.sep}" for folder in source_folders())
        self._busy = threading.local()
        with untimed():
            self._libraries = installed_packages().releases
        self._watch_environment()
        sys.addaudithook(self._hear)

    def evidence(self) -> Evidence:
        with self._unheard():
            for name, module in list(sys.modules.items()):
                self._note_module(name)
                # Compiled extensions are loaded with no event.
                if isinstance(module, types.ModuleType) and isinstance(file := vars(module).get("__file__"), str):
                    self._note_path("file", file)
            for name in sorted(sys.modules.keys() & set(_OPAQUE_READERS.split())):
                self._seen["unseen"][f"loaded {name}"] = ""
            return {kind: dict(states) for kind, states in self._seen.items()}

    def _hear(self, event: str, args: tuple[Any, ...]) -> None:
        heard = event in ("open", "exec", "import", "os.rename", "os.listdir", "os.scandir") or event in _UNSEEN
        if not heard or getattr(self._busy, "now", False):
            return
        # An error here would be raised in the method's own call.
        with self._unheard(), contextlib.suppress(Exception):
            if event == "import":
                self._note_module(args[0])
            elif event == "exec" and not args[0].co_filename.startswith("<"):
                self._note_path("file", args[0].co_filename)
            elif event == "os.rename" or (event == "open" and args[2] & (os.O_TRUNC | os.O_EXCL)):
                self._note_written(os.fsdecode(args[event == "os.rename"]))
            elif event == "open" and not args[2] & os.O_WRONLY:
                self._note_path("file", os.fsdecode(args[0]))
            elif event in ("os.listdir", "os.scandir") and self._by_the_method():
                self._note_path("folder", os.fsdecode(args[0] or "."))
            elif event in _UNSEEN and self._by_the_method():
                self._seen["unseen"][_UNSEEN[event]] = ""

    @contextlib.contextmanager
    def _unheard(self) -> Iterator[None]:
        self._busy.now = True
        try:
            yield
        finally:
            self._busy.now = False

    def _note(self, kind: str, name: str) -> None:
        if name not in self._seen[kind]:
            with untimed():
                self._seen[kind][name] = state_of(kind, name, self._search_path)

    def _note_module(self, name: str) -> None:
        top = name.partition(".")[0]
        if top not in sys.stdlib_module_names and top != "fcuc_bench" and not top.startswith("_"):
            self._note("module", top)

    def _note_path(self, kind: str, name: str) -> None:
        whole = os.path.abspath(name)  # noqa: PTH100 - links are not followed, as one may be pointed elsewhere
        if whole not in self._written and not self._is_vouched_for(whole) and "__pycache__" not in whole:
            self._note(kind, name if Path.cwd() == self._cwd else whole)

    def _note_written(self, name: str) -> None:
        """What the method made itself, such as a cache that it first looked for, is no input."""
        self._written.add(whole := os.path.abspath(name))  # noqa: PTH100
        for spelling in (name, whole):
            if self._seen["file"].get(spelling) == _ABSENT:
                del self._seen["file"][spelling]

    def _is_vouched_for(self, path: str) -> bool:
        """Our own code is in each row's key, and a library counts by its release."""
        if path.startswith((*self._ours, *_NO_INPUTS)) or path.endswith((".nbi", ".nbc", ".nblock")):
            return True
        for folder in package_folders():
            if path.startswith(folder):
                return "-info" in path or top_level_name(path.removeprefix(folder)) in self._libraries
        return path.startswith(library_folders())

    def _by_the_method(self) -> bool:
        """Not by our own code that it called, nor by the search for a module or a library's setting itself up."""
        frame = sys._getframe(2)
        while frame.f_back:
            file = frame.f_code.co_filename
            if "importlib" in file or file.startswith(self._ours):
                return False
            if not file.startswith("<frozen") and not self._is_vouched_for(file):
                return True
            frame = frame.f_back
        return True

    def _watch_environment(self) -> None:
        """Reading a variable raises no event."""
        witness, plain = self, type(os.environ)

        def look_up(environment: Any, name: str) -> str:
            if not getattr(witness._busy, "now", False):
                frame = sys._getframe(1)
                while frame.f_back and frame.f_globals.get("__name__") in ("os", "collections.abc"):
                    frame = frame.f_back
                if not witness._is_vouched_for(frame.f_code.co_filename):
                    with witness._unheard():
                        witness._note("variable", name)
            return plain.__getitem__(environment, name)

        os.environ.__class__ = type(plain.__name__, (plain,), {"__getitem__": look_up})
