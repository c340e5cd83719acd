"""What every update is given, and the draws that they share.

A Gaussian conditional is written by its precision P and its linear term h: it is N(P^-1 h, P^-1).
"""

import math
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from nrr_torch.kernels.protocol import Kernels, Stream
from nrr_torch.models.latent.constants import CalibratedConstants, Constants, GammaPrior
from nrr_torch.models.latent.state import State

# Adler's over-relaxation: a Gaussian draw lands at mean + RELAX (old - mean), plus the noise that
# keeps its distribution. It costs nothing, and carries a chain along ridges instead of across.
RELAX = -0.8

AnyConstants = TypeVar("AnyConstants", bound=Constants, covariant=True)

# What some data say of an effect: a precision and a linear term, without its prior.
Sums = tuple[Tensor, Tensor]


class RowInputs(NamedTuple):
    """All that a draw of the coordinates Y needs, apart from the edges."""

    prior_mean: Tensor  # [chains, nodes, rank, subjects]
    prior_precision: Tensor  # [chains, nodes]
    noise: Tensor  # standard normal, like the mean


@dataclass(frozen=True)
class Step(Generic[AnyConstants]):
    """The model, the kernels and the random numbers with which one sweep is made.

    A chain's draws must not depend on the chains beside it. So the updates multiply matrices
    through the kernels, sum only within a chain, and avoid torch's fused functions (`sigmoid`,
    `addcmul`, `logaddexp`), which round the last few elements of a tensor differently.
    """

    model: AnyConstants
    kernels: Kernels
    rng: Stream
    number: int = 0  # of the sweep
    relax: float = RELAX
    augmented: Any = None  # the likelihood made Gaussian, once this sweep has drawn it
    row_inputs: RowInputs | None = None  # if they were prepared beside the augmentation

    def draw_normal(self, precision: Tensor, linear: Tensor, old: Tensor | None = None) -> Tensor:
        """Draw scalars, each N(linear / precision, 1 / precision); over-relaxed, if from `old`."""
        relax = 0.0 if old is None else self.relax
        noise = self.rng.normal(*linear.shape[1:]) * ((1 - relax**2) * precision).sqrt()
        if old is None:
            return (linear + noise) / precision
        return (linear * (1 - relax) + noise) / precision + old * relax

    def draw_gaussian(self, precision: Tensor, linear: Tensor, old: Tensor) -> Tensor:
        """Draw vectors, over-relaxed from `old`, with the shapes of `Kernels.draw_gaussian`."""
        noise = self.rng.normal(*linear.shape[1:])
        noise *= math.sqrt(1 - self.relax**2)
        moved = self.kernels.draw_gaussian(precision, linear * (1 - self.relax), noise)
        return moved + old * self.relax

    def draw_columns(
        self, gram: Tensor, prior_precision: Tensor | float, linear: Tensor, old: Tensor
    ) -> Tensor:
        """Draw the columns of [chains, d, batch], over-relaxed from `old`.

        They share the precision `gram` + diag(`prior_precision`), which overwrites `gram`.
        """
        batch = linear.shape[-1]
        precision = add_diagonal(gram[..., None], prior_precision).expand(-1, -1, -1, batch)
        return self.draw_gaussian(precision, linear[:, :, None], old[:, :, None])[:, :, 0]

    def draw_precision(self, prior: GammaPrior, count: Tensor | int, squares: Tensor) -> Tensor:
        """Draw the precision of `count` centred normal values, from the sum of their squares."""
        return self.rng.gamma(prior.shape + count / 2, prior.rate + squares / 2)

    def draw_odds(self, counts: Tensor) -> Tensor:
        """Draw p / (1 - p) for p ~ Beta(counts[:, 0], counts[:, 1])."""
        on, off = self.rng.gamma(counts, torch.ones_like(counts)).unbind(1)
        return on / off

    def draw_logistic(self, count: int) -> Tensor:
        """Draw logistic noise [chains, count]. It falls below logit(p) with probability p."""
        uniform = self.rng.uniform(count)
        return (uniform / (1 - uniform)).log()

    def draw_gumbel(self, *shape: int) -> Tensor:
        """Draw Gumbel noise. Added to log-weights, it makes their argmax a categorical draw."""
        return self.rng.uniform(*shape).log_().neg_().log_().neg_()


CalibratedStep = Step[CalibratedConstants]


class Proposed(NamedTuple):
    """The outcome of an update with a Metropolis step."""

    state: State
    accepted: Tensor  # bool [chains, proposals]


def add_diagonal(square: Tensor, diagonal: Tensor | float) -> Tensor:
    """Add to the diagonals of [chains, d, d, batch], in place. `diagonal` is [chains, d]."""
    if isinstance(diagonal, Tensor):
        diagonal = diagonal[:, None]
    torch.diagonal(square, dim1=1, dim2=2).add_(diagonal)
    return square
