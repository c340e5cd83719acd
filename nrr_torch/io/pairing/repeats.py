"""A cohort of repeated scans: whose each scan is, which are kept, and their traits."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from nrr_torch.cohort.labels import id_key, loose_keys, repeated, whole_numbers, words
from nrr_torch.cohort.replication import names_subjects, repeats_subjects
from nrr_torch.errors import NrrError, counted, listing, unknown
from nrr_torch.io.discover.scans import (
    Scan,
    in_bids_order,
    make_scans,
    mark_column,
    mark_key,
    marks_of,
    split_numbered_visits,
)
from nrr_torch.io.discover.sources import Source
from nrr_torch.io.options import ChoiceNeeded, flag
from nrr_torch.io.pairing.gathering import gather_traits, with_rows
from nrr_torch.io.pairing.scan_rows import scan_rows
from nrr_torch.io.pairing.several_tables import pair_tables
from nrr_torch.io.pairing.subject_rows import Pairing, find_subject
from nrr_torch.io.pairing.subjects import trait_tables
from nrr_torch.io.pairing.visits import mark_keys
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_missing
from nrr_torch.io.text.table import Table, as_text

SUBJECT = "subject"


def pair_scans(
    source: Source, given: list[Table], reading: Reading
) -> tuple[list[int], pd.DataFrame]:
    """The networks to keep, and their traits, indexed by the scans' names."""
    tables = trait_tables(source, given, reading)
    scans = source.scans
    if scans is None or reading.options.by_position:
        pairings = pair_tables(source, tables, reading)
        scans = scans or _scans_from_columns(source, pairings, reading)
        wanted = _not_excluded(scans, reading)
    else:
        wanted = _not_excluded(scans, reading)
        pairings = [scan_rows(scans, wanted, table, reading) for table in tables]
    kept = with_rows(wanted, [scan.name for scan in scans], pairings, reading)
    traits = gather_traits(source, pairings, kept, reading)
    return kept, _with_scan_columns(traits, [scans[scan] for scan in kept], reading)


def _scans_from_columns(source: Source, pairings: list[Pairing], reading: Reading) -> list[Scan]:
    """Scans whose own names do not say whose they are, so that a column must."""
    networks = range(source.count)
    # Every column, with a cell for each network.
    columns = source.traits_as_text()
    for pairing in pairings:
        for column, cells in pairing.columns_for(source.count).items():
            earlier = columns.get(column, cells)
            columns[column] = [cell or other for cell, other in zip(cells, earlier, strict=True)]
    given_names = source.subjects or _scan_names_in(columns, pairings)
    names = given_names or [str(network) for network in networks]

    subject_column = _subject_column(columns, reading)
    if subject_column is None:
        return _scans_from_names(names, reading)
    subjects = columns[subject_column]
    for network in networks:
        has_rows = all(network in pairing.rows for pairing in pairings)
        if is_missing(subjects[network]) and has_rows:
            raise NrrError(
                f"The scan {names[network]} has no {subject_column!r}. Say whose scan it is."
            )
    for pairing in pairings:
        pairing.other_keys += (subject_column,)
    reading.note(f"The column {subject_column!r} was taken to say whose each scan is.")
    subjects = [subject or name for subject, name in zip(subjects, names, strict=True)]
    scans = make_scans(subjects, marks_of(columns, source.count, reading), names, reading)
    return scans if given_names is None else [replace(scan, name=scan.given) for scan in scans]


def _scans_from_names(names: list[str], reading: Reading) -> list[Scan]:
    """Scans of as many subjects, unless their names end in a visit's number."""
    split = split_numbered_visits(names, reading)
    if split is None:
        return [Scan(name=name, subject=name) for name in names]
    marks, subjects = split
    return [replace(scan, name=scan.given) for scan in make_scans(subjects, marks, names, reading)]


def _scan_names_in(columns: dict[str, list[str]], pairings: list[Pairing]) -> list[str] | None:
    """The ids of the last table that has a distinct one for every scan."""
    for pairing in reversed(pairings):
        ids = columns.get(pairing.id_column or "")
        if ids and all(ids) and not repeated([id_key(name) for name in ids]):
            return ids
    return None


def _subject_column(columns: dict[str, list[str]], reading: Reading) -> str | None:
    """The column whose repeated values say whose each scan is, if there is one."""
    asked = words(reading.options.id_column or "")
    candidates = [
        name
        for name, cells in columns.items()
        if (words(name) == asked or names_subjects(name))
        and repeated([id_key(cell) for cell in cells if not is_missing(cell)])
    ]
    as_asked = [name for name in candidates if words(name) == asked]
    # A column `patient` of yes and no is a diagnosis.
    of_people = [
        name
        for name in candidates
        if repeats_subjects(pd.Series(columns[name], name=name), fewest=1)
    ]
    candidates = as_asked or of_people
    groupings = {_grouping(columns[name]) for name in candidates}
    if len(groupings) > 1:
        raise ChoiceNeeded(
            f"The columns {listing(candidates)} could each say whose a scan is, and they differ. "
            "Rename all but one."
        )
    return candidates[0] if candidates else None


