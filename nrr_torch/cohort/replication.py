"""Signs that several networks are one subject's, although the cohort does not say so."""

import re
import shlex

import pandas as pd

from nrr_torch.cohort.labels import is_id_header, words

# The subject in a scan's id: sub-01 in sub-01_acq-b, or P7 in P7_visit2.
_BIDS_SUBJECT = re.compile(r"(?<![^\W_])(sub-[^\W_]*\d[^\W_]*)[\W_]", re.I)
_BEFORE_VISIT = re.compile(
    r"^(.*\d[^\W_]*?)[\W_]+(?:ses|session|visit|wave|timepoint|run)[\W_]?\d", re.I
)
# As in 0001_2 and s7-v2_fc: the last number of a name, after another and a separator.
_NUMBERED_VISIT = re.compile(
    r"(?P<head>.*\d[^\W_]*)[-_./][vts]?(?P<visit>\d{1,2})(?P<tail>\D*)", re.I
)
_MOST_VISITS = 12
_INDIVIDUAL_HEADER = re.compile(r"(person|individual|rat|monkey|volunteer)(id|no|number|code)?")


def names_subjects(header: str) -> bool:
    """Whether a column of this name says whose a scan is."""
    return is_id_header(header) and not words(header).startswith("scan")


def repeats_subjects(column: pd.Series, fewest: int = 3) -> bool:
    """Whether a column's values could be subjects with several scans, and not a diagnosis."""
    scans_per_value = column.dropna().astype(str).value_counts()
    may_be_diagnosis = words(str(column.name)).rstrip("s") in ("case", "patient")
    if may_be_diagnosis and len(scans_per_value) < 3:
        return False
    return bool(len(scans_per_value) >= fewest and scans_per_value.max() > 1)


def numbered_visits(names: list[str]) -> tuple[list[str], list[str]] | None:
    """Each name without its visit, and that visit, if they are like 0001_1, 0001_2 and 0002_1.

    In 1_07, 1_08 and 2_07 it is the subjects who are numbered, within sites. So the visits must be
    fewer than the subjects, most of whom must have the first.
    """
    matches = [match for match in map(_NUMBERED_VISIT.fullmatch, names) if match]
    if len(matches) < len(names) or len({match["tail"] for match in matches}) != 1:
        return None
    subjects = [match["head"] + match["tail"] for match in matches]
    visits = [match["visit"] for match in matches]
    numbers = list(map(int, visits))
    people = len(set(subjects))
    are_few = 2 <= len(set(numbers)) <= min(people, _MOST_VISITS)
    most_have_first = min(numbers) <= 1 and 2 * numbers.count(min(numbers)) > people
    return (subjects, visits) if people < len(names) and are_few and most_have_first else None


def repeated_subjects(traits: pd.DataFrame) -> pd.Series | None:
    """Whose each network seems to be, if some are the same subject's.

    The result is named for its column, or has no name if it comes from the networks' own ids.
    """
    for name, column in traits.items():
        header = str(name)
        says_whose = names_subjects(header) or _INDIVIDUAL_HEADER.fullmatch(words(header))
        if says_whose and repeats_subjects(column):
            return column
    for pattern in (_BIDS_SUBJECT, _BEFORE_VISIT):
        matches = [pattern.search(f"{scan}_") for scan in traits.index]
        subjects = [match[1] for match in matches if match]
        if len(subjects) == len(matches) and len(set(subjects)) < len(subjects):
            return pd.Series(subjects, traits.index, object)
    numbered = numbered_visits([str(scan) for scan in traits.index])
    return None if numbered is None else pd.Series(numbered[0], traits.index, object)


def repeats_note(subjects: pd.Series) -> str:
    """What `repeated_subjects` saw, and what to do about it."""
    seen = f"The {len(subjects):,} networks seem to be scans of {subjects.nunique():,} subjects"
    if subjects.name is None:
        return (
            f"{seen}, by their ids. Load them with --repeats (repeats=True), and fit them with "
            "--group subject (group='subject')."
        )
    return (
        f"{seen}, by the column {subjects.name!r}. Fit them with --group "
        f"{shlex.quote(str(subjects.name))} (group={subjects.name!r}). Loading with --repeats "
        "(repeats=True) makes a fit insist on a group."
    )
