"""Sweeps that are captured once and then replayed, as CUDA graphs."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nrr_torch.chains.sampler import Acceptance, ChainState, Sampler
from nrr_torch.kernels.protocol import Capturing

# Of each tensor in a buffer, in bytes. It is what CUDA's allocator gives.
_ALIGNMENT = 512


class _Slot(NamedTuple):
    """Where one field of a state lies in a buffer."""

    dtype: torch.dtype
    shape: torch.Size
    strides: tuple[int, ...]
    offset: int  # in elements of `dtype`


def _lay_out(state: ChainState) -> tuple[dict[str, _Slot], int]:
    """A slot for each field, one after another, and the bytes that they take in all."""
    slots = {}
    size = 0
    for name, values in state.tensors().items():
        strides = values.contiguous().stride()
        slots[name] = _Slot(values.dtype, values.shape, strides, offset=size // values.itemsize)
        size += math.ceil(values.nbytes / _ALIGNMENT) * _ALIGNMENT
    return slots, size


class GraphedSweeps:
    """A graph for each phase of the sweeps.

    A graph always works on the same addresses. So the state lies in one buffer, and each graph ends
    by writing the next state over it. The caller gets a copy of that buffer.
    """

    @torch.inference_mode()
    def __init__(self, sampler: Sampler, numbers: range, start: ChainState) -> None:
        assert isinstance(sampler.kernels, Capturing) and sampler.period
        self._sampler = sampler
        self._rng: Any = sampler.stream(numbers, 0)
        self._slots, size = _lay_out(start)
        self._buffer = torch.zeros(size, dtype=torch.uint8, device=sampler.device)
        self._state = self._state_in(self._buffer)
        self._write(start)
        # The state that was last handed out, while the buffer still holds the same values.
        self._last_result: ChainState | None = None

        # The phase of each sweep in a period. Sweeps of one phase share a graph.
        self._phases = [sampler.phase(number) for number in range(sampler.period)]
        phases = list(dict.fromkeys(self._phases))
        # The tensors in which each graph leaves its report.
        self._acceptance: dict[int, Acceptance] = {phase: {} for phase in phases}
        works = [partial(self._sweep_in_place, phase) for phase in phases]
        self._graphs = dict(zip(phases, sampler.kernels.capture(works), strict=True))
        # The graphs hold the addresses of the kernels' tensors, which `observe` would free.
        self._kept_alive = dict(vars(sampler.kernels))

    def _state_in(self, buffer: Tensor) -> ChainState:
        """The state whose fields are views on a buffer of bytes."""
        dtypes = {slot.dtype for slot in self._slots.values()}
        typed = {dtype: buffer.view(dtype) for dtype in dtypes}
        tensors = {
            name: typed[slot.dtype].as_strided(slot.shape, slot.strides, slot.offset)
            for name, slot in self._slots.items()
        }
        return self._sampler.state(tensors)

    def _write(self, state: ChainState) -> None:
        """Put a state in the buffer."""
        for name, destination in self._state.tensors().items():
            values = getattr(state, name)
            if values is not destination:
                destination.copy_(values)

    def _sweep_in_place(self, phase: int) -> None:
        """The work that a graph captures."""
        state, acceptance = self._sampler.sweep(self._state, self._rng.rewound(), phase)
        self._write(state)
        self._acceptance[phase] = acceptance

    @torch.inference_mode()
    def __call__(
        self, state: ChainState, numbers: range, number: int
    ) -> tuple[ChainState, Acceptance]:
        """Make sweep `number` of the chains `numbers`. Later sweeps leave the result alone."""
        if state is not self._last_result:
            self._write(state)
        # A replay that fails leaves the buffer half written.
        self._last_result = None
        phase = self._phases[number % len(self._phases)]
        self._rng.move_to(numbers, number)
        self._graphs[phase]()
        acceptance = {move: shares.clone() for move, shares in self._acceptance[phase].items()}
        self._last_result = self._state_in(self._buffer.clone())
        return self._last_result, acceptance
