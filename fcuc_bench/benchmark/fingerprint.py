"""Walk all that a method draws on: for a hash that is the same in every process, and to find its state."""

import contextlib
import enum
import functools
import hashlib
import inspect
import json
import logging
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

_PLAIN = type(None), bool, int, float, complex, str, bytes, Path, np.generic
# Code that uses these can reach a variable whose name it does not spell out.
_OWN_GLOBALS, _ANY_ATTRIBUTE = {"globals", "eval"}, {"getattr", "vars", "__dict__"}


@dataclass
class Survey:
    """What was found. A `variable` is (module's name or class, name): it may have changed since its import.

    `modules` are the user's own, `imported_late` those that a function imports as it runs, and `libraries` has the
    version of each other package.
    """

    identity: str = ""
    modules: dict[str, types.ModuleType] = field(default_factory=dict)
    imported_late: set[str] = field(default_factory=set)
    functions: list[types.FunctionType] = field(default_factory=list)
    variables: dict[tuple[str | type, str], Any] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)


def fingerprint(value: Any) -> str:
    return survey(value).identity


def survey(value: Any, own_package: str = "") -> Survey:
    """`own_package` counts as the user's, wherever it is installed."""
    walk = _Walk(own_package)
    walk.visit([value])
    while attributes := walk.attributes_in_use():
        walk.visit(attributes)
    walk.found.identity = walk.hasher.hexdigest()[:16]
    return walk.found


def is_installed(module: types.ModuleType) -> bool:
    folders = *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")
    return str(getattr(module, "__file__", None) or folders[0]).startswith(folders)


def library_version(package: str) -> str:
    return str(getattr(sys.modules.get(package), "__version__", ""))


def remembered(value: Any) -> list[Any]:
    """What a cached function of no arguments, such as a model's loader, has returned before; if anything."""
    cached = isinstance(value, functools._lru_cache_wrapper) and value.cache_info().currsize
    return [value()] if cached and not inspect.signature(value).parameters else []


def cell_contents(function: types.FunctionType) -> dict[int, Any]:
    contents = {}
    for index, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):
            contents[index] = cell.cell_contents
    return contents


@dataclass
class _Home:
    """A module met as the home of some code, and not as a value whose attributes that code may read."""

    module: types.ModuleType | None


