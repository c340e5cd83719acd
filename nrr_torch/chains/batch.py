"""A batch of chains on one device, moved a sweep at a time."""

import time
from collections.abc import Sequence

import torch
from torch import Tensor

from nrr_torch.chains.capture import graphed
from nrr_torch.chains.ensemble import Ensemble, Observer, Position
from nrr_torch.chains.sampler import (
    Acceptance,
    ChainState,
    Sampler,
    check_finite,
    checking_every_update,
)

# Checking waits for the device, so it is not done at every sweep.
_CHECK_EVERY = 50


class Chains(Ensemble):
    """The chains with these numbers, from their start or from a position."""

    def __init__(
        self, sampler: Sampler, numbers: range, start: Position | None = None, compile: bool = True
    ) -> None:
        super().__init__(start)
        self.sampler = sampler
        self.numbers = numbers
        if start is None:
            self.state = sampler.start(sampler.stream(numbers, 0))
        else:
            on_device = {
                name: values.to(sampler.device, copy=True) for name, values in start.tensors.items()
            }
            self.state = sampler.state(on_device)
        self._remember_finite_state()
        if compile:
            self._compile()
        self._graphs = graphed(sampler, numbers, self.state)

    def _compile(self) -> None:
        """Make sweeps that are thrown away, so that any compiling comes before the clock starts."""
        for number in (1, 2, 3):
            self._sweep(self.state, number)
        self.log_likelihood()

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
        self.sweeps += 1
        if self._graphs is None:
            self.state, self.acceptance = self._sweep(self.state, self.sweeps)
        else:
            self.state, self.acceptance = self._graphs(self.state, self.numbers, self.sweeps)
        if self.sweeps % _CHECK_EVERY == 0 or self.sweeps == self.goal:
            self.check()
        for observer in observers:
            observer(self)
        self.seconds += time.perf_counter() - started

    def check(self) -> None:
        field_is_finite = [values.isfinite().all() for values in self.tensors().values()]
        if not torch.stack(field_is_finite).all():
            self._raise_at_first_fault()
        self._remember_finite_state()

    def _remember_finite_state(self) -> None:
        self._finite_sweep = self.sweeps
        self._finite_tensors = {name: values.clone() for name, values in self.tensors().items()}

    def _raise_at_first_fault(self) -> None:
        """Make the same sweeps again from the last finite state, now checking every update."""
        state = self.sampler.state(self._finite_tensors)
        for number in range(self._finite_sweep + 1, self.sweeps + 1):
            with checking_every_update(self.numbers, number):
                state, _ = self._sweep(state, number)
        # The fault did not come again, so only the present state can be named.
        check_finite(self.tensors(), self.numbers, self.sweeps)
