"""The row of the trait table for each scan: its subject's, its session's, or its own."""

import re
from collections import defaultdict

from nrr_torch.cohort.labels import (
    id_key,
    joined,
    loose_keys,
    natural,
    repeated,
    whole,
    whole_numbers,
)
from nrr_torch.errors import NrrError, counted, listing
from nrr_torch.io.discover.ids import stem
from nrr_torch.io.discover.scans import Scan, in_bids_order, mark_column
from nrr_torch.io.options import ChoiceNeeded, flag, pick
from nrr_torch.io.pairing.id_columns import id_columns
from nrr_torch.io.pairing.subject_rows import (
    Matches,
    Pairing,
    check_not_shifted,
    find_rows,
    note_unpaired,
)
from nrr_torch.io.pairing.visits import carried_to_every_visit, columns_of_sessions, mark_keys
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_missing
from nrr_torch.io.text.sheet import non_empty
from nrr_torch.io.text.table import Table


def scan_rows(scans: list[Scan], wanted: list[int], table: Table, reading: Reading) -> Pairing:
    """Pair the wanted scans with rows, several of them with one row where that is all there is."""
    mark_columns = _mark_columns(scans, table, reading)
    column, matches = _by_scan_name(scans, table)
    if column is None:
        column, matches = _by_subject_and_marks(scans, wanted, table, mark_columns, reading)
        other_keys = tuple(mark_columns.values())
        if "session" in mark_columns:
            table = carried_to_every_visit(table, column, mark_columns["session"], reading)
    else:
        _check_subjects(scans, matches, table, column, reading)
        other_keys = ()
    for scan in wanted:
        if len(matches.get(scan, [])) > 1:
            raise _several_rows(scans[scan], matches[scan], table, mark_columns, len(scans))
    rows = {scan: matches[scan][0] for scan in wanted if matches.get(scan)}

    keys = " and ".join(map(repr, (column, *other_keys)))
    sentence = f"Paired {counted(len(rows), 'scan')} with {table.place} by {keys}."
    if len(set(rows.values())) < len(rows):
        sentence += " Scans that share a row were given the same traits."
    reading.note(sentence)
    matched_rows = set().union(*matches.values())
    note_unpaired(
        table,
        "scan",
        without_row=[scans[scan].name for scan in wanted if scan not in rows],
        spare_rows=[name for row, name in enumerate(table.rows) if row not in matched_rows],
        reading=reading,
    )
    return Pairing(table, rows, column, other_keys)


def _mark_columns(scans: list[Scan], table: Table, reading: Reading) -> dict[str, str]:
    """The table's column for each of the scans' marks that has one."""
    columns = {}
    for mark in in_bids_order(mark for scan in scans for mark in scan.marks):
        column = mark_column(table.columns, mark, reading)
        if column:
            columns[mark] = column
        elif mark == "session" and reading.options.session_column is None:
            columns |= _session_by_values(scans, table, reading)
    return columns


def _session_by_values(scans: list[Scan], table: Table, reading: Reading) -> dict[str, str]:
    """The column of sessions, in a table with rows for each and no usual header for them."""
    ids = id_columns(table, reading)
    if not ids or not repeated(non_empty(table.columns[ids[0]])):
        return {}
    columns = columns_of_sessions([scan.marks.get("session", "") for scan in scans], table)
    if len({tuple(table.columns[name]) for name in columns}) > 1:
        raise ChoiceNeeded(
            f"Several columns of {table.place} hold the scans' sessions, and they differ. "
            f"{pick('session_column', columns)}"
        )
    return {"session": columns[0]} if columns else {}


def _by_scan_name(scans: list[Scan], table: Table) -> tuple[str | None, Matches]:
    """The column that lists scans by their names or their files' names, if one does."""
    scans_of_key: dict[str, set[int]] = defaultdict(set)
    for at, scan in enumerate(scans):
        scans_of_key[id_key(scan.name)].add(at)
        scans_of_key[id_key(scan.given)].add(at)
    scan_of_key = {key: min(named) for key, named in scans_of_key.items() if len(named) == 1}
    # A subject's id may be the name of their only scan, and a file may be named for its session
    # alone. Neither makes a column one of scans.
    telling_keys = {key for key, at in scan_of_key.items() if _has_subject(key, scans[at])}
    telling_keys -= {id_key(scan.subject) for scan in scans}
    # A cell may run the words of a name together, unless that confuses two names.
    key_of_joined = {joined(key): key for key in scans_of_key}
    if len(key_of_joined) < len(scans_of_key):
        key_of_joined = {}

    def key_of(cell: str) -> str:
        key = id_key(stem(cell.rpartition("/")[2]))
        return key if key in scans_of_key else key_of_joined.get(joined(key), key)

    best_column = None
    best_matches: Matches = {}
    for column, cells in table.columns.items():
        keys = [key_of(cell) for cell in cells]
        matches: Matches = {}
        for row, key in enumerate(keys):
            if key in scan_of_key:
                matches.setdefault(scan_of_key[key], []).append(row)
        names_scans = any(keys[rows[0]] in telling_keys for rows in matches.values())
        if names_scans and len(matches) > len(best_matches):
            best_column = column
            best_matches = matches
    return best_column, best_matches


def _has_subject(key: str, scan: Scan) -> bool:
    return f" {id_key(scan.subject)} " in f" {key} "


