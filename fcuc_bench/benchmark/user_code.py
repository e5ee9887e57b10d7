"""Find what a user's method consists of: its modules, the source of its functions, and the data that it holds.

`survey` follows all that a method refers to. What it finds is sent to the workers with the method, and also tells
whether the method is still the one that made a stored row. Code is known by its source alone: the hashes of its
modules' files, and the text of each function. Data, such as a partial's arguments or trained weights, has a checksum.
"""

import ast
import contextlib
import enum
import functools
import hashlib
import inspect
import json
import linecache
import pickle
import site
import sys
import sysconfig
import time
import uuid
import weakref
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from importlib.metadata import distributions
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType, NoneType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np

import fcuc_bench
from fcuc_bench._util.hashing import digest

# The hash of each source file, by its path.
Sources = dict[str, str]

_PICKLE_PROTOCOL = 4
_PICKLED_AS_THEY_ARE = {NoneType, bool, int, float, bytes, list, dict}
# Code that uses these can reach a variable whose name it does not spell out.
_READS_ANY_GLOBAL = {"globals", "eval"}
_READS_ANY_ATTRIBUTE = {"getattr", "vars", "__dict__"}

# When the import of each module began, for those that this package imported. Others date from the process's start.
_import_times: weakref.WeakKeyDictionary[ModuleType, float] = weakref.WeakKeyDictionary()
# A random token for each piece of code from an edited file, by its id. The code is held so that no other gets that id.
_tokens: dict[int, tuple[str, CodeType]] = {}


@dataclass
class Survey:
    """What a value can reach.

    Attributes:
        checksum: A hash of its data and of its functions' names, which is the same in every process.
        modules: The user's own modules, by name.
        imported_late: The names of those that a function imports as it runs.
        functions: The functions of those modules.
        code: The code of all the user's functions, also those of a script or notebook, each with its module.
        variables: The modules' variables and class attributes, by the module's name or the class, and their own name.
        libraries: The version of each other package.
    """

    checksum: str = ""
    modules: dict[str, ModuleType] = field(default_factory=dict)
    imported_late: set[str] = field(default_factory=set)
    functions: list[FunctionType] = field(default_factory=list)
    code: list[tuple[CodeType, ModuleType | None]] = field(default_factory=list)
    variables: dict[tuple[str | type, str], Any] = field(default_factory=dict)
    libraries: dict[str, str] = field(default_factory=dict)

    def checksum_with_source(self) -> str:
        """Return a hash of the data and of each function's source text."""
        return digest([self.checksum, [_source_of(code, module) for code, module in self.code]])

    def functions_without_source(self) -> list[str]:
        """Return the names of the functions whose source text cannot be found."""
        return [code.co_qualname for code, module in self.code if _source_of(code, module) is None]


def survey(value: Any, method_package: str = "") -> Survey:
    """Return what the value can reach. `method_package` counts as the user's, wherever it is installed."""
    return _Surveyor(method_package).walk(value)


def is_installed(module: ModuleType) -> bool:
    """True if the module is among Python's own or in site-packages, or has no file."""
    file = getattr(module, "__file__", None)
    return not file or str(file).startswith(_library_folders())


def is_users(module: ModuleType, method_package: str) -> bool:
    """True if the module is the user's own. The package that defines their method is, wherever it is installed."""
    package = module.__name__.partition(".")[0]
    if package == "__main__":
        return True
    if package == "fcuc_bench" or (package in sys.stdlib_module_names and is_installed(module)):
        return False
    if getattr(module, "__file__", None) is None:
        # A folder with no __init__.py, or a module that was made in memory.
        return any(not is_installed(part) for part in vars(module).values() if isinstance(part, ModuleType))
    return not is_installed(module) or package == method_package or package in _installed_from_source()


@functools.cache
def _library_folders() -> tuple[str, ...]:
    return *site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")


@functools.cache
def _installed_from_source() -> set[str]:
    """Return the top-level packages that were installed from a folder or a repository, as a user's own would be."""
    packages: set[str] = set()
    for distribution in distributions():
        origin = json.loads(distribution.read_text("direct_url.json") or "{}")
        if "dir_info" in origin or "vcs_info" in origin:
            packages.update(file.parts[0].partition(".")[0] for file in distribution.files or ())
    return packages


def library_version(package: str) -> str:
    return str(getattr(sys.modules.get(package), "__version__", ""))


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
        if not isinstance(module, ModuleType):
            continue
        path = vars(module).get("__file__")
        if not path or module.__name__ == "__main__" or not is_users(module, method_package):
            continue
        if content_hash := file_hash(path):
            sources[path] = content_hash
    return sources


@contextlib.contextmanager
def noting_imports() -> Iterator[None]:
    """Note when the modules of this block are imported, so that an earlier edit of their files casts no doubt."""
    started_at = time.time()
    earlier_names = set(sys.modules)
    yield
    for name in sys.modules.keys() - earlier_names:
        if isinstance(sys.modules[name], ModuleType):
            _import_times.setdefault(sys.modules[name], started_at)


