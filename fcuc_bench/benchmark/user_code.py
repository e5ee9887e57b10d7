"""A user's own modules: tell them from libraries, hash their files, and load each folder's apart from the others."""

import contextlib
import enum
import functools
import hashlib
import inspect
import json
import pickle
import site
import sys
import sysconfig
import time
import types
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import distributions
from pathlib import Path, PurePath
from typing import Any

import cloudpickle
import numpy as np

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


_PROTOCOL = 4
_PICKLED_AS_THEY_ARE = {types.NoneType, bool, int, float, bytes, list, dict}
# Code that uses these can reach a variable whose name it does not spell out.
_READS_ANY_GLOBAL = {"globals", "eval"}
_READS_ANY_ATTRIBUTE = {"getattr", "vars", "__dict__"}


@dataclass
class Survey:
    """What a value can reach.

    Attributes:
        checksum: The same in every process for the same functions and data.
        modules: The user's own modules, by name.
        imported_late: The names of those that a function imports as it runs.
        functions: The functions of those modules.
        variables: Their variables and class attributes, by the module's name or the class, and the variable's name.
        libraries: The version of each other package.
    """

    checksum: str = ""
    modules: dict[str, types.ModuleType] = field(default_factory=dict)
    imported_late: set[str] = field(default_factory=set)
    functions: list[types.FunctionType] = field(default_factory=list)
    variables: dict[tuple[str | type, str], Any] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)


def survey(value: Any, method_package: str = "") -> Survey:
    """Return what the value can reach. `method_package` counts as the user's, wherever it is installed."""
    return _Surveyor(method_package).walk(value)


def library_version(package: str) -> str:
    return str(getattr(sys.modules.get(package), "__version__", ""))


def remembered(value: Any) -> list[Any]:
    """What a cached function of no arguments, such as a model's loader, has returned before; if anything."""
    cached = isinstance(value, functools._lru_cache_wrapper) and value.cache_info().currsize
    return [value()] if cached and not inspect.signature(value).parameters else []


def cell_contents(function: types.FunctionType) -> dict[int, Any]:
    """The values in a function's closure, by position. A variable that is not yet assigned is left out."""
    contents = {}
    for index, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):
            contents[index] = cell.cell_contents
    return contents


