"""A time series in delimited text, with any header and any column of times or names."""

import re
from pathlib import Path

import numpy as np

from nrr_torch.errors import NrrError, counted
from nrr_torch.io.contents import Matrix
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.decode import read_lines
from nrr_torch.io.text.numbers import check_real, is_missing, is_word
from nrr_torch.io.text.plain import parse_numbers
from nrr_torch.io.text.sheet import SPACES, Sheet, is_content, split_lines

# These only count rows or columns, as R's V1 and MATLAB's Var1 do, and so name no regions.
_COUNTING_LABEL = re.compile(r"(v|x|var|t|tr|time|frame|vol(ume)?)?[\W_]*\d+", re.I)
# The lines from which the separator and any header are told.
_FIRST_LINES = 6
# Fewer values than this may rise evenly by chance.
_FEWEST_TIMES = 10


def read_text(path: Path, place: str, reading: Reading) -> Matrix:
    """The numbers of a file, with labels only where they name regions."""
    lines = read_lines(path, place, reading)
    content = [number for number, line in enumerate(lines) if is_content(line)]
    if len(content) < 2:
        raise NrrError(f"{place} has {counted(len(content), 'row')}, and is not a time series.")
    start = split_lines(lines[: content[:_FIRST_LINES][-1] + 1], place)
    check_real(start.rows[-1], place)
    has_header = _is_header(start.rows[0], start.rows[1:])
    header = start.rows[0] if has_header else _header_in_comment(start)

    body = [lines[number] for number in content[has_header:]]
    values = parse_numbers(body, None if start.delimiter == SPACES else start.delimiter)
    row_names = None
    if values is None:
        values, row_names = _parse_cells(split_lines(lines, place), has_header, reading)
    if row_names is None and _counts_evenly(values[:, 0]):
        reading.note("the first column counts the rows, and was passed over.", place)
        values = values[:, 1:]
    column_names = _fitted_header(header, values.shape[1], place)
    return Matrix(
        place, values, rows=unless_counting(row_names), columns=unless_counting(column_names)
    )


def _is_header(first_row: list[str], below: list[list[str]]) -> bool:
    """Whether a row holds names, times, or whole numbers that rise, above values that do not."""
    labels = [cell for cell in first_row[1:] if cell]
    if any(map(is_word, labels)):
        return True
    if len(labels) < 2 or not all(cell.replace(".", "", 1).isdigit() for cell in labels):
        return False
    if not all(map(str.isdigit, labels)):
        return len(labels) > _FEWEST_TIMES and _counts_evenly(np.array(labels, float))
    steps = np.diff([int(cell) for cell in labels])
    has_fractions_below = any(re.search(r"\d[.,]\d", cell) for row in below for cell in row)
    return bool((steps == 1).all() or ((steps > 0).all() and has_fractions_below))


def _header_in_comment(sheet: Sheet) -> list[str] | None:
    """The labels above a .1D file of the Preprocessed Connectomes Project: #2001 #2002."""
    cells = [cell for cell in sheet.comment if cell]
    are_marked = all(cell.startswith("#") for cell in cells[1:])
    is_divided = sheet.delimiter != SPACES
    if len(cells) != len(sheet.rows[0]) or not (are_marked or is_divided):
        return None
    return [cell.lstrip("# ") for cell in cells]


def _parse_cells(
    sheet: Sheet, has_header: bool, reading: Reading
) -> tuple[np.ndarray, list[str] | None]:
    """The values of a file that NumPy cannot read, and any names that begin its rows."""
    rows = sheet.rows[has_header:]
    width = max(map(len, rows))
    has_row_names = all(is_word(cells[0]) for cells in rows)
    notation = sheet.notation(reading)
    values = np.full((len(rows), width - has_row_names), np.nan)
    for row, cells in enumerate(rows):
        if all(map(is_missing, cells)):
            continue
        where = sheet.at(row + has_header)
        if len(cells) != width:
            raise NrrError(
                f"{where}, has {counted(len(cells), 'cell')}, but other rows have {width}. The "
                "file may be truncated, or a separator lost: export it again."
            )
        numbers = notation.parse_all(cells[has_row_names:])
        if None in numbers:
            word = cells[has_row_names + numbers.index(None)]
            raise NrrError(f"{where}, has {word!r}, which is not a number. {notation.advice(word)}")
        values[row] = numbers
    ends_in_separator = not any(cells[-1] for cells in sheet.rows)
    if ends_in_separator:
        reading.note(
            "every row ends in a separator, which was not taken for a region.", sheet.place
        )
        values = values[:, :-1]
    return values, [cells[0] for cells in rows] if has_row_names else None


def _counts_evenly(column: np.ndarray) -> bool:
    """Whether values rise in whole steps of one size, as times do with some frames left out."""
    steps = np.diff(column)
    if len(steps) < 2 or not (steps > 0).all():
        return False
    multiples = steps / steps.min()
    return bool(np.allclose(multiples, multiples.round(), atol=0.01))


def _fitted_header(header: list[str] | None, width: int, place: str) -> list[str] | None:
    """A label for each column of values, without that of a first column of times or names."""
    if header is None:
        return None
    labels = header[:-1] if not header[-1] else header
    if len(labels) not in (width, width + 1):
        raise NrrError(
            f"{place} has {counted(len(labels), 'name')} in its header, but "
            f"{counted(width, 'column')} of values. Give each column one name."
        )
    return labels[-width:]


def unless_counting(labels: list[str] | None) -> list[str] | None:
    """The labels, unless they only count from 0 or 1."""
    if labels is None or not all(map(_COUNTING_LABEL.fullmatch, labels)):
        return labels
    numbers = [int(re.sub(r"\D", "", label)) for label in labels]
    counts = numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    return None if counts else labels
