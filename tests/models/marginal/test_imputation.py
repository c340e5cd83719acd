"""The guesses at unseen edges feed on each other, so must not be amplified."""

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import pair_ends, to_matrices

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::nrr_torch.NrrWarning")]


def test_a_curve_is_recovered_though_the_people_at_its_far_end_lack_most_edges():
    rng = np.random.default_rng(0)
    source, target = pair_ends(24)
    x = rng.lognormal(0, 0.5, 120)
    moves = rng.normal(size=(120, 24, 3)) @ rng.normal(size=(3, 24))
    noise = (moves + moves.swapaxes(1, 2))[:, source, target] / 6**0.5
    slope = 0.3 * rng.normal(size=len(source))
    edges = np.outer(x, slope) + noise + 0.3 * rng.normal(size=noise.shape)
    edges[rng.random(edges.shape) < (x[:, None] / 4).clip(max=0.8)] = np.nan
    cohort = nrr.Cohort(to_matrices(torch.tensor(edges)), {"x": x})
    fit = nrr.fit(cohort, trait="x", chains=2, warmup=50, draws=100, threads=1, progress=False)
    seen = ~np.isnan(edges.T)
    lines = [np.polyfit(x[has], edge[has], 1)[0] for edge, has in zip(edges.T, seen, strict=True)]
    assert np.std(fit.trends()["slope"] - slope) < np.std(lines - slope)
