"""The page of a decoding."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from nrr_torch.decoding.scores import ADDED, RESAMPLES
from nrr_torch.decoding.summary import METHOD_LABELS, Summary
from nrr_torch.errors import counted
from nrr_torch.report.brief import Section, render_brief
from nrr_torch.report.forest import draw_forest, forest_size
from nrr_torch.report.gallery import Panel
from nrr_torch.report.methods import software
from nrr_torch.report.style import (
    BLUE,
    GREY,
    GROUP_COLOURS,
    SMALL,
    label_axes,
    plain,
    subject_dots,
)
from nrr_torch.report.wording import joined

_SQUARE = (2.6, 2.6)
_SCORES_NOTE = (
    "Every method has the same folds, adjustment and calibration. Brackets hold 95% intervals. A p "
    "is for no information in the network{beyond}."
)


def render_decoding(summary: Summary) -> str:
    """The whole page."""
    beyond = " beyond the confounds" if summary.task.confounds else ""
    sections = [
        Section(note=summary.about_calibration(), panels=list(_prediction_panels(summary))),
        Section(
            "The methods side by side",
            _SCORES_NOTE.format(beyond=beyond),
            [_methods_panel(summary)],
            summary.side_by_side().rename_axis("method").reset_index(),
        ),
    ]
    if summary.site is not None:
        sections.append(_site_section(summary, summary.site.name))
    return render_brief(
        title=f"Predicting {summary.task.trait.name} from networks",
        headlines=[summary.headline()],
        cautions=summary.cautions(),
        sections=sections,
        methods=" ".join(filter(None, _methods(summary))),
    )


def _prediction_panels(summary: Summary) -> Iterator[Panel]:
    if summary.task.trait.levels:
        yield Panel("roc", "ROC curves", partial(_draw_roc, summary), _SQUARE)
        yield Panel("calibration", "Calibration", partial(_draw_calibration, summary), _SQUARE)
        return
    observed = summary.task.trait.values.numpy()
    predicted = summary.predicted()[:, 0].numpy()
    name = plain(summary.task.trait.name, 24)
    draw = partial(_draw_scatter, observed, predicted, name)
    yield Panel("predicted", "Predicted against observed", draw, _SQUARE)
    if summary.task.confounds:
        base = summary.predicted("confounds")[:, 0].numpy()
        name += ", beyond the confounds"
        draw = partial(_draw_scatter, observed - base, predicted - base, name)
        yield Panel("added", "The same, less what the confounds predict", draw, _SQUARE)


def _diagonal(ax: Axes, through: float) -> None:
    ax.axline((through, through), slope=1, color=GREY, lw=0.8, ls="--", zorder=0)


def _draw_scatter(observed: np.ndarray, predicted: np.ndarray, name: str, *, ax: Axes) -> None:
    subject_dots(ax, observed, predicted, BLUE, fan=0)
    _diagonal(ax, float(observed.mean()))
    label_axes(ax, f"Observed {name}", "Predicted")


def _draw_roc(summary: Summary, *, ax: Axes) -> None:
    """For two levels, a curve for each method. For more, the model's for each level."""
    from sklearn.metrics import roc_curve

    levels = summary.task.trait.levels
    curves = {plain(level, 20): ("model", code) for code, level in enumerate(levels)}
    if len(levels) == 2:
        curves = {METHOD_LABELS[method]: (method, 1) for method in summary.result.parts}
    for number, (label, (method, code)) in enumerate(curves.items()):
        is_level = (summary.task.trait.values == code).numpy()
        false_rate, true_rate, _ = roc_curve(is_level, summary.predicted(method)[:, code].numpy())
        cycle, colour = divmod(number, len(GROUP_COLOURS))
        style = {"color": GROUP_COLOURS[colour], "ls": ":" if cycle else "-"}
        ax.plot(false_rate, true_rate, label=label, lw=1.2, zorder=20 - number, **style)  # type: ignore[arg-type]
    _diagonal(ax, 0)
    title = f"{plain(levels[1], 14)} against {plain(levels[0], 14)}" if len(levels) == 2 else ""
    label_axes(ax, "False positive rate", "True positive rate", title or "Each against the rest")
    ax.legend(frameon=False, fontsize=SMALL, loc="lower right")


