"""Where the chains are moved."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

from nrr_torch.analysis.fitting import most_draws, open_chains
from nrr_torch.analysis.memory import chains_at_once
from nrr_torch.analysis.preparing import prepare
from nrr_torch.analysis.problem import Problem
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.errors import NrrError
from nrr_torch.kernels.choose import choose_backend, find_device, usable_cores
from nrr_torch.model.settings import Settings
from nrr_torch.run.checkpoints import Standing
from nrr_torch.run.interrupts import Interrupts
from nrr_torch.sampler.ensemble import Ensemble


class PlaceError(NrrError):
    """The place failed, and left the chains whole, so they can be saved."""


class Place:
    """This process."""

    def prepare(self, cohort: Cohort, options: dict[str, Any], holdout: Any) -> Problem:
        return prepare(cohort, Settings.from_options(options), holdout)

    def adopt(self, settings: Settings) -> Settings:
        """A saved run's settings, if they can be used here."""
        backend = choose_backend(settings.backend, find_device(settings.device))
        return replace(settings, backend=backend, threads=settings.threads or usable_cores())

    def piece(self, problem: Problem, wish: int | None = None) -> int:
        """How many chains to move at once. A fit that memory does not allow is refused."""
        return chains_at_once(problem, most_draws(problem.settings), wish)

    def open(self, standing: Standing, interrupts: Interrupts) -> AbstractContextManager[Ensemble]:
        assert standing.piece
        return open_chains(standing.course.problem, standing.piece, standing.position)
