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
    tail = scaled_tail(abs(z)) * exp_negative(z * z * -0.5)
    return where(z < 0.0, tail, 1.0 - tail)


def _any_sin(x: Value) -> Value:
    x = fma(call("floor", fma(x, 0.5 / math.pi, 0.5)), -2 * math.pi, x)
    return sin(at_least(at_most(x, math.pi - x), -math.pi - x))


def _sinh(x: Value) -> Value:
    """For x > 0. Near 0 the difference would lose its digits."""
    small, square = exp_negative(-x), x * x
    series = x * fma(fma(square, 1 / 120, 1 / 6), square, 1.0)
    return where(x < 0.25, series, (1.0 / small - small) * 0.5)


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
    """`out` is [2, draws, points, pairs], and each field [draws or 1, points or 1, pairs]."""
    for draw in span(out.shape[1]):
        for point in span(out.shape[2]):
            rows = [x.part(draw % x.shape[0], point % x.shape[1]) for x in fields]
            for pair in span(out.shape[3], step=LANES):
                predictor = ProductPredictor(*(row.load_within(pair) for row in rows))
                values = logistic_mean.by_expansion(predictor, rank.to(FLOAT), _MATHS)
                for part, value in enumerate(values):
                    out.store_within(value, part, draw, point, pair)


@kernel
def _invert(rank: Value, nodes: Value, out: Array, *fields: Array) -> None:
    for first in span(out.shape[0], step=LANES):
        predictor = ProductPredictor(*(x.load_within(first) for x in fields))
        step = logistic_mean.inversion_step(predictor, rank.to(FLOAT), _MATHS)
        total = Variable(constant(0.0))
        for node in span(nodes):
            t = step * (node.to(FLOAT) + 0.5)
            total.value += logistic_mean.integrand(predictor, rank.to(FLOAT), t, _MATHS)
        out.store_within(fma(total.value, step, 0.5), first)


def by_expansion(predictor: ProductPredictor, rank: int) -> tuple[Tensor, Tensor]:
    """For float32 [draws, points, pairs] on the CPU."""
    out = torch.empty(2, *predictor.inner.shape, dtype=torch.float32)
    arrays = (np.array(x.numpy(), ndmin=3, copy=None) for x in predictor)
    whole = (x if x.shape[2] == out.shape[3] else x.repeat(out.shape[3], 2) for x in arrays)
    _expand(float(rank), out.numpy(), *map(np.ascontiguousarray, whole))
    return out[0], out[1]


def by_inversion(predictor: ProductPredictor, rank: int) -> Tensor:
    """For float32 vectors of one length."""
    out, nodes = torch.empty_like(predictor.inner), logistic_mean.inversion_nodes(rank)
    _invert(float(rank), nodes, out.numpy(), *(x.numpy() for x in predictor))
    return out
