"""A block: the rectangle of numbers in a sheet, and the labels around it."""

from dataclasses import dataclass
from itertools import pairwise
from statistics import median_high

import numpy as np

from nrr_torch.errors import NrrError, counted
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.grid import (
    BLANK,
    NUMBER,
    TEXT,
    Grid,
    classify,
    data_rows,
    is_value,
    text_columns,
)
from nrr_torch.io.text.margins import Margins, find_label_column, find_margins
from nrr_torch.io.text.numbers import Notation
from nrr_torch.io.text.sheet import Sheet, is_total, non_empty


@dataclass
class Block:
    """Numbers, with NaN where a cell is empty or marked as missing."""

    values: np.ndarray  # [rows, columns]
    rows: list[str] | None = None
    columns: list[str] | None = None
    blank: np.ndarray | None = None  # [rows, columns] the cells that were empty


def find_block(sheet: Sheet, reading: Reading) -> Block:
    """The numbers of a sheet, among titles, labels, blank rows and totals."""
    _restore_corner(sheet)
    notation = sheet.notation(reading)
    grid = classify(sheet, notation)
    if not is_value(grid.kinds).any():
        raise _no_numbers(sheet)

    margins = find_margins(grid, sheet.place, reading)
    rows = _value_rows(sheet, grid, margins, reading)
    header, label_column = margins
    if label_column is None:
        label_column = find_label_column(grid, rows, header)
    columns = _value_columns(grid, rows, header, label_column)
    if header is None and label_column is None and sheet.delimiter:
        rows, columns = _with_blank_regions(sheet, grid, rows, columns)
    if header is not None and len(columns) > 1 and is_total(grid.cells[header, columns[-1]]):
        totals = columns.pop()
        reading.note(f"passed over the column {grid.cells[header, totals]!r}.", sheet.place)

    _check_numbers(sheet, grid, rows, columns, notation)
    area = np.ix_(rows, columns)
    notation.check_points(grid.cells[area].ravel(), sheet.place, reading)
    block = Block(
        values=grid.values[area],
        rows=None if label_column is None else list(grid.cells[rows, label_column]),
        columns=None if header is None else list(grid.cells[header, columns]),
        blank=grid.kinds[area] == BLANK,
    )
    if sheet.delimiter:
        _align_short_rows(sheet, block, rows, columns)
    return block


def _no_numbers(sheet: Sheet) -> NrrError:
    return NrrError(f"{sheet.place} holds no network: it has no rows of numbers.")


def _restore_corner(sheet: Sheet) -> None:
    """Add the cell above the row labels, which R, and any file divided by spaces, leaves out."""
    if not sheet.delimiter:
        return
    for row, (header, below) in enumerate(pairwise(sheet.rows[:10])):
        one_short = len(header) + 1 == len(below) == len(sheet.rows[-1])
        if not (one_short and header and header[0]):
            continue
        labels = [cells[0] for cells in sheet.rows[row + 1 :] if any(cells)]
        if set(labels) == set(header) or len(labels) == len(header) == len(set(labels)):
            header.insert(0, "")
            return


def _value_rows(sheet: Sheet, grid: Grid, margins: Margins, reading: Reading) -> list[int]:
    """The rows of the matrix, without the titles above it or the totals and notes below."""
    header, label_column = margins
    filled_cells = (grid.kinds != BLANK).sum(1)  # [rows]
    rows = [int(row) for row in np.flatnonzero(filled_cells) if header is None or row > header]
    column_labels = set() if header is None else set(non_empty(grid.cells[header]))
    usual_width = median_high(filled_cells[rows]) if rows else 0
    is_data = data_rows(grid.kinds)

    def is_outside(row: int) -> bool:
        if is_total(non_empty(grid.cells[row])[0]):
            return True
        if label_column is not None and grid.cells[row, label_column] in column_labels:
            return False
        if is_data[row] or TEXT not in grid.kinds[row]:
            return False
        return NUMBER not in grid.kinds[row] or bool(filled_cells[row] != usual_width)

    start = 0
    end = len(rows)
    while start < end and is_outside(rows[start]):
        start += 1
    while start < end and is_outside(rows[end - 1]):
        end -= 1
    if start == end:
        raise _no_numbers(sheet)
    above = [row for row in range(rows[start]) if row != header]
    sheet.note_passed_over(above, "above the matrix", reading)
    sheet.note_passed_over(rows[end:], "below the matrix", reading)
    return rows[start:end]


