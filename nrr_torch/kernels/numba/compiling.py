"""The decorator that compiles a kernel.

The Python function is run once, on stand-ins for its arguments, and emits native code as it goes.
That is the kernel's **body**. Numba compiles, caches and calls a small **entry**, which calls it.
"""

import hashlib
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from nrr_torch.kernels.numba.tracing import Array
from nrr_torch.kernels.numba.values import BUILDER, Value

Kernel = Callable[..., None]


def _hash_of_sources() -> str:
    """A digest of every file that has code or constants which the kernels trace."""
    folder = Path(__file__).parent
    package = folder.parents[1]
    files = [
        *sorted(folder.glob("*.py")),
        package / "kernels" / "logistic_mean.py",
        package / "kernels" / "polya_gamma.py",
        package / "kernels" / "rotations.py",
        package / "design" / "weighted.py",
    ]
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


# Numba would notice a change to this file only, so the cached code is named for all its sources.
_SOURCES = _hash_of_sources()


def kernel(function: Callable[..., None]) -> Kernel:
    """The function as native code, which takes NumPy arrays and releases the GIL.

    It is compiled at first use, and again for each new set of argument types.
    """

    # An intrinsic is Numba's way to emit LLVM instructions directly. Given the types of its
    # arguments, it returns its own signature and the function that emits its code.
    @intrinsic
    def call_body(typing_context: Any, argument_types: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> ir.Value:
            body = _trace_body(function, context, builder.module, argument_types)
            on_stack = cgutils.alloca_once_value(builder, given[0])
            builder.call(body, [on_stack])
            return context.get_dummy_value()

        return types.none(argument_types), emit

    # A closure over `call_body` would get a new cache key in every process; a global does not.
    entry_globals = {"call_body": call_body, "__name__": __name__}
    entry = FunctionType(_entry_template.__code__, entry_globals)
    entry.__name__ = entry.__qualname__ = f"{function.__name__}_{_SOURCES}"
    try:
        return numba.njit(entry, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:
        # There is no folder to keep the cache in.
        return numba.njit(entry, nogil=True, error_model="numpy")


def _entry_template(*arguments: Any) -> None:
    """The code of every entry. Each kernel has a copy, with a `call_body` of its own."""
    call_body(arguments)  # type: ignore[name-defined]  # noqa: F821


def _trace_body(
    function: Callable[..., None], context: Any, module: ir.Module, argument_types: Any
) -> ir.Function:
    """The code that the function emits. It takes the address of a struct of its arguments."""
    struct_type = context.get_value_type(argument_types)
    body_type = ir.FunctionType(ir.VoidType(), [struct_type.as_pointer()])
    body = ir.Function(module, body_type, module.get_unique_name(function.__name__))
    body.linkage = "internal"
    # Otherwise each spilled vector straddles two cache lines.
    body.attributes.alignstack = 64
    body.attributes.add("noinline")
    builder = ir.IRBuilder(body.append_basic_block())

    values = cgutils.unpack_tuple(builder, builder.load(body.args[0]))
    stand_ins = [
        _stand_in(context, builder, numba_type, value)
        for numba_type, value in zip(argument_types, values, strict=True)
    ]
    token = BUILDER.set(builder)
    try:
        function(*stand_ins)
    finally:
        BUILDER.reset(token)
    builder.ret_void()
    return body


def _stand_in(
    context: Any, builder: ir.IRBuilder, numba_type: types.Type, value: ir.Value
) -> int | Value | Array:
    """What a traced function sees of one argument."""
    if isinstance(numba_type, types.BaseTuple):
        # It was made by `fixed`.
        return len(numba_type)
    if not isinstance(numba_type, types.Array):
        return Value(value)
    if numba_type.layout != "C":
        raise TypeError("Kernels take C-contiguous arrays.")
    array = context.make_array(numba_type)(context, builder, value)
    shape = [Value(size) for size in cgutils.unpack_tuple(builder, array.shape)]
    return Array(array.data, context.get_data_type(numba_type.dtype), shape)
