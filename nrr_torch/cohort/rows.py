"""The rows of a cohort that a mask, some positions or some ids stand for."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Set
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import level_name
from nrr_torch.errors import NrrError, listing, unknown

RowsById = dict[str, list[int]]

_FORMS = "Give a mask of True and False, or a flat list of positions or of ids."


def choose_rows(traits: pd.DataFrame, repeats: str | None, wanted: Any) -> list[int]:
    """The positions of the rows that are `wanted`: at least one, and none twice.

    `Cohort.subset` gives the rules.
    """
    if isinstance(wanted, slice):
        positions = _from_slice(wanted, len(traits))
    elif isinstance(wanted, range):
        positions = _checked_positions(list(wanted), len(traits))
    else:
        positions = _from_collection(traits, repeats, wanted)
    if not positions:
        raise NrrError("The subset has no subjects. Choose at least one.")
    twice = [position for position, count in Counter(positions).items() if count > 1]
    if twice:
        raise NrrError(
            f"The subset has the network of {listing(traits.index[twice], 4)} more than once. A "
            "copy would count as a further person, so choose each only once."
        )
    return positions


def _from_slice(wanted: slice, count: int) -> list[int]:
    try:
        return list(range(count)[wanted])
    except (TypeError, ValueError):
        raise NrrError(
            f"A slice chooses by position, with whole numbers and a step other than 0, so {wanted} "
            "cannot be used. To choose by id, list the ids."
        ) from None


def _from_collection(traits: pd.DataFrame, repeats: str | None, wanted: Any) -> list[int]:
    items = _as_list(wanted)
    if not items:
        return []
    if any(isinstance(item, bool) or _is_missing(item) for item in items):
        mask = _checked_mask(items, traits.index, wanted)
        return np.flatnonzero(mask).tolist()

    all_numbers = all(isinstance(item, Real) for item in items)
    if all_numbers and len(items) > 2 and set(items) <= {0, 1}:
        raise NrrError(
            "These zeros and ones would be read as positions or ids. For a mask, give True and "
            "False, as in rows == 1."
        )
    # A person and a scan may have the same id. Part of the table's own index means the scans.
    from_own_index = isinstance(wanted, pd.Index) and wanted.name == traits.index.name
    rows_by_id = _rows_by_id(traits, None if from_own_index else repeats)
    if all_numbers and not isinstance(wanted, pd.Index | pd.Series):
        positions = _from_numbers(items, rows_by_id, len(traits))
    else:
        positions = _from_ids(items, rows_by_id)
    return sorted(positions) if isinstance(wanted, Set) else positions


def _as_list(wanted: Any) -> list[Any]:
    """Plain Python values, from an array, a tensor, any collection, or one id or position."""
    if wanted is None or isinstance(wanted, pd.DataFrame | Mapping):
        raise NrrError(f"A {type(wanted).__name__} cannot choose subjects. {_FORMS}")
    values = _plain(wanted)
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    items = [_plain(value) for value in values]
    if not all(isinstance(item, Hashable) for item in items):
        raise NrrError(f"The rows have more than one axis. {_FORMS}")
    return items


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _is_missing(item: Any) -> bool:
    return pd.isna(item) is True


def _checked_mask(items: list[Any], ids: pd.Index, wanted: Any) -> np.ndarray:
    """The mask in the cohort's order, bool [subjects]."""
    missing = sum(map(_is_missing, items))
    if missing:
        raise NrrError(
            f"{missing} of the {len(items)} entries that choose the subset are missing. Leave them "
            "out of a list, or fill them in a mask, as in mask.fillna(False)."
        )
    if not all(isinstance(item, bool) for item in items):
        raise NrrError(f"The rows mix True and False with other values. {_FORMS}")
    if len(items) != len(ids):
        raise NrrError(
            f"The mask has {len(items)} entries, but the cohort has {len(ids)} networks. Give one "
            "for each row of cohort.traits."
        )
    mask = np.array(items)
    if isinstance(wanted, pd.Series):
        return mask[_alignment(wanted.index, ids)]
    return mask


def _alignment(mask_ids: pd.Index, ids: pd.Index) -> list[int]:
    """Where each of the cohort's ids stands in a mask's index, which is as long."""
    position_by_id = {level_name(label): position for position, label in enumerate(mask_ids)}
    labels = [level_name(label) for label in ids]
    absent = [label for label in labels if label not in position_by_id]
    if not absent:
        return [position_by_id[label] for label in labels]
    only_counts_rows = mask_ids.name is None and mask_ids.equals(pd.RangeIndex(len(ids)))
    if only_counts_rows:
        return list(range(len(ids)))
    raise NrrError(
        f"The mask's index lacks the id {listing(absent, 4)}. Index it as cohort.traits is, or if "
        "it is already in the cohort's order, give mask.to_numpy()."
    )


def _rows_by_id(traits: pd.DataFrame, repeats: str | None) -> RowsById:
    """The row of each id, and with `repeats` all the rows of each person. Ids are text here."""
    rows_of_scans = {level_name(label): [row] for row, label in enumerate(traits.index)}
    rows_of_people: RowsById = {}
    if repeats is not None and repeats in traits:
        for row, person in enumerate(traits[repeats]):
            rows_of_people.setdefault(level_name(person), []).append(row)
    return rows_of_scans | rows_of_people


def _from_ids(ids: list[Any], rows_by_id: RowsById) -> list[int]:
    labels = [level_name(label) for label in ids]
    absent = [label for label in labels if label not in rows_by_id]
    if len(absent) == 1:
        raise unknown("id", absent[0], rows_by_id)
    if absent:
        raise NrrError(
            f"The cohort has no id {listing(absent, 4)}. Its ids are {listing(rows_by_id, 4)}."
        )
    return [row for label in labels for row in rows_by_id[label]]


def _from_numbers(numbers: list[Any], rows_by_id: RowsById, count: int) -> list[int]:
    """Numbers are positions or, if they cannot be, ids. What could be either is refused."""
    rows_as_ids = [rows_by_id.get(level_name(number)) for number in numbers]
    counts_from_zero = 0 in numbers and "0" not in rows_by_id
    if counts_from_zero or not any(rows_as_ids):
        return _checked_positions(numbers, count)
    if not all(_is_position(number, count) for number in numbers):
        return _from_ids(numbers, rows_by_id)
    for number, rows in zip(numbers, rows_as_ids, strict=True):
        if rows is not None and rows != [number]:
            raise NrrError(
                f"The number {number} could be a position or an id, and the two choose different "
                f"networks. Give ids as text, as in ['{number}'], or for positions give "
                "cohort.traits.index[positions]."
            )
    return numbers


def _is_position(number: Any, count: int) -> bool:
    return isinstance(number, int) and 0 <= number < count


def _checked_positions(numbers: list[Any], count: int) -> list[int]:
    for number in numbers:
        if not _is_position(number, count):
            raise NrrError(
                f"There is no position {number}. Positions are whole numbers from 0 to {count - 1}."
            )
    return numbers
