"""Numba's compiler pipeline, as our kernels use it.

Left to itself, Numba optimises a function twice and makes its machine code, and does it all again in each caller.
Here a callee stays as plain LLVM code until it is merged into the kernel that is run, which is optimised once.
This subclasses Numba's private classes, so `pyproject.toml` caps Numba at the newest release that was tested.
"""

import gc
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import event, ir, types
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder, Flags, compile_extra
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NoPythonSupportedFeatureValidation

from fcuc_bench._jit.cache import file_lock, kernels_folder
from fcuc_bench._util import clock
from fcuc_bench._util.processes import is_helper
from fcuc_bench.errors import InputError

COMPILING_NOTICE = "Compiling for this machine. This takes some seconds, and later runs start at once."

# The operations that give a part of an existing array or tuple, or wrap it, and so allocate nothing.
_BORROWING_OPERATIONS = {"getattr", "build_tuple", "getiter", "iternext", "pair_first", "exhaust_iter", "cast"}
# These search for closures, comprehensions and long expressions of arrays, which kernels do without.
_SKIPPED_PASSES = {"inline_closure_likes", "nopython_rewrites"}
_FLAGS_HIDDEN_FROM_CALLEES = set(Flags.options) - {"nrt", "error_model"}


def cached_dispatcher(function: Callable[..., Any], source_hash: str, *, for_python: bool) -> Any:
    """Return the Numba dispatcher of a kernel, which keeps its machine code in the cache folder of `source_hash`.

    Unless it is `for_python`, it lacks the code that unpacks Python's objects, which can outweigh the kernel's own.
    """
    if numba.config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, but the simulator runs only as compiled code. Unset that variable.")
    # Threads reach a kernel together, and must get the same dispatcher.
    with global_compiler_lock:
        return _make_dispatcher(function, source_hash, for_python)


@cache
def _make_dispatcher(function: Callable[..., Any], source_hash: str, for_python: bool) -> Any:
    dispatcher = numba.njit(
        nogil=True,
        error_model="numpy",
        no_cpython_wrapper=not for_python,
        no_cfunc_wrapper=True,
        pipeline_class=_KernelCompiler,
    )(function)
    folder = kernels_folder(source_hash, for_python=for_python)
    dispatcher._cache = _cache_in(folder, function)
    load_or_compile = dispatcher.compile

    def load_or_compile_alone(signature: Any) -> Any:
        with clock.untimed(), file_lock(folder, function.__name__), _garbage_collection_paused():
            return load_or_compile(signature)

    dispatcher.compile = load_or_compile_alone
    return dispatcher


def _cache_in(folder: Path | None, function: Callable[..., Any]) -> Any:
    """Return the function's cache in `folder`, or one that keeps nothing if the folder cannot be used."""
    if folder is None:
        return NullCache()
    users_setting = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        function_cache = _ForgivingCache(function)
    except RuntimeError:
        return NullCache()
    finally:
        numba.config.CACHE_DIR = users_setting
    # On a full disk Numba turns to a folder beside the source, where it would not notice a change in a callee.
    if not Path(function_cache.cache_path).is_relative_to(folder):
        return NullCache()
    return function_cache


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """A cache of machine code whose failures cost only time: what cannot be read or written is compiled again."""

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(signature, target_context)
        except Exception:  # A damaged pickle can raise almost anything.
            shutil.rmtree(self.cache_path, ignore_errors=True)
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def compile_callee(function: Callable[..., Any], argument_types: tuple[Any, ...], *, inline: bool) -> Any:
    """Compile a function to unoptimised LLVM code, which is to be merged into a caller."""
    flags = Flags()
    flags.no_compile = True
    flags.no_cpython_wrapper = True
    flags.no_cfunc_wrapper = True
    flags.error_model = "numpy"
    flags.nrt = True
    flags.forceinline = inline
    target = cpu_target.target_context
    library = _UnoptimisedLibrary(target.codegen(), function.__qualname__)
    return compile_extra(
        cpu_target.typing_context, target, function, argument_types, None, flags, {}, library, _CalleeCompiler
    )


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the collector: searching the compiler's millions of objects for garbage takes an eighth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _OptimisedOnceLibrary(JITCodeLibrary):  # type: ignore[misc]
    """LLVM code that is optimised a single time, after all its callees have been merged into it."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            # A callee that has been inlined everywhere can then be dropped.
            if not function.is_declaration and function.linkage.name == "linkonce_odr":
                function.linkage = "internal"
        # Our loops are short, or are written for vector lanes already.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_unrolling = False
        tuning.loop_interleaving = False
        tuning.loop_vectorization = False
        tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _UnoptimisedLibrary(_OptimisedOnceLibrary):
    """A callee's LLVM code, which is neither optimised nor turned into machine code on its own."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@register_pass(mutates_CFG=False, analysis_only=True)
