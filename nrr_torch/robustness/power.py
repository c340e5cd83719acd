"""What a study of another size would find.

Each simulated study has its own effect, drawn from the pilot's posterior. The pilot's least-squares
map would flatter, since its noise would be taken for an effect.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.errors import NrrError, check_whole, warn
from nrr_torch.estimates.algebra import span, with_intercept
from nrr_torch.estimates.generalised import Regression, regress_on
from nrr_torch.models.future_studies import FutureStudies, Statistics
from nrr_torch.permutation.hypothesis import of_contrast
from nrr_torch.results.analysis import Analysis
from nrr_torch.results.effect_map import clusters_of
from nrr_torch.results.effects import minimum_effects
from nrr_torch.results.findings import FDR, q_values, short_list_q
from nrr_torch.results.prediction import interval_of
from nrr_torch.validation.commentary import Commentary

# Studies that are tested, and those of them that are also sampled, which are evenly spread in the
# size of their effects. The least and the most are then near the ends of a 95% interval.
_TESTED = 190
_SAMPLED = 19
_FEWEST_SUBJECTS = 10
_POWER = 0.8
# The share of the test's level that its dense statistic has. The strongest edge has the rest.
_DENSE_SHARE = 0.75


def checked_sizes(sizes: Any) -> list[int]:
    """The sizes that a user asks about."""
    listed = list(sizes) if isinstance(sizes, Iterable) and not isinstance(sizes, str) else [sizes]
    if not listed:
        raise NrrError("Give at least one number of subjects, as in [100, 400].")
    for size in listed:
        check_whole("A study's size", size, _FEWEST_SUBJECTS)
    return [int(size) for size in listed]


def table(analysis: Analysis, sizes: list[int], progress: bool, contrast: Contrast) -> pd.DataFrame:
    """One contrast's rows of `Fit.power`."""
    problem = analysis.problem
    regression = _straight_regression(analysis, contrast)
    studies = FutureStudies(problem, regression)
    # The change over the contrast that one unit of an estimate stands for  [pairs]
    per_unit = float(regression.mapping()[1, -1]) * regression.unit
    shapes = studies.pilot_effects(_TESTED)
    p = analysis.tables.omnibus(contrast.name).p
    effects = shapes * _has_effect(p)[:, None]
    noise = studies.noise(len(effects))

    people = problem.groupings[-1].count if problem.groupings else len(problem.cohort)
    scales = (torch.tensor(sizes) / people).sqrt()
    passes = [_passes(one, studies.null) for one in studies.statistics(effects, noise, scales)]
    standardised = _standardised_size(analysis, shapes * per_unit)
    least_size = _least_detectable(studies, shapes / standardised[:, None], noise)

    minimum = minimum_effects(problem.scale).of_edge / per_unit.abs()
    chosen = _spread_by_size(effects)
    rows = []
    counted = Commentary(progress).track(range(len(sizes)), len(sizes), "Simulating studies")
    for number in counted:
        scale = scales[number]
        # A study that fails the omnibus test has no findings.
        sampled = chosen[passes[number][chosen]]
        estimates = studies.estimates(scale * effects[sampled], noise[sampled])
        by_study = zip(studies.draws(estimates), studies.z(estimates), strict=True)
        counts = [_count_findings(draws, z, scale * minimum) for draws, z in by_study]
        findings = np.array(counts + [0] * (_SAMPLED - len(counts)))
        rows.append(
            {
                "subjects": sizes[number],
                "omnibus": float(passes[number].double().mean()),
                "findings": int(np.median(findings)),
                "low": findings.min(),
                "high": findings.max(),
                "detectable": least_size / float(scale),
                "ruled_out": float(standardised.quantile(0.95)),
            }
        )
    result = pd.DataFrame(rows)
    if p > FDR:
        _warn_of_null(contrast, p, least_size, result["ruled_out"][0])
    return result


def _straight_regression(analysis: Analysis, contrast: Contrast) -> Regression:
    hypothesis = of_contrast(analysis.problem, contrast)
    edges = analysis.problem.working_edges
    has_edges = ~edges.isnan().all(1)
    hypothesis = hypothesis.of_subjects(has_edges)
    others = span(with_intercept(hypothesis.others))
    return regress_on(edges[has_edges], hypothesis.functions.T, others, clusters_of(hypothesis))


def _has_effect(p: float) -> Tensor:
    """Which of the studies have any effect, evenly spread, if the pilot's omnibus test gave `p`.

    The model's prior has no place for none, and would promise a large study even after pure noise.
    So none has the chance p. With a flat prior for the rest, the effect's size then follows its
    confidence distribution, whose median is as often too high as too low. That chance stops at a
    half, since no pilot can make an effect impossible.
    """
    without_effect = torch.arange(_TESTED + 1) * min(p, 0.5)
    return without_effect.floor().diff() == 0


def _spread_by_size(effects: Tensor) -> Tensor:
    """The positions of `_SAMPLED` studies, each from the middle of an equal share by size."""
    step = len(effects) // _SAMPLED
    return effects.norm(dim=1).argsort(stable=True)[step // 2 :: step]


def _standardised_size(analysis: Analysis, changes: Tensor) -> Tensor:
    """Each draw's root mean square effect, over the edges' root mean square residual sd."""
    sd = torch.from_numpy(analysis.tables.levels[0].residual_sd())
    known = ~sd.isnan()
    return (changes[:, known].norm(dim=1) / sd[known].norm()).clamp(min=1e-12)


def _passes(statistics: Statistics, null: Statistics) -> Tensor:
    """Whether each study passes the omnibus test, as two of its statistics foretell."""
    by_dense = statistics.dense > null.dense.quantile(1 - FDR * _DENSE_SHARE)
    by_edge = statistics.strongest > null.strongest.quantile(1 - FDR * (1 - _DENSE_SHARE))
    return by_dense | by_edge


def _least_detectable(studies: FutureStudies, shapes: Tensor, noise: Tensor) -> float:
    """The standardised size at which effects of these shapes have `_POWER`, at the pilot's size."""
    sizes = torch.logspace(-2.5, 1, 36)
    statistics = studies.statistics(shapes, noise, sizes)
    power = [float(_passes(of_size, studies.null).double().mean()) for of_size in statistics]
    rising = np.maximum.accumulate(power) + 1e-9 * np.arange(len(power))
    return float(np.exp(np.interp(_POWER, rising, sizes.log().numpy())))


def _count_findings(draws: Tensor, z: Tensor, minimum: Tensor) -> int:
    """How many edges a study finds by the rules of a fit, from its draws [draws, pairs] and z."""
    from scipy.stats import false_discovery_control

    support = torch.maximum((draws > minimum).sum(0), (draws < -minimum).sum(0)) / len(draws)
    pep = 1 - support.double().numpy()
    _, low, high = interval_of(draws)
    q = q_values(pep, covers_zero=(low <= 0) & (high >= 0))
    p = 2 * torch.special.ndtr(-z.nan_to_num().abs())
    return int((short_list_q(q, pep, false_discovery_control(p.numpy())) <= FDR).sum())


def _warn_of_null(contrast: Contrast, p: float, least: float, ruled_out: float) -> None:
    warn(
        f"This study shows no effect of {contrast} (omnibus p = {p:.2f}), so the forecast rests "
        f"largely on the prior. It rules out an effect of more than {ruled_out:.2f} sds on the "
        f"typical edge, and had 80% power for one of {least:.2f}. Plan by `detectable`."
    )
