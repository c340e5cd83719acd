"""A batch of chains on one device, moved a sweep at a time."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from nrr_torch.chains.capture import graphed
from nrr_torch.chains.ensemble import Ensemble, Observer, Position
from nrr_torch.chains.sampler import Acceptance, ChainState, Sampler, check_finite, guarded

# Checking waits for the device, so it is not done at every sweep.
_CHECK_EVERY = 50


class Chains(Ensemble):
    """The chains with these numbers, from their start or from a position."""

    def __init__(
        self, sampler: Sampler, numbers: range, start: Position | None = None, compile: bool = True
    ) -> None:
        super().__init__(start)
        self.sampler, self.numbers = sampler, numbers
        if start is None:
            self.state = sampler.start(sampler.stream(numbers, 0))
        else:
            self.state = sampler.state(
                {name: x.to(sampler.device, copy=True) for name, x in start.tensors.items()}
            )
        self._remember()
        if compile:
            # Sweeps that are thrown away, so that any compiling is done before the clock starts.
            for number in (1, 2, 3):
                self._sweep(self.state, number)
            self.log_likelihood()
        self._graphs = graphed(sampler, numbers, self.state)

    def _sweep(self, state: ChainState, number: int) -> tuple[ChainState, Acceptance]:
        return self.sampler.sweep(state, self.sampler.stream(self.numbers, number), number)

    def tensors(self) -> dict[str, Tensor]:
        return self.state.tensors()

    def draw(self) -> dict[str, Tensor]:
        return self.sampler.draw(self.state)

    def log_likelihood(self, total: Tensor | None = None) -> Tensor:
        return self.sampler.log_likelihood(self.state, total)

    def new_total(self) -> Tensor | None:
        return self.sampler.new_total()

    @torch.inference_mode()
    def move(self, observers: Sequence[Observer] = ()) -> None:
        started = time.perf_counter()
        if not self._graphs:
            self._graphs = graphed(self.sampler, self.numbers, self.state, self.goal - self.sweeps)
        self.sweeps += 1
        if self._graphs:
            self.state, self.acceptance = self._graphs(
                self.state, self.numbers, self.sweeps, self.goal
            )
        else:
            self.state, self.acceptance = self._sweep(self.state, self.sweeps)
        if self.sweeps % _CHECK_EVERY == 0 or self.sweeps == self.goal:
            self.check()
        for observer in observers:
            observer(self)
        self.seconds += time.perf_counter() - started

    def _remember(self) -> None:
        self._sound = self.sweeps, {name: x.clone() for name, x in self.tensors().items()}

    def check(self) -> None:
        if not torch.stack([x.isfinite().all() for x in self.tensors().values()]).all():
            # The same sweeps again from the last sound state, now checking after every update.
            since, tensors = self._sound
            state = self.sampler.state(tensors)
            for number in range(since + 1, self.sweeps + 1):
                state, _ = self._sweep(guarded(state, self.numbers, number), number)
            check_finite(self.tensors(), self.numbers, self.sweeps)
        self._remember()
