"""A validation's summary, as text for a terminal."""

import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

from nrr_torch.design.settings import Settings
from nrr_torch.models import find_model
from nrr_torch.results.findings import FDR
from nrr_torch.results.held_out import SUBSTANTIAL

_WIDTH = 80
_WHAT_IS_PREDICTED = (
    "These scores are for hidden edges, not the trait. To predict that: nrr decode."
)
_SCHEME_TITLES = {
    "random": "Random pairs: 20% of all pairs",
    "hard": "Hard pairs: those present in over 20% and under 80% of subjects",
}
# The scores that are shown, with their headings.
_BINARY_HEADINGS = {"auc": "AUC", "auc_sd": "sd", "log_score": "log score", "ece": "ECE"}
_WEIGHTED_HEADINGS = {
    "gain": "gain",
    "gain_sd": "sd",
    "mse": "MSE",
    "log_score": "log score",
    "coverage": "coverage",
}
_BINARY_LEGEND = (
    "Higher is better for the AUC and the log score, and lower for the expected calibration error "
    "(ECE). The baseline regresses each edge alone on the trait; the frequency is how often the "
    "edge was seen. Good prediction does not show that the trait matters."
)
_WEIGHTED_LEGEND = (
    "The gain is how far the mean squared error (MSE) is below that of each edge's own mean. "
    "Counts are scored as log(1 + count). Coverage is that of the 90% predictive interval. The "
    "baseline regresses each edge alone on the traits. Good prediction does not show that a trait "
    "matters."
)
_SHUFFLE_LABELS = {
    "tested": "tested",
    "real_findings": "found with the real trait",
    "most_in_a_shuffle": "most found in a shuffle",
    "shuffles_with_findings": "shuffles with any finding",
    "shuffles_reaching_real": "shuffles with as many as the real trait",
}
_REPLICATION_FORMATS = {"findings": ",.1f", "other_sign": ".1%", "error": ".2f", "coverage": ".1%"}
# An honest method is accused of too many findings at most this often, among edges or among blocks.
_FALSE_ALARM = 0.05


def describe(summary: dict[str, Any]) -> str:
    """The text of `Validation.summary()`."""
    scores = summary["scores"]
    paragraphs = [_WHAT_IS_PREDICTED] if scores else []
    paragraphs.append(_heading(summary["settings"]))
    for scheme in dict.fromkeys(row["scheme"] for row in scores):
        paragraphs += _scheme(summary, scheme)
    if scores:
        paragraphs.append(_wrap(_BINARY_LEGEND if "auc" in scores[0] else _WEIGHTED_LEGEND))
    if summary["shuffle_summary"]:
        paragraphs += _shuffles(summary["shuffle_summary"])
    if summary["replication_summary"]:
        paragraphs += _replications(summary["replication_summary"])
    return "\n\n".join(paragraphs)


def _wrap(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)


