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


def is_graph(value: Any) -> bool:
    """Whether a value is a NetworkX graph. Whoever has one has imported the library."""
    return isinstance(value, getattr(sys.modules.get("networkx"), "Graph", ()))


def read(graph: Any, place: str, choices: Choices) -> Item:
    """The graph with its nodes in the order of their labels, which is not that of insertion."""
    nodes = sorted(graph, key=lambda node: natural(str(node)))
    labels, notes = _labels(graph, nodes, place)
    position = {node: at for at, node in enumerate(nodes)}
    edges = list(graph.edges(data=True))
    examples = {name: value for *_, own in edges for name, value in own.items()}
    named = ("weight", choices.weight)
    numeric = [name for name, value in examples.items() if isinstance(value, Real) or name in named]
    name = choose_weight(numeric, ("weight",), choices.weight, place) if edges else None
    weights = np.ones(len(edges))
    if name is not None:
        weights[:] = [_weight(edge, name, graph, place) for edge in edges]
    ends = np.array([(position[a], position[b]) for a, b, _ in edges], np.int64).reshape(-1, 2).T
    if not graph.is_directed():
        ends, weights = np.hstack([ends, ends[::-1]]), np.tile(weights, 2)
    item = Item(
        from_edges(ends, weights, labels, place),
        labels=labels,
        directed=graph.is_directed(),
        graph=True,
        weight=name or ("" if edges else None),
        notes=notes,
    )
    take_traits(item, {key: value for key, value in graph.graph.items() if key not in _NOT_TRAITS})
    return item


def _labels(graph: Any, nodes: list[Any], place: str) -> tuple[list[str], list[str]]:
    for attribute in NODE_NAMES:
        names = [graph.nodes[node].get(attribute) for node in nodes]
        if names and all(isinstance(name, str) and name for name in names) and not repeated(names):
            return names, [f"The regions were named by the node attribute {attribute!r}."]
    labels = [str(node) for node in nodes]
    if again := repeated(labels):
        raise NrrError(f"{place} has two nodes written {listing(again)}. Give each its own label.")
    return labels, []


def _weight(edge: tuple[Any, Any, dict[str, Any]], name: str, graph: Any, place: str) -> float:
    source, target, values = edge
    try:
        return float(values.get(name, graph.graph.get("edge_default", {}).get(name)))
    except (TypeError, ValueError, OverflowError) as error:
        raise NrrError(
            f"{place} has no number for {name!r} on the edge from {source} to {target}. Give "
            "every edge one, or NaN if it was not observed."
        ) from error
