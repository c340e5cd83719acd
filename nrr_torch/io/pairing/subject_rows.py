"""The row of a trait table for each network. A wrong pairing shows in no later figure.

`ids` are the networks' own, and `cells` are those of one of the table's columns.
"""

import re
from collections import defaultdict
from dataclasses import dataclass

from nrr_torch.cohort.labels import id_key, is_id_header, loose_keys, resembling, whole_numbers
from nrr_torch.cohort.objects.unpack import UNORDERED
from nrr_torch.errors import NrrError, counted, listing
from nrr_torch.io.discover.sources import Source
from nrr_torch.io.options import ChoiceNeeded, flag, pick
from nrr_torch.io.pairing.id_columns import id_columns
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_missing
from nrr_torch.io.text.table import Table

Matches = dict[int, list[int]]  # the table's rows that fit each network


@dataclass
class Pairing:
    """How a table's rows go with the networks."""

    table: Table
    rows: dict[int, int]  # the table's row for each network that has one
    id_column: str | None = None  # the column that holds the cohort's ids
    other_keys: tuple[str, ...] = ()  # any other columns that only said which row is whose

    @property
    def not_traits(self) -> tuple[str, ...]:
        """The columns that served the pairing."""
        return self.other_keys if self.id_column is None else (self.id_column, *self.other_keys)

    def columns_for(self, networks: int) -> dict[str, list[str]]:
        """The table's columns, with a cell for each network. It is empty if there is no row."""
        return {
            name: [cells[self.rows[at]] if at in self.rows else "" for at in range(networks)]
            for name, cells in self.table.columns.items()
        }


def find_subject(wanted: str, ids: list[str]) -> list[int]:
    """Where an id stands among others, in any spelling."""
    (wanted_key,), keys = loose_keys(id_key, [wanted], ids)
    return [at for at, key in enumerate(keys) if key == wanted_key]


def pair_table(source: Source, table: Table, reading: Reading) -> Pairing:
    """One row of the table for each network."""
    columns = id_columns(table, reading)
    ids = source.subjects
    reading.used.add("by_position")
    if reading.options.by_position or (ids is None and not columns):
        return _by_position(source, table, columns, reading)
    if ids is None:
        raise ChoiceNeeded(
            f"The networks have no subject ids, but {table.place} has ({columns[0]!r}), so nothing "
            f"shows that they are in the same order. {_advice_on_position(source.count, table)}"
        )
    return _by_id(ids, table, columns, reading)


def _advice_on_position(networks: int, table: Table) -> str:
    if len(table) != networks:
        return (
            f"Nor can they be paired by position: there are {counted(networks, 'network')} and "
            f"{counted(len(table), 'row')}. Save the same ids with both."
        )
    return (
        f"If you know that the rows are in the networks' order, give {flag('by_position')}. "
        "Nothing can check that, and a wrong order gives each subject another's traits."
    )


def find_rows(ids: list[str], table: Table, columns: list[str]) -> tuple[str, Matches]:
    """Which of the columns holds these ids, and the rows that carry each."""
    if not columns:
        raise _no_id_column(ids, table)
    matches = {column: match_ids(ids, table.columns[column]) for column in columns}
    matches = {column: rows for column, rows in matches.items() if rows}
    if not matches:
        raise _no_id_matches(ids, table, columns[0])
    exact = {
        column: matches[column] for column in matches if set(ids) <= set(table.columns[column])
    }
    column = _choose_column(exact or matches, table)
    return column, matches[column]


def _no_id_column(ids: list[str], table: Table) -> ChoiceNeeded:
    message = (
        f"The networks have ids ({listing(ids, 3)}), but no column of {table.place} looks like "
        "subject ids."
    )
    possible = [
        name for name, cells in table.columns.items() if 2 * len(match_ids(ids, cells)) > len(ids)
    ]
    if possible:
        message += f" If a column holds them, name it. {pick('id_column', possible)}"
    if any(_out_of_order(ids, table.columns[name]) for name in possible):
        return ChoiceNeeded(f"{message} Otherwise add one.")
    return ChoiceNeeded(f"{message} {_advice_on_position(len(ids), table)}")


