"""Two default fits at once, each of which takes every core, against one alone."""

import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from scripts.benchmark.commands import CHECKOUT, fit_by_command, write_question
from scripts.benchmark.measuring import take_turns
from scripts.benchmark.sheet import Sheet


def _seconds_for(fits: int, arguments: list[str]) -> float:
    with ThreadPoolExecutor(fits) as pool:
        costs = pool.map(partial(fit_by_command, CHECKOUT, arguments), [1000] * fits)
        return max(cost.seconds for cost in costs)


def run(sheet: Sheet, quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        _seconds_for(1, write_question("null", Path(folder), quick=True))  # for its compiling
        for question in ("null", "abide", "abide_371"):
            arguments = write_question(question, Path(folder), quick)
            times = take_turns({fits: partial(_seconds_for, fits, arguments) for fits in (1, 2)}, 1)
            sheet.show(f"{question}: one fit", times[1], "s")
            sheet.show("  two, over that", times[2] / times[1], most=2.2)
