"""Hold this checkout against another: are the Numba draws the same, and is a sweep as fast?

    python scripts/compare_checkout.py PATH [--only draws|speed] [--rounds 7]

Each checkout works in a process of its own, on one thread, through the public interface alone.
Speed is CPU time, and the two take turns, so that a busy machine treats them alike. The exit
status is 1 if any draw differs.
"""

import argparse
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
from itertools import product
from pathlib import Path
from typing import Any

FAMILIES = ("binary", "count", "continuous")
MODELS: dict[str, dict[str, Any]] = {
    "paper": {"model": "paper"},
    "calibrated": {"model": "calibrated"},
    "calibrated, groups": {"model": "calibrated", "group": "kin"},
}
UNTIMED, TIMED = 50, 200


def cohort(family: str, directed: bool, subjects: int, regions: int) -> Any:
    import numpy as np

    import nrr_torch as nrr

    rng = np.random.default_rng(0)
    age, shape = rng.uniform(10, 70, subjects), (subjects, regions, regions)
    values = rng.normal(size=shape[1:]) + rng.normal(size=shape) + age[:, None, None] / 70 - 0.5
    values = {
        "binary": (values > 0) * 1.0,
        "count": np.floor(np.exp(values)),
        "continuous": np.tanh(values / 4),
    }[family]
    values[rng.random(shape) < 0.02] = np.nan
    networks = values if directed else np.tril(values, -1) + np.tril(values, -1).mT
    traits = {"age": age, "arm": np.resize(["a", "b"], subjects), "kin": np.arange(subjects) // 3}
    traits["motion"] = rng.random(subjects)
    lobes = {"lobe": np.resize(["front", "middle", "back"], regions)}
    return nrr.Cohort(networks, traits, regions=lobes, family=family, directed=directed)


def fit(given: Any, **options: Any) -> Any:
    import nrr_torch as nrr

    return nrr.fit(given, backend="numba", threads=1, progress=False, **options)


def digest(model: str, family: str, directed: bool) -> str:
    """Of a run's file of draws, whole states and fitted edges. It is long enough to be taped."""
    options = {"trait": "age", "chains": 2, "warmup": 180, "draws": 10, "thin": 3, "holdout": 0.2}
    if directed:
        options |= {"trait": ["age", "arm"], "adjust": "motion", "fisher": family == "continuous"}
    with tempfile.TemporaryDirectory() as folder:
        fit(cohort(family, directed, 21, 9), out=folder, **options, **MODELS[model])
        return json.loads(Path(folder, "config.json").read_text())["draws_sha256"]


def pace(model: str, family: str) -> float:
    """CPU milliseconds for a sweep of 4 chains, with the traces, on 114 subjects x 68 regions."""
    import nrr_torch as nrr

    clock = {}

    def note(update: Any) -> None:
        clock[update.sweep] = time.process_time()
        if update.sweep == UNTIMED + TIMED:
            raise StopIteration

    options = {"trait": "age", "warmup": 10_000, "draws": 1, "callbacks": note}
    try:
        fit(cohort(family, False, 114, 68), **options, **MODELS[model])
    except nrr.NrrError:
        return 1000 * (clock[UNTIMED + TIMED] - clock[UNTIMED]) / TIMED
    raise AssertionError("The callback did not stop the fit.")


def serve() -> None:
    import nrr_torch as nrr

    warnings.simplefilter("ignore", nrr.NrrWarning)
    nrr.Fit.report = lambda *_: None  # it would take longer than all the rest
    print(json.dumps(nrr.__file__), flush=True)
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        print(json.dumps({"digest": digest, "pace": pace}[name](*arguments)), flush=True)


@contextmanager
def worker(checkout: Path) -> Iterator[Callable[..., Any]]:
    variables = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    command, pipe = [sys.executable, __file__, str(checkout), "--serve"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=variables) as process:

        def ask(*request: Any) -> Any:
            print(json.dumps(request), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        if checkout not in Path(json.loads(process.stdout.readline())).parents:
            sys.exit(f"{checkout} holds no nrr_torch.")
        yield ask


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the other checkout")
    parser.add_argument("--only", choices=["draws", "speed"])
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    asked, same = parser.parse_args(), []
    if asked.serve:
        serve()
        return 0
    with (
        worker(Path(__file__).resolve().parents[1]) as here,
        worker(asked.other.resolve()) as there,
    ):
        for case in product(MODELS, FAMILIES, (False, True)) if asked.only != "speed" else ():
            same.append(here("digest", *case) == there("digest", *case))
            name = ", ".join([*case[:2], "directed" if case[2] else "undirected"])
            print(f"{name:<44}{'the same bytes' if same[-1] else 'DIFFERENT'}", flush=True)
        for case in product(MODELS, FAMILIES) if asked.only != "draws" else ():
            rounds = [(here("pace", *case), there("pace", *case)) for _ in range(asked.rounds)]
            own, other = (statistics.median(each) for each in zip(*rounds, strict=True))
            ratios = sorted(first / second for first, second in rounds)
            print(
                f"{', '.join(case):<32}{own:6.2f} ms a sweep here, {other:6.2f} there: ratio "
                f"{statistics.median(ratios):.3f} ({ratios[0]:.2f} to {ratios[-1]:.2f})",
                flush=True,
            )
    return int(not all(same))


if __name__ == "__main__":
    sys.exit(main())
