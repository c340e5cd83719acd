"""A container's nested dicts, lists and arrays, as a flat list of named entries."""

from collections.abc import Iterator, Mapping
from math import prod
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import torch

from nrr_torch.cohort.objects.item import as_array
from nrr_torch.cohort.stacking import COMPLEX
from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Labelled, Unusable
from nrr_torch.io.limits import check_array
from nrr_torch.io.text.table import as_text

# An array, a list of matrices, a table, or something that could not be read.
Entry: TypeAlias = Labelled | list[Labelled] | pd.DataFrame | Unusable
_DEEPEST = 16
# NumPy's codes for kinds of dtype.
_REAL_KINDS = "biuf"
_TEXT_KINDS = "OSU"


def leaf_name(name: str) -> str:
    """The last part of an entry's name: `networks` for `study.networks`."""
    return name.rpartition(".")[2]


def flatten(value: Any, place: str, name: str = "", depth: int = 0) -> Iterator[tuple[str, Entry]]:
    """The entries, named by their paths: `study.networks`."""
    if depth > _DEEPEST:
        return
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = list(value.ravel(order="F"))
    if _is_complex(value):
        yield name, Unusable(f"holds {COMPLEX}")
    elif isinstance(value, pd.DataFrame | Unusable):
        yield name, value
    elif isinstance(value, Mapping):
        for key, part in value.items():
            path = f"{name}.{key}" if name else str(key)
            yield from flatten(part, place, path, depth + 1)
    elif isinstance(value, list | tuple):
        yield from _flatten_list(list(value), place, name, depth + 1)
    else:
        array = _as_labelled(value, place)
        if array is not None:
            yield name, array


def _is_complex(value: Any) -> bool:
    """Whether a value is an array of complex numbers, or a list that begins with one."""
    if isinstance(value, list | tuple):
        return bool(value) and _is_complex(value[0])
    if isinstance(value, Labelled):
        return _is_complex(value.values)
    if isinstance(value, torch.Tensor):
        return value.is_complex()
    dtype = getattr(value, "dtype", None)
    # MATLAB's version 7.3 stores the two parts as fields.
    return isinstance(dtype, np.dtype) and (dtype.kind == "c" or dtype.names == ("real", "imag"))


def _flatten_list(
    items: list[Any], place: str, name: str, depth: int
) -> Iterator[tuple[str, Entry]]:
    """The entries of a list: one for each field of structs, else a vector, a table or matrices."""
    if not items:
        return
    items = [_struct_as_dict(item) for item in items]
    if all(isinstance(item, Mapping) for item in items):
        fields = dict.fromkeys(field for item in items for field in item)
        columns = {field: [item.get(field) for item in items] for field in fields}
        yield from flatten(columns, place, name, depth)
        return
    arrays = [as_entry(item, place, depth) for item in items]
    shapes = {array.values.shape for array in arrays}
    if max(map(prod, shapes)) == 1:
        yield name, _vector_of_scalars(arrays)
    elif len(shapes) == 1 and arrays[0].values.ndim == 1:
        yield name, Labelled(np.stack([array.values for array in arrays]), [None, None])
    elif any(len(shape) == 2 for shape in shapes):
        yield name, arrays


def _struct_as_dict(item: Any) -> Any:
    """A MATLAB struct as a dict, since SciPy leaves those inside a cell as objects."""
    if hasattr(item, "_fieldnames"):
        return {field: getattr(item, field) for field in item._fieldnames}
    return item


def _vector_of_scalars(arrays: list[Labelled]) -> Labelled:
    """Single values as one vector, with a missing value for each empty array."""
    scalars = [array.values.item() if prod(array.values.shape) else None for array in arrays]
    if any(isinstance(scalar, str) for scalar in scalars):
        return Labelled(np.array([as_text(scalar) for scalar in scalars]), [None])
    return Labelled(np.array(scalars, float), [None])


def as_entry(item: Any, place: str, depth: int = 0) -> Labelled:
    """One item of a list as an array, which is empty if the item is not one."""
    if isinstance(item, pd.DataFrame):
        return frame_matrix(item)
    if _is_complex(item):
        raise NrrError(f"{place} holds {COMPLEX}")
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


def _as_labelled(value: Any, place: str) -> Labelled | None:
    """Real numbers or text as an array, dense or sparse. None for anything else."""
    axes = None
    if isinstance(value, Labelled):
        axes = value.axes
        value = value.values
    if isinstance(value, torch.Tensor):
        check_array(tuple(value.shape), 4, place)
        value = as_array(value)
    if hasattr(value, "toarray"):
        is_matrix = value.ndim == 2 and value.dtype.kind in _REAL_KINDS
        return Labelled(value, axes or [None, None]) if is_matrix else None
    if isinstance(value, pd.Categorical):
        value = np.array([as_text(level) for level in value])
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in _REAL_KINDS:
        value = np.ma.filled(value.astype(float), np.nan)
    if not isinstance(value, np.ndarray | np.generic | str | bytes | int | float):
        return None
    array = np.asarray(value)
    if array.dtype.kind in _TEXT_KINDS:
        array = np.array([as_text(cell) for cell in array.ravel().tolist()]).reshape(array.shape)
    elif array.dtype.kind not in _REAL_KINDS:
        return None
    return Labelled(array, axes or [None] * array.ndim)
