"""A paper's main figure, and plots of change."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from matplotlib.text import Text

import nrr_torch as nrr
from nrr_torch import report
from nrr_torch.cli import main
from nrr_torch.report.gallery import own_style
from nrr_torch.report.levels import Answer
from nrr_torch.report.main_figure import JOURNAL_STYLE, MainFigure
from tests import planted
from tests.run.runs import without_reports

pytestmark = pytest.mark.filterwarnings("ignore:NOT CONVERGED")
SYSTEMS = ["dorsolateral prefrontal control network", "posterior cingulate", "visual"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """40 people with two scans, and 10 with one."""
    person = np.r_[np.arange(80) // 2, 40:50]
    age = np.random.default_rng(0).normal(40, 10, 50)[person] + 3 * (np.arange(90) % 2)
    edges = planted.noise(90) + 0.1 * np.outer(age, planted.pattern() + 1)
    cohort = planted.cohort(edges, age=age, person=person)
    cohort.regions = pd.DataFrame({"name": planted.NAMES, "system": np.repeat(SYSTEMS, 4)})
    folder = tmp_path_factory.mktemp("run")
    with pytest.MonkeyPatch.context() as patch:
        without_reports(patch)
        planted.fit(cohort, formula="within(age) + between(age) + (1 | person)", out=folder)
    return folder


def test_the_files_are_named_for_their_term_and_have_a_column_s_width_and_editable_text(run):
    assert main(["figure", str(run), "--trait", "within(age)", "--width", "single"]) == 0
    files = {path.name: path for path in (run / "report-figures").iterdir()}
    assert sorted(files) == [f"figure-within-age.{kind}" for kind in ("pdf", "png", "svg", "txt")]
    assert imread(files["figure-within-age.png"]).shape[1] == int(89 / 25.4 * 300)
    assert "3 visual</text>" in files["figure-within-age.svg"].read_text()
    assert b"/FontFile2" in files["figure-within-age.pdf"].read_bytes()
    assert "those scanned once are left out" in files["figure-within-age.txt"].read_text()


@pytest.mark.parametrize("width", ["single", "double"])
def test_every_label_is_whole_inside_the_figure_and_clear_of_its_neighbours(run, width):
    answer = Answer.of(nrr.open_run(run).select("between(age)"))
    with own_style(JOURNAL_STYLE):
        figure = MainFigure(answer, circle=False).draw(width)
        figure.draw_without_rendering()
        matrix = figure.axes[1]
        named = [*figure.axes[0].texts, *matrix.get_xticklabels(), *matrix.get_yticklabels()]
        assert sorted(text.get_text() for text in named) == sorted("123" * 3)
        key = " ".join(figure.get_supxlabel().split())
        assert key == "; ".join(f"{number} {name}" for number, name in enumerate(SYSTEMS, 1))
        boxes = [text.get_window_extent() for text in named]
        assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
        assert figure.bbox_inches.padded(0.01).contains(*figure.get_tightbbox().p0)
        assert figure.bbox_inches.padded(0.01).contains(*figure.get_tightbbox().p1)
        assert not any("…" in text.get_text() for text in figure.findobj(Text))


def test_a_plot_of_change_joins_each_person_s_scans_and_leaves_out_the_rest(run):
    fit = nrr.open_run(run)
    joined, dots, *_ = report.plot_trajectory(fit.select("within(age)"), "r0", "r1").lines
    values = fit.cohort.networks[:80, 0, 1].numpy()
    np.testing.assert_allclose(dots.get_ydata(), values)
    segments = np.append(joined.get_ydata(), np.nan).reshape(40, 3)
    np.testing.assert_allclose(segments, np.c_[values.reshape(40, 2), np.full(40, np.nan)])
    between = report.plot_trajectory(fit.select("between(age)"), "r0", "r1")
    assert len(between.lines[0].get_ydata()) == 90


def test_the_measures_command_prints_its_table_and_draws_its_curves(run, tmp_path, capfd):
    figure = tmp_path / "measures.svg"
    assert main(["measures", str(run), "--trait", "between(age)", "--figure", str(figure)]) == 0
    out, err = capfd.readouterr()
    assert (
        out.startswith("measure,trait,contrast,effect,low,high,t,p") and "Negative weights" in err
    )
    assert ">Density</text>" in figure.read_text() and "familywise p" in figure.read_text()
