"""Default fits by the `nrr` command, from the start of its process to the report."""

import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

import nrr_torch as nrr
from scripts.battery.cohorts import load
from scripts.battery.real import QUESTIONS
from scripts.benchmark.cohorts import corner, data
from scripts.benchmark.large_cohorts import simulated
from scripts.benchmark.measuring import status_bytes

CHECKOUT = Path(__file__).parents[2]
_COMMAND = "import sys; from nrr_torch.cli import main; sys.exit(main())"


class Cost(NamedTuple):
    seconds: float
    peak_bytes: int
    own_bytes: int  # without mapped files, which the system can drop. 0 but on Linux.


def _question(name: str) -> tuple[nrr.Cohort, list[str]]:
    """A cohort, and its trait followed by its confounds."""
    if name == "large":
        return simulated(300, 1000), ["age"]
    data("abide")
    if name == "null":
        rng = np.random.default_rng(1000)
        abide = load("abide")
        some = corner(abide.subset(np.sort(rng.choice(len(abide), 100, replace=False))), 100, 70)
        some.traits = some.traits.assign(noise=rng.normal(size=100))
        return some, ["noise"]
    cohort, options = QUESTIONS[name]
    return load(cohort), [options["trait"], *options["adjust"]]


def write_question(name: str, folder: Path, quick: bool) -> list[str]:
    """Write "null", "large" or one of the battery's questions as files. Gives a fit's arguments."""
    cohort, (trait, *confounds) = _question("null" if quick else name)
    cohort = corner(cohort) if quick else cohort
    networks, traits, regions = (folder / f"{name}{end}" for end in (".npy", ".csv", "-atlas.csv"))
    np.save(networks, cohort.networks.numpy())
    cohort.traits[[trait, *confounds]].to_csv(traits, index=False)
    cohort.regions.to_csv(regions, index=False)
    arguments = [networks, "--traits", traits, "--regions", regions, "--by-position"]
    arguments += ["--trait", trait, *(f"--adjust={confound}" for confound in confounds)]
    return list(map(str, arguments))


def _peak_own_bytes(process: int) -> int:
    """A process's most anonymous memory, read fifty times a second until it ends."""
    peak = 0
    with suppress(OSError, IndexError):
        while True:
            peak = max(peak, status_bytes("RssAnon", process))
            time.sleep(0.02)
    return peak


def fit_by_command(checkout: Path, arguments: list[str], seed: int) -> Cost:
    """The cost of one fit with a checkout's package."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        command = [sys.executable, "-c", _COMMAND, "fit", *arguments, f"--seed={seed}", "--out=run"]
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        started = time.perf_counter()
        with (
            ThreadPoolExecutor(1) as watcher,
            log.open("w") as file,
            subprocess.Popen(command, cwd=folder, env=environment, stdout=file, stderr=file) as fit,
        ):
            own_bytes = watcher.submit(_peak_own_bytes, fit.pid)
            _, status, usage = os.wait4(fit.pid, 0)
            seconds = time.perf_counter() - started
        if status:
            raise RuntimeError(f"A fit failed:\n{log.read_text()[-2000:]}")
        unit = 1 if sys.platform == "darwin" else 1024
        return Cost(seconds, usage.ru_maxrss * unit, own_bytes.result())
