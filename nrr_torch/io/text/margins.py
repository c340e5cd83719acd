"""A matrix's margins: the row and the column of a grid that hold the regions' labels."""

from typing import NamedTuple

import numpy as np

from nrr_torch.cohort.labels import is_counter, is_id_header, joined, label_key, whole_numbers
from nrr_torch.errors import listing
from nrr_torch.io.options import ChoiceNeeded, either
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.grid import (
    BLANK,
    MISSING,
    NUMBER,
    TEXT,
    Grid,
    data_rows,
    is_value,
    text_columns,
)
from nrr_torch.io.text.numbers import is_missing
from nrr_torch.io.text.sheet import non_empty

LABELS_OR_EDGES = either("layout", labelled="they number the regions", matrix="they are edges")
_HEADER_WITHIN = 12
_LABELS_WITHIN = 4


class Margins(NamedTuple):
    """Where the labels are. A matrix may lack either."""

    header: int | None  # the row of the columns' labels
    label_column: int | None  # the column of the rows' labels


def shared_labels(first: list[str], second: list[str]) -> set[str]:
    """The keys of the labels that both lists have."""
    first_keys = {joined(label_key(label)) for label in first}
    second_keys = {joined(label_key(label)) for label in second}
    return first_keys & second_keys


def find_margins(grid: Grid, place: str, reading: Reading) -> Margins:
    """The row and the column that share the most labels. Failing those, a header alone."""
    height, width = grid.cells.shape
    margins = None
    best_score = 0
    for row in range(min(height - 1, _HEADER_WITHIN)):
        for column in range(min(width - 1, _LABELS_WITHIN)):
            if (grid.kinds[row, : column + 1] == NUMBER).any():
                break
            score = _corner_score(grid, row, column, place, reading)
            if score > best_score:
                best_score = score
                margins = Margins(header=row, label_column=column)
    return margins or Margins(header=_text_header(grid.kinds), label_column=None)


def _corner_score(grid: Grid, row: int, column: int, place: str, reading: Reading) -> int:
    """How many labels the cells to the right of this one share with those below it.

    It is 0 if they are not labels.
    """
    across = non_empty(grid.cells[row, column + 1 :])
    down = non_empty(grid.cells[row + 1 :, column])
    if len(across) < 2 or len(down) < 2:
        return 0
    shared = shared_labels([cell for cell in across if not is_missing(cell)], down)
    score = len(shared) if 2 * len(shared) > min(len(across), len(down)) else 0
    if (grid.kinds[row, column + 1 :] == TEXT).any():
        return score if (grid.kinds[row + 1 :, column] == TEXT).any() else 0
    if score == 0 and is_counter(across):
        score = 1
    if score and _numbers_are_labels(across, grid.kinds[row:, column:], place, reading):
        return score
    return 0


def _numbers_are_labels(across: list[str], kinds: np.ndarray, place: str, reading: Reading) -> bool:
    """Whether a first row of numbers labels the regions. `kinds` begins at the corner.

    In a symmetric matrix with an empty diagonal, the first row equals the first column too.
    """
    numbers = whole_numbers(across)
    if numbers is None or len(set(numbers)) < len(numbers) or reading.options.layout == "matrix":
        return False
    corner = kinds[0, 0]
    if corner == MISSING or (corner == TEXT and (kinds[1:, 0] == TEXT).any()):
        return False
    consecutive = min(numbers) <= 1 and max(numbers) - min(numbers) + 1 == len(numbers)
    if reading.options.layout == "labelled" or consecutive:
        return True
    rising = numbers == sorted(numbers)
    if (kinds.diagonal() == BLANK).all():
        return rising and len(numbers) >= 8
    if not rising:
        raise ChoiceNeeded(
            f"The first row and column of {place} ({listing(across, 4)}) may be region numbers, or "
            f"edges with no number in the corner. {LABELS_OR_EDGES}"
        )
    return True


def _text_header(kinds: np.ndarray) -> int | None:
    """The last row above the numbers that has a word over most of their columns."""
    is_data = data_rows(kinds)
    has_values = is_value(kinds[is_data]).any(0)  # [columns]
    width = has_values.sum()
    mostly_filled = 2 * (kinds[:, has_values] != BLANK).sum(1) > width
    first_data_row = (is_data & mostly_filled).argmax()
    words_in_row = (kinds[:first_data_row, has_values] == TEXT).sum(1)
    headers = np.flatnonzero((4 * words_in_row >= 3 * width) & (words_in_row > 0))
    return int(headers[-1]) if len(headers) else None


def find_label_column(grid: Grid, rows: list[int], header: int | None) -> int | None:
    """The column that names these rows, where its labels are not those of the header."""
    if header is not None:
        for column, name in enumerate(grid.cells[header, :3]):
            if is_id_header(name):
                return column
    kinds = grid.kinds[rows]
    mostly_words = text_columns(kinds) & (2 * (kinds == TEXT).sum(0) > len(rows))
    if mostly_words.any():
        right_to_left = np.flatnonzero(mostly_words)[::-1]
        return int(max(right_to_left, key=lambda column: len(set(grid.cells[rows, column]))))
    first_filled = int((kinds != BLANK).any(0).argmax())
    if header is not None and not grid.cells[header, first_filled]:
        return first_filled
    return None
