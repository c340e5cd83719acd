"""Who follows a run: TensorBoard, the caller's writer and callbacks, and the progress bar."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

from nrr_torch.chains.ensemble import Observer
from nrr_torch.design.describe import explanation
from nrr_torch.errors import NrrError
from nrr_torch.run.interrupts import Interrupts
from nrr_torch.run.monitor.progress import progress_bar
from nrr_torch.run.monitor.tensorboard import tensorboard_log
from nrr_torch.run.monitor.traces import Callback, Traces, to_writer
from nrr_torch.run.stopping import RunState


def _checked_callbacks(given: Iterable[Callback] | Callback | None) -> list[Callback]:
    """None, one or several callbacks, as a list."""
    if given is None:
        return []
    callbacks = list(given) if isinstance(given, Iterable) else [given]
    if not all(callable(callback) for callback in callbacks):
        raise NrrError(f"callbacks must be functions of one argument, not {given!r}.")
    return callbacks


@dataclass
class Monitors:
    """Who follows a run, and how often it is saved. None of it bears on the draws."""

    progress: bool = False
    writer: Any = None
    callbacks: Iterable[Callback] | Callback | None = None
    checkpoint_seconds: float | None = None
    reason: str = ""  # why the model was taken, if the user did not name it

    def __post_init__(self) -> None:
        self._listeners = _checked_callbacks(self.callbacks)
        if self.writer is not None:
            if not callable(getattr(self.writer, "add_scalar", None)):
                raise NrrError(
                    f"writer must be a SummaryWriter, or have its add_scalar, not {self.writer!r}."
                )
            self._listeners.insert(0, to_writer(self.writer))
        seconds = self.checkpoint_seconds
        if seconds is not None and not (isinstance(seconds, Real) and seconds >= 0):
            raise NrrError(f"checkpoint_seconds must be a number from 0 up, not {seconds!r}.")

    @contextmanager
    def observers(
        self, run: RunState, logs: Path | None, hardware: str, interrupts: Interrupts
    ) -> Iterator[list[Observer]]:
        """The observers to show each sweep to. TensorBoard's files go in `logs`, if it is given."""
        settings = run.problem.settings
        listeners = list(self._listeners)
        observers: list[Observer] = []
        with ExitStack() as stack:
            if logs:
                sweeps_made = run.position.sweeps if run.position else 0
                log = stack.enter_context(tensorboard_log(logs, settings.chains, sweeps_made))
                listeners.insert(0, log)
            if hasattr(self.writer, "flush"):
                stack.callback(self.writer.flush)
            if listeners:
                observers.append(Traces(run.problem, listeners, interrupts, run.traces))
            if self.progress:
                if settings.formula is not None:
                    print(*explanation(run.problem), sep="\n", file=sys.stderr, flush=True)
                bar = stack.enter_context(progress_bar(settings, hardware, self.reason))
                observers.append(bar)
            yield observers
