"""The figures that a report holds, and their rendering to files."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nrr_torch.report.brain import draw_brain
from nrr_torch.report.circle import draw_circle
from nrr_torch.report.curves import Chart
from nrr_torch.report.findings import Shown
from nrr_torch.report.levels import EDGES, LEVELS, Answer, Level, drawn_contrasts
from nrr_torch.report.matrix import plot_matrix, plot_mean_network
from nrr_torch.report.outline import coordinates
from nrr_torch.report.subjects import draw_check, plot_measure, plot_trait
from nrr_torch.report.traces import plot_convergence, plot_trace
from nrr_torch.report.trajectory import draw_trajectory
from nrr_torch.report.wording import verdict_on
from nrr_torch.results.findings import FDR
from nrr_torch.results.results import Results, analysis_of, each_contrast
from nrr_torch.run.store.files import writing

_CURVES_PER_LEVEL = 3
_MOST_MEASURES = 8
_STYLE = {
    "font.size": 9,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    # Text stays text, so that it can be edited, and shown in any script that a name is in.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
    "svg.hashsalt": "nrr",
}
_NO_DATE: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
# A small panel's width, and its axes' left, bottom, width and height, in inches. Fixed margins cost
# half of what measured ones do, and they line the small panels up.
_SMALL_WIDTH = 3.5
_SMALL_AXES = (0.72, 0.45, 2.6, 2.15)


@contextmanager
def own_style(changes: Mapping[str, Any] | None = None) -> Iterator[None]:
    """A block in which figures look as ours do, whatever the user's matplotlib settings."""
    defaults: Any = {key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"}
    with mpl.rc_context(defaults | _STYLE | dict(changes or {})):
        yield


def file_of(figure: Figure, kind: str, dpi: int, tight: bool = False) -> bytes:
    """A figure as an svg, pdf or png file. A `tight` one grows or shrinks to hold its labels."""
    file = BytesIO()
    with warnings.catch_warnings():
        if kind == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing from")
        box = "tight" if tight else None
        figure.savefig(file, format=kind, dpi=dpi, bbox_inches=box, metadata=_NO_DATE.get(kind))
    return file.getvalue()


@dataclass(frozen=True)
class Panel:
    """One figure."""

    name: str  # its file's stem, never made from a user's words
    about: str  # what it shows, for a reader who cannot see it
    draw: Callable[..., object]  # takes `ax`
    size: tuple[float, float] | None = None  # of the axes, in inches; None for a small panel
    caption: str = ""
    headroom: float = 0.25  # above a small panel's axes, in inches

    def render(self, kind: str, dpi: int = 200) -> bytes:
        """The figure as an svg, pdf or png file, whatever the user's matplotlib settings."""
        with own_style():
            figure, ax = self._blank_figure()
            self.draw(ax=ax)
            return file_of(figure, kind, dpi, tight=self.size is not None)

    def _blank_figure(self) -> tuple[Figure, Axes]:
        if self.size:
            # The axes fill the figure, and saving then widens it to take in their labels.
            figure = Figure(figsize=self.size)
            return figure, figure.add_axes((0, 0, 1, 1))
        left, bottom, width, height = _SMALL_AXES
        figure_height = bottom + height + self.headroom
        figure = Figure(figsize=(_SMALL_WIDTH, figure_height))
        shares = (
            left / _SMALL_WIDTH,
            bottom / figure_height,
            width / _SMALL_WIDTH,
            height / figure_height,
        )
        return figure, figure.add_axes(shares)


# The panels in each part of the page.
Gallery = dict[str, list[Panel]]


def save_figures(fit: Results, folder: Path, kind: str) -> list[Path]:
    """Save every figure of the report, with curves from all the draws. Give the files' paths."""
    answers = [Answer.of(narrowed) for narrowed in drawn_contrasts(fit)]
    galleries = [gallery(fit, answers[0])]
    galleries += [findings_gallery(answer, number) for number, answer in enumerate(answers)]
    panels: list[Panel] = []
    for parts in galleries:
        for part in parts.values():
            panels += part

    paths = [folder / f"{panel.name}.{kind}" for panel in panels]
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for panel, path in zip(panels, paths, strict=True):
            path.write_bytes(panel.render(kind))
    return paths


def findings_gallery(answer: Answer, number: int, every: int = 1) -> Gallery:
    """The panels of the contrast with this number. Curves use one draw in `every`."""
    fit = answer.fit
    parts = {
        "brain": _brains(fit, Shown.of(fit, FDR)),
        "matrix": [Panel("matrix", "The effects as a matrix", partial(plot_matrix, fit), (5, 5))],
        "subnetwork": _largest_subnetwork(answer),
    }
    for level in LEVELS:
        parts[level.noun] = _surest_curves(answer, level, every)
    return {part: _numbered(panels, number) for part, panels in parts.items()}


def gallery(fit: Results, answer: Answer) -> Gallery:
    """The panels that all the contrasts share. The trace is of this answer's surest edge."""
    tables = analysis_of(fit).tables
    measures = list(tables.measures.dropna(axis=1, how="all"))[:_MOST_MEASURES]
    stems = _file_stems(measures)

    histograms = []
    scatters = []
    for number, narrowed in enumerate(_each_trait(fit)):
        histogram = Panel("trait", "The trait's histogram", partial(plot_trait, narrowed))
        against_trait = [
            Panel(
                f"measure-{stems[measure]}",
                f"Each subject's {measure} against the trait",
                partial(plot_measure, narrowed, measure),
            )
            for measure in measures
        ]
        histograms += _numbered([histogram], number)
        scatters += _numbered(against_trait, number)

    mean = Panel("mean-network", "The mean network", partial(plot_mean_network, fit), (3.2, 3.2))
    checks = [
        Panel(
            f"check-{stems[measure]}",
            f"Predicted against observed {measure}",
            partial(draw_check, fit, tables.brief_checks, measure),
        )
        for measure in measures
    ]
    return {
        "cohort": [*histograms, mean],
        "measures": scatters,
        "checks": checks,
        "chains": _chains(fit, answer),
    }


def _numbered(panels: list[Panel], number: int) -> list[Panel]:
    """The panels, with names that set them apart from the first of their kind: "matrix.2"."""
    if number == 0:
        return panels
    return [replace(panel, name=f"{panel.name}.{number + 1}") for panel in panels]


def _each_trait(fit: Results) -> list[Results]:
    """The fit, narrowed to one main effect of each trait."""
    by_trait = {}
    for narrowed in each_contrast(fit):
        contrast = analysis_of(narrowed).contrast
        if contrast.by is None:
            by_trait[contrast.trait.name] = narrowed
    return list(by_trait.values())


def _file_stems(measures: list[Any]) -> dict[str, str]:
    """Each measure's part of a file's name. A grouping is a user's word, so it becomes a number."""
    stems = {measure: measure.replace(" ", "-") for measure in measures}
    by_grouping = [measure for measure in measures if " by " in measure]
    for number, measure in enumerate(by_grouping, 1):
        stems[measure] = f"{measure.split()[0]}-{number}"
    return stems


def _chains(fit: Results, answer: Answer) -> list[Panel]:
    edge = answer.surest(EDGES)
    edge_trace = partial(plot_trace, answer.fit, int(edge["source"]), int(edge["target"]))
    panels = [
        Panel("trace-likelihood", "The log-likelihood's trace", partial(plot_trace, fit)),
        Panel("trace-edge", "The surest edge's trace", edge_trace),
    ]
    has_figures = np.isfinite(fit.diagnostics().table[["rhat", "ess"]]).all(axis=1)
    if has_figures.any():
        draw = partial(plot_convergence, fit)
        panels.append(Panel("convergence", "R-hat and effective sample size", draw))
    return [replace(panel, headroom=0.45) for panel in panels]


def _brains(fit: Results, shown: Shown) -> list[Panel]:
    """Some edges on a brain from three sides, the top first, or without coordinates on a circle."""
    if coordinates(fit.cohort.regions) is None:
        side = 4.8 if len(fit.cohort.regions) <= 30 else 5.6
        draw = partial(draw_circle, fit, shown)
        return [Panel("circle", "The edges on a circle", draw, (side, side))]
    sizes = {"top": (4.0, 4.6), "side": (4.0, 3.2), "back": (4.0, 3.2)}
    return [
        Panel(
            f"brain-{view}",
            f"The edges between the regions' coordinates, from the {view}",
            partial(draw_brain, fit, shown, view, names=view == "top"),
            size,
        )
        for view, size in sizes.items()
    ]


def _largest_subnetwork(answer: Answer) -> list[Panel]:
    """One panel, or none if no subnetwork is a finding."""
    found = answer.subnetworks[answer.subnetworks["found"]].to_dict("records")
    if not found:
        return []
    shown = Shown.of_component(answer.fit, found[0]["component"], found[0]["direction"])
    from_top = _brains(answer.fit, shown)[0]
    return [replace(from_top, name="subnetwork", about="The largest subnetwork")]


def _surest_curves(answer: Answer, level: Level, every: int) -> list[Panel]:
    fit = answer.fit
    directed = fit.cohort.directed
    chart = Chart.of_contrast(answer.contrast)
    rows = answer.tables[level].dropna(subset="effect").head(_CURVES_PER_LEVEL)
    members = level.members(fit)[rows.index.to_numpy()]
    panels = []
    for rank, row in enumerate(rows.to_dict("records")):
        pairs = torch.from_numpy(np.sort(members[[rank]].indices)).long()
        title = level.title(row, directed)
        if not row["found"]:
            title += "\n(not a finding)"
        panel = Panel(
            name=f"{level.noun}-{rank + 1}",
            about=f"The curve: {level.place(row, directed)}",
            draw=partial(draw_trajectory, fit, chart, pairs, title, every=every),
            caption=verdict_on(fit, row),
            headroom=0.6,
        )
        panels.append(panel)
    return panels