def may_be_edited(path: str, module: ModuleType | None = None) -> bool:
    """True if the file may have changed since it was imported: as this module, or else at any time in this process."""
    imported_at = _import_times.get(module) if isinstance(module, ModuleType) else None
    try:
        return (imported_at or fcuc_bench._STARTED_AT) <= Path(path).stat().st_mtime <= time.time()
    except OSError:
        return False


def _source_of(code: CodeType, module: ModuleType | None) -> str | None:
    """Return the source text of a function's code, or None if it cannot be found.

    An edited file may not hold the code that runs. A random token then stands for the text, so that rows are reused
    only in this process, and only until the function is defined again.
    """
    if may_be_edited(code.co_filename, module):
        token, _ = _tokens.setdefault(id(code), (uuid.uuid4().hex, code))
        return token
    # A notebook puts its cells in this cache too.
    linecache.checkcache(code.co_filename)
    definitions = _definitions_in("".join(linecache.getlines(code.co_filename)))
    nodes = definitions.get((code.co_name, code.co_firstlineno), [])
    texts = [ast.unparse(node) for node in nodes if not isinstance(node, ast.Lambda) or _lies_in(code, node.body)]
    return "\n".join(texts) or None


def _lies_in(code: CodeType, node: ast.expr) -> bool:
    """True if some of the code comes from this part of its file. That tells apart the lambdas of one line."""
    start = node.lineno, node.col_offset
    end = node.end_lineno, node.end_col_offset
    return any(start <= (line, column) < end for line, _, column, _ in code.co_positions() if line and column)


@functools.lru_cache(maxsize=32)
def _definitions_in(text: str) -> dict[tuple[str, int], list[ast.AST]]:
    """Return the functions that a source text defines, by their name and first line."""
    definitions: dict[tuple[str, int], list[ast.AST]] = defaultdict(list)
    with contextlib.suppress(SyntaxError):
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Lambda):
                definitions["<lambda>", node.lineno].append(node)
            elif isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
                first_line = node.decorator_list[0].lineno if node.decorator_list else node.lineno
                definitions[node.name, first_line].append(node)
    return definitions


def has_cached_result(value: Any) -> bool:
    """True for a cached function of no arguments, such as a model's loader, that has been called."""
    if not isinstance(value, functools._lru_cache_wrapper):
        return False
    return value.cache_info().currsize > 0 and not inspect.signature(value).parameters


def cell_contents(function: FunctionType) -> dict[int, Any]:
    """Return the values in a function's closure, by position. A variable that is not yet assigned is left out."""
    contents = {}
    for index, cell in enumerate(function.__closure__ or ()):
        with contextlib.suppress(ValueError):
            contents[index] = cell.cell_contents
    return contents


