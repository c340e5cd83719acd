"""Regions that a pipeline filled with zeros, as nilearn does outside the field of view."""

from collections.abc import Sequence

import numpy as np

from nrr_torch.errors import counted, listing

# Among correlations hardly an edge is exactly 0, unless they were rounded or cut off at 0.
_MOST_ZEROS = 0.2
# Among fewer, a region may lack all its edges by chance.
_FEWEST_REGIONS = 5


def blank_empty_regions(stack: np.ndarray) -> np.ndarray:
    """Among correlations, make each region of zeros unobserved, in place.

    Gives those regions, bool [subjects, regions]. Counts and sparse weights are left alone, since
    there a region may truly have no edges.
    """
    empty = np.stack([_without_edges(network) for network in stack])
    if not empty.any() or not _are_correlations(stack, empty):
        return np.zeros_like(empty)
    for network, regions in zip(stack, empty, strict=True):
        network[regions] = np.nan
        network[:, regions] = np.nan
        np.fill_diagonal(network, 0)
    return empty


def _without_edges(network: np.ndarray) -> np.ndarray:
    """The regions [regions] whose observed edges are all 0, and which have some."""
    sizes = np.abs(network)
    # fmax passes over NaN, and the diagonal is 0.
    all_zero = (np.fmax.reduce(sizes, axis=0) == 0) & (np.fmax.reduce(sizes, axis=1) == 0)
    all_zero[all_zero] = np.count_nonzero(network[all_zero] == 0, axis=1) > 1
    return all_zero


def _are_correlations(stack: np.ndarray, empty: np.ndarray) -> bool:
    """Whether the other regions' edges are fractions, signed or at most 1, and seldom 0."""
    pairs = 0
    zeros = 0
    least = 0.0
    most = 0.0
    has_fractions = False
    for network, regions in zip(stack, empty, strict=True):
        others = network[np.ix_(~regions, ~regions)]
        if len(others) < _FEWEST_REGIONS:
            continue
        values = others[np.isfinite(others)]
        pairs += len(values) - len(others)
        zeros += int(np.count_nonzero(values == 0)) - len(others)
        least = min(least, values.min())
        most = max(most, values.max())
        has_fractions = has_fractions or bool((values != values.round()).any())
    share_of_zeros = (zeros + 1) / (pairs + 1)
    empty_by_chance = empty.size * share_of_zeros ** (empty.shape[1] - 1)
    are_dense = share_of_zeros <= _MOST_ZEROS and empty_by_chance < 1e-3
    return has_fractions and (least < 0 or most <= 1) and are_dense


def empty_regions_note(empty: np.ndarray, subjects: Sequence[object], names: Sequence[str]) -> str:
    """Which regions were blanked, and in whom, from `blank_empty_regions`."""
    cases = []
    for region in np.flatnonzero(empty.any(0)).tolist():
        whose = [subjects[subject] for subject in np.flatnonzero(empty[:, region]).tolist()]
        cases.append(f"{names[region]} in {counted(len(whose), 'network')} ({listing(whose, 3)})")
    return (
        f"A region of exact zeros among correlations was taken as unobserved: region "
        f"{listing(cases, 6)}. If the zeros are real, give --omitted absent (omitted='absent' in "
        "nrr.load)."
    )
