"""Two threads against one: a sweep of MRN-114, with 4 chains and with 1.

Two processes with half of the chains each share nothing, so they show what the machine allows.
"""

from contextlib import ExitStack
from functools import cache, partial

from scripts.benchmark.cohorts import MODELS, mrn114
from scripts.benchmark.measuring import Contender, cores, fresh_process, take_turns
from scripts.benchmark.sheet import CannotRun, Sheet
from scripts.benchmark.sweeps import CYCLE, Sweeper, problem_of

TARGETS = {4: 1.85, 1: 1.6}
# Each core's pace drifts on its own, which taking turns does not cancel.
ROUNDS = 15
SWEEPS = 800  # of all the chains together


@cache
def _half(model: str, quick: bool) -> Sweeper:
    problem = problem_of(mrn114(quick), chains=2, threads=1, **MODELS[model])
    return Sweeper(ExitStack(), problem).warm(100)


def _turn_of_half(model: str, quick: bool, cycles: int) -> float:
    return _half(model, quick).sweep(cycles * CYCLE)


def processes(stack: ExitStack, model: str, quick: bool, cycles: int) -> Contender:
    pools = [stack.enter_context(fresh_process()) for _ in range(2)]
    work = partial(_turn_of_half, model, quick, cycles)
    return lambda: max(job.result() for job in [pool.submit(work) for pool in pools])


def run(sheet: Sheet, quick: bool) -> None:
    if cores() < 2:
        raise CannotRun("This row needs two cores.")
    cohort = mrn114(quick)
    for model, options in MODELS.items():
        for chains, least in TARGETS.items():
            one, two = (problem_of(cohort, chains=chains, threads=n, **options) for n in (1, 2))
            with ExitStack() as stack:
                team = Sweeper(stack, two).warm(100)
                alone = Sweeper(stack, one, team.chains.position())
                cycles = 1 if quick else SWEEPS // chains // CYCLE
                turns = {1: alone.turn(cycles), 2: team.turn(cycles)}
                if chains == 4:
                    turns["apart"] = processes(stack, model, quick, cycles)
                    turns["apart"]()
                times = take_turns(turns, 1 if quick else ROUNDS)
            sheet.note(f"The {model}, {chains} chain(s)")
            sheet.show("one thread", times[1] * 1e3, "ms")
            sheet.show("two threads", times[2] * 1e3, "ms")
            sheet.show("one / two", times[1] / times[2], least=least)
            if chains == 4:
                sheet.show("one / two processes that share nothing", times[1] / times["apart"])
            if chains == 4 and options.get("model") == "paper":
                sheet.show("one chain on one core", times[1] * 1e3 / chains, "ms", most=3.5)
