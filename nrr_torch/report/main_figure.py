"""A paper's main figure: where the findings are, the blocks' effects, and one curve."""

import re
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure, SubFigure

from nrr_torch.design.contrasts import Contrast
from nrr_torch.errors import check_choice
from nrr_torch.report import labelled, wording
from nrr_torch.report.brain import draw_brain
from nrr_torch.report.curves import Chart
from nrr_torch.report.findings import LOOKS, Shown, shape_words
from nrr_torch.report.gallery import file_of, own_style
from nrr_torch.report.labelled import TYPE, whole
from nrr_torch.report.levels import BLOCKS, EDGES, Answer, Level, Row
from nrr_torch.report.outline import coordinates
from nrr_torch.report.trajectory import draw_trajectory
from nrr_torch.results.findings import FDR
from nrr_torch.results.results import Results, analysis_of, each_contrast
from nrr_torch.run.store.files import saving

WIDTHS = {"single": 89 / 25.4, "double": 183 / 25.4}  # inches
DPI = 300
JOURNAL_STYLE = {
    "font.size": TYPE,
    "xtick.labelsize": TYPE - 0.5,
    "ytick.labelsize": TYPE - 0.5,
    "axes.linewidth": 0.6,
}
_HEIGHTS = {"single": 8.6, "double": 3.0}
_LETTERS_AN_INCH = 17
_KINDS = ("pdf", "svg", "png")


def write_figures(fit: Results, folder: Path, width: str, circle: bool) -> list[Path]:
    """Write each contrast's figure in every format, and its caption. Give the files' paths."""
    check_choice("width", width, WIDTHS)
    stems = _stems(analysis_of(fit).problem.contrasts)
    paths = []
    for narrowed in each_contrast(fit):
        main = MainFigure(Answer.of(narrowed), circle)
        with own_style(JOURNAL_STYLE):
            figure = main.draw(width)
            files = {kind: file_of(figure, kind, DPI) for kind in _KINDS}
        files["txt"] = f"{main.caption()}\n".encode()
        for kind, content in files.items():
            paths.append(folder / f"figure-{stems[main.answer.contrast]}.{kind}")
            with saving(paths[-1]) as draft:
                draft.write_bytes(content)
    return paths


def _stems(contrasts: list[Contrast]) -> dict[Contrast, str]:
    """Each contrast's words as a file's name, with a number if another's are the same."""
    stems: dict[Contrast, str] = {}
    for number, contrast in enumerate(contrasts, 1):
        stem = "-".join(re.findall(r"\w+", str(contrast).replace(":", " by ")))[:100] or "term"
        is_taken = stem.casefold() in map(str.casefold, stems.values())
        stems[contrast] = f"{stem}-{number}" if is_taken else stem
    return stems


