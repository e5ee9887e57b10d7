"""A Numba type for a SIMD vector of eight floats, with which a kernel works on eight outages or hours at once.

Each of the eight places is a lane. `+ - * /` and the functions here act lane by lane, and a plain number stands for
the same value in every lane. LLVM lowers the type to whatever vector instructions the processor has.

The public functions are Numba intrinsics, which only kernels can call. Numba runs each while it compiles the caller,
with a typing context (`_`, which callers leave out) and the types of the arguments. It returns its signature and a
function that emits the LLVM code. The docstrings say what that code does.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8
Lanes = Any

_SignatureAndEmitter = tuple[Any, Callable[..., Any]]
_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
# This flag lets LLVM fuse a multiplication and an addition into one instruction.
_ALLOW_FUSING = ("contract",)
# The same decorator, with a type that mypy accepts.
_intrinsic: Callable[[Callable[..., _SignatureAndEmitter]], Any] = intrinsic


class _LanesType(types.Type):  # type: ignore[misc]
    """The Numba type of a vector of lanes."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, numba_type: models.PrimitiveModel(manager, numba_type, _LLVM_VECTOR))


@_intrinsic
def load(_: Any, array: Any, row: Any) -> _SignatureAndEmitter:
    """Return one row of a C-ordered float64 array of shape (rows, WIDTH), as lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), emit


@_intrinsic
def store(_: Any, array: Any, row: Any, lanes: Any) -> _SignatureAndEmitter:
    """Write lanes into one row of a C-ordered float64 array of shape (rows, WIDTH)."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _row_pointer(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), emit


@_intrinsic
def splat(_: Any, value: Any) -> _SignatureAndEmitter:
    """Return lanes that all hold this number."""
    return _vector_operation(_LANES, lambda builder, vector: vector, value)


@_intrinsic
def if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> _SignatureAndEmitter:
    """Return `then if a > b else otherwise` in each lane."""
    return _vector_operation(_LANES, _emit_if_above, a, b, then, otherwise)


@_intrinsic
def larger(_: Any, a: Any, b: Any) -> _SignatureAndEmitter:
    """Return the larger of two values in each lane."""
    return _vector_operation(_LANES, lambda builder, x, y: _emit_if_above(builder, x, y, x, y), a, b)


@_intrinsic
def smaller(_: Any, a: Any, b: Any) -> _SignatureAndEmitter:
    """Return the smaller of two values in each lane."""
    return _vector_operation(_LANES, lambda builder, x, y: _emit_if_above(builder, y, x, x, y), a, b)


@_intrinsic
def square_root(_: Any, value: Any) -> _SignatureAndEmitter:
    """Return the square root of each lane."""

    def emit(builder: Any, vector: Any) -> Any:
        function_type = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR])
        llvm_sqrt = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(llvm_sqrt, [vector])

    return _vector_operation(_LANES, emit, value)


@_intrinsic
def any_above(_: Any, a: Any, b: Any) -> _SignatureAndEmitter:
    """True if a > b in at least one lane."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", x, y), ir.IntType(WIDTH))
        return cgutils.is_not_null(builder, bits)

    return _vector_operation(types.boolean, emit, a, b)


def _vector_operation(result_type: Any, emit_vectors: Callable[..., Any], *argument_types: Any) -> _SignatureAndEmitter:
    """Return an intrinsic's parts. It turns its arguments into vectors, and calls `emit_vectors(builder, *vectors)`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vectors = [
            _as_vector(context, builder, value, numba_type)
            for value, numba_type in zip(arguments, signature.args, strict=True)
        ]
        return emit_vectors(builder, *vectors)

    return result_type(*argument_types), emit


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    """Emit code that copies a plain number into every lane. A vector is returned as it is."""
    if numba_type == _LANES:
        return value
    vector = ir.Constant(_LLVM_VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        number = context.cast(builder, value, numba_type, types.float64)
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _row_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emit the address of `array[row]`, where these are the first two arguments."""
    array, row = arguments[:2]
    data = context.make_array(signature.args[0])(context, builder, array).data
    return builder.gep(builder.bitcast(data, _LLVM_VECTOR.as_pointer()), [row])


def _emit_if_above(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _define_operator(python_operator: Any, llvm_instruction: str) -> None:
    """Make an arithmetic operator compile to a vector instruction wherever one of its operands is lanes."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        return getattr(builder, llvm_instruction)(x, y, flags=_ALLOW_FUSING)

    @_intrinsic
    def apply(_: Any, a: Any, b: Any) -> _SignatureAndEmitter:
        return _vector_operation(_LANES, emit, a, b)

    # Numba calls the outer function with the operands' types, and compiles the inner one.
    overload(python_operator)(lambda a, b: (lambda a, b: apply(a, b)) if _LANES in (a, b) else None)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
