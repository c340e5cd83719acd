"""The levels at which effects are reported: edges, blocks, and each region's mean edge."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.averages import Averages
from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.problem import Problem
from nrr_torch.estimates.algebra import span, with_intercept
from nrr_torch.estimates.ordinary import residual_variance
from nrr_torch.estimates.t_tests import TTests
from nrr_torch.permutation.edges import block_values, edge_permutations, permutation_p
from nrr_torch.permutation.hypothesis import (
    at_points,
    for_single_edges,
    of_contrast,
    of_term,
)
from nrr_torch.results.findings import pair_table

_COUNTED = {
    "edges_rising": ("rise", "higher"),
    "edges_falling": ("fall", "lower"),
    "edges_turning": ("rise and fall", "fall and rise"),
}


@dataclass(frozen=True)
class Level:
    """What the rows of one table are."""

    problem: Problem
    labels: pd.DataFrame  # the columns that name them
    averages: Averages | None  # None for edges

    @cached_property
    def observed(self) -> Tensor:
        """Each subject's value, [subjects, rows]. NaN is not observed."""
        edges = self.problem.working_edges
        return edges if self.averages is None else block_values(edges, self.averages)

    def permutation_p(self, contrast: Contrast, permutations: int | None = None) -> np.ndarray:
        """Each row's p-value, adjusted for all the rows: the larger of those under each scheme."""
        test = for_single_edges(self.problem, contrast)
        values = self.observed[test.subjects]
        problem = self.problem
        count = permutations or edge_permutations(len(problem.cohort), len(problem.blocks.cell))
        by_scheme = [
            permutation_p(values, test.trait, problem.settings.seed, count, scheme, problem.device)
            for scheme in test.schemes
        ]
        return np.max(by_scheme, 0)

    def compared(self, contrast: Contrast) -> np.ndarray:
        """Whether the subjects say anything of the contrast in each row."""
        pairs = self.problem.compared_pairs(contrast)
        if self.averages is None:
            return pairs.numpy()
        return (self.averages(pairs[None].float())[0] > 0).numpy()

    def t_tests(self, contrast: Contrast) -> TTests:
        """Each row's own t-test on the working scale, with a numeric trait as a straight line."""
        return of_contrast(self.problem, contrast).t_tests(self.observed, torch.ones(1))

    def summed_ratio(self, contrast: Contrast) -> dict[str, np.ndarray]:
        """The factor by which each row's summed count changes, with a robust 95% interval.

        It is least squares on log(1 + the sum), in which an unobserved edge has its pair's mean.
        """
        assert self.averages is not None
        counts = self.problem.edges()
        counts = counts.where(~counts.isnan(), counts.nanmean(0).nan_to_num())
        sums = self.averages(counts) * self.averages.sizes
        sums[self.observed.isnan()] = torch.nan
        points = at_points(self.problem, contrast)
        hypothesis = of_term(self.problem, contrast.name)
        log_sums = self.problem.family.working(sums)
        tests = hypothesis.t_tests(log_sums, points[:, -1] - points[:, 0], robust=True)
        change = tests.effect
        half_width = tests.half_width()
        return {
            "summed_ratio": np.exp(change),
            "summed_ratio_low": np.exp(change - half_width),
            "summed_ratio_high": np.exp(change + half_width),
        }

    def residual_sd(self) -> np.ndarray:
        """Each row's sd among subjects, after least squares on every term. NaN if it has none."""
        first, *others = self.problem.design.terms
        functions = [of_term(self.problem, first.name).functions]
        functions += [term.functions() for term in others]
        basis = span(with_intercept(torch.cat(functions)))
        variances = residual_variance(self.observed, basis, self.problem.device)
        return variances.where(variances > 0, torch.nan).sqrt().numpy()


def levels_of(problem: Problem) -> tuple[Level, Level, Level]:
    """The edges, the blocks and the regions."""
    cohort = problem.cohort
    names = cohort.regions["name"].to_numpy()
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
    counted = {"edges_found": edges["found"]}
    counted |= {name: edges["shape"].isin(shapes) for name, shapes in _COUNTED.items()}
    ends = edges[["source", "target"]].to_numpy()
    return {
        name: np.bincount(ends[rows].ravel(), minlength=regions) for name, rows in counted.items()
    }
