"""The fits of a validation, each a job of its own: made in this process, or by Ray's workers.

Throughout, `whole` is the problem with nothing hidden, shuffled or left out.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

from nrr_torch.chains.ensemble import Observer
from nrr_torch.cluster.pool import Pool, Shared
from nrr_torch.cluster.workers import open_workers, with_hardware
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.models.baseline import fit_baseline, fit_null
from nrr_torch.results.held_out import score_held_out
from nrr_torch.run import available_memory, memory
from nrr_torch.run.driver import fit_in_memory
from nrr_torch.run.prepare import prepare
from nrr_torch.run.stopping import most_draws
from nrr_torch.validation.commentary import Commentary
from nrr_torch.validation.replication import compare, prepare_half
from nrr_torch.validation.shuffles import count_findings, shuffle_traits
from nrr_torch.validation.tables import Trial

Result = TypeVar("Result")
# What a job does, given `whole` and the observers of its chains.
Work = Callable[[Problem, Sequence[Observer]], Result]

# Each scheme's `holdout`.
HOLDOUTS = {"random": 0.2, "hard": "hard"}
_BASELINE_LENGTH = {"warmup": 200, "draws": 1000}


# The kinds of work. Each is a `Work` once its first parameters are given.


def draw_split(
    whole: Problem, settings: Settings, scheme: str, split: int, learn: bool = False
) -> Problem:
    """The problem with one split's edges hidden. Each split takes the next seed."""
    settings = replace(settings, seed=settings.seed + split)
    return prepare(whole.cohort, settings, HOLDOUTS[scheme], learn, refit=True)


def try_model(
    settings: Settings, scheme: str, split: int, whole: Problem, observers: Sequence[Observer]
) -> Trial:
    """Fit the model to one split, and score it on the hidden edges."""
    problem = draw_split(whole, settings, scheme, split, learn=True)
    scores = score_held_out(problem, fit_in_memory(problem, observers).posterior.predictive)
    return Trial(scheme, "model", problem.settings.rank, problem.settings.seed, scores)


class Rivals(NamedTuple):
    """The trials of the model's two rivals on one split."""

    baseline: Trial  # a regression of each edge alone
    null: Trial  # each pair's own frequency or mean


def try_rivals(
    settings: Settings, scheme: str, split: int, whole: Problem, _: Sequence[Observer]
) -> Rivals:
    """Score the model's rivals on one split."""
    problem = draw_split(whole, settings, scheme, split)
    baseline_scores = score_held_out(problem, fit_baseline(problem, **_BASELINE_LENGTH))
    null_scores = score_held_out(problem, fit_null(problem))
    null_name = problem.family.words.null_predictor
    seed = problem.settings.seed
    return Rivals(
        baseline=Trial(scheme, "baseline", rank=None, seed=seed, scores=baseline_scores),
        null=Trial(scheme, null_name, rank=None, seed=seed, scores=null_scores),
    )


def try_shuffle(
    settings: Settings, number: int, whole: Problem, observers: Sequence[Observer]
) -> dict[str, int]:
    """Fit one shuffle of the traits, and count its findings. Shuffle 0 is the real trait."""
    cohort = shuffle_traits(whole, number) if number else whole.cohort
    problem = prepare(cohort, replace(settings, seed=settings.seed + number), refit=True)
    return {"shuffle": number, **count_findings(fit_in_memory(problem, observers))}


def try_half(
    settings: Settings, number: int, whole: Problem, observers: Sequence[Observer]
) -> list[dict[str, Any]]:
    """Fit half the subjects, and judge by the rest. Gives a row for each contrast and method."""
    half, fitted = prepare_half(whole, settings, number, learn=True)
    rows = compare(whole, fitted, fit_in_memory(half, observers))
    return [{"replication": number, **row} for row in rows]


# Where the work is done


class Jobs:
    """Jobs in this process. Each is made when its result is asked for."""

    def __init__(self, whole: Problem, commentary: Commentary) -> None:
        self.whole = whole
        self._commentary = commentary

    def describe(self) -> str:
        """Where the jobs run, for the commentary."""
        return f"{self.whole.settings.backend} backend, {self.whole.settings.threads} thread(s)"

    def start(
        self, works: Mapping[str, Work[Result]], headline: Callable[[Result], str]
    ) -> Iterator[Result]:
        """Submit some labelled jobs now, and give an iterator that waits for each in turn.

        As a result comes, its label and its `headline` go to the commentary.
        """
        waits = {label: self._submit(label, work) for label, work in works.items()}

        def results() -> Iterator[Result]:
            for label, wait in waits.items():
                result = wait()
                self._commentary.say(f"{label}: {headline(result)}")
                yield result

        return results()

    def _submit(self, label: str, work: Work[Result]) -> Callable[[], Result]:
        """Submit one job, and give a function that waits for its result."""

        def make() -> Result:
            with self._commentary.observers(label) as observers:
                return work(self.whole, observers)

        return make


def _on_worker(work: Work[Result], whole: Shared[Problem]) -> Result:
    return work(whole.get(), ())


class _OnRay(Jobs):
    """Jobs on Ray. Each is queued at once, and one worker makes all its chains."""

    def __init__(self, whole: Problem, commentary: Commentary, pool: Pool) -> None:
        super().__init__(whole, commentary)
        self._pool = pool
        self._shared_whole = pool.share(whole)

    def describe(self) -> str:
        return f"{self._pool.size} Ray worker(s), each with {super().describe()}"

    def _submit(self, label: str, work: Work[Result]) -> Callable[[], Result]:
        job = self._pool.submit(partial(_on_worker, work, self._shared_whole))
        return partial(self._pool.result, job)


@contextmanager
def jobs_on_ray(
    address: str,
    whole: Problem,
    asked: Settings,
    any_device: bool,
    count: int,
    commentary: Commentary,
) -> Iterator[Jobs]:
    """Workers for `count` jobs at a time. Their `whole` has the workers' device and backend."""
    with open_workers(address, asked, count, any_device) as (pool, workers_settings):
        whole = replace(whole, settings=with_hardware(whole.settings, workers_settings))
        free = available_memory.on_workers(pool, "cpu")
        memory.check_worker(whole, most_draws(whole), free)
        yield _OnRay(whole, commentary, pool)
