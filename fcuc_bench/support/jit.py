"""Kernels: functions that Numba compiles on first use. This module loads without Numba, as reading a system must.

Kernels release the GIL, and divide by zero as NumPy does. They take no keywords, and have no `:=`, closures or
comprehensions.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

from fcuc_bench.support.kernel_cache import source_hash

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """A kernel that calls this one gets a copy of it."""
    return cast(_Function, _Kernel(function, "merged"))


def inlined(function: _Function) -> _Function:
    """For a step of a hot loop, whose call would cost more than its work."""
    return cast(_Function, _Kernel(function, "inlined"))


def apart(function: _Function) -> _Function:
    """For a large kernel that has several callers, or is seldom run. It is compiled once, and only if it does run.

    It returns None, a float, an int or a bool, and its annotation says which.
    """
    return cast(_Function, _Kernel(function, "apart"))


def unchecked(function: _Function) -> _Function:
    """For a kernel that Python calls in a hot loop. The types of the first call's arguments must hold for all calls."""
    return cast(_Function, _Unchecked(function, "merged"))


def compile_ahead(callee: Callable[..., Any], *arguments: Any) -> None:
    """Compile an `apart` kernel as a caller would need it for arguments of these types. It is not run."""
    from numba import typeof

    from fcuc_bench.support.linking import result_type

    own = cast(_Kernel, callee)
    own._address(result_type(own._function)(*map(typeof, arguments)))


class _Kernel:
    def __init__(self, function: Callable[..., Any], linkage: Literal["merged", "inlined", "apart"]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._linkage = linkage
        # Read now, since the files may change while the process runs.
        self._source_hash = source_hash(function.__module__)

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def __call__(self, *args: Any) -> Any:
        return self._for_python(*args)

    @functools.cached_property
    def _for_python(self) -> Any:
        from fcuc_bench.support.compiling import cached_dispatcher

        return cached_dispatcher(self._function, self._source_hash, for_python=True)

    @functools.cached_property
    def _for_kernels(self) -> Any:
        from fcuc_bench.support.compiling import cached_dispatcher

        return cached_dispatcher(self._function, self._source_hash, for_python=False)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """Numba reads this where a kernel is named in another."""
        from fcuc_bench.support.linking import late_call, merged_call

        if self._linkage == "apart":
            return late_call(self._function, self._address)
        return merged_call(self._function, inline=self._linkage == "inlined")

    def _address(self, signature: Any) -> int:
        self._for_kernels.compile(signature)
        compiled = self._for_kernels.overloads[signature.args]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


class _Unchecked(_Kernel):
    _entry_point: Any = None

    def __call__(self, *args: Any) -> Any:
        if self._entry_point is None:
            self._entry_point = self._for_python.compile(tuple(map(self._for_python.typeof_pyval, args)))
        return self._entry_point(*args)