def _no_id_matches(ids: list[str], table: Table, column: str) -> ChoiceNeeded:
    cells = table.columns[column]
    way_out = "Otherwise write the ids alike in both."
    if resembling(ids, cells) == list(range(len(ids))):
        way_out = (
            "The two differ alike in every row. If they are the same subjects, give "
            f"{flag('by_position')}."
        )
    return ChoiceNeeded(
        f"No network's id ({listing(ids, 3)}) is in the column {column!r} of {table.place} "
        f"({listing(cells, 3)}). Name the column with {flag('id_column', '<name>')}, or the id's "
        f"part of a file name with {flag('id_pattern', '<regex>')}. {way_out}"
    )


def match_ids(ids: list[str], cells: list[str]) -> Matches:
    """The rows that carry each network's id, for the networks that have any."""
    keys, cell_keys = loose_keys(id_key, ids, cells)
    merges_subjects = len(set(keys)) < len(set(ids))
    if merges_subjects:
        keys = ids
        cell_keys = cells
    rows_of_key = defaultdict(list)
    for row, cell in enumerate(cells):
        if not is_missing(cell):
            rows_of_key[cell_keys[row]].append(row)
    if whole_numbers(list(rows_of_key)):
        keys = _without_common_word(keys)
    return {subject: rows_of_key[key] for subject, key in enumerate(keys) if key in rows_of_key}


def _without_common_word(keys: list[str]) -> list[str]:
    """The numbers alone, if the keys are one word and a number, as those of conn01 and conn02 are.

    Sheet1 and Sheet2 stay as they are, since a spreadsheet gives those numbers.
    """
    matches = [re.fullmatch(r"(?P<word>\D+) (?P<number>\d+)", key) for key in keys]
    parts = [match for match in matches if match]
    first_words = {part["word"] for part in parts}
    if len(parts) < len(keys) or len(first_words) != 1 or "sheet" in first_words:
        return keys
    return [part["number"] for part in parts]


def _choose_column(matches: dict[str, Matches], table: Table) -> str:
    """The column that matches the most networks, unless a rival gives some of them other rows."""
    best = max(matches, key=lambda column: len(matches[column]))
    rivals = [
        column
        for column in matches
        if 2 * len(matches[column]) >= len(matches[best]) or is_id_header(column)
    ]
    for rival in rivals:
        if any(rows != matches[best].get(subject) for subject, rows in matches[rival].items()):
            raise ChoiceNeeded(
                f"Several columns of {table.place} hold the networks' ids, in different rows. "
                f"{pick('id_column', rivals)}"
            )
    return best


def _by_id(ids: list[str], table: Table, columns: list[str], reading: Reading) -> Pairing:
    column, matches = find_rows(ids, table, columns)
    cells = table.columns[column]
    excluded = {at for unwanted in reading.options.exclude for at in find_subject(unwanted, ids)}
    for subject, subject_rows in matches.items():
        if len(subject_rows) > 1 and subject not in excluded:
            raise _several_rows(ids[subject], subject_rows, table, reading)
    rows = {subject: subject_rows[0] for subject, subject_rows in matches.items()}
    check_not_shifted(ids, cells, table.place, reading)

    reading.note(
        f"Paired {counted(len(rows), 'network')} by id with the column {column!r} of {table.place}."
    )
    respelt = [subject for subject, row in rows.items() if cells[row] != ids[subject]]
    if respelt:
        example = respelt[0]
        reading.note(
            f"{counted(len(respelt), 'id')} matched only when case, prefixes, separators and "
            f"leading zeros were ignored, such as {ids[example]} and {cells[rows[example]]}."
        )
    paired_rows = set(rows.values())
    note_unpaired(
        table,
        "network",
        without_row=[name for at, name in enumerate(ids) if at not in rows and at not in excluded],
        spare_rows=[
            cell or table.rows[row] for row, cell in enumerate(cells) if row not in paired_rows
        ],
        reading=reading,
    )
    return Pairing(table, rows, column)


def _several_rows(subject: str, rows: list[int], table: Table, reading: Reading) -> NrrError:
    way_out = "Keep one row for each subject."
    if not reading.options.repeats:
        way_out += f" If there is a row for each session, give {flag('repeats')}."
    return NrrError(
        f"{table.place} has {len(rows)} rows for the subject {subject}: "
        f"{listing(table.rows[row] for row in rows)}. {way_out}"
    )


