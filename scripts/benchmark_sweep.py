"""The speed of a sweep of the paper's model on each backend, and of the Polya-Gamma draw.

    NRR_DATA=FOLDER python scripts/benchmark_sweep.py [--threads N] [--rounds 7]

The cohort is MRN-114 (FOLDER/mrn114/brain_binary_IQ.RData), at R = K = 5 with 4 chains. The
contenders take turns, so that a change in the machine's pace falls on all of them, and each figure
is the median of its turns. Time is wall time: run it on a quiet machine. The exit status is 1 if a
target is missed.
"""

import argparse
import os
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import torch
from polyagamma import random_polyagamma

import nrr_torch as nrr
from nrr_torch.analysis.preparing import prepare
from nrr_torch.kernels.choose import open_kernels, torch_threads, usable_cores
from nrr_torch.model.link import edge_signs
from nrr_torch.model.settings import Settings
from nrr_torch.sampler.chains import Chains

CPU, CHAINS, WARMUP = torch.device("cpu"), 4, 300
OPTIONS = {"trait": "FSIQ", "model": "paper", "rank": 5, "dictionary": 5, "kappa": 0.001}
SWEEP_RATIO, DRAW_RATIO, PROTOTYPE_MS = 12, 15, 3.5

# What to run, how many times in a turn, and torch's threads meanwhile.
Contender = tuple[Callable[[], object], int, int]


def take_turns(contenders: dict[str, Contender], rounds: int) -> dict[str, np.ndarray]:
    """The seconds of one call in each round. A first round is thrown away."""
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    wall = cpu = 0.0
    for _ in range(rounds + 1):
        for name, (call, repeats, threads) in contenders.items():
            with torch_threads(threads):
                started, used = time.perf_counter(), time.process_time()
                for _ in range(repeats):
                    call()
                seconds[name].append((time.perf_counter() - started) / repeats)
            if threads == 1:
                wall, cpu = wall + seconds[name][-1] * repeats, cpu + time.process_time() - used
    if cpu < 0.9 * wall:
        # Torch's threads suffer far more from this than Numba's, which would flatter the ratio.
        print(f"The machine is busy: a thread ran {cpu / wall:.0%} of the time. Do not quote this.")
    return {name: np.array(each[1:]) for name, each in seconds.items()}


def one_sweep(chains: Chains) -> None:
    # A fit checks its state once in 50 sweeps, and this does every time: the figures err high.
    chains.advance(chains.sweeps + 1)


def measure(file: Path, threads: int, rounds: int) -> tuple[dict[str, np.ndarray], int]:
    """Every contender's times, and how many tilts a draw takes."""
    problem = prepare(nrr.load(file), Settings.from_options(OPTIONS))
    model, signs = problem.model(CPU), edge_signs(problem.edges())
    with ExitStack() as stack:

        def start(backend: str, count: int) -> Chains:
            kernels = stack.enter_context(open_kernels(backend, CPU, count))
            return Chains(model, signs, kernels, range(CHAINS))

        slow = {backend: start(backend, threads) for backend in ("torch", "polyagamma")}
        alone, team = start("numba", 1), start("numba", threads)
        # The cost of a draw depends on its tilt, so all go on from the same warmed-up state.
        team.advance(WARMUP)
        for chains in (alone, *slow.values()):
            chains.state, chains.sweeps = team.state, team.sweeps
        tilts = model.link(team.state).values()
        contenders: dict[str, Contender] = {
            "numba": (partial(one_sweep, team), 30, 1),
            **{name: (partial(one_sweep, each), 2, threads) for name, each in slow.items()},
            "numba alone": (partial(one_sweep, alone), 20, 1),
        }
        for name, chains, repeats in (("numba", alone, 20), ("torch", slow["torch"], 2)):
            rng = chains.kernels.stream(0, range(CHAINS), 0)
            draw = partial(chains.kernels.polya_gamma, tilts, rng)
            contenders[f"{name} draw"] = (draw, repeats, 1)
        # The library gets its own float64 and a ready output, so that only its draws are timed.
        theirs, rng = tilts.double().numpy().ravel(), np.random.default_rng(0)
        draw = partial(random_polyagamma, 1, theirs, out=np.empty(theirs.size), random_state=rng)
        contenders["polyagamma draw"] = (partial(draw, disable_checks=True), 1, 1)
        return take_turns(contenders, rounds), tilts.numel()


def show(label: str, values: np.ndarray, unit: str, target: str = "", met: bool = True) -> bool:
    spread = f"({values.min():.2f} to {values.max():.2f})"
    verdict = f"target {target}: {'met' if met else 'MISSED'}" if target else ""
    print(f"  {label:<22}{np.median(values):8.2f} {unit:<6}{spread:<22}{verdict}".rstrip())
    return met


def compare(times: dict[str, np.ndarray], suffix: str, unit: str, target: int) -> bool:
    for backend in ("numba", "torch", "polyagamma"):
        show(backend, times[backend + suffix], unit)
    ours = times["numba" + suffix]
    show("torch / numba", times["torch" + suffix] / ours, "times")
    ratio = times["polyagamma" + suffix] / ours
    return show("polyagamma / numba", ratio, "times", f"{target}", np.median(ratio) >= target)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--threads", type=int, default=usable_cores())
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    file = Path(os.environ.get("NRR_DATA", "")) / "mrn114" / "brain_binary_IQ.RData"
    if not file.exists():
        parser.error(f"There is no {file}. Set NRR_DATA to the folder of cohorts.")
    if min(arguments.threads, arguments.rounds) < 1:
        parser.error("--threads and --rounds must be at least 1.")
    seconds, count = measure(file, arguments.threads, arguments.rounds)

    print(f"A sweep of {CHAINS} chains, {arguments.threads} thread(s): median (least to most)")
    met = compare({name: each * 1e3 for name, each in seconds.items()}, "", "ms", SWEEP_RATIO)
    print("A sweep of one chain on one core")
    chain = seconds["numba alone"] * 1e3 / CHAINS
    met &= show("numba", chain, "ms", f"under {PROTOTYPE_MS}", np.median(chain) < PROTOTYPE_MS)
    print(f"A Polya-Gamma draw, over the chains' {count:,} tilts, one thread")
    nanoseconds = {name: each * 1e9 / count for name, each in seconds.items()}
    met &= compare(nanoseconds, " draw", "ns", DRAW_RATIO)
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
