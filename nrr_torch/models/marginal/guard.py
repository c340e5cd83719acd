"""Each edge's chance of having no effect at all, for which the smooth prior has no place.

A kept draw is set to 0 with that chance, so that an edge cannot be found on its neighbours' word
alone. The zeros are not fed back into the chain: a model with an indicator for each edge has
separate modes, between which a Gibbs sampler does not move.
"""

from typing import NamedTuple

from torch import Tensor

# No edge is zeroed more often than this. That is enough to keep it off a list and to put 0 in its
# interval. Its other draws grow to keep its mean, so more would make that interval needlessly wide.
_MOST_ABSENT = 0.4
# Where the dense effect's smooth part is known to within less than this variance, in squared
# standard errors, its uncertainty counts for less in proportion.
_WIDE = 0.2
# No more of a dense effect than this is put down to single edges that lack it.
_MOST_SCATTERED = 0.7
# The log evidence for absence is cut off well below that for a sparse effect, since an edge that
# is glaringly far from the smooth effect and from 0 alike has a sparse one.
_MOST_FOR_ABSENCE = 20.0
_MOST_INCLUSION = 60.0


class Evidence(NamedTuple):
    """What one state says of the pairs. Each broadcasts to [chains, effects, pairs]."""

    left: Tensor  # y, less the smooth parts of the noise and of the effect
    noise: Tensor  # the variance of a pair's own noise
    own_ratio: Tensor  # that of its own dense effect, over it
    smooth_mean: Tensor  # of the effect's smooth part, given its sum with the noise's
    smooth_variance: Tensor
    included: Tensor  # 1 where there is a sparse effect
    inclusion: Tensor  # the log odds with which that was drawn


def scattered_share(white: Tensor, whole: Tensor) -> Tensor:
    """The share of the edges that may lack a dense effect singly, from its variances.

    A smooth effect that is missing from a random share of the edges has that share of its `whole`
    variance `white`. No set of regions would show such edges.
    """
    return (white / whole).clamp(max=_MOST_SCATTERED)


def chance_present(prior: Tensor, evidence: Evidence) -> Tensor:
    """The chance with which each pair's draw is kept, if the dense effect is on it with `prior`.

    A pair has a sparse effect, or else the dense one, or else none. The sparse effect was drawn
    as if the third were impossible, so it is thinned by the ratio of the two normalising sums.
    """
    variance_present = evidence.noise * (1 + evidence.own_ratio)
    uncertainty = evidence.smooth_variance * (evidence.smooth_variance / _WIDE).clamp_max(1)
    variance_absent = evidence.noise + uncertainty
    squares_present = evidence.left.square() / variance_present
    squares_absent = (evidence.left + evidence.smooth_mean).square() / variance_absent
    deviance_saved = squares_present - squares_absent + (variance_present / variance_absent).log()
    for_absence = (deviance_saved / 2).clamp_max(_MOST_FOR_ABSENCE).exp()

    # The three possibilities have the weights `odds`, `prior` and `absent`.
    odds = evidence.inclusion.clamp_max(_MOST_INCLUSION).exp()
    absent = for_absence * (1 - prior)
    thinning = (1 + odds) / (odds + prior + absent)
    # Where the sparse effect should gain draws, which it cannot, the dense one keeps them.
    if_dense = (prior * thinning).clamp_min(1 - absent * thinning)
    return if_dense.lerp(thinning, evidence.included).clamp_min(1 - _MOST_ABSENT)


def zero_inflated(effect: Tensor, chance: Tensor, uniform: Tensor) -> Tensor:
    """The effect, set to 0 unless `uniform` is below the `chance` that it is present.

    The chain's effect is an average over pairs that have one and pairs that do not. So where it is
    present it is larger, by the factor that keeps its mean.
    """
    return (effect / chance).where(chance > uniform, 0)


def guarded(effect: Tensor, prior: Tensor, uniform: Tensor, *evidence: Tensor) -> Tensor:
    """A draw of the effect as it is kept, given the fields of an `Evidence`."""
    return zero_inflated(effect, chance_present(prior, Evidence(*evidence)), uniform)
