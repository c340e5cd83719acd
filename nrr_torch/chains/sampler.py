"""What a batch of chains needs of a model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Generic, TypeVar

import torch
from torch import Tensor

from nrr_torch.errors import NrrError
from nrr_torch.kernels.protocol import Kernels, Stream

# What a sweep reports: for each Metropolis move that it made, the share accepted  [chains]
Acceptance = dict[str, Tensor]


@dataclass(frozen=True, kw_only=True)
class ChainState:
    """One position of every chain. Each field is None, or a tensor with the chains first.

    The fields' names are the keys in a checkpoint.
    """

    def tensors(self) -> dict[str, Tensor]:
        """Each field that is in use, by name."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


AnyState = TypeVar("AnyState", bound=ChainState)


class Sampler(ABC, Generic[AnyState]):
    """A model's Markov chain on one device.

    It keeps nothing from one sweep to the next, and draws only from the stream that it is given.
    So any process can go on with any chain from its state, as resuming and Ray do.
    """

    kernels: Kernels
    # Sweeps this far apart make the same updates, so each phase can be captured for replay. None
    # opts out, as a sampler must that branches on a tensor's value.
    period: int | None = None

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed, self.device = seed, device

    def bind(self, kernels: Kernels) -> None:
        """Take the kernels to use from now on. This comes before any other call."""
        self.kernels = kernels

    def phase(self, number: int) -> int:
        """The first sweep, counted from 0, that makes the same updates as this one."""
        return number % (self.period or 1)

    def stream(self, chains: range, sweep: int) -> Stream:
        return self.kernels.stream(self.seed, chains, sweep)

    @abstractmethod
    def state(self, tensors: Mapping[str, Tensor]) -> AnyState:
        """The reverse of `ChainState.tensors`."""

    @abstractmethod
    def start(self, rng: Stream) -> AnyState:
        """A different starting point for each chain of the stream."""

    @abstractmethod
    def sweep(self, state: AnyState, rng: Stream, number: int) -> tuple[AnyState, Acceptance]:
        """Make sweep `number`, counted from 1. The old state must be left as it was."""

    @abstractmethod
    def draw(self, state: AnyState) -> dict[str, Tensor]:
        """What is kept of every draw, each [chains, ...]. It may be computed from the state."""

    @abstractmethod
    def log_likelihood(self, state: AnyState, total: Tensor | None = None) -> Tensor:
        """[chains]. Given a `total` from `new_total`, add every chain's expected edges to it.

        Add them last: a call that runs out of memory is made again.
        """

    def new_total(self) -> Tensor | None:
        """Zeros [pairs, subjects], if the fitted edges are to be summed while sampling."""
        return None


def check_finite(tensors: Mapping[str, Tensor], numbers: range, sweep: int) -> None:
    """Name the chain, the sweep and the field in which a number is not finite."""
    for name, values in tensors.items():
        finite = values.isfinite().reshape(len(values), -1).all(1)
        if not finite.all():
            raise NrrError(
                f"Chain {numbers[int((~finite).nonzero()[0])]} stopped being finite at sweep "
                f"{sweep}, in `{name}`. Try settings nearer the defaults: the prior, the rank and "
                "kappa."
            )


def guarded(state: ChainState, numbers: range, sweep: int) -> ChainState:
    """The same state, of a class that checks itself whenever an update replaces a block.

    By the end of a sweep a NaN has spread to every later block, which hides where it began.
    """

    def build(self: ChainState, **blocks: Tensor) -> None:
        plain.__init__(self, **blocks)
        check_finite(self.tensors(), numbers, sweep)

    plain = getattr(state, "_plain", type(state))
    return type(plain.__name__, (plain,), {"__init__": build, "_plain": plain})(**vars(state))
