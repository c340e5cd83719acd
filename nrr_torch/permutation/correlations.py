"""Absolute partial correlations of columns with permuted ranks: exact, or bounded in float32."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nrr_torch.estimates.algebra import product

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
        """The `ranks` [permutations, subjects], freed of the `basis` in place."""
        ranks.addmm_(ranks @ basis, basis.T, alpha=-1)
        lengths = ranks.norm(dim=1, keepdim=True).clamp(min=1e-9)
        return cls(ranks, ranks.float().div_(lengths.float()), ranks.new_ones(len(ranks)))

    def only(self, kept: Tensor) -> "Ranks":
        return Ranks(self.exact[kept], self.unit[kept], self.inflation[kept])

    @cached_property
    def squares(self) -> Tensor:
        return self.unit.square()


class Columns:
    """The unit residuals of values [subjects, columns] on an orthonormal basis.

    Each column is regressed over the subjects in whom it is not NaN. Columns that lack the same
    subjects, as held-out ones do, share a pattern and its algebra. All is on the basis's device.
    """

    def __init__(self, values: Tensor, basis: Tensor) -> None:
        self._basis = basis
        values = basis.new_empty(values.T.shape).copy_(values.T)
        missing = values.isnan()
        self._complete = not missing.any()
        if self._complete:
            values.sub_(values.mean(1, keepdim=True))
            slopes = values @ basis
        else:
            values.sub_(values.nanmean(1, keepdim=True)).nan_to_num_()
            self._find_patterns(missing)
            roots = self._inverse_roots[self._pattern]
            slopes = (roots @ (roots.mT @ (values @ basis)[..., None]))[..., 0]
        length_before = values.norm(dim=1, keepdim=True)
        values.addmm_(slopes, basis.T, alpha=-1)
        if not self._complete:
            values.masked_fill_(missing, 0)
        length = values.norm(dim=1, keepdim=True)
        self._values = values.div_(length.where(length > TIE**0.5 * length_before, torch.inf))

    def _find_patterns(self, missing: Tensor) -> None:
        """Find each column's pattern, and for each pattern the inverse root of its X'X."""
        packed = np.packbits(missing.cpu().numpy(), 1)
        keys = packed.view(f"V{packed.shape[1]}")[:, 0]
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        self._pattern = torch.from_numpy(pattern).to(missing.device)
        self._seen = (~missing[first]).double()  # [patterns, subjects]
        rows = [self._seen @ (self._basis * function[:, None]) for function in self._basis.T]
        # The share of each direction of the basis that lies on the subjects seen.
        self._shares, directions = torch.linalg.eigh(torch.stack(rows, 1))
        lengths = self._shares.where(self._shares > 1e-12, torch.inf).sqrt()
        self._inverse_roots = directions / lengths[:, None]

    def exact(self, ranks: Tensor, columns: slice = slice(None)) -> Tensor:
        """|r| of some columns with `Ranks.exact`, [columns, permutations]."""
        if self._complete:
            spread = ranks.norm(dim=1).square()
        else:
            patterns, which = self._pattern[columns].unique(return_inverse=True)
            seen = self._seen[patterns]
            # The same product either way, with the smaller array in between.
            if len(seen) <= len(ranks):
                along = (seen[:, None] * self._basis.T) @ ranks.T
            else:
                along = (seen @ (ranks[:, :, None] * self._basis)).permute(1, 2, 0)
            explained = (self._inverse_roots[patterns].mT @ along).square_().sum(1)
            spread = (seen @ ranks.square().T - explained)[which]
        # Ranks that differ at all do so by 1/2 or more, which is a spread of 1/8.
        scale = spread.where(spread > 1 / 16, torch.inf).rsqrt()
        return (self._values[columns] @ ranks.T).abs_().mul_(scale)

    def largest(self, ranks: Ranks, step: int) -> Tensor:
        """An upper bound on |r| in each run of `step` columns, [runs, permutations]."""
        subjects, functions = self._basis.shape
        # The most that float32 can be out in the product of two vectors of length 1.
        rounding = (subjects + 8) * 2.0**-24
        padding = (0, 0, 0, -len(self._values) % step)
        values = torch.nn.functional.pad(self._values.float(), padding)
        bounds = []
        for start in range(0, len(ranks.unit), _TILE):
            tile = slice(start, start + _TILE)
            products = product(values, ranks.unit[tile].T).abs_()
            if not self._complete:
                spread = self._least_spread(ranks.unit[tile], ranks.squares[tile])
                scale = spread.sub_(4 * rounding * functions**0.5).clamp_(min=1e-30).rsqrt_()
                products[: len(self._pattern)].add_(rounding).mul_(scale[self._pattern])
            bounds.append(products.unflatten(0, (-1, step)).amax(1))
        return torch.cat(bounds, 1).add_(rounding)

    def _least_spread(self, unit: Tensor, squares: Tensor) -> Tensor:
        """A lower bound on the ranks' residual sum of squares, [patterns, permutations].

        Over all the subjects the ranks are orthogonal to the basis. So directions with a share s
        or more on those seen explain at most (1 - s) / s times the sum of squares of those unseen.
        """
        unseen, directions, owners = self._bound
        spread = 1 - unseen @ squares.T
        return spread.index_add_(0, owners, (directions @ unit.T).square_(), alpha=-1)

    @cached_property
    def _bound(self) -> tuple[Tensor, Tensor, Tensor]:
        """The constants of `_least_spread`.

        They are each pattern's unseen subjects over s, the directions for which that bound is too
        loose, and the pattern of each of those.
        """
        seen_share = self._seen.mean(1, keepdim=True)
        shares = self._shares
        present = shares > 1e-12
        loose = present & ((1 - seen_share) * (1 - shares) > _SLACK * seen_share * shares)
        least_share = shares.where(present & ~loose, 1).amin(1, keepdim=True)
        unseen = ((1 - self._seen) / least_share).float()

        owners, which = loose.nonzero().T
        directions = self._inverse_roots[owners, :, which].float() @ self._basis.T.float()
        return unseen, directions.mul_(self._seen.float()[owners]), owners
