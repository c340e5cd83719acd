"""`nrr fit`."""

import shlex
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nrr_torch.cli.inputs import reads_cohort
from nrr_torch.cli.options import explain, takes_fit_options
from nrr_torch.errors import NrrWarning

if TYPE_CHECKING:
    import pandas as pd

    from nrr_torch.cohort.cohort import Cohort
    from nrr_torch.fitted import Fit
    from nrr_torch.results.results import Results

_WHY_STOPPED = {
    "draws": "",
    "diagnostics": " The run stopped when R-hat and the effective sample size passed.",
    "budget": " The run stopped because its budget of sweeps was spent.",
}
# Flags that other commands share.
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a run that is in --out.")]
ShowProgress = Annotated[bool, typer.Option(help="Show a progress bar.")]
OnRay = Annotated[
    str | None,
    typer.Option(help="Work on Ray: local, auto or a cluster's address.", metavar="ADDRESS"),
]
CheckpointSeconds = Annotated[
    float | None, typer.Option(help="The time between checkpoints. Default: 30.", metavar="X")
]


@reads_cohort
@takes_fit_options
def fit(
    load_cohort: Callable[[], "Cohort"],
    options: dict[str, Any],
    out: Annotated[Path, typer.Option(help="The run directory.", metavar="FOLDER")],
    holdout: Annotated[
        str | None,
        typer.Option(
            help="In half the subjects, hide and predict this fraction of pairs, or the hard ones.",
            metavar="FRACTION|hard",
        ),
    ] = None,
    overwrite: Overwrite = False,
    progress: ShowProgress = True,
    checkpoint_seconds: CheckpointSeconds = None,
    ray: OnRay = None,
) -> None:
    """Fit a cohort, and write the tables and the report."""
    from nrr_torch.models import read_settings

    # A bad flag is refused before any file is read.
    read_settings(options)
    options = options | {
        "holdout": _number_or_word(holdout),
        "overwrite": overwrite,
        "progress": progress,
        "checkpoint_seconds": checkpoint_seconds,
        "ray": ray,
    }
    fit_and_tell(load_cohort(), out, options)


def _number_or_word(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def fit_and_tell(cohort: "Cohort", out: Path, options: dict[str, Any]) -> "Fit":
    """Print what was read, fit it with these keywords of `nrr.fit`, and print the results."""
    from nrr_torch import api
    from nrr_torch.models import choose_model

    notes = [f"  {note}" for note in cohort.notes]
    print(f"Read {cohort!r}", *notes, sep="\n", flush=True)
    model, reason = choose_model(options, cohort)
    if reason:
        print(f"The model is {model}, {reason}.", flush=True)
    if "formula" in options and not options.get("progress", True):
        # A fit says this itself only beside its progress bar. It will give any warnings.
        with warnings.catch_warnings(action="ignore"):
            print(*explain(cohort, options), sep="\n", flush=True)
    options = options | {"model": model}
    return run_and_tell(lambda: api.fit(cohort, out=out, **options), out)


def run_and_tell(run: Callable[[], "Fit"], out: Path) -> "Fit":
    """Make a fit, and print what it found and where its files are."""
    from nrr_torch.results.results import analysis_of

    with warnings.catch_warnings():
        # These are printed with the rest.
        warnings.filterwarnings("ignore", "NOT CONVERGED|The omnibus", NrrWarning)
        result = run()
        summary = result.summary()
    print(
        f"{summary['chains']} chain(s) of {summary['sweeps']:,} sweeps took "
        f"{summary['sampling_seconds']:.1f} s on the {summary['backend']} backend."
        f"{_WHY_STOPPED[summary['stopped_by']]}"
    )
    print(summary["verdict"])
    _tell_terms(result, chains_differ=summary["chains"] > 1 and not summary["converged"])
    caveat = analysis_of(result).posterior.model.caveat
    if caveat:
        print(caveat.terminal)
    _tell_held_out_scores(summary)
    _tell_files(out)
    return result


def _tell_terms(result: "Fit", chains_differ: bool) -> None:
    """Print each term's omnibus test, and the findings of its contrasts."""
    from nrr_torch.results.findings import FDR
    from nrr_torch.results.results import analysis_of, each_contrast

    selections = each_contrast(result)
    for test in analysis_of(result).omnibus_tests:
        print(test.sentence(FDR))
        of_term = [one for one in selections if analysis_of(one).contrast.name == test.trait]
        for selection in of_term:
            # A shut gate speaks for several contrasts, but not for a subnetwork, which has no gate.
            already_said = len(of_term) > 1 and test.shut(FDR)
            if not already_said or selection.subnetworks()["found"].any():
                _tell_findings(selection, chains_differ)


def _tell_findings(selection: "Results", chains_differ: bool) -> None:
    """Print how much is found at each level, for a fit that is narrowed to one contrast."""
    from nrr_torch.results.findings import analysed, held_by_every_chain
    from nrr_torch.results.results import analysis_of

    def found_of_all(table: "pd.DataFrame") -> str:
        return f"{table['found'].sum():,} of {analysed(table):,}"

    edges = selection.trends()
    blocks = selection.blocks()
    subnetworks = selection.subnetworks()["found"]

    counts = f"{found_of_all(edges)} edges"
    if len(blocks):
        counts += f" and {found_of_all(blocks)} blocks"
    contrast = analysis_of(selection).contrast
    claim = contrast.claim if contrast.by else f"change with {contrast}"
    print(f"{counts} {claim}, at a false discovery rate of 5%.")
    if edges["found"].any() and chains_differ:
        print(f"  Every chain alone supports {held_by_every_chain(edges):,} of those edges.")
    print(
        f"  Regions found: {found_of_all(selection.regions())}. Subnetworks found by NBS, at a "
        f"familywise rate of 5%: {subnetworks.sum()}."
    )


def _tell_held_out_scores(summary: dict[str, Any]) -> None:
    if summary.get("held_out_auc") is not None:
        print(f"Held-out AUC: {summary['held_out_auc']:.3f}")
    if summary.get("held_out_gain") is not None:
        print(f"Held-out gain over each edge's own mean: {summary['held_out_gain']:.1%}")
    if summary.get("held_out_coverage") is not None:
        print(f"Held-out coverage of 90% intervals: {summary['held_out_coverage']:.1%}")


def _tell_files(out: Path) -> None:
    from nrr_torch.run.store import directory

    if (out / directory.REPORT).exists():
        print(f"Report: {out / directory.REPORT}")
    other_tables = [name for name in directory.TABLES if name != directory.EDGES]
    print(f"Tables: {out / directory.EDGES}, and beside it {', '.join(other_tables)}")
    print(f"Traces: tensorboard --logdir {shlex.quote(str(out / directory.TENSORBOARD))}")
