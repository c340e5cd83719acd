"""Checking a cohort again before a fit, since its parts are the user's to edit."""

import torch

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.families import CORRELATIONS, FAMILIES, SUPPORTS
from nrr_torch.errors import NrrError, check_choice


def check_networks(cohort: Cohort, fisher: bool = False) -> None:
    """Refuse networks that are not what the cohort says they are."""
    if not isinstance(cohort, Cohort):
        raise NrrError(
            f"Expected a Cohort, not a {type(cohort).__name__}. Use nrr.load or nrr.Cohort."
        )
    cohort._check_parts()
    check_choice("family", cohort.family, FAMILIES)
    if fisher and cohort.family != "continuous":
        raise NrrError(
            f"Fisher's z is for correlations, but these edges are {cohort.family}. Leave out "
            "--fisher (fisher=)."
        )
    kind = "correlation" if fisher else cohort.family
    support = CORRELATIONS if fisher else SUPPORTS[cohort.family]
    for subject, network in zip(cohort.traits.index, cohort.networks, strict=True):
        unobserved = network.isnan()
        filled = network.masked_fill(unobserved, 0).fill_diagonal_(0)
        values = filled.double().numpy(force=True)
        outside = values[support.outside(values)]
        if len(outside):
            raise NrrError(
                f"An edge of subject {subject} is {outside[0]:g}, but {kind} edges must be "
                f"{support.rule}. {support.way_out}."
            )
        symmetric = torch.equal(filled, filled.T) and torch.equal(unobserved, unobserved.T)
        if not cohort.directed and not symmetric:
            raise NrrError(
                f"The cohort is undirected, but the network of subject {subject} is not symmetric. "
                "Give --directed (directed=True), or say how to join the two directions: "
                "--symmetrize (symmetrize=)."
            )
