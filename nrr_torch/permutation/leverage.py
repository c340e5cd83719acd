"""A correction of sign flips for a trait that rests on a few rows, as a very small group does.

A flipped trait is freed of the other terms again, which moves some of its weight off those rows.
If they are also the noisy ones, every flipped statistic is too small, and the test passes too
often. So each is scaled to the robust variance of the observed one: sum_i x_i^2 e_i^2, for a trait
x of length 1 and residuals e.
"""

from torch import Tensor

from nrr_torch.estimates.algebra import column_pieces, product, side_by_side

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


def as_if_flipped(correlations: Tensor, trait: Tensor, basis: Tensor, profile: Tensor) -> Tensor:
    """The observed `correlations`, lowered to what a flipped trait would have with like columns.

    A column that follows the `trait` by chance does so in its noisy rows. The other terms' `basis`
    [rows, functions] then takes part of its length, which it does not from one that follows a flip.
    That part is c r^2 of what is left, where c = |B'Sx|^2 / (x'Sx)^2 for the `profile` S.
    """
    direction = trait * profile / (trait.square() @ profile).clamp(min=1e-12)
    taken = float((direction.to(basis) @ basis).square().sum())
    return correlations / (1 + taken * correlations.square()).sqrt()
