"""Sweeps that are captured once and then replayed: as CUDA graphs, or as tapes on the CPU."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nrr_torch.chains.sampler import Acceptance, ChainState, Sampler
from nrr_torch.errors import warn
from nrr_torch.kernels.protocol import Capturing
from nrr_torch.kernels.self_check import describe

# Of each tensor in a buffer, in bytes. It is what CUDA's allocator gives.
_ALIGNMENT = 512
_COMPARED = 64


class _Captured(NamedTuple):
    sampler: Sampler
    chains: int
    graphs: "GraphedSweeps | None"


def graphed(
    sampler: Sampler, numbers: range, start: ChainState, sweeps: int = 0
) -> "GraphedSweeps | None":
    """A graph for each phase of the sweeps, if the sampler allows it and so many `sweeps` repay it.

    Batches of chains that take turns share one set, for a set keeps a whole sweep's memory.
    """
    holder = sampler.kernels
    if not (sampler.period and isinstance(holder, Capturing)):
        return None
    kept = holder.captured
    if not (kept and kept.sampler is sampler and kept.chains == len(numbers)):
        if not holder.worth_capturing(len(numbers), sweeps):
            return None
        kept = holder.captured = None
        graphs = _checked_graphs(sampler, sampler.period, numbers, start)
        holder.captured = _Captured(sampler, len(numbers), graphs)
    return holder.captured.graphs


def release_graphs(sampler: Sampler) -> None:
    """Their memory is freed once no batch uses them."""
    if isinstance(sampler.kernels, Capturing):
        sampler.kernels.captured = None


def _checked_graphs(
    sampler: Sampler, period: int, numbers: range, start: ChainState
) -> "GraphedSweeps | None":
    """None, with a warning, if they fail or differ from plain sweeps."""
    # Every phase, but not as the sweep that is captured, so a number fixed at the capture shows.
    # The plain sweeps come first, so that the graphs can have their memory.
    start = sampler.state({name: value.contiguous() for name, value in start.tensors().items()})
    expected = {
        number: _sample(sampler.sweep(start, sampler.stream(numbers, number), number)[0])
        for number in {period + sampler.phase(each) for each in range(period)}
    }
    # On the CPU a run may go between replays and plain sweeps, and its draws must not show where.
    rtol, atol = (0, 0) if sampler.device.type == "cpu" else (1e-3, 1e-4)
    try:
        graphs = GraphedSweeps(sampler, period, numbers, start)
        found = {number: _sample(graphs(start, numbers, number)[0]) for number in expected}
        if all(torch.allclose(found[n], expected[n], rtol, atol, equal_nan=True) for n in found):
            return graphs
        fault = "a replay differed from the sweep itself"
    except (RuntimeError, TypeError, ValueError) as error:
        fault = describe(error)
    warn(
        f"The sweep could not be captured for replay ({fault}). Launching its kernels one by one, "
        "which is slower."
    )
    return None


def _sample(state: ChainState) -> Tensor:
    """The first few values of every field of every chain."""
    fields = state.tensors().values()
    return torch.cat([value.flatten(1)[:, :_COMPARED].float() for value in fields], 1)


class GraphedSweeps:
    """The graphs read a state from a buffer, and end by writing the next one over it."""

    @torch.inference_mode()
    def __init__(self, sampler: Sampler, period: int, numbers: range, start: ChainState) -> None:
        assert isinstance(sampler.kernels, Capturing)
        self._sampler = sampler
        self._phases = [*map(sampler.phase, range(period))]
        self._acceptance: dict[int, Acceptance] = {phase: {} for phase in self._phases}
        self._rng: Any = sampler.stream(numbers, 0)
        self._layout, size = {}, 0
        for name, value in start.tensors().items():
            strides = value.contiguous().stride()
            self._layout[name] = value.dtype, (value.shape, strides, size // value.itemsize)
            size += -(-value.nbytes // _ALIGNMENT) * _ALIGNMENT
        self._buffer = torch.zeros(size, dtype=torch.uint8, device=sampler.device)
        self._state = self._read(self._buffer)
        self._last: ChainState | None = None
        self._write(start)
        works = {phase: partial(self._work, phase) for phase in self._phases}
        self._replays = dict(zip(works, sampler.kernels.capture([*works.values()]), strict=True))
        # The graphs hold the addresses of the kernels' tensors, which `observe` would free.
        self._held = dict(vars(sampler.kernels))

    def _read(self, buffer: Tensor) -> ChainState:
        typed = {dtype: buffer.view(dtype) for dtype in {x for x, _ in self._layout.values()}}
        return self._sampler.state(
            {name: typed[dtype].as_strided(*at) for name, (dtype, at) in self._layout.items()}
        )

    def _write(self, state: ChainState) -> None:
        for name, place in self._state.tensors().items():
            if (value := getattr(state, name)) is not place:
                place.copy_(value)

    def _work(self, phase: int) -> None:
        state, shares = self._sampler.sweep(self._state, self._rng.rewound(), phase)
        self._write(state)
        self._acceptance[phase] = shares

    @torch.inference_mode()
    def __call__(
        self, state: ChainState, numbers: range, number: int
    ) -> tuple[ChainState, Acceptance]:
        """Make sweep `number` of the chains `numbers`. Later sweeps leave the result alone."""
        if state is not self._last:
            self._write(state)
        self._last = None
        self._rng.move_to(numbers, number)
        self._replays[phase := self._phases[number % len(self._phases)]]()
        self._last = self._read(self._buffer.clone())
        return self._last, {move: x.clone() for move, x in self._acceptance[phase].items()}
