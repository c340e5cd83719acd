"""Wide tables: a row for each subject, with traits and a column for each edge side by side."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import is_counter, is_id_header, repeated, words
from nrr_torch.cohort.triangles import could_be_vector
from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Contents
from nrr_torch.io.edge_names import NamedEdges, find_named_edges
from nrr_torch.io.options import ChoiceNeeded, pick
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.blanks import fill_blanks
from nrr_torch.io.text.find_table import find_table
from nrr_torch.io.text.numbers import is_word, looks_numeric, whole_if_possible
from nrr_torch.io.text.sheet import Sheet
from nrr_torch.io.text.table import Table, as_text, from_frame
from nrr_torch.io.vectors import from_named_edges, from_vectors

# Fewer numbered columns than this are more likely the items of a questionnaire.
_FEWEST_NUMBERED = 45
_HEADER_WITHIN = 30


def is_wide(names: list[str], row_labels: list[str], rows: int) -> bool:
    """Whether a header is that of a wide table, and not the labels of a matrix."""
    also_row_labels = set(names) & set(row_labels)
    if 2 * len(also_row_labels) > len(names):
        return False
    measures = find_named_edges(tuple(names))
    if measures:
        is_square = len(measures[0].columns) == len(names) == rows
        return not is_square
    numbered = _numbered_columns(names)
    if not numbered or len(numbered) == rows:
        return False
    others = [name for column, name in enumerate(names) if column not in numbered and name]
    return not all(map(is_id_header, others))


def is_wide_frame(frame: pd.DataFrame) -> bool:
    """Whether a DataFrame is a wide table."""
    return is_wide(list(map(as_text, frame.columns)), list(map(as_text, frame.index)), len(frame))


def from_wide_sheet(sheet: Sheet, reading: Reading) -> Contents | None:
    """The cohort in a sheet, if that is a wide table."""
    width = len(sheet.rows[-1])
    rows = [cells for cells in sheet.rows if any(cells)]
    for row, header in enumerate(rows[: min(_HEADER_WITHIN, len(rows) - 1)]):
        if 2 * len(header) < width or not any(map(is_word, header[:50])):
            continue
        rows_below = rows[row + 1 : row + _HEADER_WITHIN + len(header)]
        row_labels = [cell for cells in rows_below for cell in cells[:3]]
        if is_wide(header, row_labels, rows=len(rows) - row - 1):
            names = {cell for cell in header if cell and not looks_numeric(cell)}
            table = find_table(sheet, reading, is_known=names.__contains__)
            return _from_table(table, reading)
    return None


def from_wide_frame(frame: pd.DataFrame, place: str, reading: Reading) -> Contents:
    """The cohort in a DataFrame that is a wide table."""
    return _from_table(from_frame(frame, place), reading)


def take_ids(contents: Contents, place: str, reading: Reading) -> None:
    """Name the subjects by the trait that holds their ids, if there is one."""
    candidates = [name for name in contents.traits if is_id_header(name)]
    if contents.subjects is not None or not candidates:
        return
    if len(candidates) == 1:
        chosen = candidates[0]
    elif reading.options.id_column in candidates:
        chosen = reading.options.id_column
        reading.used.add("id_column")
    else:
        raise ChoiceNeeded(f"{place} has several lists of ids. {pick('id_column', candidates)}")
    ids = contents.traits.pop(chosen)
    contents.subjects = [as_text(subject) for subject in ids.tolist()]
    reading.note(f"the subjects were named by {chosen!r}.", place)


def _numbered_columns(names: list[str]) -> set[int]:
    """The columns V1, V2 and so on, if there are as many as a network has pairs."""
    numbers_by_stem: dict[str, dict[int, str]] = defaultdict(dict)
    for column, name in enumerate(names):
        parts = re.fullmatch(r"(?P<stem>\D*)(?P<number>\d+)", name)
        if parts:
            numbers_by_stem[parts["stem"]][column] = parts["number"]
    numbers = max(numbers_by_stem.values(), key=len, default={})
    if len(numbers) < _FEWEST_NUMBERED or not could_be_vector(len(numbers)):
        return set()
    return set(numbers) if is_counter(list(numbers.values())) else set()


def _from_table(table: Table, reading: Reading) -> Contents:
    """The networks, the traits and the subjects' ids in a wide table."""
    names = list(table.columns)
    measures = find_named_edges(tuple(names))
    if measures:
        edge_columns = {column for measure in measures for column in measure.columns}
    else:
        edge_columns = _numbered_columns(names)
    if not edge_columns:
        raise NrrError(
            f"{table.place} seems to have a column for each edge, but the row that names them was "
            "not taken as its header. Put that row first, with a name, not a number, for every "
            "column."
        )
    traits = [name for column, name in enumerate(names) if column not in edge_columns]

    ids = None
    if traits and traits[0] == names[0] and names[0] in table.unnamed:
        row_names = table.columns[traits.pop(0)]
        # Beside a column of ids, row names are only what is left of a larger table's.
        if not is_counter(row_names) and not any(map(is_id_header, traits)):
            ids = row_names

    if measures:
        edges = _choose_measure(measures, table.place, reading)
        values = _edge_values(table, [names[column] for column in edges.columns], reading)
        contents = from_named_edges(values, edges, ids, table.place, reading)
    else:
        values = _edge_values(table, [names[column] for column in sorted(edge_columns)], reading)
        contents = from_vectors(
            values, table.place, reading, row_labels=ids, rows_are_subjects=True
        )
    contents.traits = {name: _trait_values(table, name, reading) for name in traits}

    id_column = _unusual_id_column(table, traits, reading) if ids is None else None
    if id_column is not None:
        contents.subjects = table.columns[id_column]
        del contents.traits[id_column]
        reading.note(f"the subjects were named by {id_column!r}.", table.place)
    take_ids(contents, table.place, reading)
    return contents


