"""`decode`, and the Decoding that it returns."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from nrr_torch.cluster.connection import check_address
from nrr_torch.cluster.workers import for_driver
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.decoding.cross_validation import CrossValidated, FoldResult, start_folds
from nrr_torch.decoding.folds import Folds, choose_folds
from nrr_torch.decoding.summary import Summary
from nrr_torch.decoding.task import Task
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import options_among
from nrr_torch.errors import NrrError, listing, names_nearest_keyword, warn
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.models import settings_for
from nrr_torch.run.prepare import pose
from nrr_torch.run.store.files import check_unused, saving, write_csv
from nrr_torch.validation.commentary import Commentary
from nrr_torch.validation.jobs import Jobs, jobs_on_ray

REPORT = "decoding.html"
TRACES = "decoding-traces"
_TABLES = {"predictions.csv": "predictions", "scores.csv": "scores", "sites.csv": "by_site"}


class Decoding:
    """Cross-validated predictions of a trait, from `decode`. It prints as a short summary.

    docs/decoding.md describes the columns.

    Attributes:
        predictions: A DataFrame with a row for each scan, by id and in the cohort's order. It has
            the `fold`, the `observed` value, the `predicted` one, its 95% interval from `low` to
            `high`, and the `gap`. For two levels, `predicted` is the probability of the last. For
            more, it is the likeliest level, and each level has a column of its probability.
        scores: A DataFrame with a row for each `method` and `score`. It has the `value`, its 95%
            interval from `low` to `high`, and a permutation `p`.
        by_site: A DataFrame of the model's scores within each site. Empty if there are no sites.
    """

    def __init__(self, summary: Summary) -> None:
        self._summary = summary
        self.predictions: pd.DataFrame = summary.predictions.copy()
        self.scores: pd.DataFrame = summary.scores.copy()
        self.by_site: pd.DataFrame = summary.by_site.copy()

    @torch_settings()
    def report(self, path: str | PathLike[str]) -> Path:
        """Write the report: one HTML file that opens offline.

        Args:
            path: a file that ends in .html, or an existing folder to hold decoding.html.

        Returns:
            The file's path.
        """
        from nrr_torch.report.decoding import render_decoding
        from nrr_torch.report.page import write_page

        return write_page(partial(render_decoding, self._summary), Path(path).expanduser(), REPORT)

    def __repr__(self) -> str:
        return str(self._summary)


@names_nearest_keyword
@torch_settings()
def decode(
    cohort: Cohort,
    trait: str | None = None,
    *,
    adjust: str | Sequence[str] | None = None,
    group: str | None = None,
    folds: int | str = 10,
    categorical: str | Sequence[str] | None = None,
    fisher: bool = False,
    log: bool | float | None = None,
    drop_missing: bool = False,
    seed: int = 0,
    device: str | torch.device | None = None,
    threads: int | None = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    writer: Any = None,
    ray: str | None = None,
) -> Decoding:
    """Predict a trait from each network, by cross-validation. See docs/decoding.md.

    All that predicts a fold is learned from the other folds. Tuned ridge regression, CPM and the
    confounds alone are scored on the same folds.

    Args:
        cohort: binary, count or continuous networks, directed or not. Any edge may be unobserved.
        trait: a column of `cohort.traits`, numeric or categorical. It may be left out if there is
            only one.
        adjust: the confounds' columns. The question is then what the network adds to them.
        group: the column that a person's scans, or relatives, share. A group stays in one fold.
        folds: how many, or a column such as "site" whose levels are left out in turn.
        categorical, fisher, log, drop_missing, device, threads: as for `fit`.
        seed: it chooses the folds and the permutations.
        out: a folder for the tables, the report and TensorBoard's traces.
        overwrite: replace those files if they are already in `out`.
        progress: show each fold on standard error.
        writer: a SummaryWriter of your own, which gets each fold's scores too, and is left open.
        ray: make the folds on Ray, several at a time: "local", "auto" or a cluster's address.

    Returns:
        The predictions and their scores.

    Raises:
        NrrError: If the folds cannot be made, as when a level has too few people.
    """
    settings = settings_for("marginal", options_among(locals()))
    if len(settings.traits) > 1:
        raise NrrError(f"Give one trait to predict at a time, not {listing(settings.traits)}.")
    folder = None if out is None else Path(out).expanduser()
    if folder:
        check_unused(folder, [REPORT, *_TABLES], overwrite)
    if ray is not None:
        check_address(ray)

    settings = replace(settings, backend="torch")  # nothing is sampled
    problem = pose(cohort, settings if ray is None else for_driver(settings))
    task_of = partial(_task_of, learns_log_unit=isinstance(log, bool | None))
    task = task_of(problem)
    chosen = choose_folds(task, problem.cohort, folds, settings.seed)

    with ExitStack() as stack:
        jobs = Jobs(problem, Commentary(shown=False))
        if ray is not None:
            workers = jobs_on_ray(
                ray, problem, settings, False, len(chosen.names), Commentary(False)
            )
            jobs = stack.enter_context(workers)
        writers = [] if writer is None else [writer]
        if folder:
            writers.append(stack.enter_context(_new_traces(folder / TRACES)))
        pending = start_folds(jobs, task_of, chosen)
        results = list(_followed(pending, task, chosen, Commentary(progress), writers))

    summary = Summary(CrossValidated.of(problem, task, chosen, results))
    for caution in summary.cautions():
        warn(caution)
    decoding = Decoding(summary)
    if folder:
        _write(decoding, folder)
    return decoding


def _task_of(problem: Problem, learns_log_unit: bool) -> Task:
    return Task.of(problem, problem.design.traits[0], learns_log_unit)


def _new_traces(folder: Path) -> Any:
    from torch.utils.tensorboard import SummaryWriter

    for earlier in folder.glob("events.out.tfevents.*"):
        earlier.unlink()
    return SummaryWriter(str(folder))


def _followed(
    pending: Iterator[FoldResult],
    task: Task,
    folds: Folds,
    commentary: Commentary,
    writers: Sequence[Any],
) -> Iterator[FoldResult]:
    """The folds' results, each with its scores told and logged as it comes."""
    count = len(folds.names)
    first_name, first_score = next(iter(task.outcome.scores.items()))
    for number, result in enumerate(commentary.track(pending, count, "Decoding"), 1):
        scores = result.scores(task)
        for (method, name), value in scores.items():
            for writer in writers:
                writer.add_scalar(f"decode/{name}/{method}", value, number)
        site = f" ({folds.column} {folds.names[number - 1]})" if folds.column else ""
        value = scores["model", first_name]
        commentary.say(f"Fold {number} of {count}{site}: {first_score.label} = {value:.3f}")
        yield result


def _write(decoding: Decoding, folder: Path) -> None:
    for name, attribute in _TABLES.items():
        table = getattr(decoding, attribute)
        has_ids = attribute == "predictions"
        with saving(folder / name) as draft:
            write_csv(table.reset_index() if has_ids else table, draft)
    decoding.report(folder)
