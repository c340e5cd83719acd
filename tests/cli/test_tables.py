import io
import re
import shutil

import networkx
import numpy as np
import pandas as pd
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from tests import small
from tests.results.test_levels import AGE, ARM, SHORT, edges
from tests.run.test_released import RELEASED

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:NOT CONVERGED")]
NAMES = ["007", "1e3", "NA", "left, upper", 'a "b"', "<x>&", "é", "area #1", "=1+1", "TRUE"]
PLACES = np.arange(30.0).reshape(10, 3) - 9.5


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    regions = pd.DataFrame(PLACES, columns=[*"xyz"]).assign(name=NAMES, lobe=[*"aaaaabbbbb"])
    traits = {"../age": AGE, "arm": ARM}
    cohort = nrr.Cohort(to_matrices(torch.tensor(edges())), traits, regions=regions)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(nrr.Fit, "report", lambda *_: None)
        small.fit(cohort, trait=[*traits], out=(folder := tmp_path_factory.mktemp("run")), **SHORT)
    return folder


def test_the_command_prints_the_runs_files_and_takes_other_thresholds(run, capsys):
    for name in ("omnibus", "blocks", "regions", "subnetworks", "edges"):
        assert main(["table", str(run), name]) == 0
        assert capsys.readouterr().out.encode() == (run / f"{name}.csv").read_bytes()
    assert main(["table", str(run), "subnetworks", "--edge-p=0.2", "--together", "--by-edge"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert set(table["direction"]) == {"both"} and 1.2 < table["t"].abs().min() < 2
    assert main(["table", str(run), "subnetworks", "--fdr=0.1"]) == 2
    assert "--fdr does not apply" in capsys.readouterr().err


def test_our_reader_reads_each_exported_network_back(run, capsys):
    assert main(["export", str(run)]) == 0
    folder, table = run / "exported-networks", nrr.open_run(run).select("../age").trends()
    assert sorted(capsys.readouterr().out.split()) == sorted(map(str, folder.iterdir()))
    expected = {
        "effects": table["effect"],
        "findings": table["effect"] * table["found"],
        "subnetworks": table["t"] * table["component"].between(1, 2),
    }
    names = {
        "csv": [name.replace("=", "'=") for name in NAMES],
        "edge": [name.translate(str.maketrans(' #"', "___")) for name in NAMES],
        "graphml": NAMES,
    }
    for name, values in expected.items():
        for form in names:
            regions = folder / "age.node" if form == "edge" else None
            signed = {"weight": "t" if name == "subnetworks" else "effect"}
            options = signed if form == "graphml" else {}
            read = nrr.load(folder / f"age-{name}.{form}", regions=regions, **options)
            np.testing.assert_allclose(to_pairs(read.networks)[0], values, rtol=1e-5)
            assert read.regions["name"].tolist() == names[form]
    nodes = np.loadtxt(folder / "age.node", usecols=range(5), encoding="utf-8")
    np.testing.assert_array_equal(nodes[:, :4], np.c_[PLACES, np.repeat([1, 2], 5)])
    graph = networkx.read_graphml(folder / "arm-b-vs-a-findings.graphml")
    assert graph.nodes["7"]["nrr_shape"] == graph.edges["7", "3"]["shape"] == "lower"
    assert graph.edges["7", "3"]["weight"] == -graph.edges["7", "3"]["effect"] > 0
    text = (folder / "arm-b-vs-a-findings.graphml").read_text("utf-8")
    assert ">true<" in text and not re.search(">(True|False)<", text)


@pytest.mark.filterwarnings("ignore:Every network is symmetric")
@pytest.mark.parametrize("name", ["format-2-weighted", "format-2-counts"])
def test_a_released_run_exports_with_its_direction_and_without_coordinates(name, tmp_path):
    fit = nrr.open_run(RELEASED / name)
    with pytest.warns(nrr.NrrWarning, match=r"No \.node file"):
        paths = fit.export(tmp_path)
    effects = fit.trends()["effect"].to_numpy()
    for path in paths[:9]:
        read = nrr.load(path, directed=fit.cohort.directed, family="continuous")
        values = to_pairs(read.networks, read.directed)[0]
        if "effects" in path.name:
            np.testing.assert_allclose(values, effects[: len(values)], rtol=1e-5)
        assert read.networks.shape == (1, 6, 6)


def test_a_users_own_regions_file_in_the_folder_is_never_replaced(run, tmp_path, monkeypatch):
    monkeypatch.setattr(nrr.Fit, "report", lambda *_: None)
    for folder in (tmp_path, shutil.copytree(run, tmp_path / "old")):
        (folder / "regions.csv").write_text("name,lobe\n")
        with pytest.warns(nrr.NrrWarning, match="regions.csv is not the run's"):
            small.fit(out=folder, overwrite=True, backend="torch")
        assert (folder / "regions.csv").read_text() == "name,lobe\n"
