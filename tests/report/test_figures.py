import warnings
from io import BytesIO
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text

import nrr_torch as nrr
from nrr_torch import report
from nrr_torch.report import outline
from nrr_torch.report.gallery import findings_gallery, gallery
from nrr_torch.report.levels import Answer
from nrr_torch.report.order import keep_apart, order_regions
from tests import planted
from tests.report.cases import AWKWARD, with_findings, with_regions

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")


def texts(ax):
    return [text.get_text() for text in ax.findobj(Text) if text.get_text()]


def line(ax, label):
    (found,) = [each for each in ax.lines if each.get_label() == label]
    return found.get_xydata()


@pytest.mark.slow
@pytest.mark.parametrize("name", report.__all__)
def test_each_figure_draws_on_the_axes_given_and_saves_as_svg_and_pdf(name, study):
    ax, other = Figure(figsize=(10, 5)).subplots(1, 2)
    given = (study, "left", "right") if name == "plot_trajectory" else (study,)
    if name == "plot_heterogeneity":
        given = planted.fit(planted.with_age(site=np.resize(["a", "b"], 60)), "age"), "site"
    assert getattr(report, name)(*given, ax=ax) is ax
    assert ax.has_data()
    assert not other.has_data()
    assert not ax.axison or (ax.get_xlabel() and ax.get_ylabel())
    other.remove()
    for kind, mark in (("svg", b"<svg"), ("pdf", b"%PDF")):
        ax.figure.savefig(file := BytesIO(), format=kind)
        assert mark in file.getvalue()[:400]


def test_the_brain_joins_the_coordinates_of_the_findings(study):
    fit = with_findings(study, 5)
    ax = report.plot_brain(fit, view="side", names=False)
    (lines,) = [each for each in ax.collections if isinstance(each, LineCollection)]
    ends = fit.trends().query("found")[["source", "target"]].to_numpy()
    expected = fit.cohort.regions[["y", "z"]].to_numpy()[ends]
    assert sorted(np.array(lines.get_segments()).tolist()) == sorted(expected.tolist())
    assert ax.get_title().startswith("5 findings for x")


def test_a_picture_says_when_it_leaves_findings_out_and_when_the_run_has_not_converged(study):
    found = study.trends()["found"].sum()
    title = report.plot_circle(study).get_title()
    assert f"100 surest of {found} findings" in title
    assert "not converged" in title


@pytest.mark.parametrize("plot", [report.plot_brain, report.plot_circle])
def test_without_findings_the_candidates_are_called_candidates(plot, nothing):
    ax = plot(nothing)
    assert ax.get_title().startswith("No findings")
    assert [text.get_text() for text in ax.get_legend().texts] == ["candidate, not a finding"]


def test_the_matrix_puts_each_effect_and_each_finding_at_its_own_regions(study):
    fit = with_findings(study, 7)
    ax = report.plot_matrix(fit)
    # Left back, left front, right back, right front.
    order = [*range(5, 10), *range(5), *range(15, 20), *range(10, 15)]
    assert [label.get_text() for label in ax.get_yticklabels()][:2] == ["left back", "left front"]
    image, marks = ax.images[0].get_array(), {tuple(xy) for x in ax.lines for xy in x.get_xydata()}
    for row in fit.trends().itertuples():
        first, last = sorted((order.index(row.source), order.index(row.target)))
        assert image[last, first] == row.effect
        assert ((last, first) in marks) == row.found


def test_a_trajectory_shows_the_fits_curve_and_the_subjects_own_values(study):
    ax = report.plot_trajectory(study, "left", "right")
    x, mean = line(ax, "posterior mean").T
    curve = study.trajectory("left", "right", at=x)
    np.testing.assert_allclose(mean, curve["mean"])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*curve["low"], *curve["high"]}
    own = study.cohort.networks[:, :10, 10:].mean((1, 2))
    np.testing.assert_allclose(line(ax, "subjects"), np.c_[study.cohort.traits["x"], own], 1e-6)


@pytest.mark.slow
def test_an_interaction_is_drawn_as_a_curve_for_each_group(crossed):
    ax = report.plot_trajectory(crossed, "a", "back", by="group")
    assert [text.get_text().strip() for text in ax.get_legend().texts] == ["</script>ill", "well"]
    for group in ("</script>ill", "well"):
        x, mean = line(ax, f" {group}").T
        curves = crossed.trajectory("a", "back", at=x, by="group")
        np.testing.assert_allclose(mean, curves[curves["group"] == group]["mean"], atol=1e-6)


def test_a_check_plots_the_predicted_against_the_observed(study):
    ax = report.plot_check(study, "transitivity")
    for name, rows in study.checks().query("measure == 'transitivity'").groupby("predictor"):
        np.testing.assert_array_equal(line(ax, name), rows[["observed", "mean"]])


def test_a_trace_is_of_the_effect_in_the_table(study):
    ax = report.plot_trace(study, 3, 12)
    effect = study.trends().query("source == 12 and target == 3")["effect"].item()
    assert np.mean([each.get_ydata() for each in ax.lines]) == pytest.approx(effect, abs=1e-6)
    assert line(ax, "chain 1")[[0, -1], 0].tolist() == [102, 160]


def has_outline(ax):
    return any(isinstance(x, PathCollection) and len(x.get_paths()) > 1 for x in ax.collections)


