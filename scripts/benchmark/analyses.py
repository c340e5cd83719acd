"""Decoding, the checks of robustness, a screen and graph measures, against a default fit of ABIDE.

Each runs in a new process, whose peak memory includes the cohort and any fit that it starts from.
"""

import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import nrr_torch as nrr
from scripts.battery.cohorts import load
from scripts.battery.real import QUESTIONS
from scripts.benchmark.cohorts import corner, data
from scripts.benchmark.measuring import apart, peak_bytes, reset_peak, timed, warn_if_busy
from scripts.benchmark.sheet import Sheet

_OPTIONS = QUESTIONS["abide"][1]
_TRAITS = 100


def _abide(quick: bool) -> nrr.Cohort:
    whole = load("abide")
    return corner(whole, len(whole)) if quick else whole


def _fit(run: str, quick: bool) -> Callable[[], Any]:
    """A default fit, to its tables."""
    cohort = _abide(quick)
    nrr.fit(corner(cohort), "age", progress=False, draws=4)  # for its compiling

    def fit_to_tables() -> None:
        fit = nrr.fit(cohort, progress=False, **_OPTIONS)
        fit.trends()
        fit.blocks()

    return fit_to_tables


def _decode(run: str, quick: bool) -> Callable[[], Any]:
    cohort = _abide(quick)
    return lambda: nrr.decode(cohort, progress=False, folds=2 if quick else 10, **_OPTIONS)


def _screen(run: str, quick: bool) -> Callable[[], Any]:
    cohort = _abide(quick)
    names = [f"scale {number}" for number in range(3 if quick else _TRAITS)]
    values = np.random.default_rng(0).normal(size=(len(names), len(cohort)))
    cohort.traits = cohort.traits.join(pd.DataFrame(values.T, cohort.traits.index, names))
    return lambda: nrr.screen(cohort, names, adjust=_OPTIONS["adjust"], progress=False)


def _of_run(work: Callable[[nrr.Fit], Any]) -> Callable[[str, bool], Callable[[], Any]]:
    def prepared(run: str, quick: bool) -> Callable[[], Any]:
        fit = nrr.open_run(run)
        return lambda: work(fit)

    return prepared


def _large_cohort(quick: bool) -> nrr.Cohort:
    """1,000 correlation matrices of 200 regions in ten systems."""
    scans, regions = (40, 20) if quick else (1000, 200)
    rng = np.random.default_rng(0)
    system = np.arange(regions) % 10
    networks = np.empty((scans, regions, regions), np.float32)
    for network in networks:
        series = rng.normal(size=(regions, 100)) + 0.7 * rng.normal(size=(10, 100))[system]
        network[:] = np.corrcoef(series + 0.3 * rng.normal(size=100))
    table = {"name": [f"r{n}" for n in range(regions)], "network": [f"s{n}" for n in system]}
    return nrr.Cohort(networks, {"age": rng.normal(size=scans)}, regions=pd.DataFrame(table))


# Each analysis: what makes it ready, and the most time and memory that it may take, in fits.
_ANALYSES = {
    "decode, ten folds": (_decode, 3, 1.5),
    f"screen, {_TRAITS} traits": (_screen, 3, None),
    "compare": (_of_run(lambda fit: nrr.compare(fit, fit)), 1, 1),
    "heterogeneity, 20 sites": (_of_run(lambda fit: fit.heterogeneity("site")), 1, 1),
    "influence, with sensitivity": (
        _of_run(lambda fit: (fit.influence(), fit.sensitivity())),
        1,
        1,
    ),
    "power, one size": (_of_run(lambda fit: fit.power(1500)), 1, 1),
}


def _cost(name: str | None, run: str, quick: bool) -> tuple[float, int]:
    """The seconds and the peak bytes of an analysis, or of the fit."""
    prepare = _fit if name is None else _ANALYSES[name][0]
    return timed(prepare(run, quick)), peak_bytes()


def _save_run(run: str, quick: bool) -> None:
    nrr.fit(_abide(quick), progress=False, out=run, **_OPTIONS)


def _measures_cost(quick: bool) -> tuple[float, float]:
    """The measures' seconds, and the peak memory with them over that of a brief fit before them."""
    fit = nrr.fit(_large_cohort(quick), chains=1, warmup=5, draws=10, progress=False)
    of_fit = peak_bytes()
    reset_peak()
    return timed(lambda: fit.measures(progress=False)), peak_bytes() / of_fit


def run(sheet: Sheet, quick: bool) -> None:
    data("abide")
    with tempfile.TemporaryDirectory() as folder:
        apart(_save_run, folder, quick)
        fit_seconds, fit_bytes = apart(_cost, None, folder, quick)
        sheet.show("nrr.fit, to its tables", fit_seconds, "s")
        sheet.show("  its memory", fit_bytes / 1e9, "GB")
        for name, (_, most_time, most_memory) in _ANALYSES.items():
            seconds, peak = apart(_cost, name, folder, quick)
            sheet.show(f"{name}, over that", seconds / fit_seconds, most=most_time)
            sheet.show("  its memory", peak / fit_bytes, most=most_memory)
    seconds, memory = apart(_measures_cost, quick)
    sheet.show("measures of 1,000 scans of 200 regions", seconds, "s", most=60)
    sheet.show("  their memory, over their fit's", memory, most=1)
    warn_if_busy()
