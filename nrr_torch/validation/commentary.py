"""What a validation, or other work in many parts, says of its progress."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn, track

from nrr_torch.chains.ensemble import Ensemble, Observer

_Item = TypeVar("_Item")


class Commentary:
    """Progress on standard error, if `shown`. A log file gets the lines and no bar."""

    def __init__(self, shown: bool) -> None:
        self._console = Console(
            stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True, quiet=not shown
        )

    def say(self, line: str) -> None:
        self._console.print(line)

    def track(self, items: Iterable[_Item], total: int, label: str) -> Iterable[_Item]:
        """The items, with a bar that counts them and vanishes at the end."""
        console = self._console
        is_live = console.is_terminal or console.is_jupyter
        hidden = console.quiet or not is_live
        return track(items, label, total, console=console, transient=True, disable=hidden)

    @contextmanager
    def observers(self, label: str) -> Iterator[list[Observer]]:
        """The observers of one fit: a bar that vanishes when the fit ends, or none."""
        console = self._console
        if console.quiet or not (console.is_terminal or console.is_jupyter):
            yield []
            return
        columns = (TextColumn(label), BarColumn(), TimeRemainingColumn(), TextColumn("left"))
        with Progress(*columns, console=console, refresh_per_second=2, transient=True) as bar:
            task = bar.add_task(label, total=None)

            def show(chains: Ensemble) -> None:
                bar.update(task, completed=chains.sweeps, total=chains.goal)

            yield [show]
