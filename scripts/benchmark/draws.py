"""Peak memory as the draws grow 10 times, for the calibrated model from cohort to report.

Large draws are read through a map of their file. Those pages count as resident, but the system can
drop them at will, so the memory that no file backs is followed too. That needs Linux.
The draws of up to 5,000 edges' effects, which the diagnostics judge, always stay in memory.
"""

import sys
import tempfile
import threading
import time
from typing import NamedTuple

import nrr_torch as nrr
from nrr_torch.results.results import analysis_of
from scripts.benchmark.cohorts import corner, mrn114
from scripts.benchmark.measuring import apart, peak_bytes, status_bytes
from scripts.benchmark.sheet import CannotRun, Sheet


class Memory(NamedTuple):
    """In bytes."""

    peak: int
    unbacked: int
    draws: int
    effects: int


LABELS = ("peak", "peak of what no file backs", "kept draws", "kept draws of the effects")


def fit_memory(draws: int, quick: bool) -> Memory:
    # Fewer subjects make the sweeps cheaper, and the kept draws no smaller.
    cohort = corner(mrn114(quick), 32, 68)
    most_unbacked = [0]

    def watch() -> None:
        while True:
            most_unbacked[0] = max(most_unbacked[0], status_bytes("RssAnon"))
            time.sleep(0.01)

    threading.Thread(target=watch, daemon=True).start()
    with tempfile.TemporaryDirectory() as folder:
        fit = nrr.fit(cohort, out=folder, progress=False, warmup=50, draws=draws, thin=1)
        kept = sum(x.nbytes for x in analysis_of(fit).posterior.record.draws.values())
        effects = sum(
            x.draws.nbytes for each in analysis_of(fit).tables.effects.values() for x in each
        )
        return Memory(peak_bytes(), most_unbacked[0], kept, effects)


def run(sheet: Sheet, quick: bool) -> None:
    if sys.platform != "linux":
        raise CannotRun("This row reads /proc, and so needs Linux.")
    few = 8 if quick else 200
    # Compiling takes memory too.
    apart(fit_memory, 8, True)
    sizes = []
    for draws in (few, 10 * few):
        sizes.append(apart(fit_memory, draws, quick))
        sheet.note(f"4 chains of {draws:,} draws")
        for label, size in zip(LABELS, sizes[-1], strict=True):
            sheet.show(label, size / 1e6, "MB")
    sheet.note("Growth, where flat is taken to mean within a tenth")
    before, after = (each.peak - each.draws - each.effects for each in sizes)
    sheet.show("the peak, less both kinds of kept draws", after / before, most=1.1)
    sheet.show("what no file backs", sizes[1].unbacked / sizes[0].unbacked)
