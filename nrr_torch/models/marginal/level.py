"""Each edge's level: what is expected of it apart from the effects, which is not shrunk."""

from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.estimates.algebra import column_pieces, side_by_side
from nrr_torch.estimates.estimates import Estimates, cluster_sums
from nrr_torch.estimates.generalised import Regression

# The level's uncertainty is kept as so many sums of residuals.
_NOISE_ROWS = 64


class Level(NamedTuple):
    """On the working scale."""

    mean: Tensor  # the cohort's mean network, float64  [pairs]
    nuisance: Tensor  # the coefficients of the intercept and the confounds  [nuisance, pairs]
    shifts: Tensor  # how it moves with the effects  [effects, pairs], or [0, pairs] if it does not
    noise: Tensor  # a square root of the covariance of each row of `nuisance`  [rows, pairs]


def learn_level(regression: Regression, estimates: Estimates) -> Level:
    """The level at which the expected network passes through the cohort's plain mean.

    The regression's own intercept would give the weighted mean.
    """
    edges = regression.edges
    columns = regression.columns.values
    mapping = regression.mapping()
    nuisance = regression.nuisance_coefficients()
    effects = estimates.coefficients * estimates.unit

    means = (edges.values[:, piece].double().mean(0) for piece in column_pieces(edges.values))
    mean = side_by_side(means, len(estimates.unit))
    gap = mean - columns.mean(0) @ mapping @ torch.cat([nuisance, effects]).double()
    shifts = edges.level_shifts(columns @ mapping[:, len(nuisance) :])
    if len(shifts):
        gap -= (shifts * effects).sum(0)

    # The nuisance coefficients that add 1 to every subject's edge  [nuisance, 1]
    constant = regression.nuisance.T @ regression.whitening(columns[:, :1])
    return Level(
        mean=mean,
        nuisance=nuisance + (constant * gap).float(),
        shifts=shifts,
        noise=_level_noise(regression, estimates, constant),
    )


def _level_noise(regression: Regression, estimates: Estimates, constant: Tensor) -> Tensor:
    """`Level.noise`: the clusters' scores, summed into fewer rows with each pair's variance."""
    weights = regression.sandwich(regression.nuisance @ constant / constant.norm())[:, 0]

    def rows_of(piece: slice) -> Tensor:
        scores = estimates.cluster_scores(weights, piece)
        rows = cluster_sums(scores, torch.arange(len(scores)) % _NOISE_ROWS)
        return rows * (scores.norm(dim=0) / rows.norm(dim=0).clamp(min=1e-20))

    noise = side_by_side(map(rows_of, column_pieces(estimates.residuals)), len(estimates.unit))
    noise *= regression.unit / regression.seen.sqrt()

    # An edge that one subject has is known to its sd, and one that nobody has to that of all edges.
    edges = regression.edges
    has_residuals = (regression.seen * len(estimates.residuals) > 1.5) & ~edges.unknown
    sd_without = regression.unit.where(~edges.unknown, edges.scatter) * float(constant.norm())
    return noise.where(has_residuals, sd_without / len(noise) ** 0.5)