def _grouping(ids: list[str]) -> tuple[int, ...]:
    """A number for each id, so that two columns which group the scans alike give the same."""
    codes, _ = pd.factorize(pd.Series(ids).map(id_key))
    return tuple(codes)


def _not_excluded(scans: list[Scan], reading: Reading) -> list[int]:
    excluded: set[int] = set()
    for unwanted in reading.options.exclude:
        excluded.update(_scans_named(unwanted, scans))
    if excluded:
        names = listing(scans[scan].name for scan in sorted(excluded))
        reading.note(f"Left out, as asked: {names}.")
    return [scan for scan in range(len(scans)) if scan not in excluded]


def _scans_named(name: str, scans: list[Scan]) -> list[int]:
    """All the scans of a subject, or one scan, or with sub-01_ses-2, every run of that session."""
    key = id_key(name)
    of_subject = find_subject(name, [scan.subject for scan in scans])
    by_own_name = [
        at for at, scan in enumerate(scans) if key in (id_key(scan.name), id_key(scan.given))
    ]
    if of_subject and not set(by_own_name) <= set(of_subject):
        raise NrrError(
            f"{name!r} names both a subject and another subject's scan. To leave out either, "
            f"remove its rows from the trait table in place of {flag('exclude', name)}."
        )
    of_session = [
        at
        for at, scan in enumerate(scans)
        if key.startswith(f"{id_key(scan.subject)} ") and id_key(scan.name).startswith(f"{key} ")
    ]
    named = of_subject or by_own_name or of_session
    if not named:
        choices = [scan.subject for scan in scans] + [scan.name for scan in scans]
        raise unknown("subject or scan to exclude named", name, dict.fromkeys(choices))
    return named


def _with_scan_columns(traits: pd.DataFrame, scans: list[Scan], reading: Reading) -> pd.DataFrame:
    """The traits, after a column for the subject and one for each mark."""
    subjects = [scan.subject for scan in scans]
    columns: dict[str, Any] = {SUBJECT: subjects}
    traits = _without_duplicate(traits, SUBJECT, subjects, reading)
    for mark in in_bids_order(mark for scan in scans for mark in scan.marks):
        values = [scan.marks.get(mark, "") for scan in scans]
        traits = _without_duplicate(traits, mark, values, reading)
        numbers = whole_numbers([mark_key(value, mark) for value in values])
        columns[mark] = numbers or [value or None for value in values]
    _check_other_people(traits, subjects, reading)
    _note_repeats(subjects, reading)
    return pd.DataFrame(columns).join(traits).set_axis([scan.name for scan in scans])


def _check_other_people(traits: pd.DataFrame, subjects: list[str], reading: Reading) -> None:
    """Warn of a column of ids by which different subjects would be one person."""
    for name in filter(names_subjects, traits):
        subjects_per_value = pd.Series(subjects).groupby(traits[name], observed=True).nunique()
        if subjects_per_value.max() > 1 and repeats_subjects(traits[name], fewest=2):
            reading.note(
                f"Scans of different subjects share a value of {name!r}. If that is the person, "
                f"fit with {flag('group', name)}.",
                warn=True,
            )


def _note_repeats(subjects: list[str], reading: Reading) -> None:
    if repeated(subjects):
        reading.note(
            f"Kept {len(subjects):,} scans of {counted(len(set(subjects)), 'subject')}. Fit them "
            f"with {flag('group', SUBJECT)}."
        )
    else:
        reading.note(
            f"{flag('repeats')} found no subject with more than one scan. If some have, give the "
            f"trait table a column {SUBJECT!r}, or mark the subject in each path with "
            f"{flag('id_pattern', '<regex>')}.",
            warn=True,
        )


def _without_duplicate(
    traits: pd.DataFrame, name: str, values: list[str], reading: Reading
) -> pd.DataFrame:
    """The traits without their own column of subjects or of a mark, unless that differs."""
    column = name
    if name != SUBJECT:
        column = mark_column(list(traits), name, reading) or name
    if column not in traits:
        return traits
    keys = partial(loose_keys, id_key) if name == SUBJECT else partial(mark_keys, name)
    scan_keys, table_keys = keys(values, list(map(as_text, traits[column])))
    if table_keys == scan_keys:
        return traits.drop(columns=column)
    kept_as = f"{name}_in_table" if column == name else column
    reading.note(
        f"The column {column!r} differs from each scan's own {name}, and was kept as {kept_as!r}. "
        "If they should agree, the scans are wrongly paired.",
        warn=True,
    )
    return traits.rename(columns={column: kept_as})
