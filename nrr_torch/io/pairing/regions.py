"""Pairing the networks' regions with the rows of the region table.

`labels` are the networks' own names or numbers for their regions, and `rows` has the table's row
for each region.
"""

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import (
    is_counter,
    keys_for,
    label_key,
    repeated,
    resembling,
    whole_numbers,
)
from nrr_torch.cohort.regions import COORDINATES
from nrr_torch.errors import NrrError, counted, listing
from nrr_torch.io.options import ChoiceNeeded, flag
from nrr_torch.io.pairing.atlas import Atlas, first_rows
from nrr_torch.io.reading import Reading

_NO_ROW = -1


def pair_regions(
    labels: list[str] | None, stack: np.ndarray, atlas: Atlas | None, reading: Reading
) -> pd.DataFrame | None:
    """The cohort's region table, with the coordinates last. None if nothing names the regions."""
    if atlas is None:
        if labels is not None:
            return pd.DataFrame({"name": labels})
        reading.note("The regions have no names, and go by their positions, from 0.")
        return None
    if labels is not None and not is_counter(labels):
        atlas = atlas.numbered_like(whole_numbers(labels) or [])
    rows, how = _find_rows(labels, stack, atlas, reading)
    reading.note(f"Paired the regions {how} with the rows of {atlas.place}.")
    spare = sorted(set(atlas.table.index) - set(rows))
    if spare:
        reading.note(
            f"Left out {counted(len(spare), 'row')} of {atlas.place} with no region in the "
            f"networks: {atlas.list_rows(spare)}."
        )

    table = atlas.table.reindex(rows).reset_index(drop=True)
    if "name" not in table and labels is not None:
        table.insert(0, "name", labels)
    elif "name" in table and _NO_ROW in rows:
        table["name"] = table["name"].fillna(pd.Series(table.index + 1).astype(str))
    duplicates = repeated(table["name"].tolist()) if "name" in table else []
    if duplicates and atlas.has_coarse_names:
        table["name"] = _numbered_apart(table["name"])
        reading.note(f"Regions that share a name were numbered in order: {listing(duplicates)}.")
    elif duplicates:
        reading.note(f"More than one region is named {listing(duplicates)}.")

    coordinates = [axis for axis in COORDINATES if axis in table]
    is_region = ~np.isin(rows, [_NO_ROW, *atlas.backgrounds()])
    if table.loc[is_region, coordinates].isna().any(axis=None):
        reading.note("some regions have no coordinates.", atlas.place, warn=True)
    return table[[*table.columns.drop(coordinates), *coordinates]]


def _numbered_apart(names: pd.Series) -> pd.Series:
    """The names, with "Insula (1)" and "Insula (2)" for two that are alike."""
    number = names.groupby(names).cumcount() + 1
    return names.mask(names.duplicated(keep=False), names + " (" + number.astype(str) + ")")


def _find_rows(
    labels: list[str] | None, stack: np.ndarray, atlas: Atlas, reading: Reading
) -> tuple[list[int], str]:
    """The rows, and in words, how they were found: as asked, by name, by number or by position."""
    reading.used.add("regions_by_position")
    count = stack.shape[-1]
    if reading.options.regions_by_position:
        rows = _by_position(count, atlas, reading)
        if labels is not None and _out_of_order(labels, rows, atlas):
            reading.note(
                f"{atlas.place} lists the networks' regions in another order, so they were given "
                f"each other's names. Leave out {flag('regions_by_position')}, and name them alike "
                "in both.",
                warn=True,
            )
        return rows, "by position, as asked,"

    numbers = None if labels is None else whole_numbers(labels)
    if labels is not None and numbers is None:
        named_rows = _by_name(labels, atlas, reading)
        if named_rows is not None:
            return named_rows, "by name"

    table_numbers = atlas.numbers
    if table_numbers is None and numbers is not None:
        table_numbers = whole_numbers(atlas.names())
    numbered_rows = None
    if numbers and table_numbers:
        numbered_rows = _by_number(numbers, table_numbers, atlas, reading)
    if numbered_rows is None and (labels is None or is_counter(labels)):
        numbered_rows = _by_number_with_gaps(stack, atlas, reading)
    if numbered_rows is not None:
        return numbered_rows, "by number"

    rows = _by_position(count, atlas, reading)
    if table_numbers:
        _check_rising([table_numbers[row] for row in rows], atlas.place, labels, atlas)
    if numbers:
        _check_rising(numbers, "the networks", labels, atlas)
    return rows, "by position"


