"""Excel workbooks. A formula gives its saved value, and nothing is recalculated."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from string import digits
from typing import Any

from nrr_torch.errors import NrrError, listing
from nrr_torch.io.contents import Contents
from nrr_torch.io.formats.choice import choose_names
from nrr_torch.io.limits import MOST_TEXT_BYTES, check_archive, check_bytes
from nrr_torch.io.options import ChoiceNeeded, pick
from nrr_torch.io.reading import Reading, parsing
from nrr_torch.io.text.matrix import read_sheet
from nrr_torch.io.text.sheet import Sheet, non_empty
from nrr_torch.io.text.table import as_text

SUFFIXES = (".xlsx", ".xlsm")


def read(path: Path, place: str, reading: Reading) -> Contents:
    """The networks in a workbook: one sheet, or a sheet for each subject."""
    sound: dict[str, Contents] = {}
    faults: dict[str, NrrError] = {}
    # Each sheet's notes are kept only if the sheet is chosen.
    trials: dict[str, Reading] = {}
    reading.used.add("layout")
    for name, sheet in _sheets(path, place):
        trials[name] = reading.aside()
        try:
            sound[name] = read_sheet(sheet, trials[name], reading.options.layout)
        except NrrError as error:
            faults[name] = error
    if not sound:
        raise next(iter(faults.values()))

    # A faulty sheet that is named like a sound one is a subject's, and may not be passed over.
    stems = {name.rstrip(digits) for name in sound}
    named_alike = [name for name in faults if name.rstrip(digits) in stems]
    chosen = choose_names([*sound, *named_alike], [*sound, *faults], place, reading, numbered=True)
    for name in chosen:
        if name in faults:
            raise faults[name]
        reading.adopt(trials[name])
    for name in faults:
        reading.note(f"the sheet {name!r} holds no readable network, and was passed over.", place)

    if len(chosen) == 1:
        return sound[chosen[0]]
    crowded = [name for name in chosen if len(sound[name].networks) > 1]
    if crowded:
        raise ChoiceNeeded(f"{place} has several subjects in one sheet. {pick('key', crowded)}")
    return Contents([sound[name].networks[0] for name in chosen], subjects=chosen)


def one_sheet(path: Path, place: str, option: str, reading: Reading) -> Sheet:
    """The sheet that holds a table: the only one, or the one that `option` names."""
    sheets = dict(_sheets(path, place))
    wanted = getattr(reading.options, option)
    reading.used.add(option)
    if wanted is not None:
        for name, sheet in sheets.items():
            if name.casefold() == as_text(wanted).casefold():
                return sheet
        raise ChoiceNeeded(f"{place} has no sheet {wanted!r}. {pick(option, sheets)}")
    tables = [name for name, sheet in sheets.items() if not _is_prose(sheet)] or list(sheets)
    if len(tables) > 1:
        raise ChoiceNeeded(f"{place} has several sheets. {pick(option, sheets)}")
    others = [repr(name) for name in sheets if name not in tables]
    if others:
        reading.note(f"the sheet {listing(others)} holds no table, and was passed over.", place)
    return sheets[tables[0]]


def _is_prose(sheet: Sheet) -> bool:
    """Whether a sheet is a single line, or a column of phrases."""
    rows = [non_empty(cells) for cells in sheet.rows]
    return len(rows) < 2 or (max(map(len, rows)) == 1 and all(" " in row[0] for row in rows[1:]))


def _sheets(path: Path, place: str) -> Iterator[tuple[str, Sheet]]:
    """The sheets that hold anything, one at a time."""
    from openpyxl import load_workbook

    # The library warns of styles and extensions that it does not keep.
    with parsing(place, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        check_archive(path, place)
        workbook = load_workbook(path, read_only=True, data_only=True, keep_links=False)
    empty = True
    try:
        for worksheet in workbook.worksheets:
            name = as_text(worksheet.title)
            with parsing(place, "an Excel workbook"), warnings.catch_warnings(action="ignore"):
                sheet = _cells(worksheet, f"{place} [{name}]")
            if sheet.rows:
                empty = False
                yield name, sheet
    finally:
        workbook.close()
    if empty:
        raise NrrError(f"{place} is empty: no sheet holds a value. Export it again.")


def _cells(worksheet: Any, place: str) -> Sheet:
    # Some programs declare a sheet's size wrongly.
    worksheet.reset_dimensions()
    sheet = Sheet(place, rows=[], lines=[])
    size = 0
    for line, values in enumerate(worksheet.iter_rows(values_only=True), 1):
        size += 8 * len(values)
        check_bytes(size, place, MOST_TEXT_BYTES)
        cells = ["" if value is None else as_text(value) for value in values]
        if any(cells):
            sheet.rows.append(cells)
            sheet.lines.append(line)
    return sheet
