import csv
import html
import re
from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nrr_torch as nrr
from nrr_torch.models.latent.model import CalibratedModel
from nrr_torch.report import explorer, levels, page, tables, wording
from nrr_torch.report.levels import EDGES, Answer, drawn_contrasts
from nrr_torch.results.results import analysis_of
from tests import small
from tests.report.cases import AWKWARD, with_findings, without_figures

pytestmark = pytest.mark.slow


@pytest.fixture
def words(monkeypatch):
    """A fit's page as plain text. The figures, which take most of the time, are not drawn."""
    without_figures(monkeypatch)

    def read(fit):
        body = page.render_page(fit).partition("<main>")[2].partition("</main>")[0]
        return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())

    return read


def test_the_page_opens_with_the_warning_the_answer_and_the_verdict(study, words):
    text, found = words(study), study.trends()["found"].sum()
    in_order = [
        "permuted trait about as often",
        f"Provisional. {found} of 190 edges",
        "has not converged",
        *study.diagnostics().problems,
        "as x goes from 2 to 14",
        "Whole brain: is",
        "Blocks: in",
        "Regions: where",
        "Subnetworks: which",
        "Edges: which",
        "The surest edges",
        "The cohort, as it was read",
        "Subjects 60",
        "Subjects inside the interval",
        "2 chains of 160 sweeps",
        "dropped 100 warm-up sweeps, and kept 30 draws a chain, one every 2 sweeps",
        "Wang, Durante, Jung and Dunson (2017)",
    ]
    places = [text.index(part) for part in in_order]
    assert places == sorted(places)


def test_a_converged_run_of_the_default_model_carries_no_warning(study, words, monkeypatch):
    fit = copy(study)
    verdict = replace(study.diagnostics(), problems=(), advice="")
    fit.diagnostics = lambda: verdict
    posterior = analysis_of(study).posterior
    monkeypatch.setitem(vars(posterior), "model", CalibratedModel(posterior.problem))
    text = words(fit)
    assert "The chains agree" in text
    assert CalibratedModel.description in text
    assert not re.search("Warning|Provisional|not converged", text)


def test_a_null_result_does_not_claim_that_the_intervals_bound_the_effect(study):
    without = wording.terms(Answer.of(with_findings(study, 0)))
    with_one = wording.terms(Answer.of(with_findings(study, 1)))
    assert "may understate" in without and "associations" not in without
    assert "may understate" not in with_one and "associations" in with_one


def test_without_findings_nothing_is_called_one(nothing, words):
    text = words(nothing)
    assert "No edge, region or block was found to change with x." in text
    assert "does not show that there is no effect" in text
    assert text.count("Not a finding.") == 9
    assert not re.search("Finding:|The surest", text)


def test_the_answer_gives_the_numbers_of_the_finding(study):
    fit = with_findings(study, 1)
    (row,) = fit.trends().query("found").itertuples()
    sentence = wording.about(Answer.of(fit), EDGES)
    assert wording.headline(Answer.of(fit)).startswith(
        "1 of 190 edges, 0 of 20 regions and 0 of 16"
    )
    assert f"{row.source_name} and {row.target_name}" in sentence
    assert f"{row.effect:+.3f} (95% interval {row.low:+.3f} to {row.high:+.3f})" in sentence


def test_a_long_table_keeps_the_findings_and_says_that_it_is_cut(study, words, monkeypatch):
    monkeypatch.setattr(explorer, "MOST_ROWS", 12)
    fit = with_findings(study, 10)
    rows = tables.level_table(Answer.of(fit), EDGES, 12).rows
    assert [row[2] != "no" for row in rows] == [True] * 10 + [False] * 2
    assert "the 12 surest of 190" in words(fit)


def test_the_table_holds_the_numbers_of_trends(study):
    table = study.trends().set_index(["source_name", "target_name"])
    columns = ["effect", "low", "high", "at_p10", "at_p90", "doubt", "q", "p_permutation"]
    rows = tables.level_table(Answer.of(study), EDGES, 190).rows
    expected = table.loc[[row[:2] for row in rows], columns]
    cells = [[0 if cell == "<0.001" else cell for cell in row[3:11]] for row in rows]
    np.testing.assert_allclose(np.array(cells, float), expected, atol=5.1e-4)


