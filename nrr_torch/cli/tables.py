"""`nrr table` and `nrr export`: a run's answers, as CSV and as networks for other programs."""

from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from nrr_torch.cli.options import Run
from nrr_torch.cli.output import Trait, open_selection, print_table
from nrr_torch.errors import NrrError, check_choice, warn


class _Table(NamedTuple):
    """How a fit gives one of its tables."""

    method: str
    keywords: tuple[str, ...]  # those that the method takes
    needed: str | None = None  # one of them that has no default
    by_id: bool = False  # its index is printed too


_TABLES = {
    "omnibus": _Table("omnibus", ()),
    "blocks": _Table("blocks", ("fdr",)),
    "regions": _Table("regions", ("fdr",)),
    "subnetworks": _Table("subnetworks", ("threshold", "edge_p", "together", "by_edge")),
    "edges": _Table("trends", ("fdr",)),
    "variance": _Table("variance_explained", ()),
    "scans": _Table("scan_scores", (), by_id=True),
    "measures": _Table("measures", ()),
    "heterogeneity": _Table("heterogeneity", ("by",), needed="by"),
    "influence": _Table("influence", (), by_id=True),
    "sensitivity": _Table("sensitivity", ("refit",)),
    "power": _Table("power", ("subjects",), needed="subjects"),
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
    trait: Trait = None,
    by: Annotated[
        str | None, typer.Option(help="For heterogeneity, the levels' column.", metavar="NAME")
    ] = None,
    subjects: Annotated[
        list[int] | None, typer.Option(help="For power, a size. May be repeated.", metavar="N")
    ] = None,
    refit: Annotated[
        bool | None, typer.Option("--refit", help="For sensitivity, also fit each check.")
    ] = None,
) -> None:
    """Print one of a run's tables as CSV, at any rate or threshold."""
    check_choice("table", name, _TABLES)
    method, keywords, needed, by_id = _TABLES[name]
    flags = {
        "fdr": fdr,
        "threshold": threshold,
        "edge_p": edge_p,
        "together": together,
        "by_edge": by_edge,
        "by": by,
        "subjects": subjects or None,
        "refit": refit,
    }
    given = {keyword: value for keyword, value in flags.items() if value is not None}
    misplaced = sorted(given.keys() - set(keywords))
    if misplaced:
        flag = misplaced[0].replace("_", "-")
        raise NrrError(f"--{flag} does not apply to {name}. Leave it out.")
    if needed and needed not in given:
        raise NrrError(f"The table {name} needs --{needed}.")

    fit = open_selection(run, trait)
    first = [given.pop(needed)] if needed else []
    rows = getattr(fit, method)(*first, **given)
    # Only the tables that have a false discovery rate rest on the draws.
    if "fdr" in keywords and not fit.diagnostics().converged:
        warn(str(fit.diagnostics()))
    print_table(rows.reset_index() if by_id else rows)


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
