"""A cohort's subjects: which are kept, and their traits from every table."""

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import repeated, words
from nrr_torch.errors import NrrError, listing, unknown
from nrr_torch.io.discover.sources import Source
from nrr_torch.io.options import flag
from nrr_torch.io.pairing.column_types import typed_columns
from nrr_torch.io.pairing.subject_rows import Pairing, find_subject, pair_table
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.table import Table, from_frame


def pair_subjects(
    source: Source, table: Table | None, reading: Reading
) -> tuple[list[int], pd.DataFrame]:
    """The networks to keep, and their traits, indexed by subject id."""
    tables = trait_tables(source, table, reading)
    pairings = [pair_table(source, table, reading) for table in tables]
    ids = source.subjects
    for pairing in pairings:
        if ids is None and pairing.id_column is not None:
            ids = _ids_in_table(pairing.table, pairing.id_column)
    wanted = _not_excluded(ids or [str(subject) for subject in range(source.count)], reading)
    kept = [subject for subject in wanted if has_every_row(subject, pairings)]
    traits = gather_traits(source, pairings, kept, reading)
    if ids is None:
        reading.note("The subjects have no ids, and go by their positions, from 0.")
        traits.index = pd.Index(kept)
    else:
        traits.index = pd.Index([ids[subject] for subject in kept])
    return kept, traits


def trait_tables(source: Source, table: Table | None, reading: Reading) -> list[Table]:
    """The table that was given, or else those saved beside the networks."""
    if table is None:
        return [from_frame(frame, f"the table {name!r}") for name, frame in source.tables.items()]
    if source.tables:
        reading.note(f"The trait table was used in place of {listing(source.tables)}.")
    return [table]


def has_every_row(network: int, pairings: list[Pairing]) -> bool:
    """Whether a network has a row in each of the tables."""
    return all(network in pairing.rows for pairing in pairings)


def gather_traits(
    source: Source, pairings: list[Pairing], kept: list[int], reading: Reading
) -> pd.DataFrame:
    """A row of traits for each network that is kept."""
    if not kept:
        raise NrrError(f"No subject is left. Check {flag('exclude', '<id>')} and the trait table.")
    traits = pd.DataFrame(index=pd.RangeIndex(len(kept)))
    for pairing in pairings:
        table = pairing.table.take([pairing.rows[network] for network in kept])
        columns = typed_columns(table, reading, without=pairing.not_traits, traits=True)
        traits = _joined(traits, columns, reading)
    if source.traits:
        reading.note(
            f"Traits saved beside the networks were paired by position: {listing(source.traits)}."
        )
        beside = pd.DataFrame({name: values[kept] for name, values in source.traits.items()})
        table = from_frame(beside, "the networks' file")
        traits = _joined(traits, typed_columns(table, reading, traits=True), reading)
    for column, _ in reading.options.missing:
        if column is not None and words(column) not in map(words, traits):
            raise unknown("trait", column, traits)
    return traits


def _joined(traits: pd.DataFrame, more: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Both tables' columns. Of two with one name, the first is kept."""
    for name in traits.columns.intersection(more.columns):
        if not _agree(traits[name], more[name]):
            reading.note(
                f"The trait {name!r} was given twice, with different values, and the first "
                "table's was kept. If they should agree, the subjects are wrongly paired.",
                warn=True,
            )
    return traits.join(more.drop(columns=traits.columns, errors="ignore"))


def _agree(first: pd.Series, second: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(first) and pd.api.types.is_numeric_dtype(second):
        return np.allclose(first.astype(float), second.astype(float), equal_nan=True)
    return first.astype(str).equals(second.astype(str))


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
