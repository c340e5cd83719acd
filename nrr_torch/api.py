"""`fit`, `open_run`, and the Fit that they return."""

import warnings
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

from nrr_torch.analysis import fitting
from nrr_torch.analysis.checks import CheckedResults
from nrr_torch.analysis.preparing import prepare
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.errors import NrrWarning
from nrr_torch.model.settings import Settings
from nrr_torch.run import directory
from nrr_torch.run.progress import progress_bar
from nrr_torch.run.summary import summarise
from nrr_torch.run.tensorboard import tensorboard_log


class Fit(CheckedResults):
    """A fitted model. Make one with `fit` or `open_run`."""

    def summary(self) -> dict[str, Any]:
        """The run in a few numbers, as in summary.json."""
        return summarise(self)

    def report(self, path: str | PathLike[str]) -> Path:
        """Write the report: one HTML file that needs no network. Returns the file's path.

        `path` is a file that ends in .html, or an existing folder to hold report.html.
        """
        # Matplotlib takes most of a second to import, which a fit without a report is spared.
        from nrr_torch.report.page import write_report

        return write_report(self, Path(path).expanduser())

    def __repr__(self) -> str:
        chains, draws = self._posterior.shape
        return (
            f"Fit({self.settings.model} model of {self.settings.trait!r}, {len(self.cohort)} "
            f"subjects, {chains} chains of {draws} draws)"
        )


def fit(
    cohort: Cohort,
    trait: str | None = None,
    *,
    holdout: Any = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Fit a network-response regression.

    Args:
        cohort: undirected binary networks. Any edge may be unobserved.
        trait: a numeric column of `cohort.traits`. It may be left out if there is only one.
        holdout: edges to hide and predict: "hard", a fraction of the pairs, or a mask.
        out: the run directory, for the draws, the tables and the report. Without one, nothing
            is written.
        overwrite: replace a run that is already in `out`.
        progress: show a progress bar on standard error.
        **options: model, rank, dictionary, kappa, prior, chains, warmup, draws, thin, max_sweeps,
            seed, device, threads and backend. docs/reference.md describes them.

    Warns:
        NrrWarning: if the chains have not converged.
    """
    settings = Settings.from_options({"trait": trait, **options})
    problem = prepare(cohort, settings, holdout)
    folder = None if out is None else Path(out).expanduser()
    with ExitStack() as stack:
        observers = []
        if folder is not None:
            directory.begin(problem, folder, overwrite)
            observers.append(
                stack.enter_context(tensorboard_log(problem, folder / directory.TENSORBOARD))
            )
        if progress:
            observers.append(stack.enter_context(progress_bar(problem.settings)))
        result = fitting.run(problem, observers, Fit)
    if folder is not None:
        directory.finish(result, folder)
        result.report(folder)
    if not result.diagnostics().converged:
        warnings.warn(str(result.diagnostics()), NrrWarning, stacklevel=2)
    return result


def open_run(path: str | PathLike[str]) -> Fit:
    """Open a finished run directory."""
    return Fit(*directory.read(Path(path).expanduser()))
