"""Chains that are ready to be timed."""

from contextlib import ExitStack
from typing import Any

import torch

import nrr_torch as nrr
from nrr_torch.chains.batch import Chains
from nrr_torch.chains.ensemble import Position
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.kernels.choose import open_kernels, torch_threads
from nrr_torch.models import model_of
from nrr_torch.run.prepare import prepare
from scripts.benchmark.measuring import Contender, timed

CPU = torch.device("cpu")
# Some updates take turns, and all have had theirs after this many sweeps.
CYCLE = 8


def problem_of(cohort: "nrr.Cohort", **options: Any) -> Problem:
    return prepare(cohort, Settings.from_options({"trait": "FSIQ", "backend": "numba"} | options))


class Sweeper:
    """A fit's chains, with no observer. Its kernels stay open for as long as the stack does."""

    def __init__(self, stack: ExitStack, problem: Problem, start: Position | None = None) -> None:
        self.problem = problem
        settings = problem.settings
        kernels = stack.enter_context(open_kernels(settings.backend, CPU, settings.threads))
        # Several are open at once, so each must put back its own count of torch's threads.
        self._threads = torch.get_num_threads()
        sampler = model_of(problem).sampler(CPU)
        sampler.bind(kernels)
        self.chains = Chains(sampler, range(settings.chains), start)
        self.chains.move()
        self.edges = settings.chains * sampler.edges.numel()

    def sweep(self, count: int) -> float:
        """Make some sweeps, and give the seconds of one."""
        with torch_threads(self._threads):
            return timed(lambda: self.chains.advance(self.chains.sweeps + count)) / count

    def warm(self, count: int) -> "Sweeper":
        """Leave the start behind, since the cost of a draw depends on its tilt."""
        self.sweep(count)
        return self

    def turn(self, cycles: int) -> Contender:
        return lambda: self.sweep(cycles * CYCLE)
