"""Who drives a result, and what remains of it under two checks.

Leaving one person out of a regression has a closed form, so nothing is refitted for that.
"""

import warnings
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrWarning, listing
from nrr_torch.estimates.algebra import column_means
from nrr_torch.estimates.t_tests import TTests
from nrr_torch.permutation.hypothesis import Hypothesis, of_contrast
from nrr_torch.results.analysis import EDGES, Analysis
from nrr_torch.results.effect_map import EffectMap, clusters_of
from nrr_torch.results.findings import FDR
from nrr_torch.run.driver import fit_in_memory
from nrr_torch.run.prepare import prepare

# "The few" are one in so many people or groups, and at least one.
_ONE_IN = 20
_MOST_FEW = 10
AS_FITTED = "as fitted"
WITHOUT_FEW = "without the most influential"
MEAN_EDGE = "adjusted for the mean edge"
_UP = ("rise", "higher")
_DOWN = ("fall", "lower")


def table(analysis: Analysis) -> pd.DataFrame:
    """The table of `Fit.influence`."""
    of_contrasts = [of_people(analysis, contrast) for contrast in analysis.contrasts]
    ids = of_contrasts[0].index.append([rows.index for rows in of_contrasts[1:]])
    return analysis.stacked(lambda contrast: of_people(analysis, contrast)).set_axis(ids)


def of_people(analysis: Analysis, contrast: Contrast) -> pd.DataFrame:
    """One contrast's influence of each subject or group, by id."""
    key = "influence", contrast
    return analysis.tables.kept(key, lambda: _of_people(analysis, contrast))


def _of_people(analysis: Analysis, contrast: Contrast) -> pd.DataFrame:
    problem = analysis.problem
    effect_map = EffectMap.of(problem, contrast)
    errors = effect_map.errors
    # Standard errors that follow the floored sds, so that no rare edge counts for too much.
    errors_in_sds = errors.scores.norm(dim=0) / effect_map.sd
    standard_error = effect_map.sd * errors_in_sds.square().mean().sqrt()
    losses = errors.scores.mul_(errors.inflation).div_(standard_error)

    z = errors.effect / standard_error
    found = _signs_found(analysis, contrast)[effect_map.pairs]
    direction = found if found.any() else z
    columns = {
        "influence": (losses.norm(dim=1) / len(z) ** 0.5).numpy(),
        "support": (losses @ direction / (z @ direction)).numpy(),
    }
    return pd.DataFrame(columns, _cluster_ids(problem, of_contrast(problem, contrast)), dtype=float)


def _cluster_ids(problem: Problem, hypothesis: Hypothesis) -> pd.Index:
    traits = problem.cohort.traits
    for grouping in problem.groupings:
        if grouping.codes is hypothesis.group:
            first_scans = np.unique(grouping.codes.numpy(), return_index=True)[1]
            return pd.Index(traits[grouping.name].iloc[first_scans])
    return traits.index


def _signs_found(analysis: Analysis, contrast: Contrast) -> Tensor:
    """1 for each edge that is found to rise, -1 for each that falls, and else 0, [pairs]."""
    shape = analysis.tables.findings(contrast, EDGES, FDR)["shape"]
    return torch.tensor(shape.isin(_UP).to_numpy(float) - shape.isin(_DOWN).to_numpy(float)).float()


class _Check(NamedTuple):
    """Another way to analyse the cohort."""

    name: str
    kept: Tensor  # the scans that stay, bool
    confound: Tensor | None = None  # one more  [scans]
    left_out: str = ""  # the ids of those who go


def _checks(problem: Problem, influence: pd.Series, edges: Tensor, cluster: Tensor) -> list[_Check]:
    few = np.argsort(-influence.to_numpy())[: np.clip(len(influence) // _ONE_IN, 1, _MOST_FEW)]
    everyone = torch.ones(len(edges), dtype=torch.bool)
    # Each edge is measured from its own mean, or a scan's missing edges would move it.
    usual = column_means(edges)
    mean_edge = torch.stack([(scan - usual).nanmean() for scan in edges]).nan_to_num().double()
    mean_edge *= mean_edge.abs().max() > 1e-5 * problem.scale.spread  # else it is rounding
    others = ~torch.isin(cluster, torch.from_numpy(few))
    return [
        _Check(AS_FITTED, everyone),
        _Check(WITHOUT_FEW, others, left_out=listing(influence.index[few])),
        _Check(MEAN_EDGE, everyone, mean_edge if mean_edge.any() else None),
    ]


def sensitivity_table(analysis: Analysis, refit: bool) -> pd.DataFrame:
    """The table of `Fit.sensitivity`."""
    return analysis.stacked(lambda contrast: sensitivity(analysis, contrast, refit))


def sensitivity(analysis: Analysis, contrast: Contrast, refit: bool = False) -> pd.DataFrame:
    """One contrast's rows of `Fit.sensitivity`."""
    problem = analysis.problem
    influence = of_people(analysis, contrast)["influence"]
    edges = problem.working_edges
    hypothesis = of_contrast(problem, contrast)
    checks = _checks(problem, influence, edges, clusters_of(hypothesis))
    signs = _signs_found(analysis, contrast)

    tests = [_tests_under(check, hypothesis, edges) for check in checks]
    passing = np.stack([of_check.found(FDR) for of_check in tests])
    along = np.nan_to_num([of_check.effect for of_check in tests]) * signs.numpy()
    whole = along[0].sum() if signs.any() else np.nan
    rows = pd.DataFrame(
        {
            "check": [check.name for check in checks],
            "rises": (passing > 0).sum(1),
            "falls": (passing < 0).sum(1),
            "remaining": along.sum(1) / whole,
            "left_out": [check.left_out for check in checks],
        }
    )
    if not refit:
        return rows
    return rows.join(pd.DataFrame(_refitted_counts(analysis, contrast, one) for one in checks))


def _tests_under(check: _Check, hypothesis: Hypothesis, edges: Tensor) -> TTests:
    """Each edge's own robust t-test."""
    if check.confound is not None:
        hypothesis = hypothesis.given(check.confound[None])
    if not check.kept.all():
        edges = edges[check.kept]
    return hypothesis.of_subjects(check.kept).t_tests(edges, torch.ones(1), robust=True)


def _refitted_counts(analysis: Analysis, contrast: Contrast, check: _Check) -> dict[str, int]:
    """The rises and the falls that the model finds under a check."""
    problem = analysis.problem
    if check.confound is not None or not check.kept.all():
        cohort = copy(problem.cohort)
        settings = replace(problem.settings, draws=None, thin=None, max_sweeps=None, kappa=None)
        if check.confound is not None:
            cohort.traits = cohort.traits.assign(**{MEAN_EDGE: check.confound.numpy()})
            settings = replace(settings, adjust=(*settings.adjust, MEAN_EDGE))
        position = problem.contrasts.index(contrast)
        with warnings.catch_warnings(action="ignore", category=NrrWarning):
            analysis = fit_in_memory(prepare(cohort.subset(check.kept), settings, refit=True))
        contrast = analysis.contrasts[position]
    signs = _signs_found(analysis, contrast)
    return {"refit_rises": int((signs > 0).sum()), "refit_falls": int((signs < 0).sum())}
