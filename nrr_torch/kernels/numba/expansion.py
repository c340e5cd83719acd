"""The expansion of `kernels/logistic_mean.py` in one pass, where torch takes a hundred."""

import numpy as np
import torch
from torch import Tensor

from nrr_torch.kernels.logistic_mean import ProductPredictor, by_expansion
from nrr_torch.kernels.numba.elementary import exp_negative
from nrr_torch.kernels.numba.normal import scaled_tail
from nrr_torch.kernels.numba.tracing import Array, kernel, span
from nrr_torch.kernels.numba.values import FLOAT, LANES, Value, at_least, at_most, where


def _normal(z: Value, limit: float) -> tuple[Value, Value, Value]:
    z = at_most(at_least(z, -limit), limit)
    bell = exp_negative(z * z * -0.5)
    tail = scaled_tail(abs(z)) * bell
    return z, bell, where(z < 0.0, tail, 1.0 - tail)


@kernel
def _expand(rank: Value, out: Array, *fields: Array) -> None:
    """`out` is [2, draws, points, pairs], and each field [draws or 1, points or 1, pairs]."""
    for draw in span(out.shape[1]):
        for point in span(out.shape[2]):
            rows = [x.part(draw % x.shape[0], point % x.shape[1]) for x in fields]
            for pair in span(out.shape[3], step=LANES):
                predictor = ProductPredictor(*(row.load_within(pair) for row in rows))
                for part, value in enumerate(by_expansion(predictor, rank.to(FLOAT), _normal)):
                    out.store_within(value, part, draw, point, pair)


def expand(predictor: ProductPredictor, rank: int) -> tuple[Tensor, Tensor]:
    """`by_expansion`, for float32 [draws, points, pairs] on the CPU."""
    out = torch.empty(2, *predictor.inner.shape, dtype=torch.float32)
    arrays = (np.array(x.numpy(), ndmin=3, copy=None) for x in predictor)
    whole = (x if x.shape[2] == out.shape[3] else x.repeat(out.shape[3], 2) for x in arrays)
    _expand(float(rank), out.numpy(), *map(np.ascontiguousarray, whole))
    return out[0], out[1]
