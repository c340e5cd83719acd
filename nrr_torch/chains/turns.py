"""Batches of chains that take turns, and become smaller when memory runs out."""

import gc
import re
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from nrr_torch.chains.batch import Chains
from nrr_torch.chains.capture import release_graphs
from nrr_torch.chains.ensemble import Ensemble, Observer, Position, copy_to_host, join, split
from nrr_torch.chains.sampler import Sampler
from nrr_torch.errors import NrrError
from nrr_torch.kernels.threads import in_threads

Result = TypeVar("Result")
# Only CUDA's allocator has an error class. The CPU's, Apple's, cuBLAS and Triton say these.
_NO_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory|ALLOC_FAILED")


class OutOfMemory(NrrError):
    """Not even one chain could make a sweep. The chains are as they were before it."""


def ran_out(error: BaseException) -> bool:
    """Whether an error says that memory ran out."""
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    """As `join`, but a single batch is not copied."""
    return join(parts) if len(parts) > 1 else parts[0]


class InTurns(Ensemble):
    """The chains with these numbers, in batches of `piece` that each make a sweep in turn.

    When memory runs out, the batches are made smaller and `on_smaller` is told their new size.
    If the sampler asks for it, a batch's chains are swept side by side, each by a thread.
    """

    def __init__(
        self,
        sampler: Sampler,
        numbers: range,
        piece: int,
        start: Position | None,
        on_smaller: Callable[[int], None],
        compile: bool = True,
    ) -> None:
        super().__init__(start)
        self._sampler = sampler
        self._numbers = numbers
        self._batch_size = min(piece, len(numbers))
        self._on_smaller = on_smaller
        self._compile = compile
        # The state is either in the batches or, while there are none, parked on the host.
        self._batches: list[Chains] = []
        self._parked = start
        # With no work to do, this only opens batches of a size that fits.
        self._retrying(lambda: None)

    def _open_batches(self) -> None:
        batches = []
        size = 1 if self._sampler.chain_to_a_thread else self._batch_size
        for places in split(len(self._numbers), size):
            numbers = self._numbers[places.start : places.stop]
            start = self._parked.of(places) if self._parked else None
            is_first = places.start == 0
            batches.append(Chains(self._sampler, numbers, start, self._compile and is_first))
        self._batches = batches
        self._parked = None

    def _position_on_host(self) -> Position:
        parts = [copy_to_host(batch.tensors()) for batch in self._batches]
        return Position(self.sweeps, self.seconds, _joined(parts))

    def _make_smaller(self) -> None:
        """Park the state, free the device's memory, and choose a smaller size of batch."""
        release_graphs(self._sampler)
        if self._batches:
            # Chains that have made no sweep start again, as they would in a run with this size.
            self._parked = self._position_on_host() if self.sweeps else None
            self._batches = []
        gc.collect()
        if self._sampler.device.type != "cpu":
            getattr(torch, self._sampler.device.type).empty_cache()
        # A divisor, so that each new batch lies within an old one.
        old_size = self._batch_size
        self._batch_size = max(size for size in range(1, old_size) if old_size % size == 0)
        self._on_smaller(self._batch_size)

    def _retrying(self, work: Callable[[], Result]) -> Result:
        """Do some work with the batches open, and again with smaller ones if memory runs out."""
        while True:
            try:
                if not self._batches:
                    self._open_batches()
                return work()
            except Exception as error:
                if self._batch_size == 1 or not ran_out(error):
                    raise
            # Not in the handler, where the traceback still holds the failed sweep's tensors.
            self._make_smaller()

    def _move_batches(self) -> None:
        if not self._sampler.chain_to_a_thread:
            for batch in self._batches:
                batch.move()
            return
        for places in split(len(self._batches), self._batch_size):
            list(in_threads(Chains.move, self._batches[places.start : places.stop]))

    def _sweep(self) -> None:
        """Move every batch by one sweep or, if any fails, none."""
        states_before = [batch.state for batch in self._batches]
        try:
            for batch in self._batches:
                batch.goal = self.goal
            self._move_batches()
            self.acceptance = _joined([batch.acceptance for batch in self._batches])
        except Exception:
            for batch, state in zip(self._batches, states_before, strict=True):
                batch.state = state
                batch.sweeps = self.sweeps
            raise

    @torch.inference_mode()
    def move(self, observers: Sequence[Observer] = ()) -> None:
        started = time.perf_counter()
        try:
            self._retrying(self._sweep)
        except Exception as error:
            if not ran_out(error):
                raise
            # Saving needs a little memory, which the failed sweep's frames would hold.
            raise OutOfMemory(
                f"Memory ran out on {self._sampler.device}, even for one chain at a time. Free "
                "some, or ask for more."
            ) from error.with_traceback(None)
        self.sweeps += 1
        for observer in observers:
            observer(self)
        self.seconds += time.perf_counter() - started

    def tensors(self) -> dict[str, Tensor]:
        return self._retrying(lambda: _joined([batch.tensors() for batch in self._batches]))

    def draw(self) -> dict[str, Tensor]:
        return self._retrying(lambda: _joined([batch.draw() for batch in self._batches]))

    def log_likelihood(self, total: Tensor | None = None) -> Tensor:
        scores: list[Tensor] = []

        def score_the_rest() -> Tensor:
            # Chains that were scored before memory ran out are in the total already.
            first_unscored = self._numbers.start + sum(len(part) for part in scores)
            for batch in self._batches:
                if batch.numbers.start >= first_unscored:
                    scores.append(batch.log_likelihood(total))
            return torch.cat(scores)

        return self._retrying(score_the_rest)

    def new_total(self) -> Tensor | None:
        return self._retrying(self._sampler.new_total)

    def check(self) -> None:
        self._retrying(self._check_batches)

    def _check_batches(self) -> None:
        for batch in self._batches:
            batch.check()

    def position(self) -> Position:
        if self._parked:
            return self._parked
        self.check()
        return self._position_on_host()
