"""Taking up a saved run, to finish or to extend it."""

from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError, warn
from nrr_torch.models import find_model, model_of
from nrr_torch.results.analysis import Analysis
from nrr_torch.run.driver import Driver
from nrr_torch.run.executors import Executor
from nrr_torch.run.stopping import RunState
from nrr_torch.run.store import directory
from nrr_torch.run.store.checkpoints import Checkpoints
from nrr_torch.run.store.lock import locked
from nrr_torch.run.store.wholeness import has_whole_files

# A change in one of these can change a draw's last digit, which the chains then amplify.
_DECISIVE = ("nrr-torch", "torch", "numba")
_LENGTHS = ("draws", "max_sweeps")


class Finished(NamedTuple):
    """A saved run that needs no more draws."""

    analysis: Analysis
    lacks_files: bool  # it was stopped before its tables or its report, or one is cut off


def _check_length(length: dict[str, int], settings: Settings, draws: int, thin: int) -> None:
    """Refuse a new length that would drop draws which a run has."""
    least = {"draws": draws, "max_sweeps": (settings.warmup or 0) + max(draws, 1) * thin}
    for name, value in length.items():
        if value < least[name]:
            raise NrrError(
                f"{name} = {value} is the run's whole length, and it has {draws:,} draws in each "
                f"chain already. Give at least {least[name]}."
            )


def take_up(
    folder: Path, changes: dict[str, Any], executor: Executor, held: ExitStack
) -> Driver | Finished:
    """The driver of a saved run, which is locked for as long as `held` is open.

    `changes` may hold draws, max_sweeps, device and threads.
    """
    changes = {name: value for name, value in changes.items() if value is not None}
    length = _new_length(changes)
    if "stage" not in directory.read_config(folder):
        if length:
            raise NrrError(
                f"The run in {folder} is in format 1, which has no checkpoint, so it cannot be "
                "extended. Fit again with the length that you want."
            )
        return Finished(directory.read(folder), lacks_files=False)

    held.enter_context(locked(folder))
    config = directory.read_config(folder)
    problem = directory.read_problem(folder, config)
    checkpoints = Checkpoints(folder, config["data_sha256"])
    finished = config["stage"] == directory.FINISHED
    same_length = all(getattr(problem.settings, name) == value for name, value in length.items())
    if finished and same_length:
        analysis = directory.read(folder)
        checkpoints.tidy()
        return Finished(analysis, lacks_files=not has_whole_files(problem, folder))

    settings = _moved(problem, changes, config, executor)
    if length:
        if finished:
            _check_length(length, settings, settings.draws or 0, settings.thin or 1)
        settings = replace(settings, draws=length.get("draws"), max_sweeps=length.get("max_sweeps"))
    problem = replace(problem, settings=settings)
    model_of(problem).check_device()

    saved = checkpoints.load(problem, writable=True)
    if saved is None and finished:
        warn(f"{folder} has lost its checkpoint, so its draws are made again first.")
    run = held.enter_context(closing(saved or RunState.begin(problem, checkpoints)))
    if length:
        thin = run.recorder.thin
        _check_length(length, settings, len(run.recorder), thin)
        run.problem = replace(problem, settings=replace(settings, thin=thin))

    # Unless its draws do not depend on it, the run moves as many chains at once as before.
    wish = None if find_model(settings.model).invariant(settings) else run.piece
    run.piece = executor.piece(run.problem, wish)
    directory.reopen(run.problem.settings, folder)
    return Driver(run, executor, checkpoints, held)


def _new_length(changes: dict[str, Any]) -> dict[str, int]:
    """The one of draws and max_sweeps that is among the changes, once all have been checked."""
    Settings.from_options(changes)
    length = {name: value for name, value in changes.items() if name in _LENGTHS}
    if len(length) > 1:
        raise NrrError("draws and max_sweeps each set the run's new length. Give one of them.")
    return length


def _moved(
    problem: Problem, changes: dict[str, Any], config: dict[str, Any], executor: Executor
) -> Settings:
    """The settings for this machine, with a warning if they will change the draws."""
    before = problem.settings
    device = str(changes.get("device", before.device))
    moved = device.partition(":")[0] != before.device.partition(":")[0]
    # A run whose draws do not depend on the threads takes what is here.
    invariant = find_model(before.model).invariant(before)
    threads = changes.get("threads", None if invariant else before.threads)
    backend = "auto" if moved else before.backend
    now = executor.adopt(replace(before, device=device, backend=backend, threads=threads))

    saved_versions = config.get("versions", {})
    versions = directory.versions()
    causes = [
        f"{library} {saved_versions.get(library)}"
        for library in _DECISIVE
        if saved_versions.get(library) != versions.get(library)
    ]
    if config.get("sampler_version", 1) != model_of(problem).sampler_version():
        causes.append("another version of the sampler")
    if moved or now.backend != before.backend:
        causes.append(f"the {before.backend} backend on {before.device}")
    elif not invariant and now.threads != before.threads:
        causes.append(f"{before.threads} thread(s)")
    if causes:
        warn(
            f"The run was begun with {' and '.join(causes)}. Its further draws are as valid, "
            "but may not be those of a run that was never stopped."
        )
    return now
