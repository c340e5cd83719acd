"""GraphML, through NetworkX."""

import warnings
from collections import defaultdict
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from nrr_torch.cohort.objects.networkx import NODE_NAMES
from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Contents, EdgeList
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.reading import Reading, parsing
from nrr_torch.io.text.decode import read_xml
from nrr_torch.io.text.edges import choose_weight
from nrr_torch.io.text.numbers import looks_numeric
from nrr_torch.io.text.table import as_text

_ROOT = b'<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
_NOT_WEIGHTS = ("id", "edge id", "key", "label", "name", "type", "suid")
_TRUTHS = {"true": 1, "false": 0}


def read(path: Path, place: str, reading: Reading) -> Contents:
    """The network in a GraphML file."""
    # Without its namespace, NetworkX would find no graph in a file.
    raw = read_xml(path, place).replace(b"<graphml>", _ROOT)
    with parsing(place, "GraphML"), warnings.catch_warnings(action="ignore"):
        graphs = _graphs(raw)
    if not graphs:
        raise NrrError(f"{place} holds no graph in GraphML's namespace. Export it again.")
    if len(graphs) > 1:
        raise NrrError(f"{place} holds {len(graphs)} graphs. Save each in a file of its own.")
    graph = graphs[0]
    check_cohort(1, len(graph), place)
    position = {node: code for code, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    pairs = [(position[source], position[target]) for source, target, _ in edges]
    ends = np.array(pairs, np.int32).reshape(-1, 2)
    directed = graph.is_directed()
    reading.note(f"read as {'a directed' if directed else 'an undirected'} graph.", place)
    weights = _weights(edges, graph.graph.get("edge_default", {}), place, reading)
    nodes = _names(graph, place, reading)
    return Contents([EdgeList(place, nodes, ends, weights, directed, complete=True)])


def _graphs(raw: bytes) -> list[Any]:
    """The graphs in a file. A value that is not of its attribute's declared type stays text."""
    from networkx.readwrite.graphml import GraphMLReader

    reader = GraphMLReader()
    numeric = ("int", "integer", "long", "float", "double", "boolean")
    reader.python_type = defaultdict(lambda: str, dict.fromkeys(numeric, _number))
    return list(reader(path=BytesIO(raw)))


def _number(text: str | None) -> int | float | str:
    for kind in (int, float):
        with suppress(TypeError, ValueError):
            return kind(text or "")
    return _TRUTHS.get(str(text).strip().lower(), text or "")


def _names(graph: Any, place: str, reading: Reading) -> list[str]:
    """The regions' names: the first attribute that tells all nodes apart, or else their ids."""
    for attribute in NODE_NAMES:
        names = [as_text(values.get(attribute)) for _, values in graph.nodes(data=True)]
        if names and all(names) and len(set(names)) == len(names):
            reading.note(f"the regions were named by the node attribute {attribute!r}.", place)
            return names
    return [as_text(node) for node in graph]


def _weights(
    edges: list[Any], defaults: dict[str, Any], place: str, reading: Reading
) -> np.ndarray:
    """Each edge's weight, float32. `defaults` are the values of attributes that an edge lacks."""
    if not edges:
        reading.used.add("weight")
        return np.zeros(0, np.float32)
    chosen = choose_weight(_possible_weights(edges, defaults, reading), place, reading)
    if chosen is None:
        return np.ones(len(edges), np.float32)
    weights = np.empty(len(edges))
    for edge, (source, target, attributes) in enumerate(edges):
        try:
            weights[edge] = float(attributes.get(chosen, defaults.get(chosen)))
        except (TypeError, ValueError, OverflowError) as error:
            raise NrrError(
                f"{place} has no number for {chosen!r} on the edge from {source} to {target}. "
                "Give every edge one, or NaN if it was not observed."
            ) from error
    with np.errstate(over="ignore"):
        return weights.astype(np.float32)


def _possible_weights(edges: list[Any], defaults: dict[str, Any], reading: Reading) -> list[str]:
    """The edges' attributes that are numbers, or are named as the weight."""
    of_each_edge = [attributes for _, _, attributes in edges]
    values = [item for attributes in [defaults, *of_each_edge] for item in attributes.items()]
    names = dict.fromkeys(name for name, _ in values)
    numeric = {name for name, value in values if not isinstance(value, str)}
    if not numeric:
        # Some programs declare every attribute as text.
        numeric = {
            name
            for name in names
            if name.casefold() not in _NOT_WEIGHTS
            and all(looks_numeric(str(attributes.get(name))) for attributes in of_each_edge)
        }
    return [name for name in names if name in numeric or name in ("weight", reading.options.weight)]
