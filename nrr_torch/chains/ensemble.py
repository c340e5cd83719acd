"""All the chains of a run, as the loop and its observers see them, wherever they are moved."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from nrr_torch.chains.sampler import Acceptance

# Observers are shown the state about so many times in a run, and at most so many sweeps apart.
_VIEWS_IN_A_RUN = 50
_MOST_SWEEPS_BETWEEN_VIEWS = 50


class Observer(Protocol):
    """Is shown the chains after every sweep, and changes nothing in them."""

    def __call__(self, chains: "Ensemble", /) -> None: ...


@dataclass(frozen=True)
class Position:
    """All that chains need to go on. Their random numbers follow from the seed and the sweep."""

    sweeps: int
    seconds: float
    tensors: dict[str, Tensor]  # the state, on the host  [chains, ...]

    def of(self, numbers: range) -> "Position":
        """The position of some of the chains."""
        chains = slice(numbers.start, numbers.stop)
        tensors = {name: values[chains] for name, values in self.tensors.items()}
        return Position(self.sweeps, self.seconds, tensors)


def in_view(sweeps: int, goal: int) -> bool:
    """Whether observers may read the state after this sweep. Elsewhere it may not be at hand."""
    interval = min(max(goal // _VIEWS_IN_A_RUN, 1), _MOST_SWEEPS_BETWEEN_VIEWS)
    return sweeps == goal or sweeps % interval == 0


def split(chains: int, piece: int) -> list[range]:
    """The chains' numbers, `piece` at a time."""
    return [range(first, min(first + piece, chains)) for first in range(0, chains, piece)]


def memory_order(values: Tensor) -> list[int]:
    """A tensor's axes, from the outermost in memory. `Tensor.dim_order` would import SymPy."""
    return sorted(range(values.ndim), key=lambda axis: -values.stride()[axis])


def arranged(values: Tensor, order: Sequence[int]) -> Tensor:
    """A copy whose axes lie in memory in this order.

    Torch adds in the order of memory, so a state that is laid out anew would go on differently.
    """
    copy = torch.empty_permuted(values.shape, list(order), dtype=values.dtype, device=values.device)
    return copy.copy_(values)


def join(parts: Sequence[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """The tensors of several batches of chains, as one batch that is laid out as they are."""
    joined = {}
    for name, first in parts[0].items():
        joined[name] = arranged(torch.cat([part[name] for part in parts]), memory_order(first))
    return joined


def copy_to_host(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Copies on the CPU, which no later sweep can change."""
    return {name: values.to("cpu", copy=True) for name, values in tensors.items()}


class Ensemble(ABC):
    """Chains that keep in step.

    Attributes:
        sweeps: how many each chain has made.
        goal: how many they are now expected to make in all.
        seconds: the time spent on sweeps and their observers, compiling excluded.
        acceptance: what the latest sweep reported.
    """

    def __init__(self, start: Position | None) -> None:
        self.sweeps = start.sweeps if start else 0
        self.goal = self.sweeps
        self.seconds = start.seconds if start else 0.0
        self.acceptance: Acceptance = {}

    @abstractmethod
    def move(self, observers: Sequence[Observer] = ()) -> None:
        """Make one sweep or more towards the goal, and stop where a position can be taken."""

    @abstractmethod
    def tensors(self) -> dict[str, Tensor]:
        """The state, by name."""

    @abstractmethod
    def draw(self) -> dict[str, Tensor]:
        """What the model keeps of the state."""

    @abstractmethod
    def log_likelihood(self, total: Tensor | None = None) -> Tensor:
        """Each chain's log-likelihood. Their expected edges are added to `total`, if given."""

    @abstractmethod
    def new_total(self) -> Tensor | None:
        """Zeros for `log_likelihood` to add to, [pairs, subjects], if the model sums them."""

    @abstractmethod
    def check(self) -> None:
        """Raise an error if the state is not finite."""

    def position(self) -> Position:
        """A checked copy of the state, from which the chains can go on."""
        self.check()
        return Position(self.sweeps, self.seconds, copy_to_host(self.tensors()))

    def advance(self, until: int, observers: Sequence[Observer] = ()) -> None:
        """Sweep until the count reaches `until`."""
        self.goal = until
        while self.sweeps < until:
            self.move(observers)
