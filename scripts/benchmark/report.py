"""The tables and the report of MRN-114 against its sampling, at the default settings.

It is one call of `nrr.fit`, in a new process. Everything after its last sweep is counted.
"""

import tempfile
import time
from typing import Any

import nrr_torch as nrr
from scripts.benchmark.cohorts import MODELS, mrn114
from scripts.benchmark.measuring import apart, peak_bytes
from scripts.benchmark.sheet import Sheet

SHORT = {"warmup": 8, "draws": 8, "thin": 1}


def whole_fit(options: dict[str, Any], quick: bool) -> tuple[dict[str, Any], float, float, int]:
    """The summary, the seconds in all and after the last sweep, and the peak bytes."""
    cohort = mrn114(quick)
    times = [time.perf_counter()]
    with tempfile.TemporaryDirectory() as folder:
        fit = nrr.fit(
            cohort,
            out=folder,
            progress=False,
            callbacks=lambda _: times.append(time.perf_counter()),
            **options | (SHORT if quick else {}),
        )
        end = time.perf_counter()
        return fit.summary(), end - times[0], end - times[-1], peak_bytes()


def run(sheet: Sheet, quick: bool) -> None:
    for model, options in MODELS.items():
        # This compiles the kernels.
        apart(whole_fit, options, True)
        summary, whole, after, peak = apart(whole_fit, options, quick)
        sampling = summary["sampling_seconds"]
        sheet.note(f"The {model}: {summary['sweeps']:,} sweeps, ended by {summary['stopped_by']}")
        sheet.show("sampling", sampling, "s")
        sheet.show("the start, checkpoints and earlier diagnostics", whole - after - sampling, "s")
        sheet.show("tables and report", after, "s")
        sheet.show("tables and report / sampling", 100 * after / sampling, "%", most=20)
        sheet.show("peak memory", peak / 1e9, "GB", most=2)
