"""Load a user's file with the modules beside it, apart from any others of the same names.

Entries to a contest are often `alice/entry.py` and `bob/entry.py`, each with a `helper.py`. Python keeps one module
for each name, so a folder's modules are in `sys.modules` only while its code is being loaded, sent or called.
"""

import contextlib
import functools
import importlib
import sys
import types
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fcuc_bench.benchmark.installed import is_installed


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
