"""A correction of sign flips for a trait that rests on a few rows, as a very small group does.

A flipped trait is freed of the other terms again, which moves some of its weight off those rows.
If they are also the noisy ones, every flipped statistic is too small, and the test passes too
often. So each is scaled to the robust variance of the observed one: sum_i x_i^2 e_i^2, for a trait
x of length 1 and residuals e.

Unobserved values move the trait's weight too, in each column by itself: see `unseen_inflation`.
"""

import torch
from torch import Tensor

from nrr_torch.estimates.algebra import column_pieces, pieces, product, side_by_side
from nrr_torch.estimates.ordinary import least_squares

# The share of the columns, noisiest first, that a maximum over the columns is taken to come from.
_NOISIEST = 0.05


def variance_ratios(traits: Tensor, residuals: Tensor) -> Tensor:
    """The observed statistic's variance over each draw's, [draws, columns].

    `traits` are [functions, draws, rows] with the observed one first, and `residuals` are
    [rows, columns].
    """
    variances = product(traits.square().sum(0), residuals.square())
    return variances[0] / variances.clamp(min=1e-12)


def noisiest_profile(residuals: Tensor, trait: Tensor) -> Tensor:
    """Each row's mean square, in the columns that are noisiest where the `trait` has its weight.

    `residuals` are standardised, [rows, columns].
    """
    weights = trait.square().to(residuals)
    squares = (residuals[:, piece].square() for piece in column_pieces(residuals))
    variances = side_by_side((weights @ of_piece for of_piece in squares), residuals.shape[1])
    noisiest = variances.topk(1 + int(_NOISIEST * len(variances))).indices
    return residuals[:, noisiest].square().mean(1)


def common_inflation(trait: Tensor, flipped: Tensor, profile: Tensor) -> Tensor:
    """One factor, at least 1, for all the statistics of each draw of `flipped` [draws, rows].

    It is the ratio of the two sds in a column whose rows have the `profile`'s variances.
    """
    observed = trait.square() @ profile
    drawn = flipped.square() @ profile
    return (observed / drawn.clamp(min=1e-12)).clamp_(min=1).sqrt_()


def length_taken(trait: Tensor, basis: Tensor, profiles: Tensor) -> Tensor:
    """How much of a column's length the other terms take, for `profiles` [rows, columns] of noise.

    A column that follows the `trait` x by chance does so in its noisy rows. The `basis` B then
    takes part of its squared length, which it does not from a column that follows a flip. That
    part is c r^2 of what is left. This gives c = |B'Sx|^2 / (x'Sx)^2 for each profile S.
    """
    along_basis = (basis.to(profiles) * trait[:, None]).T @ profiles
    return along_basis.square().sum(0) / (trait.square() @ profiles).clamp(min=1e-12).square()


def as_if_flipped(correlations: Tensor, trait: Tensor, basis: Tensor, profile: Tensor) -> Tensor:
    """The observed `correlations`, as they would be if their columns had kept that length."""
    taken = float(length_taken(trait, basis, profile[:, None]))
    return correlations / (1 + taken * correlations.square()).sqrt()


def observed_deflation(traits: Tensor, basis: Tensor, residuals: Tensor) -> Tensor:
    """The same as a factor on each column's chi-square, by the column's own profile, [columns].

    `traits` [functions, rows] are the observed ones, and `residuals` are [rows, columns].
    """
    squares = residuals.square()
    squared_correlations = (traits @ residuals).square() / squares.sum(0).clamp(min=1e-12)
    taken = torch.stack([length_taken(trait, basis, squares) for trait in traits])
    return 1 / (1 + (taken * squared_correlations).sum(0))


def unseen_inflation(traits: Tensor, basis: Tensor, residuals: Tensor, seen: Tensor) -> Tensor:
    """The observed statistic's variance over a flip's, and at least 1, in columns that lack rows.

    Such a column is regressed over the rows that have it, `seen` [rows, columns]. If a small group
    has lost some, the observed `traits` [functions, rows] then weigh the rest of that group more,
    and their flips do not. That matters if the group is the noisier. The host does the work.
    """
    traits = traits.cpu()
    basis = basis.cpu()
    inflation = torch.ones(residuals.shape[1])
    incomplete = (~seen.all(0)).nonzero()[:, 0]
    for piece in pieces(len(incomplete), len(seen)):
        columns = incomplete[piece]
        on_seen = traits[:, :, None].where(seen[:, columns], torch.nan)
        freed = torch.stack([least_squares(trait, basis).residuals for trait in on_seen])
        observed = freed.square().sum(0)
        flipped = on_seen.square().nansum(0)
        squares = residuals[:, columns].square()
        ratio = _weighted_mean(squares, observed) / _weighted_mean(squares, flipped)
        inflation[columns] = ratio.nan_to_num(nan=1.0, posinf=1.0).clamp(min=1)
    return inflation


def _weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    weights = weights.to(values)
    return (weights * values).sum(0) / weights.sum(0)
