"""A scan's marks: the session, the run or whatever else tells it from its subject's other scans."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from nrr_torch.cohort.labels import id_key, label_key, words
from nrr_torch.cohort.replication import numbered_visits
from nrr_torch.errors import NrrError, listing
from nrr_torch.io.discover.ids import BIDS_SUBJECT, varying_parts
from nrr_torch.io.options import ChoiceNeeded, pick
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_missing

Marks = dict[str, str]  # {"session": "1", "run": "2"}

# BIDS entities that describe how data were acquired. The others describe how they were processed,
# so files that differ in those are the same scan twice.
_MARK_OF_ENTITY = {"ses": "session", "task": "task", "acq": "acq", "dir": "dir", "run": "run"}
_VISITS = "session|sess|ses|visit|wave|timepoint|tp"
_ENTITY = re.compile(r"(?<![^\W_])([a-z]+)-([^\W_]+)", re.I)
_HEADERS = {"session": f"{_VISITS}|event", "acq": "acq|acquisition", "dir": "dir|direction"}


def _whole_words(pattern: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])(?:{pattern})(?![^\W_])", re.I)


# For names that are not BIDS, the surest first. Each pattern's group is the mark's value.
_MARK_WORDS = (
    ("session", _whole_words(rf"(?:{_VISITS})[-_ ]?(\d+)")),
    ("session", _whole_words(r"(pre|post|baseline|follow-?up\d*|test|retest)")),
    ("run", _whole_words(r"run[-_ ]?(\d+)")),
)


@dataclass
class Scan:
    """One network of a subject who may have others."""

    name: str
    subject: str
    marks: Marks = field(default_factory=dict)
    # What its file or sheet is called, by which a table may list it.
    given: str = ""


def is_mark_header(name: str, mark: str) -> bool:
    """Whether a column of this name holds the session, the run or another mark."""
    stems = _HEADERS.get(mark, re.escape(words(mark)))
    return bool(re.fullmatch(f"({stems})(id|no|nr|num|number|label|name)?", words(name)))


def mark_column(names: Collection[str], mark: str, reading: Reading) -> str | None:
    """Which of a table's columns holds a mark, if one does."""
    wanted = reading.options.session_column
    columns = [name for name in names if is_mark_header(name, mark)]
    if mark == "session" and wanted is not None:
        as_asked = [name for name in names if words(name) == words(wanted)]
        if as_asked:
            reading.used.add("session_column")
        # Of several tables, each may have its own name for it.
        if as_asked or reading.trait_tables <= 1:
            columns = as_asked
    if len(columns) > 1:
        way_out = pick("session_column", columns) if mark == "session" else "Rename all but one."
        raise ChoiceNeeded(f"The columns {listing(columns)} could each be the {mark}. {way_out}")
    return columns[0] if columns else None


def marks_of(columns: dict[str, list[str]], count: int, reading: Reading) -> list[Marks]:
    """The session and the run of each of a table's `count` rows."""
    marks: list[Marks] = [{} for _ in range(count)]
    for mark in ("session", "run"):
        column = mark_column(columns, mark, reading)
        if column is None:
            continue
        for row_marks, cell in zip(marks, columns[column], strict=True):
            if not is_missing(cell):
                row_marks[mark] = cell
    return marks


def mark_key(value: str, mark: str) -> str:
    """One spelling of ses-01, Visit 1 and 1, and of visitTwo and two."""
    camel_case_apart = re.sub(r"^([a-z]+)(?=[A-Z][a-z])", r"\1 ", value)
    parts = label_key(camel_case_apart).split(" ")
    if not is_mark_header(parts[0], mark):
        parts = label_key(value).split(" ")
    while len(parts) > 1 and is_mark_header(parts[0], mark):
        parts.pop(0)
    return " ".join(parts)


