"""Elementwise operations on strided arrays. IEEE 754 fixes their results, so they equal torch's."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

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
    "min": at_least,
    "max": at_most,
    "where": lambda chosen, x, y: where(chosen.equals(0), y, x),
}
_MOST_AXES = 6


def _rows(layout: Array, arrays: tuple[Array, ...]) -> Any:
    """A loop that gives each array from the start of a row onward."""

    def within(axis: int, offsets: list[Value]) -> Any:
        if axis == _MOST_AXES - 1:
            yield [array.flat(at) for array, at in zip(arrays, offsets, strict=True)]
            return
        for at in span(layout.item(0, axis)):
            moved = [x + at * layout.item(n, axis) for n, x in enumerate(offsets, 1)]
            yield from within(axis + 1, moved)

    return within(0, [index(0)] * len(arrays))


@kernel
def _apply(number: int, like: Array, layout: Array, *arrays: Array) -> None:
    """`layout` has the shape and then each array's strides. The first array takes the results,
    which are worked out in the type of `like`.
    """
    operation = [*OPERATIONS.values()][number]
    length, *steps = (layout.item(n, _MOST_AXES - 1) for n in range(len(arrays) + 1))
    dense = steps[0].equals(1)
    for step in steps[1:]:
        dense = dense & (step <= 1)
    whole = where(dense, length // LANES * LANES, 0)
    for out, *given in _rows(layout, arrays):
        # A value that a row repeats is loaded as a whole vector from here.
        sources = [x.or_spread(step.equals(0)) for x, step in zip(given, steps[1:], strict=True)]
        for at in span(whole, step=LANES):
            values = (x.load(at * step) for x, step in zip(sources, steps[1:], strict=True))
            out.store(operation(*(x.to(like.kind) for x in values)), at)
        for at in span(length, whole):
            values = (x.item(at * step) for x, step in zip(given, steps[1:], strict=True))
            out.store(operation(*(x.to(like.kind) for x in values)), at * steps[0])


@kernel
def _pick(stride: Value, layout: Array, *arrays: Array) -> None:
    length, *steps = (layout.item(n, _MOST_AXES - 1) for n in range(4))
    for out, values, places in _rows(layout, arrays):
        for at in span(length):
            place = at * steps[1] + places.item(at * steps[2]) * stride
            out.store(values.item(place), at * steps[0])


def _laid_out(*arrays: np.ndarray) -> list[np.ndarray]:
    """The kernels' `layout`, and each array's first element. The first array gives the shape."""
    shape = arrays[0].shape
    strides = [
        [0] * (len(shape) - x.ndim)
        + [step // x.itemsize * (size > 1) for size, step in zip(x.shape, x.strides, strict=True)]
        for x in arrays
    ]
    # In the order of the results' memory, and joined where every array allows it.
    axes: list[list[int]] = []
    for size, *steps in sorted(zip(shape, *strides, strict=True), key=lambda axis: -axis[1]):
        if axes and axes[-1][1:] == [step * size for step in steps]:
            axes[-1] = [axes[-1][0] * size, *steps]
        elif size != 1:
            axes.append([size, *steps])
    if len(axes) > _MOST_AXES:
        raise ValueError(f"an array has more than {_MOST_AXES} axes")
    axes = [[1] + [0] * len(arrays)] * (_MOST_AXES - len(axes)) + axes
    return [np.array(axes).T.copy(), *(x[(*[slice(1)] * x.ndim, None)].reshape(1) for x in arrays)]


def elementwise(name: str, out: np.ndarray, *given: Any, dtype: Any = None) -> list[partial]:
    """The calls that broadcast arrays or numbers into `out`, by way of `dtype` or else its own."""
    if not out.size:
        return []
    like = np.empty(0, dtype or out.dtype)
    arrays = (x if isinstance(x, np.ndarray) else np.array(x, like.dtype) for x in given)
    return [partial(_apply, fixed([*OPERATIONS].index(name)), like, *_laid_out(out, *arrays))]


def gather(out: np.ndarray, values: np.ndarray, axis: int, places: np.ndarray) -> list[partial]:
    """As `np.take_along_axis`, with no check of the places."""
    if not out.size:
        return []
    first = values[tuple(slice(1 if n == axis else size) for n, size in enumerate(out.shape))]
    return [partial(_pick, values.strides[axis] // out.itemsize, *_laid_out(out, first, places))]
