"""The Numba backend's random numbers for the small updates."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.elementary import exp_negative, log
from nrr_torch.kernels.numba.generator import Generator
from nrr_torch.kernels.numba.tape import empty, perform
from nrr_torch.kernels.numba.tracing import Array, Variable, repeat_while, span
from nrr_torch.kernels.numba.values import LANES, at_least, at_most, constant, fma, index, where


@kernel
def _fill_normal(key: Array, out: Array) -> None:
    for chain in span(out.shape[0]):
        generator = Generator(key, chain, index(0))
        for start in span(out.shape[1], step=2 * LANES):
            for half, normal in enumerate(generator.normals()):
                out.store_within(normal, chain, start + half * LANES)


@kernel
def _fill_uniform(key: Array, out: Array) -> None:
    for chain in span(out.shape[0]):
        generator = Generator(key, chain, index(0))
        for start in span(out.shape[1], step=LANES):
            out.store_within(at_most(generator.uniform(), 1 - 2.0**-24), chain, start)


@kernel
def _fill_gamma(key: Array, shapes: Array, out: Array) -> None:
    """Marsaglia and Tsang's (2000) method, with a shape under 1 drawn through shape + 1."""
    for chain in span(out.shape[0]):
        generator = Generator(key, chain, index(0))
        for start in span(out.shape[1], step=LANES):
            shape = shapes.load_within(chain, start)
            mode = where(shape < 1.0, at_least(shape, 0.0) + 1.0, shape) - 1 / 3
            drawn = Variable(constant(-1.0))
            for _ in repeat_while(lambda drawn=drawn: (drawn.value < 0.0).count() > 0):  # type: ignore[misc]
                normal = generator.normals()[0]
                step = normal / (mode * 9.0).sqrt()
                root = step + 1.0
                # The log acceptance is 3 mode (log(1 + s) - s + s^2/2 - s^3/3), whose terms
                # cancel at a large shape: there, take what remains of the series instead.
                direct = log(at_least(root, 1e-30)) - step * fma(step, fma(step, 1 / 3, -0.5), 1.0)
                series = constant(0.0)
                for power in range(10, 3, -1):
                    series = fma(series, -step, -1 / power)
                rest = where(abs(step) < 0.15, series * (step * step) * (step * step), direct)
                refused = (root <= 0.0) | (log(generator.uniform()) > mode * rest * 3.0)
                proposed = where(refused, -1.0, mode * root * root * root)
                drawn.value = where(drawn.value < 0.0, proposed, drawn.value)
            shrink = exp_negative(log(generator.uniform()) / shape)
            out.store_within(drawn.value * where(shape < 1.0, shrink, 1.0), chain, start)


class CounterStream:
    """A sweep's random numbers. Each call is numbered, and draws from a stream of its own."""

    def __init__(self, seed: int, chains: range, sweep: int) -> None:
        self._chains, self._calls = len(chains), 0
        self._key = np.array([seed % 2**32, seed >> 32, chains.start, sweep, 0], np.uint32)

    def move_to(self, chains: range, sweep: int) -> None:
        """Change the chains and the sweep, where recorded calls will find them."""
        assert len(chains) == self._chains
        self._key[2:4] = chains.start, sweep

    def rewound(self) -> "CounterStream":
        """Number the calls from the start again."""
        self._calls = 0
        return self

    def next_key(self) -> np.ndarray:
        """The key for one call of a kernel."""
        self._calls += 1
        number = np.array([0, 0, 0, 0, self._calls], np.uint32)
        perform(np.add, self._key, number, key := empty([5], np.uint32))
        return key

    def _filled(self, fill: Callable[..., None], shape: tuple[int, ...]) -> Tensor:
        perform(fill, self.next_key(), out := empty([self._chains, math.prod(shape)]))
        return torch.from_numpy(out.reshape(self._chains, *shape))

    def normal(self, *shape: int) -> Tensor:
        return self._filled(_fill_normal, shape)

    def uniform(self, *shape: int) -> Tensor:
        return self._filled(_fill_uniform, shape)

    def gamma(self, shape: Tensor, rate: Tensor) -> Tensor:
        out = empty([self._chains, math.prod(rate.shape[1:])])
        perform(np.copyto, out.reshape(rate.shape), shape.numpy())
        perform(_fill_gamma, self.next_key(), out, out)
        return torch.from_numpy(out.reshape(rate.shape)) / rate
