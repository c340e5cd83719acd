"""Live traces for TensorBoard: a run for each chain, with the same tags, so that they overlay."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nrr_torch.analysis.mixing import rhat_and_ess
from nrr_torch.analysis.posterior import Problem
from nrr_torch.errors import NrrWarning
from nrr_torch.run.directory import writing
from nrr_torch.run.monitor import EFFECT, Monitor
from nrr_torch.sampler.chains import Chains, Observer

_LOGS_PER_DIAGNOSIS = 5


class _Traces:
    def __init__(self, problem: Problem, writers: list[Any]) -> None:
        self._problem, self._writers, self._monitor = problem, writers, Monitor(problem)
        self._history: list[Tensor] = []
        self._last_sweeps, self._last_seconds = 0, 0.0

    def __call__(self, chains: Chains) -> None:
        every = min(max(chains.goal // 50, 1), 50)
        if chains.sweeps % every and chains.sweeps != chains.goal:
            return
        sampling = chains.sweeps > (self._problem.settings.warmup or 0)
        likelihood = chains.log_likelihood().cpu()
        values = {"log_likelihood": likelihood}
        values |= self._monitor.scalars(chains.state.tensors(), sampling)
        if sampling:
            effects = [each for tag, each in values.items() if tag.startswith(EFFECT)]
            self._history.append(torch.stack([likelihood, *effects], 1))
        common = self._speed(chains) | self._mixing(chains.sweeps == chains.goal)
        for chain, writer in enumerate(self._writers):
            own = {tag: float(each[chain]) for tag, each in values.items()}
            for tag, value in (own | common).items():
                if math.isfinite(value):
                    writer.add_scalar(tag, value, chains.sweeps)

    def _speed(self, chains: Chains) -> dict[str, float]:
        # The sweep under way is not yet on the clock.
        sweeps, seconds = chains.sweeps - 1 - self._last_sweeps, chains.seconds - self._last_seconds
        self._last_sweeps, self._last_seconds = chains.sweeps - 1, chains.seconds
        return {"sweeps_per_second": sweeps / seconds} if seconds > 0 else {}

    def _mixing(self, at_end: bool) -> dict[str, float]:
        if not self._history or (len(self._history) % _LOGS_PER_DIAGNOSIS and not at_end):
            return {}
        rhat, ess = rhat_and_ess(torch.stack(self._history, 1))
        return {
            "rhat/log_likelihood": rhat[0],
            "rhat/worst_watched_effect": rhat[1:].max(),
            "ess/log_likelihood": ess[0],
            "ess/worst_watched_effect": ess[1:].min(),
        }


@contextmanager
def tensorboard_log(problem: Problem, folder: Path) -> Iterator[Observer]:
    """An observer that writes to `folder`, and reaches the disk every few seconds.

    A failure to write ends the traces, but not the fit.
    """
    from torch.utils.tensorboard import SummaryWriter

    writers: list[SummaryWriter] = []
    monitor = _Traces(problem, writers)

    def close() -> None:
        while writers:
            with suppress(OSError):
                writers.pop().close()

    def observe(chains: Chains) -> None:
        try:
            if writers:
                monitor(chains)
        except OSError as error:
            close()
            message = f"Cannot write to {folder}: {error}. The fit goes on without traces."
            warnings.warn(message, NrrWarning, stacklevel=1)

    try:
        with writing(folder):
            for n in range(problem.settings.chains):
                logs = str(folder / f"chain-{n}")
                writers.append(SummaryWriter(logs, max_queue=1000, flush_secs=2))
        yield observe
    finally:
        close()
