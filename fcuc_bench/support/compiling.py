"""Numba's pipeline as our kernels use it.

Left to itself, Numba optimises a function twice and makes its machine code, and does it all again in each caller.
Here a callee stays as plain LLVM code until it is merged into the kernel that is run, which is optimised once.
"""

import gc
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import event, ir, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder, Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NoPythonSupportedFeatureValidation

from fcuc_bench.support import clock, first_run
from fcuc_bench.support.kernel_cache import kernels_folder, turn_at

# What gives a part of an array or a tuple that is already held, or wraps it.
_BORROWING = {"getattr", "build_tuple", "getiter", "iternext", "pair_first", "exhaust_iter", "cast"}
# These search for closures, comprehensions and long expressions of arrays, which kernels do without.
_NEEDLESS_PASSES = {"inline_closure_likes", "nopython_rewrites"}
_OWN_FLAGS = set(Flags.options) - {"nrt", "error_model"}


def cached_dispatcher(function: Callable[..., Any], source_hash: str, *, for_python: bool) -> Any:
    """Unless it is `for_python`, it lacks the code that unpacks Python's objects, which can outweigh its own."""
    # Threads reach a kernel together, and must get the same one.
    with global_compiler_lock:
        return _dispatcher(function, source_hash, for_python)


@cache
def _dispatcher(function: Callable[..., Any], source_hash: str, for_python: bool) -> Any:
    folder = kernels_folder(source_hash, for_python=for_python)
    users_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")
    try:
        dispatcher = numba.njit(
            cache=bool(folder),
            nogil=True,
            error_model="numpy",
            no_cpython_wrapper=not for_python,
            no_cfunc_wrapper=True,
            pipeline_class=_Whole,
        )(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    load_or_compile = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with clock.untimed(), turn_at(folder, function.__name__), _no_collections():
            return load_or_compile(signature)

    dispatcher.compile = in_turn
    return dispatcher


def compile_part(function: Callable[..., Any], arguments: tuple[Any, ...], *, inline: bool) -> Any:
    """Code that is to be merged into a caller."""
    flags, target = Flags(), cpu_target.target_context
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    flags.nrt = True
    flags.forceinline = inline
    library = _Unoptimised(target.codegen(), function.__qualname__)
    return compile_extra(cpu_target.typing_context, target, function, arguments, None, flags, {}, library, _Part)


@contextmanager
def _no_collections() -> Iterator[None]:
    """The compiler makes millions of objects, and looking among them for garbage takes an eighth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _OptimisedOnce(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # A callee that has been inlined everywhere can then be dropped.
            if not function.is_declaration and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        # Our loops are short, or are written for vector lanes already.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = tuning.loop_interleaving = tuning.loop_vectorization = tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Unoptimised(_OptimisedOnce):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=False, analysis_only=True)
class _SkipCounting(FunctionPass):  # type: ignore[misc]
    """A function that makes no array and returns none need not count references: its caller holds them all.

    The counts are atomic, and would take most of the time of a small kernel that is handed tuples of arrays.
    """

    _name = "fcuc_bench_skip_counting"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        statements = (statement for block in state.func_ir.blocks.values() for statement in block.body)
        only_borrows = not any(_may_allocate(state, statement) for statement in statements)
        if only_borrows and not is_counted(state.targetctx, state.return_type):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return False


def is_counted(context: Any, kind: Any) -> bool:
    """Whether it is an array, or holds one."""
    return bool(context.data_model_manager[kind].contains_nrt_meminfo())


def _may_allocate(state: Any, statement: Any) -> bool:
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        return is_counted(state.targetctx, state.typemap[statement.value.name])
    if not (isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr)):
        return False
    made = statement.value
    if made.op in _BORROWING or not is_counted(state.targetctx, state.typemap[statement.target.name]):
        return False
    if made.op == "getitem":
        index = state.typemap[made.index.name]
        return not all(isinstance(part, types.Integer | types.SliceType) for part in getattr(index, "types", [index]))
    if made.op == "call":
        return not isinstance(state.typemap[made.func.name], types.NamedTupleClass)
    return bool(made.op != "static_getitem")


class _QuickFlags(Flags):  # type: ignore[misc]
    """Numba looks up each operator by its caller's flags, and would read them one by one every time."""

    __slots__ = ()
    _usual = Flags().values()

    def values(self) -> dict[str, Any]:
        return {**self._usual, **self._values}


class _Part(CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        # Numba compiles its own `min`, `np.zeros` and the like anew for each set of flags that a caller has.
        seen = ConfigStack().top()
        for flag in _OWN_FLAGS:
            seen.discard(flag)
        seen.__class__ = _QuickFlags
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        passes.passes = [(own, purpose) for own, purpose in passes.passes if own.name() not in _NEEDLESS_PASSES]
        passes.add_pass_after(_SkipCounting, NoPythonSupportedFeatureValidation)
        passes.finalize()
        return [passes]


class _Whole(_Part):
    def define_pipelines(self) -> list[Any]:
        first_run.compiling_begins()
        self.state.library = _OptimisedOnce(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class _StopTheClock(event.Listener):  # type: ignore[misc]
    """Users' own kernels compile outside their time limits too."""

    def __init__(self) -> None:
        self._thread = threading.local()

    def on_start(self, _: Any) -> None:
        self._thread.depth = getattr(self._thread, "depth", 0) + 1
        clock.stop()

    def on_end(self, _: Any) -> None:
        # A compilation may have been under way when this module was loaded.
        if getattr(self._thread, "depth", 0):
            self._thread.depth -= 1
            clock.resume()


event.register("numba:compiler_lock", _StopTheClock())
