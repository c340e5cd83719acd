"""The Triton backend's random numbers for the small updates."""

import math

import torch
import triton
import triton.language as tl
from torch import Tensor

from nrr_torch.kernels.triton.generator import (
    CALLS,
    gamma,
    normal,
    polya_gamma,
    random_words,
    uniform,
)
from nrr_torch.kernels.triton.launch import kernel, launch, tile


@kernel
def fill(
    out: tl.tensor,
    parameter: tl.tensor,
    key: tl.tensor,
    call: tl.tensor,
    per_chain: tl.tensor,
    count: tl.tensor,
    law: tl.constexpr,
    block: tl.constexpr,
) -> None:
    """Fill `out` [chains, per_chain]. `parameter` has its shape, for a law that takes one."""
    place = tl.program_id(0).to(tl.int64) * block + tl.arange(0, block)
    inside = place < count
    chain = place // per_chain
    element = place % per_chain
    if law == "gamma":
        drawn = gamma(tl.load(parameter + place, inside, 1.0), key, call, chain, element)
    elif law == "polya_gamma":
        tilt = tl.load(parameter + place, inside, 0.0)
        drawn = polya_gamma(tilt, inside, key, call, chain, element)
    else:
        first, second, _, _ = random_words(key, call, chain, element, tl.full((), 0, tl.int32))
        drawn = normal(first, second) if law == "normal" else uniform(first)
    tl.store(out + place, drawn, inside)


class DeviceStream:
    """A sweep's random numbers. Each call is numbered, and draws from a stream of its own.

    The seed, the first chain and the sweep are read from `key`, on the device. So a captured
    sweep draws afresh whenever it is replayed after `move_to`.
    """

    def __init__(self, seed: int, chains: range, sweep: int, device: torch.device) -> None:
        self._chains = len(chains)
        # A copy from the host would wait for the device. Filling does not.
        self.key = torch.full((3,), seed, dtype=torch.int64, device=device)
        self._first_chain: int | None = None
        self.move_to(chains, sweep)
        self._calls = 0

    def move_to(self, chains: range, sweep: int) -> None:
        """Change the chains and the sweep on the device, where captured calls will find them."""
        assert len(chains) == self._chains
        if chains.start != self._first_chain:
            self._first_chain = chains.start
            self.key[1].fill_(chains.start)
        self.key[2].fill_(sweep)

    def rewound(self) -> "DeviceStream":
        """Number the calls from the start again. Nothing changes on the device."""
        self._calls = 0
        return self

    def next_call(self) -> int:
        """The number for one launch of a kernel."""
        self._calls += 1
        assert self._calls < CALLS
        return self._calls

    def _draw(self, law: str, shape: tuple[int, ...], parameter: Tensor | None = None) -> Tensor:
        """Draw [chains, *shape] from one of the laws of `fill`."""
        out = self.key.new_empty((self._chains, *shape), dtype=torch.float32)
        parameter = out if parameter is None else parameter.float().expand_as(out).contiguous()
        call = self.next_call()
        count = out.numel()
        if count:
            block = tile(count, 128)
            arguments = (out, parameter, self.key, call, math.prod(shape), count, law, block)
            launch(fill, out.device, (triton.cdiv(count, block),), *arguments)
        return out

    def normal(self, *shape: int) -> Tensor:
        return self._draw("normal", shape)

    def uniform(self, *shape: int) -> Tensor:
        return self._draw("uniform", shape)

    def gamma(self, shape: Tensor, rate: Tensor) -> Tensor:
        return self._draw("gamma", rate.shape[1:], shape) / rate

    def polya_gamma(self, tilt: Tensor) -> Tensor:
        return self._draw("polya_gamma", tilt.shape[1:], tilt)
