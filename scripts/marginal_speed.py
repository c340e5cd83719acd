"""The marginal model's time and memory: `python -m scripts.marginal_speed [PART ...]`.

`permuted_ols` and `subjects` take turns within one run, so they need a quiet machine.
"""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices
from scripts.battery import cohorts
from scripts.battery.real import QUESTIONS
from scripts.benchmark.measuring import apart, cores, peak_bytes, take_turns, timed

PERMUTATIONS = 10_000


def simulated(subjects: int, regions: int) -> nrr.Cohort:
    """Latent positions that differ among subjects and drift with age, and noise on each edge."""
    rng = torch.Generator().manual_seed(1000)
    age, (mean, drift) = (
        torch.rand(subjects, generator=rng),
        torch.randn(2, regions, 6, generator=rng),
    )
    networks = torch.empty(subjects, regions, regions)
    for network, years in zip(networks, age, strict=True):
        positions = mean + 0.1 * years * drift + 0.4 * torch.randn(regions, 6, generator=rng)
        noise = torch.randn(regions * (regions - 1) // 2, generator=rng)
        network.copy_(positions @ positions.T + to_matrices(noise, 0))
    systems = {"name": [f"r{n}" for n in range(regions)], "network": np.arange(regions) % 7}
    return nrr.Cohort(networks, {"age": 20 + 60 * age.numpy()}, regions=pd.DataFrame(systems))


def to_the_tables(cohort: nrr.Cohort, seed: int = 1000, **options: object) -> None:
    fit = nrr.fit(cohort, seed=seed, progress=False, **options)
    fit.trends(), fit.blocks(), fit.omnibus()


def against_permuted_ols(rounds: int) -> None:
    """Ours is a curve with its confounds. Theirs is a line, with the confounds and without."""
    from nilearn.mass_univariate import permuted_ols

    for name in ("abide", "abide_371"):
        cohort, options = cohorts.load(QUESTIONS[name][0]), QUESTIONS[name][1]
        age, edges = cohort.traits[["age"]].to_numpy(float), cohorts.edges_of(cohort)
        confounds = pd.get_dummies(cohort.traits[options["adjust"]], drop_first=True)
        theirs = partial(permuted_ols, age, edges, n_jobs=cores(), random_state=0, verbose=0)
        theirs(n_perm=cores())
        to_the_tables(cohorts.load("schizophrenia"), trait="group")
        seeds = iter(range(1000, 1000 + rounds))
        work = {
            "nrr.fit": lambda c=cohort, s=seeds, o=options: to_the_tables(c, next(s), **o),
            "permuted_ols": partial(theirs, confounds.to_numpy(float), n_perm=PERMUTATIONS),
            "permuted_ols, no confounds": partial(theirs, n_perm=PERMUTATIONS),
        }
        times = take_turns({key: partial(timed, each) for key, each in work.items()}, rounds)
        for key, each in times.items():
            share = np.median(times["nrr.fit"] / each)
            print(f"{name}, {key}: {each.round(1)} s; ours takes {share:.2f} of it", flush=True)


def by_subjects(rounds: int) -> None:
    def sweep(cohort: nrr.Cohort) -> float:
        summary = nrr.fit(cohort, draws=300, progress=False).summary()
        return summary["sampling_seconds"] / summary["sweeps"]

    times = take_turns({n: partial(sweep, simulated(n, 60)) for n in (500, 5000)}, rounds)
    ratio = np.median(times[5000] / times[500])
    print(f"A sweep with 5,000 subjects takes {ratio:.2f} times one with 500", flush=True)


def _to_the_report(subjects: int, regions: int) -> str:
    cohort, started = simulated(subjects, regions), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        summary = nrr.fit(cohort, out=Path(folder, "run"), progress=False).summary()
        size = Path(folder, "run", "report.html").stat().st_size
    return (
        f"{subjects:,} x {regions:,}: {peak_bytes() / 1e9:.1f} GB at the peak, "
        f"{time.perf_counter() - started:.0f} s ({summary['sampling_seconds']:.0f} sampling), "
        f"converged={summary['converged']}, a report of {size / 1e6:.1f} MB"
    )


PARTS = {
    "permuted_ols": against_permuted_ols,
    "subjects": by_subjects,
    "tall": lambda _: print(apart(_to_the_report, 10_000, 200), flush=True),
    "wide": lambda _: print(apart(_to_the_report, 300, 1000), flush=True),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    for part in given.parts:
        PARTS[part](given.rounds)
