"""Absolute partial correlations of columns with permuted ranks: exact, or bounded in float32."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

# Correlations this close are tied, and values this close are equal: rounding must decide nothing.
TIE = 1e-9
# Permutations in one product, which then stays in the cache.
_TILE = 1024
# The share of the ranks' spread that may be lost by bounding a projection and not working it out.
_SLACK = 0.2


@dataclass(frozen=True)
class Ranks:
    """Permuted ranks, less what the other terms predict over all the subjects."""

    exact: Tensor  # float64  [permutations, subjects]
    unit: Tensor  # the same in float32, of length 1
    inflation: Tensor  # the factor on each permutation's correlations  [permutations]

    @classmethod
    def of(cls, ranks: Tensor, basis: Tensor) -> "Ranks":
        """It overwrites the ranks."""
        ranks.addmm_(ranks @ basis, basis.T, alpha=-1)
        lengths = ranks.norm(dim=1, keepdim=True).clamp(min=1e-9)
        return cls(ranks, ranks.float().div_(lengths.float()), ranks.new_ones(len(ranks)))

    def only(self, kept: Tensor) -> "Ranks":
        return Ranks(self.exact[kept], self.unit[kept], self.inflation[kept])

    @cached_property
    def squares(self) -> Tensor:
        return self.unit.square()


class Columns:
    """Values [subjects, columns], each regressed on an orthonormal basis [subjects, functions]
    over the subjects in whom it is not NaN. Columns that lack the same subjects, as held-out ones
    do, share a pattern and its algebra.
    """

    def __init__(self, values: Tensor, basis: Tensor) -> None:
        values, self._basis = basis.new_empty(values.T.shape).copy_(values.T), basis
        missing = values.isnan()
        self._complete = not missing.any()
        if self._complete:
            whole = values.sub_(values.mean(1, keepdim=True)).norm(dim=1, keepdim=True)
            values.addmm_(values @ basis, basis.T, alpha=-1)
        else:
            values.sub_(values.nanmean(1, keepdim=True)).nan_to_num_()
            whole = values.norm(dim=1, keepdim=True)
            self._find_patterns(missing)
            roots = self._roots[self._pattern]
            slopes = (roots @ (roots.mT @ (values @ basis)[..., None]))[..., 0]
            values.addmm_(slopes, basis.T, alpha=-1).masked_fill_(missing, 0)
        rest = values.norm(dim=1, keepdim=True)
        self._values = values.div_(rest.where(rest > TIE**0.5 * whole, torch.inf))

    def _find_patterns(self, missing: Tensor) -> None:
        keys = np.packbits(missing.numpy(), 1)
        _, first, which = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], True, True)
        self._pattern, self._seen = torch.from_numpy(which), (~missing[first]).double()
        grams = torch.stack([self._seen @ (self._basis * x[:, None]) for x in self._basis.T], 1)
        # The share of each direction of the basis that lies on the subjects seen.
        self._shares, directions = torch.linalg.eigh(grams)
        self._roots = (
            directions / self._shares.where(self._shares > 1e-12, torch.inf).sqrt()[:, None]
        )

    def exact(self, ranks: Tensor, some: slice = slice(None)) -> Tensor:
        """|r| of some columns with `Ranks.exact`, [columns, permutations]."""
        if self._complete:
            spread = ranks.norm(dim=1).square()
        else:
            patterns, which = self._pattern[some].unique(return_inverse=True)
            seen = self._seen[patterns]
            # The same product either way, with the smaller array in between.
            if len(seen) <= len(ranks):
                along = (seen[:, None] * self._basis.T) @ ranks.T
            else:
                along = (seen @ (ranks[:, :, None] * self._basis)).permute(1, 2, 0)
            explained = (self._roots[patterns].mT @ along).square_().sum(1)
            spread = (seen @ ranks.square().T - explained)[which]
        # Ranks that differ at all do so by 1/2 or more, which is a spread of 1/8.
        scale = spread.where(spread > 1 / 16, torch.inf).rsqrt()
        return (self._values[some] @ ranks.T).abs_().mul_(scale)

    def largest(self, ranks: Ranks, step: int) -> Tensor:
        """At least the largest |r| in each run of `step` columns, [runs, permutations]."""
        subjects, functions = self._basis.shape
        # The most that float32 can be out in the product of two vectors of length 1.
        rounding = (subjects + 8) * 2.0**-24
        padding = (0, 0, 0, -len(self._values) % step)
        values, bounds = torch.nn.functional.pad(self._values.float(), padding), []
        products = values.new_empty(0)
        for start in range(0, len(ranks.unit), _TILE):
            tile = slice(start, start + _TILE)
            torch.mm(values, ranks.unit[tile].T, out=products.resize_(0)).abs_()
            if not self._complete:
                spread = self._least_spread(ranks.unit[tile], ranks.squares[tile])
                scale = spread.sub_(4 * rounding * functions**0.5).clamp_(min=1e-30).rsqrt_()
                products[: len(self._pattern)].add_(rounding).mul_(scale[self._pattern])
            bounds.append(products.unflatten(0, (-1, step)).amax(1))
        return torch.cat(bounds, 1).add_(rounding)

    def _least_spread(self, unit: Tensor, squares: Tensor) -> Tensor:
        """At most the sum of squares that the basis leaves of the ranks, [patterns, permutations].

        Over all the subjects the ranks are orthogonal to the basis. So directions with a share s
        or more on those seen explain at most (1 - s) / s times the sum of squares of those unseen.
        """
        unseen, directions, owners = self._bound
        spread = 1 - unseen @ squares.T
        return spread.index_add_(0, owners, (directions @ unit.T).square_(), alpha=-1)

    @cached_property
    def _bound(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each pattern's unseen subjects over s, and the directions for which that is too loose,
        with the pattern of each.
        """
        seen, shares = self._seen.mean(1, keepdim=True), self._shares
        present = shares > 1e-12
        loose = present & ((1 - seen) * (1 - shares) > _SLACK * seen * shares)
        least = shares.where(present & ~loose, 1).amin(1, keepdim=True)
        owners, which = loose.nonzero().T
        directions = self._roots[owners, :, which].float() @ self._basis.T.float()
        return (
            ((1 - self._seen) / least).float(),
            directions.mul_(self._seen.float()[owners]),
            owners,
        )
