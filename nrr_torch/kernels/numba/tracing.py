"""Loops, variables and arrays for traced values.

A run-time loop is a generator that yields once. It emits the loop's head, lets the Python `for`
emit the body, and then emits the loop's end.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from nrr_torch.kernels.numba.values import (
    BUILDER,
    BYTE,
    INDEX,
    LANES,
    WIDE,
    WORD,
    Value,
    call_intrinsic,
    constant,
    index,
    lane_numbers,
    pack,
    shaped,
    shuffle,
)

Position = Value | int


def span(start: Position, stop: Position | None = None, step: int = 1) -> Iterator[Value]:
    """A loop at run time, with the arguments of `range`."""
    if stop is None:
        start, stop = 0, start
    limits = [index(limit).ir for limit in (start, stop, step)]
    with cgutils.for_range_slice(BUILDER.get(), *limits) as (position, _):
        yield Value(position)


def repeat_while(condition: Callable[[], Value]) -> Iterator[None]:
    """A while loop at run time."""
    builder = BUILDER.get()
    test = builder.append_basic_block("test")
    body = builder.append_basic_block("body")
    end = builder.append_basic_block("end")
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch(condition().ir, body, end)
    builder.position_at_end(body)
    yield
    builder.branch(test)
    builder.position_at_end(end)


def when(condition: Value) -> AbstractContextManager[Any]:
    """A branch at run time."""
    return BUILDER.get().if_then(condition.ir)


def pieces_of(count: Value, size: Position) -> Value:
    """How many pieces of `size` it takes to hold `count` things."""
    return (count + (size - 1)) // size


class Variable:
    """A value that changes inside a run-time loop. LLVM keeps it in a register."""

    def __init__(self, initial: Value) -> None:
        self.slot = cgutils.alloca_once(BUILDER.get(), initial.ir.type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(BUILDER.get().load(self.slot))

    @value.setter
    def value(self, new: Value) -> None:
        BUILDER.get().store(new.ir, self.slot)


class Array:
    """A C-contiguous array. Vectors run along the last axis; positions left out are zero."""

    def __init__(self, data: ir.Value, kind: ir.Type, shape: list[Value]) -> None:
        self._data = data
        self.kind = kind
        self.shape = shape

    @classmethod
    def at(cls, address: Value, kind: ir.Type) -> "Array":
        """Everything from an address onward, as one axis."""
        return cls(BUILDER.get().inttoptr(address.ir, kind.as_pointer()), kind, [index(0)])

    def address(self, at: tuple[Position, ...], width: int | None = None) -> ir.Value:
        """A pointer to the scalar at a position, or to the vector that starts there."""
        offset = index(0)
        for axis, size in enumerate(self.shape):
            offset = offset * size + index(at[axis] if axis < len(at) else 0)
        builder = BUILDER.get()
        address = builder.gep(self._data, [offset.ir])
        return builder.bitcast(address, shaped(self.kind, width).as_pointer())

    def part(self, *at: Position) -> "Array":
        """The array under some leading positions."""
        return Array(self.address(at), self.kind, self.shape[len(at) :])

    def after(self, rows: Position) -> "Array":
        """The array without its first rows."""
        return Array(self.address((rows,)), self.kind, [self.shape[0] - rows, *self.shape[1:]])

    def tiled(self) -> "Array":
        """The same array, with the compiler told that its last axis is one vector long."""
        return Array(self._data, self.kind, [*self.shape[:-1], index(LANES)])

    def reshaped(self, *shape: Position) -> "Array":
        """The start of the same memory, in another shape."""
        return Array(self._data, self.kind, [index(size) for size in shape])

    def flat(self, *at: Position) -> "Array":
        """Everything from a position onward, as one axis."""
        return Array(self.address(at), self.kind, [index(0)])

    def or_spread(self, chosen: Value) -> "Array":
        """The same array or, if `chosen`, one vector with its first element in every lane."""
        builder = BUILDER.get()
        repeated = Variable(self.item().spread())
        repeated_data = builder.bitcast(repeated.slot, self._data.type)
        return Array(builder.select(chosen.ir, repeated_data, self._data), self.kind, self.shape)

    def item(self, *at: Position) -> Value:
        """The scalar at a position."""
        return Value(BUILDER.get().load(self.address(at)))

    def load(self, *at: Position, width: int = LANES) -> Value:
        """The vector that starts at a position."""
        return Value(BUILDER.get().load(self.address(at, width), align=1))

    def store(self, value: Value, *at: Position) -> None:
        """Store a scalar or a whole vector, in the array's type."""
        BUILDER.get().store(value.to(self.kind).ir, self.address(at, value.width), align=1)

    def prefetch(self, *at: Position) -> None:
        """Start to bring a position into the cache. It may lie outside the array."""
        builder = BUILDER.get()
        pointer = BYTE.as_pointer()
        signature = ir.FunctionType(ir.VoidType(), [pointer, WORD, WORD, WORD])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        address = builder.bitcast(self.address(at), pointer)
        # For reading, into the second-level cache, as data.
        builder.call(function, [address, WORD(0), WORD(2), WORD(1)])

    def _lanes_inside(self, at: tuple[Position, ...]) -> Value:
        return lane_numbers() < (self.shape[-1] - index(at[-1])).to(WORD)

    def load_within(self, *at: Position) -> Value:
        """A vector that may run past the end of the last axis, where it is zero."""
        zero = constant(0, self.kind)
        arguments = [self.address(at, LANES), WORD(1), self._lanes_inside(at).ir, zero.ir]
        return Value(call_intrinsic("masked.load", zero, zero.ir.type, arguments))

    def store_within(self, value: Value, *at: Position) -> None:
        """Store the lanes that lie within the last axis."""
        value = value.to(self.kind)
        # A masked store is many times slower than a plain one on some machines.
        all_inside = self.shape[-1] - index(at[-1]) >= LANES
        with BUILDER.get().if_else(all_inside.ir, likely=True) as (plain, masked):
            with plain:
                self.store(value, *at)
            with masked:
                arguments = [value.ir, self.address(at, LANES), WORD(1), self._lanes_inside(at).ir]
                call_intrinsic("masked.store", value, ir.VoidType(), arguments)

    def store_chosen(self, value: Value, chosen: Value, at: Value) -> None:
        """Store the chosen lanes one after another. The rest of that vector may be overwritten."""
        if WIDE:
            # The instruction that packs and stores at once is many times slower on AMD's Zen 4.
            arguments = [value.ir, value.ir, chosen.ir]
            packed = call_intrinsic("x86.avx512.mask.compress", value, value.ir.type, arguments)
            self.store(Value(packed), at)
            return
        for half in (range(8), range(8, LANES)):
            chosen_in_half = shuffle(chosen, half)
            self.store(pack(shuffle(value, half), chosen_in_half), at)
            at = at + chosen_in_half.count()


def claim(counter: Array, units: Value) -> Iterator[Value]:
    """A loop over the units of work that this thread wins from a counter shared by all."""

    def take() -> Value:
        address = counter.address(())
        return Value(BUILDER.get().atomic_rmw("add", address, INDEX(1), "monotonic"))

    unit = Variable(take())
    for _ in repeat_while(lambda: unit.value < units):
        yield unit.value
        unit.value = take()


def claim_pieces(counter: Array, chains: Value, pieces: Value) -> Iterator[tuple[Value, Value]]:
    """As `claim`, where each chain has so many pieces of work. It gives the chain and the piece."""
    for unit in claim(counter, chains * pieces):
        yield unit // pieces, unit % pieces


def fixed(number: int) -> tuple[int, ...]:
    """Pass a number to a kernel as a Python int: the kernel is compiled once for each.

    Numba compiles anew for each type, and a tuple's length is part of its type.
    """
    return (0,) * number
