"""The progress bar of a fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from nrr_torch.chains.ensemble import Ensemble, Observer
from nrr_torch.design.settings import Settings


@contextmanager
def progress_bar(settings: Settings, hardware: str, reason: str = "") -> Iterator[Observer]:
    """An observer that shows the sweeps made and the time left, on standard error.

    A log file gets a line at each tenth of the way instead.
    """
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    why = f" ({reason})" if reason else ""
    console.print(
        f"Fitting the {settings.model} model{why}: "
        f"{settings.chains} chain(s), {settings.backend} backend, {hardware}."
    )
    columns = (
        TextColumn("{task.description}"),
        BarColumn(),
        MofNCompleteColumn(),
        TextColumn("sweeps,"),
        TimeRemainingColumn(),
        TextColumn("left"),
    )
    is_live = console.is_terminal or console.is_jupyter
    with Progress(*columns, console=console, refresh_per_second=2, disable=not is_live) as bar:
        task = bar.add_task("Starting", total=None)

        def show(chains: Ensemble) -> None:
            done = chains.sweeps
            goal = chains.goal
            phase = "Warm-up" if done <= (settings.warmup or 0) else "Sampling"
            reached_a_tenth = done * 10 // goal > (done - 1) * 10 // goal
            if is_live:
                bar.update(task, description=phase, completed=done, total=goal)
            elif reached_a_tenth:
                seconds_left = chains.seconds / done * (goal - done)
                console.print(f"{phase}: {done:,} of {goal:,} sweeps, {seconds_left:,.0f} s left")

        yield show
