"""Each scan's own value of what was found, for a user's plots."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.errors import NrrError, warn
from nrr_torch.estimates.estimates import floored
from nrr_torch.results.analysis import EDGES, Analysis
from nrr_torch.results.findings import FDR
from nrr_torch.results.prediction import pairs_joining

_MEANS = {"mean_rising": ("rise", "higher"), "mean_falling": ("fall", "lower")}


def scan_scores(analysis: Analysis, a: Any, b: Any) -> pd.DataFrame:
    """The table of `Fit.scan_scores`."""
    if (a is None) != (b is None):
        raise NrrError("Give both ends of the edges, as in fit.scan_scores('frontal', 'parietal').")
    problem = analysis.problem
    contrast = analysis.contrast
    mean = problem.working_edges.nanmean(0)
    edges = problem.working_edges - mean

    def mean_over(pairs: Any) -> np.ndarray:
        """Each edge counts from its own mean, so that a scan's unobserved ones do not move it."""
        return problem.family.shown(edges[:, pairs].nanmean(1) + mean[pairs].nanmean()).numpy()

    columns = {"score": _along(analysis.tables.effects[contrast].edges.working, edges).numpy()}
    shape = analysis.tables.findings(contrast, EDGES, FDR)["shape"]
    for name, shapes in _MEANS.items():
        columns[name] = mean_over(torch.tensor(shape.isin(shapes).to_numpy()))
    subnetworks = analysis.subnetworks()
    for number in subnetworks["component"][subnetworks["found"]]:
        component = analysis.table(EDGES)["component"].to_numpy(float, na_value=np.nan)
        columns[f"subnetwork_{number}"] = mean_over(torch.tensor(component == number))
    if a is not None:
        columns["mean"] = mean_over(pairs_joining(problem.cohort, a, b))

    warn(
        "These values were chosen for following the trait in these very scans. Plot them, but do "
        "not test them or quote their correlation with it: that is circular. nrr decode gives "
        "scores that can be tested."
    )
    traits = problem.cohort.traits[problem.settings.columns]
    values = pd.DataFrame(columns, traits.index, dtype=float)
    renamed = traits.rename(columns={name: f"{name}_trait" for name in columns})
    return pd.concat([renamed, values], axis=1)


def _along(effect: Tensor, edges: Tensor) -> Tensor:
    """Each scan's weighted least-squares multiple of the effect [pairs], from centred edges."""
    weights = effect.float() / floored(edges.square().nanmean(0).sqrt().nan_to_num()).square()
    weights = weights.nan_to_num()
    return edges.nan_to_num() @ weights / ((~edges.isnan()).float() @ (weights * effect.float()))
