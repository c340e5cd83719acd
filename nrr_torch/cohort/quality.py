"""Summaries of each subject's network, and the subjects whose summaries stand out."""

from collections import defaultdict
from collections.abc import Iterator
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
import pandas as pd

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.errors import listing

# A subject is unusual this many robust standard deviations from the median, in a cohort large
# enough to have a spread.
_FAR = 5.0
_FEWEST_SUBJECTS = 8
# A normal distribution's sd, in median absolute deviations.
_SD_PER_MAD = 1.4826

# A subject's position, and what is unusual about it.
Remark = tuple[int, str]


class Tally(NamedTuple):
    """Counts and summaries of a cohort's edges."""

    # A row for each subject: the pairs `observed`, the `density` of those present, their mean
    # absolute weight `strength`, `min`, `max`, the correlation `likeness` with the others' mean
    # network, and a `digest` that equal networks share.
    subjects: pd.DataFrame
    # A row for each pair: the subjects in whom it is `present`, and those in whom it is `observed`.
    pairs: pd.DataFrame


def tally_edges(cohort: Cohort) -> Tally:
    """Summarise the edges by subject and by pair, in two passes over the subjects."""
    times_observed = np.zeros(1)
    times_present = np.zeros(1)
    compressed_sum = np.zeros(1)
    for edges in _edges_of_each_subject(cohort):
        observed = ~np.isnan(edges)
        times_observed = times_observed + observed
        times_present = times_present + (observed & (edges != 0))
        # Without arcsinh, a few huge fibre counts would decide every correlation.
        compressed_sum = compressed_sum + np.arcsinh(np.where(observed, edges, 0))

    rows = []
    for edges in _edges_of_each_subject(cohort):
        observed = ~np.isnan(edges)
        values = edges[observed]
        shared = observed & (times_observed > 1)
        compressed = np.arcsinh(edges[shared])
        others_mean = (compressed_sum[shared] - compressed) / (times_observed[shared] - 1)
        comparable = np.where(observed, edges + 0.0, np.inf)  # with no NaN and no -0
        rows.append(
            {
                "observed": len(values),
                "density": np.mean(values != 0) if len(values) else np.nan,
                "strength": np.abs(values).mean() if len(values) else np.nan,
                "min": values.min() if len(values) else np.nan,
                "max": values.max() if len(values) else np.nan,
                "likeness": _correlation(compressed, others_mean),
                "digest": blake2b(comparable.tobytes()).digest(),
            }
        )
    pairs = pd.DataFrame({"present": times_present, "observed": times_observed})
    return Tally(pd.DataFrame(rows), pairs)


def _edges_of_each_subject(cohort: Cohort) -> Iterator[np.ndarray]:
    """Each subject's values [pairs], one subject at a time so that no second cohort is held."""
    size = len(cohort.regions)
    is_pair = ~np.eye(size, dtype=bool) if cohort.directed else np.tri(size, k=-1, dtype=bool)
    for network in cohort.networks:
        yield network.numpy(force=True)[is_pair].astype(np.float64)


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if len(first) < 3 or np.ptp(first) == 0 or np.ptp(second) == 0:
        return np.nan
    return float(np.corrcoef(first, second)[0, 1])


def unusual_subjects(cohort: Cohort, subjects: pd.DataFrame) -> list[dict[str, str]]:
    """Each unusual `subject` with its `reason`, in the cohort's order, from `Tally.subjects`."""
    ids = [str(subject) for subject in cohort.traits.index]
    remarks = [*_incomplete(subjects), *_copies(subjects, ids)]
    if (subjects["density"] > 0).sum() >= _FEWEST_SUBJECTS:
        remarks += _outliers(subjects, weighted=cohort.family != "binary")
    reasons = defaultdict(list)
    for subject, reason in remarks:
        reasons[subject].append(reason)
    return [
        {"subject": ids[subject], "reason": listing(reasons[subject])}
        for subject in sorted(reasons)
    ]


def _incomplete(subjects: pd.DataFrame) -> Iterator[Remark]:
    """Networks that are unobserved, empty, or much less observed than the rest."""
    observed = subjects["observed"]
    for subject in subjects.index[observed == 0]:
        yield subject, "no edge was observed"
    for subject in subjects.index[subjects["density"] == 0]:
        yield subject, "the network is empty"
    few = (observed > 0) & (observed < 0.75 * observed.median())
    yield from _against_median(
        observed, few, "{:.0f} pairs were observed, against a median of {:.0f}"
    )


def _copies(subjects: pd.DataFrame, ids: list[str]) -> Iterator[Remark]:
    """Networks that equal an earlier one, and are not empty."""
    for _, equal in subjects[subjects["density"] > 0].groupby("digest", sort=False):
        original, *copies = equal.index
        for subject in copies:
            yield subject, f"the network is the same as that of {ids[original]}"


def _outliers(subjects: pd.DataFrame, weighted: bool) -> Iterator[Remark]:
    """Networks that are far from the rest in density, in strength, or in their pattern."""
    density = subjects["density"]
    far = _robust_z(density, least_sd=0.02 * density.median()).abs() > _FAR
    yield from _against_median(
        density, far & (density > 0), "density {:.3g}, against a median of {:.3g}"
    )
    if weighted:
        strength = subjects["strength"]
        far = _robust_z(np.log(strength.where(strength > 0)), least_sd=0.1).abs() > _FAR
        yield from _against_median(
            strength, far, "mean absolute weight {:.3g}, against a median of {:.3g}"
        )
    likeness = subjects["likeness"]
    if likeness.notna().any():
        low = _robust_z(likeness, least_sd=0.02) < -_FAR
        wording = "correlation {:.2f} with the others' mean network, against a median of {:.2f}"
        yield from _against_median(likeness, low, wording)


def _against_median(values: pd.Series, unusual: pd.Series, wording: str) -> Iterator[Remark]:
    """A remark on each `unusual` subject. The `wording` takes its value, and then the median."""
    for subject in values.index[unusual]:
        yield subject, wording.format(values[subject], values.median())


def _robust_z(values: pd.Series, least_sd: float) -> pd.Series:
    """Distances from the median in robust sds. `least_sd` spares an even cohort false alarms."""
    centred = values - values.median()
    return centred / max(_SD_PER_MAD * centred.abs().median(), least_sd)
