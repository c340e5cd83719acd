"""What readers hand on: networks as their files have them, and then as one stack."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd


@dataclass
class Matrix:
    """One network as a matrix, dense or sparse, perhaps with labels."""

    place: str
    values: Any  # [rows, columns]
    rows: list[str] | None = None
    columns: list[str] | None = None
    # The matrix of a graph, in which an empty triangle is absent edges and not to be mirrored.
    whole: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """Rows and columns."""
        return tuple(self.values.shape)


@dataclass
class EdgeList:
    """One network as its edges."""

    place: str
    nodes: list[str]
    ends: np.ndarray  # [edges, 2] positions in `nodes`
    weights: np.ndarray  # [edges]
    # What a graph file declares: its direction, and that `nodes` holds the isolated ones too.
    directed: bool | None = None
    complete: bool = False


Network = Matrix | EdgeList


@dataclass
class Contents:
    """The networks of one file, with whatever it says of their subjects."""

    networks: list[Network]
    subjects: list[str] | None = None
    traits: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)


@dataclass
class Stack:
    """The networks of a cohort in one array, with their regions aligned."""

    values: np.ndarray  # [subjects, regions, regions] float32
    labels: list[str] | None  # the regions' own, if they have any
    places: list[str]  # where each network came from


@dataclass
class Labelled:
    """An array in a container that names the entries along some of its axes."""

    values: np.ndarray
    axes: list[list[str] | None]

    @property
    def is_text(self) -> bool:
        """Whether it holds text, and not numbers."""
        return self.values.dtype.kind == "U"

    @property
    def is_dense(self) -> bool:
        """Whether it is a NumPy array, and not a sparse matrix."""
        return isinstance(self.values, np.ndarray)

    @property
    def is_vector(self) -> bool:
        """Whether it is dense, and just one of its axes is longer than 1."""
        return self.is_dense and sum(size > 1 for size in self.values.shape) == 1


@dataclass
class Unusable:
    """An entry of a container that could not be read. It matters only if it is wanted."""

    reason: str  # a sentence that goes on from the entry's name: "is a MATLAB table, ..."
    # False for what cannot be networks, such as a date.
    may_be_networks: bool = True


def dimensions(shape: tuple[int, ...]) -> str:
    """A shape as messages write it."""
    return " x ".join(map(str, shape))
