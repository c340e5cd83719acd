"""What the commands that read a run share: choosing a term, and giving tables and figures."""

import sys
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from nrr_torch.errors import check_choice

if TYPE_CHECKING:
    import pandas as pd

    from nrr_torch.fitted import Fit
    from nrr_torch.report.gallery import Panel

FORMATS = ("svg", "pdf", "png")
Trait = Annotated[
    str | None, typer.Option(help="Only this term, if the fit has several.", metavar="NAME")
]
Figure = Annotated[
    Path | None, typer.Option(help="Also draw it, as svg, pdf or png.", metavar="FILE")
]


def open_selection(run: Path, trait: str | None) -> "Fit":
    """A saved fit, narrowed to any term."""
    from nrr_torch.api import open_run

    fit = open_run(run)
    return fit if trait is None else fit.select(trait)


def print_table(table: "pd.DataFrame") -> None:
    """Print CSV."""
    from nrr_torch.run.store.files import write_csv

    write_csv(table, sys.stdout.buffer)
    sys.stdout.buffer.flush()


def tell(text: str) -> None:
    """Say something on standard error, beside a table that may be redirected."""
    typer.echo(textwrap.fill(text, 88), err=True)


def format_of(figure: Path) -> str:
    """The format that a figure's name asks for, which must be one of ours."""
    kind = figure.suffix.removeprefix(".").lower()
    check_choice("figure format", kind, FORMATS)
    return kind


def save_panel(make: Callable[[], "Panel"], path: Path) -> None:
    """Save a figure. It is made only once its format is known to be good."""
    from nrr_torch.run.store.files import saving

    kind = format_of(path)
    content = make().render(kind)
    with saving(path.expanduser()) as draft:
        draft.write_bytes(content)