@pytest.mark.slow
@pytest.mark.parametrize(("view", "direction"), [("top", "z"), ("side", "x"), ("back", "y")])
def test_the_outline_lies_where_nilearn_draws_it(view, direction, study):
    glass = pytest.importorskip("nilearn.plotting.glass_brain")
    ax = Figure().add_subplot()
    glass.plot_brain_schematics(ax, direction)
    theirs = [
        (x.get_transform() - ax.transData).transform(x.get_path().vertices) for x in ax.patches
    ]
    ours = [path.vertices for path in outline.brain_outline(view).get_paths()]
    np.testing.assert_allclose(np.concatenate(ours), np.concatenate(theirs), atol=1e-6)
    assert has_outline(report.plot_brain(study, view=view))


@pytest.mark.slow
@pytest.mark.parametrize(
    "move",
    [lambda p: p / 10, lambda p: p + 90, lambda p: p * [-1, 1, 1], lambda p: p * [1, 1, 0]],
    ids=["a mouse", "voxels", "mirrored", "flat"],
)
def test_other_coordinates_get_no_human_outline_and_no_millimetres(move, study):
    regions = study.cohort.regions.copy()
    regions[["x", "y", "z"]] = move(regions[["x", "y", "z"]])
    ax = report.plot_brain(with_regions(study, regions))
    assert not has_outline(ax)
    assert not {"L", "R", "20 mm"} & set(texts(ax))


def test_without_nilearn_the_brain_is_a_plain_projection(study, monkeypatch):
    monkeypatch.setattr(outline, "find_spec", lambda name: None)
    ax = report.plot_brain(study)
    assert not has_outline(ax)
    assert {"L", "R", "20 mm"} <= set(texts(ax))


def test_a_region_without_a_place_turns_the_brain_into_a_circle(study):
    regions = study.cohort.regions.copy()
    regions.loc[3, "y"] = np.nan
    assert "left front" in texts(report.plot_brain(with_regions(study, regions)))


def test_regions_are_ordered_by_group_with_the_ungrouped_last():
    labels = ["net 10", None, "net 2", "net 10", "net 2", "net 2"]
    order = order_regions(pd.DataFrame({"name": list("abcdef"), "network": labels}))
    assert order.regions.tolist() == [2, 4, 5, 0, 3, 1]
    assert order.groups == [("net 2", 0, 3), ("net 10", 3, 5), ("no group", 5, 6)]


def test_of_two_labels_that_would_touch_the_weightier_stays():
    places, priority = np.array([0.01, 0.3, 0.32, 0.99]), np.array([1, 1, 2, 3])
    assert keep_apart(places, priority, 0.05) == [0, 2, 3]
    assert keep_apart(places, priority, 0.05, period=1.0) == [2, 3]


@pytest.mark.slow
def test_no_labels_in_the_report_overlap_or_are_cut_off(nothing, monkeypatch):
    drawn, usual = [], Text.draw

    def note(text, renderer):
        usual(text, renderer)
        if text.get_visible() and text.get_text():
            drawn.append((text.get_text(), text.get_window_extent(renderer).padded(-1)))

    def inspect(figure, file, bbox_inches, **options):
        drawn.clear()
        figure.draw(RendererAgg(1, 1, FigureCanvasAgg(figure).figure.dpi))
        for (one, box), (other, next_box) in combinations(drawn, 2):
            assert not box.overlaps(next_box), (one, other)
        for words, box in drawn:
            assert bbox_inches or figure.bbox.count_contains(box.get_points()) == 2, words

    monkeypatch.setattr(Text, "draw", note)
    monkeypatch.setattr(Figure, "savefig", inspect)
    answer = Answer.of(nothing)
    for panels in (gallery(nothing, answer) | findings_gallery(answer, 0)).values():
        for panel in panels:
            panel.render("png")
            assert drawn


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Glyph")
def test_dollar_signs_in_a_name_are_not_a_formula(awkward_run):
    ax = report.plot_trajectory(nrr.open_run(awkward_run), AWKWARD[2], 0)
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(file := BytesIO(), format="svg")
    assert b">$\\nosuch{$" in file.getvalue()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: report.plot_trajectory(fit, "lefft", "right"), "Did you mean 'left'"),
        (lambda fit: report.plot_check(fit, "transitivty"), "Did you mean 'transitivity'"),
        (lambda fit: report.plot_measure(fit, "assortativity"), "assortativity by lobe"),
        (lambda fit: report.plot_brain(fit, view="axial"), "top, side, back"),
        (lambda fit: report.plot_matrix(fit, fdr=5), "between 0 and 1"),
        (lambda fit: report.plot_trace(fit, 0), "both a and b"),
        (lambda fit: report.plot_trait(fit.cohort), "Expected a Fit"),
        (lambda fit: report.plot_trait(fit, ax=Figure()), "one matplotlib Axes"),
    ],
)
def test_a_wrong_argument_is_told_the_way_out(call, words, study):
    with pytest.raises(nrr.NrrError, match=words):
        call(study)


def test_the_report_neither_follows_nor_changes_the_users_matplotlib_settings(study):
    (panel,) = findings_gallery(Answer.of(study), 0)["matrix"]
    usual = panel.render("svg")
    with mpl.rc_context({"text.usetex": True, "text.color": "white", "font.size": 30}):
        # Reading the backend in the usual way would choose one.
        before = repr(dict.items(mpl.rcParams)), list(warnings.filters)
        assert panel.render("svg") == usual
        assert before == (repr(dict.items(mpl.rcParams)), list(warnings.filters))


def test_the_mean_network_is_each_edges_frequency(study):
    fit = with_regions(study, None)
    image = report.plot_mean_network(fit).images[0].get_array().filled(0)
    np.testing.assert_allclose(image, study.cohort.networks.mean(0), atol=1e-6)
