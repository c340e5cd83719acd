"""Which columns of a region table hold the names, the numbers and the coordinates."""

import re
from collections.abc import Collection
from itertools import groupby

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import is_counter, repeated, whole_numbers, words
from nrr_torch.cohort.regions import COORDINATES
from nrr_torch.errors import NrrError, listing
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.pairing.atlas import Atlas
from nrr_torch.io.pairing.column_types import typed_columns
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_missing
from nrr_torch.io.text.table import Table

# Headers, without their case and punctuation.
_REGION = "(region|roi|node|parcel|structure|area|label)"
_NAME = re.compile(rf"({_REGION}|long|full)?(name|label)s?|{_REGION}s?|abbreviation|abbr")
_NUMBER = re.compile(rf"{_REGION}?(index|idx|id|number|num|no|nr|code|value|label)|{_REGION}")
_AXIS = re.compile(r"(?:mni|coord|centroid|cog|pos)?([xyz])(?:mni|coord|mm)?")
_GROUPING = re.compile(r"hemisphere|hemi|side|lobe|network|module|community|system|block|group")
# The share of distinct values above which a column may be the names.
_MOSTLY_DISTINCT = 0.8


def is_region_header(name: str) -> bool:
    """Whether a column's name is a usual one in a region table."""
    plain = words(name)
    return any(pattern.fullmatch(plain) for pattern in (_NAME, _NUMBER, _AXIS, _GROUPING))


def make_atlas(table: Table, reading: Reading) -> Atlas:
    """The atlas of a table, whose columns are given their standard names and their types."""
    check_cohort(1, len(table), table.place)
    roles = _coordinate_columns(table)
    name_column = _name_column(table)
    if name_column is not None:
        roles[name_column] = "name"
    new_names = _standard_names(table, roles, reading)

    numbers = _region_numbers(table)
    if name_column is not None and numbers and 0 in numbers:
        names = table.columns[name_column]
        zero = numbers.index(0)
        names[zero] = names[zero] or "Background"
    for column, role in roles.items():
        if role == "name":
            _check_names(table, column)
        else:
            _check_coordinates(table, column, role)

    # Names stay text, even if they are all numbers.
    without = () if name_column is None else (name_column,)
    frame = typed_columns(table, reading, without).rename(columns=new_names)
    if name_column is not None:
        frame.insert(0, "name", table.columns[name_column])
    sizes = _range_sizes(frame)
    if not sizes:
        codes = _other_numbers(table, taken=roles)
        return Atlas(
            table.place, frame, numbers, codes, has_coarse_names=_lists_coarse_names(table)
        )
    reading.note("each row was taken as the regions from i up to, not including, j.", table.place)
    check_cohort(1, sum(sizes), table.place)
    frame = frame.drop(columns=["i", "j"]).loc[frame.index.repeat(sizes)]
    return Atlas(table.place, frame.reset_index(drop=True))


def _standard_names(table: Table, roles: dict[str, str], reading: Reading) -> dict[str, str]:
    """Each column's new name: its role, or else its own name in lower case."""
    renamed = [f"{column!r} as {role}" for column, role in roles.items() if words(column) != role]
    if renamed:
        reading.note(f"took {listing(renamed)}.", table.place)
    new_names = {column: roles.get(column, column.casefold()) for column in table.columns}
    duplicates = repeated(list(new_names.values()))
    if duplicates:
        raise NrrError(
            f"{table.place} has more than one column for {listing(duplicates)}. Keep one."
        )
    return new_names


def _coordinate_columns(table: Table) -> dict[str, str]:
    """The axis, "x", "y" or "z", of each column that holds a coordinate."""
    if not table.has_header:
        measures = [
            column
            for column, cells in table.columns.items()
            if table.is_numeric(column) and not _counts_regions(cells)
        ]
        return dict(zip(measures, COORDINATES, strict=True)) if len(measures) == 3 else {}
    axes = {}
    for column in table.columns:
        match = _AXIS.fullmatch(words(column))
        if match:
            axes[column] = match[1]
    # Right, anterior and superior.
    column_of = {words(column): column for column in table.columns}
    if not axes and {"r", "a", "s"} <= column_of.keys():
        return {column_of[letter]: axis for letter, axis in zip("ras", COORDINATES, strict=True)}
    return axes


