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

from scripts.battery import (
    binary,
    confined,
    confounds,
    decoding,
    designs,
    mixtures,
    nulls,
    paper_mrn114,
    paper_simulation,
    planted,
    prepared,
    real,
    robustness,
    sampler,
    writing_up,
)
from scripts.battery.cases import Situation
from scripts.battery.study import Row, Study
from scripts.battery.trial import run_trial

# The battery itself. All of these are answered by the same methods, and share one table.
SITUATIONS: dict[str, Situation] = {
    name: situation
    for module in (nulls, confounds, designs, mixtures, binary, confined, planted, prepared, real)
    for name, situation in module.SITUATIONS.items()
}
# These run only when a pattern names them.
STUDIES: dict[str, Study] = {
    name: study
    for module in (decoding, robustness, writing_up, paper_simulation, paper_mrn114, sampler)
    for name, study in module.STUDIES.items()
}
_FIRST_SEED = 100_000


def chosen(patterns: Iterable[str]) -> list[str]:
    """The names of the situations and studies that match any of some shell patterns."""
    names = []
    for pattern in patterns:
        matches = [name for name in (*SITUATIONS, *STUDIES) if fnmatch(name, pattern)]
        if not matches:
            raise SystemExit(f"No situation matches {pattern!r}. --list names them.")
        names += [name for name in matches if name not in names]
    return names


def seeds_of(name: str, first_seed: int | None = None, cases: int | None = None) -> range:
    """The seeds of a situation's or a study's cases. What is not given is its default."""
    if name in STUDIES:
        default = STUDIES[name].seeds
    else:
        default = range(_FIRST_SEED, _FIRST_SEED + SITUATIONS[name].cases)
    first = default.start if first_seed is None else first_seed
    return range(first, first + (cases or len(default)))


def one_case(name: str, seed: int, quick: bool = False) -> Row:
    """One line of the log: the name, the seed, and the rows of scores."""
    with threadpool_limits(1):
        if name in STUDIES:
            rows = STUDIES[name].trial(seed, quick)
        else:
            rows = run_trial(SITUATIONS[name], name, seed)
    return {"situation": name, "seed": seed, "rows": rows}


def _logged(log: Path) -> dict[tuple[str, int], Row]:
    """The cases that are done, by name and seed."""
    lines = log.read_text("utf-8").splitlines() if log.exists() else []
    # A run that was killed may have left half a line.
    cases = [json.loads(line) for line in lines if line.endswith("]}")]
    return {(case["situation"], case["seed"]): case for case in cases}


def run(
    seeds: Mapping[str, range], log: Path, workers: int | None, quick: bool = False
) -> list[Row]:
    """The case of every name and seed, in order. Those that the log lacks are run and added."""
    wanted = [(name, seed) for name in seeds for seed in seeds[name]]
    done = _logged(log)
    waiting = [key for key in wanted if key not in done]
    pool = ProcessPoolExecutor(workers, get_context("spawn"))
    try:
        jobs = [pool.submit(one_case, name, seed, quick) for name, seed in waiting]
        for number, job in enumerate(as_completed(jobs), 1):
            case = job.result()
            with log.open("a", encoding="utf-8") as file:
                file.write("\n" + json.dumps(case, default=lambda number: number.item()))
            print(f"{number} of {len(jobs)}: {case['situation']} {case['seed']}", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    done = _logged(log)
    return [done[key] for key in wanted]


def as_table(cases: Iterable[Row]) -> pd.DataFrame:
    """All the cases' rows, each with its `situation` and `seed`."""
    return pd.json_normalize(list(cases), "rows", ["situation", "seed"], sep="_")
