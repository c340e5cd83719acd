"""Subjects who were not in the fit: their own terms, with the shared ones held at some draws.

Each draw stands in the place of a chain. A new subject shares a group with no one.
"""

from copy import copy
from dataclasses import dataclass

import torch
from torch import Tensor

from nrr_torch.chains.ensemble import split
from nrr_torch.design.problem import Problem
from nrr_torch.design.terms import Design
from nrr_torch.errors import NrrError
from nrr_torch.kernels.choose import open_kernels, usable_cores
from nrr_torch.kernels.protocol import Kernels, Stream
from nrr_torch.models.latent.constants import CalibratedConstants, Constants
from nrr_torch.models.latent.state import State
from nrr_torch.models.latent.step import Step
from nrr_torch.models.latent.sweep import SCHEDULES, sweep
from nrr_torch.models.protocol import Draws

_DRAWS_AT_ONCE = 8
_EDGES_AT_ONCE = 2**24  # draws times subjects times pairs
_TILE = 16  # subjects, as the Numba kernels take them
_STARTING_SPREAD = 0.3  # of a subject's own terms, in their prior's sds
# Each precision within groups, and the one between groups that goes with it.
_BETWEEN_GROUPS = {
    "scatter_precision": "group_scatter_precision",
    "cell_precision": "group_cell_precision",
    "noise_precision": "group_edge_precision",
}


@dataclass(frozen=True, eq=False)
class _DesignAtOthers(Design):
    """A fit's design, at other subjects' traits."""

    values: Tensor  # [functions, subjects]

    @property
    def functions(self) -> Tensor:
        return self.values


def new_subjects_constants(kind: type[Constants], problem: Problem, functions: Tensor) -> Constants:
    """The model for subjects with these functions of the traits, [functions, subjects]."""
    design = _DesignAtOthers(problem.design.terms, problem.design.mixing, functions)
    group = None
    if problem.layout.group is not None and not problem.family.weighted:
        group = torch.arange(functions.shape[1])  # see `without_groups`
    return kind(problem.settings, design, problem.layout._replace(group=group), torch.device("cpu"))


def with_functions(model: Constants, functions: Tensor) -> Constants:
    """The model for drawing as many other subjects. It is far quicker than making one anew."""
    other = copy(model)
    other.functions = model.constant(functions)
    if isinstance(model, CalibratedConstants):
        intercept = model.features[:1]
        other.features = torch.cat([intercept, other.functions])
    return other


def without_groups(draws: Draws) -> dict[str, Tensor]:
    """The draws, with each variance between groups added to the one within them.

    Only a binary edge has no noise of its own to take up its group's part. That part remains, and
    each new subject is a group of one.
    """
    merged = dict(draws)
    if "group_factor_precision" not in draws:
        return merged
    # W scatters with variance 1 by definition, so its wider scatter goes into the loadings.
    factor_sd = (1 + 1 / draws["group_factor_precision"]).sqrt()[..., None]
    merged["loadings"] = draws["loadings"] * factor_sd
    merged["curves"] = draws["curves"] / factor_sd[..., None]
    if "mode_loadings" in draws:
        score_sd = (1 + 1 / draws["group_mode_precision"]).sqrt()[..., None]
        merged["mode_loadings"] = draws["mode_loadings"] * score_sd / factor_sd
    for within, between in _BETWEEN_GROUPS.items():
        if within in draws:
            merged[within] = 1 / (1 / draws[within] + 1 / draws[between])
    if "noise_precision" not in draws:
        return merged
    return {name: values for name, values in merged.items() if not name.startswith("group_")}


