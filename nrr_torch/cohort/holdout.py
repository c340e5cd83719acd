"""The paper's ways to hide edges from a fit, so that its predictions can be scored."""

from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.errors import NrrError


def hard_pairs(edges: Tensor) -> Tensor:
    """The pairs present in over 20% and under 80% of subjects. `edges` is [subjects, pairs]."""
    present = (edges == 1).sum(0)
    observed = (~edges.isnan()).sum(0)
    return (5 * present > observed) & (5 * present < 4 * observed)


def choose_held_out(cohort: Cohort, holdout: Any, seed: int) -> Tensor:
    """The edges to hide, bool [subjects, pairs]. Only observed edges are chosen.

    `holdout` is "hard" (the hard pairs), a fraction (that share of the pairs, drawn once), or a
    mask [subjects, V, V]. The first two hide the same pairs in each of half the subjects.
    """
    edges = to_pairs(cohort.networks, cohort.directed)
    subjects, pairs = edges.shape
    rng = np.random.default_rng([seed, *b"holdout"])
    half_of_subjects = rng.permutation(subjects)[: subjects // 2]
    hidden = torch.zeros(subjects, pairs, dtype=torch.bool)
    if isinstance(holdout, str) and holdout == "hard":
        _check_binary(cohort)
        hidden[half_of_subjects] = hard_pairs(edges)
        way_out = (
            "A hard pair is present in over 20% and under 80% of subjects. Hold out a fraction of "
            "all pairs instead: --holdout 0.2 in a fit, or --scheme random in a validation."
        )
    elif isinstance(holdout, Real) and 0 < float(holdout) < 1:
        fraction = float(holdout)
        hidden_pairs = rng.permutation(pairs) < round(fraction * pairs)
        hidden[half_of_subjects] = torch.from_numpy(hidden_pairs)
        way_out = f"It takes {fraction:g} of {pairs:,} pairs. Hold out more of them."
    elif isinstance(holdout, Tensor | np.ndarray):
        hidden = _from_mask(cohort, holdout)
        way_out = "Mark the edges to hide with True, off the diagonal."
    else:
        raise NrrError(
            f"holdout must be 'hard', a fraction between 0 and 1, or a mask, not {holdout!r}."
        )
    hidden &= ~edges.isnan()
    if not hidden.any():
        raise NrrError(f"The holdout chooses no observed edge. {way_out}")
    return hidden


def _check_binary(cohort: Cohort) -> None:
    if cohort.family != "binary":
        raise NrrError(
            f"Hard pairs are defined for binary edges, and these are {cohort.family}. Hold out "
            "a fraction of the pairs: --holdout 0.2 in a fit, or --scheme random in a "
            "validation."
        )


def _from_mask(cohort: Cohort, holdout: Tensor | np.ndarray) -> Tensor:
    """A user's mask [subjects, V, V] as [subjects, pairs]. Either end marks an undirected edge."""
    mask = holdout.detach().cpu().numpy() if isinstance(holdout, Tensor) else holdout
    if mask.dtype != bool or mask.shape != cohort.networks.shape:
        raise NrrError(
            f"A holdout mask must be boolean with shape {tuple(cohort.networks.shape)}, "
            f"not {mask.dtype} with shape {tuple(mask.shape)}."
        )
    mask = mask.copy() if cohort.directed else mask | mask.swapaxes(1, 2)
    return to_pairs(torch.from_numpy(mask), cohort.directed)
