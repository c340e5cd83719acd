"""One array or list as networks: a matrix, a stack of them, or vectors."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from nrr_torch.cohort.triangles import regions_of
from nrr_torch.errors import NrrError
from nrr_torch.io.entries import Entry, frame_matrix
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.network import Contents, Labelled, Matrix, Network, Unusable, dimensions
from nrr_torch.io.options import ChoiceNeeded, pick
from nrr_torch.io.reading import Reading
from nrr_torch.io.vectors import from_vectors


def from_entry(
    entry: Entry, place: str, reading: Reading, label_counts: Collection[int] = ()
) -> Contents:
    """The networks in one entry. `label_counts` are the lengths of the region lists beside it."""
    if isinstance(entry, Unusable):
        raise entry.error
    if isinstance(entry, list):
        check_cohort(len(entry), 0, place)
        return Contents([_matrix(each, f"{place} [{item}]") for item, each in enumerate(entry)])
    array = _squeezed(frame_matrix(entry) if isinstance(entry, pd.DataFrame) else entry)
    values, shape = array.values, array.values.shape
    if values.dtype.kind == "U" or 0 in shape or not 1 <= len(shape) <= 3:
        held = "text" if values.dtype.kind == "U" else f"an array of shape {shape}"
        raise NrrError(
            f"{place} holds {held}, not networks. Give a matrix of numbers, a stack of matrices "
            "with one axis for the subjects, or a vector of pairs for each subject."
        )
    if len(shape) == 3:
        return _stack(array, label_counts, place, reading)
    if len(shape) == 1:
        return from_vectors(values[None], [None, None], place, reading)
    rows, columns = array.axes
    labelled = bool(rows and columns and set(rows) & set(columns))
    oblong = shape[0] != shape[1] and not labelled
    fits = 1 in shape or (not reading.file_each and any(map(regions_of, shape)))
    dense = isinstance(values, np.ndarray)
    vectors = reading.options.vector_order or (oblong and fits)
    if dense and vectors and not reading.options.shared_labels:
        return from_vectors(values, array.axes, place, reading)
    return Contents([_matrix(array, place)])


def _squeezed(array: Labelled) -> Labelled:
    """Without spare axes of length one."""
    values, axes = array.values, list(array.axes)
    while values.ndim > 2 and 1 in values.shape:
        axes.pop(axis := values.shape.index(1))
        values = values.squeeze(axis)
    return Labelled(values, axes)


def _matrix(array: Labelled, place: str) -> Matrix:
    array = _squeezed(array)
    if array.values.ndim != 2 or array.values.dtype.kind == "U":
        raise NrrError(f"{place} is empty or is not a matrix of numbers. Fill it in, or remove it.")
    check_cohort(1, max(array.values.shape), place)
    rows, columns = array.axes
    return Matrix(place, array.values, rows, columns)


def _stack(
    array: Labelled, label_counts: Collection[int], place: str, reading: Reading
) -> Contents:
    shape = array.values.shape
    side = reading.options.subject_axis
    reading.used.add("subject_axis")
    if side is None:
        side = _infer_side(array, label_counts, place, reading)
    axis = 0 if side == "first" else 2
    values = np.moveaxis(array.values, axis, 0)
    check_cohort(len(values), max(values.shape[1:]), place)
    reading.note(f"the array is {dimensions(shape)}, with the subjects on its {side} axis.", place)
    subjects = array.axes[axis]
    rows, columns = (labels for each, labels in enumerate(array.axes) if each != axis)
    networks: list[Network] = [
        Matrix(f"{place} [{name}]", matrix, rows, columns)
        for name, matrix in zip(subjects or range(len(values)), values, strict=True)
    ]
    return Contents(networks, subjects)


def _infer_side(
    array: Labelled, label_counts: Collection[int], place: str, reading: Reading
) -> str:
    first, middle, last = shape = array.values.shape
    if (first == middle) != (middle == last):
        return "last" if first == middle else "first"
    if first != middle:
        named = {*label_counts, *(len(labels) for labels in array.axes if labels)}
        if middle in named and (first in named) != (last in named):
            return "last" if first in named else "first"
        raise ChoiceNeeded(
            f"{place} is {dimensions(shape)}, so its networks are not square. If their rows and "
            f"columns have labels, say which axis has the subjects. {pick('subject_axis')}"
        )
    before, between, after = array.axes
    if between and (before == between) != (after == between):
        return "last" if before == between else "first"
    slices = {"first": array.values[0], "last": array.values[..., 0]}
    symmetric = [side for side, one in slices.items() if np.allclose(one, one.T, equal_nan=True)]
    hint = f" Only {symmetric[0]} gives a symmetric network." if len(symmetric) == 1 else ""
    sides = symmetric + [side for side in slices if side not in symmetric]
    raise ChoiceNeeded(
        f"{place} is {dimensions(shape)}, with as many subjects as regions, so either end may be "
        f"the subjects' axis.{hint} {pick('subject_axis', sides)}"
    )
