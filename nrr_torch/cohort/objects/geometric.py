"""PyTorch Geometric's graphs and batches."""

import sys
import warnings
from typing import Any

import numpy as np

from nrr_torch.cohort.objects.item import (
    Choices,
    Item,
    as_array,
    as_matrix,
    choose_weight,
    from_edges,
    is_matrix,
    take_traits,
)
from nrr_torch.errors import NrrError, listing

_STRUCTURE = ("edge_index", "adj", "adj_t", "num_nodes", "batch", "ptr")
_OF_NODES = ("x", "pos")


def _is(value: Any, *kinds: str) -> bool:
    library = sys.modules.get("torch_geometric.data")
    return library is not None and isinstance(value, tuple(getattr(library, k) for k in kinds))


def is_graph(value: Any) -> bool:
    """Whether a value is a graph or a batch of them."""
    return _is(value, "Data", "HeteroData")


def unbatch(value: Any) -> list[Any]:
    """The graphs of a batch. Anything else is one item."""
    return value.to_data_list() if _is(value, "Batch") else [value]


def read(graph: Any, place: str, choices: Choices) -> Item:
    """The graph, in which `edge_index[0]` are the sources."""
    if _is(graph, "HeteroData"):
        raise NrrError(f"{place} has several kinds of node or edge. Give plain Data objects.")
    stored = graph.to_dict()
    if choices.key is not None or "edge_index" not in stored:
        name = choices.key or next((each for each in ("adj", "adj_t") if each in stored), "")
        if not is_matrix(stored.get(name)):
            raise NrrError(
                f"{place} has no {f'square matrix {name!r}' if name else 'edge_index'}, only "
                f"{listing(stored)}. If one is the network, name it: nrr.load(graphs, key=...)."
            )
        matrix = as_matrix(stored.pop(name), place)
        item = Item(matrix.T if name == "adj_t" else matrix, graph=name in _STRUCTURE)
        item.notes.append(f"The networks were taken from {name!r}.")
    else:
        item = _from_index(graph, stored, place, choices)
    rest = {
        name: value
        for name, value in stored.items()
        if name not in (*_STRUCTURE, *_OF_NODES) and not name.startswith("edge_")
    }
    take_traits(item, rest)
    return item


def _from_index(graph: Any, stored: dict[str, Any], place: str, choices: Choices) -> Item:
    """The edges' attributes are taken out of `stored`."""
    ends = as_array(stored["edge_index"])
    if ends.ndim != 2 or len(ends) != 2 or (ends.size and ends.dtype.kind not in "iu"):
        raise NrrError(
            f"{place} has an edge_index of shape {ends.shape} and type {ends.dtype}. "
            "Give integers, [2, edges]."
        )
    with warnings.catch_warnings():
        # It warns when it has to count the nodes by the edges.
        warnings.simplefilter("ignore")
        size = graph.num_nodes or 0
    if ends.size and not 0 <= ends.min() <= ends.max() < size:
        raise NrrError(
            f"{place} has {size} nodes, but its edges join nodes {ends.min()} to {ends.max()}. "
            "Number them from 0."
        )
    count = ends.shape[1]
    columns = _edge_columns(stored, count, size, place, choices) if count else {}
    name = (
        choose_weight(list(columns), ("edge_weight", "weight"), choices.weight, place)
        if count
        else None
    )
    weights = np.ones(count) if name is None else columns[name]
    item = Item(
        from_edges(ends.astype(np.int64), weights, list(map(str, range(size))), place),
        graph=True,
        sized=any(each in stored for each in ("num_nodes", *_OF_NODES)),
        weight=name or ("" if count else None),
    )
    if is_matrix(stored.get("x")):
        item.notes.append("The networks are the edges. To read 'x' instead, give nrr.load key='x'.")
    return item


def _edge_columns(
    stored: dict[str, Any], count: int, size: int, place: str, choices: Choices
) -> dict[str, np.ndarray]:
    columns = {}
    for name in [name for name in stored if name not in (*_STRUCTURE, *_OF_NODES, "y")]:
        shape = tuple(getattr(stored[name], "shape", ()))
        named = name in ("edge_weight", "edge_attr", "weight", choices.weight)
        if shape[:1] != (count,) and named and name != "weight":
            raise NrrError(
                f"{place} has {count} edges, but its {name} has shape {shape}. "
                "Give a value for each edge."
            )
        # With one edge, or as many as nodes, a length does not show what an attribute describes.
        if shape[:1] == (count,) and (named or count not in (1, size)):
            values = as_array(stored.pop(name)).reshape(count, -1).T
            several = len(values) > 1
            columns.update({f"{name}[{at}]" if several else name: x for at, x in enumerate(values)})
    return columns