class _Walk:
    def __init__(self, own_package: str) -> None:
        self.own_package, self.found, self.hasher = own_package, Survey(), hashlib.sha256()
        self.seen: dict[int, Any] = {}
        self.names: set[str] = set()
        self.opened: dict[str, types.ModuleType] = {}

    def visit(self, values: list[Any]) -> None:
        stack = values[::-1]
        while stack:
            value = stack.pop()
            self.hasher.update(type(value).__qualname__.encode())
            if isinstance(value, _PLAIN):
                self.hasher.update(value if isinstance(value, bytes) else repr(value).encode(errors="replace"))
            elif id(value) not in self.seen:
                self.seen[id(value)] = value
                stack += reversed(list(self._parts(value)))

    def attributes_in_use(self) -> list[Any]:
        """The variables, not yet noted, of the modules that were met as values, under any name that the code uses."""
        return [
            self._variable(home, name, value)
            for home, module in list(self.opened.items())
            for name, value in sorted(vars(module).items())
            if (home, name) not in self.found.variables
            and not name.startswith("__")
            and (name in self.names or self.names & _ANY_ATTRIBUTE)
        ]

    def _is_own(self, module: types.ModuleType | None) -> bool:
        if module is None or module.__name__ == "__main__":
            return True
        package = module.__name__.partition(".")[0]
        if package == "fcuc_bench" or (package in sys.stdlib_module_names and is_installed(module)):
            return False
        if getattr(module, "__file__", None) is None:
            # A folder with no __init__.py, or a module that was made in memory.
            return any(not is_installed(part) for part in vars(module).values() if inspect.ismodule(part))
        return not is_installed(module) or package == self.own_package or package in _installed_from_source()

    def _variable(self, owner: str | type, name: str, value: Any) -> Any:
        self.found.variables[owner, name] = value
        return [name, value]

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, _Home):
            yield from self._module_parts(value.module) if value.module else ()
        elif isinstance(value, types.ModuleType):
            if self._is_own(value) and value.__name__ != "__main__":
                self.opened[value.__name__] = value
            yield _Home(value)
        elif isinstance(value, types.CodeType):
            yield from (value.co_code, value.co_consts, value.co_names)
        elif isinstance(value, types.FunctionType):
            yield from self._function_parts(value)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, property):
            yield from (value.fget, value.fset)
        elif isinstance(value, staticmethod | classmethod):
            yield value.__func__
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif isinstance(value, type):
            yield from self._class_parts(value)
        elif isinstance(value, dict | list | tuple | set | frozenset):
            yield from sorted(value, key=repr) if isinstance(value, set | frozenset) else list(value)
            yield from [*value.values()] if isinstance(value, dict) else ()
            yield from (type(value), getattr(value, "__dict__", None))
        elif isinstance(value, logging.Logger):
            yield value.name
        elif hasattr(type(value), "content_hash"):
            yield value.content_hash
        elif hasattr(type(value), "__array__"):
            array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
            yield from (array.shape, array.tolist() if array.dtype == object else array.tobytes())
        else:
            slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ()) if name[:2] != "__"]
            yield from (type(value), getattr(value, "__dict__", None) or slots or _pickled(value), *remembered(value))

    def _function_parts(self, function: types.FunctionType) -> Iterator[Any]:
        # A decorator gives its wrapper the module's name of what it wraps, but not its globals.
        space, names = function.__globals__, _names(function.__code__)
        home = sys.modules.get(space.get("__name__", ""))
        yield from (function.__qualname__, _Home(home), cell_contents(function))
        if not self._is_own(home):
            return
        self.names.update(names)
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__, vars(function))
        importable = home is not None and home.__name__ != "__main__" and vars(home) is space
        self.found.functions += [function] * importable
        for name in [key for key in space if key[:2] != "__"] if _OWN_GLOBALS & set(names) else names:
            if name in space:
                yield self._variable(space["__name__"], name, space[name]) if importable else space[name]
        package = (space.get("__package__") or "").split(".")
        for name in ("", *names):
            for parent in (package[:depth] for depth in range(len(package) + 1)):
                module = sys.modules.get(".".join(filter(None, [*parent, name])))
                if module is not None and name in names and module.__name__ != "__main__" and self._is_own(module):
                    self.found.imported_late.update([module.__name__] * (space.get(name) is not module))
                    yield module

    def _class_parts(self, kind: type) -> Iterator[Any]:
        yield from (kind.__qualname__, _Home(home := sys.modules.get(kind.__module__)))
        if self._is_own(home):
            yield kind.__bases__
            for name, member in list(vars(kind).items()):
                if isinstance(
                    member, types.FunctionType | property | staticmethod | classmethod | functools.cached_property
                ):
                    yield member
                elif not (
                    name.startswith(("__", "_abc_")) or hasattr(type(member), "__get__") or issubclass(kind, enum.Enum)
                ):
                    yield self._variable(kind, name, member)

    def _module_parts(self, module: types.ModuleType) -> Iterator[Any]:
        """A library counts by its version. A user's module counts by its file, and those of its own imports."""
        if not self._is_own(module):
            package = module.__name__.partition(".")[0]
            self.found.libraries[package] = library_version(package)
            yield f"{module.__name__} {library_version(package)}"
        elif module.__name__ not in ("__main__", *self.found.modules):
            self.found.modules[module.__name__] = module
            if (path := Path(getattr(module, "__file__", None) or "")).is_file():
                yield (source := path.read_bytes())
                # Imports inside functions may not have run yet, so look for their files beside it.
                with contextlib.suppress(SyntaxError, ValueError):
                    names = _names(compile(source, path, "exec")) if path.suffix == ".py" else ()
                    siblings = (
                        path.with_name(f"{name}.py") for name in names if name.isidentifier() and len(name) < 99
                    )
                    yield from (sibling.read_bytes() for sibling in siblings if sibling.is_file())
            homes = (
                part if inspect.ismodule(part) else inspect.getmodule(part) for part in list(vars(module).values())
            )
            yield from (_Home(home) for home in homes if home and self._is_own(home))


@cache
def _installed_from_source() -> frozenset[str]:
    """The packages that were installed from a folder or a repository, as a user's own would be."""
    packages: set[str] = set()
    for found in distributions():
        with contextlib.suppress(ValueError):
            if json.loads(found.read_text("direct_url.json") or "{}").keys() & {"dir_info", "vcs_info"}:
                packages.update(file.parts[0].removesuffix(".py") for file in found.files or ())
    return frozenset(packages)


def _names(code: types.CodeType) -> list[str]:
    """The names that code uses, with those that it spells as text."""
    inner = (name for const in code.co_consts if isinstance(const, types.CodeType) for name in _names(const))
    spelled = (const for const in code.co_consts if isinstance(const, str) and const.replace(".", "").isidentifier())
    return list(dict.fromkeys([*code.co_names, *spelled, *inner]))


def _pickled(value: Any) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception:
        return b""
