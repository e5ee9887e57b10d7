"""Send a user's method to a worker as it is in memory, and not as importing its module would make it.

Pickle refers to a module's functions by name, so a worker would get the untrained weights of a fresh import. So
`pack_method` also sends every variable that the method can reach, and `unpack_method` puts them in place.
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
from fcuc_bench.benchmark import user_code
from fcuc_bench.benchmark.method import Project
from fcuc_bench.benchmark.user_code import Sources, Survey, survey
from fcuc_bench.errors import InputError

# These cannot be pickled, and hold nothing that a method could have learned.
_STATELESS = type(threading.Lock()), type(threading.RLock()), io.IOBase, threading.local
# The code travels too, because the worker imports a file that may have been edited since.
_FUNCTION_STATE = "__code__", "__defaults__", "__kwdefaults__", "__dict__"


class Refusal(InputError):
    """The worker cannot run the method as the client has it. That is no fault of the method, and makes no row."""


class PackedMethod(NamedTuple):
    """A user's method, ready for a worker.

    Attributes:
        payload: The pickled method, with the variables that it can reach.
        note: What could not be sent, for the row's message.
        checksum: Changes with the source text of the method's functions, and with the data that they hold.
        sources: The user's files that the method is known to use before it runs.
        without_source: The names of its functions whose source text cannot be found. With any, it is never trusted.
        package: The top-level package that defines the method.
        folders: Where the worker looks for modules first.
        token: That of the method's project. A worker process serves only methods that have the same.
    """

    payload: bytes
    note: str
    checksum: str
    sources: Sources
    without_source: list[str]
    package: str
    folders: tuple[str, ...]
    token: str


class _Variable(NamedTuple):
    """A value to put in place in the worker.

    `owner` is a module's name, a class or a function, and `name` is a position if the value is in a closure.
    A value that cannot be pickled sends its `checksum` instead, which the worker's own value must match.
    """

    owner: Any
    name: str | int
    value: Any = None
    checksum: str = ""

    def __str__(self) -> str:
        return f"{getattr(self.owner, '__qualname__', self.owner)}.{self.name}"


def pack_method(name: str, method: Any, project: Project, portable: bool) -> PackedMethod:
    """Pack a method for a worker. With `portable`, its modules travel too, as a cluster may not have their files."""
    package = _defining_package(method)
    with project.active():
        try:
            reach = survey(method, package)
            payload, note = _pickle_method(method, reach, portable)
        except Exception as error:
            raise InputError(f"The method '{name}' cannot be sent to a worker process: {error}") from None
    return PackedMethod(
        payload=payload,
        note=note,
        checksum=reach.checksum_with_source(),
        sources=user_code.sources_of(reach.modules.values(), package),
        without_source=reach.functions_without_source(),
        package=package,
        folders=tuple(project.folders),
        token=project.token,
    )


def unpack_method(payload: bytes) -> Any:
    """Load a packed method in the worker, and set its variables. Raise `Refusal` if it would not be the client's."""
    method, variables, portable, imported_late, libraries = pickle.loads(payload)
    # Checksums come last, since a value may refer to the variables that are set.
    for variable in sorted(variables, key=lambda variable: bool(variable.checksum)):
        if not isinstance(variable.owner, str):
            _restore(variable.owner, variable)
        # On a cluster, functions bring their own globals, and only those that import a module need it.
        elif not portable or variable.owner in imported_late or variable.owner in sys.modules:
            _restore(_import_or_create(variable.owner), variable)
    versions = {package: user_code.library_version(package) for package in libraries if package in sys.modules}
    if differences := version_differences(libraries, versions):
        raise Refusal(f"The worker has other libraries than this process: {differences}.")
    return method


def version_differences(client: dict[str, str], worker: dict[str, str]) -> str:
    """Describe the worker's versions that are not the client's. The text is empty if all agree."""
    return "; ".join(
        f"{name} is {worker[name]} there and {client[name]} here" for name in worker if worker[name] != client[name]
    )


def _defining_package(method: Any) -> str:
    while isinstance(method, Policy | functools.partial):
        method = method.act if isinstance(method, Policy) else method.func
    return str(method.__module__).partition(".")[0] if inspect.isfunction(method) else ""


def _pickle_method(method: Any, reach: Survey, portable: bool) -> tuple[bytes, str]:
    """Return the payload, and a note on any variables that had to be left out of it."""
    variables = list(_variables_of(reach))
    content = method, variables, portable, reach.imported_late, reach.libraries
    to_send = [module for module in reach.modules.values() if portable and not user_code.is_installed(module)]
    with _pickled_by_value(to_send):
        with contextlib.suppress(Exception):
            return cloudpickle.dumps(content), ""
        left_out = []
        for index, variable in enumerate(variables):
            if not _can_be_pickled(variable.value):
                variables[index] = variable._replace(value=None, checksum=survey(variable.value).checksum)
                if not isinstance(variable.value, _STATELESS):
                    left_out.append(str(variable))
        note = f"{', '.join(left_out)} cannot be pickled, so the worker used what importing the module makes."
        return cloudpickle.dumps(content), note if left_out else ""


def _variables_of(reach: Survey) -> Iterator[_Variable]:
    """Yield the modules' variables, the classes' attributes, and the state of each function."""
    for (owner, name), value in reach.variables.items():
        if user_code.has_cached_result(value):
            # The worker's cache would be empty, so it gets a function that returns this process's result.
            yield _Variable(owner, name, functools.partial(_identity, value()))
        else:
            yield _Variable(owner, name, value)
    for function in reach.functions:
        for name in _FUNCTION_STATE:
            yield _Variable(function, name, getattr(function, name))
        for position, value in user_code.cell_contents(function).items():
            yield _Variable(function, position, value)


def _identity(value: Any) -> Any:
    return value


def _can_be_pickled(value: Any) -> bool:
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


@contextlib.contextmanager
def _pickled_by_value(modules: list[types.ModuleType]) -> Iterator[None]:
    """Make cloudpickle send these modules' code, and not only their names, within the block."""
    added = [module for module in modules if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)


def _restore(holder: Any, variable: _Variable) -> None:
    """Set a variable on its module, class or function. If only its checksum came, check the value that is there."""
    name = variable.name
    try:
        if isinstance(name, int):
            holder = holder.__closure__[name]
            name = "cell_contents"
        if not variable.checksum:
            setattr(holder, name, variable.value)
            return
        checksum = survey(getattr(holder, name, None)).checksum
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise Refusal(f"{variable} differs from its file ({error}). Import the module again.") from None
    if checksum != variable.checksum:
        raise Refusal(
            f"{variable} has changed since its module was imported, and cannot be pickled, so a worker would run "
            "another method than yours. Keep what the method has learned in arrays or other plain data."
        )


def _import_or_create(name: str) -> types.ModuleType:
    """Return the module, or an empty one to fill if its file is not on this machine."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
    module = sys.modules[name] = types.ModuleType(name)
    module.__path__ = []
    parent, _, child = name.rpartition(".")
    if parent:
        setattr(_import_or_create(parent), child, module)
    return module
