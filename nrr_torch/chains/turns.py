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
from nrr_torch.chains.ensemble import Ensemble, Observer, Position, join, split
from nrr_torch.chains.sampler import Sampler
from nrr_torch.errors import NrrError

Value = TypeVar("Value")
# Only CUDA's allocator has an error class. The CPU's, Apple's, cuBLAS and Triton say these.
_NO_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory|ALLOC_FAILED")


class OutOfMemory(NrrError):
    """Not even one chain could make a sweep. The chains are as they were before it."""


def ran_out(error: BaseException) -> bool:
    """Whether an allocation failed."""
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and bool(_NO_MEMORY.search(str(error)))


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    return join(parts) if len(parts) > 1 else parts[0]


class InTurns(Ensemble):
    """The chains with these numbers, `piece` at a time. `on_smaller` is told each new `piece`."""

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
        self._sampler, self._numbers, self._piece = sampler, numbers, min(piece, len(numbers))
        self._on_smaller, self._compile = on_smaller, compile
        # The state is either in the batches or, while there are none, on the host.
        self._batches: list[Chains] = []
        self._parked = start
        self._retrying(lambda: None)

    def _open(self) -> None:
        self._batches = [
            Chains(
                self._sampler,
                self._numbers[places.start : places.stop],
                self._parked and self._parked.of(places),
                compile=self._compile and not places.start,
            )
            for places in split(len(self._numbers), self._piece)
        ]
        self._parked = None

    def _on_host(self) -> Position:
        parts = [
            {name: x.to("cpu", copy=True) for name, x in batch.tensors().items()}
            for batch in self._batches
        ]
        return Position(self.sweeps, self.seconds, _joined(parts))

    def _make_smaller(self) -> None:
        release_graphs(self._sampler)
        if self._batches:
            # Chains that have made no sweep start again, as those of a run with this piece would.
            self._parked, self._batches = self._on_host() if self.sweeps else None, []
        gc.collect()
        if self._sampler.device.type != "cpu":
            getattr(torch, self._sampler.device.type).empty_cache()
        # A divisor, so that each new batch lies within an old one.
        self._piece = max(size for size in range(1, self._piece) if self._piece % size == 0)
        self._on_smaller(self._piece)

    def _retrying(self, work: Callable[[], Value]) -> Value:
        while True:
            try:
                if not self._batches:
                    self._open()
                return work()
            except Exception as error:
                if self._piece == 1 or not ran_out(error):
                    raise
            # Not in the handler, where the traceback still holds the failed sweep's tensors.
            self._make_smaller()

    def _sweep(self) -> None:
        """Of all the batches, or of none."""
        before = [batch.state for batch in self._batches]
        try:
            for batch in self._batches:
                batch.goal = self.goal
                batch.move()
            self.acceptance = _joined([batch.acceptance for batch in self._batches])
        except Exception:
            for batch, state in zip(self._batches, before, strict=True):
                batch.state, batch.sweeps = state, self.sweeps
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
            for batch in self._batches:
                # Those that were scored before memory ran out are in the total already.
                if batch.numbers.start - self._numbers.start >= sum(map(len, scores)):
                    scores.append(batch.log_likelihood(total))
            return torch.cat(scores)

        return self._retrying(score_the_rest)

    def new_total(self) -> Tensor | None:
        return self._retrying(self._sampler.new_total)

    def check(self) -> None:
        self._retrying(lambda: list(map(Chains.check, self._batches)))

    def position(self) -> Position:
        if self._parked:
            return self._parked
        self.check()
        return self._on_host()
