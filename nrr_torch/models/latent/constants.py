"""A latent model's sizes and priors for one cohort, and the linear predictor that a state gives."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.blocks import Blocks
from nrr_torch.cohort.pairs import node_ends
from nrr_torch.design.families import Family
from nrr_torch.design.problem import Layout
from nrr_torch.design.settings import Settings
from nrr_torch.design.terms import Design
from nrr_torch.kernels.predictor import GroupTerm, LinearPredictor, Noise
from nrr_torch.kernels.protocol import BlockLadder, Groups
from nrr_torch.kernels.rotations import plane_rounds
from nrr_torch.models.latent.state import CalibratedState, GroupedState, State

WIDER_WITH_PRINCIPAL_FACTORS = 10
# Given a subject's own terms, a binary edge has about this share of its variance over the subjects.
_UNEXPLAINED = 0.6


class GammaPrior(NamedTuple):
    shape: Tensor
    rate: Tensor


class Constants:
    """The paper's model. Its tensors are float32, on the chains' device."""

    def __init__(
        self, settings: Settings, design: Design, layout: Layout, device: torch.device
    ) -> None:
        assert settings.rank and settings.dictionary
        self.settings, self.prior, self.device = settings, settings.prior, device
        self.family, self.directed = layout.family, layout.directed
        self.regions, self.nodes, self.pairs = layout.regions, layout.nodes, len(layout.blocks.cell)
        self.subjects = design.functions.shape[1]  # n
        self.rank, self.dictionary = settings.rank, settings.dictionary  # R, K
        self.source, self.target = node_ends(self.nodes, device, self.directed)
        self.groups = None if layout.group is None else Groups.numbered(layout.group, device)
        self.functions = self.constant(design.functions)  # B at each subject  [functions, subjects]
        self.energy = self.constant(design.functions.square().sum(1))  # B'DB's diagonal
        # Its rate keeps the noise of an edge that hardly varies away from zero.
        self.noise_prior = self._gamma(1.0, self.prior.noise_sd**2)
        self._set_terms(design, layout.blocks)

    def _set_terms(self, design: Design, blocks: Blocks) -> None:
        step = torch.arange(self.dictionary, dtype=torch.float64)
        self.shrinkage_shape = self.constant(self.prior.a * self.prior.q ** (3 * step))
        self.shrinkage_rate = self.constant(self.prior.q ** (2 * step))
        self.features = self.constant(torch.ones(1, self.subjects))
        self.cell = torch.zeros_like(blocks.cell, device=self.device)

    def tune(self, edges: Tensor) -> None:
        """Suit the sampler's proposals to the kernels' `edges` [pairs, subjects]."""

    def constant(self, values: Tensor | list[float]) -> Tensor:
        return torch.as_tensor(values).to(torch.float32).to(self.device).contiguous()

    def _gamma(self, shape: float, rate: Tensor | float) -> GammaPrior:
        return GammaPrior(self.constant([shape]), self.constant(torch.as_tensor(rate).reshape(-1)))

    def state(self, tensors: Mapping[str, Tensor]) -> State:
        return State(**tensors)

    def _predictor(
        self, state: State, pair_effects: Tensor, cell_effects: Tensor
    ) -> LinearPredictor:
        precision = state.noise_precision
        noise = None if precision is None else Noise(precision, self.family.counted)
        factors = (state.coordinates, pair_effects, self.features, cell_effects, self.cell)
        return LinearPredictor(*factors, self.directed, noise)

    def predictor(self, state: State) -> LinearPredictor:
        no_cells = state.shared.new_zeros(len(state.shared), 1, self.subjects)
        return self._predictor(state, state.shared[:, None], no_cells)


class Mixture(NamedTuple):
    """A prior on a standard deviation: a ladder of values.

    No rung is 0, and the rungs are close, so that a chain can climb from "almost none" to "large".
    """

    sds: Tensor  # [options]
    log_weights: Tensor  # [options]


def block_members(blocks: Blocks) -> Tensor:
    """Which cells each block holds, [1 + blocks, cells]. The first is the whole network."""
    return torch.cat([torch.ones(1, blocks.members.shape[1]), blocks.members]).float()


def principal_count(family: Family, factors: int) -> int:
    """Weighted edges show that a few directions of the subjects' factors, the principal ones, vary
    many times more than the rest. A chance slope along one would pass for an effect.
    """
    return min(8, factors) if family.weighted else 0


class CalibratedConstants(Constants):
    """With places for how people differ, and for local effects. docs/model.md gives the priors."""

    def _set_terms(self, design: Design, blocks: Blocks) -> None:
        prior, nodes, scales = self.prior, self.nodes, design.scales()
        self.features = torch.cat([torch.ones_like(self.functions[:1]), self.functions])
        self.function_scales = self.constant(scales)
        self.function_products = (self.functions[:, None] * self.functions).flatten(0, 1)
        self.gram = self.constant(design.functions @ design.functions.T)
        self.traits = design.slices  # each trait's functions, confounds included
        self.of_interest = [n for n, term in enumerate(design.terms) if not term.confound]
        sizes = torch.tensor([some.stop - some.start for some in self.traits])
        self.trait_of = torch.repeat_interleave(sizes).to(self.device)  # [functions]
        # Runs of functions whose coefficients are conditionally independent, so are drawn at once.
        self.uncorrelated = self.traits
        if len(self.traits) > 1 or self.groups:
            self.uncorrelated = [slice(j, j + 1) for j in range(len(scales))]
        # Each two nodes' pair, row by row. Two that have none point one past the last pair.
        pair_of = torch.full((nodes, nodes), self.pairs, device=self.device)
        for ends in ((self.source, self.target), (self.target, self.source)):
            pair_of[ends] = torch.arange(self.pairs, device=self.device)
        self.pair_of, self.pair_entries = pair_of.flatten(), self.source * nodes + self.target
        self.planes = plane_rounds(self.rank, self.device)
        # Roughly what a binary pair says of its predictor, [1, pairs]. It bears on mixing alone.
        self.information = self.constant(torch.full((1, self.pairs), self.subjects / 8))

        self.shrinkage_shape, self.shrinkage_rate = self._gamma(2.0, 0.05)
        self.scatter_prior = self._gamma(2.0, 1.0)
        self.shared_prior = self._gamma(2.0, 2.0)
        self.cell_prior = self._gamma(2.0, 0.02)
        self.local_prior = self._gamma(3.0, 3 * (prior.edge_sd * scales) ** 2)
        self.principal_factors = principal_count(self.family, self.dictionary * self.rank)
        # A principal factor's scale is free. If M were costly, one that hardly varies would carry
        # the mean in its place, and new subjects would be given a spread that no fitted one has.
        self.centre_sd = prior.centre_sd * (
            WIDER_WITH_PRINCIPAL_FACTORS if self.principal_factors else 1
        )
        self.principal_prior = self._gamma(2.0, 0.1)
        self.group_factor_prior = self._gamma(2.0, 1.0)
        self.group_edge_prior = self.noise_prior if self.family.weighted else self._gamma(2.0, 1.0)
        # Beta priors, as their counts of "on" and of "off". They expect about one lone edge in the
        # network and one more for each involved region, so they grow stricter with more tests.
        self.involved_counts = self.constant([1.0, nodes / 4])
        self.inclusion_counts = self.constant([1.0, 1.0, 2.0, self.pairs, self.regions, 2.0]).view(
            2, 3
        )

        self.rescaling_powers = self.constant([-2.0, -1.0, 1.0, 2.0])
        self.curve_prior = self._mixture(
            prior.latent_sd, [0.25, 0.5, 1, 2, 4, 8], [10, 3, 3, 2, 1, 1]
        )
        self.block_prior = self._mixture(prior.block_sd, [0.1, 0.3, 1, 3, 9], [65, 23, 9, 2.5, 0.5])
        self.cell, self.members = blocks.cell.to(self.device), self.constant(block_members(blocks))
        counts = blocks.cell.bincount(minlength=self.members.shape[1])
        self.cell_sizes, self.by_cell = self.constant(counts), self.cell.argsort(stable=True)
        self.cell_ends = torch.cat([counts[:1] * 0, counts.cumsum(0)]).to(self.device)
        # The blocks of one grouping share no pair, so they can be drawn together.
        ends = (1 + blocks.table.groupby("grouping", sort=False).size().cumsum()).tolist()
        levels = [slice(*limits) for limits in zip([0, 1, *ends], [1, *ends], strict=False)]
        self.block_precisions = 1 / (self.function_scales[:, None] * self.block_prior.sds).square()
        self.ladders = [
            BlockLadder(self.members, levels, self.block_precisions[some]) for some in self.traits
        ]

    def tune(self, edges: Tensor) -> None:
        if not self.family.weighted:
            pieces = edges.split(1024)
            on, off = (torch.cat([(x == sign).sum(1) for x in pieces]) for sign in (1, -1))
            variance = on * off / (on + off).clamp(min=1)
            self.information = self.constant(variance[None] * _UNEXPLAINED)

    def _mixture(self, unit: float, sds: list[float], weights: list[float]) -> Mixture:
        shares = self.constant(weights) / sum(weights)
        return Mixture(self.constant(sds) * unit, shares.log())

    def state(self, tensors: Mapping[str, Tensor]) -> CalibratedState:
        return (GroupedState if self.groups else CalibratedState)(**tensors)

    def predictor(self, state: State) -> LinearPredictor:
        assert isinstance(state, CalibratedState)
        effects = torch.cat([state.shared[:, None], state.local], 1)
        predictor = self._predictor(state, effects, state.cell_effects)
        if isinstance(state, GroupedState) and self.groups:
            return replace(predictor, grouped=GroupTerm(state.group_edges, self.groups.of))
        return predictor

    def by_nodes(self, values: Tensor) -> Tensor:
        """From [..., pairs] to symmetric [..., nodes, nodes], with 0 where no pair is."""
        padded = torch.nn.functional.pad(values, (0, 1))
        places = self.pair_of.expand(*values.shape[:-1], -1)
        return padded.gather(-1, places).unflatten(-1, (self.nodes, -1))

    def function_rungs(self, state: CalibratedState) -> Tensor:
        """The rung of each block effect, [chains, functions, blocks]."""
        return state.block_rungs.unflatten(1, (len(self.traits), -1))[:, self.trait_of]
