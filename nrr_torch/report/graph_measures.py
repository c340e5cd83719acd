"""The figure of a fit's graph measures, and their part of the Methods."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nrr_torch.design.problem import Problem
from nrr_torch.graphs.measuring import Measured
from nrr_torch.graphs.testing import along_densities, tests, unobserved_shares
from nrr_torch.permutation.edges import PERMUTATIONS
from nrr_torch.report.gallery import file_of, own_style
from nrr_torch.report.main_figure import DPI, JOURNAL_STYLE, WIDTHS
from nrr_torch.report.style import BLUE, GREY, label_axes, plain
from nrr_torch.report.subjects import draw_line, draw_scans
from nrr_torch.results.results import Results, analysis_of


def methods_sentences(problem: Problem, values: Measured) -> str:
    """What was measured and how it was tested, for a paper."""
    densities = list(values.by_density)
    binary = "the binary networks"
    if densities:
        binary = f"binary networks of the strongest {densities[0]:.0%} of the pairs"
    if len(densities) > 1:
        binary = (
            f"binary networks at {len(densities)} densities from {densities[0]:.0%} to "
            f"{densities[-1]:.0%}, as the area under each curve over the width of that range"
        )
    gaps = ""
    if len(unobserved_shares(problem)):
        gaps = " Unobserved edges had their cohort means, and their share was a covariate."
    return (
        "Negative weights were set to zero. We measured strength and system segregation (Chan et "
        "al., 2014) on the weights, and global efficiency, clustering, modularity and "
        f"participation (Rubinov and Sporns, 2010) on {binary}. The systems were {values.systems}. "
        "Each measure was regressed on the fit's terms, with robust intervals. P-values come from "
        f"{PERMUTATIONS:,} permutations and sign flips, adjusted for all the measures (Westfall "
        f"and Young, 1993).{gaps}"
    )


def render_measures(fit: Results, values: Measured, kind: str) -> bytes:
    """Each measure against the trait, and below, the effect along the densities."""
    analysis = analysis_of(fit)
    contrast = analysis.contrast
    tested = tests(analysis.problem, contrast, values.by_scan)
    has_curves = len(values.by_density) > 1
    with own_style(JOURNAL_STYLE):
        size = WIDTHS["double"], 5.6 if has_curves else 3.8
        figure = Figure(figsize=size, layout="constrained")
        heights = [2, 1] if has_curves else [2]
        parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        for ax, row in zip(parts[0].subplots(2, 3).flat, tested.to_dict("records"), strict=True):
            of_scans = values.by_scan[row["measure"]].to_numpy()
            draw_scans(ax, fit, of_scans, row["measure"])
            draw_line(ax, contrast, of_scans, row)
        if has_curves:
            curves = along_densities(analysis.problem, contrast, values)
            by_measure = curves.groupby("measure", sort=False)
            for ax, (name, rows) in zip(parts[1].subplots(1, 4), by_measure, strict=True):
                _draw_curve(ax, rows, str(name), f"Effect of {plain(contrast.name, 20)}")
        return file_of(figure, kind, DPI)


def _draw_curve(ax: Axes, rows: pd.DataFrame, measure: str, label: str) -> None:
    density, effect, low, high = np.array(rows[["density", "effect", "low", "high"]], float).T
    ax.fill_between(density, low, high, color=BLUE, alpha=0.25, lw=0)
    ax.plot(density, effect, "o-", color=BLUE, ms=2.5, lw=1.2)
    ax.axhline(0, color=GREY, lw=0.6)
    label_axes(ax, "Density", label, measure.capitalize())
