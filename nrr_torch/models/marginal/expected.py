"""A new subject's expected edges, which are linear in the functions of the traits."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from nrr_torch.design.problem import Given, Pairs, Problem
from nrr_torch.design.terms import Design
from nrr_torch.models.marginal.learning import Learned
from nrr_torch.models.module import ExpectedNetworks
from nrr_torch.models.protocol import Draws

# Numbers worked on at once: few enough to stay in the cache.
_PIECE = 2**18
# Of a curve's variance. Less than this is left out only by rounding.
_SPANNED = 1e-6


class Coefficients(NamedTuple):
    """The part of `Learned` that expected edges need, for some pairs."""

    nuisance: Tensor
    level_shifts: Tensor
    level_noise: Tensor
    unit: Tensor  # 0 for a pair that never varies

    @classmethod
    def of(cls, learned: Learned, pairs: Pairs = slice(None)) -> "Coefficients":
        unit = learned.unit[pairs] * learned.varies[pairs]
        return cls(
            nuisance=learned.nuisance[:, pairs],
            level_shifts=learned.level_shifts[:, pairs],
            level_noise=learned.level_noise[:, pairs],
            unit=unit,
        )


class Weights(NamedTuple):
    """Some points' weights on the coefficients."""

    nuisance: Tensor  # [points, nuisance]
    effects: Tensor  # [points, effects]
    beyond: Tensor  # those of a standard normal, where a curve is extrapolated  [points, effects]

    @classmethod
    def of(cls, functions: Tensor, mapping: Tensor, effects: int) -> "Weights":
        """The weights of points with these values of the design's functions [points, functions]."""
        weights = mapping[0] + functions @ mapping[1:]
        of_effects = weights[:, -effects:]
        return cls(nuisance=weights[:, :-effects], effects=of_effects, beyond=of_effects * 0)

    @classmethod
    def at(cls, design: Design, given: Given, mapping: Tensor, effects: int) -> "Weights":
        """The weights of points with these values of the traits.

        Away from the data a basis no longer spans its process. What it leaves out is given the size
        of the curve's own slope, with either sign.
        """
        points = design.at(given)
        sd_left_out = points.left_out.clamp(min=_SPANNED).sqrt() * (points.left_out > _SPANNED)
        slopes = mapping[[1 + functions.start for functions in design.slices], -effects:]
        return cls.of(points.mean, mapping, effects)._replace(beyond=sd_left_out.T @ slopes)


def mean_edges(
    effect: Tensor, level: Tensor, weights: Weights, coefficients: Coefficients
) -> Tensor:
    """The expected edges [draws, points, pairs] in draws of the `effect` and the `level`.

    They are not yet kept within the family's bounds.
    """
    unit = coefficients.unit
    weights = Weights(*(part.to(unit) for part in weights))
    level = level.to(unit)
    level_normals = level[:, :-1]
    extrapolation_normal = level[:, -1:, None]

    # The effects and the level's error are rows of one product.
    level_error = (level_normals @ coefficients.level_noise)[:, None]
    rows = torch.cat([effect.to(unit) * unit, level_error], 1)
    # The nuisance coefficients are independent, so their errors add up to one of this size.
    of_level_error = weights.nuisance.norm(dim=1, keepdim=True).expand(len(level), -1, -1)
    of_effects = weights.effects + extrapolation_normal * weights.beyond
    means = torch.cat([of_effects, of_level_error], 2) @ rows

    means.add_(weights.nuisance @ coefficients.nuisance)
    if len(coefficients.level_shifts):
        means += (rows[:, :-1] * coefficients.level_shifts).sum(1, keepdim=True)
    return means


def _in_pieces(draws: Draws, numbers_each: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The `effect` and the `level` of a few draws at a time."""
    size = max(1, _PIECE // numbers_each)
    return zip(draws["effect"].split(size), draws["level"].split(size), strict=True)


def expected_edges(
    draws: Draws, problem: Problem, learned: Learned, given: Given, pairs: Pairs
) -> Iterator[Tensor]:
    """`Model.expected`."""
    weights = Weights.at(problem.design, given, learned.mapping, len(learned.term))
    coefficients = Coefficients(
        *(part.to(problem.device) for part in Coefficients.of(learned, pairs))
    )
    for effect, level in _in_pieces(draws, len(weights.effects) * len(coefficients.unit)):
        yield problem.family.bounded(mean_edges(effect[..., pairs], level, weights, coefficients))


class MarginalNetworks(ExpectedNetworks):
    def __init__(self, problem: Problem, learned: Learned, draws: Draws) -> None:
        super().__init__(problem, draws)
        self._mapping = learned.mapping
        for name, values in Coefficients.of(learned)._asdict().items():
            self.register_buffer(name, values.clone())

    def _mean_edges(self, draws: Mapping[str, Tensor], given: Given) -> Tensor:
        weights = Weights.at(self._design, given, self._mapping, draws["effect"].shape[1])
        coefficients = Coefficients(*map(self.get_buffer, Coefficients._fields))

        def total(effect: Tensor, level: Tensor) -> Tensor:
            means = mean_edges(effect, level, weights, coefficients)
            return self._scale.family.bounded(means).sum(0)

        sums = torch.zeros_like(coefficients.unit)
        for effect, level in _in_pieces(draws, len(weights.effects) * len(coefficients.unit)):
            if torch.is_grad_enabled() and weights.effects.requires_grad:
                # Each piece is worked out again on the way back. Kept, they would take gigabytes.
                part = checkpoint(
                    total, effect, level, use_reentrant=False, preserve_rng_state=False
                )
            else:
                part = total(effect, level)
            sums = sums + part
        return sums / len(draws["level"])

    def get_extra_state(self) -> Tensor:
        return torch.cat([super().get_extra_state(), self._mapping.flatten()])

    def set_extra_state(self, state: Tensor) -> None:
        size = self._mapping.numel()
        super().set_extra_state(state[:-size])
        self._mapping = state[-size:].to("cpu", copy=True).view_as(self._mapping)
