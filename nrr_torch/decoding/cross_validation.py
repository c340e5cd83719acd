"""Predicting every fold from the others."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd
import torch

from nrr_torch.chains.ensemble import Observer
from nrr_torch.decoding.calibration import Parts
from nrr_torch.decoding.folds import Folds
from nrr_torch.decoding.methods import METHODS, Method
from nrr_torch.decoding.tables import prediction_table
from nrr_torch.decoding.task import Task
from nrr_torch.decoding.training import train
from nrr_torch.design.problem import Problem
from nrr_torch.kernels.choose import torch_settings, torch_threads
from nrr_torch.validation.jobs import Jobs

TaskOf = Callable[[Problem], Task]


class FoldResult(NamedTuple):
    """What is predicted of one fold's scans."""

    rows: torch.Tensor  # their positions in the cohort
    parts: dict[str, Parts]  # by method
    table: pd.DataFrame  # of the model's predictions

    def scores(self, task: Task) -> dict[tuple[str, str], float]:
        """The fold's own scores, by method and name. One that it cannot give is NaN."""
        values = task.trait.values[self.rows]
        once = torch.ones_like(values)[None]
        scores = {}
        for method, (of_confounds, of_network) in self.parts.items():
            predicted = task.outcome.link(of_confounds + of_network)[None]
            for name, score in task.outcome.scores.items():
                scores[method, name] = float(score.of(values, predicted, once))
        return scores


class CrossValidated(NamedTuple):
    """What is predicted of all the scans, in the cohort's order."""

    problem: Problem
    task: Task
    folds: Folds
    parts: dict[str, Parts]
    table: pd.DataFrame

    @classmethod
    def of(
        cls, problem: Problem, task: Task, folds: Folds, results: Sequence[FoldResult]
    ) -> "CrossValidated":
        order = torch.cat([result.rows for result in results]).argsort()
        parts = {}
        for method in results[0].parts:
            by_part = zip(*(result.parts[method] for result in results), strict=True)
            parts[method] = Parts(*(torch.cat(of_folds)[order] for of_folds in by_part))
        table = pd.concat([result.table for result in results]).iloc[order.numpy()]
        return cls(problem, task, folds, parts, table.set_axis(problem.cohort.traits.index))


def predict_fold(
    task: Task, folds: Folds, number: int, methods: Mapping[str, Method], seed: int
) -> FoldResult:
    """Train on the scans outside a fold, and predict those in it."""
    left_out = folds.of_scan == number
    site = folds.of_scan[~left_out] if folds.column else None
    decoders = train(task.subset(~left_out), methods, seed, site)

    test = task.subset(left_out)
    parts = {name: decoder.parts(test.edges, test.given) for name, decoder in decoders.items()}
    table = prediction_table(decoders["model"], parts["model"], test.trait.values)
    return FoldResult(left_out.nonzero()[:, 0], parts, table)


def methods_for(task: Task) -> dict[str, Method]:
    """The model and its rivals."""
    return {name: way for name, way in METHODS.items() if task.confounds or name != "confounds"}


def start_folds(jobs: Jobs, task_of: TaskOf, folds: Folds) -> Iterator[FoldResult]:
    """Submit every fold as a job, and give an iterator that waits for each in turn."""
    numbers = range(len(folds.names))
    works = {str(number): partial(_fold_job, task_of, folds, number) for number in numbers}
    return jobs.start(works, headline=lambda _: "")


@torch_settings()
def _fold_job(
    task_of: TaskOf, folds: Folds, number: int, whole: Problem, _: Sequence[Observer]
) -> FoldResult:
    task = task_of(whole)
    with torch_threads(whole.settings.threads or 1):
        return predict_fold(task, folds, number, methods_for(task), whole.settings.seed)
