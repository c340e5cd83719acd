import shutil

import numpy as np
import pytest

from nrr_torch.report import explorer
from tests.report.cases import AWKWARD, without_figures

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:NOT CONVERGED")]
WIDE, NARROW = {"width": 1280, "height": 720}, {"width": 360, "height": 640}
# The heights of the curves' ends, and of the axis's ticks with their values.
READ_CHART = """svg => [
    [...svg.querySelectorAll('.mean')].map(
        x => [0, x.getTotalLength()].map(at => x.getPointAtLength(at).y)),
    [...svg.querySelectorAll('.band')].map(x => x.getBBox()).map(x => [x.y + x.height, x.y]),
    [...svg.querySelectorAll('.tick')].map(x => [x.getAttribute('y') - 4, Number(x.textContent)]),
]"""


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("Chromium is not installed")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture(scope="module")
def report(study, tmp_path_factory):
    return study.report(tmp_path_factory.mktemp("page"))


@pytest.fixture
def visit(browser):
    """Open a file. Any error, dialog or request for something else fails the test."""
    pages, faults = [], []

    def open_file(path, viewport=WIDE, **options):
        def request(made):
            if made.url != path.as_uri() and not made.url.startswith("data:"):
                faults.append(made.url)

        pages.append(page := browser.new_page(viewport=viewport, **options))
        page.on("request", request)
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda fault: faults.append(str(fault)))
        page.goto(path.as_uri())
        assert page.evaluate("[...document.images].filter(x => x.naturalWidth).length") > 15
        assert page.evaluate("[...document.images].every(x => x.naturalWidth)")
        return page

    yield open_file
    for page in pages:
        page.close()
    assert not faults


def column(page, number):
    return page.locator(f"#edges tbody tr:not([hidden]) td:nth-child({number})").all_text_contents()


def check_chart(page, title, *curves):
    """The panel is in view, and by its own axis it draws these tables of `trajectory`."""
    panel = page.locator("aside:visible")
    assert panel.locator("h3").text_content() == title
    assert 0 <= panel.locator("svg").bounding_box()["y"] < page.viewport_size["height"] - 150
    ends, bands, ticks = map(np.array, panel.locator("svg").evaluate(READ_CHART))
    value = np.poly1d(np.polyfit(*ticks.T, 1))
    close = {"atol": 0.04 * np.ptp(ticks[:, 1])}
    np.testing.assert_allclose(value(ends), [x["mean"].iloc[[0, -1]] for x in curves], **close)
    limits = [(x["low"].min(), x["high"].max()) for x in curves]
    np.testing.assert_allclose(value(bands), limits, **close)


def click_cell(page, row, column, count):
    canvas = page.locator(".matrix canvas:visible")
    margin = page.evaluate("opened.find(x => x && !x.article.hidden).grid.margin")
    cell = (canvas.bounding_box()["width"] - margin - 2) / count
    canvas.click(position={"x": margin + (column + 0.5) * cell, "y": (row + 0.5) * cell})


@pytest.mark.parametrize("viewport", [WIDE, NARROW], ids=["wide", "narrow"])
def test_the_answer_comes_first_and_whatever_is_chosen_is_drawn(visit, report, study, viewport):
    page, names = visit(report, viewport), study.cohort.regions["name"]
    assert page.evaluate("document.documentElement.scrollWidth") <= viewport["width"]
    assert page.evaluate("[...document.links].every(x => document.querySelector(x.hash))")
    # This page also opens with the paper's model's warning.
    warning = page.locator("#model-warning").bounding_box()["height"]
    for first in (".headline", ".picture canvas"):
        box = page.locator(first).bounding_box()
        assert box["y"] + box["height"] - warning < viewport["height"]

    row = page.locator("#edges tbody tr").nth(3)
    a, b = row.locator("td").all_text_contents()[:2]
    row.locator("td").first.click()
    check_chart(page, f"Edge: {a} and {b}", study.trajectory(a, b))
    assert row.locator("td").nth(3).text_content() in page.text_content("aside dd")

    # The matrix runs left back, left front, right back, right front.
    for unit, title, ends in (
        ("edge", f"Edge: {names[17]} and {names[1]}", (17, 1)),
        ("block", "Block: left front and right back", ("left front", "right back")),
        ("region", f"Region: {names[17]}", (17, list(range(20)))),
    ):
        if viewport is NARROW:
            page.click("aside .close")
        page.check(f".matrix [value={unit}]")
        click_cell(page, 12, 6, 20)
        check_chart(page, title, study.trajectory(*ends))


