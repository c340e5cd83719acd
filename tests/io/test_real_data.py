"""Real cohorts and real files load to the figures that their sources give."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rdata
import scipy.io

import nrr_torch as nrr
from nrr_torch.cohort.describe import describe
from tests.io.writers import noted, refused, same


def hollow(matrix):
    return [matrix * (1 - np.eye(len(matrix)))]


def test_mrn114(data):
    cohort = nrr.load(data / "mrn114/brain_binary_IQ.RData", regions=data / "mrn114/regions.csv")
    facts = describe(cohort)
    assert cohort.networks.shape == (114, 68, 68)
    assert (cohort.family, cohort.directed) == ("binary", False)
    assert (facts["edges"], facts["never_present"], facts["always_present"]) == (89_647, 603, 357)
    assert cohort.traits["FSIQ"].agg(["min", "max", "nunique"]).tolist() == [86, 144, 48]
    assert list(cohort.regions) == ["name", "hemisphere", "lobe", "x", "y", "z"]


@pytest.mark.slow
def test_mrn114_counts(data):
    root = data / "mrn114_counts"
    cohort = nrr.load(root / "graphs", root / "MRN114.csv", data / "atlas/Desikan.csv")
    facts = describe(cohort)
    assert cohort.networks.shape == (114, 70, 70)
    assert (cohort.family, cohort.networks.max()) == ("count", 62_340)
    assert cohort.networks[cohort.networks > 0].median() == 885
    assert (facts["never_present"], facts["always_present"]) == (448, 292)
    lonely = cohort.networks[cohort.traits.index.get_loc("M87153569")].sum(0) == 0
    assert (lonely.nonzero().ravel() + 1).tolist() == [34, 69]
    assert cohort.regions["name"][35] == "R_white_matter"
    assert cohort.traits["Sex"].value_counts().to_dict() == {0: 50, 1: 64}
    assert cohort.traits[["CCI", "CAQ"]].isna().sum().tolist() == [1, 1]
    assert noted(cohort, "M87114708, M87126413, M87140536, M87145114, M87145511, M87165975")
    paper = nrr.load(data / "mrn114/brain_binary_IQ.RData")
    assert cohort.traits["FSIQ"].tolist() == paper.traits["FSIQ"].tolist()


def test_pixar(data):
    features = data / "pixar/MAIN_BASC064_subsamp_features.npz"
    refused("--by-position", features, data / "pixar/participants.tsv")
    cohort = nrr.load(features, data / "pixar/participants_feature_order.csv", by_position=True)
    assert (cohort.networks.shape, cohort.family) == ((155, 64, 64), "continuous")
    pairs = cohort.networks.numpy()[:, *np.tril_indices(64, -1)]
    np.testing.assert_array_equal(pairs, np.load(features)["a"].astype(np.float32))
    assert list(cohort.traits.index[[0, 33]]) == ["sub-pixar123", "sub-pixar001"]
    assert (cohort.traits["Age"] >= 18).tolist() == [True] * 33 + [False] * 122


def test_mice(data):
    root = data / "mice"
    cohort = nrr.load(root, root / "participants.csv", root / "blocks.csv")
    edges = (cohort.networks > 0).sum((1, 2)) // 2
    assert (cohort.networks.shape, cohort.directed) == ((32, 332, 332), False)
    assert (edges.min(), edges.max(), cohort.networks.max()) == (26_802, 40_095, 161_176)
    assert cohort.traits.value_counts(["genotype", "sex"]).tolist() == [4] * 8
    assert cohort.regions["hemisphere"].tolist() == ["L"] * 166 + ["R"] * 166


@pytest.mark.slow
def test_celegans(data):
    book = data / "celegans/synapse_count_matrices.xlsx"
    cohort = nrr.load(book, data / "celegans/ages.csv", transpose=True, shared_labels=True)
    assert (cohort.networks.shape, cohort.directed, cohort.family) == ((8, 180, 180), True, "count")
    isolated = (cohort.networks.sum(1) + cohort.networks.sum(2) == 0).sum(1)
    assert isolated.tolist() == [19, 18, 18, 12, 7, 6, 0, 0]
    assert cohort.traits["age_hours"].tolist() == [0, 5, 8, 16, 23, 27, 50, 50]
    cells = pd.read_excel(book, "Dataset8", header=None).iloc[4:184, 3:].to_numpy(float)
    np.testing.assert_array_equal(cohort.networks[7], cells.T)


def test_mrtrix(data):
    upper = np.loadtxt(data / "formats/mrtrix/out.csv")
    same(nrr.load(data / "formats/mrtrix/out.csv"), [upper + upper.T])


def test_fsl(data):
    root = data / "formats/fsl"
    refused("--symmetrize", root)
    cohort = nrr.load(root, symmetrize="sum")
    raw = np.array([np.loadtxt(path) for path in sorted(root.glob("*/fdt_network_matrix"))])
    same(cohort, raw + raw.transpose(0, 2, 1))
    assert list(cohort.traits.index) == ["100206", "100307"]
    with pytest.warns(nrr.NrrWarning, match="nearly complete"):
        nrr.load(root, symmetrize="mean", threshold=0)


def test_brainnet(data):
    root = data / "formats/brainnet"
    cohort = nrr.load(root / "Edge_AAL90_Weighted.edge", regions=root / "Node_AAL90.node")
    same(cohort, hollow(np.loadtxt(root / "Edge_AAL90_Weighted.edge")))
    for size, name in ((90, "Node_AAL90.node"), (68, "Desikan-Killiany68.node")):
        regions = nrr.load(np.ones((size, size)), regions=root / name).regions
        cells = np.loadtxt(root / name, str, skiprows=1)
        assert regions["name"].tolist() == cells[:, 5].tolist()
        np.testing.assert_array_equal(regions[["x", "y", "z"]], cells[:, :3].astype(float))


def test_nbs(data):
    root = data / "formats/nbs"
    with pytest.warns(nrr.NrrWarning, match="designMatrix.txt is not a network") as caught:
        cohort = nrr.load(root, regions=[root / "nodeLabels.txt", root / "COG.txt"])
    assert len(caught) == 1
    same(cohort, [hollow(np.loadtxt(root / f"matrices/subject{n}.txt"))[0] for n in (18, 19)])
    assert cohort.regions["name"].tolist() == (root / "nodeLabels.txt").read_text().split()
    np.testing.assert_array_equal(cohort.regions[["x", "y", "z"]], np.loadtxt(root / "COG.txt"))
    refused("27 rows", root / "matrices", root / "designMatrix.txt", by_position=True)


def test_ndmg(data):
    (path,) = (data / "formats/ndmg").iterdir()
    expected = np.zeros((70, 70))
    for source, target, weight in np.loadtxt(path):
        expected[int(source) - 1, int(target) - 1] = weight
    same(nrr.load(path), [expected + expected.T])


def test_matlab(data):
    root = data / "formats/matlab"
    raw = scipy.io.loadmat(root / "DTI_CM.mat")["sc"]
    same(nrr.load(root / "DTI_CM.mat", directed=True), hollow(raw))
    cohort = nrr.load(root / "hcp_structural_data.mat")
    struct = scipy.io.loadmat(root / "hcp_structural_data.mat")["sc"][0, 0]
    same(cohort, hollow(struct["strucMatrix_ctx"]))
    assert cohort.regions["name"].tolist() == [c[0] for c in struct["strucLabels_ctx"].ravel()]


def test_files_that_hold_no_connectivity_are_refused(data):
    refused("testfile1.mat holds no connectivity data", data / "formats/matlab/testfile1.mat")
    refused("ptseries.nii is not a connectivity matrix", data / "formats/cifti/*.nii")


def test_nbr_s_wide_tables(data):
    cohort = nrr.load(data / "nbr/frontal2D.rda")
    assert cohort.networks.shape == (48, 28, 28) and list(cohort.traits) == ["Group", "Sex", "Age"]
    with warnings.catch_warnings(action="ignore"):
        (table,) = rdata.read_rda(data / "nbr/frontal2D.rda").values()
    pairs = cohort.networks.numpy()[:, *np.tril_indices(28, -1)]
    np.testing.assert_array_equal(pairs, table.iloc[:, 3:].to_numpy(np.float32))
    assert cohort.regions["name"][:3].tolist() == ["FAG", "FAD", "F1G"]
    voles = nrr.load(data / "nbr/voles.rda", repeats=True)
    assert voles.networks.shape == (96, 16, 16) and voles.traits["subject"].nunique() == 32
    assert voles.networks.isnan().any(2).any(1).sum() == 4


@pytest.mark.parametrize(
    ("name", "shape"), [("abide", (875, 88)), ("rats", (343, 58)), ("schizophrenia", (27, 74))]
)
def test_cohorts_of_vectors(data, name, shape):
    files = [data / name / each for each in ("networks.npz", "subjects.csv", "regions.csv")]
    with warnings.catch_warnings(action="error"):
        cohort = nrr.load(*files, vector_order="lower")
    assert cohort.networks.shape[:2] == shape
    assert noted(cohort, "scans of 94 subjects") == (name == "rats")
    with warnings.catch_warnings(action="error"), pytest.raises((nrr.NrrError, nrr.NrrWarning)):
        nrr.load(*files, vector_order="upper")
