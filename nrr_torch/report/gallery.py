"""The figures that a report holds, and their rendering to files."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from io import BytesIO
from itertools import count
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import torch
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

_CURVES, _MOST_MEASURES = 3, 8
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
# Fixed margins cost half of what measured ones do, and they line the small panels up.
_WIDTH, _SMALL_AXES = 3.5, (0.72, 0.45, 2.6, 2.15)  # inches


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
        defaults: Any = {
            key: value for key, value in mpl.rcParamsDefault.items() if key != "backend"
        }
        with mpl.rc_context(defaults | _STYLE), warnings.catch_warnings():
            if kind == "svg":
                warnings.filterwarnings("ignore", "Glyph .* missing from")
            left, bottom, width, height = (0, 0, *self.size) if self.size else _SMALL_AXES
            wide, tall = self.size or (_WIDTH, bottom + height + self.headroom)
            figure = Figure(figsize=(wide, tall))
            self.draw(ax=figure.add_axes((left / wide, bottom / tall, width / wide, height / tall)))
            figure.savefig(
                file := BytesIO(),
                format=kind,
                dpi=dpi,
                bbox_inches="tight" if self.size else None,
                metadata=_NO_DATE.get(kind),
            )
        return file.getvalue()


def _numbered(panels: list[Panel], number: int) -> list[Panel]:
    return (
        [replace(each, name=f"{each.name}.{number + 1}") for each in panels] if number else panels
    )


def findings_gallery(answer: Answer, number: int, every: int = 1) -> dict[str, list[Panel]]:
    """The panels of one contrast. Curves use one draw in `every`."""
    fit = answer.fit
    parts = {
        "brain": _brains(fit, Shown.of(fit, FDR)),
        "matrix": [Panel("matrix", "The effects as a matrix", partial(plot_matrix, fit), (5, 5))],
        "subnetwork": _largest_subnetwork(answer),
        **{level.noun: _curves(answer, level, every) for level in LEVELS},
    }
    return {part: _numbered(panels, number) for part, panels in parts.items()}


def gallery(fit: Results, answer: Answer) -> dict[str, list[Panel]]:
    """The panels that all the contrasts share. The trace is of the answer's surest edge."""
    first, surest = answer.fit, answer.surest(EDGES)
    source, target = int(surest["source"]), int(surest["target"])
    measures = list(analysis_of(fit).tables.measures.dropna(axis=1, how="all"))[:_MOST_MEASURES]
    mains = [one for one in each_contrast(fit) if analysis_of(one).contrast.by is None]
    traits = {analysis_of(one).trait.name: one for one in mains}.values()
    grouped = count(1)
    stems = [
        f"{name.split()[0]}-{next(grouped)}" if " by " in name else name.replace(" ", "-")
        for name in measures
    ]

    chains = [
        ("trace-likelihood", "The log-likelihood's trace", partial(plot_trace, fit)),
        ("trace-edge", "The surest edge's trace", partial(plot_trace, first, source, target)),
    ]
    if np.isfinite(fit.diagnostics().table[["rhat", "ess"]]).all(axis=1).any():
        chains.append(
            ("convergence", "R-hat and effective sample size", partial(plot_convergence, fit))
        )

    def each_measure(stem: str, about: str, plot: Callable[..., object], *of: Any) -> list[Panel]:
        return [
            Panel(f"{stem}-{name}", about.format(measure), partial(plot, *of, measure))
            for name, measure in zip(stems, measures, strict=True)
        ]

    histograms, scatters = [], []
    for number, one in enumerate(traits):
        histograms += _numbered(
            [Panel("trait", "The trait's histogram", partial(plot_trait, one))], number
        )
        about = "Each subject's {} against the trait"
        scatters += _numbered(each_measure("measure", about, plot_measure, one), number)
    mean = Panel("mean-network", "The mean network", partial(plot_mean_network, fit), (3.2, 3.2))
    checks = analysis_of(fit).tables.brief_checks
    return {
        "cohort": [*histograms, mean],
        "measures": scatters,
        "checks": each_measure("check", "Predicted against observed {}", draw_check, fit, checks),
        "chains": [Panel(*each, headroom=0.45) for each in chains],
    }


def _brains(fit: Results, shown: Shown) -> list[Panel]:
    if coordinates(fit.cohort.regions) is None:
        side = 4.8 if len(fit.cohort.regions) <= 30 else 5.6
        draw = partial(draw_circle, fit, shown)
        return [Panel("circle", "The edges on a circle", draw, (side, side))]
    sizes = {"top": (4.0, 4.6), "side": (4.0, 3.2), "back": (4.0, 3.2)}
    return [
        Panel(
            f"brain-{view}",
            f"The edges between the regions' coordinates, from the {view}",
            partial(draw_brain, fit, shown, view, view == "top"),
            size,
        )
        for view, size in sizes.items()
    ]


def _largest_subnetwork(answer: Answer) -> list[Panel]:
    return [
        replace(_brains(answer.fit, shown)[0], name="subnetwork", about="The largest subnetwork")
        for row in answer.subnetworks.query("found").head(1).to_dict("records")
        for shown in [Shown.of_component(answer.fit, row["component"], row["direction"])]
    ]


def _curves(answer: Answer, level: Level, every: int) -> list[Panel]:
    fit, panels = answer.fit, []
    rows = answer.tables[level].dropna(subset="effect").head(_CURVES)
    members = level.members(fit)[rows.index.to_numpy()]
    chart, directed = Chart.of_contrast(answer.contrast), fit.cohort.directed
    for place, row in enumerate(rows.to_dict("records")):
        pairs = torch.from_numpy(np.sort(members[[place]].indices)).long()
        title = level.title(row, directed) + ("" if row["found"] else "\n(not a finding)")
        draw = partial(draw_trajectory, fit, chart, pairs, title, every=every)
        name, about = f"{level.noun}-{place + 1}", f"The curve: {level.place(row, directed)}"
        panels.append(Panel(name, about, draw, None, verdict_on(fit, row), 0.6))
    return panels


def save_figures(fit: Results, folder: Path, kind: str) -> list[Path]:
    """Save every figure of the report, with curves from all the draws."""
    answers = [Answer.of(one) for one in drawn_contrasts(fit)]
    own = [findings_gallery(answer, number) for number, answer in enumerate(answers)]
    panels = [
        x for parts in (gallery(fit, answers[0]), *own) for part in parts.values() for x in part
    ]
    paths = [folder / f"{panel.name}.{kind}" for panel in panels]
    with writing(folder):
        folder.mkdir(exist_ok=True)
        for panel, path in zip(panels, paths, strict=True):
            path.write_bytes(panel.render(kind))
    return paths
