"""Sweeps that are captured once and then replayed: as CUDA graphs, or as tapes on the CPU."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from nrr_torch.chains.sampler import Acceptance, ChainState, Sampler
from nrr_torch.kernels.protocol import Capturing

# Of each tensor in a buffer, in bytes. It is what CUDA's allocator gives.
_ALIGNMENT = 512


class GraphedSweeps:
    """The graphs read a state from a buffer, and end by writing the next one over it."""

    @torch.inference_mode()
    def __init__(self, sampler: Sampler, numbers: range, start: ChainState) -> None:
        assert isinstance(sampler.kernels, Capturing) and sampler.period
        self._sampler = sampler
        self._phases = [*map(sampler.phase, range(sampler.period))]
        self._acceptance: dict[int, Acceptance] = {phase: {} for phase in self._phases}
        self._rng: Any = sampler.stream(numbers, 0)
        self._layout, size = {}, 0
        for name, value in start.tensors().items():
            strides = value.contiguous().stride()
            self._layout[name] = value.dtype, (value.shape, strides, size // value.itemsize)
            size += -(-value.nbytes // _ALIGNMENT) * _ALIGNMENT
        self._buffer = torch.zeros(size, dtype=torch.uint8, device=sampler.device)
        self.state = self._read(self._buffer)
        self._last: ChainState | None = None
        self.write(start)
        works = {phase: partial(self._work, phase) for phase in self._phases}
        self._replays = dict(zip(works, sampler.kernels.capture([*works.values()]), strict=True))
        # The graphs hold the addresses of the kernels' tensors, which `observe` would free.
        self._held = dict(vars(sampler.kernels))

    def _read(self, buffer: Tensor) -> ChainState:
        typed = {dtype: buffer.view(dtype) for dtype in {x for x, _ in self._layout.values()}}
        return self._sampler.state(
            {name: typed[dtype].as_strided(*at) for name, (dtype, at) in self._layout.items()}
        )

    def write(self, state: ChainState) -> None:
        for name, place in self.state.tensors().items():
            if (value := getattr(state, name)) is not place:
                place.copy_(value)

    def _work(self, phase: int) -> None:
        state, shares = self._sampler.sweep(self.state, self._rng.rewound(), phase)
        self.write(state)
        self._acceptance[phase] = shares

    def replay(self, numbers: range, number: int) -> Acceptance:
        """Make sweep `number` over `state`, whose chains are `numbers`."""
        self._rng.move_to(numbers, number)
        self._replays[phase := self._phases[number % len(self._phases)]]()
        return {move: x.clone() for move, x in self._acceptance[phase].items()}

    @torch.inference_mode()
    def __call__(
        self, state: ChainState, numbers: range, number: int, goal: int = 0
    ) -> tuple[ChainState, Acceptance]:
        """As `Replays` says."""
        if state is not self._last:
            self.write(state)
        self._last = None
        acceptance = self.replay(numbers, number)
        self._last = self._read(self._buffer.clone())
        return self._last, acceptance
