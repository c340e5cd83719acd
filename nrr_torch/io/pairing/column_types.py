"""A table's columns of text as numbers or levels, with NaN for a missing value."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import may_be_id_header, whole_numbers, words
from nrr_torch.cohort.levels import respellings
from nrr_torch.cohort.missing import find_codes, is_long_code, missing_marks, spelt
from nrr_torch.errors import listing
from nrr_torch.io.options import flag
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import Notation, is_missing, whole_if_possible
from nrr_torch.io.text.table import Table


def typed_columns(
    table: Table, reading: Reading, without: tuple[str, ...] = (), *, traits: bool = False
) -> pd.DataFrame:
    """Numbers where every value is one, and text otherwise. A missing value is NaN.

    Among `traits`, so is each code that the user has declared, and a mark such as Stata's ".".
    """
    columns: dict[str, Any] = {}
    codes_found = []
    for name, cells in table.columns.items():
        if name in without:
            continue
        if _only_numbers_rows(table, name):
            reading.note(f"{name!r} only numbers the rows, and was dropped.", table.place)
            continue
        is_code = _declared_codes(table, name, reading) if traits else []
        if any(is_code):
            codes_found.append(f"{sum(is_code):,} in {name!r}")
            cells = ["" if coded else cell for coded, cell in zip(is_code, cells, strict=True)]
        if traits:
            cells = _without_marks(cells, table.place, reading)
        if table.frame is not None and _has_own_type(table.frame[name]):
            blanked = [
                cell != given for cell, given in zip(cells, table.columns[name], strict=True)
            ]
            columns[name] = _as_given(table.frame[name], blanked, table.place, reading)
        else:
            columns[name] = _from_text(replace(table, columns={name: cells}), name, traits, reading)
    if codes_found:
        reading.note(
            f"values were taken as missing, as asked: {listing(codes_found, 8)}.", table.place
        )
    return pd.DataFrame(columns, index=pd.RangeIndex(len(table)))


def _without_marks(cells: list[str], place: str, reading: Reading) -> list[str]:
    """The cells, with an empty one for each mark that a program writes for no value."""
    marks = missing_marks(cells)
    for mark in sorted(marks):
        reading.note(f"{mark!r} was taken as a missing value.", place)
    return ["" if cell in marks else cell for cell in cells]


def _only_numbers_rows(table: Table, name: str) -> bool:
    """Whether a column is the row numbers that pandas and R write before the named ones."""
    holds_row_names = table.is_first_of_several(name) and table.unnamed == (name,)
    return holds_row_names and whole_numbers(table.columns[name]) is not None


def _declared_codes(table: Table, name: str, reading: Reading) -> list[bool]:
    """Which of a column's cells hold a code that was declared for it. Empty if none was."""
    declared = reading.options.missing
    for_column = [code for column, code in declared if column and words(column) == words(name)]
    for_all = [code for column, code in declared if column is None]
    codes = for_column + for_all
    if not codes:
        return []
    code_texts = {code.casefold() for code in codes}
    code_numbers = {number for number in map(Notation().parse, codes) if number is not None}
    # A file may have stored the code as float32.
    code_numbers |= {float(np.float32(number)) for number in code_numbers if abs(number) < 2**24}

    cells = table.columns[name]
    values = [table.notation.parse(cell) for cell in cells]
    is_code = [
        bool(cell) and (cell.casefold() in code_texts or value in code_numbers)
        for cell, value in zip(cells, values, strict=True)
    ]
    if any(is_code) and not for_column:
        others = [
            value
            for value, coded in zip(values, is_code, strict=True)
            if value is not None and not coded
        ]
        _check_codes_lie_outside(code_numbers & set(values), others, name, table.place, reading)
    return is_code


def _check_codes_lie_outside(
    codes: set[float], others: list[float], name: str, place: str, reading: Reading
) -> None:
    """Warn of a code, declared for every column, that may be a real value in this one."""
    undeclared_codes = find_codes(pd.Series(others, dtype=float))
    real = [value for value in others if value not in undeclared_codes]
    low = min(real, default=0)
    high = max(real, default=0)
    inside = [code for code in codes if low < code < high]
    if inside:
        code = spelt(min(inside))
        reading.note(
            f"{code} was taken as missing in {name!r} too, where it lies among the other values, "
            f"{low:g} to {high:g}. If it is real there, name the columns that have the code: "
            f"--missing COLUMN={code} (missing={{column: [...]}}).",
            place,
            warn=True,
        )


def _has_own_type(column: pd.Series) -> bool:
    """Whether a DataFrame's column keeps its type. Codes such as "1" are text there on purpose."""
    if not pd.api.types.is_string_dtype(column.dtype):
        return True
    return all(isinstance(cell, str) and cell.isdigit() for cell in column.dropna())


def _as_given(column: pd.Series, is_code: list[bool], place: str, reading: Reading) -> Any:
    """A DataFrame's column in its own type, with its codes made missing."""
    if any(is_code):
        column = column.mask(np.array(is_code))
        if column.dtype == "category":
            column = column.cat.remove_unused_categories()
    if pd.api.types.is_any_real_numeric_dtype(column):
        _check_finite(column.to_numpy(float, na_value=np.nan), str(column.name), place, reading)
    return column.array


def _from_text(table: Table, name: str, is_trait: bool, reading: Reading) -> Any:
    """A column as numbers, or else as text with None for a missing value."""
    cells = table.columns[name]
    numbers = table.notation.parse_all(cells)
    if None not in numbers:
        values = np.array(numbers, float)
        table.notation.check_points(cells, table.place, reading)
        _check_finite(values, name, table.place, reading)
        return whole_if_possible(values)

    texts = [None if is_missing(cell) else cell for cell in cells]
    parsed = [number for number in numbers if number is not None and not np.isnan(number)]
    mostly_numbers = len(parsed) >= numbers.count(None) or table.is_numeric(name)
    if not mostly_numbers or may_be_id_header(name):
        return _one_spelling(texts, name, table.place, reading)
    # Words, with -9999 wherever there is none, are no column of numbers gone wrong.
    if is_trait and all(map(is_long_code, parsed)):
        return texts
    row = numbers.index(None)
    stray = cells[row]
    way_out = table.notation.advice(stray)
    if is_trait and not re.search(r"\d", stray):
        way_out += f" If it marks a missing value, you may also give {flag('missing', stray)}."
    reading.note(
        f"{name!r} was left as text, because {table.rows[row]} has {stray!r}, which is not a "
        f"number. {way_out}",
        table.place,
        warn=True,
    )
    return texts


def _check_finite(values: np.ndarray, name: str, place: str, reading: Reading) -> None:
    if np.isinf(values).any():
        reading.note(f"{name!r} has an infinite value.", place, warn=True)


def _one_spelling(
    texts: list[str | None], name: str, place: str, reading: Reading
) -> list[str | None]:
    """The texts with Male, male and M as one level, in its commonest spelling."""
    present = [text for text in texts if text is not None]
    # Values that never repeat are names, and not levels.
    if len(set(present)) == len(present) > 3:
        return texts
    respelt = respellings(present)
    for commonest in dict.fromkeys(respelt.values()):
        others = [repr(text) for text in respelt if respelt[text] == commonest]
        reading.note(
            f"in {name!r}, {listing(others)} was taken as {commonest!r}.", place, warn=True
        )
    return [None if text is None else respelt.get(text, text) for text in texts]
