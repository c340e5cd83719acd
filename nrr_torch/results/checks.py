"""Posterior predictive checks: each subject's network against replicates drawn from a fit."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.design.measures import FamilyMeasures
from nrr_torch.design.problem import Problem
from nrr_torch.kernels.choose import torch_settings, torch_threads, usable_cores
from nrr_torch.kernels.threads import in_threads
from nrr_torch.models.baseline import fit_baseline
from nrr_torch.models.protocol import CohortPredictive
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.prediction import values_or_levels

# One more replicate falls between the 2nd and the 78th of 79 with probability exactly 95%.
REPLICATES = 79
_BASELINE_WARMUP = 60
_BASELINE_DRAWS = 40
# Matrix entries worked on at once: few enough to stay in the cache.
_PIECE = 2**19
# The measures cost V^3 a network. As many subjects are checked as this much work allows, but at
# least _FEWEST_SUBJECTS.
_MOST_WORK = 2**28
_FEWEST_SUBJECTS = 32
# The report checks the model alone, on about so many edges, if the cohort has twice as many.
_BRIEF_EDGES = 2**18
_FEWEST_BRIEF_SUBJECTS = 16


@torch_settings()
def predictive_checks(posterior: Posterior) -> pd.DataFrame:
    """The table of `Fit.checks`."""
    problem_here = _on_this_machine(posterior.problem)
    baseline = fit_baseline(problem_here, warmup=_BASELINE_WARMUP, draws=_BASELINE_DRAWS)
    threads = min(problem_here.settings.threads or 1, torch.get_num_threads())
    with torch_threads(threads):
        return check_table(posterior.problem, {"model": posterior.predictive, "baseline": baseline})


def check_table(
    problem: Problem, predictors: dict[str, CohortPredictive], most: int | None = None
) -> pd.DataFrame:
    """A row for each predictor, measure and subject, of whom there are at `most` so many."""
    rng = np.random.default_rng([problem.settings.seed, *b"checks"])
    subjects = _checked_subjects(problem, most)
    observed = observed_measures(problem, subjects)
    trait = problem.design.traits[0]
    trait_values = values_or_levels(trait, trait.values[subjects])

    tables = []
    for name, predictor in predictors.items():
        replicates = replicate(problem, predictor, rng, most).numpy()
        with warnings.catch_warnings():
            # A measure may be undefined in all of a subject's replicates. It is then NaN.
            warnings.simplefilter("ignore", RuntimeWarning)
            mean = np.nanmean(replicates, 0)
            low, high = np.nanquantile(replicates, [0.025, 0.975], 0, method="weibull")
        for column, measure in enumerate(observed):
            columns = {
                "predictor": name,
                "measure": measure,
                "subject": observed.index.tolist(),
                "x": trait_values,
                "observed": observed[measure].to_numpy(),
                "mean": mean[:, column],
                "low": low[:, column],
                "high": high[:, column],
            }
            tables.append(pd.DataFrame(columns))

    table = pd.concat(tables, ignore_index=True)
    inside = table["observed"].between(table["low"] - 1e-12, table["high"] + 1e-12)
    undefined = table[["observed", "mean"]].isna().any(axis=1)
    return table.assign(inside=inside.astype("boolean").mask(undefined))


def observed_measures(problem: Problem, subjects: Tensor | None = None) -> pd.DataFrame:
    """A row for each subject and a column for each measure, from the edges that the fit saw."""
    if subjects is None:
        subjects = torch.arange(len(problem.cohort))
    measures = _measures_of(problem)
    values = []
    for batch in _batches(problem, subjects):
        edges = _seen_edges(problem, batch)
        seen = (~edges.isnan()).float()
        values.append(measures(problem.family.working(edges).nan_to_num(), seen))
    ids = problem.cohort.traits.index[subjects.numpy()]
    return pd.DataFrame(torch.cat(values).numpy(), index=ids, columns=measures.names)


def replicate(
    problem: Problem, predictor: CohortPredictive, rng: np.random.Generator, most: int | None = None
) -> Tensor:
    """The measures of replicate networks, [replicates, checked subjects, measures].

    A replicate lacks the edges that its subject lacks: those not observed, or held out.
    """
    measures = _measures_of(problem)
    values = []
    for batch in _batches(problem, _checked_subjects(problem, most)):
        seen = (~_seen_edges(problem, batch).isnan()).float()
        replicates = (edges.mul_(seen) for edges in predictor.replicates(batch, REPLICATES, rng))
        measured = in_threads(partial(measures, seen=seen), replicates)
        values.append(torch.stack(list(measured)))
    return torch.cat(values, 1)


def brief_count(problem: Problem) -> int | None:
    """How many subjects the report checks, or None if the whole of `Fit.checks` is cheap."""
    pairs = len(problem.blocks.cell)
    if len(problem.cohort) * pairs <= 2 * _BRIEF_EDGES:
        return None
    return max(_FEWEST_BRIEF_SUBJECTS, _BRIEF_EDGES // pairs)


def _checked_subjects(problem: Problem, most: int | None) -> Tensor:
    """The positions of the subjects to check, who are spread evenly along the first trait."""
    subjects = len(problem.cohort)
    affordable = max(_FEWEST_SUBJECTS, _MOST_WORK // len(problem.cohort.regions) ** 3)
    count = min(subjects, most or subjects, affordable)
    by_trait = problem.design.traits[0].values.argsort(stable=True)
    ranks = torch.linspace(0, subjects - 1, count).round().long()
    return by_trait[ranks].sort().values


def _on_this_machine(problem: Problem) -> Problem:
    """The problem, with settings that will run here.

    A run may be opened where its GPU, its optional backend or its many cores are lacking.
    """
    settings = problem.settings
    runs_anywhere = settings.device == "cpu" and settings.backend in ("numba", "torch")
    settings = replace(
        settings,
        device="cpu",
        backend=settings.backend if runs_anywhere else "auto",
        threads=min(settings.threads or 1, usable_cores()),
    )
    return replace(problem, settings=settings)


def _batches(problem: Problem, subjects: Tensor) -> tuple[Tensor, ...]:
    return subjects.split(max(1, _PIECE // len(problem.cohort.regions) ** 2))


def _measures_of(problem: Problem) -> FamilyMeasures:
    return FamilyMeasures(problem.cohort.regions, problem.family, problem.cohort.directed)


def _seen_edges(problem: Problem, subjects: Tensor) -> Tensor:
    """These subjects' rows of `problem.edges()`, without a copy of the rest."""
    edges = to_pairs(problem.cohort.networks[subjects], problem.cohort.directed)
    if problem.held_out is not None:
        edges.masked_fill_(problem.held_out[subjects], torch.nan)
    return edges
