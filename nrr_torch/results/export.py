"""The draws in ArviZ's form."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.results.effects import EffectsByLevel, effect_draws
from nrr_torch.results.findings import pair_table
from nrr_torch.results.posterior import Posterior

if TYPE_CHECKING:
    from xarray import DataTree


def to_arviz(posterior: Posterior, effects: Mapping[Contrast, EffectsByLevel]) -> "DataTree":
    """A posterior group with `total_log_likelihood`, `edge_effect` and any `block_effect`.

    With several contrasts, the effects have a dimension for them.
    """
    from arviz_base import dict_to_dataset
    from xarray import DataTree

    problem = posterior.problem
    edge_draws = [_every_edge(posterior, contrast, levels) for contrast, levels in effects.items()]
    variables = {
        "total_log_likelihood": posterior.record.draws["log_likelihood"],
        "edge_effect": _by_contrast(edge_draws),
    }
    labels = {"pair": pair_table(problem.cohort)}
    if len(problem.blocks.table):
        block_draws = [levels.blocks.draws for levels in effects.values()]
        variables["block_effect"] = _by_contrast(block_draws)
        labels["block"] = problem.blocks.table

    contrast_axis: dict[str, Any] = {}
    if len(effects) > 1:
        contrast_axis["contrast"] = [str(contrast) for contrast in effects]
    dataset = dict_to_dataset(
        {name: draws.numpy().copy() for name, draws in variables.items()},
        dims={"edge_effect": [*contrast_axis, "pair"], "block_effect": [*contrast_axis, "block"]},
        coords=contrast_axis,
        sample_dims=["chain", "draw"],
        index_origin=0,
        check_conventions=False,
        attrs={"inference_library": "nrr-torch", "model": problem.settings.model},
    )
    for axis, table in labels.items():
        for column in table:
            dataset.coords[f"{axis}_{column}"] = (axis, np.array(table[column].tolist()))
    return DataTree.from_dict({"posterior": dataset})


def _every_edge(posterior: Posterior, contrast: Contrast, effects: EffectsByLevel) -> Tensor:
    """Every edge's draws, [chains, draws, pairs]. Of a large network, only some were kept."""
    if len(effects.edges.judged) == len(posterior.problem.blocks.cell):
        return effects.edges.draws
    return effect_draws(posterior, contrast)


def _by_contrast(draws: list[Tensor]) -> Tensor:
    """The contrasts' draws as [chains, draws, contrasts, items]. One alone gets no such axis."""
    return torch.stack(draws, 2).squeeze(2)
