"""The paper's simulation study, with its model and its settings. See docs/paper.md."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch import Cohort
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.cohort.simulation import simulate_study
from nrr_torch.results.held_out import score_held_out
from nrr_torch.run.prepare import prepare
from scripts.battery.paper import SEEDS, paper_settings, predictions, score_row, score_table
from scripts.battery.study import Row, Study, titled

_KAPPA = 0.01
_PAPER_AUC = {"model": 0.91, "baseline": 0.82}


def _variable_pairs_in_half(cohort: Cohort, seed: int) -> Tensor:
    """A mask of the 28% of pairs that vary most, in two of the four networks at each trait."""
    edges = to_pairs(cohort.networks)
    subjects, pairs = edges.shape
    imbalance = (2 * edges.sum(0) - subjects).abs()
    variable_pairs = imbalance.argsort(stable=True)[: round(0.28 * pairs)]
    rng = np.random.default_rng(seed)
    trait = cohort.traits["x"].to_numpy()
    hidden = torch.zeros(subjects, pairs, dtype=torch.bool)
    for value in np.unique(trait):
        for subject in rng.choice(np.flatnonzero(trait == value), 2, replace=False):
            hidden[subject, variable_pairs] = True
    return to_matrices(hidden)


@cache
def _true_probabilities(cohorts: int) -> Tensor:
    """Each subject's edge probabilities under the generator, from cohorts that are not fitted."""
    return sum(to_pairs(simulate_study(1 + seed).networks) for seed in range(cohorts)) / cohorts


def score_split(seed: int, quick: bool) -> list[Row]:
    """The cohort is fixed, and the seed chooses the networks in which edges are hidden."""
    cohort = simulate_study()
    settings = paper_settings("x", _KAPPA, seed, quick)
    problem = prepare(cohort, settings, _variable_pairs_in_half(cohort, seed))
    truth = SimpleNamespace(fitted=_true_probabilities(20 if quick else 500))
    methods = predictions(problem) | {"true probabilities": truth}
    return [score_row(name, score_held_out(problem, fitted)) for name, fitted in methods.items()]


def report(rows: pd.DataFrame) -> str:
    return titled("The most variable pairs held out", score_table(rows, _PAPER_AUC))


STUDIES = {"paper/simulation": Study(score_split, SEEDS, report)}
