"""Edge lists: a row for each edge, with its two regions and perhaps weights."""

import re
from statistics import median_high

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import is_counter, is_id_header, natural, whole, words
from nrr_torch.errors import NrrError, listing
from nrr_torch.io.contents import Contents, EdgeList, Network
from nrr_torch.io.options import ChoiceNeeded, flag, pick
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.find_table import find_table
from nrr_torch.io.text.numbers import is_missing, is_word
from nrr_torch.io.text.sheet import Sheet, non_empty
from nrr_torch.io.text.table import Table

_NODE = "(?:node|region|roi|vertex|parcel|label)"
_SOURCE = re.compile(rf"(source|src|from|pre|presynaptic|origin){_NODE}?(id)?|i|u|row|{_NODE}[1ai]")
_TARGET = re.compile(
    rf"(target|tgt|dst|dest|to|post|postsynaptic|destination){_NODE}?(id)?|j|v|col|column|"
    rf"{_NODE}[2bj]"
)
_MOST_COLUMNS = 12


def _is_usual_header(name: str) -> bool:
    return words(name) in ("source", "target", "weight", "from", "to")


def _is_source_header(name: str) -> bool:
    return bool(_SOURCE.fullmatch(words(name)))


def _named_ends(names: list[str]) -> tuple[str, str] | None:
    """The headers of the source and the target, if there is just one of each."""
    sources = [name for name in names if _is_source_header(name)]
    targets = [name for name in names if _TARGET.fullmatch(words(name))]
    return (sources[0], targets[0]) if len(sources) == len(targets) == 1 else None


def has_edge_header(sheet: Sheet) -> bool:
    """Whether a row near the top names a source and a target, and is not a matrix's labels."""
    first_column = {cells[0] for cells in sheet.rows[:1000] if cells}
    for cells in [sheet.comment, *sheet.rows[:10]]:
        ends = _named_ends(cells[:50])
        if ends and not first_column.issuperset(ends):
            heads_a_square = len(sheet.rows) == len(cells) + 1
            return not heads_a_square or any(map(_is_usual_header, cells))
    return False


def looks_like_edges(sheet: Sheet) -> bool:
    """Whether a sheet is narrow, and its rows begin with two regions."""
    rows = [cells for cells in sheet.rows if any(cells)]
    last_rows = [non_empty(cells) for cells in rows[-21:]]
    width = median_high(map(len, last_rows)) if last_rows else 0
    if not 2 <= width <= _MOST_COLUMNS:
        return False
    pairs = [cells[:2] for cells in last_rows if len(cells) == width]
    named_pairs = sum(is_word(source) and is_word(target) for source, target in pairs)
    if 2 * named_pairs > len(pairs) and (len(rows) > 1 or width <= 3):
        sources = {source for source, _ in pairs}
        targets = {cells[1] for cells in rows if len(cells) > 1}
        return width <= 3 or not sources.isdisjoint(targets)
    numbered_pairs = sum(all(whole(end) is not None for end in pair) for pair in pairs)
    full_rows = sum(len(cells) >= width for cells in rows)
    return 2 * numbered_pairs > len(pairs) and full_rows > width + 2


def could_be_edges(values: np.ndarray) -> bool:
    """Whether rows of numbers begin with two region numbers."""
    ends = values[:, :2]
    if not 2 <= values.shape[1] <= _MOST_COLUMNS or not np.isfinite(ends).all():
        return False
    return bool(((ends >= 0) & (ends == ends.round())).all())


def edges_from_numbers(values: np.ndarray, place: str, reading: Reading) -> Contents:
    """An edge list of numbers alone, with no header."""
    if not could_be_edges(values):
        raise NrrError(
            f"{place} is not an edge list: each row must begin with two regions, as names or as "
            "whole numbers from 0 up."
        )
    if len(values) == values.shape[1] > 3 and np.array_equal(values, values.T):
        raise NrrError(
            f"{place} is a symmetric matrix, not an edge list. Leave out {flag('layout', 'edges')}"
            ", or give the file another extension."
        )
    numbers, ends = np.unique(values[:, :2], return_inverse=True)
    nodes = [f"{number:.0f}" for number in numbers]
    measures = {f"column {column + 1}": values[:, column] for column in range(2, values.shape[1])}
    chosen = choose_weight(list(measures), place, reading)
    weights = np.ones(len(values)) if chosen is None else measures[chosen]
    return Contents([_edge_list(place, nodes, ends, weights, reading)])