def test_an_interaction_is_told_as_a_gap_and_its_main_effects_as_averages(crossed, words):
    text, (row, *_) = (
        words(crossed),
        Answer.of(crossed.select("age:group")).tables[EDGES].itertuples(),
    )
    assert (row.source_name, row.shape) == ("a", "fall")
    for part in (
        "were found to change differently with age in group well than in </script>ill",
        "The gap is the weight in group well, less that in </script>ill",
        f"from a to {row.target_name}: its gap falls, from {row.at_p10:.3f} to {row.at_p90:.3f}",
        "It is averaged over the cohort's group",
    ):
        assert part in text


def test_of_too_many_contrasts_every_term_keeps_one(crossed, monkeypatch):
    monkeypatch.setattr(levels, "MOST_CONTRASTS", 2)
    assert len(drawn_contrasts(crossed)) == 3
    traits = {"site": np.array(list("ABC")).repeat(6), "age": small.ages()[::-1]}
    fit = small.fit(nrr.Cohort(small.networks(), traits), trait=["site", "age"], backend="torch")
    assert [analysis_of(one).contrast.name for one in drawn_contrasts(fit)] == ["site", "age"]


@pytest.mark.parametrize(
    ("most", "expected"),
    [
        (2, ["D vs A", ""]),
        (3, ["D vs A", "D vs C", ""]),
        (5, ["B vs A", "D vs A", "D vs B", "D vs C", ""]),
    ],
)
def test_of_too_many_contrasts_those_with_the_most_findings_are_drawn(most, expected, monkeypatch):
    """Age, whose label is "", has no findings. Of equals, the earlier is drawn."""
    findings = {"D vs A": 9, "D vs C": 5, "D vs B": 2}

    def table(fit, fdr):
        count = findings.get(analysis_of(fit).contrast.label, 0)
        return pd.DataFrame({"found": np.arange(10) < count})

    for level in ("trends", "blocks", "regions"):
        monkeypatch.setattr(nrr.Fit, level, table)
    monkeypatch.setattr(levels, "MOST_CONTRASTS", most)
    traits = {"site": np.resize(list("ABCD"), small.SUBJECTS), "age": small.ages()}
    cohort = nrr.Cohort(small.networks(), traits)
    fit = small.fit(cohort, trait=["site", "age"], backend="torch", warmup=1, draws=1)
    assert [analysis_of(drawn).contrast.label for drawn in drawn_contrasts(fit)] == expected


def test_a_page_that_lacks_some_curves_says_so(study, words, monkeypatch):
    assert "To keep this file small" not in words(study)
    monkeypatch.setattr(explorer, "ITEM_BYTES", 1)
    monkeypatch.setattr(explorer, "MOST_ROWS", 100)
    assert "it holds the curves of the 100 surest of 190 edges" in words(study)


@pytest.mark.filterwarnings("error")
def test_the_barest_run_has_a_report(tmp_path):
    """One draw, one pair that is present once, a two-level trait and a subject never observed."""
    edges = np.zeros((18, 2, 2))
    edges[0] = np.nan
    edges[1] = 1
    cohort = nrr.Cohort(edges, {"ill": np.arange(18) % 2})
    with pytest.warns(nrr.NrrWarning, match="17 unusual networks"):
        small.fit(cohort, chains=1, draws=1, out=tmp_path)
    text = (tmp_path / "report.html").read_text("utf-8")
    assert "1 chain of 12 sweeps" in text
    assert "no edge was observed" in text
    assert not re.search(
        r"\bnan\b|Blocks|R-hat and effective", re.sub('(?s)src="[^"]*"|<script.*', "", text)
    )


def test_awkward_names_stay_text_in_the_page_and_in_the_csv_files(awkward_run):
    text = (awkward_run / "report.html").read_text("utf-8")
    assert text.count("<script") == text.count("</script") == 1
    assert all(name in html.unescape(text) for name in AWKWARD)
    assert "window.ran = 1&lt;/script&gt;&lt;!--0: the network is empty" in text
    for name in ("edges.csv", "blocks.csv"):
        with (awkward_run / name).open(newline="", encoding="utf-8") as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert "'=SUM(A1)" in cells
        assert not any(cell.startswith("=") for cell in cells)


def test_the_report_goes_where_it_is_told_and_over_nothing_else(study, words, tmp_path):
    assert study.report(str(tmp_path / "new/x.html")).is_file()
    assert study.report(tmp_path) == tmp_path / "report.html"
    (table := tmp_path / "edges.csv").write_text("mine")
    with pytest.raises(nrr.NrrError, match=r"does not end in \.html"):
        study.report(table)
    with pytest.raises(nrr.NrrError, match="Cannot write"):
        study.report(table / "report.html")
    assert table.read_text() == "mine"
    assert {path.name for path in tmp_path.iterdir()} == {"new", "report.html", "edges.csv"}
