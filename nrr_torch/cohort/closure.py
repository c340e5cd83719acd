"""Telling thresholded correlations from other binary networks, by their triadic closure."""

import torch

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.soundness import check_networks

# Thresholded fMRI correlations give 0.25 to 0.5 in people, and binary tractography 0.11 at most.
_LEAST_CLOSURE = 0.2
# In a smaller network the measure is noisy, and either model converges.
_FEWEST_REGIONS = 20
_MOST_SUBJECTS = 100


def residual_closure(cohort: Cohort) -> float:
    """The correlation between a subject's residual on an edge and on the two-step paths beside it.

    Correlation is nearly transitive: a subject in whom A is close to B, and B to C, has A close
    to C. Fibres are not.
    """
    stride = 1 + len(cohort) // _MOST_SUBJECTS
    networks = cohort.networks[::stride].detach().float()
    off_diagonal = 1 - torch.eye(networks.shape[1])
    residuals = (networks - networks.nanmean(0)).nan_to_num() * off_diagonal
    paths = residuals @ residuals
    paths = (paths - paths.mean(0)) * off_diagonal
    correlation = (residuals * paths).sum() / (residuals.norm() * paths.norm())
    return float(correlation.nan_to_num())


def is_thresholded_correlation(cohort: Cohort) -> bool:
    """Whether a binary cohort's edges look like correlations that passed a threshold."""
    if len(cohort.regions) < _FEWEST_REGIONS:
        return False
    check_networks(cohort)
    return residual_closure(cohort) > _LEAST_CLOSURE
