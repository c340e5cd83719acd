"""The decorator that compiles a kernel, and calls of kernels that native code can make again.

A kernel becomes two native functions:

- its **body**, which is whatever the Python function emits when it is traced. Every body has the
  same type: it takes the address of a struct that holds its arguments.
- its **entry**, which Numba compiles, caches and calls from Python. It takes a note and then the
  kernel's arguments.

A **note** is a call that is written down: the body's address, followed by that struct. `play` makes
a list of such calls without Python. The length of the note tells the entry what to do:

| The note's length | The entry |
|---|---|
| 0 | calls the body now |
| just what the call needs | writes the call into it |
| any other | does neither |

In each case it returns the length that the call needs.
"""

import hashlib
import math
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from nrr_torch.kernels.numba.tracing import Array, span
from nrr_torch.kernels.numba.values import BUILDER, BYTE, INDEX, Value

_ADDRESS = BYTE.as_pointer()
_BODY = ir.FunctionType(ir.VoidType(), [_ADDRESS])
# In place of a note. A real one has at least two words.
_CALL_NOW = np.empty(0, np.int64)
_MEASURE_ONLY = np.empty(1, np.int64)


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


class Kernel:
    """A traced function, compiled at first use. It takes NumPy arrays, and releases the GIL."""

    def __init__(self, function: Callable[..., None]) -> None:
        self._entry = _compile_entry(function)

    def __call__(self, *arguments: Any) -> None:
        self._entry(_CALL_NOW, *arguments)

    def note(self, *arguments: Any) -> np.ndarray:
        """A call with these arguments, written down for `play`.

        It has only the arrays' addresses, so the caller must keep them alive.
        """
        words = self._entry(_MEASURE_ONLY, *arguments)
        note = np.empty(words, np.int64)
        self._entry(note, *arguments)
        return note


kernel = Kernel


def _entry_template(note: np.ndarray, *arguments: Any) -> int:
    """The code of every entry. Each kernel has a copy, with a `dispatch` of its own."""
    return dispatch(note, arguments)  # type: ignore[name-defined]  # noqa: F821


def _compile_entry(function: Callable[..., None]) -> Any:
    """The kernel's entry, which Numba compiles for each new set of argument types."""

    # An intrinsic is Numba's way to emit LLVM instructions directly. Given the types of its
    # arguments, it returns its own signature and the function that emits its code.
    @intrinsic
    def dispatch(typing_context: Any, note_type: Any, argument_types: Any) -> Any:
        def emit(context: Any, builder: ir.IRBuilder, signature: Any, given: Any) -> ir.Value:
            note_value, arguments = given
            note = context.make_array(note_type)(context, builder, note_value)
            body = _trace_body(function, context, builder.module, argument_types)
            return _emit_entry(context, builder, note, body, arguments)

        return types.int64(note_type, argument_types), emit

    # A closure over `dispatch` would get a new cache key in every process; a global does not.
    entry_globals = {"dispatch": dispatch, "__name__": __name__}
    entry = FunctionType(_entry_template.__code__, entry_globals)
    entry.__name__ = entry.__qualname__ = f"{function.__name__}_{_SOURCES}"
    try:
        return numba.njit(entry, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:
        # There is no folder to keep the cache in.
        return numba.njit(entry, nogil=True, error_model="numpy")


def _emit_entry(
    context: Any, builder: ir.IRBuilder, note: Any, body: ir.Function, arguments: ir.Value
) -> ir.Value:
    """Emit the choice between calling the body and noting the call. Gives the note's length."""
    call = cgutils.make_anonymous_struct(builder, [body, arguments])
    words = INDEX(math.ceil(context.get_abi_sizeof(call.type) / 8))

    note_is_empty = cgutils.is_null(builder, note.nitems)
    with builder.if_then(note_is_empty):
        on_stack = cgutils.alloca_once_value(builder, arguments)
        builder.call(body, [builder.bitcast(on_stack, _ADDRESS)])

    note_fits = builder.icmp_signed("==", note.nitems, words)
    with builder.if_then(note_fits):
        builder.store(call, builder.bitcast(note.data, call.type.as_pointer()), align=8)
    return words


def _trace_body(
    function: Callable[..., None], context: Any, module: ir.Module, argument_types: Any
) -> ir.Function:
    """Run the Python function once, on stand-ins for its arguments, and give the code it emits."""
    body = ir.Function(module, _BODY, module.get_unique_name(function.__name__))
    body.linkage = "internal"
    # Otherwise each spilled vector straddles two cache lines.
    body.attributes.alignstack = 64
    body.attributes.add("noinline")
    builder = ir.IRBuilder(body.append_basic_block())

    struct_type = context.get_value_type(argument_types)
    struct = builder.load(builder.bitcast(body.args[0], struct_type.as_pointer()), align=8)
    values = cgutils.unpack_tuple(builder, struct)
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


@kernel
def play(notes: Array, starts: Array) -> None:
    """Make the calls whose notes begin at these places."""
    builder = BUILDER.get()
    for number in span(starts.shape[0]):
        start = starts.item(number)
        body = builder.inttoptr(notes.item(start).ir, _BODY.as_pointer())
        arguments = builder.bitcast(notes.address((start + 1,)), _ADDRESS)
        builder.call(body, [arguments])
