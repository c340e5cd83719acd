"""Where the chains are moved: in this process, in forks of it, or on Ray."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    closing,
    contextmanager,
    nullcontext,
    suppress,
)
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import torch

from nrr_torch.chains.ensemble import Ensemble
from nrr_torch.chains.turns import InTurns
from nrr_torch.cluster.connection import check_address
from nrr_torch.cluster.forked import Forked
from nrr_torch.cluster.pool import ClusterError, Shared
from nrr_torch.cluster.workers import for_driver, open_workers, with_hardware
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.kernels.choose import (
    choose_backend,
    find_device,
    open_kernels,
    torch_settings,
    torch_threads,
    usable_cores,
)
from nrr_torch.models import model_of, read_settings
from nrr_torch.results.analysis import Analysis
from nrr_torch.run import available_memory, memory
from nrr_torch.run.monitor.monitors import Monitors
from nrr_torch.run.prepare import prepare
from nrr_torch.run.segments import MOST_BYTES, SMALL_EDGES, Distributed
from nrr_torch.run.stopping import RunState, most_draws

_WORTH_FORKING = 50_000  # edges
# What an interruption can lose, and how long the progress bar stands still.
_SEGMENT_SECONDS = 2.0


class Executor:
    """This process."""

    def prepare(self, cohort: Cohort, options: dict[str, Any], holdout: Any) -> Problem:
        return prepare(cohort, read_settings(options), holdout)

    def adopt(self, settings: Settings) -> Settings:
        """A saved run's settings, if they can be used here."""
        backend = choose_backend(settings.backend, find_device(settings.device))
        return replace(settings, backend=backend, threads=settings.threads or usable_cores())

    def piece(self, problem: Problem, wish: int | None = None) -> int:
        """How many chains to move at once. A fit that memory does not allow is refused."""
        return memory.chains_at_once(problem, most_draws(problem), wish)

    def describe(self, settings: Settings) -> str:
        return f"device {settings.device}, {settings.threads} thread(s)"

    def open(
        self, run: RunState, check: Callable[[], None], seconds: float | None
    ) -> AbstractContextManager[Ensemble]:
        """Chains that call `check` while they wait, and can be saved every so many `seconds`."""
        return _open_chains(run)

    def checking_ahead(self, analysis: Analysis) -> AbstractContextManager[None]:
        """While the tables and the pictures are made, which use one core, start on the checks."""
        return nullcontext()


class Forking(Executor):
    """This process and, where that pays, copies of it that each move some of the chains."""

    def open(
        self, run: RunState, check: Callable[[], None], seconds: float | None
    ) -> AbstractContextManager[Ensemble]:
        settings = run.problem.settings
        workers = math.gcd(settings.chains, settings.threads or 1)
        if _can_fork(run.problem) and workers > 1 and run.piece == settings.chains:
            return _open_forked(run, workers, check, seconds)
        return _open_chains(run)

    def checking_ahead(self, analysis: Analysis) -> AbstractContextManager[None]:
        return _checking_ahead(analysis) if _can_fork(analysis.problem) else nullcontext()


def _can_fork(problem: Problem) -> bool:
    """Whether forked processes would work, and gain time.

    A large cohort's sweep is nearly all in kernels, which threads share with less memory.
    """
    settings, edges = problem.settings, len(problem.cohort) * len(problem.blocks.cell)
    model = model_of(problem)
    # Torch's own threads do not survive a fork, and nor do other systems' libraries.
    able = sys.platform == "linux" and model.invariant(settings) and model.worth_forking
    return able and (settings.threads or 1) > 1 and _WORTH_FORKING <= edges <= SMALL_EDGES


