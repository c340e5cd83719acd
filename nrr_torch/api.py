"""`fit`, `resume`, and `open_run`, which all return a Fit."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.design.settings import Prior, options_among
from nrr_torch.errors import names_nearest_keyword, warn
from nrr_torch.fitted import Fit
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.models import choose_model, find_model, settings_for
from nrr_torch.results.analysis import Analysis
from nrr_torch.run.driver import Driver, begin
from nrr_torch.run.executors import open_executor
from nrr_torch.run.monitor.monitors import Monitors
from nrr_torch.run.monitor.traces import Callback
from nrr_torch.run.prepare import learn_noise, pose, regress
from nrr_torch.run.resume import Finished, take_up
from nrr_torch.run.store import directory


@names_nearest_keyword
@torch_settings()
def fit(
    cohort: Cohort,
    trait: str | Sequence[str] | None = None,
    *,
    formula: str | None = None,
    adjust: str | Sequence[str] | None = None,
    categorical: str | Sequence[str] | None = None,
    group: str | None = None,
    fisher: bool = False,
    log: bool | float | None = None,
    drop_missing: bool = False,
    model: str | None = None,
    rank: int | None = None,
    dictionary: int | None = None,
    kappa: float | None = None,
    prior: Mapping[str, float] | Prior | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    thin: int | None = None,
    max_sweeps: int | None = None,
    seed: int = 0,
    device: str | torch.device | None = None,
    threads: int | None = None,
    backend: str = "auto",
    holdout: Any = None,
    out: str | PathLike[str] | None = None,
    overwrite: bool = False,
    progress: bool = True,
    writer: Any = None,
    callbacks: Iterable[Callback] | Callback | None = None,
    checkpoint_seconds: float | None = None,
    ray: str | None = None,
) -> Fit:
    """Fit a network-response regression.

    Args:
        cohort: binary, count or continuous networks, directed or not. Any edge may be unobserved.
        trait: a column of `cohort.traits`, numeric or categorical, or a list of them. It may be
            left out if there is only one.
        formula: in place of `trait`, the terms of interest and the random terms as in R, such as
            "s(age) * diagnosis + (1 + age | subject)". See docs/formulas.md.
        adjust: the confounds' columns.
        categorical: columns whose numbers name levels.
        group: the column that a person's scans, or relatives, share.
        fisher: fit correlations as Fisher's z.
        log: fit continuous weights as log(1 + weight / u). A number is that u, and True takes a
            weak edge's weight. Default: only if they are skewed as fibre counts are.
        drop_missing: leave out the subjects who lack a value in any of those columns.
        model: "marginal", "calibrated" or "paper". Default: "marginal" for weighted edges and
            thresholded correlations, and "calibrated" for other binary edges or if `rank`,
            `dictionary` or `prior` is given. Random slopes and nested groups choose "marginal".
        rank, dictionary: R and K, the latent dimensions and the dictionary's size.
        kappa: how fast curves may change, in the trait's units. Default: from its variance.
        prior: the priors' constants by name, as in `{"a": 3}`.
        chains: how many to run. Default: 4.
        warmup: the sweeps that are dropped at the start.
        draws: the draws to keep in each chain. Default: go on until the chains converge.
        thin: the sweeps from one draw to the next.
        max_sweeps: each chain's budget, when `draws` is left out.
        seed: on a CPU, the same settings and backend give the same draws.
        device: "cpu", the default, "cuda", "cuda:N" or "mps". See docs/gpu.md.
        threads: how many to use. Default: one for every core.
        backend: "auto", "numba", "triton", "torch" or "polyagamma".
        holdout: edges to hide and predict: "hard", a fraction of the pairs, or a mask.
        out: the run directory, for the draws, the tables and the report. Without one, nothing
            is written.
        overwrite: replace a run that is already in `out`.
        progress: show a progress bar on standard error, after what a formula's terms test.
        writer: a SummaryWriter of your own, which gets the traces too, and is left open.
        callbacks: functions that are given an `Update` whenever the traces are logged. One that
            raises StopIteration stops the fit, as Ctrl-C does.
        checkpoint_seconds: the time between checkpoints in `out`. Default: 30, or more for a
            run so large that saving is slow.
        ray: move the chains on Ray: "local", "auto" or a cluster's address.

    Returns:
        The fit. After Ctrl-C it holds the draws so far, and is marked as incomplete.

    Warns:
        NrrWarning: if the chains have not converged, or were stopped.
    """
    options = options_among(locals())
    model, reason = choose_model(options, cohort)
    monitors = Monitors(progress, writer, callbacks, checkpoint_seconds, reason)
    settings = settings_for(model, options)
    folder = None if out is None else Path(out).expanduser()

    with open_executor(ray) as executor, ExitStack() as held:
        problem = pose(cohort, executor.for_preparing(settings), holdout)  # the design
        regression = regress(problem)  # the estimates
        problem = learn_noise(problem, regression)  # the noise
        del regression  # the sampler needs its memory

        problem = executor.for_sampling(
            problem, settings, any_device=device is None and find_model(model).prefers_gpu
        )
        driver = begin(problem, executor, folder, overwrite, held)
        with driver.listening():
            analysis = driver.sample(monitors)  # the draws
            _finish(analysis, driver)  # the tables and the files
        return Fit(driver.result())


def _finish(analysis: Analysis, driver: Driver) -> None:
    """Write a saved run's draws, tables and report, and warn if it has not converged."""
    with driver.interrupts.at_once():
        if driver.folder:
            directory.finish(analysis, driver.folder)
            Fit(analysis).report(driver.folder)
        if not analysis.tables.diagnostics.converged:
            warn(str(analysis.tables.diagnostics))


@torch_settings()
def resume(
    path: str | PathLike[str],
    *,
    draws: int | None = None,
    max_sweeps: int | None = None,
    device: Any = None,
    threads: int | None = None,
    progress: bool = True,
    writer: Any = None,
    callbacks: Iterable[Callback] | Callback | None = None,
    checkpoint_seconds: float | None = None,
    ray: str | None = None,
) -> Fit:
    """Finish a run that was stopped, with the draws that it would have made, or extend one.

    Args:
        path: the run directory.
        draws: the draws that each chain should have in all, those that it has included.
        max_sweeps: instead, go on until the chains converge or have made so many sweeps in all.
        device, threads: where to go on, if not as before.
        progress, writer, callbacks, checkpoint_seconds, ray: as for `fit`.
    """
    monitors = Monitors(progress, writer, callbacks, checkpoint_seconds)
    changes = {"draws": draws, "max_sweeps": max_sweeps, "device": device, "threads": threads}
    folder = Path(path).expanduser()
    with open_executor(ray) as executor, ExitStack() as held:
        run = take_up(folder, changes, executor, held)
        if isinstance(run, Finished):
            if run.lacks_files:
                directory.write_tables(run.analysis, folder)
                Fit(run.analysis).report(folder)
            return Fit(run.analysis)
        with run.listening():
            _finish(run.sample(monitors), run)
        return Fit(run.result())


@torch_settings()
def open_run(path: str | PathLike[str]) -> Fit:
    """Open a run directory. An unfinished run gives its draws so far, marked as incomplete."""
    return Fit(directory.read(Path(path).expanduser()))
