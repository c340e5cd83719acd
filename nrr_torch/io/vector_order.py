"""The order of a vector's edges: inferred, checked against the values, or asked for."""

import numpy as np

from nrr_torch.cohort.triangles import (
    FULL,
    definite_order,
    has_full_diagonal,
    infer_order,
    likeliest_order,
    regions_of,
    size_in,
)
from nrr_torch.errors import NrrError
from nrr_torch.io.contents import dimensions
from nrr_torch.io.options import ChoiceNeeded, flag
from nrr_torch.io.reading import Reading

# With a file for each subject, so many are checked against the order that was given.
_FILES_CHECKED = 3


def choose_order(values: np.ndarray, axis: int, place: str, reading: Reading) -> str:
    """The order of the vectors in an array that has its subjects on this axis."""
    vectors = values.T if axis else values  # [subjects, pairs]
    order = reading.options.vector_order
    reason = ""
    reading.used.add("vector_order")
    if order is None:
        inferred = infer_order(vectors)
        if inferred is None:
            raise _ask_for_order(vectors, values, place)
        order, reason = inferred
    elif reading.vectors_checked < _FILES_CHECKED:
        reading.vectors_checked += 1
        _check_order(vectors, order, place, reading)
        if axis and order != FULL and has_full_diagonal(values):
            reading.note(str(ask_if_whole(values.shape, place)), warn=True)
    line = "column" if axis else "row"
    reading.note(f"each {line} was read as {_in_words(order)}{reason}.", place)
    return order


def _in_words(order: str) -> str:
    if order == FULL:
        return "a whole matrix, row by row"
    triangle = order.removesuffix("-diagonal")
    diagonal = "without" if triangle == order else "with"
    return f"a network's {triangle} triangle, row by row, {diagonal} the diagonal"


def ask_if_whole(shape: tuple[int, ...], place: str) -> ChoiceNeeded:
    """The advice for rows that seem to be directed matrices."""
    size = size_in(shape[1], FULL)
    return ChoiceNeeded(
        f"{place} is {dimensions(shape)}. Each row seems to be a whole {size} x {size} matrix, "
        "since its diagonal then holds one value, but not a symmetric one. If so, give "
        f"{flag('vector_order', FULL)}. It reads row by row, where MATLAB and R write columns."
    )


def _suggested_order(vectors: np.ndarray) -> str | None:
    """The order that the values favour, although they do not rule out the others."""
    return likeliest_order(vectors) or definite_order(vectors)


def _check_order(vectors: np.ndarray, order: str, place: str, reading: Reading) -> None:
    """Refuse an order that the values rule out, and warn of one that they speak against."""
    given = flag("vector_order", order)
    inferred = infer_order(vectors)
    if inferred is not None:
        true_order, reason = inferred
        if true_order != order:
            raise NrrError(
                f"{place} contradicts {given}, which would misplace every edge. Each vector is "
                f"{_in_words(true_order)}{reason}. Leave the option out."
            )
        return
    suggested = _suggested_order(vectors)
    if suggested not in (None, order):
        reading.note(
            f"with {given} every edge may be misplaced: the networks have far more structure with "
            f"{flag('vector_order', suggested)}. Check how the file was written.",
            place,
            warn=True,
        )


def _ask_for_order(vectors: np.ndarray, values: np.ndarray, place: str) -> ChoiceNeeded:
    """The advice for vectors of an unknown order. `values` is the array as it was saved."""
    if has_full_diagonal(values):
        return ask_if_whole(values.shape, place)
    start = f"{place} is {dimensions(values.shape)}, which is not a square matrix"
    suggested = _suggested_order(vectors)
    if suggested:
        return ChoiceNeeded(
            f"{start}. It seems to hold {len(vectors):,} networks of "
            f"{size_in(vectors.shape[1], suggested)} regions, each as {_in_words(suggested)}: no "
            "other order gives them as much structure. If so, give "
            f"{flag('vector_order', suggested)}."
        )
    size = regions_of(vectors.shape[1]) or 0
    return ChoiceNeeded(
        f"{start}; it may be truncated. If it holds {len(vectors):,} networks as triangles, their "
        f"values do not show the order, so look at the code that wrote them. For {size} regions it "
        "is lower (numpy.tril_indices, nilearn with discard_diagonal=True, the upper triangle in "
        f"MATLAB or R) or upper (numpy.triu_indices, squareform). For {size - 1} regions and the "
        "diagonal it is lower-diagonal (nilearn's default) or upper-diagonal. Name it with "
        f"{flag('vector_order', '<order>')}."
    )
