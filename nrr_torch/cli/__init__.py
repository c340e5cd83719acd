"""The `nrr` command: arguments in, library calls, text out."""

import atexit
import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from nrr_torch.errors import NrrError, NrrWarning


def _leave(number: int, _: object) -> NoReturn:
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(128 + number)


@contextmanager
def _leaving_on_signals() -> Iterator[None]:
    """Make Ctrl-C and SIGTERM end the command.

    A fit saves itself and then calls these handlers. Without them it would return its draws.
    """
    earlier_handlers = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                earlier_handlers[number] = signal.signal(number, _leave)
    try:
        yield
    finally:
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler)


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print the package's warnings with no file and line, which mean nothing on a command line."""
    with warnings.catch_warnings():
        show_as_usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: object) -> None:
            if issubclass(category, NrrWarning):
                print(f"Warning: {message}", file=sys.stderr)
            else:
                show_as_usual(message, category, *rest)  # type: ignore[arg-type]

        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _tune_own_process() -> None:
    """Settings that a library may not make for its caller. They must precede torch's import."""
    # The collector would spend over a second on the libraries' objects.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Torch's idle threads would spin for milliseconds, on a core that another fit needs.
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "500")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0, or 2 for bad input, 130 for Ctrl-C, 143 for SIGTERM."""
    if arguments is None:
        _tune_own_process()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Redirected output on Windows cannot hold every level's or region's name.
        sys.stdout.reconfigure(errors="backslashreplace")
    with _plain_warnings(), _leaving_on_signals():
        try:
            from nrr_torch.cli.app import app

            app(args=arguments, prog_name="nrr")
        except NrrError as error:
            print(f"Error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
        except SystemExit as stop:
            return int(stop.code or 0)
    return 0
