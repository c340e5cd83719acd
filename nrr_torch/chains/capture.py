"""Whether to capture a sampler's sweeps for replay, and the check that the replays are right."""

from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.chains.graph import GraphedSweeps
from nrr_torch.chains.sampler import ChainState, Sampler
from nrr_torch.errors import warn
from nrr_torch.kernels.protocol import Capturing
from nrr_torch.kernels.self_check import describe

# A replay is compared with the plain sweep on so many values of each field of each chain.
_COMPARED = 64


class _Captured(NamedTuple):
    """What a backend keeps of a capture."""

    sampler: Sampler
    chains: int
    graphs: GraphedSweeps | None  # None if the capture failed, so that it is not tried again


def graphed(sampler: Sampler, numbers: range, start: ChainState) -> GraphedSweeps | None:
    """The sampler's sweeps as replays, if it and its kernels allow that.

    Batches of chains that take turns share one capture, for each keeps a whole sweep's memory.
    """
    kernels = sampler.kernels
    if not (sampler.period and isinstance(kernels, Capturing) and kernels.can_capture()):
        return None
    if not _serves(kernels.captured, sampler, len(numbers)):
        # The old graphs go first, so that the new ones can have their memory.
        kernels.captured = None
        graphs = _checked_graphs(sampler, sampler.period, numbers, start)
        kernels.captured = _Captured(sampler, len(numbers), graphs)
    return kernels.captured.graphs


def release_graphs(sampler: Sampler) -> None:
    """Forget the sampler's capture. Its memory is freed once no batch uses it."""
    if isinstance(sampler.kernels, Capturing):
        sampler.kernels.captured = None


def _serves(captured: _Captured | None, sampler: Sampler, chains: int) -> bool:
    return captured is not None and captured.sampler is sampler and captured.chains == chains


def _checked_graphs(
    sampler: Sampler, period: int, numbers: range, start: ChainState
) -> GraphedSweeps | None:
    """Captured sweeps, or None and a warning if the capture fails or differs from plain sweeps."""
    start = sampler.state({name: values.contiguous() for name, values in start.tensors().items()})
    # Every phase, but a period after its capture, so that a number fixed at the capture shows.
    trial_sweeps = {period + sampler.phase(number) for number in range(period)}

    def plain(number: int) -> Tensor:
        state, _ = sampler.sweep(start, sampler.stream(numbers, number), number)
        return _first_values(state)

    def replayed(graphs: GraphedSweeps, number: int) -> Tensor:
        state, _ = graphs(start, numbers, number)
        return _first_values(state)

    # The plain sweeps come first, so that the graphs can have their memory.
    expected = {number: plain(number) for number in trial_sweeps}
    try:
        graphs = GraphedSweeps(sampler, numbers, start)
        found = {number: replayed(graphs, number) for number in trial_sweeps}
        if all(_agree(found[number], expected[number]) for number in trial_sweeps):
            return graphs
        fault = "a replay differed from the sweep itself"
    except (RuntimeError, TypeError, ValueError) as error:
        fault = describe(error)
    warn(
        f"The sweep could not be captured for replay ({fault}). Launching its kernels one by one, "
        "which is slower."
    )
    return None


def _first_values(state: ChainState) -> Tensor:
    """The first few values of every field, [chains, values]."""
    fields = state.tensors().values()
    return torch.cat(
        [values.reshape(len(values), -1)[:, :_COMPARED].float() for values in fields], 1
    )


def _agree(found: Tensor, expected: Tensor) -> bool:
    return torch.allclose(found, expected, rtol=1e-3, atol=1e-4, equal_nan=True)
