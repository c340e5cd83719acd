"""A container's nested dicts, lists and arrays, as one flat list of named entries."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from nrr_torch.cohort.objects.item import as_array
from nrr_torch.io.limits import check_array
from nrr_torch.io.network import Labelled, Unusable
from nrr_torch.io.text.table import as_text

# An array, a list of matrices, a table, or something that could not be read.
Entry: TypeAlias = Labelled | list[Labelled] | pd.DataFrame | Unusable
_DEEPEST = 16


def flatten(value: Any, place: str, name: str = "", depth: int = 0) -> Iterator[tuple[str, Entry]]:
    """The entries, named by their paths: `study.networks`."""
    if depth > _DEEPEST:
        return
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel(order="F"))
    if isinstance(value, pd.DataFrame | Unusable):
        yield name, value
    elif isinstance(value, Mapping):
        for key, each in value.items():
            yield from flatten(each, place, f"{name}.{key}" if name else str(key), depth + 1)
    elif isinstance(value, list | tuple):
        yield from _sequence(list(value), place, name, depth + 1)
    elif (array := _array(value, place)) is not None:
        yield name, array


def _sequence(items: list[Any], place: str, name: str, depth: int) -> Iterator[tuple[str, Entry]]:
    """A struct array becomes a list for each field, and a list of single values a vector."""
    # SciPy leaves the structs inside a cell as objects.
    items = [
        {field: getattr(item, field) for field in item._fieldnames}
        if hasattr(item, "_fieldnames")
        else item
        for item in items
    ]
    if not items:
        return
    if all(isinstance(item, Mapping) for item in items):
        fields = dict.fromkeys(field for item in items for field in item)
        columns = {field: [item.get(field) for item in items] for field in fields}
        yield from flatten(columns, place, name, depth)
        return
    arrays = [as_entry(item, place, depth) for item in items]
    sizes = [int(np.prod(array.values.shape)) for array in arrays]
    if max(sizes) == 1:
        cells = [a.values.item() if n else None for a, n in zip(arrays, sizes, strict=True)]
        texts = any(isinstance(cell, str) for cell in cells)
        vector = np.array([as_text(cell) for cell in cells]) if texts else np.array(cells, float)
        yield name, Labelled(vector, [None])
    elif len({array.values.shape for array in arrays}) == 1 and arrays[0].values.ndim == 1:
        yield name, Labelled(np.stack([array.values for array in arrays]), [None, None])
    elif any(array.values.ndim == 2 for array in arrays):
        yield name, arrays


def as_entry(item: Any, place: str, depth: int = 0) -> Labelled:
    """One item of a list as an array, which is empty if the item is not one."""
    if isinstance(item, pd.DataFrame):
        return frame_matrix(item)
    entries = [entry for _, entry in flatten(item, place, depth=depth)]
    if len(entries) == 1 and isinstance(entries[0], Labelled):
        return entries[0]
    return Labelled(np.zeros(0), [None])


def frame_matrix(frame: pd.DataFrame) -> Labelled:
    """A DataFrame of numbers as a labelled array, which is empty if it holds anything else."""
    if not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return Labelled(np.zeros(0), [None])
    axes = [
        None if isinstance(axis, pd.RangeIndex) else [as_text(label) for label in axis]
        for axis in frame.axes
    ]
    return Labelled(frame.to_numpy(float, na_value=np.nan), axes)


def _array(value: Any, place: str) -> Labelled | None:
    axes = None
    if isinstance(value, Labelled):
        value, axes = value.values, value.axes
    if isinstance(value, torch.Tensor):
        check_array(tuple(value.shape), 4, place)
        value = as_array(value)
    if hasattr(value, "toarray"):
        matrix = value.ndim == 2 and value.dtype.kind in "biuf"
        return Labelled(value, axes or [None, None]) if matrix else None
    if isinstance(value, pd.Categorical):
        value = np.array([as_text(each) for each in value])
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        value = np.ma.filled(value.astype(float), np.nan)
    if not isinstance(value, np.ndarray | np.generic | str | bytes | int | float):
        return None
    array = np.asarray(value)
    if array.dtype.kind in "OSU":
        array = np.array([as_text(each) for each in array.ravel().tolist()]).reshape(array.shape)
    return Labelled(array, axes or [None] * array.ndim) if array.dtype.kind in "biufU" else None
