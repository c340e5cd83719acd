"""`nrr table` and `nrr export`: a run's answers, as CSV and as networks for other programs."""

import sys
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from nrr_torch.cli.options import Run
from nrr_torch.errors import NrrError, check_choice, warn


class _Table(NamedTuple):
    """How a fit gives one of its tables."""

    method: str
    keywords: tuple[str, ...]  # those that the method takes


_TABLES = {
    "omnibus": _Table("omnibus", ()),
    "blocks": _Table("blocks", ("fdr",)),
    "regions": _Table("regions", ("fdr",)),
    "subnetworks": _Table("subnetworks", ("threshold", "edge_p", "together", "by_edge")),
    "edges": _Table("trends", ("fdr",)),
}
Rate = Annotated[
    float | None, typer.Option(help="The false discovery rate. Default: 0.05.", metavar="X")
]


def _subnetworks(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="For subnetworks")


def table(
    run: Run,
    name: Annotated[str, typer.Argument(help=f"One of {', '.join(_TABLES)}.", metavar="TABLE")],
    fdr: Rate = None,
    threshold: Annotated[
        float | None, _subnetworks("The t that an edge must pass. Default: 3.1.", metavar="T")
    ] = None,
    edge_p: Annotated[
        float | None, _subnetworks("Instead, its two-sided p-value.", metavar="P")
    ] = None,
    together: Annotated[
        bool | None, _subnetworks("Join rising and falling edges.", "--together")
    ] = None,
    by_edge: Annotated[
        bool | None, _subnetworks("A row for each edge of a component.", "--by-edge")
    ] = None,
) -> None:
    """Print one of a run's tables as CSV, at any rate or threshold."""
    check_choice("table", name, _TABLES)
    method, keywords = _TABLES[name]
    flags = {
        "fdr": fdr,
        "threshold": threshold,
        "edge_p": edge_p,
        "together": together,
        "by_edge": by_edge,
    }
    given = {keyword: value for keyword, value in flags.items() if value is not None}
    misplaced = sorted(given.keys() - set(keywords))
    if misplaced:
        flag = misplaced[0].replace("_", "-")
        raise NrrError(f"--{flag} does not apply to {name}. Leave it out.")
    from nrr_torch.api import open_run
    from nrr_torch.run.store.files import write_csv

    fit = open_run(run)
    rows = getattr(fit, method)(**given)
    # Only the tables that have a false discovery rate rest on the draws.
    if "fdr" in keywords and not fit.diagnostics().converged:
        warn(str(fit.diagnostics()))
    write_csv(rows, sys.stdout.buffer)


def export(
    run: Run,
    out: Annotated[
        Path | None,
        typer.Option(help="The folder. Default: RUN/exported-networks.", metavar="FOLDER"),
    ] = None,
    fdr: Rate = None,
) -> None:
    """Write a run's effects and findings as matrices, for BrainNet Viewer, and as GraphML."""
    from nrr_torch.api import open_run
    from nrr_torch.run.store.directory import EXPORTED

    folder = run / EXPORTED if out is None else out
    fit = open_run(run)
    paths = fit.export(folder) if fdr is None else fit.export(folder, fdr)
    print(*paths, sep="\n")
