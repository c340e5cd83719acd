"""Simulation-based calibration (Talts et al. 2018) of the latent models, on a small cohort.

Each replicate draws a truth from the prior and edges from that truth, and is then fitted from the
sampler's ordinary start. If the draws are from the posterior, the truth's rank among them is
uniform. A case's replicates run side by side, as chains with edges of their own.
"""

from functools import partial

import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch import Tensor

import nrr_torch as nrr
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.kernels.choose import open_kernels
from nrr_torch.models import model_of
from nrr_torch.models.latent.constants import Constants
from nrr_torch.models.latent.simulate import draw_edges, draw_prior
from nrr_torch.models.latent.start import starting_state
from nrr_torch.models.latent.state import State
from nrr_torch.models.latent.step import Step
from nrr_torch.models.latent.sweep import sweep
from nrr_torch.run.prepare import prepare
from scripts.battery.study import Row, Study, titled

_SUBJECTS = 16
_REGIONS = 8
_WARMUP = 600
_THIN = 60
# A rank among 19 draws has 20 values, two to a bin.
_DRAWS = 19
_BINS = 10

# Each quantity by its name, [replicates].
Quantities = dict[str, Tensor]


def _blank_problem(model: str) -> Problem:
    """The traits, the blocks and the priors. Its edges are placeholders, so go unchecked."""
    regions = pd.DataFrame({"hemisphere": ["left", "right"] * (_REGIONS // 2)})
    networks = np.zeros((_SUBJECTS, _REGIONS, _REGIONS))
    cohort = nrr.Cohort(networks, {"x": np.arange(_SUBJECTS)}, regions=regions)
    return prepare(cohort, Settings(model=model, rank=2, dictionary=3), refit=True)


def _quantities(problem: Problem, constants: Constants, state: State, signs: Tensor) -> Quantities:
    """Functions of the state that the likelihood identifies."""
    points = {"x": problem.contrasts[0].points[::2]}
    expected = torch.cat(list(model_of(problem).expected(state.tensors(), points)))
    low, middle, high = expected.unbind(1)
    predictor = constants.predictor(state).values()
    return {
        "log-likelihood": torch.nn.functional.logsigmoid(predictor * signs).sum((1, 2)),
        "one subject's edge": predictor[:, 0, 0],
        "an edge's level": middle[:, 5],
        "an edge's effect": (high - low)[:, 5],
        "an edge's bend": (middle - (high + low) / 2)[:, 20],
        "a block's effect": problem.blocks.means(high - low)[:, 1],
    }


def _simulate_and_fit(
    problem: Problem, replicates: range, seed: int, warmup: int, thin: int
) -> tuple[Quantities, list[Quantities]]:
    """The true quantities, and those of each draw."""
    device = torch.device("cpu")
    constants = model_of(problem).constants(device)
    with open_kernels("auto", device, None) as kernels:
        rng = kernels.stream(seed + 1, replicates, 0)
        truth = draw_prior(constants, rng)
        signs = draw_edges(constants, truth, rng)
        kernels.observe(signs)

        starts = []
        for replicate in replicates:
            step = Step(
                constants, kernels, kernels.stream(seed, range(replicate, replicate + 1), 0)
            )
            starts.append(starting_state(signs[replicate], step).tensors())
        joined = {name: torch.cat([start[name] for start in starts]) for name in starts[0]}
        state = constants.state(joined)

        true_quantities = _quantities(problem, constants, truth, signs)
        draws = []
        for number in range(1, warmup + _DRAWS * thin + 1):
            step = Step(constants, kernels, kernels.stream(seed, replicates, number), number)
            state, _ = sweep(state, step)
            if number > warmup and (number - warmup) % thin == 0:
                draws.append(_quantities(problem, constants, state, signs))
    return true_quantities, draws


def count_ranks(model: str, replicates: int, seed: int, quick: bool) -> list[Row]:
    """For each quantity and each bin of ranks, the replicates whose truth falls in it."""
    problem = _blank_problem(model)
    if quick:
        truths, draws = _simulate_and_fit(problem, range(10), seed, warmup=5, thin=1)
    else:
        truths, draws = _simulate_and_fit(problem, range(replicates), seed, _WARMUP, _THIN)
    ties = np.random.default_rng(seed)
    rows = []
    for name, truth in truths.items():
        drawn = torch.stack([draw[name] for draw in draws])  # [draws, replicates]
        below = (drawn < truth).sum(0).numpy()
        not_above = (drawn <= truth).sum(0).numpy()
        # An effect can be exactly zero, so a tie takes a random place among its equals.
        ranks = ties.integers(below, not_above, endpoint=True)
        counts = np.bincount(ranks * _BINS // (_DRAWS + 1), minlength=_BINS)
        for number, count in enumerate(counts, 1):
            rows.append({"quantity": name, "bin": number, "replicates": count})
    return rows


def report(rows: pd.DataFrame) -> str:
    counts = rows.pivot_table("replicates", ["seed", "quantity"], "bin", "sum", sort=False)
    table = counts.assign(p=stats.chisquare(counts, axis=1).pvalue)
    return titled("The truth's ranks, and a chi-square test that they are uniform", table)


STUDIES = {
    "sampler/ranks-200": Study(partial(count_ranks, "calibrated", 200), range(1000, 1001), report),
    "sampler/ranks-3000": Study(
        partial(count_ranks, "calibrated", 3000), range(5000, 5001), report
    ),
    "sampler/ranks-paper": Study(partial(count_ranks, "paper", 200), range(1000, 1001), report),
}
