"""Printing a row's figures beside their targets."""

from dataclasses import dataclass, field
from importlib import import_module

import numpy as np


class CannotRun(Exception):
    """A row lacks its data or a library. The message says how to get them."""


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


@dataclass
class Sheet:
    """Unless it is `judged`, targets are printed but can be neither met nor missed."""

    judged: bool = True
    met: list[bool] = field(default_factory=list)

    def note(self, text: str) -> None:
        print(f"  {text}", flush=True)

    def show(
        self,
        label: str,
        values: np.ndarray | float,
        unit: str = "times",
        *,
        least: float | None = None,
        most: float | None = None,
    ) -> None:
        """One figure, or the median and range of several."""
        value = float(np.median(values))
        spread = ""
        target = ""
        if np.size(values) > 1:
            spread = f"({_number(np.min(values))} to {_number(np.max(values))})"
        if least is not None or most is not None:
            target = f"at least {_number(least)}" if most is None else f"at most {_number(most)}"
            if self.judged:
                self.met.append(value >= least if most is None else value <= most)
                target += ": met" if self.met[-1] else ": MISSED"
        self.note(f"  {label:<44}{_number(value):>8} {unit:<6}{spread:<19}{target}".rstrip())

    def verdict(self) -> str:
        missed = self.met.count(False)
        if missed:
            return f"MISSED {missed} of {len(self.met)} targets"
        return f"met {len(self.met)} target(s)" if self.met else "ran"


def run_row(name: str, quick: bool) -> str:
    """Print the figures of the row in the module of this name, and give its verdict."""
    row = import_module(f"scripts.benchmark.{name}")
    sheet = Sheet(judged=not quick)
    print(f"\n[{name}] {row.__doc__.splitlines()[0]}", flush=True)
    try:
        row.run(sheet, quick)
    except CannotRun as reason:
        sheet.note(str(reason))
        return "not run"
    return sheet.verdict()
