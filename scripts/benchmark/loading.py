"""`nrr.load` on 1,000 CSV matrices of 400 regions, against a plain loop of numpy.loadtxt.

Times are CPU times. The loop keeps nothing, so its cost for a file does not depend on their number:
it reads a tenth of them before the load and a tenth after. The memory is what the load adds to the
peak of a new process, against the size of the final tensor.
"""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from scripts.benchmark.measuring import apart, peak_bytes
from scripts.benchmark.sheet import Sheet

KINDS = ("binary", "counts", "correlations", "labelled")
# The subjects are hard links to this many different files, which spares the disk.
DISTINCT = 20


def write_cohort(folder: Path, kind: str, subjects: int, regions: int) -> None:
    """Counts are an upper triangle, as MRtrix writes them; the rest are symmetric."""
    rng = np.random.default_rng(0)
    shape = (regions, regions)
    for subject in range(subjects):
        path = folder / f"sub-{subject:04}.csv"
        if subject >= DISTINCT:
            os.link(folder / f"sub-{subject % DISTINCT:04}.csv", path)
        elif kind == "binary":
            half = np.triu(rng.random(shape) < 0.3, 1)
            np.savetxt(path, half | half.T, "%d", ",")
        elif kind == "counts":
            half = np.triu(rng.geometric(0.002, shape) * (rng.random(shape) < 0.3))
            np.savetxt(path, half, "%d", ",")
        else:
            names = [f"parcel_{region}" for region in range(regions)]
            matrix = pd.DataFrame(np.corrcoef(rng.normal(size=(regions, 200))), names, names)
            labelled = kind == "labelled"
            matrix.to_csv(path, float_format="%.6f", header=labelled, index=labelled)
    ids = [f"sub-{subject:04}" for subject in rng.permutation(subjects)]
    traits = pd.DataFrame({"participant_id": ids, "age": rng.uniform(20, 80, subjects)})
    traits.to_csv(folder / "participants.tsv", sep="\t", index=False)


def plain_loop(paths: list[Path], kind: str, regions: int) -> float:
    """The seconds to parse one file."""
    skip = {"skiprows": 1, "usecols": range(1, regions + 1)} if kind == "labelled" else {}
    start = time.process_time()
    for path in paths:
        np.loadtxt(path, delimiter=",", **skip)
    return (time.process_time() - start) / len(paths)


def package(folder: Path) -> tuple[float, float]:
    """The seconds to load the cohort, and what it adds to the peak, in tensors."""
    from nrr_torch import load

    before = peak_bytes()
    start = time.process_time()
    cohort = load(folder, folder / "participants.tsv")
    return time.process_time() - start, (peak_bytes() - before) / cohort.networks.nbytes


def run(sheet: Sheet, quick: bool) -> None:
    subjects, regions = (30, 20) if quick else (1000, 400)
    for kind in KINDS:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_cohort(folder, kind, subjects, regions)
            tenth = sorted(folder.glob("*.csv"))[: subjects // 10]
            before = plain_loop(tenth, kind, regions)
            seconds, memory = apart(package, folder)
            after = plain_loop(tenth, kind, regions)
        plain = (before + after) / 2 * subjects
        sheet.show(f"{kind}: nrr.load", seconds, "s")
        sheet.show(f"{kind}: nrr.load / loadtxt", seconds / plain, most=2)
        sheet.show(f"{kind}: memory / tensor", memory, most=2)
