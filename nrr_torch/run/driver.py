"""Sampling a run. `sample` is the one loop: of a fit, a resumed run and a validation's fits, in
this process or on Ray.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import torch

from nrr_torch.chains.ensemble import Ensemble, Observer
from nrr_torch.chains.rows import Shelf
from nrr_torch.chains.turns import OutOfMemory
from nrr_torch.cluster.pool import ClusterError
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError, warn
from nrr_torch.kernels.choose import torch_threads
from nrr_torch.results.analysis import Analysis
from nrr_torch.run.available_memory import give_back_freed
from nrr_torch.run.executors import Executor
from nrr_torch.run.interrupts import Interrupts, Stopped
from nrr_torch.run.monitor.monitors import Monitors
from nrr_torch.run.stopping import RunState
from nrr_torch.run.store import directory
from nrr_torch.run.store.checkpoints import Checkpoints, resume_command
from nrr_torch.run.store.files import writing
from nrr_torch.run.store.lock import locked

# Unless told otherwise, save this often, or so much less often that saving takes this share.
_SECONDS = 30.0
_SHARE = 0.03


def begin(
    problem: Problem, executor: Executor, folder: Path | None, overwrite: bool, held: ExitStack
) -> "Driver":
    """The driver of a new run. Any folder is claimed, and locked for as long as `held` is open."""
    piece = executor.piece(problem)
    checkpoints = None
    if folder is not None:
        # A folder that is refused should not gain a lock file.
        with writing(folder):
            directory.check_free(folder, overwrite)
        held.enter_context(locked(folder))
        checkpoints = directory.begin(problem, folder, overwrite)
    run = held.enter_context(closing(RunState.begin(problem, checkpoints or Shelf(), piece)))
    return Driver(run, executor, checkpoints, held)


def fit_in_memory(problem: Problem, observers: Sequence[Observer] = ()) -> Analysis:
    """One of many fits. It saves nothing, warns of nothing, and leaves signals alone."""
    executor = Executor()
    piece = executor.piece(problem)
    with closing(RunState.begin(problem, Shelf(), piece)) as run:
        return sample(run, executor, observers, Interrupts(), Saver(run))


class Driver:
    """Takes a user's run to its end, or else to an interruption."""

    def __init__(
        self, run: RunState, executor: Executor, checkpoints: Checkpoints | None, held: ExitStack
    ) -> None:
        """`held` has the lock on the run, which is let go before any signal takes its course."""
        self._run = run
        self._executor = executor
        self._checkpoints = checkpoints
        self._held = held
        self._analysis: Analysis | None = None
        self.folder = checkpoints.run if checkpoints else None
        self.interrupts = Interrupts()
        run.over = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        """A block that Ctrl-C, a signal or a callback may end early, with the run saved."""
        run = self._run
        with self.interrupts.listening(saving=self._checkpoints is not None):
            with suppress(Stopped):
                yield
            if self._analysis is None and run.position and len(run.recorder):
                self._analysis = run.analysis(run.position.seconds, complete=False)
        self._held.close()
        if self.interrupts.cause is not None:
            try:
                warn(_where_stopped(run, self._checkpoints))
            finally:
                self.interrupts.pass_on()

    def sample(self, monitors: Monitors) -> Analysis:
        """All the run's draws. It is called while `listening`."""
        run = self._run
        saver = Saver(run, self._checkpoints, monitors.checkpoint_seconds)
        logs = self.folder / directory.TENSORBOARD if self.folder else None
        hardware = self._executor.describe(run.problem.settings)
        with monitors.observers(run, logs, hardware, self.interrupts) as observers:
            self._analysis = sample(run, self._executor, observers, self.interrupts, saver)
        give_back_freed()
        return self._analysis

    def result(self) -> Analysis:
        """The draws that were made, which after an interruption may not be all."""
        if self._analysis is not None:
            return self._analysis
        cause = self.interrupts.cause
        if isinstance(cause, StopIteration):
            raise NrrError("A callback stopped the fit before its first draw.") from cause
        raise KeyboardInterrupt


def sample(
    run: RunState,
    executor: Executor,
    observers: Sequence[Observer],
    interrupts: Interrupts,
    saver: "Saver",
) -> Analysis:
    """Sweep until the run is over. If it is stopped first, it is saved and `Stopped` is raised."""
    observers = [run.recorder, *observers]
    # The diagnostics have the cores that the chains, while they are open, deny to torch.
    threads = min(torch.get_num_threads(), run.problem.settings.threads or 1)
    with ExitStack() as stack:
        with interrupts.at_once():
            chains = stack.enter_context(executor.open(run, interrupts.check, saver.seconds))
        try:
            while True:
                chains.goal = run.goal
                while chains.sweeps < chains.goal:
                    interrupts.check()
                    chains.move(observers)
                    saver.save_if_due(chains)
                analysis = run.analysis(chains.seconds)
                has_fixed_length = bool(run.problem.settings.draws)
                if has_fixed_length:
                    break
                with interrupts.at_once(), torch_threads(threads):
                    if run.spent or run.has_converged(analysis):
                        break
                del analysis
                run.go_further()
        except Stopped:
            saver.save(chains)
            raise
        except (ClusterError, OutOfMemory) as error:
            if saver.checkpoints:
                saver.save(chains)
                way_on = resume_command(saver.checkpoints.run)
                error.args = (f"{error} The run is saved. To finish it: {way_on}",)
            raise
        run.over = True
        saver.save(chains)
        return analysis


class Saver:
    """Notes the chains' position in the run, and writes any checkpoint."""

    def __init__(
        self, run: RunState, checkpoints: Checkpoints | None = None, seconds: float | None = None
    ) -> None:
        self._run = run
        self.checkpoints = checkpoints
        self.seconds = seconds
        self._schedule(0.0)

    def _schedule(self, cost: float) -> None:
        wait = max(_SECONDS, cost / _SHARE) if self.seconds is None else self.seconds
        self._due = time.monotonic() + wait

    def save_if_due(self, chains: Ensemble) -> None:
        if self.checkpoints and time.monotonic() >= self._due:
            self.save(chains)

    def save(self, chains: Ensemble) -> None:
        if not chains.sweeps:
            return
        started = time.monotonic()
        self._run.position = chains.position()
        if self.checkpoints:
            self.checkpoints.save(self._run)
        self._schedule(time.monotonic() - started)


def _where_stopped(run: RunState, checkpoints: Checkpoints | None) -> str:
    news = f"The fit was stopped at sweep {run.position.sweeps if run.position else 0:,}"
    if run.over:
        news += ", with all its draws made."
    else:
        news += f", and is incomplete: {len(run.recorder):,} draws a chain."
    if checkpoints:
        news += f" It is saved. To finish it: {resume_command(checkpoints.run)}"
    return news
