"""A Numba type for eight floats side by side, so that eight outages, or hours, are worked out for the price of one.

`+ - * /` work on lanes, and a plain number stands for the same value in each. LLVM lowers the type to
whatever vector instructions the processor has.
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

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_FUSE = ("contract",)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == _LANES:
        return value
    vector = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(WIDTH):
        number = context.cast(builder, value, kind, types.float64)
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _on_lanes(result: Any, emit: Callable[..., Any], *kinds: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, kind) for value, kind in pairs))

    return result(*kinds), generate


def _row(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.gep(builder.bitcast(array.data, _VECTOR.as_pointer()), [values[1]])


def _load(_: Any, array: Any, row: Any) -> tuple[Any, Any]:
    """One row of a C-ordered float64 array of shape (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_row(context, builder, signature, values), align=8)

    return _LANES(array, types.intp), generate


def _store(_: Any, array: Any, row: Any, lanes: Any) -> tuple[Any, Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _row(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _LANES), generate


def _splat(_: Any, value: Any) -> tuple[Any, Any]:
    return _on_lanes(_LANES, lambda builder, vector: vector, value)


def _select(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, otherwise)


def _if_above(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> tuple[Any, Any]:
    """`then if a > b else otherwise`, lane by lane."""
    return _on_lanes(_LANES, _select, a, b, then, otherwise)


def _larger(_: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return _on_lanes(_LANES, lambda builder, x, y: _select(builder, x, y, x, y), a, b)


def _smaller(_: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return _on_lanes(_LANES, lambda builder, x, y: _select(builder, y, x, x, y), a, b)


def _root(_: Any, a: Any) -> tuple[Any, Any]:
    def emit(builder: Any, x: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), [x])

    return _on_lanes(_LANES, emit, a)


def _any_above(_: Any, a: Any, b: Any) -> tuple[Any, Any]:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(">", x, y), ir.IntType(WIDTH))
        return cgutils.is_not_null(builder, bits)

    return _on_lanes(types.boolean, emit, a, b)


def _define_operator(symbol: Any, instruction: str) -> None:
    def apply(_: Any, a: Any, b: Any) -> tuple[Any, Any]:
        return _on_lanes(_LANES, lambda builder, x, y: getattr(builder, instruction)(x, y, flags=_FUSE), a, b)

    compiled = intrinsic(apply)
    overload(symbol)(lambda a, b: (lambda a, b: compiled(a, b)) if _LANES in (a, b) else None)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")

load = intrinsic(_load)
store = intrinsic(_store)
splat = intrinsic(_splat)
if_above = intrinsic(_if_above)
larger = intrinsic(_larger)
smaller = intrinsic(_smaller)
any_above = intrinsic(_any_above)
root = intrinsic(_root)
