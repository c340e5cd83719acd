"""Figures of the chains: their traces, and how well they agree."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, StrMethodFormatter

from nrr_torch.errors import NrrError
from nrr_torch.report.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Units,
    axes_for,
    label_axes,
    legend_above,
)
from nrr_torch.report.trajectory import title_for
from nrr_torch.results.diagnostics import MOST_RHAT
from nrr_torch.results.effects import effect_draws
from nrr_torch.results.prediction import pairs_joining
from nrr_torch.results.results import Results, analysis_of


def plot_trace(fit: Results, a: Any = None, b: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw each chain's kept draws of the log-likelihood, or of the effect between `a` and `b`.

    Args:
        fit: any fit. For an effect, choose one of several contrasts with `fit.select`.
        a: a region or a set of regions, as in `fit.trajectory`.
        b: the other. Leave both out for the log-likelihood.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax)
    if (a is None) != (b is None):
        raise NrrError("Give both a and b for an effect's trace, or neither for the likelihood's.")
    if a is None:
        draws = analysis_of(fit).posterior.record.draws["log_likelihood"]
        what, title = "Log-likelihood (nats)", "All the data"
        if draws.abs().max() >= 1e4:
            draws, what = draws / 1000, "Log-likelihood (thousands of nats)"
    else:
        pairs = pairs_joining(fit.cohort, a, b)
        draws = effect_draws(
            analysis_of(fit).posterior, analysis_of(fit).contrast, pairs, mean=True
        )[..., 0]
        what, title = f"Effect (change in {Units.of(fit).value})", title_for(fit, a, b)
    count = draws.shape[1]
    sweeps = (fit.settings.warmup or 0) + (fit.settings.thin or 1) * np.arange(1, count + 1)
    colours = cycle([BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION, INK])
    for chain, values in enumerate(draws.numpy()):
        form = ".-" if count < 20 else "-"
        ax.plot(
            sweeps, values, form, color=next(colours), lw=0.6, alpha=0.8, label=f"chain {chain}"
        )
    label_axes(ax, "Sweep", what, title)
    ax.locator_params(axis="x", nbins=4, integer=True)
    ax.ticklabel_format(useOffset=False)
    return ax


def plot_convergence(fit: Results, *, ax: Axes | None = None) -> Axes:
    """Draw R-hat against the effective sample size, for all that `fit.diagnostics()` judges.

    Args:
        fit: any fit.
        ax: the matplotlib axes to draw on. Default: those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_for(fit, ax)
    table = fit.diagnostics().table.replace(np.inf, np.nan).dropna(subset=["rhat", "ess"])
    looks = {"edge": (GREY, ".", 3), "block": (BLUE, "s", 3), "log-likelihood": (VERMILION, "D", 6)}
    for kind, (colour, marker, size) in looks.items():
        if len(rows := table[table["kind"] == kind]):
            ess, rhat, many = rows["ess"].to_numpy(), rows["rhat"].to_numpy(), len(rows) > 500
            ax.plot(ess, rhat, marker, label=kind, ms=size, mew=0, color=colour, rasterized=many)
    label_axes(ax, "Effective sample size", f"R-hat (dashed: the limit, {MOST_RHAT})")
    if table.empty:
        ax.text(0.5, 0.5, "R-hat is not available", ha="center", transform=ax.transAxes)
        return ax
    ax.axhline(MOST_RHAT, color=INK, lw=1, ls="dashed")
    if table["ess"].max() > 30 * table["ess"].min():
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.xaxis.set_minor_locator(NullLocator())
    legend_above(ax)
    return ax
