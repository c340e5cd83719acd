"""Finding the table in a sheet, among its titles, units and totals."""

import re
from collections.abc import Callable
from dataclasses import replace
from statistics import median_high
from typing import NamedTuple

from nrr_torch.cohort.labels import is_counter, repeated
from nrr_torch.errors import NrrError, counted
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_word, looks_numeric
from nrr_torch.io.text.sheet import SPACES, Sheet, is_total, non_empty
from nrr_torch.io.text.table import Table, check_names

_HEADER_WITHIN = 30
_UNIT = re.compile(r"[(\[].*[)\]]|-+|%|units?|years?|yrs?|months?|days?|hours?|h|[mc]m|kg|", re.I)


class _HeaderScore(NamedTuple):
    """How much a row is like a header. Scores compare field by field, in this order."""

    columns_named: int  # and one more for a known name
    has_known_name: bool
    touches_next_row: bool
    names_are_distinct: bool


def find_table(
    sheet: Sheet, reading: Reading, is_known: Callable[[str], bool], *, header_likely: bool = True
) -> Table:
    """The table in a sheet.

    `is_known` recognises the column names that are usual for this kind of table. Unless
    `header_likely`, a first row of text is a header only if it has one, or stands above numbers.
    """
    filled = sheet.filled_rows()
    if not filled:
        raise NrrError(f"{sheet.place} is empty. Export it again.")
    width = median_high(len(non_empty(sheet.rows[row])) for row in filled)
    if width == 1 and sheet.delimiter == SPACES:
        sheet = replace(sheet, rows=[[" ".join(cells)] for cells in sheet.rows])

    header = _find_header(sheet, filled, width, is_known, header_likely)
    if header is None:
        first_row = next(row for row in filled if not _is_title(sheet, row, width))
        body = [row for row in filled if row >= first_row]
        length = len(sheet.rows[first_row])
        names = sheet.comment if _comment_is_header(sheet, length, is_known) else [""] * length
        titles = [row for row in filled if row < first_row]
    else:
        body = [row for row in filled if row > header]
        names = sheet.rows[header]
        titles = [row for row in filled if row < header]
    sheet.note_passed_over(titles, "above the table", reading)

    if header is not None:
        body = _without_units(sheet, body, reading)
    if width > 1:
        body = _without_footer(sheet, body, reading)
    if not body:
        raise NrrError(f"{sheet.place} has a header but no rows. Export it again.")
    return _table(sheet, _fit_header(sheet, names, body), body, reading)


def _table(sheet: Sheet, names: list[str], body: list[int], reading: Reading) -> Table:
    """The table of these rows. A column with no name goes by its number, unless it is empty."""
    rows = [sheet.rows[row] for row in body]
    columns = []
    unnamed = []
    for position, name in enumerate(names):
        cells = [row[position] if position < len(row) else "" for row in rows]
        if not name and any(cells):
            name = f"column {position + 1}"
            unnamed.append(name)
        if name:
            columns.append((name, cells))
    check_names([name for name, _ in columns], sheet.place)
    return Table(
        place=sheet.place,
        columns=dict(columns),
        rows=[sheet.row_name(row) for row in body],
        notation=sheet.notation(reading),
        unnamed=tuple(unnamed),
    )


def _is_title(sheet: Sheet, row: int, width: int) -> bool:
    cells = non_empty(sheet.rows[row])
    if len(cells) == width or looks_numeric(cells[0]):
        return False
    return len(cells) == 1 or sheet.delimiter == SPACES or cells[0].endswith(":")


def _comment_is_header(sheet: Sheet, length: int, is_known: Callable[[str], bool]) -> bool:
    return len(sheet.comment) == length and any(map(is_known, sheet.comment))


def _find_header(
    sheet: Sheet,
    filled: list[int],
    width: int,
    is_known: Callable[[str], bool],
    header_likely: bool,
) -> int | None:
    """The row near the top that is most like a header, if any is. `width` counts filled cells."""
    last_rows = [sheet.rows[row] for row in filled[-50:]]
    numeric_columns = _numeric_columns(last_rows)
    usual_length = median_high(map(len, last_rows))
    scores: dict[int, _HeaderScore] = {}
    below_data = False
    for row in filled[:_HEADER_WITHIN]:
        cells = sheet.rows[row]
        has_known_name = any(
            is_known(cell) and not _is_a_value(sheet, row, column, has_header_above=bool(scores))
            for column, cell in enumerate(cells)
        )
        named = _columns_named(cells)
        is_convincing = has_known_name and named >= width
        above_numbers = non_empty(cells[at] for at in numeric_columns if at < len(cells))
        has_values = not all(map(is_word, above_numbers))
        if has_values and (below_data or not is_convincing):
            below_data = below_data or named >= width
            continue
        if below_data and not is_convincing:
            continue
        if not _spans_table(cells, width, usual_length, sheet.delimiter):
            continue
        if has_known_name or header_likely or above_numbers:
            scores[row] = _HeaderScore(
                columns_named=min(named, width + 1) + int(has_known_name),
                has_known_name=has_known_name,
                touches_next_row=row + 1 in filled and sheet.lines[row + 1] == sheet.lines[row] + 1,
                names_are_distinct=len(set(cells)) == len(cells),
            )
    if not scores:
        return None
    header = max(scores, key=lambda row: scores[row])
    if _comment_is_header(sheet, usual_length, is_known) and not scores[header].has_known_name:
        return None
    return header


