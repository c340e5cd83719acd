"""A fitted model: the draws, with everything needed to read them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nrr_torch.chains.recorder import Record
from nrr_torch.design.problem import Given, Pairs, Problem
from nrr_torch.errors import check_whole
from nrr_torch.estimates.algebra import HOST
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.models import model_of
from nrr_torch.models.protocol import Model, Predictive

# Numbers held at once, where every draw of a pair is needed together.
_AT_ONCE = 2**25
# What a model needs of so many pairs stays in the cache from draw to draw.
_MOST_PAIRS = 2**13


@dataclass(frozen=True)
class Posterior:
    """A problem and its draws."""

    problem: Problem
    record: Record

    @property
    def shape(self) -> tuple[int, int]:
        """Chains, and the draws in each."""
        chains, draws = self.record.draws["log_likelihood"].shape
        return chains, draws

    @property
    def total_draws(self) -> int:
        """The draws of all the chains together."""
        chains, draws = self.shape
        return chains * draws

    @cached_property
    def model(self) -> Model:
        return model_of(self.problem)

    @cached_property
    def predictive(self) -> Predictive:
        return self.model.predictive(self.record)

    @property
    @torch_settings()
    def fitted(self) -> Tensor:
        """Each edge's posterior mean on the working scale, [subjects, pairs]."""
        return self.predictive.fitted

    def curves(
        self, given: Given, pairs: Pairs | None = None, every: int = 1, device: torch.device = HOST
    ) -> Iterator[Tensor]:
        """A new subject's expected edges at the `given` traits, under one draw in `every`.

        They come chain by chain, in pieces [some draws, points, pairs], on the working scale.
        """
        chains, draws_in_chain = self.shape
        if pairs is None:
            pairs = slice(None)
        for chain in range(chains):
            draws = {name: values[chain, ::every] for name, values in self.record.draws.items()}
            for piece in self.predictive.expected(draws, given, pairs, chain * draws_in_chain):
                yield piece.to(device)

    def pair_pieces(self, numbers_per_draw: int = 1) -> list[slice]:
        """All the pairs, in pieces so small that every draw of a piece can be held at once."""
        pairs = len(self.problem.blocks.cell)
        size = min(_MOST_PAIRS, _AT_ONCE // (self.total_draws * numbers_per_draw) + 1)
        return [slice(start, min(start + size, pairs)) for start in range(0, pairs, size)]

    def thinned(self, most: int | None) -> dict[str, Tensor]:
        """Copies [draws, ...] of some draws, spread evenly over the chains. With None, of all."""
        count = self.total_draws
        if most is not None:
            check_whole("draws", most)
            count = min(most, count)
        # With the chains end to end, these are the middles of `count` equal parts.
        positions = (2 * torch.arange(count) + 1) * self.total_draws // (2 * count)
        _, draws_in_chain = self.shape
        chains = positions // draws_in_chain
        draws = positions % draws_in_chain
        return {
            name: values[chains, draws]
            for name, values in self.record.draws.items()
            if name != "log_likelihood"
        }
