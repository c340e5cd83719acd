"""Simulation-based calibration (Talts et al. 2018) on a small cohort.

Each replicate draws a truth from the prior and edges from that truth, and is then fitted from the
sampler's ordinary start. If the draws are from the posterior, the truth's rank among them is
uniform. The replicates run side by side, as chains with edges of their own.
"""

import argparse

import numpy as np
import pandas as pd
import torch
from scipy import stats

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

SUBJECTS, REGIONS, DRAWS, BINS = 16, 8, 19, 10


def quantities(problem: Problem, model: Constants, state: State, signs: torch.Tensor) -> dict:
    """Identified quantities, each [replicates]."""
    low, middle, high = torch.cat(
        list(model_of(problem).expected(state.tensors(), {"x": problem.contrasts[0].points[::2]}))
    ).unbind(1)
    predictor = model.predictor(state).values()
    return {
        "log-likelihood": torch.nn.functional.logsigmoid(predictor * signs).sum((1, 2)),
        "one subject's edge": predictor[:, 0, 0],
        "an edge's level": middle[:, 5],
        "an edge's effect": (high - low)[:, 5],
        "an edge's bend": (middle - (high + low) / 2)[:, 20],
        "a block's effect": problem.blocks.means(high - low)[:, 1],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=("calibrated", "paper"), default="calibrated")
    for name, default in (("replicates", 200), ("warmup", 600), ("thin", 60), ("seed", 1000)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    regions = pd.DataFrame({"hemisphere": ["left", "right"] * (REGIONS // 2)})
    blank = nrr.Cohort(
        np.zeros((SUBJECTS, REGIONS, REGIONS)), {"x": np.arange(SUBJECTS)}, regions=regions
    )
    problem = prepare(blank, Settings(model=given.model, rank=2, dictionary=3))
    device, replicates = torch.device("cpu"), range(given.replicates)
    model = model_of(problem).constants(device)
    with open_kernels("auto", device, None) as kernels:
        rng = kernels.stream(given.seed + 1, replicates, 0)
        truth = draw_prior(model, rng)
        signs = draw_edges(model, truth, rng)
        kernels.observe(signs)
        starts = [
            starting_state(
                signs[n], Step(model, kernels, kernels.stream(given.seed, range(n, n + 1), 0))
            ).tensors()
            for n in replicates
        ]
        state = model.state(
            {name: torch.cat([each[name] for each in starts]) for name in starts[0]}
        )
        kept = [quantities(problem, model, truth, signs)]
        for number in range(1, given.warmup + DRAWS * given.thin + 1):
            state, _ = sweep(
                state, Step(model, kernels, kernels.stream(given.seed, replicates, number), number)
            )
            if number > given.warmup and (number - given.warmup) % given.thin == 0:
                kept.append(quantities(problem, model, state, signs))
    ties = np.random.default_rng(given.seed)
    for name in kept[0]:
        true, *drawn = (each[name].numpy() for each in kept)
        # An effect can be exactly zero, so a tie takes a random place among its equals.
        ranks = ties.integers((drawn < true).sum(0), (drawn <= true).sum(0), endpoint=True)
        counts = np.bincount(ranks * BINS // (DRAWS + 1), minlength=BINS)
        print(f"{name:20} {counts}  p = {stats.chisquare(counts).pvalue:.3f}")


if __name__ == "__main__":
    main()
