"""Loops over strided arrays that are broadcast together.

A kernel takes only contiguous arrays. So each array is passed as its first element, and one table,
the `layout` [1 + arrays, _MOST_AXES], holds the shape and then each array's strides in elements.
A row is a run along the last axis.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from nrr_torch.kernels.numba.tracing import Array, span
from nrr_torch.kernels.numba.values import Value, index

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
