"""NetworkX graphs."""

import sys
from numbers import Real
from typing import Any

import numpy as np

from nrr_torch.cohort.labels import natural, repeated
from nrr_torch.cohort.objects.item import Choices, Item, choose_weight, from_edges, take_traits
from nrr_torch.errors import NrrError, listing

NODE_NAMES = ("name", "dn_name", "label")
_NOT_TRAITS = ("node_default", "edge_default")

Edge = tuple[Any, Any, dict[str, Any]]  # source, target, attributes


def is_graph(value: Any) -> bool:
    """Whether a value is a NetworkX graph. Whoever has one has imported the library."""
    return isinstance(value, getattr(sys.modules.get("networkx"), "Graph", ()))


def read(graph: Any, place: str, choices: Choices) -> Item:
    """A graph's network and traits. Nodes are sorted, since the order of insertion is arbitrary."""
    nodes = sorted(graph, key=lambda node: natural(str(node)))
    labels, notes = _labels(graph, nodes, place)
    edges = list(graph.edges(data=True))

    weight_name = _weight_name(edges, choices.weight, place) if edges else None
    weights = np.ones(len(edges))
    if weight_name is not None:
        weights[:] = [_weight(edge, weight_name, graph, place) for edge in edges]

    position_of = {node: position for position, node in enumerate(nodes)}
    pairs = [(position_of[source], position_of[target]) for source, target, _ in edges]
    ends = np.array(pairs, np.int64).reshape(-1, 2).T
    if not graph.is_directed():
        ends = np.hstack([ends, ends[::-1]])
        weights = np.tile(weights, 2)

    item = Item(
        from_edges(ends, weights, labels, place),
        labels=labels,
        directed=graph.is_directed(),
        graph=True,
        lists_edges=bool(edges),
        weight=weight_name,
        notes=notes,
    )
    take_traits(item, {key: value for key, value in graph.graph.items() if key not in _NOT_TRAITS})
    return item


def _labels(graph: Any, nodes: list[Any], place: str) -> tuple[list[str], list[str]]:
    """The nodes' names, from an attribute that tells all of them apart if any does, and notes."""
    for attribute in NODE_NAMES:
        names = [graph.nodes[node].get(attribute) for node in nodes]
        if names and all(isinstance(name, str) and name for name in names) and not repeated(names):
            return names, [f"The regions were named by the node attribute {attribute!r}."]
    labels = [str(node) for node in nodes]
    twice = repeated(labels)
    if twice:
        raise NrrError(f"{place} has two nodes written {listing(twice)}. Give each its own label.")
    return labels, []


def _weight_name(edges: list[Edge], wanted: str | None, place: str) -> str | None:
    """Which attribute of the edges is their weight, among those that hold numbers."""
    examples = {name: value for _, _, attributes in edges for name, value in attributes.items()}
    candidates = [
        name
        for name, value in examples.items()
        if isinstance(value, Real) or name in ("weight", wanted)
    ]
    return choose_weight(candidates, ("weight",), wanted, place)


def _weight(edge: Edge, name: str, graph: Any, place: str) -> float:
    source, target, attributes = edge
    try:
        default = graph.graph.get("edge_default", {}).get(name)
        return float(attributes.get(name, default))
    except (TypeError, ValueError, OverflowError) as error:
        raise NrrError(
            f"{place} has no number for {name!r} on the edge from {source} to {target}. Give "
            "every edge one, or NaN if it was not observed."
        ) from error
