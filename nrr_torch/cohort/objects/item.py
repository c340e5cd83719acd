"""One subject, as taken out of a dataset or a graph.

Throughout this package, `place` names the subject in an error, as in "Network 7".
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from nrr_torch.errors import NrrError, listing


@dataclass(frozen=True)
class Choices:
    """The keywords of `load` that bear on objects."""

    key: str | None = None  # the part of an item, or the graph's attribute, that is the network
    weight: str | None = None  # the edges' attribute that is their weight
    omitted: str | None = None  # "absent" or "unobserved": the edges of a region that is lacking


@dataclass
class Item:
    """A network, with what came along with it."""

    values: np.ndarray  # [source, target]
    traits: dict[str, Any] = field(default_factory=dict)
    labels: list[str] | None = None  # of the regions
    # What a graph declares. A matrix declares nothing.
    directed: bool | None = None
    # In a graph an empty triangle means absent edges; in a matrix it may only be left out.
    graph: bool = False
    # False if there may be more regions, with no edges, past the last.
    sized: bool = True
    # Whether it came as a list of one or more edges, and any attribute that gave their weights.
    lists_edges: bool = False
    weight: str | None = None
    notes: list[str] = field(default_factory=list)


def as_array(value: Any) -> np.ndarray:
    """A tensor of any layout or device, a sparse matrix or an array, as a dense array."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().to_dense()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(float), np.nan)
    return value.toarray() if hasattr(value, "toarray") else np.asarray(value)


def is_matrix(value: Any) -> bool:
    """Whether a value is one square matrix, perhaps behind axes of length one."""
    shape = tuple(getattr(value, "shape", ()))
    return len(shape) >= 2 and shape[-1] == shape[-2] > 1 and set(shape[:-2]) <= {1}


def as_matrix(value: Any, place: str) -> np.ndarray:
    """A float32 copy of a square matrix."""
    array = as_array(value)
    if array.dtype.kind not in "biuf":
        raise NrrError(f"{place} is a matrix of {array.dtype}. Give real numbers.")
    with np.errstate(over="ignore"):
        return array.reshape(array.shape[-2:]).astype(np.float32)


def take_traits(item: Item, values: Mapping[str, Any]) -> None:
    """Keep each single value as a trait, and each row of values as `name_0`, `name_1` and so on."""
    for name, value in values.items():
        if isinstance(value, Mapping):
            take_traits(item, value)
            continue
        try:
            array = as_array(value).squeeze()
        except (TypeError, ValueError):
            array = np.zeros(0)
        # A value for each region describes the regions, not the subject.
        if array.ndim > 1 or array.size in (0, len(item.values)):
            item.notes.append(f"No use was made of {name!r}.")
            continue
        cells = array.reshape(-1).tolist()
        names = [f"{name}_{number}" for number in range(len(cells))] if array.ndim else [str(name)]
        taken = [trait for trait in names if trait in item.traits]
        if taken:
            raise NrrError(f"Two traits are named {listing(taken)}. Give each its own name.")
        item.traits.update(zip(names, cells, strict=True))


def choose_weight(
    names: list[str], usual: tuple[str, ...], wanted: str | None, place: str
) -> str | None:
    """Which of the edges' attributes is their weight. None if they have none.

    It is the one `wanted`, or else the first of the `usual` names, or else the only one.
    """
    if wanted in names:
        return wanted
    if wanted is not None:
        raise NrrError(
            f"{place} has no weight {wanted!r}. Its edges have: {listing(names) or 'none'}."
        )
    for name in usual:
        if name in names:
            return name
    if len(names) > 1:
        raise NrrError(
            f"{place} has several values for each edge: {listing(names)}. Name the weight, as in "
            f"nrr.load(graphs, weight={names[0]!r})."
        )
    return names[0] if names else None


def from_edges(ends: np.ndarray, weights: np.ndarray, names: list[str], place: str) -> np.ndarray:
    """The matrix [V, V] of a list of edges, whose `ends` are [2, edges]. None may come twice."""
    size = len(names)
    sources, targets = ends
    flat_positions = (sources * size + targets)[sources != targets]
    distinct, counts = np.unique(flat_positions, return_counts=True)
    if (counts > 1).any():
        source, target = divmod(int(distinct[counts.argmax()]), size)
        raise NrrError(
            f"{place} has the edge from {names[source]} to {names[target]} more than once. Keep "
            "one, or add up their weights."
        )
    matrix = np.zeros((size, size), np.float32)
    with np.errstate(over="ignore"):
        matrix[sources, targets] = weights
    return matrix
