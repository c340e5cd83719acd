"""The region table, its groupings, and how a user names a set of regions."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.errors import NrrError, listing, unknown

COORDINATES = ["x", "y", "z"]
_HEMISPHERE_COLUMNS = ("hemisphere", "hemi", "side")
_GROUPING_COLUMNS = (
    *_HEMISPHERE_COLUMNS,
    *("lobe", "group", "network", "module", "community", "system", "block"),
)


def region_table(regions: pd.DataFrame | Sequence[str] | None, count: int) -> pd.DataFrame:
    """A row for each region, `name` first. Regions without names go by their positions."""
    table = _as_table(regions, count)
    if table.columns.has_duplicates:
        repeated = listing(table.columns[table.columns.duplicated()].unique())
        raise NrrError(f"The region table has more than one column {repeated}. Rename the others.")
    if len(table) != count:
        raise NrrError(
            f"The region table has {len(table)} rows, but the networks have {count} regions. "
            "Give one row for each region, in the networks' order."
        )
    given = table.pop("name") if "name" in table else table.index
    unnamed = pd.isna(np.asarray(given, object))
    names = [str(position if unnamed[position] else name) for position, name in enumerate(given)]
    table.insert(0, "name", names)
    return table


def _as_table(regions: Any, count: int) -> pd.DataFrame:
    """A new table indexed by position, from a DataFrame, columns by name, names or nothing."""
    if regions is None:
        return pd.DataFrame(index=pd.RangeIndex(count))
    if isinstance(regions, pd.DataFrame):
        table = regions.rename(columns=str)
        if "name" not in table and not pd.api.types.is_numeric_dtype(table.index):
            table = table.assign(name=table.index)
        return table.reset_index(drop=True)
    if isinstance(regions, Mapping):
        for name, column in regions.items():
            if np.shape(column)[:1] != (count,):
                raise NrrError(
                    f"The regions' column {name!r} does not hold {count} values. Give columns by "
                    "name, each with one value for each region, in the networks' order."
                )
        return pd.DataFrame({str(name): list(column) for name, column in regions.items()})
    if isinstance(regions, Iterable) and not isinstance(regions, str | set | frozenset):
        return pd.DataFrame({"name": list(regions)})
    raise NrrError(
        "Give the regions as a DataFrame or as a list of names in the networks' order, or "
        "read files with nrr.load."
    )


def groupings(regions: pd.DataFrame) -> dict[str, pd.Series]:
    """Each way to group the regions, as a label for each region (missing for "in no group").

    A grouping is a column of text, or of whole numbers under a grouping's usual name, with at
    least two regions to a group on average. Hemisphere is also crossed with each of the others.
    """
    most_groups = len(regions) // 2
    plain = {}
    for column in regions.columns.drop(["name", *COORDINATES], errors="ignore"):
        labels = _as_labels(column, regions[column])
        if labels is not None and 2 <= labels.nunique() <= most_groups:
            plain[column] = labels

    hemisphere = next((name for name in plain if name.casefold() in _HEMISPHERE_COLUMNS), None)
    if hemisphere is None:
        return plain
    crossed = {}
    for name, labels in plain.items():
        with_side = plain[hemisphere] + " " + labels
        if name != hemisphere and labels.nunique() < with_side.nunique() <= most_groups:
            crossed[f"{hemisphere} x {name}"] = with_side
    return plain | crossed


def _as_labels(name: str, column: pd.Series) -> pd.Series | None:
    """A column as text, in which a blank is missing. None for numbers that do not name groups."""
    if pd.api.types.is_numeric_dtype(column):
        if name.casefold() not in _GROUPING_COLUMNS or (column.dropna() % 1 != 0).any():
            return None
        column = column.map(lambda number: f"{name} {number:.0f}", na_action="ignore")
    return column.astype(object).map(lambda label: str(label).strip() or None, na_action="ignore")


def select(regions: pd.DataFrame, wanted: Any) -> np.ndarray:
    """The regions that a user means, as a mask [regions].

    `wanted` is a position, a region's name, a group such as "frontal" or "left frontal",
    column values such as {"lobe": "frontal"}, a mask, or a list of any of these.
    """
    wanted = _plain(wanted)
    if isinstance(wanted, str):
        return _by_label(regions, wanted)
    if isinstance(wanted, Integral) and not isinstance(wanted, bool):
        return _by_position(len(regions), int(wanted))
    if isinstance(wanted, Mapping):
        mask = _by_columns(regions, wanted)
    elif isinstance(wanted, Iterable):
        mask = _by_list(regions, [_plain(item) for item in wanted])
    else:
        raise NrrError(f"{wanted!r} names no regions. Give positions, names or a group.")
    if not mask.any():
        raise NrrError(f"{wanted!r} selects no region. Give at least one.")
    return mask


def _plain(value: Any) -> Any:
    """An array, a tensor or one of their scalars as Python's own lists and numbers."""
    return value.tolist() if hasattr(value, "tolist") else value


def _by_position(count: int, position: int) -> np.ndarray:
    if not 0 <= position < count:
        raise NrrError(f"There is no region {position}. Positions run from 0 to {count - 1}.")
    return np.arange(count) == position


def _by_list(regions: pd.DataFrame, items: list[Any]) -> np.ndarray:
    """A mask as it is, or else the regions that any of the items selects."""
    count = len(regions)
    if items and all(isinstance(item, bool) for item in items):
        if len(items) != count:
            raise NrrError(f"The mask has {len(items)} entries, but there are {count} regions.")
        return np.array(items)
    zeros_and_ones = all(isinstance(item, Integral) and item in (0, 1) for item in items)
    if zeros_and_ones and len(items) == count and count > 2:
        raise NrrError(
            "Numbers are taken as positions, so these zeros and ones would choose regions 0 and 1 "
            "only. For a mask, give True and False."
        )
    mask = np.zeros(count, bool)
    for item in items:
        mask |= select(regions, item)
    return mask


def _by_columns(regions: pd.DataFrame, wanted: Mapping[str, Any]) -> np.ndarray:
    """The regions that have, in every one of some columns, one of the values wanted there."""
    mask = np.ones(len(regions), bool)
    groups = groupings(regions)
    for column, given in wanted.items():
        # A numbered group goes by its number in the table, and by its label in the grouping.
        spellings = [table[column] for table in (regions, groups) if column in table]
        if not spellings:
            raise unknown("column of the region table", column, regions.columns)
        given = _plain(given)
        values = given if isinstance(given, list | tuple | set) else [given]
        has_a_value = np.zeros(len(regions), bool)
        for value in values:
            matches = np.any([labels.isin([value]) for labels in spellings], axis=0)
            if not matches.any():
                raise unknown(column, value, spellings[0].dropna().unique())
            has_a_value |= matches
        mask &= has_a_value
    return mask


def _by_label(regions: pd.DataFrame, label: str) -> np.ndarray:
    """The regions that have a label, as their name or as their group in any grouping."""
    columns = {**groupings(regions), "name": regions["name"]}
    masks = {name: (labels == label).to_numpy(bool) for name, labels in columns.items()}
    masks = {name: mask for name, mask in masks.items() if mask.any()}
    if not masks:
        labels = pd.concat(columns.values()).dropna().unique()
        raise unknown("region or group", label, labels)
    first, *others = masks.values()
    if any((other != first).any() for other in others):
        choices = " or ".join(repr({name: label}) for name in masks)
        raise NrrError(f"{label!r} stands in more than one column. Say which: {choices}.")
    return first
