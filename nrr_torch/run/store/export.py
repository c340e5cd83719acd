"""A fit's effects and findings as networks, in the files that other programs draw."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.cohort.regions import COORDINATES, groupings
from nrr_torch.design.contrasts import Contrast
from nrr_torch.errors import NrrError, warn
from nrr_torch.results.analysis import EDGES, REGIONS, Analysis
from nrr_torch.results.subnetworks import Rule
from nrr_torch.run.store.files import saving, write_csv

# The tables' columns that become attributes in GraphML.
_EDGE_ATTRIBUTES = ["low", "high", "standardised", "found", "shape", "q"]
_SUBNETWORK_ATTRIBUTES = ["component", "p"]
_REGION_ATTRIBUTES = ["effect", "low", "high", "found", "shape", "q", "edges_found"]
_ENDS = ["source", "target"]
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def export(analysis: Analysis, folder: Path, fdr: float) -> list[Path]:
    """Write each contrast's files, and give their paths."""
    if folder.exists() and not folder.is_dir():
        raise NrrError(f"{folder} is a file. Give a folder for the networks.")
    cohort = analysis.problem.cohort
    atlas = cohort.regions
    has_coordinates = atlas.reindex(columns=COORDINATES).notna().all(axis=None)
    stems = _file_stems(analysis)
    written = []
    for contrast in analysis.contrasts:
        narrowed = analysis.about([contrast])
        edges = narrowed.table(EDGES, fdr)
        regions = narrowed.table(REGIONS, fdr)
        subnetworks = analysis.tables.subnetworks(contrast, Rule()).edges
        networks = {
            "effects": _network(edges.dropna(subset="effect"), "effect", _EDGE_ATTRIBUTES),
            "findings": _network(edges[edges["found"]], "effect", _EDGE_ATTRIBUTES),
            "subnetworks": _network(subnetworks[subnetworks["found"]], "t", _SUBNETWORK_ATTRIBUTES),
        }
        nodes = atlas.assign(**{f"nrr_{name}": regions[name] for name in _REGION_ATTRIBUTES})
        for name, network in networks.items():
            stem = f"{stems[contrast]}-{name}"
            written += _write_network(nodes, network, cohort.directed, folder, stem)
        if has_coordinates:
            path = folder / f"{stems[contrast]}.node"
            with saving(path) as draft:
                draft.write_text(_node_file(atlas, regions["edges_found"]), "utf-8")
            written.append(path)
    if not has_coordinates:
        warn("No .node file was written, since some regions have no x, y and z. See --regions.")
    return written


def _file_stems(analysis: Analysis) -> dict[Contrast, str]:
    """For all the fit's contrasts, names that are safe, and distinct on any file system."""
    contrasts = analysis.problem.contrasts
    stems = ["-".join(re.findall(r"\w+", str(contrast)))[:60] or "trait" for contrast in contrasts]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
    return dict(zip(contrasts, stems, strict=True))


def _network(edges: pd.DataFrame, weight: str, attributes: list[str]) -> pd.DataFrame:
    """A row for each edge: its `source`, its `target`, a signed `weight` and further columns."""
    return edges.assign(weight=edges[weight])[[*_ENDS, "weight", weight, *attributes]]


def _write_network(
    nodes: pd.DataFrame, network: pd.DataFrame, directed: bool, folder: Path, stem: str
) -> list[Path]:
    """Write a network as a labelled matrix, for BrainNet Viewer and as GraphML. Gives the paths."""
    matrix = np.zeros((len(nodes), len(nodes)))
    matrix[network["source"], network["target"]] = network["weight"]
    if not directed:
        matrix = matrix + matrix.T

    labelled_path = folder / f"{stem}.csv"
    with saving(labelled_path) as draft:
        _write_labelled(matrix, nodes["name"], draft)
    brainnet_path = folder / f"{stem}.edge"
    with saving(brainnet_path) as draft:
        np.savetxt(draft, matrix, fmt="%.6g", delimiter="\t")
    graphml_path = folder / f"{stem}.graphml"
    with saving(graphml_path) as draft:
        _write_graphml(nodes, network, directed, draft)
    return [labelled_path, brainnet_path, graphml_path]


def _write_labelled(matrix: np.ndarray, names: pd.Series, path: Path) -> None:
    table = pd.DataFrame(matrix)
    table.insert(0, "", names)
    write_csv(table.set_axis(["", *names], axis=1), path)


def _node_file(atlas: pd.DataFrame, edges_found: pd.Series) -> str:
    """BrainNet Viewer's text, a line for each region: x, y, z, colour, size and label.

    The colour is that of the region's group, in the atlas's finest grouping.
    """
    columns = [column for column in groupings(atlas).values() if column.name in atlas]
    one_group = pd.Series("", atlas.index)
    finest = max(columns, key=pd.Series.nunique, default=one_group)
    colours = 1 + pd.factorize(finest)[0]
    sizes = 1 + edges_found
    # BrainNet Viewer ends a label at a space, and a line at #.
    labels = [re.sub(r"[\s\x00-\x1f#\"]", "_", name) or "-" for name in atlas["name"]]
    rows = zip(atlas[COORDINATES].to_numpy(float), colours, sizes, labels, strict=True)
    return "".join(
        f"{x:.6g}\t{y:.6g}\t{z:.6g}\t{colour}\t{size}\t{label}\n"
        for (x, y, z), colour, size, label in rows
    )


def _for_xml(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text)


def _attributes(row: dict[Any, Any]) -> dict[str, Any]:
    """A row's values that are not missing, in types that GraphML has."""
    attributes = {}
    for name, value in row.items():
        # Of a cell that holds a list, pandas gives an array.
        if pd.isna(value) is True:
            continue
        is_number = isinstance(value, int | float)
        attributes[_for_xml(name)] = value if is_number else _for_xml(str(value))
    return attributes


def _write_graphml(nodes: pd.DataFrame, network: pd.DataFrame, directed: bool, path: Path) -> None:
    import networkx

    graph = networkx.DiGraph() if directed else networkx.Graph()
    node_attributes = [_attributes(row) for row in nodes.to_dict("records")]
    graph.add_nodes_from(enumerate(node_attributes))
    # Graph algorithms take a weight for a length or a strength, which cannot be negative.
    unsigned = network.drop(columns=_ENDS).assign(weight=network["weight"].abs())
    edge_attributes = [_attributes(row) for row in unsigned.to_dict("records")]
    graph.add_edges_from(zip(network["source"], network["target"], edge_attributes, strict=True))
    writer = networkx.GraphMLWriter(graph)
    # NetworkX writes True and False, where the schema has true and false.
    booleans = {key.get("id") for key in writer.xml.findall("key[@attr.type='boolean']")}
    for data in writer.xml.iter("data"):
        if data.get("key") in booleans:
            data.text = data.text.lower()
    with path.open("wb") as file:
        writer.dump(file)
