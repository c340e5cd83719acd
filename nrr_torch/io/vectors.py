"""Networks saved as vectors: a triangle of each matrix, or all of it, laid end to end."""

import numpy as np

from nrr_torch.cohort.labels import whole_numbers
from nrr_torch.cohort.triangles import (
    FULL,
    are_whole_matrices,
    could_be_vector,
    fill,
    has_full_diagonal,
    infer_order,
    likeliest_order,
    regions_of,
    size_in,
)
from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Contents, Matrix, Network, dimensions
from nrr_torch.io.edge_names import NamedEdges, find_named_edges
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.options import IF_SERIES, ChoiceNeeded, either, flag
from nrr_torch.io.reading import Reading
from nrr_torch.io.vector_order import ask_if_whole, choose_order

_ROWS, _COLUMNS = range(2)
_AXIS_NAMES = ("rows", "columns")


def holds_whole_matrices(values: np.ndarray) -> bool:
    """Whether a 2-D array's rows or columns are each a matrix, as FSLNets and the HCP save them."""
    if not (are_whole_matrices(values) or are_whole_matrices(values.T)):
        return False
    return not _is_one_matrix(values)


def _is_one_matrix(values: np.ndarray) -> bool:
    """Whether an array is symmetric, or one triangle."""
    if values.shape[0] != values.shape[1]:
        return False
    finite = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
    below = np.tril(finite, -1)
    above = np.tril(finite.T, -1)
    return not below.any() or not above.any() or np.allclose(below, above, rtol=1e-3)


def from_vectors(
    values: np.ndarray,
    place: str,
    reading: Reading,
    *,
    row_labels: list[str] | None = None,
    column_labels: list[str] | None = None,
    rows_are_subjects: bool = False,
) -> Contents:
    """Networks from [subjects, pairs] or [pairs, subjects]."""
    edges = _edges_named_by(column_labels)
    if edges is not None:
        return from_named_edges(values, edges, row_labels, place, reading)
    edges = _edges_named_by(row_labels)
    # Rows 1_1, 1_2 and 2_1 may be subjects and their sessions.
    if edges and not (whole_numbers(edges.regions) and could_be_vector(values.shape[1])):
        return from_named_edges(values.T, edges, column_labels, place, reading)

    if len(values) > 1 and values.shape[1] >= 6 and counts_upwards(values[0]):
        reading.note("the first row only numbers the columns, and was dropped.", place)
        values = values[1:]
        if row_labels:
            row_labels = row_labels[1:]
    if row_labels is None and not rows_are_subjects and _begins_with_ids(values):
        if counts_upwards(values[:, 0]):
            reading.note("the first column was taken as row numbers.", place)
        else:
            reading.note("the first column was taken as the subjects' ids.", place)
            row_labels = [f"{number:.0f}" for number in values[:, 0]]
        values = values[:, 1:]
        column_labels = None

    axis = _subject_axis(values, rows_are_subjects, place, reading)
    vectors = _by_subject(values, axis)
    regions = size_in(vectors.shape[1], reading.options.vector_order or "lower")
    check_cohort(len(vectors), regions or 0, place)
    order = choose_order(values, axis, place, reading)
    ids = row_labels if axis == _ROWS else column_labels
    return _contents(fill(vectors, order), place, ids=ids, regions=None)


def _by_subject(values: np.ndarray, subject_axis: int) -> np.ndarray:
    """The array as [subjects, pairs]."""
    return values if subject_axis == _ROWS else values.T


def _edges_named_by(labels: list[str] | None) -> NamedEdges | None:
    """The edges, if every one of these labels names an edge of the same network."""
    if not labels:
        return None
    measures = find_named_edges(tuple(labels))
    if len(measures) == 1 and len(measures[0].columns) == len(labels):
        return measures[0]
    return None


def from_named_edges(
    vectors: np.ndarray, edges: NamedEdges, ids: list[str] | None, place: str, reading: Reading
) -> Contents:
    """Networks from [subjects, edges], where each edge's label names its two regions."""
    size = len(edges.regions)
    sources, targets = edges.ends.T
    check_cohort(len(vectors), size, place)
    listed = np.eye(size, dtype=bool)
    listed[sources, targets] = True
    lists_both_ways = (listed & listed.T).sum() > size
    if not lists_both_ways:
        listed = listed | listed.T
    omitted = reading.options.omitted
    if not listed.all():
        if omitted is None:
            lacking = " with ".join(edges.regions[end] for end in np.argwhere(~listed)[0])
            raise ChoiceNeeded(
                f"{place} names {len(sources):,} pairs of its {size} regions, and leaves out the "
                f"rest, such as {lacking}. Check that their labels are not misspelt. "
                f"{either('omitted')}"
            )
        reading.note(f"a pair that is not listed was taken as {omitted}.", place)
    matrices = np.full((len(vectors), size, size), 0 if omitted == "absent" else np.nan, np.float32)
    with np.errstate(over="ignore"):
        matrices[:, sources, targets] = vectors
        if not lists_both_ways:
            matrices[:, targets, sources] = vectors
    example = " and ".join(edges.regions[end] for end in edges.ends[-1])
    reading.note(
        f"{len(sources):,} labels were taken to name edges: {edges.example!r} joins {example}.",
        place,
    )
    return _contents(matrices, place, ids=ids, regions=edges.regions)


