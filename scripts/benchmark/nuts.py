"""Edge effects' effective sample size a second, against NumPyro's NUTS, on MRN-114.

Both samplers run two chains on the same cores for the same time, in turns. NUTS gets a head start:
it begins where the warmed-up Gibbs chains are, with their variances as its first mass matrix.
Neither compiling nor the warm-up is counted.
"""

import os
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.problem import Problem
from nrr_torch.models import model_of
from nrr_torch.models.latent.simulate import draw_prior
from nrr_torch.results.diagnostics import LEAST_MEDIAN_ESS, LEAST_SHARE_OF_EDGES, MOST_RHAT
from nrr_torch.results.mixing import FEWEST_DRAWS, rhat_and_ess
from scripts.benchmark.cohorts import MODELS, mrn114
from scripts.benchmark.measuring import cores, fresh_process, warn_if_busy
from scripts.benchmark.nuts_inputs import Arrays, Inputs, log_density, sites
from scripts.benchmark.sheet import CannotRun, Sheet
from scripts.benchmark.sweeps import Sweeper, problem_of

CHAINS = 2
TURNS = 4
# Gibbs's warm-up, NUTS's, and the seconds for which each samples.
FULL = (3000, 200, 130.0)
QUICK = (300, 60, 2.0)
# Gibbs makes too many draws to keep. Thinning them can only lower its figure.
THIN = 16
KEPT = ("shared", "loadings", "curves")

_chain: Any = None


def _open_chain(number: int, *arguments: Any) -> None:
    """In a chain's own process. JAX sizes its thread pool by the cores that it finds."""
    global _chain
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [sorted(os.sched_getaffinity(0))[number % cores()]])
    from scripts.benchmark.nuts_model import Chain

    _chain = Chain(*arguments, seed=number)


def _call(method: str, *arguments: Any) -> Any:
    return getattr(_chain, method)(*arguments)


def _of_chain(arrays: Arrays, chain: int) -> Arrays:
    return {name: values[chain] for name, values in arrays.items()}


class Nuts:
    """Chains in processes of their own, which go on from Gibbs's."""

    def __init__(self, stack: ExitStack, gibbs: Sweeper, warmup: int) -> None:
        seen = [sites(gibbs.chains, gibbs.warm(1).chains.state) for _ in range(200)]
        spread = {name: np.var([each[name] for each in seen], 0) for name in seen[0]}
        given = Inputs.of(gibbs.problem)
        self._processes = [stack.enter_context(fresh_process()) for _ in range(CHAINS)]
        opening = [
            process.submit(
                _open_chain, n, given, _of_chain(seen[-1], n), _of_chain(spread, n), warmup
            )
            for n, process in enumerate(self._processes)
        ]
        for each in opening:
            each.result()

    def all(self, *call: Any) -> list[Any]:
        return [x.result() for x in [each.submit(_call, *call) for each in self._processes]]


def density_gap(gibbs: Sweeper, nuts: Nuts) -> float:
    """The largest relative gap between the two log densities, at the chains and at prior draws."""
    chains = gibbs.chains
    gaps = []
    streams = (chains.sampler.kernels.stream(1, range(CHAINS), n) for n in range(3))
    for state in (chains.state, *(draw_prior(chains.sampler.model, rng) for rng in streams)):
        for chain, ours in enumerate(log_density(chains, state)):
            gaps.append(
                nuts.all("log_density", _of_chain(sites(chains, state), chain))[0] / ours - 1
            )
    return float(np.abs(gaps).max())


def gibbs_turn(gibbs: Sweeper, seconds: float, draws: list[list[Arrays]]) -> None:
    while seconds > 0:
        cost = gibbs.sweep(THIN) * THIN
        seconds -= cost
        state = {name: getattr(gibbs.chains.state, name).numpy().copy() for name in KEPT}
        for chain, chain_draws in enumerate(draws):
            chain_draws.append(_of_chain(state, chain) | {"seconds": np.array(cost)})


def stacked(draws: list[list[Arrays]]) -> Arrays:
    """[chains, draws, ...], as far as the shortest chain goes."""
    count = min(map(len, draws))
    return {
        x: np.array([[each[x] for each in chain_draws[:count]] for chain_draws in draws])
        for x in draws[0][0]
    }


