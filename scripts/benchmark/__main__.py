"""Speed and memory beside their targets: `python -m scripts.benchmark [ROW ...]`.

Most rows read real cohorts from the folder $NRR_DATA. Times are wall times unless they say
otherwise, so use a quiet machine. The exit status is 1 if a target is missed or a row fails.
"""

import argparse
import os
import platform
import time
import traceback
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from scripts.benchmark.measuring import apart, cores
from scripts.benchmark.sheet import run_row

ROWS = (
    "permuted_ols",
    "release",
    "release_large",
    "two_at_once",
    "growth",
    "analyses",
    "large_cohorts",
    "backends",
    "threads",
    "families",
    "limits",
    "start",
    "scaling",
    "large",
    "draws",
    "loading",
    "series",
    "report",
    "nuts",
)


def describe_machine() -> None:
    processor = platform.processor()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("torch", "numba"))
    print(f"{cores()} core(s) of {processor.lstrip().removeprefix(': ')}; {versions}")
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        if name in os.environ:
            print(f"{name}={os.environ[name]} bears on the times of tables and reports.")


def main() -> int:
    parser = argparse.ArgumentParser("python -m scripts.benchmark", description=__doc__)
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"{', '.join(ROWS)}; default: all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that rows run")
    given = parser.parse_args()
    unknown = [name for name in given.rows if name not in ROWS]
    if unknown:
        parser.error(f"There is no row {unknown[0]!r}. Choose from: {', '.join(ROWS)}.")
    describe_machine()
    outcomes = []
    for name in given.rows or ROWS:
        started = time.perf_counter()
        try:
            verdict = apart(run_row, name, given.quick)
        except Exception:
            traceback.print_exc()
            verdict = "FAILED"
        outcomes.append((name, time.perf_counter() - started, verdict))
    print()
    for name, seconds, verdict in outcomes:
        print(f"{name:<14}{seconds:5.0f} s  {verdict}")
    return int(any(verdict.startswith(("FAILED", "MISSED")) for *_, verdict in outcomes))


if __name__ == "__main__":
    raise SystemExit(main())
