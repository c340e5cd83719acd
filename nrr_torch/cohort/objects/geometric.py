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

# The attributes that are never traits or weights.
_STRUCTURE = ("edge_index", "adj", "adj_t", "num_nodes", "batch", "ptr")
_OF_NODES = ("x", "pos")


def _is_instance(value: Any, *classes: str) -> bool:
    """Whether a value is of one of the library's classes. Whoever has one has imported it."""
    library = sys.modules.get("torch_geometric.data")
    if library is None:
        return False
    return isinstance(value, tuple(getattr(library, name) for name in classes))


def is_graph(value: Any) -> bool:
    """Whether a value is a graph or a batch of them."""
    return _is_instance(value, "Data", "HeteroData")


def unbatch(value: Any) -> list[Any]:
    """The graphs of a batch. Anything else is one item."""
    return value.to_data_list() if _is_instance(value, "Batch") else [value]


def read(graph: Any, place: str, choices: Choices) -> Item:
    """A graph's network and traits. `edge_index[0]` are the sources."""
    if _is_instance(graph, "HeteroData"):
        raise NrrError(f"{place} has several kinds of node or edge. Give plain Data objects.")
    attributes = graph.to_dict()
    if choices.key is not None or "edge_index" not in attributes:
        item = _from_matrix(attributes, place, choices.key)
    else:
        item = _from_edge_index(graph, attributes, place, choices)
    traits = {
        name: value
        for name, value in attributes.items()
        if name not in (*_STRUCTURE, *_OF_NODES) and not name.startswith("edge_")
    }
    take_traits(item, traits)
    return item


def _from_matrix(attributes: dict[str, Any], place: str, key: str | None) -> Item:
    """The network in the attribute `key`, or the adjacency. It is taken out of `attributes`."""
    name = key or next((usual for usual in ("adj", "adj_t") if usual in attributes), "")
    if not is_matrix(attributes.get(name)):
        wanted = f"square matrix {name!r}" if name else "edge_index"
        raise NrrError(
            f"{place} has no {wanted}, only {listing(attributes)}. If one is the network, name it: "
            "nrr.load(graphs, key=...)."
        )
    matrix = as_matrix(attributes.pop(name), place)
    return Item(
        matrix.T if name == "adj_t" else matrix,
        graph=name in _STRUCTURE,
        notes=[f"The networks were taken from {name!r}."],
    )


def _from_edge_index(graph: Any, attributes: dict[str, Any], place: str, choices: Choices) -> Item:
    """The network in a list of edges. The edges' own attributes are taken out of `attributes`."""
    ends = as_array(attributes["edge_index"])
    if ends.ndim != 2 or len(ends) != 2 or (ends.size and ends.dtype.kind not in "iu"):
        raise NrrError(
            f"{place} has an edge_index of shape {ends.shape} and type {ends.dtype}. "
            "Give integers, [2, edges]."
        )
    with warnings.catch_warnings():
        # It warns when it has to count the nodes by the edges.
        warnings.simplefilter("ignore")
        nodes = graph.num_nodes or 0
    if ends.size and not 0 <= ends.min() <= ends.max() < nodes:
        raise NrrError(
            f"{place} has {nodes} nodes, but its edges join nodes {ends.min()} to {ends.max()}. "
            "Number them from 0."
        )

    edges = ends.shape[1]
    weights = np.ones(edges)
    weight_name = None
    if edges:
        columns = _take_edge_columns(attributes, edges, nodes, place, choices)
        weight_name = choose_weight(list(columns), ("edge_weight", "weight"), choices.weight, place)
        if weight_name is not None:
            weights = columns[weight_name]

    item = Item(
        from_edges(ends.astype(np.int64), weights, list(map(str, range(nodes))), place),
        graph=True,
        sized=any(name in attributes for name in ("num_nodes", *_OF_NODES)),
        lists_edges=edges > 0,
        weight=weight_name,
    )
    if is_matrix(attributes.get("x")):
        item.notes.append("The networks are the edges. To read 'x' instead, give nrr.load key='x'.")
    return item


def _take_edge_columns(
    attributes: dict[str, Any], edges: int, nodes: int, place: str, choices: Choices
) -> dict[str, np.ndarray]:
    """Take out the attributes that describe the edges, as columns [edges] by name."""
    columns = {}
    for name in [name for name in attributes if name not in (*_STRUCTURE, *_OF_NODES, "y")]:
        shape = tuple(getattr(attributes[name], "shape", ()))
        one_for_each_edge = shape[:1] == (edges,)
        named_as_weight = name in ("edge_weight", "edge_attr", "weight", choices.weight)
        # A lone "weight" may be the subject's own.
        if named_as_weight and name != "weight" and not one_for_each_edge:
            raise NrrError(
                f"{place} has {edges} edges, but its {name} has shape {shape}. "
                "Give a value for each edge."
            )
        # With one edge, or as many as nodes, a length does not show what an attribute describes.
        if one_for_each_edge and (named_as_weight or edges not in (1, nodes)):
            parts = as_array(attributes.pop(name)).reshape(edges, -1).T
            for number, part in enumerate(parts):
                columns[f"{name}[{number}]" if len(parts) > 1 else name] = part
    return columns
