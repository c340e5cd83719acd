"""`nrr predict` and `nrr trajectory`: a run's expected edges, printed as CSV."""

import sys
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from nrr_torch.cli.options import Run
from nrr_torch.cli.output import Figure, format_of, save_panel
from nrr_torch.errors import NrrError, listing

if TYPE_CHECKING:
    from nrr_torch.fitted import Fit
    from nrr_torch.report.gallery import Panel

_AT = typer.Option(
    help="A trait's or a confound's value, as in age=8. May be repeated.", metavar="NAME=VALUE"
)
_REGIONS = "A region's name, a group, or COLUMN=VALUE. May be repeated."


def _parse_at(fit: "Fit", entries: list[str]) -> dict[str, list[str | float]]:
    """Each trait's values, from texts such as age=8."""
    from nrr_torch.results.results import analysis_of

    traits = analysis_of(fit).problem.design.by_name
    values: dict[str, list[str | float]] = {}
    for entry in entries:
        # A column's name may hold an equals sign itself, so the longest that fits is taken.
        names = [name for name in traits if entry.startswith(f"{name}=")]
        if not names:
            raise NrrError(
                f"--at takes NAME=VALUE, not {entry!r}. This fit's names are: {listing(traits)}."
            )
        name = max(names, key=len)
        text = entry.removeprefix(f"{name}=")
        try:
            value = text if traits[name].levels else float(text)
        except ValueError:
            raise NrrError(f"{name} takes one number in each --at, not {text!r}.") from None
        values.setdefault(name, []).append(value)
    return values


def _parse_regions(fit: "Fit", entries: list[str]) -> object:
    """A set of regions as `Fit.trajectory` takes it, from names, groups and COLUMN=VALUE."""
    selectors: list[object] = []
    for entry in entries:
        column, equals, value = entry.partition("=")
        names_a_column = equals and column in fit.cohort.regions
        selectors.append({column: value} if names_a_column else entry)
    return selectors if len(selectors) > 1 else selectors[0]


def predict(run: Run, at: Annotated[list[str], _AT]) -> None:
    """Print a new subject's expected edges and their 95% intervals, as CSV."""
    import numpy as np
    import pandas as pd

    from nrr_torch.api import open_run
    from nrr_torch.cohort.pairs import to_pairs
    from nrr_torch.results.findings import pair_table
    from nrr_torch.run.store.files import write_csv

    fit = open_run(run)
    given = _parse_at(fit, at)
    prediction = fit.predict(given)
    count = len(prediction.mean)
    # A trait that is given once has that value at every point.
    points = pd.DataFrame({f"at_{name}": np.resize(given[name], count) for name in given})
    table = points.merge(pair_table(fit.cohort), how="cross")
    for name, matrices in prediction._asdict().items():
        table[name] = to_pairs(matrices, fit.cohort.directed).flatten().numpy()
    write_csv(table, sys.stdout.buffer)


def trajectory(
    run: Run,
    source: Annotated[list[str], typer.Option(help=_REGIONS, metavar="REGIONS")],
    target: Annotated[list[str], typer.Option(help="The other end, likewise.", metavar="REGIONS")],
    trait: Annotated[
        str | None, typer.Option(help="The trait, if the fit has several.", metavar="NAME")
    ] = None,
    at: Annotated[list[str] | None, _AT] = None,
    by: Annotated[
        str | None, typer.Option(help="A curve for each level of this trait.", metavar="NAME")
    ] = None,
    figure: Figure = None,
) -> None:
    """Print the mean edge between two sets of regions along the trait, as CSV."""
    if figure is not None:
        format_of(figure)
        if at:
            raise NrrError("--figure draws the trait's whole range, so it does not go with --at.")
    from nrr_torch.api import open_run
    from nrr_torch.run.store.files import write_csv

    fit = open_run(run)
    traits = fit.settings.traits
    if trait is not None:
        fit = fit.select(trait)
    elif by is None and len(traits) > 1:
        raise NrrError(f"This fit has several traits: {listing(traits)}. Choose one with --trait.")
    ends = _parse_regions(fit, source), _parse_regions(fit, target)
    table = fit.trajectory(*ends, at=_parse_at(fit, at) if at else None, by=by)
    if figure is not None:
        save_panel(partial(_panel, fit, ends, by), figure)
    write_csv(table, sys.stdout.buffer)


def _panel(fit: "Fit", ends: tuple[object, object], by: str | None) -> "Panel":
    from nrr_torch.report import plot_trajectory
    from nrr_torch.report.gallery import Panel

    draw = partial(plot_trajectory, fit, *ends, by=by)
    return Panel("trajectory", "A trajectory", draw, (4.0, 3.0))
