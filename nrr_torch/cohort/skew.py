"""Whether continuous weights belong on a log scale, as fractional fibre counts do."""

import math

import numpy as np

from nrr_torch.cohort.cohort import Cohort

_MOST_SUBJECTS = 50
# The mean positive weight over the median. Fibre weights give 5 or more. Anisotropy, fibre
# lengths and absolute correlations give less than 1.5.
_LEAST_SKEW = 2.0
_WEAK_SHARE = 0.1


def _positive_weights(cohort: Cohort) -> np.ndarray:
    """Those of an even spread of the subjects."""
    networks = cohort.networks[:: 1 + len(cohort) // _MOST_SUBJECTS].numpy(force=True)
    return networks[networks > 0]


def least_weight(cohort: Cohort) -> float:
    """The smallest edge, or 0 if none is negative."""
    return min(float(network.nan_to_num().min()) for network in cohort.networks)


def has_fibre_weights(cohort: Cohort) -> bool:
    """Whether the edges are continuous and never negative, and a few are far larger than most."""
    if cohort.family != "continuous" or least_weight(cohort) < 0:
        return False
    weights = _positive_weights(cohort)
    # Whole numbers are counts, unless the user has said that they are continuous.
    has_fractions = bool((weights % 1 != 0).any())
    return has_fractions and bool(weights.mean(dtype=float) > _LEAST_SKEW * np.median(weights))


def log_unit(cohort: Cohort) -> float:
    """The u of log(1 + weight / u): the power of ten nearest to a weak edge, as one fibre is."""
    return unit_of_weights(_positive_weights(cohort))


def unit_of_weights(weights: np.ndarray) -> float:
    """`log_unit`, from some positive weights."""
    if not len(weights):
        return 1.0
    return 10.0 ** round(math.log10(np.quantile(weights, _WEAK_SHARE)))
