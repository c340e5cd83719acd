"""A latent model's sizes and priors for one cohort, and the linear predictor that a state gives."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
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
_UNEXPLAINED_SHARE = 0.6
_PAIRS_AT_ONCE = 1024


class GammaPrior(NamedTuple):
    shape: Tensor
    rate: Tensor


class Mixture(NamedTuple):
    """A discrete prior on a standard deviation: a ladder of values, or rungs.

    No rung is 0, and the rungs are close, so that a chain can climb from "almost none" to "large".
    """

    sds: Tensor  # [rungs]
    log_weights: Tensor  # [rungs]


class Constants:
    """The sizes and priors of the paper's model. Its tensors are float32, on the chains' device."""

    def __init__(
        self, settings: Settings, design: Design, layout: Layout, device: torch.device
    ) -> None:
        assert settings.rank and settings.dictionary
        self.settings = settings
        self.prior = settings.prior
        self.device = device
        self.family = layout.family
        self.directed = layout.directed

        self.subjects = design.functions.shape[1]  # n
        self.regions = layout.regions  # V
        self.nodes = layout.nodes  # V, or 2 V if regions both send and receive
        self.pairs = len(layout.blocks.cell)
        self.rank = settings.rank  # R
        self.dictionary = settings.dictionary  # K

        self.source, self.target = node_ends(self.nodes, device, self.directed)  # each [pairs]
        self.groups = None if layout.group is None else Groups.numbered(layout.group, device)
        self.functions = self.constant(design.functions)  # f at each subject  [functions, subjects]
        self.function_squares = self.constant(design.functions.square().sum(1))  # [functions]
        # Its rate keeps the noise of an edge that hardly varies away from zero.
        self.noise_prior = self._gamma(1.0, self.prior.noise_sd**2)
        self._set_terms(design, layout.blocks)

    def _set_terms(self, design: Design, blocks: Blocks) -> None:
        """Set what the two models do not share: tau's prior, the features and the cells."""
        column = torch.arange(self.dictionary, dtype=torch.float64)
        self.shrinkage_shape = self.constant(self.prior.a * self.prior.q ** (3 * column))
        self.shrinkage_rate = self.constant(self.prior.q ** (2 * column))
        self.features = self.constant(torch.ones(1, self.subjects))
        self.cell = torch.zeros_like(blocks.cell, device=self.device)

    def tune(self, edges: Tensor) -> None:
        """Suit the sampler's proposals to the kernels' `edges` [pairs, subjects]."""

    def constant(self, values: Tensor | list[float]) -> Tensor:
        """The values as a contiguous float32 tensor on the chains' device."""
        return torch.as_tensor(values).to(torch.float32).to(self.device).contiguous()

    def _gamma(self, shape: float, rate: Tensor | float) -> GammaPrior:
        return GammaPrior(self.constant([shape]), self.constant(torch.as_tensor(rate).reshape(-1)))

    def state(self, tensors: Mapping[str, Tensor]) -> State:
        """This model's kind of state, from its fields by name."""
        return State(**tensors)

    def predictor(self, state: State) -> LinearPredictor:
        """The linear predictor of every edge of every subject."""
        no_cell_effects = state.shared.new_zeros(len(state.shared), 1, self.subjects)
        return self._predictor(state, state.shared[:, None], no_cell_effects)

    def _predictor(
        self, state: State, pair_effects: Tensor, cell_effects: Tensor
    ) -> LinearPredictor:
        precision = state.noise_precision
        return LinearPredictor(
            coordinates=state.coordinates,
            pair_effects=pair_effects,
            features=self.features,
            cell_effects=cell_effects,
            cell=self.cell,
            directed=self.directed,
            noise=None if precision is None else Noise(precision, self.family.counted),
        )


def block_members(blocks: Blocks) -> Tensor:
    """Which cells each block holds, [1 + blocks, cells]. The first is the whole network."""
    whole_network = torch.ones(1, blocks.members.shape[1])
    return torch.cat([whole_network, blocks.members]).float()


