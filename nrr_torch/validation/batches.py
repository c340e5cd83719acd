"""The parts of a validation, each a batch of jobs.

A `start_` function submits its jobs at once, and gives an iterator that waits for their results.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from nrr_torch.design.scores import Scores
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError
from nrr_torch.results.held_out import choose_rank
from nrr_torch.validation.jobs import Jobs, try_half, try_model, try_rivals, try_shuffle
from nrr_torch.validation.tables import Trial


def at_rank(settings: Settings, rank: int) -> Settings:
    """The settings with R = K = `rank`."""
    return replace(settings, rank=rank, dictionary=rank)


def _main_score(trial: Trial) -> float:
    return trial.scores.auc if isinstance(trial.scores, Scores) else trial.scores.gain


def _score_headline(trial: Trial) -> str:
    name = "AUC" if isinstance(trial.scores, Scores) else "gain"
    return f"{name} {_main_score(trial):.4f}"


def _split_label(scheme: str, predictor: str, split: int, splits: int) -> str:
    return f"{scheme.capitalize()} pairs, {predictor}, split {split + 1} of {splits}"


def start_model_trials(jobs: Jobs, settings: Settings, scheme: str, splits: int) -> Iterator[Trial]:
    """The model's scores on each split."""
    rank = settings.rank or jobs.whole.settings.rank
    predictor = f"rank {rank}" if rank else "model"
    works = {
        _split_label(scheme, predictor, split, splits): partial(try_model, settings, scheme, split)
        for split in range(splits)
    }
    return jobs.start(works, _score_headline)


def start_rival_trials(jobs: Jobs, settings: Settings, scheme: str, splits: int) -> Iterator[Trial]:
    """The baseline's scores on each split, and then those of each pair's frequency or mean."""
    works = {
        _split_label(scheme, "baseline", split, splits): partial(
            try_rivals, settings, scheme, split
        )
        for split in range(splits)
    }
    pending = jobs.start(works, lambda rivals: _score_headline(rivals.baseline))

    def by_predictor() -> Iterator[Trial]:
        results = list(pending)
        yield from (rivals.baseline for rivals in results)
        yield from (rivals.null for rivals in results)

    return by_predictor()


def search_ranks(
    jobs: Jobs, settings: Settings, scheme: str, splits: int, ranks: list[int]
) -> tuple[int, list[Trial]]:
    """Try increasing ranks until one gains little. Gives the one before it, and all the trials.

    Every rank meets the same splits, so that their difficulty cancels in the comparison.
    """
    mean_scores: dict[int, float] = {}
    all_trials = []
    for rank in ranks:
        trials = list(start_model_trials(jobs, at_rank(settings, rank), scheme, splits))
        all_trials += trials
        scores = [_main_score(trial) for trial in trials if not np.isnan(_main_score(trial))]
        if not scores:
            raise NrrError(
                "The held-out edges are all present or all absent in every split, so no AUC can "
                "compare the ranks. Give more splits, or set the rank."
            )
        mean_scores[rank] = float(np.mean(scores))
        if choose_rank(mean_scores) != rank:
            break
    return choose_rank(mean_scores), all_trials


def _findings_headline(counts: dict[str, int]) -> str:
    blocks = f" and {counts['blocks_found']} block(s)" if counts["blocks"] else ""
    return f"{counts['edges_found']:,} edge(s){blocks} found"


def start_shuffles(jobs: Jobs, settings: Settings, shuffles: int) -> Iterator[dict[str, int]]:
    """The counts of findings for the real trait and then for each shuffle, if there are any."""
    works = {}
    if shuffles:
        works["The real trait"] = partial(try_shuffle, settings, 0)
    for number in range(1, shuffles + 1):
        works[f"Shuffle {number} of {shuffles}"] = partial(try_shuffle, settings, number)
    return jobs.start(works, _findings_headline)


def _replication_headline(rows: list[dict[str, Any]]) -> str:
    findings = sum(row["findings"] for row in rows if row["method"] == "model")
    return f"{findings:,} edge(s) found"


def start_replications(
    jobs: Jobs, settings: Settings, replications: int
) -> Iterator[list[dict[str, Any]]]:
    """The rows of each replication."""
    works = {
        f"Replication {number + 1} of {replications}": partial(try_half, settings, number)
        for number in range(replications)
    }
    return jobs.start(works, _replication_headline)
