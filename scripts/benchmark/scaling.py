"""10 times the subjects, and 10 times the pairs, of a simulated 114 x 68 cohort with 4 chains.

The memory is what the cohort, a short fit and its tables add to the peak of a process that has
already made a tiny fit. Counting the interpreter and the libraries would flatter the ratio.
"""

from contextlib import ExitStack
from typing import Any

import nrr_torch as nrr
from scripts.benchmark.cohorts import MODELS, Simulation
from scripts.benchmark.measuring import apart, peak_bytes, reset_peak, take_turns, timed
from scripts.benchmark.sheet import Sheet
from scripts.benchmark.sweeps import Sweeper, problem_of

# Subjects and regions. 214 regions have 10.0 times the pairs of 68.
FULL = {"base": (114, 68), "10 x subjects": (1140, 68), "10 x pairs": (114, 214)}
QUICK = {"base": (16, 10), "10 x subjects": (160, 10), "10 x pairs": (16, 31)}


def short_fit(size: tuple[int, int], options: dict[str, Any]) -> tuple[float, int]:
    """The seconds of a fit and its tables, and the bytes that they add."""

    def tables(cohort: "nrr.Cohort") -> None:
        fit = nrr.fit(cohort, progress=False, warmup=8, draws=16, thin=1, **options)
        fit.trends()
        fit.blocks()

    tables(Simulation(16, 10).cohort())
    before = reset_peak()
    cohort = Simulation(*size).cohort()
    return timed(lambda: tables(cohort)), peak_bytes() - before


def run(sheet: Sheet, quick: bool) -> None:
    sizes = QUICK if quick else FULL
    cohorts = {name: Simulation(*size).cohort() for name, size in sizes.items()}
    for model, options in MODELS.items():
        with ExitStack() as stack:
            turns = {
                name: Sweeper(stack, problem_of(cohort, **options)).turn(1)
                for name, cohort in cohorts.items()
            }
            sweeps = take_turns(turns, 1 if quick else 5)
        fits = {name: apart(short_fit, size, options) for name, size in sizes.items()}
        sheet.note(f"The {model}")
        sheet.show("base: a sweep", sweeps["base"] * 1e3, "ms")
        sheet.show("base: 24 sweeps and the tables", fits["base"][0], "s")
        sheet.show("base: memory", fits["base"][1] / 1e6, "MB")
        for name in list(sizes)[1:]:
            sheet.show(f"{name}: a sweep", sweeps[name] / sweeps["base"], most=12)
            sheet.show(
                f"{name}: 24 sweeps and the tables", fits[name][0] / fits["base"][0], most=12
            )
            sheet.show(f"{name}: memory", fits[name][1] / max(fits["base"][1], 1), most=12)
