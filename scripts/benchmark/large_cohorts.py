"""The marginal model on simulated cohorts of many subjects, or of many regions."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices
from scripts.benchmark.measuring import apart, peak_bytes, take_turns
from scripts.benchmark.sheet import Sheet

# Subjects and regions.
SIZES = ((10_000, 200), (300, 1000))
QUICK_SIZES = ((60, 14),)


def simulated(subjects: int, regions: int) -> nrr.Cohort:
    """Latent positions that differ among subjects and drift with age, and noise on each edge."""
    rng = torch.Generator().manual_seed(1000)
    age = torch.rand(subjects, generator=rng)
    mean, drift = torch.randn(2, regions, 6, generator=rng)
    networks = torch.empty(subjects, regions, regions)
    for network, years in zip(networks, age, strict=True):
        positions = mean + 0.1 * years * drift + 0.4 * torch.randn(regions, 6, generator=rng)
        noise = torch.randn(regions * (regions - 1) // 2, generator=rng)
        network.copy_(positions @ positions.T + to_matrices(noise, 0))
    systems = {"name": [f"r{n}" for n in range(regions)], "network": np.arange(regions) % 7}
    return nrr.Cohort(networks, {"age": 20 + 60 * age.numpy()}, regions=pd.DataFrame(systems))


def seconds_per_sweep(cohort: nrr.Cohort) -> float:
    summary = nrr.fit(cohort, draws=300, progress=False).summary()
    return summary["sampling_seconds"] / summary["sweeps"]


def fit_to_report(subjects: int, regions: int) -> tuple[float, int, bool]:
    """The seconds, the peak bytes, and whether it converged."""
    cohort = simulated(subjects, regions)
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        summary = nrr.fit(cohort, out=Path(folder, "run"), progress=False).summary()
    return time.perf_counter() - started, peak_bytes(), summary["converged"]


def run(sheet: Sheet, quick: bool) -> None:
    few, regions = (30, 14) if quick else (500, 60)
    turns = {n: partial(seconds_per_sweep, simulated(n, regions)) for n in (few, 10 * few)}
    times = take_turns(turns, 1 if quick else 3)
    sheet.show("a sweep with ten times the subjects", times[10 * few] / times[few])
    for size in QUICK_SIZES if quick else SIZES:
        seconds, peak, converged = apart(fit_to_report, *size)
        sheet.note(f"{size[0]:,} subjects x {size[1]:,} regions; converged: {converged}")
        sheet.show("to the report", seconds, "s")
        sheet.show("peak memory", peak / 1e9, "GB")
