"""`nrr report`: the report of a finished run, and its figures as files."""

from typing import Annotated

import typer

from nrr_torch.cli.options import Run
from nrr_torch.cli.output import FORMATS
from nrr_torch.errors import check_choice


def report(
    run: Run,
    figures: Annotated[
        str | None,
        typer.Option(
            help="Also save every figure, in RUN/report-figures.", metavar="|".join(FORMATS)
        ),
    ] = None,
) -> None:
    """Write a finished run's report.html again."""
    if figures is not None:
        figures = figures.lower()
        check_choice("figure format", figures, FORMATS)
    from nrr_torch.api import open_run
    from nrr_torch.report.gallery import save_figures
    from nrr_torch.run.store.directory import FIGURES

    fit = open_run(run)
    print(f"Report: {fit.report(run)}", flush=True)
    if figures is not None:
        folder = run.expanduser() / FIGURES
        paths = save_figures(fit, folder, figures)
        print(f"Figures: {len(paths)} files in {folder}")