def edge_effects(problem: Problem, draws: Arrays) -> Tensor:
    """The package's own effects, from the trait's 10th percentile to its 90th."""
    flat = {name: torch.from_numpy(draws[name]).flatten(0, 1) for name in KEPT}
    pieces = model_of(problem).expected(
        flat, {problem.settings.trait: problem.contrasts[0].points[[0, -1]]}
    )
    return torch.cat([x[:, 1] - x[:, 0] for x in pieces]).unflatten(0, draws["seconds"].shape)


def judge(sheet: Sheet, name: str, effects: Tensor, seconds: float) -> tuple[float, float]:
    """The median edge's effective sample size a second: pooled, and summed over single chains."""
    rhat, ess = rhat_and_ess(effects)
    alone = np.median(sum(rhat_and_ess(chain[None])[1] for chain in effects))
    over = np.mean(~(rhat <= MOST_RHAT))
    median = np.median(ess)
    converged = over <= 1 - LEAST_SHARE_OF_EDGES and median >= LEAST_MEDIAN_ESS
    verdict = "converged" if converged else "NOT CONVERGED, so its ESS is only a rough guide"
    sheet.note(f"{name}: {CHAINS} x {effects.shape[1]:,} draws in {seconds:.0f} s; {verdict}")
    sheet.show("R-hat of the edges", rhat, "")
    sheet.show(f"edges with R-hat above {MOST_RHAT}", over * 100, "%")
    sheet.show("ESS of the edges", ess, "")
    sheet.show("median ESS a second", median / seconds, "")
    sheet.show("the same with each chain judged alone", alone / seconds, "")
    return median / seconds, alone / seconds


def run(sheet: Sheet, quick: bool) -> None:
    if not (find_spec("numpyro") and find_spec("jax")):
        raise CannotRun("This row needs two more libraries: pip install numpyro jax")
    sweeps, iterations, seconds = QUICK if quick else FULL
    problem = problem_of(mrn114(quick), chains=CHAINS, **MODELS["paper's model"])
    draws: dict[str, list[list[Arrays]]] = {
        x: [[] for _ in range(CHAINS)] for x in ("Gibbs", "NUTS")
    }
    with ExitStack() as stack:
        gibbs = Sweeper(stack, problem)
        sheet.show(f"Gibbs's warm-up, {sweeps:,} sweeps", gibbs.sweep(sweeps) * sweeps, "s")
        nuts = Nuts(stack, gibbs, iterations)
        gap = density_gap(gibbs, nuts)
        sheet.show("relative gap between the log densities", gap, "")
        if not gap < 1e-5:
            raise AssertionError("The two samplers do not have the same model.")
        sheet.show(
            f"NUTS's further warm-up, {iterations} iterations", max(nuts.all("warm_up")), "s"
        )
        for _ in range(TURNS):
            gibbs_turn(gibbs, seconds / TURNS, draws["Gibbs"])
            for chain_draws, more in zip(
                draws["NUTS"], nuts.all("sample", seconds / TURNS), strict=True
            ):
                chain_draws += more
    warn_if_busy()

    kept = {name: stacked(each) for name, each in draws.items()}
    if kept["NUTS"]["seconds"].shape[1] < FEWEST_DRAWS:
        raise CannotRun(f"NUTS made too few draws in {seconds:.0f} s to be judged.")
    effects = {name: edge_effects(problem, each) for name, each in kept.items()}
    ours, theirs = (judge(sheet, x, effects[x], kept[x]["seconds"].sum(1).mean()) for x in kept)
    facts = kept["NUTS"]
    sheet.show("gradients for each draw", facts["steps"], "")
    sheet.show("one gradient", facts["seconds"].sum() / facts["steps"].sum() * 1e3, "ms")
    sheet.show("mean acceptance", facts["acceptance"].mean(), "")
    sheet.show("divergences", facts["diverged"].sum(), "")
    sheet.note("Gibbs against NUTS")
    means = [each.mean((0, 1)) for each in effects.values()]
    sheet.show("correlation of the edges' mean effects", np.corrcoef(means)[0, 1], "")
    sheet.show("ESS a second", ours[0] / theirs[0], least=20)
    sheet.show("the same with each chain judged alone", ours[1] / theirs[1])
    sheet.note(
        "NUTS cannot express the calibrated model. Its edges' indicators could be summed out, but "
        "not its regions', which are all coupled: that sum has 2^68 terms."
    )