def _number(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _aligned(rows: Sequence[Sequence[str]]) -> str:
    """An indented table, with its first column to the left and the others to the right."""
    label_width, *widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for label, *cells in rows:
        padded = [cell.rjust(width) for cell, width in zip(cells, widths, strict=True)]
        line = "  " + "  ".join([label.ljust(label_width), *padded])
        lines.append(line.rstrip())
    return "\n".join(lines)


def _heading(options: dict[str, Any]) -> str:
    """What was fitted, and for how long."""
    settings = Settings.from_options(options)
    fitted = settings.formula or " and ".join(settings.traits)
    if settings.adjust:
        fitted += f" adjusted for {' and '.join(settings.adjust)}"
    size = find_model(settings.model).size(settings)
    if size:
        fitted += f", with {size}"
    if settings.max_sweeps:
        length = f"up to {settings.max_sweeps:,} sweeps"
    else:
        sweeps = options["warmup"] + options["draws"] * options["thin"]
        length = f"{sweeps:,} sweeps, not checked for convergence"
    return _wrap(
        f"The {settings.model} model of {fitted}. "
        f"Each fit is {settings.chains} chain(s) of {length}."
    )


def _scheme(summary: dict[str, Any], scheme: str) -> Iterator[str]:
    """The paragraphs about one scheme: its scores, any choice of a rank, and its calibration."""
    scores = [row for row in summary["scores"] if row["scheme"] == scheme]
    splits = scores[0]["splits"]
    yield _wrap(
        f"{_SCHEME_TITLES[scheme]}, hidden in half the subjects. Means of {splits} split(s)."
    )

    headings = _BINARY_HEADINGS if "auc" in scores[0] else _WEIGHTED_HEADINGS
    rows = [["", *headings.values()]]
    for row in scores:
        label = f"{row['predictor']}, rank {row['rank']}" if row["rank"] else row["predictor"]
        rows.append([label, *(_number(row[name], ".4f") for name in headings)])
    yield _aligned(rows)

    ranks = [row["rank"] for row in scores if row["rank"]]
    if len(ranks) > 1:
        yield _wrap(_rank_verdict(summary["chosen_rank"], last=ranks[-1]))

    # The rivals have no rank, and the model is shown only at the chosen one.
    shown_ranks = (None, summary["settings"]["rank"])
    bins = [row for row in summary["calibration"] if row["scheme"] == scheme]
    yield _calibration([row for row in bins if row["rank"] in shown_ranks])


def _rank_verdict(chosen: int, last: int) -> str:
    if chosen == last:
        return f"Chosen: rank {chosen}, the highest asked for. It still gained, so try higher ones."
    return (
        f"Chosen: rank {chosen}. Rank {last} does not close {SUBSTANTIAL:.0%} of the gap from "
        "there to a perfect score."
    )


def _calibration(bins: list[dict[str, Any]]) -> str:
    """A table with a line for each bin, and two columns for each predictor."""
    predictors = list(dict.fromkeys(row["predictor"] for row in bins))
    # Only weighted edges have each edge's mean for a rival.
    if "mean" in predictors:
        title = "The share (and the number) of hidden edges in each tenth of their predictions:"
        header = ["quantiles"]
    else:
        title = "The share present (and the number) of hidden edges, by their prediction:"
        header = ["predicted"]
    for predictor in predictors:
        header += [predictor, ""]

    lines: dict[str, list[str]] = {}
    for row in bins:
        bracket = "(" if row["low"] else "["
        label = f"{bracket}{row['low']:.1f}, {row['high']:.1f}]"
        line = lines.setdefault(label, [label])
        line += [_number(row["observed"], ".3f"), f"({row['edges']:,})"]
    return f"  {title}\n{_aligned([header, *lines.values()])}"


def _shuffles(summary: dict[str, Any]) -> Iterator[str]:
    """The paragraphs about the shuffles: their findings, their coverage, and a verdict."""
    shuffles = summary["shuffles"]
    kinds = [kind for kind in ("edges", "blocks") if summary[kind]["tested"]]
    yield _wrap(
        f"The trait shuffled {shuffles} time(s), so that every finding is false. At a false "
        f"discovery rate of {FDR:.0%}, about 1 shuffle in {1 / FDR:.0f} may yield any."
    )

    rows = [["", *kinds]]
    for key, label in _SHUFFLE_LABELS.items():
        out_of = f" of {shuffles}" if key.startswith("shuffles") else ""
        rows.append([label, *(f"{summary[kind][key]:,}{out_of}" for kind in kinds)])
    yield _aligned(rows)

    coverage = summary["block_coverage"]
    if coverage is not None:
        yield _wrap(
            f"In the shuffles, the blocks' 95% intervals cover zero {coverage:.1%} of the time."
        )

    failed = [
        kind for kind in kinds if _too_many(summary[kind]["shuffles_with_findings"], shuffles)
    ]
    if failed:
        yield _wrap(
            f"FINDINGS IN NOISE. Too many shuffles yield findings among {' and '.join(failed)}. "
            "Do not trust those of the real trait at these settings. Try longer fits or the "
            "default model, and see p_permutation in a fit's tables."
        )
    else:
        caution = " So few shuffles show only a gross excess: try 20." if shuffles < 20 else ""
        yield _wrap(f"The shuffles yield findings no more often than chance allows.{caution}")


def _too_many(with_findings: int, shuffles: int) -> bool:
    """A one-sided binomial test. Edges and blocks each get half the rate of false alarms."""
    from scipy.stats import binom

    return binom.sf(with_findings - 1, shuffles, FDR) < _FALSE_ALARM / 2


def _replications(rows: list[dict[str, Any]]) -> Iterator[str]:
    """The paragraphs about the replications: a table for each contrast, and how to read it."""
    yield _wrap(
        f"Half the networks (about {rows[0]['subjects']:,.0f}) fitted, and judged by least squares "
        f"on the other half. Means of {rows[0]['replications']} replication(s)."
    )
    headings = [name.replace("_", " ") for name in _REPLICATION_FORMATS]
    for (trait, contrast), methods in groupby(rows, lambda row: (row["trait"], row["contrast"])):
        title = f"{trait} ({contrast})" if contrast else trait
        lines = [[title, *headings]]
        for row in methods:
            figures = [_number(row[name], form) for name, form in _REPLICATION_FORMATS.items()]
            lines.append([row["method"], *figures])
        yield _aligned(lines)
    yield _wrap(
        f"Findings are edges, at a false discovery rate of {FDR:.0%}. The regressions take each "
        "edge alone, with Benjamini and Hochberg's rule. The other half is noisy too, so even a "
        "true finding can have the other sign there, and half of the false ones will. An error of "
        "0 is perfect, and 1 is no better than guessing no effect; it is left out where the other "
        "half shows too little effect to measure it. Coverage is that of the 95% intervals, "
        "widened by the other half's own."
    )