def draw_new_subjects(draws: Draws, model: Constants, rng: Stream, spread: float = 1) -> State:
    """Draw each subject's own terms from their prior, with its sds times `spread`."""

    def deviations(precision: Tensor | float, *shape: int) -> Tensor:
        return rng.normal(*shape, model.subjects) * (spread * precision**-0.5)

    terms = {}
    factors = draws["curves"] @ model.functions
    scatter_precision: Tensor | float = 1.0
    centres: Tensor | float = 0.0
    if isinstance(model, CalibratedConstants):
        if model.principal_factors:
            terms["modes"] = deviations(1.0, model.principal_factors)
            factors = factors + (draws["mode_loadings"] @ terms["modes"]).view(factors.shape)
        factors = factors + deviations(1.0, model.dictionary, model.rank)
        terms["factors"] = factors
        cell_means = (draws["block_effects"] @ model.members).mT @ model.functions
        cells = cell_means.shape[1]
        terms["cell_effects"] = cell_means + deviations(draws["cell_precision"][..., None], cells)
        scatter_precision = draws["scatter_precision"][..., None, None]
        centres = draws["centres"][..., None]

    means = (draws["loadings"] @ factors.flatten(2)).unflatten(2, factors.shape[2:]) + centres
    terms["coordinates"] = means + deviations(scatter_precision, model.nodes, model.rank)
    if model.groups:
        edge_effects = deviations(draws["group_edge_precision"][..., None], model.pairs)
        terms["group_edges"] = edge_effects.mT.contiguous()
        terms["group_factors"] = torch.zeros_like(factors)
        terms["group_coordinates"] = torch.zeros_like(means)
    return model.state({**draws, **terms})


def posterior_means(
    kind: type[Constants],
    problem: Problem,
    draws: Draws,
    edges: Tensor,
    functions: Tensor,
    sweeps: int,
    seed: int,
) -> Tensor:
    """New subjects' posterior mean edges [subjects, pairs], as `Predictive.embed` gives them."""
    settings = problem.settings
    draws = without_groups(draws)
    if problem.constants is not None:
        edges = edges.where(problem.constants.isnan(), torch.nan)
    backend = "torch" if (settings.backend, settings.device) == ("torch", "cpu") else "auto"
    threads = min(settings.threads or 1, usable_cores())
    tiles_at_once = _EDGES_AT_ONCE // (_DRAWS_AT_ONCE * edges.shape[1] * _TILE)
    subjects_at_once = max(1, tiles_at_once) * _TILE

    means = []
    for batch, start in enumerate(range(0, len(edges), subjects_at_once)):
        subjects = slice(start, start + subjects_at_once)
        model = new_subjects_constants(kind, problem, functions[:, subjects])
        # Each batch has sweep numbers of its own, and so random numbers of its own.
        sweep_numbers = range(batch * sweeps, (batch + 1) * sweeps)
        with open_kernels(backend, model.device, threads) as kernels:
            kernels.observe(problem.scale.for_kernels(edges[subjects]))
            means.append(problem.working(_mean_edges(kernels, model, draws, sweep_numbers, seed)))
    return torch.cat(means)


def _mean_edges(
    kernels: Kernels, model: Constants, draws: Draws, sweep_numbers: range, seed: int
) -> Tensor:
    """The observed subjects' mean edges [subjects, pairs], over the later half of the sweeps."""
    draw_count = len(draws["shared"])
    kept = sweep_numbers[len(sweep_numbers) // 2 :]
    total = torch.zeros(model.pairs, model.subjects, dtype=torch.float64)
    for chains in split(draw_count, _DRAWS_AT_ONCE):
        held = {name: values[chains.start : chains.stop] for name, values in draws.items()}
        state = draw_new_subjects(held, model, kernels.stream(seed, chains, 0), _STARTING_SPREAD)
        for number in sweep_numbers:
            step = Step(model, kernels, kernels.stream(seed, chains, number + 1))
            state, _ = sweep(state, step, SCHEDULES["new subjects"])
            if number in kept:
                kernels.score(model.predictor(state), total)
    if not total.isfinite().all():
        raise NrrError(
            "The sampler did not stay finite on these networks. Check that their edges are in "
            "the same unit as the fitted ones."
        )
    return (total.T / (draw_count * len(kept))).float()
