"""Whether to capture a sampler's sweeps for replay, and the check that the replays are right."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from nrr_torch.chains.ahead import SweepsAhead
from nrr_torch.chains.graph import GraphedSweeps
from nrr_torch.chains.sampler import Acceptance, ChainState, Sampler
from nrr_torch.errors import warn
from nrr_torch.kernels.protocol import Branching, Capturing
from nrr_torch.kernels.self_check import describe

_COMPARED = 64


class Replays(Protocol):
    def __call__(
        self, state: ChainState, numbers: range, number: int, goal: int = 0
    ) -> tuple[ChainState, Acceptance]:
        """Make sweep `number` of the chains `numbers`. Later sweeps leave the result alone.

        Those up to the sweep `goal` are likely to be asked for next.
        """


class _Captured(NamedTuple):
    sampler: Sampler
    chains: int
    graphs: Replays | None


def graphed(sampler: Sampler, numbers: range, start: ChainState, sweeps: int = 0) -> Replays | None:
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


def _capture(sampler: Sampler, numbers: range, start: ChainState) -> Replays:
    kernels = sampler.kernels
    if isinstance(kernels, Branching) and (branches := kernels.branch(len(numbers))):
        return SweepsAhead(sampler, start, branches)
    return GraphedSweeps(sampler, numbers, start)


def _checked_graphs(
    sampler: Sampler, period: int, numbers: range, start: ChainState
) -> Replays | None:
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
        graphs = _capture(sampler, numbers, start)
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
