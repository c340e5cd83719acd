"""Hold this checkout against another: are the draws and tables the same, and is a sweep as fast?

    python -m scripts.compare_checkout PATH [PATTERN ...] [--only results|speed] [--rounds 7]

Each checkout works in a process of its own, on one thread, through the public interface alone.
Speed is CPU time, and the two take turns, so that a busy machine treats them alike. The exit
status is 1 if any result differs by a single bit.
"""

import argparse
import hashlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fnmatch import fnmatch
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import nrr_torch as nrr

FAMILIES = ("binary", "count", "continuous")
LATENT_MODELS: dict[str, dict[str, Any]] = {
    "paper": {"model": "paper"},
    "calibrated": {"model": "calibrated"},
    "calibrated-groups": {"model": "calibrated", "group": "kin"},
}
MARGINAL_DESIGNS: dict[str, dict[str, Any]] = {
    "curve": {"trait": "age", "holdout": 0.1},
    "confounds": {"trait": ["age", "arm"], "adjust": ["motion", "site"]},
    "levels": {"trait": "site", "adjust": "age"},
    "groups": {"trait": "age", "group": "kin"},
    "slopes": {"formula": "age * arm + (1 + age | kin)"},
}
UNTIMED_SWEEPS, TIMED_SWEEPS = 50, 200
Ask = Callable[..., Any]


class Case(NamedTuple):
    family: str
    directed: bool
    subjects: int
    options: dict[str, Any]  # of the fit


def list_cases() -> dict[str, Case]:
    cases = {}
    for model, family, directed in product(LATENT_MODELS, FAMILIES, (False, True)):
        options = {"trait": "age", "warmup": 180, "draws": 10, "thin": 3, "holdout": 0.2}
        if directed:
            options |= {"trait": ["age", "arm"], "adjust": "motion"}
            options |= {"fisher": family == "continuous"}
        name = f"{model}/{family}/{'directed' if directed else 'undirected'}"
        cases[name] = Case(family, directed, 21, options | LATENT_MODELS[model])
    for design, family in product(MARGINAL_DESIGNS, FAMILIES):
        options = {"model": "marginal", "warmup": 20, "draws": 20} | MARGINAL_DESIGNS[design]
        cases[f"marginal/{family}/{design}"] = Case(family, family == "count", 90, options)
    return cases


CASES = list_cases()


def simulate(family: str, directed: bool, subjects: int, regions: int) -> nrr.Cohort:
    """Age raises the edges among the first half of the regions. Some edges are unobserved."""
    rng = np.random.default_rng(0)
    shape = (subjects, regions, regions)
    age = rng.uniform(10, 70, subjects)
    affected = np.arange(regions) < regions / 2
    effect = (age[:, None, None] / 35 - 1) * np.outer(affected, affected)
    latent = rng.normal(size=shape[1:]) + rng.normal(size=shape) + effect
    values = {
        "binary": (latent > 0) * 1.0,
        "count": np.floor(np.exp(latent)),
        "continuous": np.tanh(latent / 4),
    }[family]
    values[rng.random(shape) < 0.02] = np.nan
    networks = values if directed else np.tril(values, -1) + np.tril(values, -1).mT
    traits = {
        "age": age,
        "arm": np.resize(["a", "b"], subjects),
        "site": rng.choice(["north", "south", "west"], subjects),
        "kin": np.arange(subjects) // 3,
        "motion": rng.random(subjects),
    }
    lobes = {"lobe": np.resize(["front", "middle", "back"], regions)}
    return nrr.Cohort(networks, traits, regions=lobes, family=family, directed=directed)


def digest(table: Any) -> str:
    """Python prints a float with every digit that it has, so equal digests mean equal bits."""
    values = table.to_dict("list") if isinstance(table, pd.DataFrame) else table.tolist()
    return hashlib.sha256(repr(values).encode()).hexdigest()