def _check_rising(numbers: list[int], whose: str, labels: list[str] | None, atlas: Atlas) -> None:
    if numbers != sorted(numbers):
        raise ChoiceNeeded(
            f"The regions are numbered out of order in {whose} ({listing(numbers, 6)}), and "
            "cannot be paired by name or number. A pipeline's matrix follows the numbers, so "
            f"sort the table by them.{_advice(labels, atlas)}"
        )


def _by_name(labels: list[str], atlas: Atlas, reading: Reading) -> list[int] | None:
    """The rows of these names, or None if the table has no names."""
    names = atlas.column_naming(labels)
    if names is None:
        if "name" in atlas.table:
            raise ChoiceNeeded(
                f"None of the networks' regions ({listing(labels, 3)}) is named in {atlas.place} "
                f"({listing(atlas.names(), 3)}). Name them alike.{_advice(labels, atlas)}"
            )
        return None
    rows = _rows_of_names(labels, names, atlas)
    if len(rows) < len(atlas.table):
        _check_background(rows, atlas, reading)
    return rows


def _rows_of_names(labels: list[str], names: list[str], atlas: Atlas) -> list[int]:
    label_keys, name_keys = keys_for(labels, names)
    # In the same order on both sides, even names that repeat can be paired.
    for rows in atlas.views():
        if label_keys == [name_keys[row] for row in rows]:
            return rows
    key_of_label = dict(zip(labels, label_keys, strict=True))
    row_of_key = {key: row for row, key in enumerate(name_keys)}
    absent = [label for label in labels if key_of_label[label] not in row_of_key]
    if absent:
        raise ChoiceNeeded(
            f"{atlas.place} has no row for the region {listing(absent)}. Add it, or spell it as "
            f"the networks do.{_advice(labels, atlas)}"
        )
    repeated_keys = {*repeated(label_keys), *repeated(name_keys)}
    ambiguous = [label for label, key in key_of_label.items() if key in repeated_keys]
    if ambiguous:
        raise ChoiceNeeded(
            f"More than one region is named {listing(ambiguous)}, so the regions cannot be paired "
            f"by name with {atlas.place}. Give each its own name.{_advice(labels, atlas)}"
        )
    return [row_of_key[key] for key in label_keys]


def _by_number(
    numbers: list[int], table_numbers: list[int], atlas: Atlas, reading: Reading
) -> list[int] | None:
    """The rows of the networks' region numbers, or None if those only count positions."""
    row_of_number = first_rows(table_numbers)
    labels = [str(number) for number in numbers]
    # Labels 0, 1, 2 are what pandas and R write, whatever numbers the atlas has.
    only_count = is_counter(labels)
    fit_by_position = only_count and atlas.view_of(len(numbers)) is not None
    absent = [number for number in numbers if number not in row_of_number]
    if absent:
        if fit_by_position or (only_count and len(numbers) == max(table_numbers)):
            return None
        raise ChoiceNeeded(
            f"The networks have the region {listing(absent)}, but {atlas.place} has no row of that "
            f"number. Add it.{_advice(labels, atlas)}"
        )
    rows = [row_of_number[number] for number in numbers]
    backgrounds = atlas.backgrounds()
    spare = sorted(set(row_of_number.values()) - {*rows, *backgrounds})
    if only_count and spare:
        if fit_by_position and any(row in backgrounds for row in rows):
            return None
        _check_not_shifted(numbers, rows, spare, atlas)
        spare_regions = [row for row in spare if table_numbers[row] != 0]
        if spare_regions:
            reading.note(
                f"The networks' labels, {labels[0]} to {labels[-1]}, were taken as the numbers in "
                f"{atlas.place}, which leaves {atlas.list_rows(spare_regions)} over. If they only "
                "count positions, regions have the wrong names: give one row for each region.",
                warn=True,
            )
    _check_background(rows, atlas, reading)
    return rows


