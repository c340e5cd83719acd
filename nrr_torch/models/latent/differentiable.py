"""A new subject's expected edges in any dtype and on any device, with gradients to the traits."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from nrr_torch.design.problem import Given, Layout, Problem
from nrr_torch.design.terms import Design
from nrr_torch.kernels.logistic_mean import ProductPredictor, logistic_mean
from nrr_torch.models.latent.expected import NewSubject
from nrr_torch.models.latent.state import FACTS
from nrr_torch.models.module import ExpectedNetworks

# Numbers worked on at once. Going back, autograd may hold a thousand tensors of this size.
_PIECE = 2**16
_SPANNED = 1e-6


class LatentNetworks(ExpectedNetworks):
    shift: Tensor
    constants: Tensor

    def __init__(self, problem: Problem, draws: Mapping[str, Tensor], shift: Tensor | None) -> None:
        super().__init__(problem, {name: x for name, x in draws.items() if not FACTS[name].hyper})
        zeros = torch.zeros(len(problem.blocks.cell), dtype=torch.float32)
        constants = zeros + torch.nan if problem.constants is None else problem.constants
        self.register_buffer("shift", zeros if shift is None else zeros + shift)
        self.register_buffer("constants", constants.clone())

    def _mean_edges(self, draws: Mapping[str, Tensor], given: Given) -> Tensor:
        subject = DifferentiableSubject(self._design, self._layout, given, self.shift)
        part: Callable[..., Tensor] = self._total
        if torch.is_grad_enabled() and any(each.requires_grad for each in given.values()):
            # Each piece is worked out again on the way back. Kept, they would take gigabytes.
            part = partial(checkpoint, part, use_reentrant=False, preserve_rng_state=False)
        total = torch.zeros_like(self.shift)
        for piece in subject.pieces(draws):
            total = total + part(subject, *piece)
        return total / len(draws["shared"])

    def _total(
        self, subject: "DifferentiableSubject", draws: Mapping[str, Tensor], first: int
    ) -> Tensor:
        means = self._scale.from_kernels(subject.mean_edges(draws, first))
        return means.where(self.constants.isnan(), self.constants).sum(0)


class DifferentiableSubject(NewSubject):
    """It takes its dtype and device from `shift` [pairs]."""

    def __init__(
        self, design: Design, layout: Layout, given: Mapping[str, Tensor], shift: Tensor
    ) -> None:
        super().__init__(design, layout, given, slice(None), shift)
        for name, value in list(vars(self).items()):
            if isinstance(value, Tensor):
                dtype = shift.dtype if value.is_floating_point() else None
                setattr(self, name, value.to(shift.device, dtype))
        points, self._family = design.at(given), layout.family
        self._functions, self._spread = points.mean.to(shift), points.spread.to(shift)
        # Each point is judged by itself, and none reaches the root's infinite slope at 0.
        self._left_out = [
            (some, variance.clamp(min=_SPANNED).sqrt().mul(variance > _SPANNED).to(shift)[:, None])
            for some, variance in zip(design.slices, points.left_out, strict=True)
            if variance.max() > _SPANNED
        ]

    def pieces(self, draws: Mapping[str, Tensor]) -> Iterator[tuple[dict[str, Tensor], int]]:
        """Runs of draws, each with the number of its first."""
        size = max(1, _PIECE // (self.work * self.points))
        for first in range(0, len(draws["shared"]), size):
            yield {name: values[first : first + size] for name, values in draws.items()}, first

    def mean_edges(self, draws: Mapping[str, Tensor], first: int) -> Tensor:
        """[draws, points, pairs], as `expected_edges` gives them."""
        predictor, rank = self.predictor(draws, first), draws["curves"].shape[2]
        if self._family.weighted:
            return self._family.mean(*predictor.moments(rank))
        return _LogisticMean.apply(rank, *predictor)


class _LogisticMean(torch.autograd.Function):
    """Works the integral out again for its gradient, so that its hundreds of terms are not kept."""

    @staticmethod
    def forward(ctx: Any, rank: int, *predictor: Tensor) -> Tensor:
        ctx.rank = rank
        ctx.save_for_backward(*predictor)
        return logistic_mean(ProductPredictor(*predictor), rank)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, ...]:
        predictor = [part.detach().requires_grad_() for part in ctx.saved_tensors]
        with torch.enable_grad():
            means = logistic_mean(ProductPredictor(*predictor), ctx.rank)
        return None, *torch.autograd.grad(means, predictor, slope)
