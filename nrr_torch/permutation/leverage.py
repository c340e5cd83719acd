"""A correction of sign flips for a trait that rests on a few rows, as a very small group does.

A flipped trait is freed of the other terms again, which moves some of its weight off those rows.
If they are also the noisy ones, every flipped statistic is too small, and the test passes too
often. So each is scaled to the robust variance of the observed one: sum_i x_i^2 e_i^2, for a trait
x of length 1 and residuals e.
"""

from torch import Tensor

from nrr_torch.estimates.algebra import product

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
    variances = trait.square().to(residuals) @ residuals.square()
    noisiest = variances.topk(1 + int(_NOISIEST * len(variances))).indices
    return residuals[:, noisiest].square().mean(1)


def common_inflation(trait: Tensor, flipped: Tensor, profile: Tensor) -> Tensor:
    """One factor, at least 1, for all the statistics of each draw of `flipped` [draws, rows].

    It is the ratio of the two sds in a column whose rows have the `profile`'s variances.
    """
    observed = trait.square() @ profile
    drawn = flipped.square() @ profile
    return (observed / drawn.clamp(min=1e-12)).clamp_(min=1).sqrt_()