def _check_not_shifted(numbers: list[int], rows: list[int], spare: list[int], atlas: Atlas) -> None:
    """Refuse labels 0, 1, 2 that seem to take in the background and leave the `spare` rows over."""
    backgrounds = atlas.backgrounds()
    backgrounds_taken = [row for row in rows if row in backgrounds]
    if backgrounds_taken:
        raise NrrError(
            f"By the networks' labels, {numbers[0]} to {numbers[-1]}, one region would be "
            f"{atlas.list_rows(backgrounds_taken[:1])} of {atlas.place}, with "
            f"{atlas.list_rows(spare)} left over. The labels may only count positions. Give one "
            "row for each region."
        )
    if numbers[0] == 0 and len(spare) == 1 and not _is_named_like_a_region(rows[0], atlas):
        raise NrrError(
            f"{atlas.place} has one row more than the networks have regions, and their labels, 0 "
            f"to {numbers[-1]}, may only count positions. Remove {atlas.list_rows(rows[:1])} if it "
            f"is the background, or {atlas.list_rows(spare)} if the networks lack it."
        )


def _is_named_like_a_region(row: int, atlas: Atlas) -> bool:
    """Whether a row's name shares a word with another's, as a background's would not."""
    words_of_row = [set(label_key(name).split()) for name in atlas.names()]
    return any(
        words_of_row[row] & words for other, words in enumerate(words_of_row) if other != row
    )


def _by_number_with_gaps(stack: np.ndarray, atlas: Atlas, reading: Reading) -> list[int] | None:
    """The rows for matrices that have an empty region for each number that the atlas skips.

    MRtrix writes them so. None for any other matrices.
    """
    count = stack.shape[-1]
    row_of_number = atlas.row_of_number()
    numbers = range(1, count + 1)
    unused = [number for number in numbers if number not in row_of_number]
    if max(row_of_number, default=0) != count or not unused:
        return None
    gaps = np.array(unused) - 1
    if any(np.nan_to_num(network[gaps]).any() for network in stack):
        return None
    reading.note(f"{atlas.place} has no number {listing(unused)}, and those regions have no edges.")
    return [row_of_number.get(number, _NO_ROW) for number in numbers]


def _by_position(count: int, atlas: Atlas, reading: Reading) -> list[int]:
    rows = atlas.view_of(count)
    if rows is None:
        held = counted(len(atlas.table), "row")
        fewest = len(atlas.views().without_any_background)
        if fewest < len(atlas.table):
            held += f", or {fewest} without backgrounds and aliases"
        raise NrrError(
            f"The networks have {count} regions, but {atlas.place} has {held}. Give one row for "
            "each region, with none for the background, under a header that calls the names `name`."
        )
    _check_background(rows, atlas, reading)
    return rows


def _check_background(rows: list[int], atlas: Atlas, reading: Reading) -> None:
    """Warn if the first region was paired with the background."""
    if rows[0] == 0 and atlas.backgrounds() == [0]:
        reading.note(
            f"The networks' first region was paired with {atlas.list_rows([0])} in {atlas.place}. "
            "If they have no row for the background, each region has the name of the one before "
            "it.",
            warn=True,
        )


def _out_of_order(labels: list[str], rows: list[int], atlas: Atlas) -> bool:
    """Whether the labels show that these rows are not in the networks' order."""
    numbers = whole_numbers(labels)
    if numbers is not None:
        if is_counter(labels) or not atlas.numbers:
            return False
        table_numbers = [atlas.numbers[row] for row in rows]
        return numbers != table_numbers and sorted(numbers) == sorted(table_numbers)
    column = atlas.column_naming(labels) or atlas.names()
    if not column:
        return False
    names = [column[row] for row in rows]
    label_keys, name_keys = keys_for(labels, names)
    in_table = set(name_keys)
    for label, name in zip(label_keys, name_keys, strict=True):
        if label != name and label in in_table:
            return True
    return resembling(labels, names) not in (None, list(range(len(rows))))


def _advice(labels: list[str] | None, atlas: Atlas) -> str:
    """A sentence that offers pairing by position, if the count and the labels allow it."""
    if labels is None or is_counter(labels):
        return ""
    rows = atlas.view_of(len(labels))
    if rows is None or _out_of_order(labels, rows, atlas):
        return ""
    return f" If its rows are in the networks' order, give {flag('regions_by_position')}."