def split_marks(names: list[str], reading: Reading) -> tuple[list[Marks], list[str]]:
    """The marks in each name, and the names without them."""
    marks: list[Marks] = [{} for _ in names]
    unmarked = [_take_entities(name, marks[scan]) for scan, name in enumerate(names)]
    for mark in ("task", "acq", "dir"):
        if len({scan_marks.get(mark) for scan_marks in marks}) == 1:
            for scan_marks in marks:
                scan_marks.pop(mark, None)

    for mark, pattern in _MARK_WORDS:
        matches = [
            [] if mark in marks[scan] else _outside_entities(pattern, name)
            for scan, name in enumerate(unmarked)
        ]
        # A word that every name has, as in test_s1 and test_s2, tells no scans apart.
        first_values = {in_name[0][1] if in_name else None for in_name in matches}
        if len(first_values) == 1:
            continue
        for scan, in_name in enumerate(matches):
            for match in reversed(in_name):
                _add_mark(marks[scan], mark, match[1], names[scan])
                unmarked[scan] = unmarked[scan][: match.start()] + unmarked[scan][match.end() :]

    if len(set(unmarked)) == 1 and not BIDS_SUBJECT.search(unmarked[0]):
        # In visit1.csv and visit2.csv, only a table can say whose visits they are.
        return [{} for _ in names], names
    if any(marks) or reading.options.by_position or reading.options.id_pattern:
        return marks, unmarked
    # A table that lists the names whole may have its own column of subjects.
    for spelling in (names, varying_parts(names)):
        if 2 * sum(map(reading.knows, spelling)) > len(names):
            return marks, unmarked
    return split_numbered_visits(names, reading) or (marks, unmarked)


def split_numbered_visits(
    names: list[str], reading: Reading
) -> tuple[list[Marks], list[str]] | None:
    """The sessions in names such as 0001_2, and the names without them. None for other names."""
    numbered = numbered_visits(names)
    if numbered is None:
        return None
    subjects, visits = numbered
    reading.note(f"The last number in a name was taken as its session: {visits[0]} in {names[0]}.")
    return [{"session": visit} for visit in visits], subjects


def _take_entities(name: str, marks: Marks) -> str:
    """The name without the BIDS entities that are marks. Those are added to `marks`."""

    def take(match: re.Match[str]) -> str:
        entity, value = match.groups()
        mark = _MARK_OF_ENTITY.get(entity.casefold())
        if mark is None:
            return match[0]
        _add_mark(marks, mark, value, name)
        return ""

    return _ENTITY.sub(take, name)


def _outside_entities(pattern: re.Pattern[str], name: str) -> list[re.Match[str]]:
    """The matches in a name, but for those as in sub-pre or desc-test, which are an entity's."""
    value_starts = {
        entity.start(2)
        for entity in _ENTITY.finditer(name)
        if entity[1].casefold() in ("sub", "desc")
    }
    return [match for match in pattern.finditer(name) if match.start() not in value_starts]


def _add_mark(marks: Marks, mark: str, value: str, name: str) -> None:
    earlier = marks.setdefault(mark, value)
    if mark_key(earlier, mark) != mark_key(value, mark):
        raise NrrError(f"{name} names both the {mark} {earlier} and {value}. Rename it.")


def make_scans(
    subjects: list[str], marks: list[Marks], given: list[str], reading: Reading
) -> list[Scan]:
    """Scans named for their subjects and marks, and numbered where those do not tell them apart."""
    first_spelling: dict[str, str] = {}
    scans = []
    for spelling, scan_marks, given_name in zip(subjects, marks, given, strict=True):
        subject = first_spelling.setdefault(id_key(spelling), spelling)
        if subject != spelling:
            reading.note(f"{spelling!r} was taken as the same subject as {subject!r}.", warn=True)
        scans.append(Scan(_bids_name(subject, scan_marks), subject, scan_marks, given_name))
    namesakes = Counter(scan.name for scan in scans)
    numbered: Counter[str] = Counter()
    for scan in scans:
        if namesakes[scan.name] > 1:
            numbered[scan.name] += 1
            scan.name += f"_scan-{numbered[scan.name]}"
    return scans


def in_bids_order(marks: Iterable[str]) -> list[str]:
    """The distinct marks as BIDS orders them, then any others."""
    distinct = dict.fromkeys(marks)
    standard = [mark for mark in _MARK_OF_ENTITY.values() if mark in distinct]
    return standard + [mark for mark in distinct if mark not in standard]


def _bids_name(subject: str, marks: Marks) -> str:
    parts = [subject]
    for mark in in_bids_order(marks):
        prefix = "ses-" if mark == "session" else f"{mark}-"
        parts.append(prefix + marks[mark].removeprefix(prefix))
    return "_".join(parts)
