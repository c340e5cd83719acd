"""Where the chains are moved: in this process, or on Ray."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace

import torch

from nrr_torch.chains.ensemble import Ensemble
from nrr_torch.chains.turns import InTurns
from nrr_torch.cluster.connection import check_address
from nrr_torch.cluster.workers import for_driver, open_workers, with_hardware
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.kernels.choose import (
    choose_backend,
    find_device,
    open_kernels,
    torch_threads,
    usable_cores,
)
from nrr_torch.models import model_of
from nrr_torch.run import available_memory, memory
from nrr_torch.run.segments import MOST_BYTES, Distributed
from nrr_torch.run.stopping import RunState, most_draws


class Executor:
    """This process."""

    def for_preparing(self, asked: Settings) -> Settings:
        """The settings with which this process does the stages before sampling."""
        return asked

    def for_sampling(self, problem: Problem, asked: Settings, any_device: bool) -> Problem:
        """The prepared problem, with the hardware that will sample it."""
        return problem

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


@contextmanager
def _open_chains(run: RunState) -> Iterator[Ensemble]:
    settings = run.problem.settings
    model = model_of(run.problem)
    device = torch.device(settings.device)

    def on_smaller(piece: int) -> None:
        run.piece = piece
        memory.warn_of_smaller(settings, piece)

    assert run.piece
    with (
        memory.naming_a_shortage(settings),
        open_kernels(settings.backend, device, settings.threads) as kernels,
        torch_threads(model.sampling_threads()),
    ):
        sampler = model.sampler(device)
        sampler.bind(kernels)
        yield InTurns(sampler, range(settings.chains), run.piece, run.position, on_smaller)


class OnRay(Executor):
    """Ray's workers, which are called only once the input has been checked."""

    def __init__(self, address: str, stack: ExitStack) -> None:
        check_address(address)
        self._address = address
        self._stack = stack

    def for_preparing(self, asked: Settings) -> Settings:
        return for_driver(asked)

    def for_sampling(self, problem: Problem, asked: Settings, any_device: bool) -> Problem:
        settings = self.adopt(with_hardware(problem.settings, asked), any_device)
        problem = replace(problem, settings=settings)
        model_of(problem).check_device()
        return problem

    def adopt(self, settings: Settings, any_device: bool = False) -> Settings:
        workers = open_workers(self._address, settings, settings.chains, any_device)
        self._pool, settings = self._stack.enter_context(workers)
        return settings

    def piece(self, problem: Problem, wish: int | None = None) -> int:
        settings = problem.settings
        pool = self._pool
        # The driver holds the sums of the expected edges: its own, and those of each job.
        edges_summed = len(problem.cohort) * len(problem.blocks.cell)
        sums = (8 + 4 * pool.size) * edges_summed if model_of(problem).sums_fitted_edges else 0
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
def open_executor(ray: str | None) -> Iterator[Executor]:
    with ExitStack() as stack:
        yield Executor() if ray is None else OnRay(ray, stack)
