from io import StringIO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.cli import main
from tests import small

pytestmark = pytest.mark.slow

NAMES = ["=SUM(A1)", "1", "0", "front", *"efgh"]
BAND = ["mean", "low", "high"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Directed, with two traits, and with names that could be misread."""
    folder, rng = tmp_path_factory.mktemp("run"), np.random.default_rng(0)
    traits = {"age": small.ages(), "a=b": rng.normal(size=18), "sex": ["F", "M"] * 9}
    regions = pd.DataFrame({"name": NAMES, "lobe": ["front"] * 4 + ["back"] * 4})
    cohort = nrr.Cohort(rng.random((18, 8, 8)) < 0.5, traits, regions=regions, directed=True)
    small.fit(cohort, trait=["age", "a=b"], adjust="sex", backend="torch", out=folder)
    return folder


def printed(capsys, command, run, words):
    assert main([command, str(run), *words.split()]) == 0
    return pd.read_csv(StringIO(capsys.readouterr().out))


def test_each_row_is_the_librarys_prediction_for_its_point_and_direction(run, capsys):
    table = printed(capsys, "predict", run, "--at age=10 --at sex=M --at a=b=-0.25 --at age=20")
    expected = nrr.open_run(run).predict({"age": [10, 20], "sex": "M", "a=b": -0.25})
    assert len(table.drop_duplicates(["at_age", "source", "target"])) == len(table) == 2 * 56
    assert set(table["at_sex"]) == {"M"} and set(table["at_a=b"]) == {-0.25}
    places = (table["at_age"] // 10 - 1, table["source"], table["target"])
    for name, values in expected._asdict().items():
        np.testing.assert_allclose(table[name], values.numpy()[places], rtol=1e-5)
    assert set(table.query("source == 0")["source_name"]) == {"'=SUM(A1)"}


@pytest.mark.parametrize(
    ("words", "a", "b", "at"),
    [
        ("--source lobe=front --target back", [0, 1, 2, 3], [4, 5, 6, 7], None),
        ("--source 0 --source =SUM(A1) --target name=front", [2, 0], 3, None),
        ("--source e --target f --at age=9 --at sex=F", 4, 5, {"age": 9, "sex": "F"}),
    ],
)
def test_a_trajectory_is_the_librarys_and_numbers_are_names(run, capsys, words, a, b, at):
    table = printed(capsys, "trajectory", run, f"--trait age {words}")
    expected = nrr.open_run(run).select("age").trajectory(a, b, at=at)
    np.testing.assert_allclose(table[["x", *BAND]], expected, rtol=1e-5)


def test_the_figure_is_drawn_beside_the_table(run, capsys, tmp_path):
    path = tmp_path / "new" / "curve.SVG"
    words = ["--trait", "age", "--source", "back", "--target", "back", "--figure", str(path)]
    assert main(["trajectory", str(run), *words]) == 0
    assert capsys.readouterr().out.startswith("x,mean,low,high")
    assert "back" in "".join(ElementTree.parse(path).getroot().itertext())


@pytest.mark.filterwarnings("always::nrr_torch.NrrWarning")
def test_the_warning_outside_the_range_stays_out_of_the_table(run, capsys):
    assert main(["predict", str(run), "--at", "age=99"]) == 0
    out, err = capsys.readouterr()
    assert "outside the observed range" in err and len(out.splitlines()) == 1 + 56


@pytest.mark.filterwarnings("always::nrr_torch.NrrWarning")
@pytest.mark.parametrize("converged", [False, True])
@pytest.mark.parametrize(
    "words", ["predict --at age=9", "trajectory --trait age --source e --target f"]
)
def test_an_answer_repeats_that_the_fit_has_not_converged(
    run, capsys, monkeypatch, words, converged
):
    if converged:
        monkeypatch.setattr("nrr_torch.results.diagnostics._problems", lambda *_: [])
    command, *rest = words.split()
    assert main([command, str(run), *rest]) == 0
    out, err = capsys.readouterr()
    assert err.count("Warning: NOT CONVERGED") == (not converged) and "CONVERGED" not in out


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("predict --at 8", "NAME=VALUE"),
        ("predict --at aeg=8", "age, a=b, sex"),
        ("predict --at age=8,30", "one number"),
        ("predict --at age=nan", "finite"),
        ("predict --at sex=X", "level of sex"),
        ("trajectory --source e --target f", "--trait"),
        ("trajectory --trait age --source bakc --target f", "back"),
        ("trajectory --trait age --source front --target f", "more than one column"),
        ("trajectory --source e --target f --figure x.jpg", "svg, pdf, png"),
        ("trajectory --source e --target f --figure x.svg --at age=9", "whole range"),
    ],
)
def test_bad_input_prints_its_cause_and_no_table(run, capsys, words, cause):
    command, *rest = words.split()
    assert main([command, str(run), *rest]) == 2
    out, err = capsys.readouterr()
    assert cause in err and not out
