"""The cost of the tables and the report of one fit of MRN-114, beside that of its sampling.

    NRR_DATA=FOLDER python scripts/benchmark_report.py [--warmup N] [--draws N] [--out RUN]

The fit has the default settings unless told otherwise. Its kernels are compiled beforehand, by a
short fit in another process. The exit status is 1 if everything after the sampling takes over a
fifth of the sampling's time, or if the whole process ever holds over 2 GB.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import nrr_torch as nrr

MOST_SHARE, MOST_BYTES = 0.2, 2e9


def load(data: Path) -> "nrr.Cohort":
    folder = data / "mrn114"
    return nrr.load(folder / "brain_binary_IQ.RData", regions=folder / "regions.csv")


def compile_kernels(data: Path, options: dict[str, Any]) -> None:
    warnings.simplefilter("ignore", nrr.NrrWarning)
    short = options | {"warmup": 10, "draws": 2, "thin": 1}
    nrr.fit(load(data), "FSIQ", progress=False, **short).checks()


def timed(name: str, work: Callable[[], object]) -> float:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{name:<34}{wall:7.1f} s ({cpu:.1f} s of CPU)", flush=True)
    return wall


def measure(data: Path, options: dict[str, Any], out: Path) -> bool:
    # These are the steps of `nrr.fit`, taken one at a time.
    from nrr_torch.analysis import fitting
    from nrr_torch.analysis.preparing import prepare
    from nrr_torch.model.settings import Settings
    from nrr_torch.run import directory

    problem = prepare(load(data), Settings.from_options({"trait": "FSIQ", **options}))
    directory.begin(problem, out, overwrite=False)
    fits: list[nrr.Fit] = []
    whole = timed("The run", lambda: fits.append(fitting.run(problem, [], nrr.Fit)))
    (fit,) = fits
    after = timed("Draws, tables and diagnostics", lambda: directory.finish(fit, out))
    after += timed("Baseline and predictive checks", fit.checks)
    after += timed("Figures and page", lambda: fit.report(out))
    sampling = fit.summary()["sampling_seconds"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    print(f"{fit!r}\nThe run spent {whole - sampling:.1f} s outside its sweeps.")
    print(
        f"Tables and report: {after:.1f} s, {after / sampling:.0%} of {sampling:.1f} s of sampling"
    )
    print(f"Peak memory: {peak / 1e9:.2f} GB")
    return after <= MOST_SHARE * sampling and peak <= MOST_BYTES


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    for name in ("chains", "warmup", "draws", "thin", "threads"):
        parser.add_argument(f"--{name}", type=int)
    parser.add_argument("--model")
    parser.add_argument("--out", type=Path, help="keep the run in this new folder")
    options = vars(parser.parse_args())
    out = options.pop("out")
    if not os.environ.get("NRR_DATA"):
        parser.error("set NRR_DATA to the folder that holds mrn114/")
    data = Path(os.environ["NRR_DATA"])
    with get_context("spawn").Pool(1) as pool:
        pool.apply(compile_kernels, (data, options))
    with tempfile.TemporaryDirectory() as scratch:
        return 0 if measure(data, options, out or Path(scratch)) else 1


if __name__ == "__main__":
    sys.exit(main())
