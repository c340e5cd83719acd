"""A new subject's expected edges in any dtype and on any device, with gradients to the traits."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from nrr_torch.design.problem import Given, Layout, Problem
from nrr_torch.design.terms import Design
from nrr_torch.kernels.logistic_mean import ProductPredictor, logistic_mean
from nrr_torch.models.latent.expected import SPANNED, NewSubject
from nrr_torch.models.latent.state import FACTS
from nrr_torch.models.module import ExpectedNetworks
from nrr_torch.models.protocol import Draws

# On the backward pass, autograd may hold a thousand tensors of this size.
_NUMBERS_AT_ONCE = 2**16


class LatentNetworks(ExpectedNetworks):
    """A latent model's fit as a torch module."""

    shift: Tensor  # added to Z  [pairs]
    constants: Tensor  # the value of a pair that never varies, and NaN for the rest  [pairs]

    def __init__(self, problem: Problem, draws: Draws, shift: Tensor | None) -> None:
        needed = {name: values for name, values in draws.items() if not FACTS[name].hyper}
        super().__init__(problem, needed)
        zeros = torch.zeros(len(problem.blocks.cell), dtype=torch.float32)
        constants = zeros + torch.nan if problem.constants is None else problem.constants
        self.register_buffer("shift", zeros if shift is None else zeros + shift)
        self.register_buffer("constants", constants.clone())

    def _mean_edges(self, draws: Draws, given: Given) -> Tensor:
        subject = DifferentiableSubject(self._design, self._layout, given, self.shift)
        sum_of: Callable[..., Tensor] = self._sum_over_draws
        if torch.is_grad_enabled() and any(values.requires_grad for values in given.values()):
            # Each piece is worked out again on the way back. Kept, they would take gigabytes.
            sum_of = partial(checkpoint, sum_of, use_reentrant=False, preserve_rng_state=False)
        total = torch.zeros_like(self.shift)
        for piece, first in subject.pieces(draws):
            total = total + sum_of(subject, piece, first)
        return total / len(draws["shared"])

    def _sum_over_draws(self, subject: "DifferentiableSubject", draws: Draws, first: int) -> Tensor:
        means = self._scale.from_kernels(subject.mean_edges(draws, first))
        return means.where(self.constants.isnan(), self.constants).sum(0)


class DifferentiableSubject(NewSubject):
    """A `NewSubject` for all the pairs, with the dtype and the device of `shift` [pairs]."""

    def __init__(self, design: Design, layout: Layout, given: Given, shift: Tensor) -> None:
        super().__init__(design, layout, given, slice(None), shift, shift.dtype, shift.device)

    def _left_out_sd(self, variance: Tensor) -> Tensor:
        # Each point is judged by itself, and none reaches the root's infinite slope at 0.
        return variance.clamp(min=SPANNED).sqrt().mul(variance > SPANNED)

    def pieces(self, draws: Draws) -> Iterator[tuple[Draws, int]]:
        """A few draws at a time, each time with the number of the first."""
        size = max(1, _NUMBERS_AT_ONCE // (self.work * self.point_count))
        for first in range(0, len(draws["shared"]), size):
            yield {name: values[first : first + size] for name, values in draws.items()}, first

    def mean_edges(self, draws: Draws, first: int) -> Tensor:
        """The expected edges in each draw, [draws, points, pairs], in the kernels' unit."""
        predictor = self.predictor(draws, first)
        rank = draws["curves"].shape[2]
        if self._family.weighted:
            return self._family.mean(*predictor.moments(rank))
        return _LogisticMean.apply(rank, *predictor)


class _LogisticMean(torch.autograd.Function):
    """`logistic_mean`, worked out again for its gradient so that its many terms are not kept."""

    @staticmethod
    def forward(ctx: Any, rank: int, *predictor: Tensor) -> Tensor:
        ctx.rank = rank
        ctx.save_for_backward(*predictor)
        return logistic_mean(ProductPredictor(*predictor), rank)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, output_gradient: Tensor) -> tuple[Tensor | None, ...]:
        predictor = [part.detach().requires_grad_() for part in ctx.saved_tensors]
        with torch.enable_grad():
            means = logistic_mean(ProductPredictor(*predictor), ctx.rank)
        return None, *torch.autograd.grad(means, predictor, output_gradient)