class MainFigure:
    """The figure of one contrast."""

    def __init__(self, answer: Answer, circle: bool) -> None:
        self.answer = answer
        self._fit = answer.fit
        self._shown = Shown.of(answer.fit, FDR)
        self._on_brain = not circle and coordinates(answer.fit.cohort.regions) is not None
        self._grouping = labelled.block_grouping(answer)
        self._chart = Chart.of_contrast(answer.contrast).of_change(analysis_of(answer.fit).problem)
        self._names = labelled.Key()
        self._level, self._position, self._row = self._surest()

    def _surest(self) -> tuple[Level, int, Row]:
        """The surest block of those drawn, unless only edges are found."""
        blocks = self.answer.tables[BLOCKS]
        blocks = blocks[blocks["grouping"] == self._grouping].dropna(subset="effect")
        of_blocks = blocks["found"].any() or (len(blocks) and not self.answer.found(EDGES))
        rows = blocks if of_blocks else self.answer.tables[EDGES].dropna(subset="effect")
        return BLOCKS if of_blocks else EDGES, int(rows.index[0]), rows.iloc[0].to_dict()

    def draw(self, width: str) -> Figure:
        """Three panels, side by side at double width, and one above another at single."""
        figure = Figure(figsize=(WIDTHS[width], _HEIGHTS[width]), dpi=DPI, layout="constrained")
        if width == "double":
            parts = figure.subfigures(1, 3, width_ratios=(1, 1.3, 1), squeeze=False)
        else:
            parts = figure.subfigures(3, 1, height_ratios=(1.15, 1.1, 0.85), squeeze=False)
        panels = (self._draw_findings, self._draw_matrix, self._draw_curve)
        for letter, part, draw in zip("abc", parts.flat, panels, strict=True):
            draw(part.add_subplot())
            part.suptitle(letter, x=0.02, ha="left", fontsize=TYPE + 2, fontweight="bold")
        self._add_legend(parts[0, 0])
        names = self._names.text(letters=int(WIDTHS[width] * _LETTERS_AN_INCH))
        if names:
            figure.supxlabel(names, fontsize=TYPE - 0.5)
            figure.set_figheight(_HEIGHTS[width] + (names.count("\n") + 1) * 1.2 * TYPE / 72)
        # Labels around axes of a fixed shape settle only over several passes.
        for _ in range(4):
            figure.draw_without_rendering()
        figure.set_layout_engine("none")
        return figure

    def _draw_findings(self, ax: Axes) -> None:
        if self._on_brain:
            draw_brain(self._fit, self._shown, "top", names=False, ax=ax)
            ax.set_title("")
            ax.legend([], []).remove()
        else:
            labelled.draw_ring(self.answer, self._shown, self._grouping, self._names, ax)
        # The report's lines and dots are for a figure of twice the size.
        for drawn in ax.collections:
            drawn.set_linewidth(0.6 * np.asarray(drawn.get_linewidth()))
            if self._on_brain and isinstance(drawn, PathCollection):
                drawn.set_sizes(0.4 * drawn.get_sizes())

    def _add_legend(self, part: SubFigure) -> None:
        handles = self._shown.legend_handles()
        for handle in handles:
            handle.set_label(whole(handle.get_label(), 30))
        fits_two = max(len(str(handle.get_label())) for handle in handles) <= 12
        part.legend(handles=handles, loc="outside lower center", ncols=1 + fits_two, frameon=False)

    def _draw_matrix(self, ax: Axes) -> None:
        if self._grouping is None:
            labelled.draw_edges(self.answer, ax)
        else:
            labelled.draw_blocks(self.answer, self._grouping, self._names, ax)

    def _draw_curve(self, ax: Axes) -> None:
        members = self._level.members(self._fit)[[self._position]]
        pairs = torch.from_numpy(np.sort(members.indices)).long()
        draw_trajectory(self._fit, self._chart, pairs, "", ax=ax)
        place = self._level.place(self._row, self._fit.cohort.directed)
        ax.set_title(whole(place[0].upper() + place[1:], 30), fontsize=TYPE)
        ax.set_xlabel(whole(self._chart.trait.name, 30))
        trait = self._chart.trait
        if trait.levels:
            letters = max(6, 30 // len(trait.levels))
            is_crowded = len(trait.levels) > 4
            labels = [whole(level, 200 if is_crowded else letters) for level in trait.levels]
            ax.set_xticks(range(len(labels)), labels, rotation=90 * is_crowded, fontsize=TYPE - 0.5)
        legend = ax.get_legend()
        if legend is not None:
            for text, label in zip(legend.get_texts(), self._chart.labels, strict=True):
                text.set(text=whole(label, 20), fontsize=TYPE - 0.5)

    def caption(self) -> str:
        """What the figure shows, for a paper."""
        answer = self.answer
        problem = analysis_of(self._fit).problem
        adjusted = [name for name in problem.design.by_name if name not in answer.contrast.given()]
        sentences = [
            "" if self._fit.diagnostics().converged else "Provisional: the run has not converged.",
            f"{wording.headline(answer)} The false discovery rate is {FDR:.0%}, and the "
            f"whole-network permutation test gives p = {answer.omnibus.p:.3f}.",
            f"Effects are adjusted for {wording.joined(adjusted)}." if adjusted else "",
            f"(a) {self._about_findings()}",
            f"(b) {self._about_matrix()}",
            f"(c) {self._about_curve()}",
        ]
        return " ".join(filter(None, sentences))

    def _about_findings(self) -> str:
        found = self.answer.found(EDGES)
        drawn = len(self._shown.edges)
        which = f"The {drawn} strongest candidates, none of which is a finding,"
        if found:
            which = "The edges found," if drawn == found else f"The {drawn} surest edges,"
        where = "seen from above" if self._on_brain else "on a circle of the regions"
        return f"{which} {where}. A larger dot is a region with more of them."

    def _about_matrix(self) -> str:
        effect = f"The effect, for {wording.span(self._fit)},"
        direction = " Edges run from row to column." if self._fit.cohort.directed else ""
        if self._grouping is None:
            return f"{effect} on every edge.{direction}"
        blocks = self.answer.tables[BLOCKS]
        shapes = blocks["shape"][blocks["found"] & (blocks["grouping"] == self._grouping)].unique()
        words = shape_words(self.answer.contrast)
        marks = "; ".join(f"{LOOKS[shape].symbol} {words[shape]}" for shape in sorted(shapes))
        key = f"Marked blocks are findings: {marks}." if marks else "None is a finding."
        return f"{effect} on the mean edge of each block, by {self._grouping}.{direction} {key}"

    def _about_curve(self) -> str:
        which = f"surest {self._level.noun}" if self._row["found"] else "strongest candidate"
        dots = "Dots are single scans"
        if self._chart.person is not None:
            dots += ", joined for each person; those scanned once are left out"
        return (
            f"The {which}, {self._level.place(self._row, self._fit.cohort.directed)}, with the "
            f"posterior mean and its 95% credible interval. {dots}. Diamonds are their means, "
            "which are not adjusted. It was chosen from many, so is clearer than a typical one."
        )
