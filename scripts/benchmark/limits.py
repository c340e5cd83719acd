"""How far a sweep of MRN-114 is from the machine's limits on arithmetic and on memory traffic.

A floor is the time that the passes over the edges would take if nothing but their multiplications,
or nothing but their bytes, had a cost. Additions, comparisons, divisions and the generator's
integer work are free in it, so no code could reach it.
"""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tracing import Array, Variable, span
from nrr_torch.kernels.numba.values import LANES, WIDE, Value, fma
from scripts.benchmark.cohorts import MODELS, mrn114
from scripts.benchmark.measuring import cores, take_turns, timed
from scripts.benchmark.sheet import Sheet
from scripts.benchmark.sweeps import CYCLE, Sweeper, problem_of

# Twelve registers of independent sums keep two multipliers busy through their latency.
SUMS = 12 if WIDE else 6
# The multiplications of one Polya-Gamma proposal: its uniforms, the squared normal, the inverse
# Gaussian, an exponential and the series.
PROPOSAL = 3 + 9 + 4 + 11 + 21


@kernel
def multiply_add(values: Array, steps: Value) -> None:
    sums = [Variable(values.load(row)) for row in range(SUMS)]
    for _ in span(steps):
        for each in sums:
            each.value = fma(each.value, 0.999, 0.001)
    for row, each in enumerate(sums):
        values.store(each.value, row)


def passes(sweeper: Sweeper) -> dict[str, tuple[float, int]]:
    """For each edge in each kernel: its multiplications, fused or not, and its bytes."""
    predictor = sweeper.chains.sampler.model.predictor(sweeper.chains.state)
    rank = predictor.coordinates.shape[2]
    terms = len(predictor.features)
    proposals = float((1 / predictor.values().abs().sigmoid()).mean())
    return {
        "augment": (rank + terms + 1 + PROPOSAL * proposals, 5),
        "draw_rows": (terms + 2 + 4 * rank + rank * (rank + 1), 5),
        "pair_sums": (rank + 2 + terms * (terms + 3) / 2, 5),
        "cell_sums": (rank + terms + 2, 5),
        "score": (rank + terms + 13, 1),
        "score_scaled": (rank + terms + 17, 1),
        "score_translated": (3 * rank + terms + 14, 1),
        "score_pairs": (rank + 2 * terms + 14, 1),
        "score_shifted": (rank + terms + 32, 1),
    }


class Meter:
    """Counts and times the calls to some of a backend's kernels."""

    def __init__(self, kernels: object, names: list[str]) -> None:
        self.calls = Counter[str]()
        self.seconds = Counter[str]()
        for name in names:
            setattr(kernels, name, partial(self._call, name, getattr(kernels, name)))

    def _call(self, name: str, method: Callable[..., Any], *arguments: Any) -> Any:
        results = []
        self.seconds[name] += timed(lambda: results.append(method(*arguments)))
        self.calls[name] += 1
        return results[0]


def on_every_core(work: Callable[[np.ndarray], object], arrays: list[np.ndarray]) -> float:
    with ThreadPoolExecutor(len(arrays)) as pool:
        return timed(lambda: list(pool.map(work, arrays)))


def run(sheet: Sheet, quick: bool) -> None:
    cohort = mrn114(quick)
    rounds = 1 if quick else 5
    cycles = 4
    steps, size = (10**5, 2**20) if quick else (5 * 10**7, 2**28 // cores())
    small, large = ([np.ones(x, np.float32) for _ in range(cores())] for x in ((SUMS, LANES), size))
    multiply_add(small[0], 1)
    limits = {
        "arithmetic": partial(on_every_core, lambda x: multiply_add(x, steps), small),
        "memory": partial(on_every_core, lambda x: np.negative(x, out=x), large),
    }
    for model, options in MODELS.items():
        with ExitStack() as stack:
            sweeper = Sweeper(stack, problem_of(cohort, **options)).warm(200)
            costs = passes(sweeper)
            meter = Meter(sweeper.chains.sampler.kernels, list(costs))
            times = take_turns(limits | {"sweep": sweeper.turn(cycles)}, rounds)
        # A limit is the best that was seen. Memory is both read and written.
        rate = cores() * steps * SUMS * LANES / times["arithmetic"].min()
        bandwidth = cores() * size * 8 / times["memory"].min()
        sweep = times["sweep"].mean()
        sweeps = rounds * cycles * CYCLE
        work = {x: np.array(costs[x]) * n * sweeper.edges / sweeps for x, n in meter.calls.items()}
        arithmetic, memory = sum(work.values()) / (rate, bandwidth)
        sheet.note(f"The {model}, 4 chains on {cores()} core(s)")
        sheet.show("the machine's float32 multiply-adds", rate / 1e9, "G/s")
        sheet.show("the machine's main memory", bandwidth / 1e9, "GB/s")
        sheet.show("a sweep", sweep * 1e3, "ms")
        sheet.show("sweep / floor of its arithmetic", sweep / arithmetic)
        sheet.show("sweep / floor of its bytes, if none is cached", sweep / memory)
        for name, (products, _) in work.items():
            seconds = meter.seconds[name] / sweeps
            label = f"  {name}, at {seconds * rate / products:.1f} times its arithmetic"
            sheet.show(label, 100 * seconds / sweep, "%")
        sheet.show("  the small updates", 100 * (1 - meter.seconds.total() / sweeps / sweep), "%")
