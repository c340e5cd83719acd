"""Elementwise operations on strided arrays. IEEE 754 fixes their results, so they equal torch's.

A kernel takes only contiguous arrays. So each array is passed as its first element, and one table,
the `layout` [1 + arrays, _MOST_AXES], holds the shape and then each array's strides in elements.
A row is a run along the last axis.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tracing import Array, fixed, span
from nrr_torch.kernels.numba.values import LANES, Value, at_least, at_most, index, where

OPERATIONS: dict[str, Callable[..., Value]] = {
    "copy": lambda x: x,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "abs": abs,
    "lt": lambda x, y: where(x < y, 1.0, 0.0),
    "ne": lambda x, y: where(x.equals(y), 0.0, 1.0),
    # These two are named for the keywords of `clamp`.
    "min": at_least,
    "max": at_most,
    "where": lambda chosen, x, y: where(chosen.equals(0), y, x),
}
_MOST_AXES = 6
_LAST_AXIS = _MOST_AXES - 1


def rows_of(layout: Array, arrays: tuple[Array, ...]) -> Iterator[list[Array]]:
    """Nested loops over every axis but the last, which give each array from a row's start on."""

    def from_axis(axis: int, offsets: list[Value]) -> Iterator[list[Array]]:
        if axis == _LAST_AXIS:
            yield [array.flat(offset) for array, offset in zip(arrays, offsets, strict=True)]
            return
        for at in span(layout.item(0, axis)):
            moved = [offset + at * layout.item(1 + n, axis) for n, offset in enumerate(offsets)]
            yield from from_axis(axis + 1, moved)

    return from_axis(0, [index(0)] * len(arrays))


def row_layout(layout: Array, arrays: int) -> tuple[Value, list[Value]]:
    """The length of a row, and each array's stride along it."""
    return layout.item(0, _LAST_AXIS), [layout.item(1 + n, _LAST_AXIS) for n in range(arrays)]


@kernel
def _apply(number: int, like: Array, layout: Array, *arrays: Array) -> None:
    """Fill the first array by operation `number` on the others, in the type of `like`."""
    operation = list(OPERATIONS.values())[number]
    length, (out_step, *steps) = row_layout(layout, len(arrays))
    # Vectors serve where the results are adjacent, and each operand is adjacent or repeated.
    use_vectors = out_step.equals(1)
    for step in steps:
        use_vectors = use_vectors & (step <= 1)
    in_vectors = where(use_vectors, length // LANES * LANES, 0)

    for out, *rows in rows_of(layout, arrays):
        operands = list(zip(rows, steps, strict=True))
        # A value that a row repeats is loaded as a whole vector from here.
        vector_operands = [(row.or_spread(step.equals(0)), step) for row, step in operands]
        for at in span(in_vectors, step=LANES):
            values = [row.load(at * step).to(like.kind) for row, step in vector_operands]
            out.store(operation(*values), at)
        for at in span(in_vectors, length):
            values = [row.item(at * step).to(like.kind) for row, step in operands]
            out.store(operation(*values), at * out_step)


@kernel
def _pick(stride: Value, layout: Array, *arrays: Array) -> None:
    """Fill the first array from the second, at the third's places along an axis of this stride."""
    length, (out_step, value_step, place_step) = row_layout(layout, len(arrays))
    for out, values, places in rows_of(layout, arrays):
        for at in span(length):
            place = at * value_step + places.item(at * place_step) * stride
            out.store(values.item(place), at * out_step)


class _Axis(NamedTuple):
    size: int
    steps: list[int]  # each array's stride, in elements


# An array's shape, and its strides in elements.
Geometry = tuple[Sequence[int], Sequence[int]]


def _steps(geometry: Geometry, axes: int) -> list[int]:
    """An array's strides, with 0 for each axis along which it is broadcast."""
    own = [stride if size > 1 else 0 for size, stride in zip(*geometry, strict=True)]
    return [0] * (axes - len(own)) + own


def layout_of(arrays: Sequence[Geometry]) -> np.ndarray:
    """The kernels' table for these arrays. The first gives the shape, and takes the results."""
    shape, _ = arrays[0]
    steps_by_array = [_steps(array, len(shape)) for array in arrays]
    axes = [_Axis(size, steps) for size, *steps in zip(shape, *steps_by_array, strict=True)]

    # In the order of the results' memory, and joined where every array allows it.
    axes.sort(key=lambda axis: -axis.steps[0])
    joined: list[_Axis] = []
    for axis in axes:
        continues_last = joined and joined[-1].steps == [step * axis.size for step in axis.steps]
        if continues_last:
            joined[-1] = _Axis(joined[-1].size * axis.size, axis.steps)
        elif axis.size != 1:
            joined.append(axis)
    if len(joined) > _MOST_AXES:
        raise ValueError(f"an array has more than {_MOST_AXES} axes")

    padding = [_Axis(1, [0] * len(arrays))] * (_MOST_AXES - len(joined))
    return np.array([[axis.size, *axis.steps] for axis in padding + joined]).T.copy()


def _layout(*arrays: np.ndarray) -> np.ndarray:
    return layout_of([(x.shape, [stride // x.itemsize for stride in x.strides]) for x in arrays])


def _first_element(array: np.ndarray) -> np.ndarray:
    """A contiguous view [1] that has the array's address."""
    corner = [slice(1)] * array.ndim
    # The new axis keeps an array with no axes from becoming a scalar.
    return array[(*corner, None)].reshape(1)


def elementwise(name: str, out: np.ndarray, *given: Any, dtype: Any = None) -> list[partial]:
    """The calls that broadcast arrays or numbers into `out`, by way of `dtype` or else its own."""
    if not out.size:
        return []
    like = np.empty(0, dtype or out.dtype)
    operands = [x if isinstance(x, np.ndarray) else np.array(x, like.dtype) for x in given]
    arrays = [out, *operands]
    number = fixed(list(OPERATIONS).index(name))
    return [partial(_apply, number, like, _layout(*arrays), *map(_first_element, arrays))]


def gather(out: np.ndarray, values: np.ndarray, axis: int, places: np.ndarray) -> list[partial]:
    """The calls that do as `np.take_along_axis`, with no check of the places."""
    if not out.size:
        return []
    # Position 0 of the axis. The kernel adds each place, times the axis's stride.
    origin = values[tuple(slice(1 if n == axis else size) for n, size in enumerate(out.shape))]
    arrays = [out, origin, places]
    stride = values.strides[axis] // out.itemsize
    return [partial(_pick, stride, _layout(*arrays), *map(_first_element, arrays))]
