"""Which cells are numbers, and which mark a missing value."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nrr_torch.cohort.stacking import COMPLEX
from nrr_torch.errors import NrrError
from nrr_torch.io.options import ChoiceNeeded, either, flag
from nrr_torch.io.reading import Reading

_MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "#n/a", "<na>", "null"})
# As in -1.5e3.
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)", re.I | re.ASCII)
# As in 1,5 or 1.234,5.
_PUNCTUATED = re.compile(r"[+-]?\d*([., ]\d{3})*[.,]\d+(e[+-]?\d+)?", re.I | re.ASCII)
# As in 1 234,5.
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?", re.ASCII)
# 1,234 and 1.234 are each a thousand and more in one country, and one and a bit in another.
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# Under each decimal mark, a number whose thousands are grouped by the other.
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", re.ASCII),
}
_OTHER_MARK = {".": ",", ",": "."}
# As NumPy, MATLAB and R write one: (0.1+0.2j), 0.1-0.2i.
_COMPLEX = re.compile(r"\(?[+-]?[\d.]+(e[+-]?\d+)?[+-]+[\d.]+(e[+-]?\d+)?[ij]\)?", re.I)
_WITH_POINT = re.compile(r"\d*\.\d*(e.\d+)?")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty or a usual mark for a missing value."""
    return cell.casefold() in _MISSING


def looks_numeric(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return bool(_PLAIN.fullmatch(cell) or _PUNCTUATED.fullmatch(cell) or _SPACED.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether a cell is neither a number nor missing."""
    return not (looks_numeric(cell) or is_missing(cell))


def check_real(cells: Iterable[str], place: str) -> None:
    """Refuse cells that are complex numbers."""
    if any(map(_COMPLEX.fullmatch, cells)):
        raise NrrError(f"{place} holds {COMPLEX}")


def may_group_thousands(line: str) -> bool:
    """Whether every number with a point in a line is shaped like 1.234."""
    return all(_AMBIGUOUS.fullmatch(number[0]) for number in _WITH_POINT.finditer(line))


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """Floats as integers, if all of them are."""
    whole = np.isfinite(values).all() and (values == values.round()).all()
    return values.astype(np.int64) if whole and np.abs(values).max() < 2**53 else values


@dataclass(frozen=True)
class Notation:
    """How one file writes numbers."""

    mark: str = "."
    # Whether the user named the mark, so that the other one surely groups thousands.
    chosen: bool = False
    # Whether every number with a point is shaped like 1.234.
    ambiguous: bool = False

    def parse(self, cell: str) -> float | None:
        """A cell's number, or None if it is not one."""
        if " " in cell and _SPACED.fullmatch(cell):
            cell = cell.replace(" ", "")
        thousands = _OTHER_MARK[self.mark]
        if thousands in cell:
            if not _GROUPED[self.mark].fullmatch(cell):
                return None
            if _AMBIGUOUS.fullmatch(cell) and not self.chosen:
                return None
            cell = cell.replace(thousands, "")
        cell = cell.replace(",", ".")
        return float(cell) if _PLAIN.fullmatch(cell) else None

    def parse_all(self, cells: Iterable[str]) -> list[float | None]:
        """Each cell's number: NaN if it is missing, and None if it is not a number."""
        return [np.nan if is_missing(cell) else self.parse(cell) for cell in cells]

    def check_points(self, cells: Iterable[str], place: str, reading: Reading) -> None:
        """Warn if the points in these cells may group thousands, and ask if that is likely."""
        if not self.ambiguous:
            return
        distinct = dict.fromkeys(cells)
        example = next(filter(_AMBIGUOUS.fullmatch, distinct), None)
        if example is None:
            return
        # Beside plain numbers in the hundreds, 1.234 is as likely a count as a decimal.
        if any(cell.isdigit() and len(cell) == 3 for cell in distinct):
            raise ChoiceNeeded(
                f"{place} has the number {example}, whose point may be a decimal mark or may "
                f"group thousands. {either('decimal')}"
            )
        if all(cell.endswith(".000") for cell in distinct):
            return
        reading.note(
            "every number with a point has three digits after it, and was taken as a decimal. If "
            f"the points group thousands, give {flag('decimal', 'comma')}.",
            place,
            warn=True,
        )

    def advice(self, cell: str) -> str:
        """The way out for a cell that should be a number."""
        name = "point" if self.mark == "." else "comma"
        if _AMBIGUOUS.fullmatch(cell):
            return f"If that mark groups thousands, give {flag('decimal', name)}."
        if looks_numeric(cell):
            return f"The file's other numbers have a decimal {name}: write this one so too."
        return "Write a plain number there, or NA if the value is missing."


def find_notation(
    cells: Iterable[str], delimiter: str | None, place: str, reading: Reading
) -> Notation:
    """The decimal mark that a file's own numbers show; failing that, the one the user named."""
    named_mark = {"point": ".", "comma": ",", None: None}[reading.options.decimal]
    votes, ambiguous = _count_marks(cells)
    if any(votes.values()):
        mark = "," if votes[","] > votes["."] else "."
    elif named_mark is not None and ambiguous:
        mark = named_mark
    elif "," not in ambiguous:
        return Notation(ambiguous="." in ambiguous)
    elif delimiter == ";" and "." not in ambiguous:
        mark = ","
    else:
        raise ChoiceNeeded(
            f"{place} has the number {ambiguous[',']}, whose comma may be a decimal mark or may "
            f"group thousands. {either('decimal')}"
        )
    if mark == ",":
        reading.note("commas in numbers were taken as decimal commas.", place)
    return Notation(mark, chosen=named_mark == mark)


def _count_marks(cells: Iterable[str]) -> tuple[dict[str, int], dict[str, str]]:
    """For each mark: how many cells show it to be decimal, and the first to leave that open."""
    votes = {".": 0, ",": 0}
    ambiguous: dict[str, str] = {}
    for cell in cells:
        if ("," in cell or "." in cell) and _PUNCTUATED.fullmatch(cell):
            last_mark = "," if cell.rfind(",") > cell.rfind(".") else "."
            if _AMBIGUOUS.fullmatch(cell):
                ambiguous.setdefault(last_mark, cell)
            elif cell.count(last_mark) == 1:
                votes[last_mark] += 1
            else:
                # A mark that comes twice groups thousands.
                votes[_OTHER_MARK[last_mark]] += 1
    return votes, ambiguous
