"""What a sheet or a block of numbers is: a matrix, an edge list, a wide table or vectors."""

from itertools import chain

import numpy as np

from nrr_torch.cohort.labels import is_counter
from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Contents, Matrix
from nrr_torch.io.options import ChoiceNeeded, either, flag
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.blanks import edge_cells, fill_blanks
from nrr_torch.io.text.block import Block, find_block
from nrr_torch.io.text.edges import (
    could_be_edges,
    edges_from_numbers,
    edges_from_sheet,
    has_edge_header,
    looks_like_edges,
)
from nrr_torch.io.text.margins import LABELS_OR_EDGES, shared_labels
from nrr_torch.io.text.numbers import check_real
from nrr_torch.io.text.sheet import Sheet, non_empty
from nrr_torch.io.text.wide import from_wide_sheet
from nrr_torch.io.vectors import counts_upwards, from_vectors, holds_whole_matrices


def read_sheet(sheet: Sheet, reading: Reading, layout: str | None) -> Contents:
    """The networks in a sheet."""
    check_real(chain.from_iterable(sheet.rows[-2:]), sheet.place)
    _drop_connectogram_sizes(sheet, reading)
    if layout == "edges":
        return edges_from_sheet(sheet, reading)
    if layout is None:
        cohort = from_wide_sheet(sheet, reading)
        if cohort is not None:
            return cohort
        may_be_edges = reading.options.vector_order is None
        if may_be_edges and (has_edge_header(sheet) or looks_like_edges(sheet)):
            return edges_from_sheet(sheet, reading)
    return read_block(find_block(sheet, reading), sheet.place, reading, layout)


def _drop_connectogram_sizes(sheet: Sheet, reading: Reading) -> None:
    """Remove the row and the column of segment sizes that DSI Studio writes before the labels."""
    marked_rows = [
        row
        for row, cells in enumerate(sheet.rows[:12])
        if [cell.casefold() for cell in non_empty(cells[:4])[:2]] == ["data", "data"]
    ]
    if len(marked_rows) != 2:
        return
    header = marked_rows[1]
    size_column = next(column for column, cell in enumerate(sheet.rows[header]) if cell)
    sheet.rows = [cells[size_column + 1 :] or [""] for cells in sheet.rows[header:]]
    sheet.lines = sheet.lines[header:]
    reading.note("read as a connectogram, without its row and column of sizes.", sheet.place)


def read_block(block: Block, place: str, reading: Reading, layout: str | None) -> Contents:
    """The networks in a block of numbers."""
    holds_vectors = reading.options.vector_order is not None
    if block.rows is None and block.columns is None:
        if layout == "edges":
            return edges_from_numbers(block.values, place, reading)
        if layout is None and not holds_vectors:
            holds_vectors = holds_whole_matrices(block.values)
            if not holds_vectors and _is_edge_list(block.values, place):
                return edges_from_numbers(block.values, place, reading)
        block = _split_off_region_numbers(block, place, layout, reading)
    holds_vectors = holds_vectors or not _is_matrix(block)

    if block.blank is not None and block.blank.any():
        is_edge = np.ones_like(block.blank) if holds_vectors else edge_cells(block.blank)
        fill_blanks(block.values, block.blank, is_edge, place, reading)
    if holds_vectors:
        return from_vectors(
            block.values,
            place,
            reading,
            row_labels=_unless_counter(block.rows),
            column_labels=_unless_counter(block.columns),
        )
    labels = [*(block.rows or []), *(block.columns or [])]
    if "" in labels:
        raise NrrError(f"{place} has a row or a column with no label. Label them all, or none.")
    reading.note(f"read as a matrix {'with' if labels else 'without'} labels.", place)
    return Contents([Matrix(place, block.values, block.rows, block.columns)])