def _is_a_value(sheet: Sheet, row: int, column: int, has_header_above: bool) -> bool:
    """Whether a cell that could name a column is one of its values, as `patient` is a diagnosis."""
    cell = sheet.rows[row][column]
    if has_header_above and cell.casefold().rstrip("s") in ("patient", "case"):
        return True
    others = [cells for at, cells in enumerate(sheet.rows) if at != row and column < len(cells)]
    # Files that were joined end to end repeat their whole header.
    recurs = [cells for cells in others if cells[column] == cell]
    return any(cells != sheet.rows[row] for cells in recurs) or 3 * len(recurs) > len(others)


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    """The columns that have a number in half of the rows, one of which may be the header."""
    numeric = []
    for column in range(max(map(len, rows))):
        numbers = sum(column < len(cells) and looks_numeric(cells[column]) for cells in rows)
        if 2 * numbers >= max(len(rows) - 1, 1):
            numeric.append(column)
    return numeric


def _columns_named(cells: list[str]) -> int:
    """How many columns a row would name. An empty cell above the row names counts as one."""
    names = len(non_empty(cells))
    lacks_only_first = cells[0] == "" and names == len(cells) - 1
    return len(cells) if lacks_only_first else names


def _spans_table(cells: list[str], width: int, usual_length: int, delimiter: str | None) -> bool:
    """Whether a row has a name for every column, or for all but the row names, as R writes."""
    named = _columns_named(cells)
    if named < width - 1:
        return False
    if named == 1 and width > 1 and len(cells) != usual_length - 1:
        return False
    return delimiter != SPACES or len(cells) in (usual_length - 1, usual_length)


def _without_units(sheet: Sheet, body: list[int], reading: Reading) -> list[int]:
    """The body without a first row such as "years, kg"."""
    if len(body) > 1 and all(map(_UNIT.fullmatch, sheet.rows[body[0]])):
        sheet.note_passed_over(body[:1], "as units", reading)
        return body[1:]
    return body


def _without_footer(sheet: Sheet, body: list[int], reading: Reading) -> list[int]:
    """The body without the totals and footnotes at its end."""
    end = len(body)
    while end > 1:
        cells = non_empty(sheet.rows[body[end - 1]])
        is_footnote = len(cells) == 1 and " " in cells[0]
        if not (is_footnote or is_total(cells[0])):
            break
        end -= 1
    sheet.note_passed_over(body[end:], "below the table", reading)
    return body[:end]


def _fit_header(sheet: Sheet, names: list[str], body: list[int]) -> list[str]:
    """A name for each column. A row of another length has lost or gained a separator."""
    rows = [sheet.rows[row] for row in body]
    if sheet.delimiter is None:
        return names + [""] * (max(map(len, rows)) - len(names))
    if all(len(cells) == len(names) + 1 and cells[-1] for cells in rows):
        # R leaves the row names out of the header.
        row_names = [cells[0] for cells in rows]
        if is_counter(row_names) or not (repeated(row_names) or any(map(looks_numeric, row_names))):
            return ["", *names]
    if any(names):
        fewest_cells = 1 + max(column for column, name in enumerate(names) if name)
    else:
        # The first row may end in a separator that the others lack.
        fewest_cells = len(names) if rows[0][-1] else len(names) - 1
    for row, cells in zip(body, rows, strict=True):
        if any(cells[len(names) :]):
            way_out = "Quote any value that holds the separator, such as a decimal comma"
        elif len(cells) < fewest_cells:
            way_out = "Fill in the row, with NA for a missing value; the file may be truncated"
        else:
            continue
        raise NrrError(
            f"{sheet.at(row)}, has {counted(len(cells), 'cell')}, but the table has "
            f"{counted(len(names), 'column')}. {way_out}."
        )
    return names
