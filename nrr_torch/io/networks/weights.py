"""Preparing weighted networks: normalising each, and keeping the cohort's strongest pairs."""

import numpy as np

from nrr_torch.cohort.families import SUPPORTS
from nrr_torch.errors import NrrError, counted
from nrr_torch.io.contents import Stack
from nrr_torch.io.options import flag
from nrr_torch.io.reading import Reading

_NORMALISING = {
    "total": "Each network was divided by the sum of its matrix.",
    "mean": "Each network's own mean weight was subtracted from its edges.",
}


def normalise_networks(stack: Stack, reading: Reading) -> None:
    """Divide each network by its sum, or subtract its mean, in place and as asked."""
    how = reading.options.normalise
    assert how is not None
    if not any(SUPPORTS["binary"].outside(network).any() for network in stack.values):
        raise NrrError(f"These networks are binary. Leave out {flag('normalise', how)}.")
    off_diagonal = ~np.eye(stack.values.shape[-1], dtype=bool)
    observed_counts = set()
    for network, place in zip(stack.values, stack.places, strict=True):
        weights = network[off_diagonal & ~np.isnan(network)].astype(float)
        if not len(weights):
            continue
        observed_counts.add(len(weights))
        if how == "total":
            _check_total(weights, place)
            network /= weights.sum()
        else:
            network[off_diagonal] -= weights.mean()
    reading.record(_NORMALISING[how])
    if len(observed_counts) > 1:
        reading.note(
            f"Some networks lack edges that others have, and their {how} is that of the rest. If "
            "the trait differs in those subjects, all their edges will seem to: leave them out, or "
            f"adjust for the {how} in place of {flag('normalise', how)}.",
            warn=True,
        )


def _check_total(weights: np.ndarray, place: str) -> None:
    if (weights < 0).any():
        raise NrrError(
            f"{place} has negative weights, so its sum is no measure of its size. For "
            f"correlations, give {flag('normalise', 'mean')}."
        )
    if not weights.any():
        raise NrrError(
            f"{place} has no edges, so it cannot be divided by their sum. Leave it out with "
            f"{flag('exclude', '<id>')}."
        )


def keep_strongest(stack: np.ndarray, directed: bool, reading: Reading) -> None:
    """Make unobserved, in place, all pairs but the share `keep` that have the largest mean."""
    share = reading.options.keep
    assert share is not None
    size = stack.shape[-1]
    totals = np.zeros((size, size))
    times_observed = np.zeros((size, size))
    for network in stack:
        totals += np.nan_to_num(network)
        times_observed += ~np.isnan(network)
    is_pair = ~np.eye(size, dtype=bool) if directed else np.tri(size, k=-1, dtype=bool)
    is_candidate = is_pair & (times_observed > 0)
    means = totals[is_candidate] / times_observed[is_candidate]

    wanted = round(share * len(means))
    if wanted == 0:
        raise NrrError(f"{flag('keep', share)} keeps none of {len(means):,} pairs. Raise it.")
    is_kept = np.zeros((size, size), bool)
    # Tied pairs stay together, but those that nobody has do not fill up the share.
    least = np.partition(means, -wanted)[-wanted]
    is_kept[is_candidate] = means > 0 if least == 0 else means >= least
    kept = int(is_kept.sum())
    if not directed:
        is_kept |= is_kept.T
    stack[:, ~is_kept & ~np.eye(size, dtype=bool)] = np.nan
    reading.record(
        f"Only the {counted(kept, 'pair')} with the largest mean weight in the cohort, "
        f"{kept / len(means):.0%} of {len(means):,}, were analysed."
    )
