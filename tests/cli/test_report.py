from xml.etree import ElementTree

import pytest

from nrr_torch.cli import main
from tests import small

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    small.fit(out=folder)
    return folder


def test_the_command_writes_the_page_that_the_fit_wrote_and_saves_its_figures(run, capsys):
    before = small.contents(run)
    (run / "report.html").unlink()
    assert main(["report", str(run), "--figures", "SVG"]) == 0
    assert str(run / "report.html") in capsys.readouterr().out
    after = small.contents(run)
    assert all(after[path] == content for path, content in before.items())
    figures = list((run / "report-figures").iterdir())
    assert len(figures) == before[run / "report.html"].count(b"<img ")
    assert {"circle.svg", "matrix.svg", "check-density.svg"} < {path.name for path in figures}
    assert all(ElementTree.parse(path).getroot().tag.endswith("svg") for path in figures)


def test_an_unknown_format_is_refused_with_the_choices(run, capsys):
    assert main(["report", str(run), "--figures", "jpg"]) == 2
    assert "svg, pdf, png" in capsys.readouterr().err


def test_a_folder_without_a_run_is_refused_and_left_empty(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert "holds no run" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
