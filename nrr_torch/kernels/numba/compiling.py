"""The decorator that compiles a kernel, and calls of kernels that native code can make again."""

import hashlib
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

# Numba would notice a change to this file only, so the cached code is named for all its sources.
_FOLDER, _SHARED = Path(__file__).parent, ("logistic_mean.py", "polya_gamma.py", "rotations.py")
_FILES = [*sorted(_FOLDER.glob("*.py")), *(_FOLDER.parent / name for name in _SHARED)]
_FILES.append(_FOLDER.parents[1] / "design" / "weighted.py")
_SOURCES = hashlib.sha256(b"".join(path.read_bytes() for path in _FILES)).hexdigest()[:12]
# Every kernel's body has this type. It takes the address of its arguments.
_BODY = ir.FunctionType(ir.VoidType(), [BYTE.as_pointer()])
# In place of a note: to make the call now, and to ask only how many words its note takes.
_NOW, _MEASURE = np.empty(0, np.int64), np.empty(1, np.int64)


def _wrap(context: Any, builder: ir.IRBuilder, kind: types.Type, value: ir.Value) -> Any:
    if isinstance(kind, types.BaseTuple):
        return len(kind)
    if not isinstance(kind, types.Array):
        return Value(value)
    if kind.layout != "C":
        raise TypeError("Kernels take C-contiguous arrays.")
    array = context.make_array(kind)(context, builder, value)
    shape = [Value(size) for size in cgutils.unpack_tuple(builder, array.shape)]
    return Array(array.data, context.get_data_type(kind.dtype), shape)


def _trace(function: Callable[..., None], context: Any, module: ir.Module, kinds: Any) -> Any:
    body = ir.Function(module, _BODY, module.get_unique_name(function.__name__))
    # Otherwise each spilled vector straddles two cache lines.
    body.attributes.alignstack, body.linkage = 64, "internal"
    body.attributes.add("noinline")
    token = BUILDER.set(builder := ir.IRBuilder(body.append_basic_block()))
    try:
        given = builder.bitcast(body.args[0], context.get_value_type(kinds).as_pointer())
        values = cgutils.unpack_tuple(builder, builder.load(given, align=8))
        function(*(_wrap(context, builder, *x) for x in zip(kinds, values, strict=True)))
    finally:
        BUILDER.reset(token)
    builder.ret_void()
    return body


def _entry(note: np.ndarray, *arguments: Any) -> int:
    return dispatch(note, arguments)  # type: ignore[name-defined]  # noqa: F821


class Kernel:
    """A traced function, compiled at first use. It takes NumPy arrays, and releases the GIL."""

    def __init__(self, function: Callable[..., None]) -> None:
        @intrinsic
        def dispatch(_: Any, note_kind: Any, kinds: Any) -> Any:
            def emit(context: Any, builder: ir.IRBuilder, _: Any, given: Any) -> Any:
                body = _trace(function, context, builder.module, kinds)
                call = cgutils.make_anonymous_struct(builder, [body, given[1]])
                words = INDEX(-(-context.get_abi_sizeof(call.type) // 8))
                note = context.make_array(note_kind)(context, builder, given[0])
                with builder.if_then(cgutils.is_null(builder, note.nitems)):
                    place = cgutils.alloca_once_value(builder, given[1])
                    builder.call(body, [builder.bitcast(place, *_BODY.args)])
                with builder.if_then(builder.icmp_signed("==", note.nitems, words)):
                    builder.store(call, builder.bitcast(note.data, call.type.as_pointer()), 8)
                return words

            return types.int64(note_kind, kinds), emit

        # A closure over `dispatch` would get a new cache key in every process; a global does not.
        entry = FunctionType(_entry.__code__, {"dispatch": dispatch, "__name__": __name__})
        entry.__name__ = entry.__qualname__ = f"{function.__name__}_{_SOURCES}"
        try:
            self._entry = numba.njit(entry, nogil=True, cache=True, error_model="numpy")
        except RuntimeError:
            # There is no folder to write to.
            self._entry = numba.njit(entry, nogil=True, error_model="numpy")

    def __call__(self, *arguments: Any) -> None:
        self._entry(_NOW, *arguments)

    def note(self, *arguments: Any) -> np.ndarray:
        """Write a call down for `play`: the code's address, and then its arguments.

        It has only the arrays' addresses, so the caller must keep them alive.
        """
        self._entry(note := np.empty(self._entry(_MEASURE, *arguments), np.int64), *arguments)
        return note


kernel = Kernel


@kernel
def play(notes: Array, starts: Array) -> None:
    """Make the calls whose notes begin at these places."""
    builder = BUILDER.get()
    for number in span(starts.shape[0]):
        start = starts.item(number)
        body = builder.inttoptr(notes.item(start).ir, _BODY.as_pointer())
        builder.call(body, [builder.bitcast(notes.address((start + 1,)), *_BODY.args)])
