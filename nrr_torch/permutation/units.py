"""What a test rearranges: subjects or the means of groups, and their order or their signs.

Permuting is exact if the rows share one distribution, however skewed. Flipping signs is exact if
their errors are symmetric, however much their variances differ. So where both can be done, a test
does both and takes the larger p-value, which holds if either assumption does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.groups import share_within
from nrr_torch.estimates.algebra import span, with_intercept
from nrr_torch.estimates.estimates import cluster_sums
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.permutation.exchangeability import exchangeability_blocks, permute_within

# A trait with this share within groups is tested by that part alone. What little differs between
# groups then tells mostly of who missed which scan.
MOSTLY_WITHIN = 0.7


class Orders(NamedTuple):
    """Permutations within exchangeability blocks."""

    blocks: np.ndarray  # [rows]
    shifts_leverage: bool = False

    def draw(self, rng: np.random.Generator, count: int) -> Tensor:
        """Random rearrangements [1 + count, rows], of which the first changes nothing."""
        orders = permute_within(self.blocks, rng, count)
        return torch.from_numpy(np.vstack([np.arange(len(self.blocks)), orders]))

    def apply(self, functions: Tensor, draws: Tensor) -> Tensor:
        """The rearranged functions, from [functions, rows] to [functions, draws, rows]."""
        return functions[:, draws]

    def weighted(self, functions: Tensor, draws: Tensor, weight: Tensor, basis: Tensor) -> Tensor:
        """The same for weighted rows, whose other terms span the orthonormal `basis`."""
        return self.apply(functions, draws) * weight


class Signs(NamedTuple):
    """Changes of sign, in whole groups. The methods are those of `Orders`."""

    group: Tensor  # [rows]
    shifts_leverage: bool = True  # see leverage.py

    def draw(self, rng: np.random.Generator, count: int) -> Tensor:
        signs = rng.choice([-1.0, 1.0], (1 + count, int(self.group.max()) + 1))
        signs[0] = 1
        return torch.from_numpy(signs)[:, self.group]

    def apply(self, functions: Tensor, draws: Tensor) -> Tensor:
        return functions[:, None] * draws.to(functions)

    def weighted(self, functions: Tensor, draws: Tensor, weight: Tensor, basis: Tensor) -> Tensor:
        functions = functions * weight
        return self.apply(functions - functions @ basis @ basis.T, draws)


Scheme = Orders | Signs


class Units:
    """The rows of a test: subjects, or the means of groups that each have one value of the trait.

    If a share of the trait varies `within` groups, each group's residuals change sign together,
    which keeps any dependence among them. The other arguments are as in `Hypothesis`.

    Attributes:
        edges: NaN where unobserved  [rows, pairs]
        design: the intercept and the other terms  [rows, functions]
        averaged: whether the rows are the groups' means
        absorbed: the degrees of freedom that go with the groups' means, if those are taken out
    """

    def __init__(
        self,
        edges: Tensor,
        others: Tensor,
        categories: Sequence[Tensor] = (),
        group: Tensor | None = None,
        within: float = 0.0,
        flips: bool = False,
    ) -> None:
        design = with_intercept(others).double()
        self.averaged = group is not None and not within
        self.absorbed = 0
        self._exchangeable = not flips and not within
        self._group = None
        self._share_taken: Tensor | float = 0.0  # of its group's mean, from each subject

        if group is not None:
            self._group = group = group.unique(return_inverse=True)[1]
            unseen = edges.isnan()
            edges = least_squares(edges, span(design)).standardised().residuals
            if within > MOSTLY_WITHIN:
                self._share_taken = 1.0
                self.absorbed = int(group.max()) + 1
                unseen |= _is_left_alone(unseen, group)
            elif within:
                self._share_taken = _share_taken_by_gls(edges, group)
            else:
                categories = [
                    self.rows(codes[:, None].double())[:, 0].round()
                    for codes in categories
                    if not share_within(codes[None], group)
                ]
            # As a 0, an unobserved value would carry the error of its column's regression.
            edges.masked_fill_(unseen, torch.nan)
        self.edges = self.rows(edges)
        self.design = self.rows(design)
        self._categories = [codes.numpy() for codes in categories]
        self._signs = Signs(
            group if group is not None and within else torch.arange(len(self.edges))
        )

    def rows(self, values: Tensor) -> Tensor:
        """The test's rows, of any [subjects, columns]."""
        if self._group is None:
            return values
        means = _group_means(values, self._group)
        if self.averaged:
            return means
        return means.mul_(-self._share_taken)[self._group].add_(values)

    def schemes(self, predicted: Tensor) -> list[Scheme]:
        """The valid ways to rearrange a trait, of which the other terms predict `predicted`.

        That is [functions, rows].
        """
        if not self._exchangeable:
            return [self._signs]
        blocks = exchangeability_blocks(self._categories, predicted.numpy())
        return [Orders(blocks), self._signs]


def _group_means(values: Tensor, group: Tensor) -> Tensor:
    """From [subjects, columns] to [groups, columns], over the members that are not NaN."""
    unseen = values.isnan()
    if not unseen.any():
        return cluster_sums(values, group).div_(group.bincount()[:, None])
    counts = cluster_sums((~unseen).to(values), group)
    return cluster_sums(values.nan_to_num(), group).div_(counts)


def _is_left_alone(unseen: Tensor, group: Tensor) -> Tensor:
    """Whether a value's fellows are all `unseen`, so that it shows no change within its group."""
    sizes = group.bincount()[:, None]
    lacking = cluster_sums(unseen.short(), group)
    return ((lacking == sizes - 1) & (sizes > 1))[group]


def _share_taken_by_gls(residuals: Tensor, group: Tensor) -> Tensor:
    """The share of its mean that generalised least squares takes from each group, [groups, 1].

    The intraclass correlation is that of the residuals, pooled over the edges.
    """
    sizes = group.bincount()
    total_squares = float(residuals.norm(dim=1).square().sum())
    between_squares = float(_group_means(residuals, group).norm(dim=1).square() @ sizes.float())
    within_variance = max((total_squares - between_squares) / (len(group) - len(sizes)), 1e-30)
    between_over_within = min(max(total_squares / len(group) / within_variance - 1, 0), 20)
    return 1 - (1 + between_over_within * sizes[:, None]).rsqrt()
