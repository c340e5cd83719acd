"""A cohort's subjects: which are kept, and their traits from every table."""

import pandas as pd

from nrr_torch.cohort.labels import repeated
from nrr_torch.errors import NrrError, listing, unknown
from nrr_torch.io.discover.sources import Source
from nrr_torch.io.options import flag
from nrr_torch.io.pairing.gathering import gather_traits, with_rows
from nrr_torch.io.pairing.several_tables import pair_tables
from nrr_torch.io.pairing.subject_rows import find_subject
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.table import Table, from_frame


def pair_subjects(
    source: Source, given: list[Table], reading: Reading
) -> tuple[list[int], pd.DataFrame]:
    """The networks to keep, and their traits, indexed by subject id."""
    pairings = pair_tables(source, trait_tables(source, given, reading), reading)
    ids = source.subjects
    for pairing in pairings:
        if ids is None and pairing.id_column is not None:
            ids = _ids_in_table(pairing.table, pairing.id_column)
    names = ids or [str(subject) for subject in range(source.count)]
    kept = with_rows(_not_excluded(names, reading), names, pairings, reading)
    traits = gather_traits(source, pairings, kept, reading)
    if ids is None:
        reading.note("The subjects have no ids, and go by their positions, from 0.")
        traits.index = pd.Index(kept)
    else:
        traits.index = pd.Index([ids[subject] for subject in kept])
    return kept, traits


def trait_tables(source: Source, given: list[Table], reading: Reading) -> list[Table]:
    """The tables that were given, or else those saved beside the networks."""
    if not given:
        return [from_frame(frame, f"the table {name!r}") for name, frame in source.tables.items()]
    if source.tables:
        reading.note(f"The trait table was used in place of {listing(source.tables)}.")
    return given


def _not_excluded(ids: list[str], reading: Reading) -> list[int]:
    excluded = set()
    for unwanted in reading.options.exclude:
        exact = [subject for subject, name in enumerate(ids) if name == unwanted]
        matches = exact or find_subject(unwanted, ids)
        if len(matches) != 1:
            raise unknown("subject to exclude named", unwanted, ids)
        excluded.add(matches[0])
    if excluded:
        names = listing(ids[subject] for subject in sorted(excluded))
        reading.note(f"Left out, as asked: {names}.")
    return [subject for subject in range(len(ids)) if subject not in excluded]


def _ids_in_table(table: Table, column: str) -> list[str]:
    """A column's cells as the ids of networks that have none. Each must be filled and distinct."""
    ids = table.columns[column]
    if "" in ids:
        fault = "an empty cell"
        for_scans = ""
    elif repeated(ids):
        fault = f"{listing(repeated(ids))} more than once"
        for_scans = f" To keep repeated scans, give {flag('repeats')}."
    else:
        return ids
    raise NrrError(
        f"{table.place} has {fault} in its ids, {column!r}. Give each subject one row and its own "
        f"id, or name another column with {flag('id_column', '<name>')}.{for_scans}"
    )
