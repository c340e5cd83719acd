"""`nrr compare`, `nrr heterogeneity`, `nrr influence` and `nrr power`.

Each prints its table as CSV. What it says in words goes to standard error.
"""

from pathlib import Path
from typing import Annotated

import typer

from nrr_torch.cli.options import Run
from nrr_torch.cli.output import Figure, Trait, open_selection, print_table, save_panel, tell


def compare(
    first: Annotated[Path, typer.Argument(help="A fit's --out folder.", metavar="RUN")],
    second: Annotated[
        Path | None,
        typer.Argument(help="Another. Default: the first's terms are compared.", metavar="[RUN]"),
    ] = None,
    trait: Annotated[
        list[str] | None,
        typer.Option(help="The term of both, or given twice, of each in turn.", metavar="NAME"),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="The page. Default: comparison.html in the first run.", metavar="FILE"),
    ] = None,
) -> None:
    """Say how alike two effects are, corrected for noise and for shared people."""
    from nrr_torch.analyses import compare as comparing
    from nrr_torch.errors import NrrError
    from nrr_torch.robustness.wording import comparison_sentences

    terms = trait or []
    if len(terms) > 2:
        raise NrrError("Give --trait once for both fits, or twice: for the first, and the second.")
    fit = open_selection(first, None)
    other = fit if second is None else open_selection(second, None)
    if terms:
        fit, other = fit.select(terms[0]), other.select(terms[-1])
    page = first / comparing.REPORT if out is None else out
    has_two = second is not None or len(terms) == 2
    table = comparing.compare(fit, other if has_two else None, report=page)
    print_table(table)
    for row in table.to_dict("records"):
        tell(f"{row['first']} and {row['second']}: {' '.join(comparison_sentences(row))}")
    typer.echo(f"Report: {page}", err=True)


def heterogeneity(
    run: Run,
    by: Annotated[str, typer.Option(help="The levels' column, such as site.", metavar="NAME")],
    trait: Trait = None,
    figure: Figure = None,
) -> None:
    """Say whether each site, sex or scanner shows the effect."""
    from nrr_torch.report.robustness import forest_panel
    from nrr_torch.results.results import analysis_of, each_contrast
    from nrr_torch.robustness.wording import about_levels

    fit = open_selection(run, trait)
    if figure is not None:
        analysis_of(fit).contrast  # noqa: B018  (it refuses a fit with several)
        save_panel(lambda: forest_panel(fit.heterogeneity(by), by), figure)
    print_table(fit.heterogeneity(by))
    for one in each_contrast(fit):
        tell(f"{analysis_of(one).contrast}: {about_levels(one.heterogeneity(by), by)}")


def influence(run: Run, trait: Trait = None) -> None:
    """Give each person's influence, and say what remains without the most influential."""
    from nrr_torch.results.results import analysis_of, each_contrast
    from nrr_torch.robustness.wording import about_checks

    fit = open_selection(run, trait)
    print_table(fit.influence().reset_index())
    for one in each_contrast(fit):
        checks = one.sensitivity()
        if checks["remaining"].notna().any():
            tell(f"{analysis_of(one).contrast}: {' '.join(about_checks(checks))}")


def power(
    run: Run,
    subjects: Annotated[
        list[int], typer.Option(help="The size of a study. May be repeated.", metavar="N")
    ],
    trait: Trait = None,
) -> None:
    """Foretell what a study of another size would find, with this run as its pilot."""
    print_table(open_selection(run, trait).power(subjects, progress=True))
