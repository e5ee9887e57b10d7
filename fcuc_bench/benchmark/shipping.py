"""Send a user's method to a worker as it is now, not as importing its module would make it.

Pickle refers to a module's functions by name, so a worker would get the untrained weights of a fresh import. So
every variable that the method can reach travels too, and is put in place before each task.
"""

import contextlib
import functools
import importlib
import inspect
import io
import pickle
import sys
import threading
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import cloudpickle

from fcuc_bench.baselines.policies.playing import Policy
from fcuc_bench.benchmark.method import Project
from fcuc_bench.benchmark.user_code import (
    Sources,
    Survey,
    cell_contents,
    is_installed,
    library_version,
    remembered,
    sources_of,
    survey,
)
from fcuc_bench.errors import InputError

# These cannot be pickled, and hold nothing that a method could have learned.
_STATELESS = type(threading.Lock()), type(threading.RLock()), io.IOBase, threading.local
_FUNCTION_STATE = "__code__", "__defaults__", "__kwdefaults__", "__dict__"


class Refusal(InputError):
    """The worker cannot run the method as the client has it. That is no fault of the method, and makes no row."""


class _Variable(NamedTuple):
    """`owner` is a module's name, a class or a function; `name` is a number for a function's closure.

    If the value cannot travel, `check` is its checksum, which the worker's own must match.
    """

    owner: Any
    name: str | int
    value: Any = None
    check: str = ""

    def __str__(self) -> str:
        return f"{getattr(self.owner, '__qualname__', self.owner)}.{self.name}"


class PackedMethod(NamedTuple):
    """A user's method, ready for a worker.

    Attributes:
        payload: The pickled method, with the variables that it can reach.
        note: What could not be sent, for the row's message.
        checksum: Changes with the method's functions and the data that they hold.
        sources: The user's files that the method is known to use before it runs.
        package: The top-level package that defines the method.
        folders: Where the worker looks for modules first.
        token: That of the method's project. Tasks share a process only if they share it.
    """

    payload: bytes
    note: str
    checksum: str
    sources: Sources
    package: str
    folders: tuple[str, ...]
    token: str


def pack_method(name: str, method: Any, project: Project, portable: bool) -> PackedMethod:
    """With `portable`, the code of the user's own modules travels too, as a cluster may not have their files."""
    package = _defining_package(method)
    with project.active():
        try:
            found = survey(method, package)
            payload, note = _pickled(method, found, portable)
        except Exception as error:
            raise InputError(f"The method '{name}' cannot be sent to a worker process: {error}") from None
    sources = sources_of(found.modules.values(), package)
    return PackedMethod(payload, note, found.checksum, sources, package, tuple(project.folders), project.token)


def _pickled(method: Any, found: Survey, portable: bool) -> tuple[bytes, str]:
    """Return the payload, and a note on any variables that had to be left out of it."""
    variables = list(_variables(found))

    def payload() -> bytes:
        return bytes(cloudpickle.dumps((method, variables, portable, found.imported_late, found.libraries)))

    with _by_value([module for module in found.modules.values() if portable and not is_installed(module)]):
        with contextlib.suppress(Exception):
            return payload(), ""
        stuck = {k: variable for k, variable in enumerate(variables) if not _travels(variable.value)}
        for k, variable in stuck.items():
            variables[k] = variable._replace(value=None, check=survey(variable.value).checksum)
        unsure = ", ".join(str(v) for v in stuck.values() if not isinstance(v.value, _STATELESS))
        note = f"{unsure} cannot be pickled, so the worker used what importing the module makes." if unsure else ""
        return payload(), note


def unpack_method(payload: bytes) -> Any:
    method, variables, portable, imported_late, libraries = pickle.loads(payload)
    for variable in sorted(variables, key=lambda variable: bool(variable.check)):
        owner = variable.owner
        if isinstance(owner, str):
            # On a cluster, functions bring their own globals, and only those that import a module need it.
            wanted = not portable or owner in imported_late or owner in sys.modules
            owner = _module(owner) if wanted else None
        if owner is not None:
            _restore(owner, variable)
    versions = {package: library_version(package) for package in libraries if package in sys.modules}
    if unlike := differences(libraries, versions):
        raise Refusal(f"The worker has other libraries than this process: {unlike}.")
    return method


def _variables(found: Survey) -> Iterator[_Variable]:
    for (owner, name), value in found.variables.items():
        for result in remembered(value):
            value = functools.partial(_given, result)
        yield _Variable(owner, name, value)
    for function in found.functions:
        yield from (_Variable(function, name, getattr(function, name)) for name in _FUNCTION_STATE)
        yield from (_Variable(function, *cell) for cell in cell_contents(function).items())


def _given(value: Any) -> Any:
    return value


def _restore(owner: Any, variable: _Variable) -> None:
    holder, name = owner, variable.name
    try:
        if isinstance(name, int):
            holder, name = owner.__closure__[name], "cell_contents"
        if not variable.check:
            setattr(holder, name, variable.value)
        elif survey(getattr(holder, name, None)).checksum != variable.check:
            raise Refusal(
                f"{variable} has changed since its module was imported, and cannot be pickled, so a worker would run "
                "another method than yours. Keep what the method has learned in arrays or other plain data."
            )
    except Refusal:
        raise
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise Refusal(f"{variable} differs from its file ({error}). Import the module again.") from None


def _module(name: str) -> types.ModuleType:
    """The module, or an empty one to fill if its file is not here."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
    module = sys.modules[name] = types.ModuleType(name)
    module.__path__ = []
    parent, _, child = name.rpartition(".")
    if parent:
        setattr(_module(parent), child, module)
    return module


def _defining_package(method: Any) -> str:
    while isinstance(method, Policy | functools.partial):
        method = method.act if isinstance(method, Policy) else method.func
    return str(method.__module__).partition(".")[0] if inspect.isfunction(method) else ""


def _travels(value: Any) -> bool:
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


@contextlib.contextmanager
def _by_value(modules: list[types.ModuleType]) -> Iterator[None]:
    new = [module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in new:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in new:
            cloudpickle.unregister_pickle_by_value(module)


def differences(ours: dict[str, str], theirs: dict[str, str]) -> str:
    return "; ".join(
        f"{name} is {theirs[name]} there and {ours[name]} here" for name in theirs if theirs[name] != ours[name]
    )
