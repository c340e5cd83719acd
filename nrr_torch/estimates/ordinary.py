"""Ordinary and weighted least squares of every edge, over the subjects who have it."""

import torch
from torch import Tensor

from nrr_torch.estimates.algebra import HOST, PIECE, column_pieces, row_pieces, side_by_side, span
from nrr_torch.estimates.estimates import Estimates

# No subject's variance is taken to be less than this share of the median subject's.
_LEAST_VARIANCE = 0.25


def least_squares(
    edges: Tensor, basis: Tensor, weight: Tensor | None = None, device: torch.device = HOST
) -> Estimates:
    """Regress [subjects, pairs], times each subject's `weight`, on an orthonormal `basis`.

    An edge is NaN where it is not observed, and its float32 residual is then 0. Every unit is 1,
    and every subject is a cluster. The `device` does the work, and the results are the host's.
    """
    subjects, pairs = edges.shape
    functions = basis.shape[1]
    weight = basis.new_ones(subjects) if weight is None else weight
    coefficients = basis.new_empty(functions, pairs)
    residuals = torch.empty(subjects, pairs)
    basis = basis.to(device)
    weight = weight.to(device)
    step = max(1, PIECE // max(subjects, functions**2))
    for start in range(0, pairs, step):
        piece = slice(start, start + step)
        values = edges[:, piece].to(device) * weight[:, None]
        missing = values.isnan()
        slopes = _slopes(values.nan_to_num_(), missing, basis)
        total_squares = values.square().sum(0)
        values.addmm_(basis, slopes, alpha=-1).masked_fill_(missing, 0)
        # What rounding leaves of an edge that the basis predicts exactly is not data.
        has_residual = values.square().sum(0) > 1e-13 * total_squares
        residuals[:, piece] = values.mul_(has_residual).float()
        coefficients[:, piece] = slopes
    return Estimates(coefficients, torch.ones(pairs), residuals, cluster=torch.arange(subjects))


def _slopes(values: Tensor, missing: Tensor, basis: Tensor) -> Tensor:
    """(X'X)^-1 X'y over each column's own subjects, [functions, columns]. y is 0 where missing."""
    slopes = basis.T @ values
    functions = basis.shape[1]
    incomplete = missing.any(0)
    if functions and incomplete.any():
        seen = (~missing[:, incomplete]).double().T
        products = (basis[:, :, None] * basis[:, None]).flatten(1)
        grams = (seen @ products).view(-1, functions, functions)
        grams.diagonal(dim1=1, dim2=2).add_(1e-12)
        slopes[:, incomplete] = torch.linalg.solve(grams, slopes.T[incomplete]).T
    return slopes


def residual_variance(edges: Tensor, basis: Tensor, device: torch.device = HOST) -> Tensor:
    """Each column's unbiased variance about its regression, or 0 if it has no freedom, [pairs]."""
    variances = torch.empty(edges.shape[1])
    for piece in column_pieces(edges):
        values = edges[:, piece]
        squares = least_squares(values, basis, device=device).residuals.square_().sum(0)
        freedom = (~values.isnan()).sum(0) - basis.shape[1]
        variances[piece] = (squares / freedom).where(freedom > 0, 0)
    return variances


def subject_weights(edges: Tensor, design: Tensor, device: torch.device = HOST) -> Tensor:
    """The inverse of each subject's residual sd, over all its edges, float64 [subjects]."""
    basis = span(design)
    residuals = least_squares(edges, basis, device=device).standardised().residuals
    counts = (residuals[piece].count_nonzero(1) for piece in row_pieces(residuals))
    seen = side_by_side(counts, len(residuals))
    freedom = 1 - basis.square().sum(1)  # one less the leverage
    known = (seen > 0) & (freedom > 1e-6)
    if not known.any():
        return torch.ones_like(freedom)
    variance = torch.linalg.vector_norm(residuals, dim=1).square() / (seen * freedom)
    typical = variance[known].median()
    relative = variance.where(known, typical) / typical
    return relative.clamp(min=_LEAST_VARIANCE).rsqrt()
