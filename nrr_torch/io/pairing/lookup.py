"""Colour lookup tables, which have no header: FreeSurfer's, MRtrix's, ITK-SNAP's and the like."""

import re

from nrr_torch.io.reading import Reading
from nrr_torch.io.text.sheet import Sheet, non_empty
from nrr_torch.io.text.table import Table

_INDEX = r"(?P<index>\d+)"
_NAME = r"(?P<name>[^\t]*[^\d\t.,+-][^\t]*)"
_BYTE = r"\t(?:1?\d?\d|2[0-4]\d|25[0-5])"
_SHARE = r"\t(?:[01]|0?[.,]\d+|1[.,]0+)"
# Each matches a row whose cells are joined by tabs.
_LAYOUTS = {
    "FreeSurfer": rf"{_INDEX}\t{_NAME}(?:{_BYTE}){{4}}",
    "MRtrix": rf"{_INDEX}\t(?P<abbreviation>[^\t]+)\t{_NAME}(?:{_BYTE}){{4}}",
    "ITK-SNAP": rf"{_INDEX}(?:{_BYTE}){{3}}{_SHARE}\t[01]\t[01]\t{_NAME}",
    "FSLeyes": rf"{_INDEX}(?:{_SHARE}){{3}}\t{_NAME}",
    "Workbench": rf"{_NAME}\n{_INDEX}(?:{_BYTE}){{4}}",
}
_WHOLE_WITH_POINT = re.compile(r"(?<![^\t])(\d+)\.0+(?![^\t])")
_REMARK = re.compile(r"(?<=\d)\s#\s.*")
_ROW_OF_NUMBERS = re.compile(r"\d+\t.*\t\d")
_TITLES_WITHIN = 10

_Entry = dict[str, str]  # one region's index, name and perhaps abbreviation


def lookup_table(sheet: Sheet, reading: Reading) -> Table | None:
    """The numbers and names in a lookup table, without its colours. None for any other table."""
    filled = sheet.filled_rows()
    as_divided = [_joined_by_tabs(sheet.rows[row]) for row in filled]
    # Tables that are lined up by hand mix tabs with spaces.
    divided_at_spaces = [line.replace(" ", "\t") for line in as_divided]
    for lines in (as_divided, divided_at_spaces):
        for tool, pattern in _LAYOUTS.items():
            entries = _match_entries(pattern, lines)
            if len(entries) < 2:
                continue
            first_line = min(entries)
            titles = filled[:first_line]
            if _has_header(sheet, titles, last_row=filled[-1]):
                continue
            if not _is_lookup(list(entries.values()), titles=lines[:first_line]):
                continue
            sheet.note_passed_over(titles, "above the table", reading)
            reading.note(f"read as a lookup table of {tool}'s kind.", sheet.place)
            fields = entries[first_line]
            columns = {field: [entry[field] for entry in entries.values()] for field in fields}
            rows = [f"line {sheet.lines[filled[line]]}" for line in entries]
            return Table(sheet.place, columns, rows)
    return None


def _joined_by_tabs(cells: list[str]) -> str:
    """A row as the layouts match it: with no remark at its end, and 255 for 255.0."""
    line = _REMARK.sub("", "\t".join(non_empty(cells)))
    return _WHOLE_WITH_POINT.sub(r"\1", line)


def _match_entries(pattern: str, lines: list[str]) -> dict[int, _Entry]:
    """The entries by their first lines, if all the lines below a few titles match. Else none."""
    lines_per_entry = 1 + pattern.count(r"\n")
    starts = range(len(lines) % lines_per_entry, len(lines), lines_per_entry)
    entries = {}
    for position, start in enumerate(starts):
        match = re.fullmatch(pattern, "\n".join(lines[start : start + lines_per_entry]))
        if match:
            entries[start] = match.groupdict()
        elif entries or position + 1 >= _TITLES_WITHIN:
            return {}
    return entries


def _has_header(sheet: Sheet, titles: list[int], last_row: int) -> bool:
    """Whether the columns have names, which may say that the numbers are not colours."""
    width = len(non_empty(sheet.rows[last_row]))
    comment = [cell.casefold() for cell in non_empty(sheet.comment)]
    if len(comment) == width and "x" in comment:
        return True
    return any(len(non_empty(sheet.rows[row])) == width for row in titles)


def _is_lookup(entries: list[_Entry], titles: list[str]) -> bool:
    """Whether the names are more than a few groups, and no row of numbers was taken as a title."""
    names_are_distinct = len({entry["name"] for entry in entries}) > 0.8 * len(entries)
    return names_are_distinct and not any(map(_ROW_OF_NUMBERS.match, titles))
