import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.design.families import find_family
from nrr_torch.design.measures import FamilyMeasures, Measures

SIZE = 14
REGIONS = pd.DataFrame(
    {
        "name": [f"r{v}" for v in range(SIZE)],
        "hemisphere": ["left"] * 7 + ["right"] * 7,
        "lobe": ["c", "a", "a", None, "b", "b", "c"] * 2,
    }
)


def graphs():
    shapes = [
        nx.empty_graph(SIZE),
        nx.complete_graph(SIZE),
        nx.path_graph(SIZE),
        nx.path_graph(2),
        nx.star_graph(SIZE - 1),
        nx.cycle_graph(SIZE),
        nx.complete_bipartite_graph(7, 7),
        nx.disjoint_union(nx.complete_graph(7), nx.complete_graph(7)),
        nx.disjoint_union(nx.path_graph(8), nx.cycle_graph(3)),
        *(nx.gnp_random_graph(SIZE, p, seed) for seed, p in enumerate(np.linspace(0.05, 0.8, 30))),
    ]
    return [nx.compose(nx.empty_graph(SIZE), shape) for shape in shapes]


def by_networkx(graph, regions):
    lengths = [d for _, row in nx.shortest_path_length(graph) for d in row.values() if d]
    values = [nx.density(graph), nx.transitivity(graph), np.mean(lengths) if lengths else np.nan]
    for column in regions.columns.drop("name"):
        labels = regions[column].dropna()
        part = graph.subgraph(labels.index).copy()
        nx.set_node_attributes(part, labels.to_dict(), "group")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            value = nx.attribute_assortativity_coefficient(part, "group") if part.edges else np.nan
        values.append(value)
    return values


def measured(some, regions=REGIONS):
    arrays = np.array([nx.to_numpy_array(graph, range(len(regions))) for graph in some])
    present = to_pairs(torch.tensor(arrays, dtype=torch.float32))
    return Measures(regions)(present, torch.full((len(some),), present.shape[1])).numpy()


@pytest.mark.parametrize("batch", [1, 4, 100])
def test_the_measures_are_those_of_networkx_however_the_graphs_are_batched(batch):
    some = graphs()
    ours = np.concatenate([measured(some[n : n + batch]) for n in range(0, len(some), batch)])
    np.testing.assert_allclose(ours, [by_networkx(graph, REGIONS) for graph in some], atol=1e-12)


def test_counts_too_large_for_single_precision_stay_exact():
    size, regions = 331, pd.DataFrame({"name": range(331)})
    graph = nx.complete_graph(size)
    graph.remove_edge(0, 1)
    pairs, triples = size * (size - 1) / 2, size * (size - 1) * (size - 2) / 2
    closed = (triples - 3 * (size - 2)) / (triples - 2 * (size - 2))
    expected = [1 - 1 / pairs, closed, 1 + 1 / pairs]
    np.testing.assert_allclose(measured([graph], regions)[0], expected, rtol=1e-13)


def test_each_column_of_groups_gets_one_assortativity():
    assert Measures(REGIONS).names[3:] == ["assortativity by hemisphere", "assortativity by lobe"]
    assert Measures(REGIONS[["name"]]).names == ["density", "transitivity", "mean path length"]


def test_density_counts_observed_pairs_only_and_nothing_observed_measures_nothing():
    present = torch.tensor([[1.0, 0, 0], [0, 0, 0]])
    values = Measures(pd.DataFrame({"name": list("abc")}))(present, torch.tensor([2, 0]))
    assert values[0].tolist() == [0.5, 0, 1]
    assert values[1].isnan().all()


def directed_measures(matrix, family):
    measures = FamilyMeasures(REGIONS, find_family(family), directed=True)
    values = to_pairs(torch.tensor(matrix[None], dtype=torch.float32), directed=True)
    row = measures(values, torch.ones_like(values, dtype=torch.bool))[0]
    return dict(zip(measures.names, row.tolist(), strict=True))


def test_a_directed_graph_has_networkxs_density_and_reciprocity_and_undirected_paths():
    graph = nx.gnp_random_graph(SIZE, 0.2, seed=0, directed=True)
    found = directed_measures(nx.to_numpy_array(graph), "binary")
    assert found.pop("density") == pytest.approx(nx.density(graph))
    assert found.pop("reciprocity") == pytest.approx(nx.reciprocity(graph))
    assert list(found.values()) == pytest.approx(by_networkx(graph.to_undirected(), REGIONS)[1:])


def test_each_measure_of_weights_is_what_its_name_says():
    matrix = np.random.default_rng(0).normal(size=(SIZE, SIZE))
    np.fill_diagonal(matrix, np.nan)
    is_edge = ~np.isnan(matrix)
    weights = matrix[is_edge]
    expected = {
        "mean weight": weights.mean(),
        "spread of weights": weights.std(),
        "spread of strengths": np.nanmean(np.hstack([matrix, matrix.T]), 1).std(),
        "reciprocity": np.corrcoef(weights, matrix.T[is_edge])[0, 1],
    }
    for column in ("hemisphere", "lobe"):
        members = pd.get_dummies(REGIONS[column]).to_numpy()
        within = (members @ members.T)[is_edge]
        expected[f"segregation by {column}"] = weights[within].mean() - weights[~within].mean()
    assert directed_measures(matrix, "continuous") == pytest.approx(expected, abs=1e-6)
