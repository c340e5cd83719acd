"""The facts about a cohort that a user should see before fitting it."""

from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.cohort.atlas_fit import atlas_fits
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.missing import find_codes, find_non_answers, spelt
from nrr_torch.cohort.quality import tally_edges, unusual_subjects
from nrr_torch.cohort.regions import COORDINATES, groupings

_MOST_LEVELS = 12


def describe(cohort: Cohort) -> dict[str, Any]:
    """Sizes, edges, missing values, traits, unusual subjects and notes, ready for JSON.

    An edge is present when it is not zero. Pairs are ordered if the cohort is directed. A figure
    that cannot be computed is None. With repeats, "subjects" counts the scans. "missing" leaves
    out the pairs that were never observed.
    """
    subjects, pairs = tally_edges(cohort)
    ever_observed = pairs["observed"] > 0
    never_present = ever_observed & (pairs["present"] == 0)
    always_present = ever_observed & (pairs["present"] == pairs["observed"])
    unobserved = ever_observed.sum() - subjects["observed"]  # in each subject
    traits = [_trait(str(name), column, cohort.real) for name, column in cohort.traits.items()]
    return {
        "subjects": len(cohort),
        "subject_ids": [str(subject) for subject in cohort.traits.index],
        "repeats": _repeats(cohort),
        "regions": len(cohort.regions),
        "region_names": cohort.regions["name"].tolist(),
        "groupings": list(groupings(cohort.regions)),
        "coordinates": all(axis in cohort.regions for axis in COORDINATES),
        "atlas_fit": [fit._asdict() for fit in atlas_fits(cohort)],
        "family": cohort.family,
        "directed": cohort.directed,
        "pairs": len(pairs),
        "never_observed": int((~ever_observed).sum()),
        "edges": int(pairs["present"].sum()),
        "never_present": int(never_present.sum()),
        "always_present": int(always_present.sum()),
        "values": {"min": _finite(subjects["min"].min()), "max": _finite(subjects["max"].max())},
        "density": _mean_and_range(subjects["density"]),
        "missing": {"edges": int(unobserved.sum()), "subjects": int((unobserved > 0).sum())},
        "traits": traits,
        "unusual": unusual_subjects(cohort, subjects),
        "notes": list(cohort.notes),
    }


def _repeats(cohort: Cohort) -> dict[str, Any] | None:
    """How many people there are, and how many scans each has."""
    if cohort.repeats is None:
        return None
    scans = cohort.traits.groupby(cohort.repeats, observed=True).size()
    return {"column": cohort.repeats, "subjects": len(scans), "scans": _mean_and_range(scans)}


def _trait(name: str, column: pd.Series, real: tuple[float, ...]) -> dict[str, Any]:
    """A column's missing and distinct values, and its range or the count of each level."""
    facts = {
        "name": name,
        "missing": int(column.isna().sum()),
        "distinct": int(column.nunique()),
        "likely_codes": [*map(spelt, find_codes(column, real)), *find_non_answers(column)],
    }
    if pd.api.types.is_any_real_numeric_dtype(column):
        return {**facts, "kind": "number", **_mean_and_range(column)}
    counts = column.dropna().astype(str).value_counts().sort_index()
    levels = {str(level): int(count) for level, count in counts.items()}
    return {**facts, "kind": "text", "levels": levels if len(levels) <= _MOST_LEVELS else None}


def _mean_and_range(values: pd.Series) -> dict[str, float | None]:
    return {name: _finite(values.agg(name)) for name in ("mean", "min", "max")}


def _finite(value: Any) -> float | None:
    """A number that JSON can hold, or None."""
    return float(value) if pd.notna(value) and np.isfinite(value) else None
