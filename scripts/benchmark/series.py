"""`nrr.load` on 1,000 time series of 400 regions and 1,200 frames, against a plain NumPy loop.

Times are CPU times on one thread, without imports. The loop reads each file and takes
numpy.corrcoef. It reads a tenth of the files before the load and a tenth after. The memory is what
the load adds to the peak of a new process, against the size of the final tensor.
"""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from scripts.benchmark.measuring import apart, peak_bytes
from scripts.benchmark.sheet import Sheet

# The subjects are hard links to this many different files, which spares the disk.
DISTINCT = 20


def write_series(folder: Path, suffix: str, subjects: int, frames: int, regions: int) -> None:
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(10, regions))
    for subject in range(subjects):
        path = folder / f"sub-{subject:04}{suffix}"
        if subject >= DISTINCT:
            os.link(folder / f"sub-{subject % DISTINCT:04}{suffix}", path)
            continue
        series = rng.normal(size=(frames, 10)) @ mixing + 3 * rng.normal(size=(frames, regions))
        if suffix == ".npy":
            np.save(path, series)
        else:
            header = "\t".join(f"parcel_{region}" for region in range(regions))
            np.savetxt(path, series, "%.5f", "\t", header=header, comments="")


@threadpool_limits.wrap(1)
def plain_loop(paths: list[Path]) -> float:
    """The seconds for one file."""
    start = time.process_time()
    networks = []
    for path in paths:
        series = np.load(path) if path.suffix == ".npy" else np.loadtxt(path, skiprows=1)
        networks.append(np.corrcoef(series, rowvar=False).astype(np.float32))
    return (time.process_time() - start) / len(paths)


def package(folder: Path) -> tuple[float, float]:
    """The seconds to load the cohort, and what it adds to the peak, in tensors."""
    import nilearn.connectome  # noqa: F401

    from nrr_torch import load

    before = peak_bytes()
    start = time.process_time()
    with threadpool_limits(1):
        cohort = load(folder, connectivity="correlation")
    return time.process_time() - start, (peak_bytes() - before) / cohort.networks.nbytes


def run(sheet: Sheet, quick: bool) -> None:
    subjects, frames, regions = (30, 100, 20) if quick else (1000, 1200, 400)
    for suffix in (".npy", ".tsv"):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_series(folder, suffix, subjects, frames, regions)
            tenth = sorted(folder.iterdir())[: subjects // 10]
            before = plain_loop(tenth)
            seconds, memory = apart(package, folder)
            after = plain_loop(tenth)
        plain = (before + after) / 2 * subjects
        sheet.show(f"{suffix}: nrr.load", seconds, "s")
        sheet.show(f"{suffix}: nrr.load / NumPy's loop", seconds / plain, most=1.5)
        sheet.show(f"{suffix}: memory / tensor", memory, most=1.5)
