"""The Numba backend's random numbers for the small updates."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative, log
from nrr_torch.kernels.numba.generator import Generator
from nrr_torch.kernels.numba.memory import empty
from nrr_torch.kernels.numba.tracing import Array, Variable, repeat_while, span
from nrr_torch.kernels.numba.values import (
    LANES,
    Value,
    at_least,
    at_most,
    constant,
    fma,
    index,
    where,
)

_REJECTED = -1.0


@kernel
def _fill_normal(key: Array, out: Array) -> None:
    for chain in span(out.shape[0]):
        generator = Generator(key, chain, index(0))
        for start in span(out.shape[1], step=2 * LANES):
            first, second = generator.normals()
            out.store_within(first, chain, start)
            out.store_within(second, chain, start + LANES)


@kernel
def _fill_uniform(key: Array, out: Array) -> None:
    for chain in span(out.shape[0]):
        generator = Generator(key, chain, index(0))
        for start in span(out.shape[1], step=LANES):
            out.store_within(at_most(generator.uniform(), 1 - 2.0**-24), chain, start)


@kernel
def _fill_gamma(key: Array, shapes: Array, out: Array) -> None:
    for chain in span(out.shape[0]):
        generator = Generator(key, chain, index(0))
        for start in span(out.shape[1], step=LANES):
            drawn = _draw_gamma(shapes.load_within(chain, start), generator)
            out.store_within(drawn, chain, start)


def _draw_gamma(shape: Value, generator: Generator) -> Value:
    """Gamma(shape, 1) draws, by Marsaglia and Tsang's (2000) method.

    A shape under 1 is drawn as shape + 1, and then multiplied by uniform^(1 / shape).
    """
    centre = where(shape < 1.0, at_least(shape, 0.0) + 1.0, shape) - 1 / 3
    drawn = Variable(constant(_REJECTED))
    for _ in repeat_while(lambda: (drawn.value < 0.0).count() > 0):
        proposed = _propose_gamma(centre, generator)
        drawn.value = where(drawn.value < 0.0, proposed, drawn.value)
    shrinkage = exp_negative(log(generator.uniform()) / shape)
    return drawn.value * where(shape < 1.0, shrinkage, 1.0)


def _propose_gamma(centre: Value, generator: Generator) -> Value:
    """centre (1 + s)^3 for a normal s of variance 1 / (9 centre), or _REJECTED."""
    normal, _ = generator.normals()
    s = normal / (centre * 9.0).sqrt()
    root = s + 1.0
    # The log acceptance is 3 centre (log(1 + s) - s + s^2/2 - s^3/3), whose terms cancel at a large
    # shape: there, take what remains of the series instead.
    direct = log(at_least(root, 1e-30)) - s * fma(s, fma(s, 1 / 3, -0.5), 1.0)
    series = constant(0.0)
    for power in range(10, 3, -1):
        series = fma(series, -s, -1 / power)
    remainder = where(abs(s) < 0.15, series * (s * s) * (s * s), direct)
    rejected = (root <= 0.0) | (log(generator.uniform()) > centre * remainder * 3.0)
    return where(rejected, _REJECTED, centre * root * root * root)


class CounterStream:
    """A sweep's random numbers. Each call is numbered, and draws from a stream of its own."""

    def __init__(self, seed: int, chains: range, sweep: int) -> None:
        self._chains = len(chains)
        self._calls = 0
        self._words = [seed % 2**32, seed >> 32, chains.start, sweep]

    def next_key(self) -> np.ndarray:
        """The key for one call of a kernel: the words that `Generator` takes."""
        self._calls += 1
        return np.array([*self._words, self._calls], np.uint32)

    def _filled(self, fill: Callable[..., None], shape: tuple[int, ...]) -> Tensor:
        key = self.next_key()
        out = empty([self._chains, math.prod(shape)])
        fill(key, out)
        return torch.from_numpy(out.reshape(self._chains, *shape))

    def normal(self, *shape: int) -> Tensor:
        return self._filled(_fill_normal, shape)

    def uniform(self, *shape: int) -> Tensor:
        return self._filled(_fill_uniform, shape)

    def gamma(self, shape: Tensor, rate: Tensor) -> Tensor:
        # The shapes are broadcast into `out`, where each is then replaced by its draw.
        out = empty([self._chains, math.prod(rate.shape[1:])])
        np.copyto(out.reshape(rate.shape), shape.numpy())
        _fill_gamma(self.next_key(), out, out)
        return torch.from_numpy(out.reshape(rate.shape)) / rate
