"""The levels at which effects are reported: edges, blocks, and each region's mean edge."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.averages import Averages
from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.problem import Problem
from nrr_torch.permutation.edges import PERMUTATIONS, block_values, permutation_p
from nrr_torch.permutation.hypothesis import (
    Hypothesis,
    at_points,
    for_single_edges,
    observed_edges,
    of_contrast,
    of_term,
)
from nrr_torch.permutation.residuals import PIECE, regress_out, span
from nrr_torch.results.findings import pair_table
from nrr_torch.results.regression import Estimates, regress_edges

_COUNTED = {
    "edges_rising": ("rise", "higher"),
    "edges_falling": ("fall", "lower"),
    "edges_turning": ("rise and fall", "fall and rise"),
}


class Level(NamedTuple):
    """What the rows of one table are."""

    problem: Problem
    labels: pd.DataFrame  # the columns that name them
    averages: Averages | None  # None for edges

    def observed(self) -> Tensor:
        """Each subject's value, [subjects, rows]. NaN is not observed."""
        edges = observed_edges(self.problem)
        return edges if self.averages is None else block_values(edges, self.averages)

    def permutation_p(self, contrast: Contrast, permutations: int = PERMUTATIONS) -> np.ndarray:
        """Each row's, adjusted for all the rows: the larger of those under each scheme."""
        some, trait, schemes = for_single_edges(self.problem, contrast)
        values, seed = self.observed()[some], self.problem.settings.seed
        return np.max([permutation_p(values, trait, seed, permutations, x) for x in schemes], 0)

    def compared(self, contrast: Contrast) -> np.ndarray:
        """Whether the subjects say anything of the contrast in each row."""
        pairs = self.problem.compared_pairs(contrast)
        return (
            pairs if self.averages is None else self.averages(pairs[None].float())[0] > 0
        ).numpy()

    def t_test_q(self, contrast: Contrast) -> np.ndarray:
        """Benjamini and Hochberg's q for each row's own t-test, or 1 if it has none."""
        from scipy.stats import false_discovery_control

        q = np.ones(len(self.labels))
        if len(q):
            test = of_contrast(self.problem, contrast)
            p = _regress(self.observed(), test, torch.ones(1), robust=False).p()
            q[~np.isnan(p)] = false_discovery_control(p[~np.isnan(p)])
        return q

    def summed_ratio(self, contrast: Contrast) -> dict[str, np.ndarray]:
        """The factor by which each row's summed count changes, with a robust 95% interval.

        It is least squares on log(1 + the sum), in which an unobserved edge has its pair's mean.
        """
        assert self.averages is not None
        change = half_width = np.empty(0)
        if len(self.labels):
            counts = self.problem.edges()
            counts = counts.where(~counts.isnan(), counts.nanmean(0).nan_to_num())
            sums = self.averages(counts) * self.averages.sizes
            sums[self.observed().isnan()] = torch.nan
            test, points = of_term(self.problem, contrast.name), at_points(self.problem, contrast)
            estimates = _regress(sums.log1p(), test, points[:, -1] - points[:, 0], robust=True)
            change, half_width = estimates.effect, estimates.half_width()
        return {
            "summed_ratio": np.exp(change),
            "summed_ratio_low": np.exp(change - half_width),
            "summed_ratio_high": np.exp(change + half_width),
        }

    def residual_sd(self) -> np.ndarray:
        """Each row's sd among subjects, after least squares on every term. NaN if it has none."""
        first, *others = self.problem.design.terms
        functions = of_term(self.problem, first.name).functions
        ones = functions.new_ones(1, len(self.problem.cohort))
        basis = span(torch.cat([ones, functions, *(term.functions() for term in others)]).T)
        parts = [torch.empty(0)]
        for values in self.observed().split(max(1, PIECE // len(basis)), 1) * bool(
            len(self.labels)
        ):
            squares = regress_out(values, basis, ones[0]).square().sum(0)
            freedom = (~values.isnan()).sum(0) - basis.shape[1]
            parts.append((squares / freedom).where((squares > 0) & (freedom > 0), torch.nan))
        return torch.cat(parts).sqrt().numpy()


def _regress(values: Tensor, test: Hypothesis, weights: Tensor, robust: bool) -> Estimates:
    """The sum of the slopes of a test's functions, with these weights."""
    weights = torch.nn.functional.pad(weights, (0, len(test.others)))
    functions = torch.cat([test.functions, test.others])
    return regress_edges(values, functions, weights, test.group, robust)


def levels_of(problem: Problem) -> tuple[Level, Level, Level]:
    """Edges, blocks and regions."""
    cohort, names = problem.cohort, problem.cohort.regions["name"].to_numpy()
    regions = pd.DataFrame({"region": np.arange(len(names)), "name": names})
    of_blocks = Averages.of_blocks(problem.blocks).only(problem.observed_pairs)
    of_regions = Averages.of_regions(len(names), cohort.directed).only(problem.observed_pairs)
    return (
        Level(problem, pair_table(cohort), None),
        Level(problem, problem.blocks.table, of_blocks),
        Level(problem, regions, of_regions),
    )


def edge_counts(edges: pd.DataFrame, regions: int) -> dict[str, np.ndarray]:
    """How many of one contrast's findings meet at each region, in all and by their shape."""
    kinds = {name: edges["shape"].isin(shapes) for name, shapes in _COUNTED.items()}
    ends = edges[["source", "target"]].to_numpy()
    return {
        name: np.bincount(ends[some].ravel(), minlength=regions)
        for name, some in ({"edges_found": edges["found"]} | kinds).items()
    }
