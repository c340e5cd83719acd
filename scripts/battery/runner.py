"""Runs the cases on every core, and keeps each as it ends, so that a stopped run can go on."""

import json
import sys
from collections.abc import Iterable, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from fnmatch import fnmatch
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from scripts.battery import binary, confined, confounds, designs, nulls, planted, real
from scripts.battery.cases import Situation
from scripts.battery.trial import Row, run_trial

SITUATIONS: dict[str, Situation] = {
    name: situation
    for module in (nulls, confounds, designs, binary, confined, planted, real)
    for name, situation in module.SITUATIONS.items()
}


def chosen(patterns: Iterable[str]) -> dict[str, Situation]:
    """The situations whose names match any of some shell patterns."""
    found = {}
    for pattern in patterns:
        if not (names := [name for name in SITUATIONS if fnmatch(name, pattern)]):
            raise SystemExit(f"No situation matches {pattern!r}. --list names them.")
        found |= {name: SITUATIONS[name] for name in names}
    return found


def one_case(name: str, seed: int) -> Row:
    with threadpool_limits(1):
        rows = run_trial(SITUATIONS[name], name, seed)
    return {"situation": name, "seed": seed, "rows": rows}


def _logged(log: Path) -> dict[tuple[str, int], Row]:
    lines = log.read_text("utf-8").splitlines() if log.exists() else []
    # A run that was killed may have left half a line.
    cases = [json.loads(line) for line in lines if line.endswith("]}")]
    return {(case["situation"], case["seed"]): case for case in cases}


def run(seeds: Mapping[str, range], log: Path, workers: int | None) -> pd.DataFrame:
    """A row for each situation, seed, method and level."""
    done = _logged(log)
    wanted = [(name, seed) for name, own in seeds.items() for seed in own]
    waiting = [key for key in wanted if key not in done]
    pool = ProcessPoolExecutor(workers, get_context("spawn"))
    try:
        jobs = [pool.submit(one_case, *key) for key in waiting]
        for number, job in enumerate(as_completed(jobs), 1):
            case = job.result()
            with log.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps(case, default=lambda number: number.item()))
            print(f"{number} of {len(jobs)}: {case['situation']} {case['seed']}", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    done = _logged(log)
    return as_table(done[key] for key in wanted)


def as_table(cases: Iterable[Row]) -> pd.DataFrame:
    return pd.json_normalize(list(cases), "rows", ["situation", "seed"], sep="_")