def _name_column(table: Table) -> str | None:
    """The column called "name", or else the likeliest by its header and its distinct values."""
    column_of = {words(column): column for column in table.columns}
    if "name" in column_of:
        return column_of["name"]
    texts = [
        column
        for column, cells in table.columns.items()
        if any(cells) and not table.is_numeric(column)
    ]
    distinct = [
        column
        for column in texts
        if len(set(table.columns[column])) > _MOSTLY_DISTINCT * len(table)
        and not _GROUPING.fullmatch(words(column))
    ]
    if _lists_coarse_names(table) and texts:
        return texts[0]
    if not table.has_header:
        # Of an abbreviation and a name, the name is the longer.
        distinct.sort(key=lambda column: -len("".join(table.columns[column])))
    named_so = [column for column in texts if _NAME.fullmatch(words(column))]
    both = [column for column in distinct if column in named_so]
    likeliest = both or named_so or distinct
    return likeliest[0] if likeliest else None


def _lists_coarse_names(table: Table) -> bool:
    """Whether a table is one bare column, in which many names repeat, but too few to be groups."""
    if table.has_header or len(table.columns) > 1:
        return False
    (cells,) = table.columns.values()
    most_groups = min(len(cells) // 2, 2 * len(cells) ** 0.5)
    return most_groups < len(set(cells)) <= _MOSTLY_DISTINCT * len(cells)


def _check_names(table: Table, column: str) -> None:
    for row, cell in zip(table.rows, table.columns[column], strict=True):
        if not cell:
            raise NrrError(f"{table.place}, {row}, has no name in {column!r}. Name every region.")


def _check_coordinates(table: Table, column: str, axis: str) -> None:
    for row, cell in zip(table.rows, table.columns[column], strict=True):
        if is_missing(cell):
            continue
        number = table.notation.parse(cell)
        if number is None or not np.isfinite(number):
            raise NrrError(
                f"{table.place}, {row}, has {cell!r} for the coordinate {axis}, which is not a "
                f"finite number. {table.notation.advice(cell)}"
            )


def _region_numbers(table: Table) -> list[int] | None:
    """Each row's region number, if a column holds them. One with no repeats is preferred."""
    candidates = []
    for column, cells in table.columns.items():
        numbers = whole_numbers(cells) if _may_number_regions(table, column) else None
        # A few rows may repeat a number, to give a region a second name.
        if numbers is not None and _has_few_repeats(numbers):
            candidates.append(numbers)
    without_repeats = [numbers for numbers in candidates if len(set(numbers)) == len(numbers)]
    return next(iter(without_repeats or candidates), None)


def _other_numbers(table: Table, taken: Collection[str]) -> list[list[int]]:
    """Each column of distinct whole numbers that is unnamed, or named as regions' numbers are."""
    numberings = []
    for column, cells in table.columns.items():
        may_number = not table.has_header or _may_number_regions(table, column)
        numbers = whole_numbers(cells) if may_number and column not in taken else None
        if numbers and not repeated(cells):
            numberings.append(numbers)
    return numberings


def _may_number_regions(table: Table, column: str) -> bool:
    if table.has_header:
        return column not in table.unnamed and bool(_NUMBER.fullmatch(words(column)))
    if not table.is_first_of_several(column):
        return False
    return len(table.columns) == 2 or _counts_regions(table.columns[column])


def _has_few_repeats(numbers: list[int]) -> bool:
    """Whether up to a quarter are repeats, or under half if each follows the one it repeats."""
    distinct = len(set(numbers))
    repeats_are_adjacent = len(list(groupby(numbers))) == distinct
    if repeats_are_adjacent:
        return 2 * distinct > len(numbers)
    return 4 * distinct >= 3 * len(numbers)


def _counts_regions(cells: list[str]) -> bool:
    """Whether cells count from 0 or 1, but for an alias's repeat."""
    without_repeats = [cell for cell, _ in groupby(cells)]
    return is_counter(without_repeats) and 4 * len(without_repeats) >= 3 * len(cells)


def _range_sizes(frame: pd.DataFrame) -> list[int] | None:
    """Each row's count of regions, if the columns i and j are ranges that follow on from 0."""
    if not all(end in frame and pd.api.types.is_integer_dtype(frame[end]) for end in ("i", "j")):
        return None
    starts = frame["i"].tolist()
    stops = frame["j"].tolist()
    sizes = [stop - start for start, stop in zip(starts, stops, strict=True)]
    return sizes if starts == [0, *stops[:-1]] and min(sizes) > 0 else None
