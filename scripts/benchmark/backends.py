"""A sweep on each backend, and a Polya-Gamma draw: MRN-114 with 4 chains, on every core."""

from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec

import numpy as np

from scripts.benchmark.cohorts import MODELS, mrn114
from scripts.benchmark.measuring import take_turns, timed
from scripts.benchmark.sheet import CannotRun, Sheet
from scripts.benchmark.sweeps import Sweeper, problem_of

# The slower two are given as few sweeps as hold every update.
CYCLES = {"numba": 8, "torch": 1, "polyagamma": 1}


def compare(sheet: Sheet, times: dict[str, np.ndarray], unit: str, least: int | None) -> None:
    for backend, values in times.items():
        sheet.show(backend, values, unit)
    sheet.show("torch / numba", times["torch"] / times["numba"])
    sheet.show("polyagamma / numba", times["polyagamma"] / times["numba"], least=least)


def draw_times(sweepers: dict[str, Sweeper], rounds: int) -> dict[str, np.ndarray]:
    """Nanoseconds for each of the chains' tilts."""
    from polyagamma import random_polyagamma

    chains = sweepers["numba"].chains
    tilts = chains.sampler.model.predictor(chains.state).values().contiguous()
    turns = {}
    for backend, repeats in (("numba", 20), ("torch", 2)):
        kernels = sweepers[backend].chains.sampler.kernels
        draw = partial(kernels.polya_gamma, tilts, kernels.stream(0, chains.numbers, 0))
        draw()
        turns[backend] = partial(timed, draw, repeats)
    # The library gets its own float64 and a ready output, so that only its draws are timed.
    theirs = tilts.double().numpy().ravel()
    rng = np.random.default_rng(0)
    draw = partial(random_polyagamma, 1, theirs, out=np.empty(theirs.size), random_state=rng)
    turns["polyagamma"] = partial(timed, partial(draw, disable_checks=True))
    return {name: x * 1e9 / theirs.size for name, x in take_turns(turns, rounds).items()}


def run(sheet: Sheet, quick: bool) -> None:
    if not find_spec("polyagamma"):
        raise CannotRun("This row needs one more library: pip install polyagamma")
    cohort = mrn114(quick)
    rounds = 1 if quick else 3
    for model, options in MODELS.items():
        paper = options.get("model") == "paper"
        with ExitStack() as stack:
            start = Sweeper(stack, problem_of(cohort, **options)).warm(200).chains.position()
            turns = {
                name: Sweeper(stack, problem_of(cohort, backend=name, **options), start).turn(count)
                for name, count in CYCLES.items()
            }
            times = {name: x * 1e3 for name, x in take_turns(turns, rounds).items()}
            sheet.note(f"A sweep of the {model}")
            compare(sheet, times, "ms", 20 if paper else None)
            if paper:
                alone = {
                    x: Sweeper(stack, problem_of(cohort, backend=x, threads=1, **options), start)
                    for x in ("torch", "numba")
                }
                sheet.note("A Polya-Gamma draw at those chains' tilts, on one thread")
                compare(sheet, draw_times(alone, rounds), "ns", 15)
