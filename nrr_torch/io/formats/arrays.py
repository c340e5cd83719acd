"""One entry of a container as networks: a matrix, a stack of them, vectors or a wide table."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from nrr_torch.cohort.triangles import could_be_vector
from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Contents, Labelled, Matrix, Network, Unusable, dimensions
from nrr_torch.io.formats.entries import Entry, frame_matrix
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.options import IF_SERIES, ChoiceNeeded, either, flag
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.wide import from_wide_frame, is_wide_frame
from nrr_torch.io.vectors import from_vectors, holds_whole_matrices


def from_entry(
    entry: Entry, place: str, reading: Reading, label_counts: Collection[int] = ()
) -> Contents:
    """The networks in one entry. `label_counts` are the lengths of the region lists beside it."""
    if isinstance(entry, Unusable):
        raise NrrError(f"{place} {entry.reason}")
    if isinstance(entry, list):
        check_cohort(len(entry), 0, place)
        return Contents([_matrix(array, f"{place} [{at}]") for at, array in enumerate(entry)])
    if isinstance(entry, pd.DataFrame):
        if is_wide_frame(entry):
            return from_wide_frame(entry, place, reading)
        entry = frame_matrix(entry)
    array = _squeezed(entry)
    shape = array.values.shape
    if array.is_text or 0 in shape or not 1 <= len(shape) <= 3:
        held = "text" if array.is_text else f"an array of shape {shape}"
        raise NrrError(
            f"{place} holds {held}, not networks. Give a matrix of numbers, a stack of matrices "
            "with one axis for the subjects, or a vector of pairs for each subject."
        )
    if len(shape) == 3:
        return _from_stack(array, label_counts, place, reading)
    if len(shape) == 1:
        return from_vectors(array.values[None], place, reading)
    if _holds_vectors(array, reading):
        rows, columns = array.axes
        return from_vectors(array.values, place, reading, row_labels=rows, column_labels=columns)
    return Contents([_matrix(array, place)])


def _holds_vectors(array: Labelled, reading: Reading) -> bool:
    """Whether a 2-D array has a vector for each subject, and is not one network's matrix."""
    if not array.is_dense or reading.options.shared_labels:
        return False
    if reading.options.vector_order:
        return True
    rows, columns = array.axes
    if rows and columns and not set(rows).isdisjoint(columns):
        return False
    if holds_whole_matrices(array.values):
        return True
    shape = array.values.shape
    if shape[0] == shape[1]:
        return False
    return 1 in shape or (not reading.file_each and any(map(could_be_vector, shape)))


def _squeezed(array: Labelled) -> Labelled:
    """The array without its spare axes of length one."""
    values = array.values
    axes = list(array.axes)
    while values.ndim > 2 and 1 in values.shape:
        spare_axis = values.shape.index(1)
        values = values.squeeze(spare_axis)
        del axes[spare_axis]
    return Labelled(values, axes)


def _matrix(array: Labelled, place: str) -> Matrix:
    array = _squeezed(array)
    if array.values.ndim != 2 or array.is_text:
        raise NrrError(f"{place} is empty or is not a matrix of numbers. Fill it in, or remove it.")
    check_cohort(1, max(array.values.shape), place)
    rows, columns = array.axes
    return Matrix(place, array.values, rows, columns)


def _from_stack(
    array: Labelled, label_counts: Collection[int], place: str, reading: Reading
) -> Contents:
    """The networks in [subjects, regions, regions] or [regions, regions, subjects]."""
    side = reading.options.subject_axis
    reading.used.add("subject_axis")
    if side is None:
        side = _infer_side(array, label_counts, place, reading)
    elif _symmetric_side(array.values) not in (None, side):
        raise NrrError(
            f"{place} holds symmetric networks only with the subjects on its other axis. Leave out "
            f"{flag('subject_axis', side)}."
        )
    if side == "first":
        stack = array.values
        subjects, rows, columns = array.axes
    else:
        stack = np.moveaxis(array.values, 2, 0)
        rows, columns, subjects = array.axes
    check_cohort(len(stack), max(stack.shape[1:]), place)
    shape = dimensions(array.values.shape)
    reading.note(f"the array is {shape}, with the subjects on its {side} axis.", place)
    networks: list[Network] = [
        Matrix(f"{place} [{name}]", matrix, rows, columns)
        for name, matrix in zip(subjects or range(len(stack)), stack, strict=True)
    ]
    return Contents(networks, subjects)


def _infer_side(
    array: Labelled, label_counts: Collection[int], place: str, reading: Reading
) -> str:
    """Whether the subjects are "first" or "last": by the shape, the labels or the symmetry."""
    first, middle, last = array.values.shape
    if first == middle == last:
        return _side_of_cube(array, place, reading)
    if first == middle:
        return "last"
    if middle == last:
        return "first"
    # The networks are not square, so only lists of labels can show which axes are regions.
    lengths = {*label_counts, *(len(labels) for labels in array.axes if labels)}
    if middle in lengths and (first in lengths) != (last in lengths):
        return "last" if first in lengths else "first"
    fault = f"{place} is {dimensions(array.values.shape)}, so its networks are not square"
    if not lengths:
        raise NrrError(
            f"{fault}, with the subjects first or last. Give [subjects, V, V] or "
            f"[V, V, subjects], without the subjects on the middle axis. {IF_SERIES}"
        )
    raise ChoiceNeeded(f"{fault}. {_ask_for_side(array.values.shape)}")


def _side_of_cube(array: Labelled, place: str, reading: Reading) -> str:
    first, middle, last = array.axes
    if middle and (first == middle) != (last == middle):
        return "last" if first == middle else "first"
    side = _symmetric_side(array.values)
    if side is None:
        raise ChoiceNeeded(
            f"{place} is {dimensions(array.values.shape)}, with as many subjects as regions, so "
            f"either end may be the subjects' axis. {_ask_for_side(array.values.shape)}"
        )
    reading.note(f"only with the subjects {side} are the networks symmetric.", place)
    return side


def _ask_for_side(shape: tuple[int, ...]) -> str:
    return either(
        "subject_axis",
        first=f"the first axis has {shape[0]} subjects, as is usual in Python",
        last=f"the last has {shape[-1]}, as is usual in MATLAB and R",
    )


def _symmetric_side(values: np.ndarray) -> str | None:
    """The end of a cube that gives symmetric networks, if only one does."""
    if len(set(values.shape)) > 1:
        return None
    with_first = _are_symmetric(values)
    with_last = _are_symmetric(np.moveaxis(values, 2, 0))
    if with_first == with_last:
        return None
    return "first" if with_first else "last"


def _are_symmetric(stack: np.ndarray) -> bool:
    return all(np.allclose(network, network.T, equal_nan=True) for network in stack)
