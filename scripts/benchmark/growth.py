"""What ten times the people, or the pairs, costs a fit, a decoding and a screen.

The cohorts are simulated. Each cost is of a new process, after its imports and its compiling.
Memory is the peak less what the process held before it made the cohort.
"""

from collections.abc import Callable

import numpy as np

import nrr_torch as nrr
from scripts.benchmark.large_cohorts import simulated
from scripts.benchmark.measuring import apart, peak_bytes, reset_peak, timed, warn_if_busy
from scripts.benchmark.sheet import Sheet

# Subjects and regions. 158 regions have ten times the pairs of 50.
SIZES = {"usual": (200, 50), "people": (2000, 50), "pairs": (200, 158)}
QUICK_SIZES = {"usual": (30, 10), "people": (40, 10), "pairs": (30, 12)}


def _fit(cohort: nrr.Cohort) -> None:
    fit = nrr.fit(cohort, "age", progress=False)
    fit.trends()
    fit.blocks()


def _decode(cohort: nrr.Cohort) -> None:
    nrr.decode(cohort, "age", folds=5, progress=False)


def _screen(cohort: nrr.Cohort) -> None:
    rng = np.random.default_rng(0)
    scales = {f"scale {number}": rng.normal(size=len(cohort)) for number in range(20)}
    cohort.traits = cohort.traits.assign(**scales)
    nrr.screen(cohort, list(scales), progress=False)


def _cost(analyse: Callable[[nrr.Cohort], None], size: tuple[int, int]) -> np.ndarray:
    analyse(simulated(30, 10))
    before = reset_peak()
    cohort = simulated(*size)
    return np.array([timed(lambda: analyse(cohort)), peak_bytes() - before])


def run(sheet: Sheet, quick: bool) -> None:
    sizes = QUICK_SIZES if quick else SIZES
    for name, analyse in {"fit": _fit, "decode": _decode, "screen": _screen}.items():
        usual = apart(_cost, analyse, sizes["usual"])
        sheet.show(f"{name}: {sizes['usual'][0]} x {sizes['usual'][1]}", usual[0], "s")
        for grown in ("people", "pairs"):
            time, memory = apart(_cost, analyse, sizes[grown]) / usual
            sheet.show(f"  time, with ten times the {grown}", time, most=10)
            sheet.show("  memory", memory, most=10)
    warn_if_busy()
