"""`validate`: held-out scores, the choice of a rank, and fits to a shuffled trait."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from nrr_torch.analysis import fitting
from nrr_torch.analysis.baseline import fit_baseline
from nrr_torch.analysis.held_out import choose_rank, score_held_out, score_plain, score_posterior
from nrr_torch.analysis.preparing import prepare
from nrr_torch.analysis.problem import Problem
from nrr_torch.analysis.results import Results
from nrr_torch.analysis.scores import Scores, WeightedScores
from nrr_torch.analysis.shuffles import count_findings, shuffle_traits
from nrr_torch.analysis.validation_progress import Commentary
from nrr_torch.analysis.validation_tables import Trial, Validation, tabulate
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.holdout import hard_pairs
from nrr_torch.errors import NrrError, NrrWarning, check_choice
from nrr_torch.model.settings import MOST_RANK, Settings

HOLDOUTS = {"random": 0.2, "hard": "hard"}
# A validation makes dozens of fits, so none is left to run until it converges.
_LENGTH = {"warmup": 1000, "draws": 500, "thin": 4}
_CHAINS = 2
_BASELINE_LENGTH = {"warmup": 200, "draws": 1000}


def validate(
    cohort: Cohort,
    trait: str | Sequence[str] | None = None,
    *,
    scheme: str = "both",
    splits: int = 5,
    ranks: Iterable[int] | None = None,
    shuffles: int = 0,
    progress: bool = True,
    **options: Any,
) -> Validation:
    """Check the model on a cohort: does it predict hidden edges, and find nothing in noise?

    Args:
        cohort: the networks. Any edge may be unobserved.
        trait: one or more columns of `cohort.traits`, as for `fit`.
        scheme: what is hidden in half the subjects: "random" (20% of the pairs), "hard" (the
            pairs present in over 20% and under 80% of subjects), or "both" in turn. Weighted
            edges have only the first.
        splits: how many times each scheme is drawn. With 0, only the shuffles are fitted.
        ranks: values of R = K to try in increasing order, until one gains little.
            The rest of the validation uses the rank that is chosen.
        shuffles: how many times to refit with the trait shuffled among the subjects, in a way
            that keeps its relation to the confounds, and keeps groups whole.
        progress: show each fit and its result on standard error.
        **options: the model's and the sampler's options, as for `fit`. Unless they say otherwise,
            each fit is 2 chains of 3,000 sweeps: 1,000 dropped, then every 4th kept.

    Returns:
        The tables, which print as text. docs/validation.md describes them.
    """
    settings, to_try = check_request(scheme, splits, ranks, shuffles, {"trait": trait, **options})
    whole = prepare(cohort, settings)
    cohort = whole.cohort
    schemes = _usable_schemes(whole, settings, scheme, splits)
    commentary = Commentary(progress)
    most = splits * (len(schemes) + max(len(to_try) - 1, 0)) + shuffles + bool(shuffles)
    commentary.say(
        f"Validating the {settings.model} model: {'up to ' if to_try else ''}{most} fit(s), "
        f"{whole.settings.backend} backend, {whole.settings.threads} thread(s)."
    )
    trials: list[Trial] = []
    if to_try:
        rank, trials = _search_ranks(cohort, settings, schemes[0], splits, to_try, commentary)
        settings = replace(settings, rank=rank, dictionary=rank)
        whole = prepare(cohort, settings)
    for name in schemes:
        if not any(trial.scheme == name for trial in trials):
            trials += _model_trials(cohort, settings, name, splits, commentary)
        trials += _rival_trials(cohort, settings, name, splits, commentary)
    counts = _shuffle_counts(whole, settings, shuffles, commentary) if shuffles else []
    return tabulate(whole.settings, trials, counts, bool(to_try), cohort.family)


def check_request(
    scheme: Any, splits: Any, ranks: Any, shuffles: Any, options: dict[str, Any]
) -> tuple[Settings, list[int]]:
    """Everything that can be refused without the cohort. Gives the settings and the ranks."""
    check_choice("scheme", scheme, (*HOLDOUTS, "both"))
    for name, value in (("splits", splits), ("shuffles", shuffles)):
        if not _is_whole(value) or value < 0:
            raise NrrError(f"{name} must be a whole number from 0 up, not {value!r}.")
    if not splits and not shuffles:
        raise NrrError("With no splits and no shuffles there is nothing to do. Ask for either.")
    given = {name: value for name, value in options.items() if value is not None}
    length = {} if "max_sweeps" in given else _LENGTH
    settings = Settings.from_options({"chains": _CHAINS, **length, **given})
    # Each split and each shuffle takes the next seed, so the last must be one too.
    replace(settings, seed=settings.seed + max(splits - 1, shuffles))
    if ranks is None:
        return settings, []
    listed = list(ranks) if isinstance(ranks, Iterable) else []
    if not listed or not all(_is_whole(rank) and 1 <= rank <= MOST_RANK for rank in listed):
        raise NrrError(
            f"ranks must list whole numbers from 1 to {MOST_RANK}, as in [1, 2, 3], not {ranks!r}."
        )
    if settings.rank or settings.dictionary:
        raise NrrError("ranks chooses the rank and the dictionary. Give it, or give those.")
    if not splits:
        raise NrrError("ranks are compared on held-out edges. Give at least one split.")
    return settings, sorted({int(rank) for rank in listed})


def _is_whole(value: Any) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def _split(cohort: Cohort, settings: Settings, scheme: str, split: int) -> Problem:
    return prepare(cohort, replace(settings, seed=settings.seed + split), HOLDOUTS[scheme])


def _usable_schemes(whole: Problem, settings: Settings, scheme: str, splits: int) -> list[str]:
    """Draw every split once, so that an empty one is refused before any sampling."""
    if not splits:
        return []
    schemes = list(HOLDOUTS) if scheme == "both" else [scheme]
    if scheme == "both" and whole.cohort.family != "binary":
        schemes.remove("hard")
    elif scheme == "both" and not hard_pairs(whole.edges()).any():
        warnings.warn(
            "No pair is present in over 20% and under 80% of subjects, so the hard scheme is "
            "left out.",
            NrrWarning,
            stacklevel=3,
        )
        schemes.remove("hard")
    for name in schemes:
        for split in range(splits):
            _split(whole.cohort, settings, name, split)
    return schemes


def _run(problem: Problem, label: str, commentary: Commentary) -> Results:
    with commentary.watching(label) as observers:
        return fitting.run(problem, observers)


def _headline(scores: Scores | WeightedScores) -> str:
    return f"{'AUC' if isinstance(scores, Scores) else 'gain'} {scores[0]:.4f}"


def _model_trials(
    cohort: Cohort, settings: Settings, scheme: str, splits: int, commentary: Commentary
) -> list[Trial]:
    trials = []
    for split in range(splits):
        problem = _split(cohort, settings, scheme, split)
        rank = problem.settings.rank
        label = f"{scheme.capitalize()} pairs, rank {rank}, split {split + 1} of {splits}"
        scores = score_posterior(_run(problem, label, commentary)._posterior)
        commentary.say(f"{label}: {_headline(scores)}")
        trials.append(Trial(scheme, "model", rank, problem.settings.seed, scores))
    return trials


def _rival_trials(
    cohort: Cohort, settings: Settings, scheme: str, splits: int, commentary: Commentary
) -> list[Trial]:
    baselines, plains = [], []
    for split in range(splits):
        problem = _split(cohort, settings, scheme, split)
        seed = problem.settings.seed
        baseline = fit_baseline(problem, **_BASELINE_LENGTH)
        scores = score_held_out(problem, baseline.fitted, baseline.snapshots())
        commentary.say(
            f"{scheme.capitalize()} pairs, baseline, split {split + 1} of {splits}: "
            f"{_headline(scores)}"
        )
        baselines.append(Trial(scheme, "baseline", None, seed, scores))
        plain = "frequency" if cohort.family == "binary" else "mean"
        plains.append(Trial(scheme, plain, None, seed, score_plain(problem)))
    return baselines + plains


def _search_ranks(
    cohort: Cohort,
    settings: Settings,
    scheme: str,
    splits: int,
    ranks: list[int],
    commentary: Commentary,
) -> tuple[int, list[Trial]]:
    """Every rank meets the same splits, so that their difficulty cancels in the comparison."""
    means: dict[int, float] = {}
    trials = []
    for rank in ranks:
        at_rank = replace(settings, rank=rank, dictionary=rank)
        trials += (new := _model_trials(cohort, at_rank, scheme, splits, commentary))
        known = [trial.scores[0] for trial in new if not np.isnan(trial.scores[0])]
        if not known:
            raise NrrError(
                "The held-out edges are all present or all absent in every split, so no AUC can "
                "compare the ranks. Give more splits, or set the rank."
            )
        means[rank] = float(np.mean(known))
        if choose_rank(means) != rank:
            break
    return choose_rank(means), trials


def _shuffle_counts(
    whole: Problem, settings: Settings, shuffles: int, commentary: Commentary
) -> list[dict[str, int]]:
    """The findings for the real trait, which is shuffle 0, and then for each shuffle."""
    counts = []
    for number in range(shuffles + 1):
        problem, label = whole, "The real trait"
        if number:
            cohort = shuffle_traits(whole, number)
            problem = prepare(cohort, replace(settings, seed=settings.seed + number))
            label = f"Shuffle {number} of {shuffles}"
        found = count_findings(_run(problem, label, commentary))
        blocks = f" and {found['blocks_found']} block(s)" if found["blocks"] else ""
        commentary.say(f"{label}: {found['edges_found']:,} edge(s){blocks} found")
        counts.append({"shuffle": number, **found})
    return counts