def _check_subjects(
    scans: list[Scan], matches: Matches, table: Table, scan_column: str, reading: Reading
) -> None:
    """Refuse a table that gives a scan to one subject, where the scan's name has another."""
    row_of_scan = {scan: rows[0] for scan, rows in matches.items()}
    for column in id_columns(table, reading):
        cells = table.columns[column]
        subject_keys, cell_keys = loose_keys(id_key, [scan.subject for scan in scans], cells)
        holds_subjects = {cell_keys[row] for row in row_of_scan.values()} <= set(subject_keys)
        if column == scan_column or not holds_subjects:
            continue
        for scan, row in row_of_scan.items():
            if cell_keys[row] != subject_keys[scan]:
                raise NrrError(
                    f"{table.place}, {table.rows[row]}, gives the scan {scans[scan].name} to the "
                    f"subject {cells[row]}. Correct {column!r} or {scan_column!r}."
                )


def _by_subject_and_marks(
    scans: list[Scan],
    wanted: list[int],
    table: Table,
    mark_columns: dict[str, str],
    reading: Reading,
) -> tuple[str, Matches]:
    """The column of subjects, and the rows that agree with each scan in it and in every mark."""
    subjects = list(dict.fromkeys(scan.subject for scan in scans))
    candidates = [name for name in id_columns(table, reading) if name not in mark_columns.values()]
    column, subject_matches = find_rows(subjects, table, candidates)
    check_not_shifted(subjects, list(dict.fromkeys(table.columns[column])), table.place, reading)
    rows_of_subject = {subjects[at]: rows for at, rows in subject_matches.items()}
    matches = {at: rows_of_subject.get(scan.subject, []) for at, scan in enumerate(scans)}
    for mark, name in mark_columns.items():
        matches = _narrowed_by_mark(matches, scans, wanted, table, mark, name)
    return column, matches


def _narrowed_by_mark(
    matches: Matches, scans: list[Scan], wanted: list[int], table: Table, mark: str, column: str
) -> Matches:
    """Of each scan's rows, those whose `column` agrees with its `mark`."""
    of_scans = [scan.marks.get(mark, "") for scan in scans]
    of_rows = ["" if is_missing(cell) else cell for cell in table.columns[column]]
    scan_keys, row_keys = mark_keys(mark, of_scans, of_rows)
    narrowed = {
        scan: [row for row in rows if row_keys[row] == scan_keys[scan]]
        for scan, rows in matches.items()
    }
    paired = sum(bool(narrowed[scan]) for scan in wanted)
    wanted_matches = {scan: matches[scan] for scan in wanted}
    if paired == 0 and any(wanted_matches.values()):
        fault = "has none of them"
    elif _paired_if_shifted(wanted_matches, scan_keys, row_keys) > paired:
        fault = "seems to count them from another number"
    elif _is_one_spelt_otherwise(wanted_matches, scan_keys, row_keys):
        fault = "seems to spell one of them in another way"
    else:
        return narrowed
    raise ChoiceNeeded(
        f"The scans have the {mark} {_list_values(of_scans)}, but the column {column!r} of "
        f"{table.place} {fault}: {_list_values(of_rows)}. Write each {mark} as the scans do, or "
        "rename the column if it means something else. If they are right, exclude the scans that "
        "have no row."
    )


def _list_values(values: list[str]) -> str:
    distinct = sorted(set(non_empty(values)), key=natural)
    return listing(distinct, 6)


def _paired_if_shifted(matches: Matches, scan_keys: list[str], row_keys: list[str]) -> int:
    """How many scans would have a row if both sides counted from the same number.

    Sessions 1 and 2 against rows 0 and 1 would pair half of the scans, and all wrongly.
    """
    marked = [scan for scan in matches if scan_keys[scan]]
    scan_numbers = whole_numbers([scan_keys[scan] for scan in marked])
    row_numbers = whole_numbers(non_empty(row_keys))
    if not scan_numbers or not row_numbers:
        return 0
    shift = min(row_numbers) - min(scan_numbers)
    return sum(
        any(whole(row_keys[row]) == number + shift for row in matches[scan])
        for scan, number in zip(marked, scan_numbers, strict=True)
    )


def _is_one_spelt_otherwise(matches: Matches, scan_keys: list[str], row_keys: list[str]) -> bool:
    """Whether all the scans of a mark lack a row, and their subjects have rows of an unknown one.

    A later visit that only one side has yet is spelt like the others, but for its number.
    """
    known = set(scan_keys)
    for lone in {scan_keys[scan] for scan in matches} - set(row_keys) - {""}:
        rows = [matches[scan] for scan in matches if scan_keys[scan] == lone and matches[scan]]
        spare = [{row_keys[row] for row in of_scan} - known - {""} for of_scan in rows]
        shared = set.intersection(*spare) if spare else set()
        if any(re.sub(r"\d+", "", key) != re.sub(r"\d+", "", lone) for key in shared):
            return True
    return False


def _several_rows(
    scan: Scan, rows: list[int], table: Table, mark_columns: dict[str, str], scan_count: int
) -> ChoiceNeeded:
    lacking = [mark for mark in in_bids_order(scan.marks) if mark not in mark_columns]
    if "session" in lacking:
        way_out = f"Name its column of sessions with {flag('session_column', '<name>')}."
    elif lacking:
        way_out = f"Give it a column {lacking[0]!r}."
    else:
        way_out = "Keep one of them, or name the session of each scan in its path and in a column."
    # A scan with no session or run in its name has nothing else to be paired by.
    if len(table) == scan_count and not scan.marks:
        way_out += f" If the rows are known to be in the scans' order, give {flag('by_position')}."
    return ChoiceNeeded(
        f"{table.place} has {len(rows)} rows for the scan {scan.name}: "
        f"{listing(table.rows[row] for row in rows)}. {way_out}"
    )
