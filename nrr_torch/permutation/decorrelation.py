"""Residual networks in coordinates where their entries are close to uncorrelated.

Nothing here sees the trait that is tested, so it is worked out once for all its permutations.
"""

from math import isqrt
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.estimates.algebra import PIECE, product
from nrr_torch.estimates.estimates import Estimates, column_sd

# Beyond this many sds, one subject's whitened edge says no more.
_CLIP = 3.0


class Decorrelated(NamedTuple):
    """Networks E in the coordinates U'EV, where each entry can be scaled by itself.

    U and V hold the eigenvectors of the sums of EE' and of E'E.
    """

    coordinates: Tensor  # [subjects, coordinates]
    variances: Tensor  # [coordinates]
    edges: Tensor  # what the other edges fail to predict of each, in its sds  [subjects, pairs]


def decorrelate(estimates: Estimates, directed: bool, device: torch.device) -> Decorrelated:
    """The standardised residuals, decorrelated by way of the `device`. They are overwritten."""
    residuals = estimates.residuals
    subjects, pair_count = residuals.shape
    regions = (1 + isqrt(1 + (4 if directed else 8) * pair_count)) // 2
    pairs = _Entries(*pair_ends(regions, device, directed), regions, directed)
    everywhere = torch.ones(regions, regions, dtype=torch.bool)
    rows, columns = (everywhere if directed else everywhere.triu()).nonzero().T.to(device)
    entries = _Entries(rows, columns, regions, directed)
    step = max(1, PIECE // 8 // regions**2)
    left, right = _eigenvectors(residuals.split(step), pairs, directed)

    coordinates = torch.empty(subjects, len(rows))
    for piece, out in zip(residuals.split(step), coordinates.split(step), strict=True):
        out.copy_(entries.of(_between(left.T, pairs.matrices(piece), right)))
    variances = torch.linalg.vector_norm(coordinates, dim=0).square() / subjects
    fifth_percentile = variances.kthvalue(1 + len(variances) // 20).values
    variances.clamp_(min=max(float(fifth_percentile), 1e-3 * float(variances.mean())))

    for piece, out in zip(coordinates.split(step), residuals.split(step), strict=True):
        whitened = pairs.of(_between(left, entries.matrices(piece / variances), right.T)).cpu()
        # An unobserved edge stays 0.
        out.copy_(whitened.masked_fill_(out == 0, 0))
    edges = residuals.div_(column_sd(residuals)).clamp_(-_CLIP, _CLIP)
    return Decorrelated(coordinates, variances, edges)


def _between(left: Tensor, matrices: Tensor, right: Tensor) -> Tensor:
    """left @ matrices @ right"""
    return product(product(matrices, right).mT.contiguous(), left.T).mT


def _eigenvectors(
    pieces: tuple[Tensor, ...], pairs: "_Entries", directed: bool
) -> tuple[Tensor, Tensor]:
    """U and V, which are the same for undirected networks."""
    of_senders = torch.zeros(())
    of_receivers = torch.zeros(())
    for piece in pieces:
        networks = pairs.matrices(piece)
        rows = networks.flatten(0, 1)
        of_receivers = of_receivers + product(rows.T, rows)
        if directed:
            columns = networks.mT.flatten(0, 1)
            of_senders = of_senders + product(columns.T, columns)
    right = torch.linalg.eigh(of_receivers.double()).eigenvectors.float()
    left = torch.linalg.eigh(of_senders.double()).eigenvectors.float() if directed else right
    return left, right


class _Entries:
    """Some entries of a V x V matrix, which is symmetric unless directed, as a vector."""

    def __init__(self, rows: Tensor, columns: Tensor, regions: int, directed: bool) -> None:
        count = len(rows)
        numbers = torch.arange(count, device=rows.device)
        self._places = rows * regions + columns
        # A place that is no entry points one past the last, at a 0.
        self._entry_at = rows.new_full((regions, regions), count)
        self._entry_at[rows, columns] = numbers
        if not directed:
            self._entry_at[columns, rows] = numbers

    def of(self, matrices: Tensor) -> Tensor:
        return matrices.flatten(1).index_select(1, self._places)

    def matrices(self, values: Tensor) -> Tensor:
        """The matrices of [networks, entries], on the entries' device."""
        padded = torch.nn.functional.pad(values.to(self._places.device), (0, 1))
        return padded.index_select(1, self._entry_at.flatten()).unflatten(1, self._entry_at.shape)