def principal_count(family: Family, factors: int) -> int:
    """How many principal factors the calibrated model has: none for binary edges.

    Weighted edges show that a few directions of the subjects' factors, the principal ones, vary
    many times more than the rest. A chance slope along one would pass for an effect.
    """
    return min(8, factors) if family.weighted else 0


class CalibratedConstants(Constants):
    """The sizes and priors of the calibrated model. docs/calibrated.md gives the priors.

    A "trait" here is any term of the design, confounds included.
    """

    def _set_terms(self, design: Design, blocks: Blocks) -> None:
        self.principal_factors = principal_count(self.family, self.dictionary * self.rank)
        self._set_functions(design)
        self._set_pairs()
        self._set_priors(design.scales())
        self._set_blocks(blocks)

        self.plane_rounds = plane_rounds(self.rank, self.device)
        self.rescaling_powers = self.constant([-2.0, -1.0, 1.0, 2.0])
        # Roughly what a binary pair says of its predictor, [1, pairs]. It bears on mixing alone.
        self.information = self.constant(torch.full((1, self.pairs), self.subjects / 8))

    def _set_functions(self, design: Design) -> None:
        """Set the traits' basis functions f, and which of them belong to each trait."""
        intercept = torch.ones_like(self.functions[:1])
        self.features = torch.cat([intercept, self.functions])  # [1 + functions, subjects]
        self.function_scales = self.constant(design.scales())  # r  [functions]
        # [functions^2, subjects], and its sums over the subjects [functions, functions]
        self.function_products = (self.functions[:, None] * self.functions).flatten(0, 1)
        self.gram = self.constant(design.functions @ design.functions.T)

        self.trait_slices = design.slices  # each trait's functions
        self.traits_of_interest = [n for n, term in enumerate(design.terms) if not term.confound]
        sizes = torch.tensor([functions.stop - functions.start for functions in design.slices])
        self.trait_of = torch.repeat_interleave(sizes).to(self.device)  # [functions]
        # Functions whose coefficients are conditionally independent, so are drawn at once.
        self.independent_slices = design.slices
        if len(design.slices) > 1 or self.groups:
            self.independent_slices = [slice(j, j + 1) for j in range(len(self.functions))]

    def _set_pairs(self) -> None:
        """Set the maps between the pairs and the entries of a flattened [nodes, nodes] matrix."""
        # Two nodes that make no pair point one past the last pair.
        pair_of = torch.full((self.nodes, self.nodes), self.pairs, device=self.device)
        numbers = torch.arange(self.pairs, device=self.device)
        pair_of[self.source, self.target] = numbers
        pair_of[self.target, self.source] = numbers
        self.pair_of_entry = pair_of.flatten()
        self.entry_of_pair = self.source * self.nodes + self.target

    def _set_priors(self, function_scales: Tensor) -> None:
        prior = self.prior
        self.shrinkage_shape, self.shrinkage_rate = self._gamma(2.0, 0.05)  # tau
        self.scatter_prior = self._gamma(2.0, 1.0)  # lambda
        self.shared_prior = self._gamma(2.0, 2.0)  # the precision of Z
        self.cell_prior = self._gamma(2.0, 0.02)  # that of u
        self.local_prior = self._gamma(3.0, 3 * (prior.edge_sd * function_scales) ** 2)  # of b
        self.principal_prior = self._gamma(2.0, 0.1)  # of U
        self.group_factor_prior = self._gamma(2.0, 1.0)
        self.group_edge_prior = self.noise_prior if self.family.weighted else self._gamma(2.0, 1.0)

        # A principal factor's scale is free. If M were costly, one that hardly varies would carry
        # the mean in its place, and new subjects would be given a spread that no fitted one has.
        widening = WIDER_WITH_PRINCIPAL_FACTORS if self.principal_factors else 1
        self.centre_sd = prior.centre_sd * widening

        # Beta priors, as their counts of "on" and of "off". They expect about one lone edge in the
        # network and one more for each involved region, so they grow stricter with more tests.
        self.involved_counts = self.constant([1.0, self.nodes / 4])
        on_by_involved_ends = [1.0, 1.0, 2.0]
        off_by_involved_ends = [self.pairs, self.regions, 2.0]
        self.inclusion_counts = self.constant(on_by_involved_ends + off_by_involved_ends).view(2, 3)

        self.curve_prior = self._mixture(
            prior.latent_sd, multiples=[0.25, 0.5, 1, 2, 4, 8], weights=[10, 3, 3, 2, 1, 1]
        )
        self.block_prior = self._mixture(
            prior.block_sd, multiples=[0.1, 0.3, 1, 3, 9], weights=[65, 23, 9, 2.5, 0.5]
        )

    def _mixture(self, sd: float, multiples: list[float], weights: list[float]) -> Mixture:
        shares = self.constant(weights) / sum(weights)
        return Mixture(sds=self.constant(multiples) * sd, log_weights=shares.log())

    def _set_blocks(self, blocks: Blocks) -> None:
        """Set the cells of pairs, the blocks of cells, and each trait's prior on block effects."""
        self.cell = blocks.cell.to(self.device)  # [pairs]
        self.members = self.constant(block_members(blocks))  # [blocks, cells]
        sizes = blocks.cell.bincount(minlength=self.members.shape[1])
        self.cell_sizes = self.constant(sizes)
        self.pairs_by_cell = self.cell.argsort(stable=True)
        # Where each cell begins among `pairs_by_cell`, and the last one ends  [cells + 1]
        self.cell_starts = torch.nn.functional.pad(sizes.cumsum(0), (1, 0)).to(self.device)

        # The blocks of one grouping share no pair, so they can be drawn together.
        grouping_sizes = blocks.table.groupby("grouping", sort=False).size()
        limits = [0, 1, *(1 + grouping_sizes.cumsum()).tolist()]  # the whole network comes first
        groupings = [slice(start, stop) for start, stop in pairwise(limits)]
        block_sds = self.function_scales[:, None] * self.block_prior.sds
        self.block_precisions = 1 / block_sds.square()  # [functions, rungs]
        self.ladders = [
            BlockLadder(self.members, groupings, self.block_precisions[functions])
            for functions in self.trait_slices
        ]

    def tune(self, edges: Tensor) -> None:
        if self.family.weighted:
            return
        pieces = edges.split(_PAIRS_AT_ONCE)
        present = torch.cat([(signs == 1).sum(1) for signs in pieces])
        absent = torch.cat([(signs == -1).sum(1) for signs in pieces])
        variance = present * absent / (present + absent).clamp(min=1)  # n p (1 - p)
        self.information = self.constant(variance[None] * _UNEXPLAINED_SHARE)

    def state(self, tensors: Mapping[str, Tensor]) -> CalibratedState:
        return GroupedState(**tensors) if self.groups else CalibratedState(**tensors)

    def predictor(self, state: State) -> LinearPredictor:
        assert isinstance(state, CalibratedState)
        pair_effects = torch.cat([state.shared[:, None], state.local], 1)
        predictor = self._predictor(state, pair_effects, state.cell_effects)
        if isinstance(state, GroupedState) and self.groups:
            return replace(predictor, grouped=GroupTerm(state.group_edges, self.groups.of))
        return predictor

    def by_nodes(self, values: Tensor) -> Tensor:
        """From [..., pairs] to symmetric [..., nodes, nodes], with 0 where no pair is."""
        padded = torch.nn.functional.pad(values, (0, 1))
        places = self.pair_of_entry.expand(*values.shape[:-1], -1)
        return padded.gather(-1, places).unflatten(-1, (self.nodes, -1))

    def function_rungs(self, state: CalibratedState) -> Tensor:
        """The rung of each block effect, [chains, functions, blocks]."""
        by_trait = state.block_rungs.unflatten(1, (len(self.trait_slices), -1))
        return by_trait[:, self.trait_of]
