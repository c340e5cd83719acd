"""`nrr measures`, `nrr screen` and `nrr figure`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nrr_torch.cli.fit import ShowProgress
from nrr_torch.cli.inputs import reads_cohort
from nrr_torch.cli.options import WITHOUT_SAMPLING, Run, takes_fit_options
from nrr_torch.cli.output import Figure, Trait, format_of, open_selection, print_table, tell

if TYPE_CHECKING:
    from nrr_torch.cohort.cohort import Cohort


def measures(
    run: Run,
    trait: Trait = None,
    density: Annotated[
        list[float] | None,
        typer.Option(help="A share of pairs to keep. May be repeated.", metavar="X"),
    ] = None,
    systems: Annotated[
        str | None, typer.Option(help="The region table's column of systems.", metavar="NAME")
    ] = None,
    by: Annotated[
        str | None,
        typer.Option(help="Instead, give each scan's or density's values.", metavar="scan|density"),
    ] = None,
    figure: Figure = None,
    progress: ShowProgress = True,
) -> None:
    """Test strength, efficiency, clustering, modularity, segregation and participation."""
    kind = None if figure is None else format_of(figure)
    from nrr_torch.graphs.testing import measured
    from nrr_torch.report.graph_measures import methods_sentences, render_measures
    from nrr_torch.results.results import analysis_of
    from nrr_torch.run.store.files import saving

    fit = open_selection(run, trait)
    table = fit.measures(densities=density or None, systems=systems, by=by, progress=progress)
    values = measured(analysis_of(fit), density or None, systems, progress)
    if figure is not None and kind is not None:
        content = render_measures(fit, values, kind)
        with saving(figure.expanduser()) as draft:
            draft.write_bytes(content)
    print_table(table.reset_index() if by == "scan" else table)
    tell(f"Methods: {methods_sentences(analysis_of(fit).problem, values)}")


@reads_cohort
@partial(takes_fit_options, only=WITHOUT_SAMPLING)
def screen(
    load_cohort: Callable[[], "Cohort"], options: dict[str, Any], progress: ShowProgress = True
) -> None:
    """Test many traits, each alone, with the familywise error held across them. It prints CSV."""
    from nrr_torch.analyses import screen as screening

    cohort = load_cohort()
    typer.echo("\n  ".join([f"Read {cohort!r}", *cohort.notes]), err=True)
    print_table(screening.screen(cohort, options.pop("trait", []), progress=progress, **options))


def figure(
    run: Run,
    trait: Trait = None,
    width: Annotated[
        str, typer.Option(help="A column of 89 mm, or of 183 mm.", metavar="single|double")
    ] = "double",
    circle: Annotated[
        bool, typer.Option("--circle", help="Draw the edges on a circle, not a brain.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(help="The folder. Default: RUN/report-figures.", metavar="FOLDER")
    ] = None,
) -> None:
    """Write a paper's main figure for each term, as PDF, SVG and PNG, with its caption."""
    from nrr_torch.run.store.directory import FIGURES

    folder = run / FIGURES if out is None else out
    print(*open_selection(run, trait).figure(folder, width=width, circle=circle), sep="\n")
