"""The two methods of `kernels/logistic_mean.py`, each in one pass where torch takes hundreds."""

import math
from types import SimpleNamespace

import numpy as np
import torch
from torch import Tensor

from nrr_torch.kernels import logistic_mean
from nrr_torch.kernels.logistic_mean import ProductPredictor
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import atan, exp_negative, log, sin
from nrr_torch.kernels.numba.normal import scaled_tail
from nrr_torch.kernels.numba.tracing import Array, Variable, span
from nrr_torch.kernels.numba.values import (
    FLOAT,
    LANES,
    Value,
    at_least,
    at_most,
    call,
    constant,
    fma,
    where,
)


def _ndtr(z: Value) -> Value:
    """The normal distribution function."""
    tail = scaled_tail(abs(z)) * exp_negative(z * z * -0.5)
    return where(z < 0.0, tail, 1.0 - tail)


def _any_sin(x: Value) -> Value:
    """The sine of any angle: it is brought within pi of zero, and then mirrored within pi/2."""
    turns = call("floor", fma(x, 0.5 / math.pi, 0.5))
    x = fma(turns, -2 * math.pi, x)
    return sin(at_least(at_most(x, math.pi - x), -math.pi - x))


def _sinh(x: Value) -> Value:
    """sinh(x) for x > 0. Near 0 it is a series, for the difference would lose its digits."""
    exp_minus_x = exp_negative(-x)
    square = x * x
    series = x * fma(fma(square, 1 / 120, 1 / 6), square, 1.0)
    return where(x < 0.25, series, (1.0 / exp_minus_x - exp_minus_x) * 0.5)


# What the shared formulas use of torch, for traced values.
_MATHS = SimpleNamespace(
    clamp=lambda x, low, high: at_most(at_least(x, low), high),
    special=SimpleNamespace(ndtr=_ndtr),
    exp=exp_negative,
    log=log,
    atan=atan,
    sin=_any_sin,
    sinh=_sinh,
)


@kernel
def _expand(rank: Value, out: Array, *fields: Array) -> None:
    """Fill `out` [2, draws, points, pairs] from fields [draws or 1, points or 1, pairs]."""
    _, draws, points, pairs = out.shape
    for draw in span(draws):
        for point in span(points):
            rows = [field.part(draw % field.shape[0], point % field.shape[1]) for field in fields]
            for pair in span(pairs, step=LANES):
                predictor = ProductPredictor(*(row.load_within(pair) for row in rows))
                mean, kurtosis = logistic_mean.by_expansion(predictor, rank.to(FLOAT), _MATHS)
                out.store_within(mean, 0, draw, point, pair)
                out.store_within(kurtosis, 1, draw, point, pair)


@kernel
def _invert(rank: Value, nodes: Value, out: Array, *fields: Array) -> None:
    """Fill the vector `out` from fields of the same length, by the midpoint rule."""
    for first in span(out.shape[0], step=LANES):
        predictor = ProductPredictor(*(field.load_within(first) for field in fields))
        step = logistic_mean.inversion_step(predictor, rank.to(FLOAT), _MATHS)
        total = Variable(constant(0.0))
        for node in span(nodes):
            t = step * (node.to(FLOAT) + 0.5)
            total.value += logistic_mean.integrand(predictor, rank.to(FLOAT), t, _MATHS)
        out.store_within(fma(total.value, step, 0.5), first)


def _with_every_pair(field: Tensor, pairs: int) -> np.ndarray:
    """A field as a contiguous [draws or 1, points or 1, pairs]."""
    array = np.array(field.numpy(), ndmin=3, copy=None)
    if array.shape[2] != pairs:
        array = array.repeat(pairs, 2)
    return np.ascontiguousarray(array)


def by_expansion(predictor: ProductPredictor, rank: int) -> tuple[Tensor, Tensor]:
    """`logistic_mean.by_expansion`, for float32 [draws, points, pairs] on the CPU."""
    out = torch.empty(2, *predictor.inner.shape, dtype=torch.float32)
    fields = [_with_every_pair(field, pairs=out.shape[3]) for field in predictor]
    _expand(float(rank), out.numpy(), *fields)
    return out[0], out[1]


def by_inversion(predictor: ProductPredictor, rank: int) -> Tensor:
    """`logistic_mean.by_inversion`, for float32 vectors of one length."""
    out = torch.empty_like(predictor.inner)
    fields = [field.numpy() for field in predictor]
    _invert(float(rank), logistic_mean.inversion_nodes(rank), out.numpy(), *fields)
    return out
