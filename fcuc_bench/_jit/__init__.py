"""The decorators that make a function a kernel, which Numba compiles on first use.

This module loads without Numba, so that reading a system stays quick. Kernels release the GIL, and divide by zero as
NumPy does. They take no keywords, and have no `:=`, closures or comprehensions.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, TypeVar, cast

from fcuc_bench._jit.cache import source_hash

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Linkage = Literal["merged", "inlined", "separate"]


def kernel(function: _Function) -> _Function:
    """Make a kernel. Another kernel that calls it gets its own copy of the code."""
    return cast(_Function, _Kernel(function, "merged"))


def inlined(function: _Function) -> _Function:
    """Make a kernel that is always inlined: a step of a hot loop, whose call would cost more than its work."""
    return cast(_Function, _Kernel(function, "inlined"))


def compiled_separately(function: _Function) -> _Function:
    """Make a kernel that is compiled once for all its callers, and only when it first runs.

    Use it for a large kernel that has several callers, or that seldom runs. It must return None, a float, an int or a
    bool, and its annotation must say which.
    """
    return cast(_Function, _Kernel(function, "separate"))


class _Kernel:
    """A function that Python and other kernels can call, and that is compiled when either first does."""

    def __init__(self, function: Callable[..., Any], linkage: _Linkage) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._linkage = linkage
        # Read now, since the files may change while the process runs.
        self._source_hash = source_hash(function.__module__)

    def __reduce__(self) -> str:
        """Pickle by name, as a plain function does."""
        return self._function.__qualname__

    def __call__(self, *args: Any) -> Any:
        return self._python_dispatcher(*args)

    @functools.cached_property
    def _python_dispatcher(self) -> Any:
        """The Numba dispatcher that serves calls from Python."""
        from fcuc_bench._jit.compiling import cached_dispatcher

        return cached_dispatcher(self._function, self._source_hash, for_python=True)

    @functools.cached_property
    def _kernel_dispatcher(self) -> Any:
        """The Numba dispatcher that serves calls from other kernels, if this one is compiled separately."""
        from fcuc_bench._jit.compiling import cached_dispatcher

        return cached_dispatcher(self._function, self._source_hash, for_python=False)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """The type that Numba gives this kernel where another kernel names it."""
        from fcuc_bench._jit.linking import merged_call, separate_call

        if self._linkage == "separate":
            return separate_call(self._function, self._address)
        return merged_call(self._function, inline=self._linkage == "inlined")

    def _address(self, signature: Any) -> int:
        """Compile this kernel for a signature, or load it, and return the address of its machine code."""
        self._kernel_dispatcher.compile(signature)
        compiled = self._kernel_dispatcher.overloads[signature.args]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))
