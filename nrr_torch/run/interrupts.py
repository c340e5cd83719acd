"""Ctrl-C and SIGTERM, held back until the chains are between sweeps and can be saved."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# Wrappers such as `timeout` deliver one Ctrl-C twice.
_ECHO_SECONDS = 1.0


class Stopped(KeyboardInterrupt):
    """The run is to stop, at a place where its state is whole."""


class Interrupts:
    """Whether a run has been asked to stop, and by what.

    Attributes:
        cause: a signal, or what a callback raised.
    """

    def __init__(self) -> None:
        self.cause: signal.Signals | BaseException | None = None
        self._requested_at = 0.0
        self._stop_at_once = False
        self._earlier_handlers: dict[signal.Signals, Any] = {}

    def request(self, cause: signal.Signals | BaseException) -> None:
        """Ask the run to stop. The first cause stands, unless SIGTERM follows it."""
        if self.cause is None or cause == signal.SIGTERM:
            self.cause = cause
            self._requested_at = time.monotonic()

    def check(self) -> None:
        """Raise `Stopped` if the run has been asked to stop."""
        if self.cause is not None:
            raise Stopped

    def _handle(self, number: int, _: FrameType | None) -> None:
        waited = time.monotonic() - self._requested_at
        asked_again = self.cause is not None and waited > _ECHO_SECONDS
        self.request(signal.Signals(number))
        if self._stop_at_once:
            self._stop_at_once = False
            raise Stopped
        if asked_again and number == signal.SIGINT:
            raise KeyboardInterrupt

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """Let a signal stop the block at once: for long work that changes nothing in the run."""
        self._stop_at_once = True
        try:
            self.check()
            yield
        finally:
            self._stop_at_once = False

    @contextmanager
    def listening(self, saving: bool) -> Iterator[None]:
        """Take the signals for a while. SIGTERM is left alone if there is nothing to save.

        Only the main thread gets signals, and one that the caller ignores stays ignored.
        """
        numbers = [signal.SIGINT, signal.SIGTERM] if saving else [signal.SIGINT]
        try:
            if threading.current_thread() is threading.main_thread():
                for number in numbers:
                    if signal.getsignal(number) not in (None, signal.SIG_IGN):
                        self._earlier_handlers[number] = signal.signal(number, self._handle)
            yield
        finally:
            for number, handler in self._earlier_handlers.items():
                signal.signal(number, handler)

    def pass_on(self) -> None:
        """Let the cause take its course, now that the run is saved.

        A plain Ctrl-C and a callback's StopIteration end with the fit. SIGTERM still ends the
        process, and the caller's own handler still hears its signal.
        """
        cause = self.cause
        if isinstance(cause, signal.Signals):
            handler = self._earlier_handlers[cause]
            plain_ctrl_c = cause == signal.SIGINT and handler is signal.default_int_handler
            if not plain_ctrl_c:
                signal.raise_signal(cause)
        elif cause is not None and not isinstance(cause, StopIteration | KeyboardInterrupt):
            raise cause
