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

_OF_EDGE = ["low", "high", "standardised", "found", "shape", "q"]
_OF_REGION = ["effect", "low", "high", "found", "shape", "q", "edges_found"]
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def export(analysis: Analysis, folder: Path, fdr: float) -> list[Path]:
    """Write each contrast's files, and give their paths."""
    if folder.exists() and not folder.is_dir():
        raise NrrError(f"{folder} is a file. Give a folder for the networks.")
    cohort, written = analysis.problem.cohort, []
    atlas, stems = cohort.regions, _stems(analysis)
    placed = atlas.reindex(columns=COORDINATES).notna().all(axis=None)
    for contrast in analysis.contrasts:
        one = analysis.about([contrast])
        edges, regions = one.table(EDGES, fdr), one.table(REGIONS, fdr)
        joined = analysis.tables.subnetworks(contrast, Rule()).edges
        edges["weight"], joined = edges["effect"], joined.assign(weight=joined["t"])
        networks = {
            "effects": (edges.dropna(subset="effect"), _OF_EDGE),
            "findings": (edges[edges["found"]], _OF_EDGE),
            "subnetworks": (joined[joined["found"]], ["component", "p"]),
        }
        nodes = atlas.assign(**{f"nrr_{name}": regions[name] for name in _OF_REGION})
        for name, (table, columns) in networks.items():
            matrix = _matrix(table, len(atlas), cohort.directed)
            paths = [folder / f"{stems[contrast]}-{name}.{x}" for x in ("csv", "edge", "graphml")]
            with saving(paths[0]) as draft:
                _write_labelled(matrix, atlas["name"], draft)
            with saving(paths[1]) as draft:
                np.savetxt(draft, matrix, "%.6g", "\t")
            with saving(paths[2]) as draft:
                _write_graphml(nodes, table, columns, cohort.directed, draft)
            written += paths
        if placed:
            written.append(folder / f"{stems[contrast]}.node")
            with saving(written[-1]) as draft:
                draft.write_text(_node_lines(atlas, regions["edges_found"]), "utf-8")
    if not placed:
        warn("No .node file was written, since some regions have no x, y and z. See --regions.")
    return written


def _stems(analysis: Analysis) -> dict[Contrast, str]:
    """For all the fit's contrasts, names that are safe, and distinct on any file system."""
    contrasts = analysis.problem.contrasts
    stems = ["-".join(re.findall(r"\w+", str(each)))[:60] or "trait" for each in contrasts]
    if len({stem.casefold() for stem in stems}) < len(stems):
        stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
    return dict(zip(contrasts, stems, strict=True))


def _matrix(table: pd.DataFrame, regions: int, directed: bool) -> np.ndarray:
    matrix = np.zeros((regions, regions))
    matrix[table["source"], table["target"]] = table["weight"]
    return matrix if directed else matrix + matrix.T


def _write_labelled(matrix: np.ndarray, names: pd.Series, path: Path) -> None:
    table = pd.DataFrame(matrix)
    table.insert(0, "", names)
    write_csv(table.set_axis(["", *names], axis=1), path)


def _node_lines(atlas: pd.DataFrame, found: pd.Series) -> str:
    """x, y, z, colour, size and label. BrainNet Viewer ends a label at a space, or a line at #."""
    groups = [x for x in groupings(atlas).values() if x.name in atlas]
    finest = max(groups, key=pd.Series.nunique, default=atlas["name"].map(lambda _: ""))
    colours = 1 + pd.factorize(finest)[0]
    labels = [re.sub(r"[\s\x00-\x1f#\"]", "_", name) or "-" for name in atlas["name"]]
    rows = zip(atlas[COORDINATES].to_numpy(float), colours, 1 + found, labels, strict=True)
    return "".join(
        f"{x:.6g}\t{y:.6g}\t{z:.6g}\t{colour}\t{size}\t{label}\n"
        for (x, y, z), colour, size, label in rows
    )


def _plain(row: dict[Any, Any]) -> dict[str, Any]:
    """The values that are known, in types that GraphML has."""
    return {
        _NOT_XML.sub("\ufffd", name): value
        if isinstance(value, int | float)
        else _NOT_XML.sub("\ufffd", str(value))
        for name, value in row.items()
        if pd.isna(value) is not True
    }


def _write_graphml(
    nodes: pd.DataFrame, edges: pd.DataFrame, columns: list[str], directed: bool, path: Path
) -> None:
    import networkx

    graph = networkx.DiGraph() if directed else networkx.Graph()
    graph.add_nodes_from(enumerate(map(_plain, nodes.to_dict("records"))))
    values = map(_plain, edges[["weight", *columns]].to_dict("records"))
    graph.add_edges_from(zip(edges["source"], edges["target"], values, strict=True))
    networkx.write_graphml(graph, path)
