"""A grid: a sheet padded to a rectangle, with the kind of each cell."""

from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd

from nrr_torch.io.limits import check_array
from nrr_torch.io.text.numbers import Notation, is_missing
from nrr_torch.io.text.sheet import Sheet

# The kinds of cell. MISSING is a mark such as NA.
BLANK, NUMBER, MISSING, TEXT = range(4)
_LOGICAL = {"true": 1.0, "false": 0.0}
_BYTES_PER_CELL = 32


@dataclass(frozen=True)
class Grid:
    """Every cell of a sheet, as text, as a number and as a kind."""

    cells: np.ndarray  # [rows, columns] text
    values: np.ndarray  # [rows, columns] NaN where a cell is not a number
    kinds: np.ndarray  # [rows, columns]


def classify(sheet: Sheet, notation: Notation) -> Grid:
    """The grid of a sheet. Each distinct text is parsed once."""
    width = max(map(len, sheet.rows))
    shape = (len(sheet.rows), width)
    check_array(shape, _BYTES_PER_CELL, sheet.place)
    padded = chain.from_iterable(row + [""] * (width - len(row)) for row in sheet.rows)
    cells = np.array(list(padded), dtype=object)
    codes, distinct = pd.factorize(cells)
    values = np.full(len(distinct), np.nan)
    kinds = np.full(len(distinct), TEXT, np.int8)
    for code, cell in enumerate(distinct):
        number = notation.parse(cell)
        if number is None:
            number = _LOGICAL.get(cell.lower())
        if number is not None:
            values[code] = number
            kinds[code] = NUMBER
        elif is_missing(cell):
            kinds[code] = MISSING if cell else BLANK
    return Grid(
        cells=cells.reshape(shape),
        values=values[codes].reshape(shape),
        kinds=kinds[codes].reshape(shape),
    )


def is_value(kinds: np.ndarray) -> np.ndarray:
    """Which cells are numbers, or marks for a missing one."""
    return (kinds == NUMBER) | (kinds == MISSING)


def data_rows(kinds: np.ndarray) -> np.ndarray:
    """Which rows have more values than words."""
    return is_value(kinds).sum(1) > (kinds == TEXT).sum(1)


def text_columns(kinds: np.ndarray) -> np.ndarray:
    """Which columns have words in most of their filled cells."""
    return 2 * (kinds == TEXT).sum(0) > (kinds != BLANK).sum(0)
