"""Check a GPU, and print one table to paste into a bug report.

Each step has a process of its own, so one that crashes or hangs costs only its own rows. The real
cohorts are read from $NRR_DATA, and simulated where that fails. The status is 1 if any row fails.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

MODELS = ("marginal", "paper", "calibrated")
# A step is a function in steps.py and its arguments. These do not mind sharing the machine.
CHECKS = ("doctor", "tests", *(f"agreement {model}" for model in MODELS), "resuming")
TIMINGS = (
    "large marginal",
    *(f"speed {model}" for model in MODELS),
    "large paper",
    "large calibrated",
)
_CORES_FOR_A_CHECK = 2
# Of the whole time: what the checks may take together, and what one timing may.
_FOR_CHECKS = 0.45
_FOR_A_TIMING = 0.2
PASSED = "ok"

Row = tuple[str, str, str]  # what was checked, its verdict, and what was seen


def _parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("scripts/check_gpu", description=__doc__)
    parser.add_argument("steps", nargs="*", help="such as 'speed' or 'large paper'; default: all")
    parser.add_argument("--device", default="cuda", help="default: cuda; cpu is a rehearsal")
    parser.add_argument("--seconds", type=float, default=460, help="for all the steps together")
    parser.add_argument("--tiny", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--out", type=Path, help="also write the table to this file")
    given = parser.parse_args()
    for wanted in given.steps:
        if not any(step.startswith(wanted) for step in CHECKS + TIMINGS):
            parser.error(
                f"There is no step {wanted!r}. Choose from: {', '.join(CHECKS + TIMINGS)}."
            )
    return given


def run_step(given: argparse.Namespace, deadline: float, step: str) -> list[Row]:
    """The rows that a step gives by the deadline, and one more if it does not end well."""
    if time.monotonic() >= deadline:
        return [(step, "NOT RUN", "no time was left")]
    print(f"Starting: {step}", file=sys.stderr, flush=True)
    with tempfile.TemporaryDirectory() as folder:
        rows_file = Path(folder, "rows")
        rows_file.touch()
        log = Path(folder, "log")
        size = "tiny" if given.tiny else "full"
        command = [sys.executable, "-m", "scripts.gpu.steps", rows_file, given.device, size]
        with log.open("w") as file:
            process = subprocess.Popen(
                [*command, *step.split()], stdout=file, stderr=file, start_new_session=True
            )
        try:
            status = process.wait(deadline - time.monotonic())
            last_words = " ".join(log.read_text().splitlines()[-2:])
            ending = [(step, "FAILED", f"status {status}: {last_words}")] if status else []
        except subprocess.TimeoutExpired:
            ending = [(step, "STOPPED", "out of time")]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        return [*map(json.loads, rows_file.read_text().splitlines()), *ending]


def as_markdown(rows: list[Row]) -> str:
    lines = ["| Check | Verdict | Result |", "|---|---|---|"]
    for row in rows:
        cells = (" ".join(cell.replace("|", "/").split()) for cell in row)
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def main() -> int:
    given = _parse_arguments()
    started = time.monotonic()

    def chosen(steps: tuple[str, ...]) -> list[str]:
        return [step for step in steps if step.startswith(tuple(given.steps or [""]))]

    checks_end = started + given.seconds * (_FOR_CHECKS if chosen(TIMINGS) else 1)
    with ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // _CORES_FOR_A_CHECK)) as pool:
        of_checks = pool.map(partial(run_step, given, checks_end), chosen(CHECKS))
        rows = [row for of_step in of_checks for row in of_step]
    for step in chosen(TIMINGS):
        share = max(_FOR_A_TIMING, 1 / len(chosen(TIMINGS)))
        deadline = min(time.monotonic() + given.seconds * share, started + given.seconds)
        rows += run_step(given, deadline, step)

    all_passed = all(verdict == PASSED for _, verdict, _ in rows)
    seconds = time.monotonic() - started
    whole = ("all", PASSED if all_passed else "FAILED", f"on {given.device}, in {seconds:.0f} s")
    table = as_markdown([*rows, whole])
    print(table, end="")
    if given.out:
        given.out.write_text(table)
    return int(not all_passed)


if __name__ == "__main__":
    raise SystemExit(main())