class _Surveyor(pickle.Pickler):
    """Walks a value by pickling it into a hash. The bytes are never loaded.

    Pickle only names a module's functions and classes. Here each object is given a number and put in a queue instead,
    and what it refers to is pickled in its turn.
    """

    def __init__(self, method_package: str) -> None:
        self._hasher = hashlib.sha256()
        super().__init__(SimpleNamespace(write=self._hasher.update), _PICKLE_PROTOCOL)
        self._method_package = method_package
        self._survey = Survey()
        self._queue: deque[Any] = deque()
        # The number of each object by its id. The object is held so that no other gets that id.
        self._numbers: dict[int, tuple[int, Any]] = {}
        self._names_in_code: set[str] = set()
        self._modules_as_values: list[ModuleType] = []

    def walk(self, value: Any) -> Survey:
        """Visit all that the value can reach, and return the findings."""
        parts = [value]
        while parts:
            self.dump(parts)
            while self._queue:
                self.dump(list(self._parts(self._queue.popleft())))
            parts = self._module_attributes()
        self.dump(self._survey.libraries)
        self._survey.checksum = self._hasher.hexdigest()[:16]
        return self._survey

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
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self._numbers), value
            self._queue.append(value)
        number, _ = self._numbers[id(value)]
        return number

    def _parts(self, value: Any) -> Iterator[Any]:
        """Yield what an object refers to. A library's module, class or function is not looked into."""
        if isinstance(value, ModuleType):
            yield value.__name__
            if self._note_module(value) and value.__name__ != "__main__":
                self._modules_as_values.append(value)
        elif isinstance(value, type):
            yield from (value.__module__, value.__qualname__)
            if self._note_module(sys.modules.get(value.__module__)):
                yield from self._class_parts(value)
        elif isinstance(value, FunctionType):
            # A decorator gives its wrapper the module's name of what it wraps, but not its globals.
            module_name = value.__globals__.get("__name__", "")
            yield from (module_name, value.__qualname__, cell_contents(value))
            if self._note_module(sys.modules.get(module_name)):
                yield from self._function_parts(value, sys.modules.get(module_name))
        elif isinstance(value, CodeType):
            self._survey.code.append((value, None))
        else:
            yield from (type(value), _state_of(value))

    def _note_module(self, module: ModuleType | None) -> bool:
        """Note a library's version, or a user's module with those that it imports. Return True if it is no library."""
        if module is None:
            return True
        if not is_users(module, self._method_package):
            package = module.__name__.partition(".")[0]
            self._survey.libraries[package] = library_version(package)
            return False
        waiting = [module]
        while waiting:
            module = waiting.pop()
            if module.__name__ != "__main__" and module.__name__ not in self._survey.modules:
                self._survey.modules[module.__name__] = module
                imported = [inspect.getmodule(value) for value in list(vars(module).values())]
                waiting += [other for other in imported if other and is_users(other, self._method_package)]
        return True

    def _note_variable(self, owner: str | type, name: str, value: Any) -> list[Any]:
        self._survey.variables[owner, name] = value
        return [name, value]

    def _function_parts(self, function: FunctionType, module: ModuleType | None) -> Iterator[Any]:
        """Note a user's function, and yield its defaults and attributes, and the globals and modules that it uses."""
        if not _is_generated(function):
            self._survey.code.append((function.__code__, module))
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))
        namespace = function.__globals__
        names = _names_in(function.__code__)
        self._names_in_code.update(names)
        # Any other function is pickled whole, with the globals that it uses.
        is_importable = module is not None and module.__name__ != "__main__" and vars(module) is namespace
        if is_importable:
            self._survey.functions.append(function)
        if _READS_ANY_GLOBAL.intersection(names):
            global_names = [name for name in namespace if not name.startswith("__")]
        else:
            global_names = [name for name in names if name in namespace]
        for name in global_names:
            if is_importable:
                self._note_variable(namespace["__name__"], name, namespace[name])
            yield [name, namespace[name]]
        yield from self._modules_named(names, namespace)

    def _modules_named(self, names: list[str], namespace: dict[str, Any]) -> Iterator[ModuleType]:
        """Yield the user's modules that a function with these globals could import by one of these names."""
        package = (namespace.get("__package__") or "").split(".")
        for name in names:
            # An import may be relative to any package above the function's module.
            for depth in range(len(package) + 1):
                module = sys.modules.get(".".join(filter(None, [*package[:depth], name])))
                if module and module.__name__ != "__main__" and is_users(module, self._method_package):
                    if namespace.get(name) is not module:
                        self._survey.imported_late.add(module.__name__)
                    yield module

    def _class_parts(self, kind: type) -> Iterator[Any]:
        """Yield the bases, field names, methods and attributes of a user's class."""
        yield kind.__bases__
        yield list(vars(kind).get("__annotations__", ()))
        if issubclass(kind, enum.Enum):
            yield {name: member.value for name, member in kind.__members__.items()}
        for name, member in list(vars(kind).items()):
            # Methods and properties are descriptors, whatever decorates them.
            if hasattr(type(member), "__get__"):
                yield [name, member]
            elif not name.startswith(("__", "_abc_")) and not issubclass(kind, enum.Enum):
                yield self._note_variable(kind, name, member)

    def _module_attributes(self) -> list[Any]:
        """Note and return the further variables that the code may read as attributes of a module: `weights.W`."""
        reads_any = self._names_in_code & _READS_ANY_ATTRIBUTE
        return [
            self._note_variable(module.__name__, name, value)
            for module in self._modules_as_values
            for name, value in sorted(vars(module).items())
            if (module.__name__, name) not in self._survey.variables
            and not name.startswith("__")
            and (reads_any or name in self._names_in_code)
        ]


def _is_generated(function: FunctionType) -> bool:
    """True for a method that Python wrote for a dataclass or a named tuple. It follows from the class's fields."""
    for_dataclass = function.__code__.co_qualname.startswith("__create_fn__.")
    return for_dataclass or function.__globals__.get("__name__", "").startswith("namedtuple_")


def _state_of(value: Any) -> Any:
    """Return what pickle would send of an object, less its caches and addresses, or else its attributes."""
    kind = type(value)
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
        parts = reducer(value) if reducer else value.__reduce_ex__(_PICKLE_PROTOCOL)
    except Exception:
        return getattr(value, "__dict__", None)
    if isinstance(parts, str):
        # Pickle sends only its name, as for a built-in function or a cached one.
        results = [value()] if has_cached_result(value) else []
        return [getattr(value, "__module__", None), parts, getattr(value, "__dict__", None), results]
    return [list(part) if isinstance(part, Iterator) else part for part in parts]


def _names_in(code: CodeType) -> list[str]:
    """Return the names that code uses, with those that it spells as text and those of the functions inside it."""
    names = list(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            names += _names_in(constant)
        elif isinstance(constant, str) and constant.replace(".", "").isidentifier():
            names.append(constant)
    return list(dict.fromkeys(names))
