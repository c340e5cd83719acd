"""A fitted model: the draws, with everything needed to read them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nrr_torch.analysis.anchor import anchoring_shift
from nrr_torch.analysis.expected import expected_edges
from nrr_torch.cohort.blocks import Blocks, find_blocks
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.cohort.trait import trait_values
from nrr_torch.model.basis import Basis
from nrr_torch.model.calibrated import CalibratedModel
from nrr_torch.model.link import Link, edge_signs
from nrr_torch.model.model import Model
from nrr_torch.model.settings import Settings
from nrr_torch.sampler.recorder import Record


@dataclass(frozen=True)
class Problem:
    """What is to be fitted, with no setting left to a default but the length of the run."""

    cohort: Cohort
    settings: Settings
    basis: Basis
    held_out: Tensor | None = None  # hidden from the fit  [subjects, pairs] bool

    @cached_property
    def trait(self) -> Tensor:
        """float64 [subjects]"""
        return trait_values(self.cohort, str(self.settings.trait))

    @cached_property
    def blocks(self) -> Blocks:
        return find_blocks(self.cohort.regions)

    @cached_property
    def landmarks(self) -> Tensor:
        """Where curves are judged: the trait's 10th, 30th, 50th, 70th and 90th percentiles.

        If the 10th and the 90th are equal, the trait's smallest and largest values stand for them.
        """
        values = self.trait.numpy()
        low, high = np.percentile(values, [10, 90])
        if low == high:
            low, high = values.min(), values.max()
        inner = np.percentile(values, [30, 50, 70], method="nearest").clip(low, high)
        return torch.tensor([low, *inner, high])

    def edges(self) -> Tensor:
        """What the fit sees, [subjects, pairs]: NaN where not observed or held out."""
        edges = to_pairs(self.cohort.networks)
        return edges if self.held_out is None else edges.masked_fill_(self.held_out, torch.nan)

    def observations(self) -> Tensor:
        """The edges in the form that the kernels take, [pairs, subjects]."""
        return edge_signs(self.edges())

    def curves(
        self, draws: Mapping[str, Tensor], trait: Tensor, pairs: Tensor | None = None
    ) -> Iterator[Tensor]:
        """A new subject's expected edges in each draw, as pieces [some draws, points, pairs]."""
        return expected_edges(draws, self.basis, self.blocks, trait, pairs)

    def model(self, device: torch.device) -> Model:
        kind = CalibratedModel if self.settings.model == "calibrated" else Model
        regions = len(self.cohort.regions)
        return kind(self.settings, self.basis, self.trait, regions, self.blocks, device)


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
    def _pooled(self) -> dict[str, Tensor]:
        return {name: value.flatten(0, 1) for name, value in self.record.draws.items()}

    @cached_property
    def _shift(self) -> Tensor | float:
        problem = self.problem
        if problem.settings.model == "paper":
            return 0.0
        return anchoring_shift(problem.curves, self._pooled, problem.trait, self.record.fitted)

    def curves(
        self, trait: Tensor, pairs: Tensor | None = None, every: int = 1
    ) -> Iterator[Tensor]:
        """A new subject's expected edges, as pieces [some draws, points, pairs], chain by chain."""
        draws = {name: value[::every] for name, value in self._pooled.items()}
        draws["shared"] = draws["shared"] + self._shift
        return self.problem.curves(draws, trait, pairs)

    def snapshots(self) -> Link:
        """The link of the cohort's own subjects in a few draws, which stand in place of chains."""
        model = self.problem.model(torch.device("cpu"))
        return model.link(model.state(self.record.snapshots))