def _is_matrix(block: Block) -> bool:
    """Whether a block is square, or names some of the same regions on both sides."""
    height, width = block.values.shape
    if height == width:
        return True
    if not block.rows or not block.columns:
        return False
    if is_counter(block.rows) and is_counter(block.columns):
        return False
    return bool(shared_labels(block.rows, block.columns))


def _unless_counter(labels: list[str] | None) -> list[str] | None:
    return None if not labels or is_counter(labels) else labels


def _is_edge_list(values: np.ndarray, place: str) -> bool:
    """Whether each row of numbers is an edge. A tiny square may be either, so the user is asked."""
    height, width = values.shape
    if not could_be_edges(values) or (width > 3 and height <= width + 1):
        return False
    if height == width + 1 and counts_upwards(values[0]) and _is_symmetric(values[1:]):
        return False  # a matrix under a row of region numbers
    if height != width:
        return True
    if _is_symmetric(values) or not values.diagonal().any() or not np.tril(values, -1).any():
        return False
    ends = values[:, :2]
    repeats_a_pair = len({frozenset(pair) for pair in ends.tolist()}) < height
    has_loop = (ends[:, 0] == ends[:, 1]).any()
    if repeats_a_pair or has_loop:
        return False
    raise ChoiceNeeded(
        f"{place} could be a {height} x {width} matrix or a list of {height} edges. "
        + either("layout", edges="each row is an edge", matrix="each row is a region")
    )


def _is_symmetric(values: np.ndarray) -> bool:
    return np.array_equal(values, values.T, equal_nan=True)


def _could_be_labels(values: np.ndarray) -> bool:
    return bool((values == values.round()).all()) and len(np.unique(values)) == len(values)


def _split_off_region_numbers(
    block: Block, place: str, layout: str | None, reading: Reading
) -> Block:
    """The block with its first row or column as labels, where that numbers the regions."""
    values = block.values
    height, width = values.shape
    if min(height, width) < 2:
        return block
    across = values[0, 1:]
    down = values[1:, 0]
    long_enough = height > (3 if np.isnan(values[0, 0]) else 5)
    both_count = long_enough and counts_upwards(across) and np.array_equal(across, down)
    # Beside fractions, a run of whole numbers is no row of edges.
    surely_labels = both_count and (np.nan_to_num(values[1:, 1:]) % 1 != 0).mean() > 0.25

    if layout == "matrix":
        if surely_labels:
            reading.note(
                "the first row and column count upwards, as region numbers do, but were read as "
                f"edges. If they are labels, leave out {flag('layout', layout)}.",
                place,
                warn=True,
            )
        return block
    if layout == "labelled" and not (_could_be_labels(across) and _could_be_labels(down)):
        raise NrrError(
            f"The first row and column of {place} are not distinct whole numbers, and so do not "
            f"number the regions. Leave out {flag('layout', layout)}."
        )
    if layout == "labelled" or surely_labels:
        return _split_off(block, first_row=True, first_column=True)
    if height == width + 1 and counts_upwards(values[0]):
        return _split_off(block, first_row=True, first_column=False)
    if width == height + 1 and counts_upwards(values[:, 0]):
        return _split_off(block, first_row=False, first_column=True)
    if both_count:
        raise ChoiceNeeded(
            f"The first row and column of {place} count upwards, and may be region numbers or "
            f"edges. {LABELS_OR_EDGES}"
        )
    return block


def _split_off(block: Block, *, first_row: bool, first_column: bool) -> Block:
    """The block with its first row, its first column or both turned into labels."""
    rows = slice(1 if first_row else 0, None)
    columns = slice(1 if first_column else 0, None)
    return Block(
        values=block.values[rows, columns],
        rows=_as_labels(block.values[rows, 0]) if first_column else None,
        columns=_as_labels(block.values[0, columns]) if first_row else None,
        blank=None if block.blank is None else block.blank[rows, columns],
    )


def _as_labels(numbers: np.ndarray) -> list[str]:
    return [f"{number:.15g}" for number in numbers]
