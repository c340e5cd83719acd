"""One matrix made square: the same regions, in the same order, in its rows and its columns."""

import re
from typing import NamedTuple

import numpy as np

from nrr_torch.cohort.labels import is_counter, keys_for, repeated
from nrr_torch.errors import NrrError, listing
from nrr_torch.io.contents import Matrix, dimensions
from nrr_torch.io.networks.direction import fill_triangle, is_directed
from nrr_torch.io.options import IF_SERIES, ChoiceNeeded, flag
from nrr_torch.io.reading import Reading

# float32 holds every whole number up to this.
_LARGEST_EXACT = 2**24


class Square(NamedTuple):
    """A network whose rows and columns are the same regions."""

    values: np.ndarray  # [regions, regions] float32
    labels: list[str] | None


def make_square(matrix: Matrix, reading: Reading) -> Square:
    """A square copy of a matrix, with zeros on its diagonal and both triangles filled."""
    dense = matrix.values.toarray() if hasattr(matrix.values, "toarray") else matrix.values
    with np.errstate(over="ignore"):
        values = np.array(dense, np.float32, order="C")
    values, labels = _align(values, matrix, reading)
    if len(values) < 2:
        raise NrrError(f"{matrix.place} has fewer than two regions, and is not a network.")
    if (np.nan_to_num(values.diagonal()) != 0).any():
        reading.note("the diagonal was not zero, and was ignored.", matrix.place)
    np.fill_diagonal(values, 0)
    if values.max() >= _LARGEST_EXACT:
        reading.note("values above 16,777,216 were rounded to 7 digits.", matrix.place)
    if not is_directed(reading.options) and not matrix.whole:
        fill_triangle(values, matrix.place, reading)
    return Square(values, labels)


def _align(values: np.ndarray, matrix: Matrix, reading: Reading) -> Square:
    """The values with their columns in the order of their rows, as far as labels show it."""
    rows = matrix.rows
    columns = _unmangled(matrix.columns, rows)
    is_square = values.shape[0] == values.shape[1]
    if not rows or not columns:
        if not is_square:
            raise NrrError(
                f"{matrix.place} is {dimensions(values.shape)}, but a network is square. It may "
                "be truncated, or not be a network. A matrix that is not square needs labels on "
                f"its rows and columns. {IF_SERIES}"
            )
        return Square(values, rows or columns)
    row_keys, column_keys = keys_for(rows, columns)
    if row_keys == column_keys:
        return Square(values, rows)
    if is_square and set(row_keys) != set(column_keys):
        # If one side only counts, the other names the regions.
        if is_counter(rows):
            return Square(values, columns)
        if is_counter(columns):
            return Square(values, rows)
    return _on_shared_labels(values, rows, columns, matrix.place, reading)


def _unmangled(columns: list[str] | None, rows: list[str] | None) -> list[str] | None:
    """The columns' labels as they were before R or pandas made them valid and distinct names."""
    if not columns:
        return columns
    # R names columns V1, V2 when they have no names, and X1, X2 when they are numbers.
    if rows != columns and all(re.fullmatch(r"[VX]\d+", label) for label in columns):
        numbers = [label[1:] for label in columns]
        if is_counter(numbers) or numbers == rows:
            return numbers
    # pandas and R number the second of two columns of one name: Insula, Insula.1.
    if rows and repeated(rows) and [re.sub(r"\.\d+$", "", label) for label in columns] == rows:
        return rows
    return columns


def _on_shared_labels(
    values: np.ndarray, rows: list[str], columns: list[str], place: str, reading: Reading
) -> Square:
    """The regions that are among both rows and columns. Any other is left out only if asked."""
    duplicates = repeated(rows) + repeated(columns)
    if duplicates:
        raise NrrError(
            f"{place} has the label {listing(dict.fromkeys(duplicates))} more than once, and its "
            "rows and columns differ. Give each region its own label."
        )
    row_keys, column_keys = keys_for(rows, columns)
    column_of_key = {key: column for column, key in enumerate(column_keys)}
    shared_rows = [row for row, key in enumerate(row_keys) if key in column_of_key]
    shared_columns = [column_of_key[row_keys[row]] for row in shared_rows]
    unshared = _unshared(rows, shared_rows, "rows") + _unshared(columns, shared_columns, "columns")
    lone = "; ".join(unshared)
    reading.used.add("shared_labels")
    if len(shared_rows) < 2:
        raise NrrError(
            f"{place} is not a network, since its rows and columns have different labels: "
            f"{lone}. Give it one header row, with the rows' labels. {IF_SERIES}"
        )

    # A square matrix whose other labels agree in place has misspelt the rest.
    misspelt = values.shape[0] == values.shape[1] and shared_rows == shared_columns
    if not lone:
        reading.note("the columns were put in the rows' order.", place)
    elif reading.options.shared_labels:
        doubt = " They may be the same regions, spelt differently." if misspelt else ""
        reading.note(
            f"kept the {len(shared_rows)} labels that rows and columns share, and left out "
            f"{lone}.{doubt}",
            place,
            warn=misspelt,
        )
    elif misspelt:
        raise ChoiceNeeded(
            f"{place} has {lone}, in the same places. Spell each region alike in both."
        )
    else:
        raise ChoiceNeeded(
            f"{place} is {dimensions(values.shape)}, with {lone}. Check its spelling, and that it "
            f"is not truncated. To keep the {len(shared_rows)} labels that rows and columns "
            f"share, give {flag('shared_labels')}."
        )
    return Square(values[np.ix_(shared_rows, shared_columns)], [rows[row] for row in shared_rows])


def _unshared(labels: list[str], shared: list[int], side: str) -> list[str]:
    """The phrase that lists one side's labels that are not `shared`, or none if all are."""
    positions = set(shared)
    lone = [label for at, label in enumerate(labels) if at not in positions]
    return [f"{listing(lone, 4)} only among the {side}"] if lone else []