def _value_columns(
    grid: Grid, rows: list[int], header: int | None, label_column: int | None
) -> list[int]:
    """The columns of the matrix, without its labels or any other column of words."""
    kinds = grid.kinds[rows]
    wanted = (kinds != BLANK).any(0)  # [columns]
    if header is not None:
        # A named column with no values is a region that was not observed.
        first = 0 if label_column is None else label_column + 1
        wanted[first:] |= grid.kinds[header, first:] != BLANK
    if label_column is not None:
        is_annotation = text_columns(kinds)
        if header is not None:
            row_labels = set(grid.cells[rows, label_column])
            is_annotation &= [name not in row_labels for name in grid.cells[header]]
        wanted &= ~is_annotation
        wanted[label_column] = False
    return [int(column) for column in np.flatnonzero(wanted)]


def _with_blank_regions(
    sheet: Sheet, grid: Grid, rows: list[int], columns: list[int]
) -> tuple[list[int], list[int]]:
    """The rows and columns of the square that holds these, if there is one.

    Without labels, an empty row whose column is empty too is a region, and keeps its place.
    """
    cells_in_row = len(sheet.rows[rows[0]])
    # The last cell may be only what follows a trailing separator.
    for size in (cells_in_row, cells_in_row - 1):
        highest_start = max(rows[-1] - size + 1, 0)
        for start in reversed(range(highest_start, rows[0] + 1)):
            square = grid.kinds[start : start + size, :size]
            if square.shape == (size, size) and columns[-1] < size and _could_be_matrix(square):
                return list(range(start, start + size)), list(range(size))
    return rows, columns


def _could_be_matrix(kinds: np.ndarray) -> bool:
    """Whether a square has no words, and is a triangle or has its empty rows and columns alike."""
    if (kinds == TEXT).any():
        return False
    blank = kinds == BLANK
    lower = np.tri(len(kinds), dtype=bool)
    is_triangle = blank[lower].all() or blank[lower.T].all()
    return bool(is_triangle or (blank.all(1) == blank.all(0)).all())


def _check_numbers(
    sheet: Sheet, grid: Grid, rows: list[int], columns: list[int], notation: Notation
) -> None:
    """Refuse a word among the edges."""
    words = np.argwhere(grid.kinds[np.ix_(rows, columns)] == TEXT)
    if len(words):
        row = rows[words[0, 0]]
        column = columns[words[0, 1]]
        word = grid.cells[row, column]
        raise NrrError(
            f"{sheet.at(row)}, has {word!r} in column {column + 1}, which is not a number. "
            f"{notation.advice(word)}"
        )


def _align_short_rows(sheet: Sheet, block: Block, rows: list[int], columns: list[int]) -> None:
    """Put the rows of a triangle in their places, and refuse any other short row as cut off."""
    size = len(rows)
    lengths = [sum(column < len(sheet.rows[row]) for column in columns) for row in rows]
    if min(lengths) == len(columns):
        return
    is_square = size == len(columns)
    is_upper = is_square and lengths == list(range(size, 0, -1))
    is_lower = is_square and lengths in (list(range(size)), list(range(1, size + 1)))
    if is_upper:
        assert block.blank is not None
        for row in range(size):
            block.values[row] = np.roll(block.values[row], row)
            block.blank[row] = np.roll(block.blank[row], row)
    elif not is_lower:
        usual = median_high(lengths) if min(lengths) < max(lengths) else len(columns)
        odd = next(row for row, length in enumerate(lengths) if length != usual)
        raise NrrError(
            f"{sheet.at(rows[odd])}, has {counted(lengths[odd], 'value')}, but other rows have "
            f"{usual}. The file may be truncated, or a separator lost: export it again."
        )
    if block.columns is None and len(np.unique(block.values.diagonal())) > 1:
        raise NrrError(
            f"{sheet.place} holds a triangle, and nothing shows whether that includes the "
            "diagonal. Save the whole matrix, or add a header of region names."
        )