def note_unpaired(
    table: Table, unit: str, *, without_row: list[str], spare_rows: list[str], reading: Reading
) -> None:
    """Note what is left over on each side. The `unit` is "network" or "scan"."""
    if without_row and reading.trait_tables > 1:
        reading.note(
            f"{table.place} has no row for {counted(len(without_row), unit)}, whose traits from it "
            f"are missing: {listing(without_row, 50)}."
        )
    elif without_row:
        reading.note(
            f"Left out {counted(len(without_row), unit)} with no row in {table.place}: "
            f"{listing(without_row, 50)}.",
            warn=True,
        )
    if spare_rows:
        reading.note(
            f"Left out {counted(len(spare_rows), 'row')} of {table.place} with no {unit}: "
            f"{listing(spare_rows, 50)}."
        )


def _final_numbers(ids: list[str]) -> list[int]:
    """The number that each id ends in, or none unless all do."""
    return whole_numbers([id_key(subject).split(" ")[-1] for subject in ids]) or []


def _are_shifted(ids: list[str], cells: list[str]) -> bool:
    """Whether both sides count the same subjects, one from 0 and the other from 1."""
    from_zero = list(range(len(ids)))
    from_one = list(range(1, len(ids) + 1))
    sides = (sorted(_final_numbers(ids)), sorted(_final_numbers(cells)))
    return sides in ((from_zero, from_one), (from_one, from_zero))


def check_not_shifted(ids: list[str], cells: list[str], place: str, reading: Reading) -> None:
    """Refuse files counted from 0 and rows from 1, which would all be paired wrongly."""
    if not _are_shifted(ids, cells):
        return
    in_table = set(_final_numbers(cells))
    lone = next(at for at, number in enumerate(_final_numbers(ids)) if number not in in_table)
    for unwanted in reading.options.exclude:
        names_their_scan = id_key(unwanted).startswith(f"{id_key(ids[lone])} ")
        if names_their_scan or lone in find_subject(unwanted, ids):
            return
    way_out = "renumber one side" if _out_of_order(ids, cells) else f"give {flag('by_position')}"
    raise ChoiceNeeded(
        f"The networks ({listing(ids, 3)}) and {place} ({listing(cells, 3)}) count the same "
        f"number of subjects, one from 0 and the other from 1. If they are the same subjects, "
        f"{way_out}. If {ids[lone]} truly has no row, exclude it by that id."
    )


def _out_of_order(ids: list[str], cells: list[str]) -> bool:
    """Whether a column shows that its rows are not in the networks' order."""
    if _are_shifted(ids, cells):
        numbers = zip(_final_numbers(ids), _final_numbers(cells), strict=True)
        return len({in_id - in_cell for in_id, in_cell in numbers}) > 1
    matches = match_ids(ids, cells)
    if matches:
        return any(subject not in rows for subject, rows in matches.items())
    return resembling(ids, cells) not in (None, list(range(len(ids))))


def _by_position(source: Source, table: Table, columns: list[str], reading: Reading) -> Pairing:
    if not source.ordered:
        raise NrrError(UNORDERED)
    if len(table) != source.count:
        raise NrrError(
            f"There are {counted(source.count, 'network')}, but {table.place} has "
            f"{counted(len(table), 'row')}, not counting empty ones. Pairing by position needs "
            "one row for each network, with NA for a missing value."
        )
    ids = source.subjects
    why = "as asked" if reading.options.by_position else "since neither has ids"
    order = "" if ids is None else f", in the order {listing(ids, 4)}"
    reading.note(f"Paired the networks by position with the rows of {table.place}, {why}{order}.")
    rows = {network: network for network in range(source.count)}
    if not ids:
        return Pairing(table, rows, id_column=columns[0] if columns else None)

    subjects = [scan.subject for scan in source.scans or []]
    for column in columns:
        cells = table.columns[column]
        if _out_of_order(ids, cells) or (subjects and _out_of_order(subjects, cells)):
            reading.note(
                f"The column {column!r} of {table.place} holds the networks' ids in another "
                f"order ({listing(cells, 3)}), so subjects were given each other's traits. Leave "
                f"out {flag('by_position')}, and pair them by id.",
                warn=True,
            )
    return Pairing(table, rows)