def _contents(
    matrices: np.ndarray, place: str, *, ids: list[str] | None, regions: list[str] | None
) -> Contents:
    names = ids or range(len(matrices))
    places = [place] if len(matrices) == 1 else [f"{place} [{name}]" for name in names]
    networks: list[Network] = [
        Matrix(subject_place, matrix, rows=regions, columns=regions)
        for subject_place, matrix in zip(places, matrices, strict=True)
    ]
    return Contents(networks, subjects=ids)


def counts_upwards(values: np.ndarray) -> bool:
    """Whether numbers count from 0 or 1, as pandas and R label rows and columns."""
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _begins_with_ids(values: np.ndarray) -> bool:
    """Whether a count, or distinct whole numbers beside fractions, stand before the vectors."""
    height, width = values.shape
    if height < 3 or not could_be_vector(width - 1):
        return False
    first = values[:, 0]
    if height >= 6 and counts_upwards(first):
        return True
    distinct = np.isfinite(first).all() and len(np.unique(first)) == height
    whole = (first == first.round()).all()
    following = values[:, 1:20]
    return bool(distinct and whole and (following != following.round()).mean() > 0.5)


def _subject_axis(values: np.ndarray, rows_are_subjects: bool, place: str, reading: Reading) -> int:
    """The axis of the subjects: as the shape allows, as the user says, or as the values show."""
    order = reading.options.vector_order
    if order is not None and _is_one_matrix(values):
        raise NrrError(f"{place} is one square matrix. Leave out {flag('vector_order', order)}.")
    axes = [_ROWS] if rows_are_subjects else [_ROWS, _COLUMNS]
    if reading.file_each:
        axes = [axis for axis in axes if values.shape[axis] == 1]
    axes_of_matrices = [axis for axis in axes if are_whole_matrices(_by_subject(values, axis))]
    axes = axes_of_matrices or [
        axis for axis in axes if size_in(values.shape[1 - axis], order or "lower")
    ]
    side = None if reading.file_each else reading.options.subject_axis
    if side is not None:
        reading.used.add("subject_axis")
    if not axes:
        raise _not_vectors(values, place, reading)

    if side is None:
        axis = axes[0] if len(axes) == 1 else _likelier_axis(values, place)
    else:
        axis = _ROWS if side == "first" else _COLUMNS
        if axis not in axes:
            raise NrrError(
                f"{place} is {dimensions(values.shape)}, and can hold networks only with the "
                f"subjects on its other axis. Leave out {flag('subject_axis', side)}."
            )
    is_doubtful = axis == _COLUMNS or regions_of(len(values))
    if is_doubtful and not axes_of_matrices and not rows_are_subjects:
        _check_axis(_by_subject(values, axis), axis, place, reading)
    return axis


def _likelier_axis(values: np.ndarray, place: str) -> int:
    """Where the shape allows both axes: the one whose vectors show an order, or else the rows."""
    rows_show_order = _shows_order(values)
    columns_show_order = _shows_order(values.T)
    if rows_show_order != columns_show_order:
        return _ROWS if rows_show_order else _COLUMNS
    height, width = values.shape
    if height > width:
        way_out = either(
            "subject_axis",
            first=f"its {height:,} rows are subjects",
            last=f"its {width:,} columns are subjects",
        )
        raise ChoiceNeeded(
            f"{place} is {dimensions(values.shape)}, which is not a square matrix, but may hold a "
            f"vector of pairs for each subject. {way_out} {IF_SERIES}"
        )
    return _ROWS


def _shows_order(vectors: np.ndarray) -> bool:
    return bool(infer_order(vectors) or likeliest_order(vectors))


def _not_vectors(values: np.ndarray, place: str, reading: Reading) -> NrrError:
    if has_full_diagonal(values):
        return ask_if_whole(values.shape, place)
    length = "V x V values" if reading.options.vector_order == FULL else "V(V-1)/2 pairs"
    return NrrError(
        f"{place} is {dimensions(values.shape)}: not a square matrix, an edge list, or vectors of "
        f"{length}. It may be truncated, or not be a network at all. A matrix that is not square "
        f"needs labels on its rows and columns. {IF_SERIES}"
    )


def _mean_correlation(vectors: np.ndarray) -> float:
    """The mean correlation between two rows, in a sample of up to 50."""
    stride = 1 + len(vectors) // 50
    sample = np.nan_to_num(vectors[::stride].astype(np.float64), posinf=0, neginf=0)
    sample = sample[np.ptp(sample, axis=1) > 0]
    if len(sample) < 2:
        return 0.0
    return float(np.corrcoef(sample)[np.tril_indices(len(sample), -1)].mean())


def _check_axis(vectors: np.ndarray, axis: int, place: str, reading: Reading) -> None:
    """Warn if the subjects seem to be on the other axis.

    Subjects' networks resemble each other more than two edges do across subjects.
    """
    if min(vectors.shape) < 10:
        return
    if _mean_correlation(vectors.T) > max(_mean_correlation(vectors), 0) + 0.2:
        reading.note(
            f"its {_AXIS_NAMES[axis]} were read as {len(vectors):,} subjects, but its "
            f"{_AXIS_NAMES[1 - axis]} are far more alike, as subjects' networks are. Check the "
            "count of subjects, and that the array holds nothing but edges.",
            place,
            warn=True,
        )