def _draw_calibration(summary: Summary, *, ax: Axes) -> None:
    table = summary.calibration.dropna()
    sizes = 8 + 120 * table["edges"] / table["edges"].max()
    ax.scatter(table["predicted"], table["observed"], s=sizes, color=BLUE, alpha=0.8, lw=0)
    _diagonal(ax, 0)
    ax.set(xlim=(-0.05, 1.05), ylim=(-0.05, 1.05))
    label_axes(ax, "Predicted probability", "Observed share", "A dot's area counts its scans")


def _methods_panel(summary: Summary) -> Panel:
    name, score = next(iter(summary.task.outcome.scores.items()))
    rows = summary.scores[(summary.scores["score"] == name) & (summary.scores["method"] != ADDED)]
    table = rows.set_index("method").rename(index=METHOD_LABELS)
    draw = partial(draw_forest, table, score.label, ())
    return Panel("methods", "Each method's score", draw, forest_size(len(table)))


def _site_section(summary: Summary, column: str) -> Section:
    scores = summary.task.outcome.scores
    name, score = next(iter(scores.items()))
    sites = summary.by_site
    labels = [f"{plain(row.site, 20)} ({row.scans})" for row in sites.itertuples()]
    table = sites.assign(value=sites[name]).set_axis(labels)
    chance = sum(score.limits) / 2
    draw = partial(draw_forest, table, f"{score.label} within the {plain(column, 20)}", (chance,))
    headings = {"site": column} | {name: score.label for name, score in scores.items()}
    return Section(
        f"By {column}",
        "The model's scores among the scans of each one. The line is chance. A small one's score "
        "is mostly noise, and one with a single level of the trait has none.",
        [Panel("sites", "The score in each site", draw, forest_size(len(table)))],
        sites.rename(columns=headings),
    )


def _methods(summary: Summary) -> Iterator[str]:
    """The sentences of a paragraph for a paper."""
    problem, task, folds, *_ = summary.result
    group = problem.settings.group
    yield (
        f"We predicted {task.trait.name} from {len(task):,} {problem.family.words.networks} "
        f"networks of {task.regions:,} regions, using {software()}."
    )
    yield from problem.cohort.preparation
    yield problem.family.words.transform
    if folds.column:
        yield f"Each {folds.column} was left out in turn ({counted(len(folds.names), 'fold')})."
    else:
        yield f"We used stratified {len(folds.names)}-fold cross-validation."
    if group:
        yield f"Scans of the same {group} were kept in one fold."
    yield "Every step that follows was learned within each training set."
    if task.confounds:
        names = joined([confound.name for confound in task.confounds])
        yield f"The edges and the trait were adjusted for {names}."
    if task.edges.isnan().any():
        yield "Unobserved edges were imputed from the networks' leading principal components."
    yield (
        "The edges' weights were the inverse of the noise covariance times the posterior mean "
        "effect in a Bayesian network-response regression (Wang et al., 2017; Haufe et al., 2014)."
    )
    if task.trait.levels:
        yield "Probabilities were calibrated on inner folds."
    else:
        yield (
            "Predictions were calibrated on inner folds, whose errors gave conformal 95% "
            "intervals, and the regression that frees the gap between predicted and observed "
            "values of its bias (Beheshti et al., 2019)."
        )
    yield (
        "For comparison we used ridge regression, with its penalty chosen by leave-one-out "
        "cross-validation, and connectome-based predictive modelling with edges chosen at p < 0.01 "
        "(Shen et al., 2017)."
    )
    within = " among scans with like confounds" if task.confounds else ""
    if folds.column:
        within += f" within each {folds.column}"
    whole = f", with the scans of each {group} kept together" if group else ""
    yield (
        f"Intervals of the scores come from {RESAMPLES} bootstrap samples, and one-sided p-values "
        f"from {RESAMPLES} permutations of the networks' part of the predictions{within}{whole}. "
        "The variance of both was doubled, to allow for the overlap of the training sets."
    )
