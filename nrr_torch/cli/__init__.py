"""The `nrr` command: arguments in, library calls, text out."""

import atexit
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NoReturn

from nrr_torch.errors import NrrError, NrrWarning


def _leave(number: int, _: object) -> NoReturn:
    raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)


@contextmanager
def _leaving_on_signals() -> Iterator[None]:
    """A fit saves itself and then calls these handlers, where without them it would return."""
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                before[number] = signal.signal(number, _leave)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0, or 2 for bad input, 130 for Ctrl-C, 143 for SIGTERM."""
    if arguments is None:
        # The process is ours. The collector would spend over a second on the libraries' objects.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    with warnings.catch_warnings(), _leaving_on_signals():
        usual = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *rest: object) -> None:
            if issubclass(category, NrrWarning):
                print(f"Warning: {message}", file=sys.stderr)
            else:
                usual(message, category, *rest)  # type: ignore[arg-type]

        warnings.showwarning = show  # type: ignore[assignment]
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
