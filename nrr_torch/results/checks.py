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

# One more replicate falls between the 2nd and the 78th of 79 with probability exactly 95%.
REPLICATES = 79
_BASELINE_WARMUP, _BASELINE_DRAWS = 60, 40
# Matrix entries worked on at once: few enough to stay in the cache.
_PIECE = 2**19
# The measures cost V^3 a network. So many subjects times that are checked, but at least _FEWEST.
_MOST_WORK, _FEWEST = 2**28, 32
# The report checks the model alone, on about so many edges, if the cohort has twice as many.
_BRIEF_EDGES, _FEWEST_BRIEF = 2**18, 16


def _on_this_machine(problem: Problem) -> Problem:
    """A run may be opened where its GPU, its optional backend or its many cores are lacking."""
    settings = problem.settings
    own = settings.device == "cpu" and settings.backend in ("numba", "torch")
    backend = settings.backend if own else "auto"
    threads = min(settings.threads or 1, usable_cores())
    return replace(
        problem, settings=replace(settings, device="cpu", backend=backend, threads=threads)
    )


def _pieces(problem: Problem, subjects: Tensor) -> tuple[Tensor, ...]:
    return subjects.split(max(1, _PIECE // len(problem.cohort.regions) ** 2))


def _measures_of(problem: Problem) -> FamilyMeasures:
    return FamilyMeasures(problem.cohort.regions, problem.family, problem.cohort.directed)


def brief_count(problem: Problem) -> int | None:
    """How many subjects the report checks, or None if the whole of `Fit.checks` is cheap."""
    pairs = len(problem.blocks.cell)
    if len(problem.cohort) * pairs <= 2 * _BRIEF_EDGES:
        return None
    return max(_FEWEST_BRIEF, _BRIEF_EDGES // pairs)


def checked_subjects(problem: Problem, most: int | None = None) -> Tensor:
    order = problem.design.traits[0].values.argsort(stable=True)
    count = min(most or len(order), len(order))
    count = min(count, max(_FEWEST, _MOST_WORK // len(problem.cohort.regions) ** 3))
    return order[torch.linspace(0, len(order) - 1, count).round().long()].sort().values


def _seen_edges(problem: Problem, subjects: Tensor) -> Tensor:
    """Those rows of `problem.edges()`, without a copy of the rest."""
    edges = to_pairs(problem.cohort.networks[subjects], problem.cohort.directed)
    hidden = problem.held_out
    return edges if hidden is None else edges.masked_fill_(hidden[subjects], torch.nan)


def observed_measures(problem: Problem, subjects: Tensor | None = None) -> pd.DataFrame:
    """A row for each subject and a column for each measure, from the edges that the fit saw."""
    subjects = torch.arange(len(problem.cohort)) if subjects is None else subjects
    measures, index = _measures_of(problem), problem.cohort.traits.index[subjects.numpy()]
    pieces = (_seen_edges(problem, some) for some in _pieces(problem, subjects))
    values = [
        measures(problem.family.working(own).nan_to_num(), (~own.isnan()).float()) for own in pieces
    ]
    return pd.DataFrame(torch.cat(values).numpy(), index, measures.names)


def replicate(
    problem: Problem, source: CohortPredictive, rng: np.random.Generator, most: int | None = None
) -> Tensor:
    """The measures of replicate networks, [replicates, checked subjects, measures].

    A replicate lacks the edges that its subject lacks: those not observed, or held out.
    """
    measures, found = _measures_of(problem), []
    for some in _pieces(problem, checked_subjects(problem, most)):
        seen = (~_seen_edges(problem, some).isnan()).float()
        each = source.replicates(some, REPLICATES, rng)
        masked = (values.mul_(seen) for values in each)
        found.append(torch.stack([*in_threads(partial(measures, seen=seen), masked)]))
    return torch.cat(found, 1)


@torch_settings()
def predictive_checks(posterior: Posterior) -> pd.DataFrame:
    """The table of `Fit.checks`."""
    here = _on_this_machine(posterior.problem)
    baseline = fit_baseline(here, warmup=_BASELINE_WARMUP, draws=_BASELINE_DRAWS)
    with torch_threads(min(here.settings.threads or 1, torch.get_num_threads())):
        return check_table(posterior.problem, {"model": posterior.predictive, "baseline": baseline})


def check_table(
    problem: Problem, sources: dict[str, CohortPredictive], most: int | None = None
) -> pd.DataFrame:
    rng = np.random.default_rng([problem.settings.seed, *b"checks"])
    some, trait, tables = checked_subjects(problem, most), problem.design.traits[0], []
    observed, x = observed_measures(problem, some), trait.values[some].numpy()
    for name, source in sources.items():
        replicates = replicate(problem, source, rng, most).numpy()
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
                "x": np.array(trait.levels)[x.astype(int)] if trait.levels else x,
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