@contextmanager
def _open_forked(
    run: RunState, workers: int, check: Callable[[], None], seconds: float | None
) -> Iterator[Ensemble]:
    settings = run.problem.settings
    piece, threads = settings.chains // workers, (settings.threads or 1) // workers
    own = replace(run.problem, settings=replace(settings, threads=threads))
    longest = _SEGMENT_SECONDS if seconds is None else min(seconds, _SEGMENT_SECONDS)
    # Opening the chains here compiles the kernels for all, and serves if no process can be had.
    with _open_chains(run) as chains, closing(Forked(workers)) as pool:
        with suppress(OSError):
            chains = Distributed(pool, own, piece, run.position, run.recorder, check, longest)
        yield chains


def _brief_checks(shared: Shared[Analysis]) -> pd.DataFrame:
    return shared.get().tables.brief_checks


@contextmanager
def _checking_ahead(analysis: Analysis) -> Iterator[None]:
    def fetch() -> pd.DataFrame | None:
        with suppress(ClusterError):
            return pool.result(job)
        return None

    with closing(Forked(1)) as pool:
        with suppress(OSError):
            job = pool.submit(partial(_brief_checks, pool.share(analysis)))
            analysis.tables.checks_ahead = fetch
        try:
            yield
        finally:
            analysis.tables.checks_ahead = None


@contextmanager
def _open_chains(run: RunState) -> Iterator[Ensemble]:
    settings, model = run.problem.settings, model_of(run.problem)
    device = torch.device(settings.device)

    def on_smaller(piece: int) -> None:
        run.piece = piece
        memory.warn_of_smaller(settings, piece)

    assert run.piece
    with (
        memory.naming_a_shortage(settings),
        open_kernels(settings.backend, device, settings.threads) as kernels,
        torch_threads(model.torch_threads()),
    ):
        sampler = model.sampler(device)
        sampler.bind(kernels)
        yield InTurns(sampler, range(settings.chains), run.piece, run.position, on_smaller)


class OnRay(Executor):
    """Ray's workers, which are called only once the input has been checked."""

    def __init__(self, address: str, stack: ExitStack) -> None:
        check_address(address)
        self._address, self._stack = address, stack

    def prepare(self, cohort: Cohort, options: dict[str, Any], holdout: Any) -> Problem:
        asked = read_settings(options)
        problem = prepare(cohort, for_driver(asked), holdout)
        settings = self.adopt(with_hardware(problem.settings, asked), options.get("device") is None)
        model_of(problem := replace(problem, settings=settings)).check_device()
        return problem

    def adopt(self, settings: Settings, any_device: bool = False) -> Settings:
        workers = open_workers(self._address, settings, settings.chains, any_device)
        self._pool, settings = self._stack.enter_context(workers)
        return settings

    def piece(self, problem: Problem, wish: int | None = None) -> int:
        settings, pool = problem.settings, self._pool
        # The driver holds the sums of the expected edges: its own, and those of each job.
        sums = (8 + 4 * pool.size) * len(problem.cohort) * len(problem.blocks.cell)
        # And the chains' states: as saved, as sent, as returned and as joined.
        states = 4 * settings.chains * memory.estimate(problem, 1).state
        memory.check_host(problem, most_draws(problem), sums + states + 2 * MOST_BYTES)
        most = memory.fitting_on_device(problem, available_memory.on_workers(pool, settings.device))
        return memory.choose_piece(settings, wish or math.ceil(settings.chains / pool.size), most)

    def describe(self, settings: Settings) -> str:
        return f"{self._pool.size} Ray worker(s), each with {super().describe(settings)}"

    def open(
        self, run: RunState, check: Callable[[], None], seconds: float | None
    ) -> AbstractContextManager[Ensemble]:
        assert run.piece
        return nullcontext(
            Distributed(
                self._pool, run.problem, run.piece, run.position, run.recorder, check, seconds
            )
        )


@contextmanager
def open_executor(ray: str | None, monitors: Monitors) -> Iterator[Executor]:
    """A callback can stop a fit at its own sweep, which forked workers would have passed."""
    with torch_settings(), ExitStack() as stack:
        here = Executor if monitors.listeners else Forking
        yield here() if ray is None else OnRay(ray, stack)
