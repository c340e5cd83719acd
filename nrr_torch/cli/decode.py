"""`nrr decode`: predicting a trait, by cross-validation or for new people from a saved run."""

import shlex
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nrr_torch.cli.fit import OnRay, ShowProgress
from nrr_torch.cli.inputs import reads_cohort
from nrr_torch.cli.options import WITHOUT_SAMPLING, takes_fit_options
from nrr_torch.errors import NrrError

if TYPE_CHECKING:
    from nrr_torch.cohort.cohort import Cohort


@reads_cohort
@partial(takes_fit_options, only=WITHOUT_SAMPLING)
def decode(
    load_cohort: Callable[[], "Cohort"],
    options: dict[str, Any],
    folds: Annotated[
        str | None,
        typer.Option(
            help="How many, or a column whose levels are left out in turn. Default: 10.",
            metavar="N|NAME",
        ),
    ] = None,
    run: Annotated[
        Path | None,
        typer.Option(
            help="Instead, predict these people from this saved fit, and print CSV.", metavar="RUN"
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the tables and a report here.", metavar="FOLDER")
    ] = None,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a decoding that is in --out.")
    ] = False,
    progress: ShowProgress = True,
    ray: OnRay = None,
) -> None:
    """Predict a trait from each network: by cross-validation, or for new people with --run."""
    if run is not None:
        _decode_new_people(load_cohort, run, options | {"folds": folds, "out": out, "ray": ray})
        return
    from nrr_torch.analyses import decode as decoding

    if folds is not None:
        options["folds"] = int(folds) if folds.lstrip("-").isdecimal() else folds
    cohort = load_cohort()
    typer.echo("\n  ".join([f"Read {cohort!r}", *cohort.notes]), err=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* may predict it only by")  # printed with the rest
        result = decoding.decode(
            cohort, out=out, overwrite=overwrite, progress=progress, ray=ray, **options
        )
    print(result)
    if out is not None:
        print(f"\nReport: {out / decoding.REPORT}, and beside it predictions.csv and scores.csv")
        print(f"Traces: tensorboard --logdir {shlex.quote(str(out / decoding.TRACES))}")


def _decode_new_people(
    load_cohort: Callable[[], "Cohort"], run: Path, options: dict[str, Any]
) -> None:
    from nrr_torch.api import open_run
    from nrr_torch.run.store.files import write_csv

    traits = options.pop("trait", [])
    misplaced = [name for name, value in options.items() if value is not None]
    if misplaced:
        raise NrrError(
            f"--{misplaced[0].replace('_', '-')} does not go with --run, which takes its settings "
            "from the fit and prints a table. Leave it out."
        )
    if len(traits) > 1:
        raise NrrError("Give one --trait to predict at a time.")
    fit = open_run(run)
    if traits:
        fit = fit.select(traits[0])
    write_csv(fit.decode(load_cohort()).reset_index(), sys.stdout.buffer)
