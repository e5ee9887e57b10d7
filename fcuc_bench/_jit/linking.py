"""The two ways in which one kernel calls another. Each is a Numba type, which generates the LLVM code of the call."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from fcuc_bench._jit.compiling import compile_callee

_NUMBA_TYPES = {None: types.none, float: types.float64, int: types.int64, bool: types.boolean}


def merged_call(function: Callable[..., Any], *, inline: bool) -> Any:
    """Return the Numba type of a callee that is compiled with its caller, and becomes a part of it."""
    compiled_for = cache(partial(compile_callee, function, inline=inline))

    def return_type_for(argument_types: tuple[Any, ...]) -> Any:
        return compiled_for(argument_types).signature.return_type

    def generate_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        callee = compiled_for(signature.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, callee.signature, arguments)

    return _function_type(function.__name__, return_type_for, generate_call)


def separate_call(function: Callable[..., Any], address_of: Callable[[Any], int]) -> Any:
    """Return the Numba type of a callee that is compiled separately, and called through a pointer.

    The first call goes back to Python, where `address_of(signature)` compiles the callee, and keeps the address for
    later calls. `address_of` is stored with the caller's machine code, so it must pickle.
    """
    return_type = _NUMBA_TYPES[function.__annotations__["return"]]

    def generate_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = cgutils.add_global_variable(builder.module, cgutils.intp_t, builder.module.get_unique_name("callee"))
        address.linkage = "internal"
        address.initializer = cgutils.intp_t(0)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(address))):
            find_address = partial(address_of, return_type(*signature.args))
            builder.store(_call_python(context, builder, find_address), address)
        pointer_type = context.call_conv.get_function_type(return_type, signature.args).as_pointer()
        callee = builder.inttoptr(builder.load(address), pointer_type)
        status, result = context.call_conv.call_function(builder, callee, return_type, signature.args, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            context.call_conv.return_status_propagate(builder, status)
        return result

    return _function_type(function.__name__, lambda _: return_type, generate_call)


def _call_python(context: Any, builder: Any, function: Callable[[], int]) -> Any:
    """Generate code that takes the GIL, calls a Python function, and gives its result as an integer.

    If the function raises an exception, the kernel ends with it.
    """
    python = context.get_python_api(builder)
    gil_state = python.gil_ensure()

    def raise_if_null(python_object: Any) -> None:
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, python_object)):
            python.gil_release(gil_state)
            context.call_conv.return_exc(builder)

    function_object = python.unserialize(python.serialize_object(function))
    raise_if_null(function_object)
    result_object = python.call_function_objargs(function_object, [])
    python.decref(function_object)
    raise_if_null(result_object)
    result = python.long_as_longlong(result_object)
    python.decref(result_object)
    python.gil_release(gil_state)
    return result


def _function_type(
    name: str, return_type_for: Callable[[tuple[Any, ...]], Any], generate_call: Callable[..., Any]
) -> Any:
    """Return a Numba function type that takes any positional arguments, and whose calls `generate_call` writes."""

    def signature_for(_: Any, given_types: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if keywords:
            return None
        # With literal types, Numba would compile a callee again for each constant that it is handed.
        argument_types = tuple(map(types.unliteral, given_types))
        return return_type_for(argument_types)(*argument_types)

    lower_builtin(generate_call, types.VarArg(types.Any))(generate_call)
    template = type(name, (AbstractTemplate,), {"key": generate_call, "generic": signature_for})
    return types.Function(template)
