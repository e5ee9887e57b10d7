"""A user's own modules: tell them from libraries, hash their files, and load each folder's apart from the others."""

import contextlib
import functools
import hashlib
import importlib
import json
import site
import sys
import sysconfig
import time
import types
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

# Tell a library's code from a user's own.


def is_installed(module: types.ModuleType) -> bool:
    """True if the module is among Python's own or in site-packages, or has no file."""
    file = getattr(module, "__file__", None)
    return not file or str(file).startswith(_library_folders())


def is_users(module: types.ModuleType, method_package: str) -> bool:
    """True if the module is the user's own. The package that defines their method is, wherever it is installed."""
    package = module.__name__.partition(".")[0]
    if package == "__main__":
        return True
    if package == "fcuc_bench" or (package in sys.stdlib_module_names and is_installed(module)):
        return False
    if getattr(module, "__file__", None) is None:
        # A folder with no __init__.py, or a module that was made in memory.
        return any(not is_installed(part) for part in vars(module).values() if isinstance(part, types.ModuleType))
    return not is_installed(module) or package == method_package or package in _installed_from_source()


@cache
def _library_folders() -> tuple[str, ...]:
    return *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")


@cache
def _installed_from_source() -> set[str]:
    """The top-level packages that were installed from a folder or a repository, as a user's own would be."""
    packages: set[str] = set()
    for distribution in distributions():
        origin = json.loads(distribution.read_text("direct_url.json") or "{}")
        if "dir_info" in origin or "vcs_info" in origin:
            packages.update(file.parts[0].partition(".")[0] for file in distribution.files or ())
    return packages


# The source files of a user's method. A row is reused on trust only while they are unchanged.

# The hash of each file, by its path.
Sources = dict[str, str]


def file_hash(path: str) -> str | None:
    """Return a hash of the file's content, or None if it cannot be read."""
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()[:16]
    except OSError:
        return None


def sources_of(modules: Iterable[object], method_package: str) -> Sources:
    """Hash the files of those modules that are the user's own.

    The running script is left out, so that adding `trust=True` to it is no change of the method.
    """
    sources = {}
    for module in modules:
        if not isinstance(module, types.ModuleType):
            continue
        path = vars(module).get("__file__")
        if not path or module.__name__ == "__main__" or not is_users(module, method_package):
            continue
        if content_hash := file_hash(path):
            sources[path] = content_hash
    return sources


def as_imported(sources: Sources, since: float) -> Sources:
    """Mark each file that was edited after the time `since`, as what was imported may not be what it holds."""
    return {
        path: "edited" if since <= Path(path).stat().st_mtime <= time.time() else content_hash
        for path, content_hash in sources.items()
    }


# Load a user's file with the modules beside it, apart from any others of the same names. Entries to a contest are often
# `alice/entry.py` and `bob/entry.py`, each with a `helper.py`. Python keeps one module for each name, so a folder's
# modules are in `sys.modules` only while its code is being loaded, sent or called.


@dataclass(eq=False)
class Project:
    """`folders` come first in the search for modules: the file's own, and any that its code has added.

    `token` is new each time that a method is loaded, so that no worker process serves it with an earlier run's state.
    """

    folders: list[str] = field(default_factory=list)
    modules: dict[str, types.ModuleType] = field(default_factory=dict)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def load(self, file: Path) -> types.ModuleType:
        if not file.is_file():
            raise FileNotFoundError(f"there is no file {file}")
        self.folders.append(str(file.parent))
        importlib.invalidate_caches()
        with self.active():
            module = importlib.import_module(file.stem)
        if Path(getattr(module, "__file__", None) or "").resolve() != file.resolve():
            raise ImportError(f"'{file.stem}' is also the name of a library or a package. Rename the file.")
        return module

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        usual_path = sys.path.copy()
        hidden = {name: sys.modules.pop(name) for name in self._rivals()}
        before = set(sys.modules)
        sys.modules.update(self.modules)
        sys.path[:0] = self.folders
        try:
            yield
        finally:
            self.folders[:0] = [folder for folder in sys.path if folder not in (*usual_path, *self.folders)]
            sys.path[:] = usual_path
            own = [name for name in sys.modules.keys() - before if name in self.modules or self._holds(name)]
            self.modules = {name: sys.modules.pop(name) for name in own}
            sys.modules.update(hidden)

    def bound(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """For a function that is called in this process, and may import as it runs."""

        @functools.wraps(function)
        def call(*args: Any, **keys: Any) -> Any:
            with self.active():
                return function(*args, **keys)

        return call

    @functools.cached_property
    def _names(self) -> set[str]:
        return {path.name.partition(".")[0] for folder in self.folders for path in Path(folder).glob("*")}

    def _rivals(self) -> list[str]:
        """The user's modules from elsewhere that have the name of one of ours."""
        names = self._names.union(name.partition(".")[0] for name in self.modules) - {"fcuc_bench", "__main__"}
        taken = {
            name for name in names & sys.modules.keys() if _may_be_hidden(sys.modules[name]) and not self._holds(name)
        }
        return [name for name in sys.modules if name.partition(".")[0] in taken] if taken else []

    def _holds(self, name: str) -> bool:
        top = name.partition(".")[0]
        homes = _homes(sys.modules.get(top))
        return top != "fcuc_bench" and any(Path(folder).resolve() in homes for folder in self.folders)


def _homes(module: types.ModuleType | None) -> list[Path]:
    """The folders of the search path in which a top-level module was found."""
    places = getattr(module, "__path__", None) or [getattr(module, "__file__", None)]
    return [Path(place).parent.resolve() for place in places if place]


def _may_be_hidden(module: types.ModuleType) -> bool:
    """A folder with no `__init__.py` has no file, and costs nothing to import again."""
    return not is_installed(module) or (hasattr(module, "__path__") and not getattr(module, "__file__", None))
