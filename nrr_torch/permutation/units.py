"""What a test rearranges: subjects or the means of groups, and their order or their signs.

Permuting is exact if the rows share one distribution, however skewed. Flipping signs is exact if
their errors are symmetric, however much their variances differ. So where both can be done, a test
does both and takes the larger p-value, which holds if either assumption does.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.groups import share_within
from nrr_torch.permutation.exchangeability import exchangeability_blocks, permute_within
from nrr_torch.permutation.residuals import regress_out, span, standardise

# A trait with this share within groups is tested by that part alone. What little differs between
# groups then tells mostly of who missed which scan.
_MOSTLY_WITHIN = 0.7


class Orders(NamedTuple):
    """Permutations within exchangeability blocks."""

    blocks: np.ndarray  # [rows]
    shifts_leverage: bool = False

    def draw(self, rng: np.random.Generator, count: int) -> Tensor:
        """[1 + count, rows], of which the first changes nothing."""
        orders = permute_within(self.blocks, rng, count)
        return torch.from_numpy(np.vstack([np.arange(len(self.blocks)), orders]))

    def apply(self, functions: Tensor, draws: Tensor) -> Tensor:
        """From [functions, rows] to [functions, draws, rows]."""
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
    """The `edges` [rows, pairs] and the other terms' `design` [rows, functions] of a test.

    The rows are subjects, or the means of groups that have one value each. If a share of the trait
    varies `within` groups, each group's residuals change sign together, which keeps any dependence
    among them. The rest is as in `Hypothesis`.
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
        design = torch.cat([others.new_ones(1, len(edges)), others]).T.double()
        self.rows: Callable[[Tensor], Tensor] = lambda values: values  # of [subjects, columns]
        self.averaged = group is not None and not within  # the rows are the groups' means
        self.absorbed = 0  # the degrees of freedom that go with the groups' means
        self._exchangeable = not flips and not within
        if group is not None:
            group = group.unique(return_inverse=True)[1]
            edges = standardise(regress_out(edges, span(design), design[:, 0]))
            if within:
                taken = 1.0 if within > _MOSTLY_WITHIN else _taken_by_gls(edges, group)
                self.rows = lambda values: _means(values, group).mul_(-taken)[group].add_(values)
                self.absorbed = int(group.max() + 1) * (within > _MOSTLY_WITHIN)
            else:
                self.rows = lambda values: _means(values, group)
                categories = [
                    self.rows(codes[:, None].double())[:, 0].round()
                    for codes in categories
                    if not share_within(codes[None], group)
                ]
            edges, design = self.rows(edges), self.rows(design)
        self.edges, self.design = edges, design
        self._signs = Signs(group if group is not None and within else torch.arange(len(edges)))
        self._categories = [codes.numpy() for codes in categories]

    def schemes(self, predicted: Tensor) -> list[Scheme]:
        """`predicted` [functions, rows] is what the other terms predict of the trait."""
        if not self._exchangeable:
            return [self._signs]
        return [Orders(exchangeability_blocks(self._categories, predicted.numpy())), self._signs]


def _means(values: Tensor, group: Tensor) -> Tensor:
    """From [subjects, columns] to [groups, columns]."""
    sizes = group.bincount()[:, None]
    return values.new_zeros(len(sizes), values.shape[1]).index_add_(0, group, values).div_(sizes)


def _taken_by_gls(rest: Tensor, group: Tensor) -> Tensor:
    """The share of its mean that generalised least squares takes from each group, [groups, 1], at
    the pooled intraclass correlation of the residual edges.
    """
    sizes, total = group.bincount(), float(rest.norm(dim=1).square().sum())
    between = float(_means(rest, group).norm(dim=1).square() @ sizes.float())
    inside = max((total - between) / (len(group) - len(sizes)), 1e-30)
    ratio = min(max(total / len(group) / inside - 1, 0), 20)
    return 1 - (1 + ratio * sizes[:, None]).rsqrt()