def edges_from_sheet(sheet: Sheet, reading: Reading) -> Contents:
    """An edge list with a header or region names. A column of subject ids makes it a cohort."""
    has_header = has_edge_header(sheet)
    if has_header and len(sheet.filled_rows()) == 1 and not _named_ends(sheet.comment):
        reading.note("a header with no edges, taken as an empty network.", sheet.place, warn=True)
        return Contents([_edge_list(sheet.place, [], np.zeros(0), np.zeros(0), reading)])
    is_known = _is_source_header if has_header else _is_usual_header
    table = find_table(sheet, reading, is_known, header_likely=False)
    names = list(table.columns)
    if has_header and names[0] in table.unnamed and is_counter(table.columns[names[0]]):
        names.pop(0)

    ends = _end_columns(names, sheet.place)
    # A column named just "id" numbers the edges.
    names = [name for name in names if words(name) != "id"]
    subject_column = next(filter(is_id_header, names), None)
    measures = [name for name in names if name not in (*ends, subject_column)]
    end_labels = _end_labels(table, ends)
    weights = _weights(table, measures, reading)
    if not table.unnamed:
        reading.note(f"edges run from the column {ends[0]!r} to {ends[1]!r}.", sheet.place)

    if subject_column is None:
        return Contents([_labelled_edge_list(sheet.place, end_labels, weights, reading)])
    rows_of_subject = _rows_of_subjects(table, subject_column)
    networks: list[Network] = [
        _labelled_edge_list(f"{sheet.place} [{subject}]", end_labels[rows], weights[rows], reading)
        for subject, rows in rows_of_subject.items()
    ]
    return Contents(networks, subjects=list(rows_of_subject))


def _end_columns(names: list[str], place: str) -> tuple[str, str]:
    """The columns of the source and the target: those named so, or else the first two."""
    ends = _named_ends(names)
    if ends is not None:
        return ends
    if len(names) < 2 or any(map(is_id_header, names)) or "weight" in map(words, names[:2]):
        raise NrrError(
            f"{place} holds no network: it is a table of {listing(names)}. An edge list needs "
            "columns named source and target."
        )
    return names[0], names[1]


def _rows_of_subjects(table: Table, column: str) -> dict[str, np.ndarray]:
    """The rows of each subject, with s2 before s10."""
    _check_filled(table, column, "subject")
    subjects = table.columns[column]
    rows = pd.Series(subjects).groupby(subjects).indices
    return {subject: rows[subject] for subject in sorted(map(str, rows), key=natural)}


def _check_filled(table: Table, column: str, kind: str) -> None:
    if "" in table.columns[column]:
        row = table.rows[table.columns[column].index("")]
        raise NrrError(f"{table.place}, {row}, names no {kind} in {column!r}. Fill it in.")


