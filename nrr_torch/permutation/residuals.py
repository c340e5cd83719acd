"""The edges less what the other terms predict, and the same whitened by each other.

Nothing here sees the trait that is tested, so it is worked out once for all its permutations.
"""

from dataclasses import dataclass
from math import isqrt

import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_ends

# Numbers held at once in each working array.
PIECE = 2**21
# An edge's sd is taken to be at least this share of the median edge's, or rare edges would rule.
_LEAST_SD = 0.3
# Beyond this many sds, one subject's whitened edge says no more.
_CLIP = 3.0


def span(columns: Tensor) -> Tensor:
    """An orthonormal basis of [subjects, columns], which may be collinear or all 0."""
    directions, sizes, _ = torch.linalg.svd(columns, full_matrices=False)
    return directions[:, sizes > 1e-6 * sizes[0].clamp(min=1)]


def orthonormal(functions: Tensor) -> Tensor:
    """Gram-Schmidt on [functions, ..., rows], in place. One that adds nothing becomes 0."""
    for count, function in enumerate(functions):
        for earlier in functions[:count]:
            function -= earlier * (earlier * function).sum(-1, keepdim=True)
        size = function.norm(dim=-1, keepdim=True)
        function /= size.where(size > 1e-5, torch.inf)
    return functions


def regress_out(edges: Tensor, basis: Tensor, weight: Tensor) -> Tensor:
    """Float32 residuals of the weighted edges, on an orthonormal basis [subjects, functions].

    Each edge is regressed on the subjects who have it, and the rest get 0.
    """
    rest, width = torch.empty(edges.shape), basis.shape[1]
    step = max(1, PIECE // max(len(edges), width**2))
    for values, out in zip(edges.split(step, 1), rest.split(step, 1), strict=True):
        values = values * weight[:, None]
        missing = values.isnan()
        slopes = basis.T @ values.nan_to_num_()
        if width and (gaps := missing.any(0)).any():
            seen = (~missing[:, gaps]).double().T
            grams = (seen @ (basis[:, :, None] * basis[:, None]).flatten(1)).view(-1, width, width)
            grams.diagonal(dim1=1, dim2=2).add_(1e-12)
            slopes[:, gaps] = torch.linalg.solve(grams, slopes.T[gaps]).T
        whole = values.square().sum(0)
        values.addmm_(basis, slopes, alpha=-1).masked_fill_(missing, 0)
        # What rounding leaves of an edge that the others predict exactly is not data.
        out.copy_(values.mul_(values.square().sum(0) > 1e-13 * whole))
    return rest


def standardise(rest: Tensor) -> Tensor:
    """Scale each edge to a mean square of about 1, in place."""
    sd = torch.linalg.vector_norm(rest, dim=0) / len(rest) ** 0.5
    return rest.div_(sd.clamp(min=_LEAST_SD * sd[sd > 0].median())) if sd.any() else rest


def subject_weights(edges: Tensor, others: Tensor) -> Tensor:
    """The inverse of each subject's noise level, float64 [subjects]."""
    basis = span(others)
    rest = standardise(regress_out(edges, basis, basis.new_ones(len(edges))))
    seen = torch.cat([piece.count_nonzero(1) for piece in rest.split(_rows(rest))])
    freedom = 1 - basis.square().sum(1)
    known = (seen > 0) & (freedom > 1e-6)
    if not known.any():
        return torch.ones_like(freedom)
    variance = torch.linalg.vector_norm(rest, dim=1).square() / (seen * freedom)
    typical = variance[known].median()
    return (variance.where(known, typical) / typical).clamp(min=0.25).rsqrt()


def _rows(values: Tensor) -> int:
    return max(1, PIECE // values.shape[1])


@dataclass(frozen=True)
class Whitened:
    """Networks E in the coordinates U'EV, where U and V hold the eigenvectors of the sums of EE'
    and of E'E. There the entries are close to uncorrelated, so each can be scaled by itself.
    """

    coordinates: Tensor  # [subjects, coordinates]
    variances: Tensor  # [coordinates]
    edges: Tensor  # what the other edges fail to predict of each, in its sds  [subjects, pairs]

    @classmethod
    def of(cls, rest: Tensor, directed: bool) -> "Whitened":
        """From standardised residuals [subjects, pairs], which it overwrites."""
        regions = (1 + isqrt(1 + (4 if directed else 8) * rest.shape[1])) // 2
        pairs = _Entries(*pair_ends(regions, directed=directed), regions, directed)
        kept = torch.ones(regions, regions, dtype=torch.bool)
        source, target = (kept if directed else kept.triu()).nonzero().T
        entries = _Entries(source, target, regions, directed)
        step = max(1, PIECE // 8 // regions**2)

        senders, receivers = torch.zeros(2, regions, regions)
        for piece in rest.split(step):
            networks = pairs.matrices(piece)
            rows = networks.flatten(0, 1)
            receivers.addmm_(rows.T, rows)
            if directed:
                columns = networks.mT.flatten(0, 1)
                senders.addmm_(columns.T, columns)
        right = torch.linalg.eigh(receivers.double())[1].float()
        left = torch.linalg.eigh(senders.double())[1].float() if directed else right

        coordinates = torch.empty(len(rest), len(entries.places))
        for piece, out in zip(rest.split(step), coordinates.split(step), strict=True):
            out.copy_(entries.of(left.T @ (pairs.matrices(piece) @ right)))
        variances = torch.linalg.vector_norm(coordinates, dim=0).square() / len(rest)
        floor = variances.kthvalue(1 + len(variances) // 20).values
        variances.clamp_(min=max(float(floor), 1e-3 * float(variances.mean())))

        for piece, out in zip(coordinates.split(step), rest.split(step), strict=True):
            whitened = pairs.of(left @ (entries.matrices(piece / variances) @ right.T))
            out.copy_(whitened.masked_fill_(out == 0, 0))
        return cls(coordinates, variances, standardise(rest).clamp_(-_CLIP, _CLIP))


class _Entries:
    """Some entries of a V x V matrix, which is symmetric unless directed, as a vector."""

    def __init__(self, rows: Tensor, columns: Tensor, regions: int, directed: bool) -> None:
        self.places, count = rows * regions + columns, len(rows)
        self._sources = torch.full((regions, regions), count)
        self._sources[rows, columns] = torch.arange(count)
        if not directed:
            self._sources[columns, rows] = torch.arange(count)

    def of(self, matrices: Tensor) -> Tensor:
        return matrices.flatten(1).gather(1, self.places.expand(len(matrices), -1))

    def matrices(self, values: Tensor) -> Tensor:
        sources = self._sources.flatten().expand(len(values), -1)
        padded = torch.nn.functional.pad(values, (0, 1))
        return padded.gather(1, sources).unflatten(1, self._sources.shape)
