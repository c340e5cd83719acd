"""`nrr resume`."""

from typing import Annotated, Any

import typer

from nrr_torch.cli.fit import CheckpointSeconds, OnRay, ShowProgress, run_and_tell
from nrr_torch.cli.options import Run


def _option(text: str, metavar: str = "N") -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


def resume(
    run: Run,
    draws: Annotated[int | None, _option("Extend each chain to so many draws in all.")] = None,
    max_sweeps: Annotated[
        int | None, _option("Go on until the chains agree, within so many sweeps in all.")
    ] = None,
    device: Annotated[str | None, _option("Default: as before.", "NAME")] = None,
    threads: Annotated[
        int | None, _option("Default: every core for numba, else as before.")
    ] = None,
    progress: ShowProgress = True,
    checkpoint_seconds: CheckpointSeconds = None,
    ray: OnRay = None,
) -> None:
    """Finish a run that was stopped, or extend a finished one."""
    from nrr_torch import api

    run_and_tell(
        lambda: api.resume(
            run,
            draws=draws,
            max_sweeps=max_sweeps,
            device=device,
            threads=threads,
            progress=progress,
            checkpoint_seconds=checkpoint_seconds,
            ray=ray,
        ),
        run,
    )
