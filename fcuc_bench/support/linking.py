"""The two ways in which one kernel calls another, as Numba types."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from fcuc_bench.support.compiling import compile_part, is_counted

_PLAIN_RESULTS = {None: types.none, float: types.float64, int: types.int64, bool: types.boolean}


def merged_call(function: Callable[..., Any], *, inline: bool) -> Any:
    """The callee is compiled with its caller, and becomes a part of it."""
    compiled = cache(partial(compile_part, function, inline=inline))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = compiled(signature.args)
        context.add_linking_libs([callee.library])
        if not is_counted(context, signature.return_type):
            values = _lent(context, builder, signature.args, values)
        return context.call_internal(builder, callee.fndesc, callee.signature, values)

    return _function_type(function.__name__, lambda arguments: compiled(arguments).signature.return_type, generate)


def result_type(function: Callable[..., Any]) -> Any:
    return _PLAIN_RESULTS[function.__annotations__["return"]]


def late_call(function: Callable[..., Any], address_of: Callable[[Any], int]) -> Any:
    """The first call goes back to Python for the callee's address, and keeps it. `address_of` must pickle."""
    result = result_type(function)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slot = cgutils.add_global_variable(builder.module, cgutils.intp_t, builder.module.get_unique_name("callee"))
        slot.linkage = "internal"
        slot.initializer = cgutils.intp_t(0)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            builder.store(_ask_python(context, builder, partial(address_of, result(*signature.args))), slot)
        pointer = context.call_conv.get_function_type(result, signature.args).as_pointer()
        callee = builder.inttoptr(builder.load(slot), pointer)
        values = _lent(context, builder, signature.args, values)
        status, value = context.call_conv.call_function(builder, callee, result, signature.args, values)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return value

    return _function_type(function.__name__, lambda _: result, generate)


def _lent(context: Any, builder: Any, kinds: Sequence[Any], values: Sequence[Any]) -> list[Any]:
    """The same values with no owners, for a callee that returns no array. It then counts no references to them."""
    lent = []
    for kind, value in zip(kinds, values, strict=True):
        if isinstance(kind, types.Array):
            place = context.data_model_manager[kind].get_field_position("meminfo")
            value = builder.insert_value(value, value.type.elements[place](None), place)
        elif isinstance(kind, types.BaseTuple):
            for place, part in enumerate(_lent(context, builder, kind, cgutils.unpack_tuple(builder, value))):
                value = builder.insert_value(value, part, place)
        lent.append(value)
    return lent


def _ask_python(context: Any, builder: Any, question: Callable[[], int]) -> Any:
    """Code that takes the GIL and calls `question`. An exception leaves the kernel."""
    python = context.get_python_api(builder)
    held = python.gil_ensure()

    def leave_if_null(value: Any) -> None:
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, value)):
            python.gil_release(held)
            context.call_conv.return_exc(builder)

    asked = python.unserialize(python.serialize_object(question))
    leave_if_null(asked)
    answer = python.call_function_objargs(asked, [])
    python.decref(asked)
    leave_if_null(answer)
    number = python.long_as_longlong(answer)
    python.decref(answer)
    python.gil_release(held)
    return number


def _function_type(name: str, result_of: Callable[[tuple[Any, ...]], Any], generate: Callable[..., Any]) -> Any:
    def generic(_: Any, given: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        # Numba would compile a callee again for each constant that it is handed.
        arguments = tuple(map(types.unliteral, given))
        return None if keywords else result_of(arguments)(*arguments)

    lower_builtin(generate, types.VarArg(types.Any))(generate)
    return types.Function(type(name, (AbstractTemplate,), {"key": generate, "generic": generic}))
