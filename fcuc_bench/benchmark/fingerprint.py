"""Walk all that is sent with a method: for a hash that is the same in every process, and to find its state.

What the method goes on to import or open is a matter of `evidence`.
"""

import contextlib
import copyreg
import enum
import functools
import hashlib
import inspect
import logging
import sys
import types
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np

from fcuc_bench.benchmark.installed import installed_packages, is_installed

_PLAIN = type(None), bool, int, float, complex, str, bytes, Path, np.generic, np.dtype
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
        # Each object is kept with its number, so that its id is not used again.
        self.seen: dict[int, tuple[int, Any]] = {}
        self.names: set[str] = set()
        self.opened: dict[str, types.ModuleType] = {}

    def visit(self, values: list[Any]) -> None:
        stack = values[::-1]
        while stack:
            value = stack.pop()
            self.hasher.update(type(value).__qualname__.encode())
            if isinstance(value, _PLAIN):
                self.hasher.update(value if isinstance(value, bytes) else _spelt(value))
            elif id(value) in self.seen:
                self.hasher.update(b"again %d" % self.seen[id(value)][0])
            else:
                # Whether two equal constants are one object is the compiler's choice.
                if type(value) not in (tuple, frozenset):
                    self.seen[id(value)] = len(self.seen), value
                parts = list(self._parts(value))
                self.hasher.update(b"of %d" % len(parts))
                stack += reversed(parts)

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
        return not is_installed(module) or package == self.own_package or package in installed_packages().from_source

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
        elif isinstance(value, set | frozenset):
            yield from (*sorted(value, key=repr), type(value))
        elif type(value) in (list, tuple):
            yield from value
        elif type(value) is dict:
            yield from (*value, *value.values())
        else:
            yield from _object_parts(value)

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
                yield path.read_bytes()
            homes = (
                part if inspect.ismodule(part) else inspect.getmodule(part) for part in list(vars(module).values())
            )
            yield from (_Home(home) for home in homes if home and self._is_own(home))


def _object_parts(value: Any) -> Iterator[Any]:
    """What pickle would send of an object, unless that differs from one process to the next."""
    kind = type(value)
    if isinstance(value, logging.Logger):
        yield value.name
    elif kind.__module__.startswith("fcuc_bench") and hasattr(kind, "content_hash"):
        yield from (value.name, value.content_hash)
    elif kind is np.ndarray or (hasattr(kind, "__array__") and hasattr(kind, "detach")):
        array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
        yield from (array.shape, array.dtype, array.tolist() if array.dtype.hasobject else array.tobytes())
    elif "__wrapped__" in getattr(value, "__dict__", ()):
        state = {} if kind.__module__.startswith("numba") else vars(value)
        yield from (kind, value.__wrapped__, state, *remembered(value))
    else:
        yield from (kind, *_reduced(value))


def _reduced(value: Any) -> list[Any]:
    if isinstance(value, types.MappingProxyType):
        return [dict(value)]
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        parts = reducer(value) if reducer else value.__reduce_ex__(4)
        return [list(part) if isinstance(part, Iterator) else part for part in parts]
    except Exception:
        slots = [getattr(value, name, None) for name in getattr(type(value), "__slots__", ()) if name[:2] != "__"]
        return [getattr(value, "__dict__", None), slots, _pickled(value)]


def _spelt(value: Any) -> bytes:
    """Python refuses to write a very long integer in decimal."""
    return (hex(value) if type(value) is int else repr(value)).encode(errors="backslashreplace")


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