class _Surveyor(pickle.Pickler):
    def __init__(self, method_package: str) -> None:
        self._hasher = hashlib.sha256()
        super().__init__(types.SimpleNamespace(write=self._hasher.update), _PROTOCOL)
        self._method_package = method_package
        self._found = Survey()
        self._queue: deque[Any] = deque()
        # The number of each object by its id. The object is kept so that no other gets that id.
        self._numbered: dict[int, tuple[int, Any]] = {}
        self._names_in_code: set[str] = set()
        self._modules_as_values: list[types.ModuleType] = []

    def walk(self, value: Any) -> Survey:
        parts = [value]
        while parts:
            self.dump(parts)
            while self._queue:
                self.dump(list(self._parts(self._queue.popleft())))
            parts = self._module_attributes()
        self.dump(self._found.libraries)
        self._found.checksum = self._hasher.hexdigest()[:16]
        return self._found

    def persistent_id(self, value: Any) -> Any:
        """Return what pickle is to write in the place of a value, or None for the value itself."""
        if type(value) in _PICKLED_AS_THEY_ARE:
            return None
        # Pickle notes whether two equal values are one object, which for these kinds is a matter of chance.
        if type(value) is str:
            return sys.intern(value)
        if type(value) is tuple:
            return ["tuple", *value]
        if isinstance(value, complex | PurePath | np.generic | np.dtype):
            return [repr(value)]
        if type(value) in (set, frozenset):
            return ["set", *sorted(value, key=repr)]
        if id(value) not in self._numbered:
            self._numbered[id(value)] = len(self._numbered), value
            self._queue.append(value)
        return self._numbered[id(value)][0]

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, types.ModuleType):
            yield value.__name__
            if self._note_module(value) and value.__name__ != "__main__":
                self._modules_as_values.append(value)
        elif isinstance(value, type):
            yield from (value.__module__, value.__qualname__)
            if self._note_module(sys.modules.get(value.__module__)):
                yield from self._class_parts(value)
        elif isinstance(value, types.FunctionType):
            # A decorator gives its wrapper the module's name of what it wraps, but not its globals.
            module_name = value.__globals__.get("__name__", "")
            yield from (module_name, value.__qualname__, cell_contents(value))
            if self._note_module(sys.modules.get(module_name)):
                yield from self._function_parts(value, sys.modules.get(module_name))
        else:
            yield from (type(value), _state_of(value))

    def _note_module(self, module: types.ModuleType | None) -> bool:
        """Note a library's version, or a user's module with those that it imports. Returns True for a user's."""
        if module is None:
            return True
        if not is_users(module, self._method_package):
            package = module.__name__.partition(".")[0]
            self._found.libraries[package] = library_version(package)
            return False
        waiting = [module]
        while waiting:
            module = waiting.pop()
            if module.__name__ != "__main__" and module.__name__ not in self._found.modules:
                self._found.modules[module.__name__] = module
                imported = filter(None, map(inspect.getmodule, list(vars(module).values())))
                waiting += [other for other in imported if is_users(other, self._method_package)]
        return True

    def _note_variable(self, owner: str | type, name: str, value: Any) -> list[Any]:
        self._found.variables[owner, name] = value
        return [name, value]

    def _function_parts(self, function: types.FunctionType, module: types.ModuleType | None) -> Iterator[Any]:
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__, vars(function))
        namespace = function.__globals__
        names = _names_in(function.__code__)
        self._names_in_code.update(names)
        # Any other function is pickled whole, with the globals that it uses.
        importable = module is not None and module.__name__ != "__main__" and vars(module) is namespace
        if importable:
            self._found.functions.append(function)
        reads_any = _READS_ANY_GLOBAL.intersection(names)
        for name in [key for key in namespace if not key.startswith("__")] if reads_any else names:
            if name in namespace and importable:
                yield self._note_variable(namespace["__name__"], name, namespace[name])
            elif name in namespace:
                yield namespace[name]
        package = (namespace.get("__package__") or "").split(".")
        for name in names:
            # An import may be relative to any package above the function's module.
            for depth in range(len(package) + 1):
                imported = sys.modules.get(".".join(filter(None, [*package[:depth], name])))
                if imported and imported.__name__ != "__main__" and is_users(imported, self._method_package):
                    if namespace.get(name) is not imported:
                        self._found.imported_late.add(imported.__name__)
                    yield imported

    def _class_parts(self, kind: type) -> Iterator[Any]:
        yield kind.__bases__
        if issubclass(kind, enum.Enum):
            yield {name: member.value for name, member in kind.__members__.items()}
        for name, member in list(vars(kind).items()):
            # Methods and properties are descriptors, whatever decorates them.
            if hasattr(type(member), "__get__"):
                yield [name, member]
            elif not name.startswith(("__", "_abc_")) and not issubclass(kind, enum.Enum):
                yield self._note_variable(kind, name, member)

    def _module_attributes(self) -> list[Any]:
        """The variables, not yet noted, that the code may read as attributes of a module, as in `weights.W`."""
        reads_any = self._names_in_code & _READS_ANY_ATTRIBUTE
        return [
            self._note_variable(module.__name__, name, value)
            for module in self._modules_as_values
            for name, value in sorted(vars(module).items())
            if (module.__name__, name) not in self._found.variables
            and not name.startswith("__")
            and (reads_any or name in self._names_in_code)
        ]


def _state_of(value: Any) -> Any:
    """What pickle would send of an object, less its caches and addresses. If pickle refuses it, its attributes."""
    kind = type(value)
    if isinstance(value, types.CodeType):
        # Its file and line are left out, as they change when a script is edited or a notebook is restarted.
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if kind.__module__.startswith("fcuc_bench") and hasattr(kind, "content_hash"):
        return [value.name, value.content_hash]
    is_tensor = hasattr(kind, "__array__") and hasattr(kind, "detach")
    if kind is np.ndarray or is_tensor:
        array = np.asarray(value.detach().cpu() if is_tensor else value)
        content = array.tolist() if array.dtype.hasobject else hashlib.sha256(array.tobytes()).digest()
        return [array.shape, array.dtype, content]
    if kind.__module__.startswith("numba") and hasattr(value, "__wrapped__"):
        return value.__wrapped__
    try:
        reducer = cloudpickle.Pickler.dispatch_table.get(kind)
        parts = reducer(value) if reducer else value.__reduce_ex__(_PROTOCOL)
    except Exception:
        return getattr(value, "__dict__", None)
    if isinstance(parts, str):
        # Pickle sends only its name, as for a built-in function or a cached one.
        return [getattr(value, "__module__", None), parts, getattr(value, "__dict__", None), *remembered(value)]
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _names_in(code: types.CodeType) -> list[str]:
    """The names that code uses, with those that it spells as text and those of the functions inside it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names += _names_in(constant)
        elif isinstance(constant, str) and constant.replace(".", "").isidentifier():
            names.append(constant)
    return list(dict.fromkeys(names))