def _unusual_id_column(table: Table, names: list[str], reading: Reading) -> str | None:
    """A column of ids under an unusual header: as asked, or as the trait table's ids show."""
    for name in names:
        if words(name) == words(reading.options.id_column or "") and name not in table.unnamed:
            reading.used.add("id_column")
            return name
    if any(map(is_id_header, names)):
        return None
    candidates = [name for name in names if _holds_known_ids(table, name, reading)]
    return candidates[0] if len(candidates) == 1 else None


def _holds_known_ids(table: Table, name: str, reading: Reading) -> bool:
    cells = table.columns[name]
    if table.is_numeric(name) or repeated(cells):
        return False
    return 2 * sum(map(reading.knows, cells)) > len(cells)


def _choose_measure(measures: list[NamedEdges], place: str, reading: Reading) -> NamedEdges:
    """The only set of edges, or the one whose prefix is the `key`."""
    if len(measures) == 1:
        return measures[0]
    reading.used.add("key")
    by_name = {re.sub(r"[\W_]+$", "", edges.prefix) or edges.example: edges for edges in measures}
    for name, edges in by_name.items():
        if words(name) == words(reading.options.key or ""):
            return edges
    raise ChoiceNeeded(f"{place} has several sets of edges. {pick('key', sorted(by_name))}")


def _edge_values(table: Table, names: list[str], reading: Reading) -> np.ndarray:
    """The edges [subjects, columns], with NaN where they were not observed."""
    cells = np.array([table.columns[name] for name in names], object).T
    codes, distinct = pd.factorize(cells.ravel())
    numbers = table.notation.parse_all(distinct)
    if None in numbers:
        stray = distinct[numbers.index(None)]
        row, column = np.argwhere(cells == stray)[0]
        raise NrrError(
            f"{table.place}, {table.rows[row]}, has {stray!r} for the edge {names[column]!r}, "
            f"which is not a number. {table.notation.advice(stray)}"
        )
    table.notation.check_points(distinct, table.place, reading)
    values = np.array(numbers, float)[codes].reshape(cells.shape)
    if table.frame is None:
        is_edge = np.ones(cells.shape, bool)
        fill_blanks(values, cells == "", is_edge, table.place, reading)
    return values


def _trait_values(table: Table, name: str, reading: Reading) -> Any:
    """A column, with its numbers read as this file writes them."""
    if table.frame is not None:
        return table.frame[name].array
    cells = table.columns[name]
    numbers = table.notation.parse_all(cells)
    if is_id_header(name) or None in numbers:
        return np.array(cells, object)
    table.notation.check_points(cells, table.place, reading)
    return whole_if_possible(np.array(numbers, float))
