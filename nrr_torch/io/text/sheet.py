"""A sheet: the cells of a delimited file or of a worksheet, as text."""

import csv
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import chain

from nrr_torch.errors import NrrError
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import Notation, find_notation

SPACES = " "
_DELIMITERS = "\t;,|"
_QUOTED = re.compile(r'"[^"]*"')
# A spreadsheet's error values begin with # too.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%\s|%%|```|sep=.\s*$)")
# As in "0,5 0,25", or in the edge "1 2 0,5".
_SPACED_DECIMALS = re.compile(r"\d,\d+ +-?\d|^\d+ +\d+ +-?\d+,\d+$")
# SUM and SuM are the supramammillary nucleus.
_TOTALS = re.compile(r"(grand |row |column )?(totals?|(?-i:[Ss]um)|mean|average):?", re.I)


@dataclass
class Sheet:
    """Rows of trimmed cells. Rows of nothing but separators are kept, and empty lines are not."""

    place: str
    rows: list[list[str]]
    lines: list[int]  # each row's line in the file, from 1
    delimiter: str | None = None  # None in a worksheet
    comment: list[str] = field(default_factory=list)  # the cells of a comment just above the rows

    def row_name(self, row: int) -> str:
        """A row as its file numbers it: "line 7", or "row 7" in a worksheet."""
        return f"{'line' if self.delimiter else 'row'} {self.lines[row]}"

    def at(self, row: int) -> str:
        """The place of a row, for a message."""
        return f"{self.place}, {self.row_name(row)}"

    def filled_rows(self) -> list[int]:
        """The rows that hold anything."""
        return [row for row, cells in enumerate(self.rows) if any(cells)]

    def notation(self, reading: Reading) -> Notation:
        """How this sheet writes numbers."""
        cells = dict.fromkeys(chain.from_iterable(self.rows))
        return find_notation(cells, self.delimiter, self.place, reading)

    def note_passed_over(self, rows: list[int], where: str, reading: Reading) -> None:
        """Note the rows that were not read as data."""
        texts = non_empty(" ".join(non_empty(self.rows[row])) for row in rows)
        if texts:
            more = f" and {len(texts) - 1} more" if len(texts) > 1 else ""
            reading.note(f"passed over the row {texts[0][:40]!r}{more} {where}.", self.place)


def non_empty(cells: Iterable[str]) -> list[str]:
    """The cells that hold anything."""
    return [cell for cell in cells if cell]


def is_total(label: str) -> bool:
    """Whether a label marks a row or column of totals."""
    return bool(_TOTALS.fullmatch(label))


def is_content(line: str) -> bool:
    """Whether a line is neither empty nor a comment."""
    return bool(line.strip(" ")) and not _COMMENT.match(line)


def find_delimiter(lines: list[str]) -> str:
    """The separator that divides the most lines alike, or else runs of spaces."""
    sample = lines if len(lines) <= 24 else lines[:12] + lines[-12:]
    sample = [_QUOTED.sub("", line) if '"' in line else line for line in sample if line.strip()]
    lines_alike = {}
    for delimiter in _DELIMITERS:
        counts = [line.count(delimiter) for line in sample if delimiter in line]
        if counts and 2 * len(counts) >= len(sample):
            lines_alike[delimiter] = max(Counter(counts).values())
    if not lines_alike:
        return SPACES
    # Decimal commas can divide lines as evenly as the real separator, which then comes first.
    enough = 0.7 * max(lines_alike.values())
    delimiter = next(mark for mark, count in lines_alike.items() if count >= enough)
    if delimiter == "," and all(_SPACED_DECIMALS.search(line[:200]) for line in sample[-2:]):
        return SPACES
    return delimiter


def split_lines(lines: list[str], place: str) -> Sheet:
    """Divide a file's lines into cells."""
    content = {number: line for number, line in enumerate(lines, 1) if is_content(line)}
    if not content:
        raise NrrError(f"{place} holds nothing but comments. Export it again, or leave it out.")
    delimiter = find_delimiter(list(content.values()))
    sheet = _divide(content, delimiter, place)
    lines_above = lines[: min(content) - 1]
    comment = lines_above[-1].strip() if lines_above else ""
    if comment.startswith("#"):
        cells = comment[1:].split(None if delimiter == SPACES else delimiter)
        sheet.comment = [cell.strip(' "') for cell in cells]
    return sheet


def _divide(content: dict[int, str], delimiter: str, place: str) -> Sheet:
    """The sheet of these lines, which are keyed by their numbers. A quoted cell may span lines."""
    numbers = list(content)
    lines = list(content.values())
    if delimiter == SPACES:
        lines = [line.replace("\t", " ").strip() for line in lines]
    # One more line shows whether a quote was left open: if so, that line is swallowed.
    ended = [line + "\n" for line in [*lines, "end"]]
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    sheet = Sheet(place, rows=[], lines=[], delimiter=delimiter)
    lines_read = 0
    try:
        for cells in reader:
            if lines_read == len(lines):
                return sheet
            sheet.rows.append([" ".join(cell.split()) for cell in cells])
            sheet.lines.append(numbers[lines_read])
            lines_read = reader.line_num
    except csv.Error as error:
        raise NrrError(
            f"{place}, line {numbers[lines_read]}, cannot be divided into cells ({error}). "
            "Check its quotes and separators."
        ) from error
    raise NrrError(
        f"{place}, line {sheet.lines[-1]}, opens a quote that is never closed. Close it, or export "
        "the file again if it is truncated."
    )
