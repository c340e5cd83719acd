"""Graph measures, against NetworkX's, which share the Brain Connectivity Toolbox's definitions."""

import networkx as nx
import numpy as np
import pytest
import statsmodels.api as sm
import torch

import nrr_torch as nrr
from nrr_torch.graphs import definitions
from tests import planted, small

SYSTEM = np.arange(14) % 3
MEMBERS = torch.eye(3)[SYSTEM]


@pytest.mark.parametrize("directed", [False, True])
@pytest.mark.parametrize("density", [0.08, 0.2, 0.6])
def test_the_binary_measures_are_networkx_s(directed, density):
    graphs = [nx.gnp_random_graph(14, density, seed, directed) for seed in range(4)]
    binary = torch.tensor(np.array([nx.to_numpy_array(graph) for graph in graphs])).float()
    communities = [np.flatnonzero(code == SYSTEM).tolist() for code in range(3)]

    def efficiency(graph):
        lengths = [n for _, to in nx.shortest_path_length(graph) for n in to.values() if n]
        return sum(1 / length for length in lengths) / (14 * 13)

    def participation(graph):
        shares = [np.bincount(SYSTEM[list(graph[v])]) / len(graph[v]) for v in graph if graph[v]]
        return sum(1 - np.square(of_region).sum() for of_region in shares) / 14

    for ours, theirs in [
        (definitions.global_efficiency(binary), efficiency),
        (definitions.clustering(binary), nx.average_clustering),
        (
            definitions.modularity(binary, MEMBERS),
            lambda g: nx.community.modularity(g, communities),
        ),
        (definitions.participation(binary, MEMBERS), participation),
    ]:
        np.testing.assert_allclose(ours, [theirs(graph) for graph in graphs], atol=1e-6)


@pytest.fixture(scope="module")
def fit():
    """Edges within the systems weaken with age."""
    cohort = planted.with_age(60, size=0, sex=np.resize(["f", "m"], 60))
    within = torch.block_diag(*[1 - torch.eye(4)] * 3)
    age = torch.tensor(cohort.traits["age"].to_numpy()).float()
    cohort.networks += within * (4 - age[:, None, None] / 20)
    return planted.fit(cohort, "age", adjust="sex")


def test_a_scan_s_measures_ignore_negative_weights_and_average_over_the_densities(fit):
    matrix = fit.cohort.networks[3].numpy().clip(0)
    row = fit.measures(densities=[0.1, 0.2, 0.4], by="scan").iloc[3]
    same = np.equal.outer(np.arange(12) // 4, np.arange(12) // 4)
    within = matrix[same & ~np.eye(12, dtype=bool)].mean()
    assert row["strength"] == pytest.approx(matrix.sum(0).mean())
    assert row["segregation"] == pytest.approx(1 - matrix[~same].mean() / within)
    weights = np.sort(matrix[np.triu_indices(12, 1)])[::-1]
    graphs = [nx.from_numpy_array(matrix >= weights[count - 1]) for count in (7, 13, 26)]
    area = np.trapezoid([nx.global_efficiency(graph) for graph in graphs], [0.1, 0.2, 0.4])
    assert row["global efficiency"] == pytest.approx(area / 0.3)


def test_each_measure_is_regressed_with_the_fit_s_confounds_and_a_user_s_joins_them(fit):
    table = fit.measures({"one edge": lambda matrix: matrix[0, 11]}).set_index("measure")
    traits = fit.cohort.traits
    design = sm.add_constant(np.c_[traits["age"], traits["sex"] == "m"])
    result = sm.OLS(fit.measures(by="scan")["segregation"].to_numpy(), design).fit(cov_type="HC2")
    span = np.diff(np.percentile(traits["age"], [10, 90]))[0]
    assert table.loc["segregation", "effect"] == pytest.approx(result.params[1] * span)
    assert table.loc["segregation", "t"] == pytest.approx(result.tvalues[1])
    assert table.loc["modularity", "p"] < 0.001 < 0.05 < table.loc["one edge", "p"]
    assert len(fit.measures(by="density").query("measure == 'clustering'")) == 6


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda matrix: 1 / 0, "'mine' failed for p0000: ZeroDivisionError"),
        (lambda matrix: np.nan if matrix[0, 11] > 0 else 1, "'mine' is nan for p00"),
        (lambda matrix: matrix.sum(0), r"'mine' must give one number.*shape \(12,\)"),
        (len, "'mine' is the same in every scan"),
    ],
)
def test_a_user_s_measure_that_cannot_be_tested_is_named(fit, function, cause):
    with pytest.raises(nrr.NrrError, match=cause):
        fit.measures({"mine": function})


def test_binary_networks_are_measured_as_they_are_in_the_mean_network_s_communities():
    fit = small.fit(nrr.Cohort(small.networks(), {"age": small.ages()}), backend="torch")
    expected = [nx.average_clustering(nx.from_numpy_array(one)) for one in small.networks()]
    np.testing.assert_allclose(fit.measures(by="scan")["clustering"], expected, atol=1e-6)
    with pytest.raises(nrr.NrrError, match="binary already"):
        fit.measures(densities=[0.1])


def test_the_share_of_edges_that_a_scan_lacks_is_a_confound_of_its_measures():
    cohort = planted.with_age(60, size=0)
    age = cohort.traits["age"].to_numpy()
    rng = np.random.default_rng(0)
    chance = (age / age.max() + rng.random(60))[:, None, None] / 4
    lacking = np.triu(rng.random((60, 12, 12)) < chance, 1)
    cohort.networks[torch.tensor(lacking | lacking.swapaxes(1, 2))] = torch.nan
    fit = planted.fit(cohort, "age")
    design = sm.add_constant(np.c_[age, lacking.sum((1, 2))])
    result = sm.OLS(fit.measures(by="scan")["clustering"].to_numpy(), design).fit(cov_type="HC2")
    t = fit.measures().set_index("measure").loc["clustering", "t"]
    assert t == pytest.approx(result.tvalues[1])


def test_measures_have_no_test_if_one_group_alone_lacks_a_region():
    cohort = planted.with_age(60, size=0, sex=np.resize(["f", "m"], 60))
    cohort.networks[::2, 0, 1:] = cohort.networks[::2, 1:, 0] = torch.nan
    fit = planted.fit(cohort, "sex")
    with pytest.warns(nrr.NrrWarning, match="share of edges that a scan lacks"):
        assert fit.measures()["p"].isna().all()
