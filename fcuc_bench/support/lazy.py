"""Put off heavy imports until what needs them is used."""

import functools
import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

_Function = TypeVar("_Function", bound=Callable[..., Any])


def lazy_exports(package: str, **names_by_module: Sequence[str]) -> Callable[[str], Any]:
    """A module-level `__getattr__`. In a keyword, a double underscore stands for a dot."""
    homes = {name: module.replace("__", ".") for module, names in names_by_module.items() for name in names}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{package}' has no attribute '{name}'")
        value = getattr(importlib.import_module(f"{package}.{homes[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return find


class _LazyKernel:
    """Numba takes it for the kernel that it stands for."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    @functools.cached_property
    def _compiled(self) -> Any:
        from fcuc_bench.support.jit import kernel

        return kernel(self._function)

    @property
    def _numba_type_(self) -> Any:
        return self._compiled._numba_type_

    def __call__(self, *args: Any) -> Any:
        return self._compiled(*args)


def lazy_kernel(function: _Function) -> _Function:
    """A `jit.kernel` in a module that must load without Numba, as those that read a system do."""
    return cast(_Function, _LazyKernel(function))
