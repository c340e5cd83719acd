"""Write the tiny runs that stand for each run format, in tests/run/released.

    python -m tests.run.make_released_runs

One that is there already has been released, and is left as it is. A new format needs cases only
for what it stores differently. Only the public interface is used, so PYTHONPATH can point this
script at an earlier release.
"""

import json
import shutil
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

import nrr_torch as nrr

RELEASED = Path(__file__).parent / "released"
SHORT = {"chains": 2, "warmup": 50, "draws": 8, "holdout": 0.2}
# What the cases of each format have in common.
USUAL = {2: {"rank": 2, "dictionary": 3}} | {
    version: {"model": "marginal"} for version in (3, 4, 5, 6)
}
AGE = np.arange(12) * 4.0 + 8


def cohort(networks: np.ndarray, **columns: Any) -> nrr.Cohort:
    networks[0, 1, 0] = np.nan
    traits = pd.DataFrame(columns, index=[f"sub-{n:02}" for n in range(1, len(networks) + 1)])
    regions = pd.DataFrame({"name": list("abcdef"), "hemisphere": ["left"] * 3 + ["right"] * 3})
    return nrr.Cohort(networks, traits, regions=regions)


def undirected(values: np.ndarray, **columns: Any) -> nrr.Cohort:
    lower = np.tril(values, -1).astype(float)
    lower[0, 1, 0] = np.nan
    return cohort(lower + lower.mT, age=AGE, **columns)


def binary() -> nrr.Cohort:
    return undirected(np.random.default_rng(0).random((12, 6, 6)) < AGE[:, None, None] / 60)


def counts() -> nrr.Cohort:
    rates = np.broadcast_to(AGE[:, None, None] / 8, (12, 6, 6))
    return undirected(np.random.default_rng(0).poisson(rates), sex=np.arange(12) % 2 + 1)


def correlations() -> nrr.Cohort:
    return undirected(np.tanh(np.random.default_rng(0).normal(AGE / 60, 0.3, (6, 6, 12)).T))


def weighted() -> nrr.Cohort:
    """Directed and continuous, from four families of three."""
    rng = np.random.default_rng(0)
    dose = np.arange(12) % 3
    family = np.arange(12) // 3
    networks = rng.normal(size=(12, 6, 6)) + rng.normal(size=(4, 6, 6))[family]
    networks += (dose + AGE / 30)[:, None, None]
    levels = pd.Categorical.from_codes(dose, ["none", "low", "high"])
    return cohort(networks, dose=levels, age=AGE, family=family)


def families(counted: bool = False) -> nrr.Cohort:
    """Directed, from 16 families of two: enough for every part of the marginal model's noise."""
    rng = np.random.default_rng(0)
    family = np.arange(32) // 2
    dose = family % 3
    age = rng.uniform(8, 52, 32)
    networks = rng.normal(size=(32, 6, 6)) + rng.normal(size=(16, 6, 6))[family]
    networks += rng.normal(size=(32, 6, 1)) + (age / 30)[:, None, None]
    networks[:, :2] += 2 * dose[:, None, None]
    networks = np.floor(np.exp(networks / 2)) if counted else networks
    levels = pd.Categorical.from_codes(dose, ["none", "low", "high"])
    return cohort(networks, dose=levels, age=age, sex=np.resize(list("fmmf"), 32), family=family)


def hub_and_subnetwork() -> nrr.Cohort:
    """Directed. One region's edges rise with age, and those among four others fall."""
    rng = np.random.default_rng(0)
    age = rng.uniform(8, 52, 32)
    slopes = np.zeros((6, 6))
    slopes[0] = 0.2
    slopes[2:4, 4:] = -0.15
    return cohort(rng.normal(size=(32, 6, 6)) + age[:, None, None] * slopes, age=age)


def stop_after_warmup(update: nrr.Update) -> None:
    if update.sweep >= SHORT["warmup"] + 16:
        raise StopIteration


def save_answers(fit: nrr.Fit, folder: Path) -> None:
    """Record what a run opened to. Stopping writes no tables, and no run holds its networks."""
    folder.mkdir()
    predicted = fit.predict({"age": [15, 45]})
    np.save(folder / "networks.npy", np.concatenate([fit.fitted(), *predicted]))
    if not fit.complete:
        fit.trends().to_csv(folder / "edges.csv", index=False, float_format="%.6g")
        fit.blocks().to_csv(folder / "blocks.csv", index=False, float_format="%.6g")
        (folder / "summary.json").write_text(json.dumps(fit.summary(), indent=1))


def write(
    version: int, name: str, given: nrr.Cohort, extensible: bool = False, **options: Any
) -> None:
    if (kept := RELEASED / f"format-{version}-{name}").exists():
        return
    with TemporaryDirectory() as scratch:
        out = Path(scratch) / "run"
        nrr.fit(given, out=out, progress=False, threads=1, **SHORT | USUAL[version] | options)
        if json.loads((out / "config.json").read_text())["format_version"] != version:
            raise SystemExit(f"{kept.name} is missing, and this release writes another format.")
        save_answers(nrr.open_run(out), out / "answers")
        # None of these is read when a run is opened.
        unread = ["tensorboard", "report.html", ".lock", *([] if extensible else ["checkpoints"])]
        shutil.copytree(out, kept, ignore=shutil.ignore_patterns(*unread))


def main() -> None:
    warnings.simplefilter("ignore", nrr.NrrWarning)
    nrr.Fit.report = lambda *_: None  # it is not kept, and would take longer than all the rest
    design = {"trait": "dose", "adjust": "age", "group": "family"}
    write(2, "calibrated", binary(), extensible=True)
    write(2, "paper", binary(), model="paper")
    write(2, "weighted", weighted(), draws=4, **design)
    write(2, "counts", counts(), trait=["age", "sex"], categorical="sex", draws=4)
    write(2, "fisher", correlations(), model="paper", fisher=True, draws=4)

    stopped = {"extensible": True, "callbacks": stop_after_warmup}
    write(2, "stopped-binary", binary(), **stopped)
    # This one has a budget in place of a length, as a default fit has, and the other backend.
    budget = {"draws": None, "max_sweeps": 90, "backend": "torch"}
    write(2, "stopped-weighted", weighted(), **stopped, **budget, **design)

    write(3, "marginal", families(), extensible=True, **design)
    write(3, "formula", families(), formula="s(age) * sex + (1 | family)", draws=4)
    write(3, "stopped-marginal", families(True), trait="age", group="family", **stopped, **budget)

    # These have a confound as a spline, and each pair's chance of having an effect.
    write(4, "marginal", families(), extensible=True, **design)
    write(4, "stopped-marginal", families(True), trait="age", adjust="dose", **stopped, **budget)

    # These have a second set of regions, for the subnetwork.
    write(5, "marginal", hub_and_subnetwork(), extensible=True, formula="age", holdout=None)
    write(
        5,
        "stopped-marginal",
        hub_and_subnetwork(),
        formula="age",
        holdout=None,
        **stopped,
        **budget,
    )

    # This stores nothing new, but its tables have widened intervals.
    write(6, "stopped-marginal", families(True), trait="age", adjust="dose", **stopped, **budget)


if __name__ == "__main__":
    main()