def _end_labels(table: Table, ends: tuple[str, str]) -> np.ndarray:
    """The two regions of each edge, [edges, 2]. Among numbers, one that is not is a slip."""
    for end in ends:
        _check_filled(table, end, "region")
    cells = np.array([table.columns[end] for end in ends], dtype=object).T
    codes, labels = pd.factorize(cells.ravel())
    if not set(ends).isdisjoint(labels):
        raise NrrError(
            f"{table.place} has {listing(ends)} both in its header and among its regions. Keep one "
            "header row, with a number for every weight."
        )
    numbers = table.notation.parse_all(labels)
    is_region_number = np.array([_is_region_number(number) for number in numbers])
    if is_region_number.all():
        spelt_alike = np.array([f"{number:.0f}" for number in numbers], dtype=object)
        return spelt_alike[codes].reshape(-1, 2)
    # Such as -1, 2.5 or NA, which are not names either.
    is_bad_number = np.array([number is not None for number in numbers]) & ~is_region_number
    is_stray = ~is_region_number[codes]
    has_one_stray = is_stray.sum() == 1 and len(codes) > 4
    if has_one_stray or (is_bad_number.any() and is_region_number.any()):
        first = int(is_stray.argmax())
        raise NrrError(
            f"{table.place}, {table.rows[first // 2]}, has {labels[codes[first]]!r} where the "
            "other rows have a region's number. Give a whole number from 0 up."
        )
    if table.is_numeric(ends[0]) != table.is_numeric(ends[1]) or is_bad_number.all():
        raise NrrError(
            f"{table.place} does not begin each row with two regions. Put them first, or name the "
            "columns source, target and weight."
        )
    return cells


def _is_region_number(number: float | None) -> bool:
    return number is not None and number >= 0 and number.is_integer()


def _weights(table: Table, measures: list[str], reading: Reading) -> np.ndarray:
    """Each edge's weight, from one of the columns `measures`, or 1 if there is none."""
    if reading.options.weight is None and len(measures) > 1:
        numeric = [name for name in measures if table.is_numeric(name) or words(name) == "weight"]
        measures = numeric or measures
    chosen = choose_weight(measures, table.place, reading)
    if chosen is None:
        return np.ones(len(table))
    cells = table.columns[chosen]
    weights = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        number = table.notation.parse(cell)
        if number is not None:
            weights[row] = number
        elif not is_missing(cell):
            raise NrrError(
                f"{table.place}, {table.rows[row]}, has the weight {cell!r}, which is not a "
                f"number. {table.notation.advice(cell)}"
            )
    table.notation.check_points(cells, table.place, reading)
    if not any(cells):
        raise NrrError(f"{table.place} has nothing in {chosen!r}. Fill it in, or remove it.")
    if np.isnan(weights).any():
        reading.note("an edge with no weight was taken as unobserved.", table.place)
    return weights


def choose_weight(names: list[str], place: str, reading: Reading) -> str | None:
    """Which of an edge's values is its weight. None if it has no values."""
    wanted = reading.options.weight
    reading.used.add("weight")
    alike = [name for name in names if words(name) == words(wanted or "weight")]
    if wanted is not None and not alike:
        way_out = pick("weight", names) if names else f"Leave out {flag('weight', wanted)}."
        raise ChoiceNeeded(f"{place} has no weight named {wanted!r}. {way_out}")
    if not names:
        reading.note("the edges have no weights, so each one listed counts as 1.", place)
        return None
    if len(names) > 1 and not alike:
        raise ChoiceNeeded(f"{place} has several values for each edge. {pick('weight', names)}")
    chosen = wanted if wanted in names else (alike or names)[0]
    unused = [name for name in names if name != chosen]
    rest = f", not {listing(unused)}" if unused else ""
    reading.note(f"the weights were taken from {chosen!r}{rest}.", place)
    return chosen


def _labelled_edge_list(
    place: str, end_labels: np.ndarray, weights: np.ndarray, reading: Reading
) -> EdgeList:
    ends, nodes = pd.factorize(end_labels.ravel())
    return _edge_list(place, list(nodes), ends, weights, reading)


def _edge_list(
    place: str, nodes: list[str], ends: np.ndarray, weights: np.ndarray, reading: Reading
) -> EdgeList:
    ends = ends.reshape(-1, 2).astype(np.int32)
    if len(ends) > max(len(nodes) ** 2, 4):
        raise NrrError(
            f"{place} is not a network: it is not square, and its {len(ends):,} rows are too many "
            f"to be the edges between the {len(nodes)} regions in its first two columns."
        )
    reading.note("read as an edge list.", place)
    with np.errstate(over="ignore"):
        weights = weights.astype(np.float32)
    return EdgeList(place, nodes, ends, weights)