class _SkipReferenceCounts(FunctionPass):  # type: ignore[misc]
    """Turn off reference counting in a function that only borrows arrays, all of which its caller holds.

    Such a function makes no array, returns none, and has no list or other container in which to keep one. The counts
    are atomic, and would take most of the time of a small kernel that is handed tuples of arrays.
    """

    _name = "fcuc_bench_skip_reference_counts"

    def __init__(self) -> None:
        FunctionPass.__init__(self)

    def run_pass(self, state: Any) -> bool:
        context = state.targetctx
        statements = (statement for block in state.func_ir.blocks.values() for statement in block.body)
        needs_counts = (
            _is_counted(context, state.return_type)
            or any(_can_keep_an_array(context, argument_type) for argument_type in state.args)
            or any(_may_allocate(state, statement) for statement in statements)
        )
        if not needs_counts:
            state.targetctx = context.subtarget(enable_nrt=False)
        return False


def _is_counted(context: Any, numba_type: Any) -> bool:
    """Return True if values of this type hold memory whose references are counted, as arrays do."""
    return bool(context.data_model_manager[numba_type].contains_nrt_meminfo())


def _can_keep_an_array(context: Any, numba_type: Any) -> bool:
    """Return True for a mutable container, such as a list, and for a tuple that has one."""
    if isinstance(numba_type, types.BaseTuple):
        return any(_can_keep_an_array(context, member) for member in numba_type)
    return _is_counted(context, numba_type) and not isinstance(numba_type, types.Array)


def _may_allocate(state: Any, statement: Any) -> bool:
    """Return True unless a statement of Numba's intermediate code is known to allocate no memory."""
    if isinstance(statement, ir.SetItem | ir.StaticSetItem):
        return _is_counted(state.targetctx, state.typemap[statement.value.name])
    if not (isinstance(statement, ir.Assign) and isinstance(statement.value, ir.Expr)):
        return False
    expression = statement.value
    if expression.op in _BORROWING_OPERATIONS or not _is_counted(state.targetctx, state.typemap[statement.target.name]):
        return False
    if expression.op == "getitem":
        # Integers and slices give a view. Any other index copies.
        index_type = state.typemap[expression.index.name]
        index_parts = getattr(index_type, "types", [index_type])
        return not all(isinstance(part, types.Integer | types.SliceType) for part in index_parts)
    if expression.op == "call":
        return not isinstance(state.typemap[expression.func.name], types.NamedTupleClass)
    return bool(expression.op != "static_getitem")


class _QuickFlags(Flags):  # type: ignore[misc]
    """Compiler flags that are read all at once. Numba reads them one by one each time that it looks up an operator."""

    __slots__ = ()
    _defaults = Flags().values()

    def values(self) -> dict[str, Any]:
        return {**self._defaults, **self._values}


class _CalleeCompiler(CompilerBase):  # type: ignore[misc]
    """Numba's nopython pipeline, less the passes that kernels do not need, and with `_SkipReferenceCounts`."""

    def define_pipelines(self) -> list[Any]:
        # Numba compiles its own `min`, `np.zeros` and the like anew for each set of flags that a caller has.
        flags = ConfigStack().top()
        for flag in _FLAGS_HIDDEN_FROM_CALLEES:
            flags.discard(flag)
        flags.__class__ = _QuickFlags
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [(step, purpose) for step, purpose in pipeline.passes if step.name() not in _SKIPPED_PASSES]
        pipeline.add_pass_after(_SkipReferenceCounts, NoPythonSupportedFeatureValidation)
        pipeline.finalize()
        return [pipeline]


class _KernelCompiler(_CalleeCompiler):
    """The pipeline of a kernel that gets machine code of its own."""

    def define_pipelines(self) -> list[Any]:
        _announce_compiling()
        self.state.library = _OptimisedOnceLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


@cache
def _announce_compiling() -> None:
    """Tell a user at a terminal, once, why there is a wait."""
    if not is_helper() and sys.stderr and sys.stderr.isatty():
        print(COMPILING_NOTICE, file=sys.stderr, flush=True)


class _StopTheClock(event.Listener):  # type: ignore[misc]
    """Stops the clock of time limits while Numba compiles anything, so that users' kernels are treated like ours."""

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
