"""Figures of the chains: their traces, and how well they agree."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator, StrMethodFormatter
from torch import Tensor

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

_CHAIN_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, VERMILION, INK)
# The colour, marker and size of each kind of quantity, in the order drawn.
_KINDS = {"edge": (GREY, ".", 3), "block": (BLUE, "s", 3), "log-likelihood": (VERMILION, "D", 6)}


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
    analysis = analysis_of(fit)
    if a is None:
        draws = analysis.posterior.record.draws["log_likelihood"]
        label = "Log-likelihood (nats)"
        if draws.abs().max() >= 1e4:
            draws = draws / 1000
            label = "Log-likelihood (thousands of nats)"
        title = "All the data"
    else:
        pairs = pairs_joining(fit.cohort, a, b)
        draws = effect_draws(analysis.posterior, analysis.contrast, pairs, mean=True)[..., 0]
        label = f"Effect (change in {Units.of(fit).value})"
        title = title_for(fit, a, b)

    _draw_chains(ax, fit, draws)
    label_axes(ax, "Sweep", label, title)
    ax.locator_params(axis="x", nbins=4, integer=True)
    ax.ticklabel_format(useOffset=False)
    return ax


def _draw_chains(ax: Axes, fit: Results, draws: Tensor) -> None:
    """Draw a line for each chain of [chains, draws], against the sweeps that made the draws."""
    count = draws.shape[1]
    sweeps = (fit.settings.warmup or 0) + (fit.settings.thin or 1) * np.arange(1, count + 1)
    style = ".-" if count < 20 else "-"
    for chain, values in enumerate(draws.numpy()):
        colour = _CHAIN_COLOURS[chain % len(_CHAIN_COLOURS)]
        ax.plot(sweeps, values, style, color=colour, lw=0.6, alpha=0.8, label=f"chain {chain}")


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
    for kind, (colour, marker, size) in _KINDS.items():
        rows = table[table["kind"] == kind]
        if rows.empty:
            continue
        ax.plot(
            rows["ess"].to_numpy(),
            rows["rhat"].to_numpy(),
            marker,
            label=kind,
            color=colour,
            ms=size,
            mew=0,
            rasterized=len(rows) > 500,
        )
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
