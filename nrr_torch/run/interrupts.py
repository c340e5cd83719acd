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
        self._at_once, self._since = False, 0.0
        self._before: dict[signal.Signals, Any] = {}

    def request(self, cause: signal.Signals | BaseException) -> None:
        if self.cause is None or cause == signal.SIGTERM:
            self.cause, self._since = cause, time.monotonic()

    def check(self) -> None:
        if self.cause is not None:
            raise Stopped

    def _handle(self, number: int, _: FrameType | None) -> None:
        again = self.cause is not None and time.monotonic() - self._since > _ECHO_SECONDS
        self.request(signal.Signals(number))
        if self._at_once:
            self._at_once = False
            raise Stopped
        if again and number == signal.SIGINT:
            raise KeyboardInterrupt

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For long work that changes nothing in the run, and so need not be waited for."""
        self._at_once = True
        try:
            self.check()
            yield
        finally:
            self._at_once = False

    @contextmanager
    def listening(self, saving: bool) -> Iterator[None]:
        """Take the signals for a while. SIGTERM is left alone if there is nothing to save.

        Only the main thread gets signals, and one that the caller ignores stays ignored.
        """
        try:
            if threading.current_thread() is threading.main_thread():
                for number in (signal.SIGINT, signal.SIGTERM)[: 1 + saving]:
                    if signal.getsignal(number) not in (None, signal.SIG_IGN):
                        self._before[number] = signal.signal(number, self._handle)
            yield
        finally:
            for number, handler in self._before.items():
                signal.signal(number, handler)

    def pass_on(self) -> None:
        """Let the cause take its course, now that the run is saved.

        A plain Ctrl-C and a callback's StopIteration end with the fit. SIGTERM still ends the
        process, and the caller's own handler still hears its signal.
        """
        cause = self.cause
        if isinstance(cause, signal.Signals):
            if self._before[cause] is not signal.default_int_handler or cause != signal.SIGINT:
                signal.raise_signal(cause)
        elif cause is not None and not isinstance(cause, StopIteration | KeyboardInterrupt):
            raise cause
