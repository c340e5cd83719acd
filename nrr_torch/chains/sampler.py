"""What a batch of chains needs of a model."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields
from typing import Generic, TypeVar

import torch
from torch import Tensor

from nrr_torch.errors import NrrError
from nrr_torch.kernels.protocol import Kernels, Stream

# What a sweep reports: for each Metropolis move that it made, the share accepted  [chains]
Acceptance = dict[str, Tensor]
# The chains' numbers and the sweep, while `checking_every_update` is in force.
_CHECKED_SWEEP: ContextVar[tuple[range, int] | None] = ContextVar("checked_sweep", default=None)


@dataclass(frozen=True, kw_only=True)
class ChainState:
    """One position of every chain. Each field is None, or a tensor with the chains first.

    The fields' names are the keys in a checkpoint.
    """

    def __post_init__(self) -> None:
        checked = _CHECKED_SWEEP.get()
        if checked is not None:
            numbers, sweep = checked
            check_finite(self.tensors(), numbers, sweep)

    def tensors(self) -> dict[str, Tensor]:
        """Each field that is in use, by name."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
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
    # Whether threads should each sweep a chain of their own, rather than share every step.
    chain_to_a_thread = False

    def __init__(self, seed: int, device: torch.device) -> None:
        self.seed = seed
        self.device = device

    def bind(self, kernels: Kernels) -> None:
        """Take the kernels to use from now on. This comes before any other call."""
        self.kernels = kernels

    def phase(self, number: int) -> int:
        """The first sweep, counted from 0, that makes the same updates as this one."""
        return number % (self.period or 1)

    def stream(self, chains: range, sweep: int) -> Stream:
        """The random numbers of one sweep of these chains. Sweep 0 is for their start."""
        return self.kernels.stream(self.seed, chains, sweep)

    @abstractmethod
    def state(self, tensors: Mapping[str, Tensor]) -> AnyState:
        """The state with these fields: the reverse of `ChainState.tensors`."""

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
        """Each chain's log-likelihood, [chains].

        Given a `total` from `new_total`, add every chain's expected edges to it. Add them last: a
        call that runs out of memory is made again.
        """

    def new_total(self) -> Tensor | None:
        """Zeros [pairs, subjects], if the fitted edges are to be summed while sampling."""
        return None


def check_finite(tensors: Mapping[str, Tensor], numbers: range, sweep: int) -> None:
    """Raise an error that names the chain, the sweep and the field, if a value is not finite."""
    for name, values in tensors.items():
        chain_is_finite = values.isfinite().reshape(len(values), -1).all(1)
        if chain_is_finite.all():
            continue
        first_bad = int((~chain_is_finite).nonzero()[0])
        raise NrrError(
            f"Chain {numbers[first_bad]} stopped being finite at sweep {sweep}, in `{name}`. "
            "Try settings nearer the defaults: the prior, the rank and kappa."
        )


@contextmanager
def checking_every_update(numbers: range, sweep: int) -> Iterator[None]:
    """Within this block, every new state of the chains `numbers` is checked as it is made.

    By the end of a sweep a NaN has spread to every later field, which hides where it began. But
    states are frozen, so each update makes a new one, and the first that fails names the field.
    """
    token = _CHECKED_SWEEP.set((numbers, sweep))
    try:
        yield
    finally:
        _CHECKED_SWEEP.reset(token)