def results(name: str) -> dict[str, str]:
    """A digest of each result of one case."""
    case = CASES[name]
    marginal = case.options["model"] == "marginal"
    cohort = simulate(case.family, case.directed, case.subjects, regions=14 if marginal else 9)
    options = case.options | {"chains": 2, "backend": "numba", "threads": 1, "progress": False}
    with tempfile.TemporaryDirectory() as folder:
        fit = nrr.fit(cohort, out=folder, **options)
        config = json.loads(Path(folder, "config.json").read_text("utf-8"))
    tables = {
        "omnibus": fit.omnibus(),
        "trends": fit.trends(),
        "blocks": fit.blocks(),
        "regions": fit.regions(),
        "subnetworks": fit.subnetworks(2.5, by_edge=True),
        "diagnostics": fit.diagnostics().table,
        "predict": fit.predict({"age": [20, 60]}).high,
        "fitted": fit.fitted(),
    }
    if marginal and "formula" not in options:
        options.pop("holdout", None)
        tables["replications"] = nrr.validate(
            cohort, splits=0, replications=1, **options
        ).replications
    return {"draws": config["draws_sha256"]} | {name: digest(x) for name, x in tables.items()}


def pace(model: str, family: str) -> float:
    """CPU milliseconds for a sweep of 4 chains, with the traces, on 114 subjects x 68 regions."""
    clock = {}

    def note_time(update: Any) -> None:
        clock[update.sweep] = time.process_time()
        if update.sweep == UNTIMED_SWEEPS + TIMED_SWEEPS:
            raise StopIteration

    cohort = simulate(family, directed=False, subjects=114, regions=68)
    options = {"trait": "age", "warmup": 10_000, "draws": 1, **LATENT_MODELS[model]}
    try:
        nrr.fit(cohort, backend="numba", threads=1, progress=False, callbacks=note_time, **options)
    except nrr.NrrError:
        seconds = clock[UNTIMED_SWEEPS + TIMED_SWEEPS] - clock[UNTIMED_SWEEPS]
        return 1000 * seconds / TIMED_SWEEPS
    raise AssertionError("The callback did not stop the fit.")


def serve() -> None:
    """Answer the requests on standard input, each a line of JSON."""
    warnings.simplefilter("ignore", nrr.NrrWarning)
    nrr.Fit.report = lambda *_: None  # it would take longer than all the rest
    print(json.dumps(nrr.__file__), flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        answer = {"results": results, "pace": pace}[name](*arguments)
        print(json.dumps(answer), flush=True)


@contextmanager
def worker(checkout: Path) -> Iterator[Ask]:
    """This script, serving with the package of another checkout."""
    variables = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, str(checkout), "--serve"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, env=variables, **pipes) as process:

        def ask(*request: Any) -> Any:
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        imported = Path(json.loads(process.stdout.readline()))
        if checkout not in imported.parents:
            sys.exit(f"{checkout} holds no nrr_torch.")
        yield ask


def compare_results(here: Ask, there: Ask, names: list[str]) -> bool:
    all_same = True
    for name in names:
        ours = here("results", name)
        theirs = there("results", name)
        different = [part for part in ours if ours[part] != theirs[part]]
        verdict = f"DIFFERENT: {', '.join(different)}" if different else "the same bytes"
        print(f"{name:<44}{verdict}", flush=True)
        all_same &= not different
    return all_same


def compare_speed(here: Ask, there: Ask, rounds: int) -> None:
    for case in product(LATENT_MODELS, FAMILIES):
        times = [(here("pace", *case), there("pace", *case)) for _ in range(rounds)]
        ours, theirs = (statistics.median(each) for each in zip(*times, strict=True))
        ratios = sorted(first / second for first, second in times)
        print(
            f"{'/'.join(case):<32}{ours:6.2f} ms a sweep here, {theirs:6.2f} there: ratio "
            f"{statistics.median(ratios):.3f} ({ratios[0]:.2f} to {ratios[-1]:.2f})",
            flush=True,
        )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("patterns", nargs="*", default=["*"], help="such as 'marginal/*'")
    parser.add_argument("--only", choices=["results", "speed"])
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        serve()
        return 0
    names = [name for name in CASES if any(fnmatch(name, x) for x in given.patterns)]
    if not names:
        parser.error(f"No case matches. They are: {', '.join(CASES)}.")
    this_checkout = Path(__file__).resolve().parents[1]
    with worker(this_checkout) as here, worker(given.other.resolve()) as there:
        all_same = given.only == "speed" or compare_results(here, there, names)
        if given.only != "results":
            compare_speed(here, there, given.rounds)
    return int(not all_same)


if __name__ == "__main__":
    sys.exit(main())
