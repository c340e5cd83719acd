"""Two threads against one: a sweep of MRN-114, with 4 chains and with 1, as a fit makes it."""

from contextlib import ExitStack, closing

from cohorts import MODELS, mrn114
from measuring import Contender, cores, take_turns, timed
from sheet import CannotRun, Sheet
from sweeps import CYCLE, problem_of

from nrr_torch.chains.rows import Shelf
from nrr_torch.design.problem import Problem
from nrr_torch.run.executors import Forking
from nrr_torch.run.stopping import RunState

TARGETS = {4: 1.85, 1: 1.6}
# Each core's pace drifts on its own, which taking turns does not cancel.
ROUNDS, SWEEPS = 11, 12 * CYCLE


def contender(stack: ExitStack, problem: Problem, sweeps: int) -> Contender:
    """It is timed on the wall's clock, so the waits between forked processes count."""
    state = stack.enter_context(closing(RunState.begin(problem, Shelf(), problem.settings.chains)))
    chains = stack.enter_context(Forking().open(state, lambda: None, None))
    chains.advance(sweeps)
    return lambda: timed(lambda: chains.advance(chains.sweeps + sweeps)) / sweeps


def run(sheet: Sheet, quick: bool) -> None:
    if cores() < 2:
        raise CannotRun("This row needs two cores.")
    cohort, sweeps = mrn114(quick), CYCLE if quick else SWEEPS
    for model, options in MODELS.items():
        for chains, least in TARGETS.items():
            with ExitStack() as stack:
                given = options | {"chains": chains, "warmup": 10**6}
                turns = {
                    n: contender(stack, problem_of(cohort, threads=n, **given), sweeps)
                    for n in (1, 2)
                }
                times = take_turns(turns, 1 if quick else ROUNDS)
            sheet.note(f"The {model}, {chains} chain(s)")
            sheet.show("one thread", times[1] * 1e3, "ms")
            sheet.show("two threads", times[2] * 1e3, "ms")
            sheet.show("one / two", times[1] / times[2], least=least)
            if chains == 4 and options.get("model") == "paper":
                sheet.show("one chain on one core", times[1] * 1e3 / chains, "ms", most=3.5)
