"""Live traces: a few values of each chain, worked out now and then for whoever listens."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nrr_torch.chains.ensemble import Ensemble, in_view
from nrr_torch.design.problem import Problem
from nrr_torch.results.mixing import rhat_and_ess
from nrr_torch.run.interrupts import Interrupts
from nrr_torch.run.monitor.scalars import EFFECT, Scalars

_LOGS_PER_DIAGNOSIS = 5


@dataclass(frozen=True)
class Update:
    """What a callback is given about a fit that is under way, whenever the traces are logged.

    Attributes:
        sweep: How many sweeps each chain has made.
        goal: How many sweeps are now planned. It grows in a fit that runs until it converges.
        warming_up: Whether this sweep is in the warm-up.
        chains: For each trace's TensorBoard tag, a number for each chain.
        overall: The values that belong to no one chain, by tag: the speed and, at times, the
            running R-hat and effective sample size.
    """

    sweep: int
    goal: int
    warming_up: bool
    chains: Mapping[str, tuple[float, ...]]
    overall: Mapping[str, float]


Callback = Callable[[Update], object]


def finite(values: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    """The tags and values that can be plotted."""
    return ((tag, value) for tag, value in values.items() if math.isfinite(value))


def to_writer(writer: Any) -> Callback:
    """A callback that logs to the caller's SummaryWriter, with the chain at the end of a tag."""

    def log(update: Update) -> None:
        of_chains = {
            f"{tag}/chain-{chain}": value
            for tag, values in update.chains.items()
            for chain, value in enumerate(values)
        }
        for tag, value in finite({**of_chains, **update.overall}):
            writer.add_scalar(tag, value, update.sweep)

    return log


class _Clock(NamedTuple):
    """Some sweeps, and the time that they took."""

    sweeps: int
    seconds: float

    @classmethod
    def of(cls, chains: Ensemble) -> "_Clock":
        # The sweep that is being observed is not yet on the clock.
        return cls(chains.sweeps - 1, chains.seconds)


class Traces:
    """An observer that calls callbacks. What one raises stops the run once it can be saved.

    All that it remembers is kept in `memory`, which a checkpoint saves.
    """

    def __init__(
        self,
        problem: Problem,
        callbacks: Sequence[Callback],
        interrupts: Interrupts,
        memory: dict[str, Tensor],
    ) -> None:
        self._warmup = problem.settings.warmup or 0
        self._scalars = Scalars(problem, memory)
        self._callbacks = list(callbacks)
        self._interrupts = interrupts
        self._memory = memory
        self._last_log: _Clock | None = None

    def __call__(self, chains: Ensemble) -> None:
        if self._last_log is None:
            self._last_log = _Clock.of(chains)
        sampling = chains.sweeps > self._warmup
        self._scalars.tally(chains.acceptance, sampling)
        if not in_view(chains.sweeps, chains.goal):
            return

        log_likelihood = chains.log_likelihood().cpu()
        if not log_likelihood.isfinite().all():
            chains.check()
        values = {"log_likelihood": log_likelihood} | self._scalars.of(chains, sampling)
        if sampling:
            self._add_to_history(values)
        by_chain = {tag: tuple(value.tolist()) for tag, value in values.items()}
        overall = self._speed(chains) | self._mixing(at_goal=chains.sweeps == chains.goal)

        for callback in list(self._callbacks):
            # Each gets its own copies, which it is free to change.
            update = Update(
                sweep=chains.sweeps,
                goal=chains.goal,
                warming_up=not sampling,
                chains=dict(by_chain),
                overall=dict(overall),
            )
            self._call(callback, update)

    def _call(self, callback: Callback, update: Update) -> None:
        try:
            # A callback may train a network of its own.
            with torch.inference_mode(False):
                callback(update)
        except BaseException as error:
            self._callbacks.remove(callback)
            self._interrupts.request(error)

    def _add_to_history(self, values: dict[str, Tensor]) -> None:
        """Keep the log-likelihood and then the watched effects, [chains, logs, quantities]."""
        effects = [value for tag, value in values.items() if tag.startswith(EFFECT)]
        history = torch.stack([values["log_likelihood"], *effects], 1)[:, None]
        if "history" in self._memory:
            history = torch.cat([self._memory["history"], history], 1)
        self._memory["history"] = history

    def _speed(self, chains: Ensemble) -> dict[str, float]:
        """The sweeps a second since the last log, if any time has passed."""
        assert self._last_log is not None
        now = _Clock.of(chains)
        sweeps = now.sweeps - self._last_log.sweeps
        seconds = now.seconds - self._last_log.seconds
        self._last_log = now
        return {"sweeps_per_second": sweeps / seconds} if seconds > 0 else {}

    def _mixing(self, at_goal: bool) -> dict[str, float]:
        """R-hat and the effective sample size of the history: every few logs, and at the goal."""
        history = self._memory.get("history")
        if history is None:
            return {}
        logs = history.shape[1]
        if logs % _LOGS_PER_DIAGNOSIS != 0 and not at_goal:
            return {}
        rhat, ess = rhat_and_ess(history)
        return {
            "rhat/log_likelihood": float(rhat[0]),
            "rhat/worst_watched_effect": float(rhat[1:].max()),
            "ess/log_likelihood": float(ess[0]),
            "ess/worst_watched_effect": float(ess[1:].min()),
        }
