"""Sessions as study databases write them: bl and m06 in ADNI, or baseline_arm_1 in REDCap."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from nrr_torch.cohort.labels import id_key, joined, loose_keys, words
from nrr_torch.errors import listing
from nrr_torch.io.discover.scans import mark_key
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_missing
from nrr_torch.io.text.table import Table

_ARM = re.compile(r"(?<=\S) ?arm \d+$")
_UNIT = r"(?P<unit>m|mo|mon|mths?|months?|y|yrs?|years?|w|wks?|weeks?|d|days?)"
_FOLLOW_UP = r"(?:fu|followup)"
_ELAPSED = (
    re.compile(rf"{_FOLLOW_UP}?{_UNIT}(?P<count>\d+){_FOLLOW_UP}?"),
    re.compile(rf"{_FOLLOW_UP}?(?P<count>\d+){_UNIT}{_FOLLOW_UP}?"),
)
_BASELINE = re.compile(r"bl|bsl|base(line)?(visit)?")
_VISIT_HEADER = re.compile(r"vis|ses|event|time|wave|phase|occasion|follow")


def visit_key(session: str) -> str:
    """One spelling of bl, M000 and baseline_arm_1, of m06 and 6 months, and of V2 and ses-02."""
    key = _ARM.sub("", mark_key(session, "session"))
    plain = joined(key)
    for pattern in _ELAPSED:
        elapsed = pattern.fullmatch(plain)
        if elapsed:
            count = int(elapsed["count"])
            return f"{elapsed['unit'][0]} {count}" if count else "baseline"
    if _BASELINE.fullmatch(plain):
        return "baseline"
    if re.fullmatch(rf"{_FOLLOW_UP}\d*", plain):
        return plain.replace("fu", "followup")
    return re.sub(r"^[vt] (?=\d+$)", "", key)


def mark_keys(mark: str, *groups: Sequence[str]) -> list[list[str]]:
    """The keys by which several lists of sessions, runs or other marks are matched."""
    as_spelt = loose_keys(lambda value: mark_key(value, mark), *groups)
    if mark != "session" or set(as_spelt[0]) <= set(as_spelt[-1]):
        return as_spelt
    return loose_keys(visit_key, *groups)


def columns_of_sessions(sessions: list[str], table: Table) -> list[str]:
    """The columns whose values are most of these sessions, whatever the columns are called.

    Any column may hold 1 and 2, so for numbers the header must suggest a visit too.
    """
    columns = []
    for name, cells in table.columns.items():
        session_keys, cell_keys = mark_keys("session", sessions, cells)
        shared = set(session_keys) & set(cell_keys) - {""}
        is_telling = _VISIT_HEADER.search(words(name)) or not all(map(str.isdigit, shared))
        if is_telling and 2 * len(shared) >= len(set(session_keys)):
            columns.append(name)
    return columns


def carried_to_every_visit(table: Table, id_column: str, session: str, reading: Reading) -> Table:
    """The table, with what is recorded at just one session copied to each subject's other rows.

    REDCap fills in sex at enrolment alone. A column with values at two sessions is left as it is.
    """
    rows_of_subject = defaultdict(list)
    for row, cell in enumerate(table.columns[id_column]):
        rows_of_subject[id_key(cell)].append(row)
    sessions = [visit_key(cell) for cell in table.columns[session]]
    columns = dict(table.columns)
    frame = None if table.frame is None else table.frame.copy()
    carried = []
    for name, cells in table.columns.items():
        filled = {row for row, cell in enumerate(cells) if not is_missing(cell)}
        if len({sessions[row] for row in filled}) != 1:
            continue
        source = list(range(len(table)))  # the row from which each row takes its value
        for rows in rows_of_subject.values():
            given = [row for row in rows if row in filled]
            for row in rows if len(given) == 1 else []:
                source[row] = given[0]
        if source == list(range(len(table))):
            continue
        carried.append(repr(name))
        columns[name] = [cells[row] for row in source]
        if frame is not None:
            frame[name] = frame[name].array.take(source)
    if carried:
        reading.note(
            f"{listing(carried)} had values at one session only, which were given to each "
            "subject's other scans too.",
            table.place,
        )
    return replace(table, columns=columns, frame=frame)
