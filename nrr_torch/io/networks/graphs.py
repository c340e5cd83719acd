"""Edge lists into one stack: which way each edge runs, and what an unlisted pair means."""

from typing import Literal

import numpy as np

from nrr_torch.errors import NrrError, listing
from nrr_torch.io.contents import EdgeList, Stack
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.networks.direction import is_directed
from nrr_torch.io.networks.nodes import find_regions
from nrr_torch.io.options import ChoiceNeeded, either
from nrr_torch.io.pairing.atlas import Atlas
from nrr_torch.io.reading import Reading


def stack_graphs(graphs: list[EdgeList], atlas: Atlas | None, reading: Reading) -> Stack:
    """The stack of these edge lists, over every region that any of them has."""
    labels, region_of_node = find_regions(graphs, atlas, reading)
    size = len(labels)
    if size < 2:
        raise NrrError(f"{graphs[0].place} has fewer than two regions, and is not a network.")
    check_cohort(len(graphs), size, "The cohort")
    # For each graph, [nodes] positions among the regions.
    regions = [
        np.array([region_of_node[node] for node in graph.nodes], np.int64) for graph in graphs
    ]
    both_ways = [
        _listed_both_ways(graph, positions, size)
        for graph, positions in zip(graphs, regions, strict=True)
    ]
    # A list with no pair in both directions is undirected, unless the others show it is not.
    may_mirror = not is_directed(reading.options) and "some" not in both_ways
    reading.declared_directed = all(graph.directed for graph in graphs)

    stack = np.zeros((len(graphs), size, size), np.float32)
    for subject, graph in enumerate(graphs):
        mirror = graph.directed is False
        if graph.directed is None and may_mirror and both_ways[subject] == "none":
            mirror = True
            reading.note(
                "each pair is listed once, so its edge was taken to run both ways.", graph.place
            )
        _fill_omitted(stack[subject], graph, regions[subject], labels, reading)
        _fill_edges(stack[subject], graph, regions[subject], mirror, reading)
    return Stack(stack, labels, places=[graph.place for graph in graphs])


def _listed_both_ways(
    graph: EdgeList, regions: np.ndarray, size: int
) -> Literal["none", "some", "all"]:
    """How many pairs are listed in both directions, in a graph that declares no direction."""
    if graph.directed is not None:
        return "none"
    ends = regions[graph.ends]
    sources, targets = ends[ends[:, 0] != ends[:, 1]].T
    listed = np.zeros((size, size), bool)
    listed[sources, targets] = True
    listed_back = listed[targets, sources]
    if not listed_back.any():
        return "none"
    return "all" if listed_back.all() else "some"


def _fill_omitted(
    network: np.ndarray, graph: EdgeList, regions: np.ndarray, labels: list[str], reading: Reading
) -> None:
    """Give a value to what a graph leaves out: an edge list's pairs, or a graph file's nodes."""
    omitted = reading.options.omitted
    reading.used.add("omitted")
    value = np.nan if omitted == "unobserved" else 0
    if not graph.complete:
        network[:] = value
        reading.note(f"a pair that is not listed was taken as {omitted or 'absent'}.", graph.place)
        return
    lacking = np.setdiff1d(np.arange(len(labels)), regions)
    if len(lacking) == 0:
        return
    names = listing((labels[region] for region in lacking), 6)
    if omitted is None:
        raise ChoiceNeeded(
            f"{graph.place} has no node {names}, which other subjects have. Its edges may be "
            f"absent, or may not have been observed. {either('omitted')}"
        )
    network[lacking] = value
    network[:, lacking] = value
    reading.note(f"no node {names}, so its edges were taken as {omitted}.", graph.place)


def _fill_edges(
    network: np.ndarray, graph: EdgeList, regions: np.ndarray, mirror: bool, reading: Reading
) -> None:
    """Write a graph's weights into its matrix, in both directions if `mirror`."""
    ends = regions[graph.ends]  # [edges, 2]
    weights = graph.weights
    is_loop = ends[:, 0] == ends[:, 1]
    if is_loop.any():
        reading.note("edges from a region to itself were ignored.", graph.place)
    if mirror:
        ends = np.sort(ends, axis=1)
    sources, targets = ends.T
    network[sources, targets] = weights

    # An edge that is listed twice keeps only one of its weights.
    stored = network[sources, targets]
    is_kept = (stored == weights) | (np.isnan(stored) & np.isnan(weights))
    is_lost = ~is_kept & ~is_loop
    if is_lost.any():
        edge = int(is_lost.argmax())
        source, target = (graph.nodes[end] for end in graph.ends[edge])
        raise NrrError(
            f"{graph.place} lists the edge from {source} to {target} more than once, with the "
            f"weights {weights[edge]:g} and {stored[edge]:g}. Keep one, or add them up."
        )
    cells = (sources * len(network) + targets)[~is_loop]
    if len(np.unique(cells)) < len(cells):
        reading.note("an edge listed more than once was counted once.", graph.place, warn=True)
    if mirror:
        network[targets, sources] = weights