def test_the_other_levels_can_be_chosen_and_the_brain_turns(visit, report, study):
    page, brain = visit(report), "document.querySelector('.picture canvas').toDataURL()"
    top = page.evaluate(brain)
    page.drag_and_drop(".picture canvas", ".headline")
    assert page.evaluate(brain) != top
    page.click(".views >> text=Top")
    assert page.evaluate(brain) == top

    page.click(".map td[title^='between left and right.']")
    check_chart(page, "Block: left and right", study.trajectory("left", "right"))
    page.click("#regions tbody td")
    name = page.text_content("#regions tbody td")
    check_chart(page, f"Region: {name}", study.trajectory(name, list(range(20))))
    page.locator("#subnetworks tbody td").first.click()
    assert f"{study.subnetworks()['edges'][0]} edges among" in page.text_content(".claim")


def test_an_interaction_is_drawn_by_group_and_each_way(visit, crossed, tmp_path, monkeypatch):
    without_figures(monkeypatch)
    page = visit(crossed.report(tmp_path))
    page.click(".tabs >> text=age:group")
    for a, b in ((0, 5), (5, 0)):
        click_cell(page, (a + 4) % 8, (b + 4) % 8, 8)
        curves = crossed.trajectory(a, b, by="group").groupby("group", sort=False)
        check_chart(page, f"Edge: {'abcdef'[a]} to {'abcdef'[b]}", *(x for _, x in curves))
        assert page.locator("aside:visible .key span").all_text_contents() == list(curves.groups)
        claim = "Finding: gap falls." if a == 0 else "Not a finding."
        assert page.text_content("aside:visible .claim") == claim


def test_an_edge_that_was_left_out_says_where_to_get_it(visit, study, tmp_path, monkeypatch):
    without_figures(monkeypatch)
    monkeypatch.setattr(explorer, "ITEM_BYTES", 1)
    monkeypatch.setattr(explorer, "MOST_ROWS", 100)
    page, row = visit(study.report(tmp_path)), study.trends().nlargest(1, "pep").iloc[0]
    for place, end in enumerate(("source", "target")):
        page.locator(".matrix select").nth(place).select_option(str(row[end]))
    assert not page.is_visible("aside svg")
    assert f"positions {row['source']} and {row['target']}" in page.text_content("aside .about")
    page.locator("#edges tbody tr").last.click()
    assert page.is_visible("aside svg")


def test_without_scripts_every_level_has_its_pictures_and_its_table(visit, report):
    page = visit(report, java_script_enabled=False)
    assert not page.locator("canvas:visible, aside:visible, select:visible").count()
    assert page.locator("img:visible").count() == page.locator("img").count()
    assert page.locator(".answer img").bounding_box()["y"] < 200
    assert all(
        page.is_visible(f"#{name}") for name in ("blocks", "regions", "subnetworks", "edges")
    )


def test_the_table_sorts_by_number_and_by_name_and_filters(visit, report, study):
    page = visit(report)
    effects = study.trends()["effect"].sort_values()
    for expected in (effects, effects[::-1]):
        page.locator("#edges th", has_text="Effect").click()
        assert list(map(float, column(page, 4))) == pytest.approx(expected.tolist(), abs=5.1e-4)
    page.locator("#edges th").first.click()
    names = [name.partition("_")[0] for name in column(page, 1)]
    assert names == sorted(names, key=lambda name: (name[0], int(name[1:])))
    page.fill("#edges-filter", "r10_")
    assert len(column(page, 1)) == 19
    assert page.text_content("#edges-count") == "19 of 190 rows."


def test_awkward_names_are_shown_and_never_run(visit, awkward_run):
    page = visit(awkward_run / "report.html")
    assert page.title() == "Networks and <script>$\\x$"
    assert {*column(page, 1), *column(page, 2)} == set(AWKWARD)
    for place, name in enumerate(AWKWARD):
        page.locator(".matrix select").first.select_option(str(place))
        page.locator(".matrix select").last.select_option("-1")
        assert page.text_content("aside h3") == f"Region: {name}"
    assert page.evaluate("window.ran") is None
