"""Entrywise formulas as kernels. Torch makes a pass over memory for each step, and these make one.

A formula is written for tensors. Here it is traced with `_Lanes` in their place.
"""

import hashlib
import inspect
import operator
from collections.abc import Callable
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.kernels.numba import elementary
from nrr_torch.kernels.numba.compiling import Kernel, kernel
from nrr_torch.kernels.numba.strides import layout_of, row_layout, rows_of
from nrr_torch.kernels.numba.tracing import Array, span
from nrr_torch.kernels.numba.values import FLOAT, LANES, Value, at_least, at_most, fma, where


def _method(function: Callable[..., Value]) -> Callable[..., "_Lanes"]:
    """A method of `_Lanes`, from a function of `Value`s and numbers."""

    def apply(*operands: Any) -> "_Lanes":
        return _Lanes(function(*(getattr(operand, "value", operand) for operand in operands)))

    return apply


class _Lanes:
    """One vector of a kernel, with the methods of a tensor that a formula may use."""

    def __init__(self, value: Value) -> None:
        self.value = value

    __add__ = __radd__ = _method(operator.add)
    __mul__ = __rmul__ = _method(operator.mul)
    __sub__ = _method(operator.sub)
    __truediv__ = _method(operator.truediv)
    __rsub__ = _method(lambda right, left: left - right)
    __gt__ = _method(operator.gt)

    square = _method(lambda x: x * x)
    sqrt = _method(Value.sqrt)
    log = _method(elementary.log)
    # It is as exact above 0, up to where float32 ends.
    exp = _method(lambda x: elementary.exp_negative(at_most(x, 88.0)))
    clamp_min = _method(at_least)
    clamp_max = _method(at_most)
    lerp = _method(lambda start, end, weight: fma(weight, end, (1 - weight) * start))
    where = _method(lambda chosen, condition, other: where(condition, chosen, other))


def _as_tuple(results: Any) -> tuple[Any, ...]:
    return results if isinstance(results, tuple) else (results,)


@cache
def _compiled(formula: Callable[..., Any], operands: int) -> tuple[Kernel, int]:
    """A formula's kernel, and its number of results.

    The kernel takes a layout, and the addresses of the results and then of the operands.
    """
    results = len(_as_tuple(formula(*torch.ones(operands))))

    def fill(layout: Array, addresses: Array) -> None:
        count = results + operands
        arrays = tuple(Array.at(addresses.item(number), FLOAT) for number in range(count))
        length, steps = row_layout(layout, count)
        for rows in rows_of(layout, arrays):
            given = zip(rows[results:], steps[results:], strict=True)
            sources = [(row.or_spread(step.equals(0)), step) for row, step in given]
            for start in span(length, step=LANES):
                # The last vector overlaps the one before it.
                at = at_most(start, length - LANES)
                lanes = [_Lanes(row.load(at * step)) for row, step in sources]
                for row, result in zip(rows, _as_tuple(formula(*lanes)), strict=False):
                    row.store(result.value, at)

    # The compiled code is cached under this name.
    source = Path(inspect.getfile(formula)).read_bytes()
    fill.__name__ = f"{formula.__name__}_{hashlib.sha256(source).hexdigest()[:12]}"
    return kernel(fill), results


@lru_cache(256)
def _plan(results: int, *operands: tuple[torch.Size, tuple[int, ...]]) -> tuple[Any, Any]:
    """For operands of these shapes and strides, the results' shape and the kernel's layout.

    There is no layout if its rows would not be whole vectors of adjacent or repeated values.
    """
    shape = np.broadcast_shapes(*(shape for shape, _ in operands))
    of_results = [(shape, torch.empty(shape, device="meta").stride())] * results
    layout = layout_of([*of_results, *operands])
    length, *steps = layout[:, -1]
    return shape, layout if length >= LANES and max(steps) == 1 else None


def _fused(formula: Callable[..., Any], *operands: Tensor) -> Any:
    assert all(operand.dtype == torch.float32 for operand in operands)
    fill, count = _compiled(formula, len(operands))
    shape, layout = _plan(count, *((operand.shape, operand.stride()) for operand in operands))
    if layout is None:
        return formula(*operands)
    results = tuple(operands[0].new_empty(shape) for _ in range(count))
    fill(layout, np.array([tensor.data_ptr() for tensor in results + operands], np.int64))
    return results if count > 1 else results[0]


def fuse(formula: Callable[..., Any]) -> Callable[..., Any]:
    """`Kernels.fused`."""
    return partial(_fused, formula)
