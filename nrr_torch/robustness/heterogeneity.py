"""Whether each level of a column, such as each site, shows the effect that the others show.

For each level, the effect is estimated without it and turned into decoding weights. Every scan is
then scored by weights that never saw it, and the scores are regressed on the trait: within the
level, and among the rest. If the effect is the same, so are the two slopes.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import stdtr, stdtrit
from torch import Tensor

from nrr_torch.cohort.folds import split_into_folds
from nrr_torch.cohort.trait import Trait, check_codes, check_columns, read_trait
from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError, listing
from nrr_torch.estimates.algebra import span, with_intercept
from nrr_torch.estimates.generalised import regress_on
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.models.discriminant import Discriminant
from nrr_torch.permutation.hypothesis import Hypothesis, of_contrast
from nrr_torch.results.analysis import Analysis
from nrr_torch.results.effect_map import clusters_of

_FOLDS = 5
_MOST_LEVELS = 100
FEWEST_CLUSTERS = 15
# A scan that lacks so much of the effect's weight is scored as if it lacked only this much.
_LEAST_SEEN = 0.2


class _Slope(NamedTuple):
    """Of the scores on the trait, in some of the scans."""

    value: float
    variance: float
    freedom: float


def table(analysis: Analysis, contrast: Contrast, by: str) -> pd.DataFrame:
    """One contrast's rows of `Fit.heterogeneity`."""
    if not isinstance(by, str):
        raise NrrError(f"Give the name of one column, such as 'site', not {by!r}.")
    key = "heterogeneity", contrast, by
    return analysis.tables.kept(key, lambda: _table(analysis.problem, contrast, by))


def _table(problem: Problem, contrast: Contrast, by: str) -> pd.DataFrame:
    from scipy.stats import false_discovery_control

    levels = _read_levels(problem, contrast, by)
    members = levels.values == torch.arange(len(levels.levels))[:, None]  # [levels, scans]
    hypothesis = of_contrast(problem, contrast).given(members.double())
    scores = _held_out_scores(problem, hypothesis, levels, members)

    people = problem.groupings[-1].codes if problem.groupings else torch.arange(len(scores))
    rows = [
        {"level": name, "subjects": len(people[in_level].unique())}
        | _against_others(*_slopes(hypothesis, of_level, in_level))
        for name, in_level, of_level in zip(levels.levels, members, scores.T, strict=True)
    ]
    result = pd.DataFrame(rows)
    tested = result["p"].dropna()
    # The least of Benjamini and Hochberg's q is Simes's p for all the levels together.
    result["p_differ"] = false_discovery_control(tested).min() if len(tested) else np.nan
    return result


def _read_levels(problem: Problem, contrast: Contrast, by: str) -> Trait:
    cohort = problem.cohort
    check_columns(cohort, [by])
    if by in contrast.given():
        raise NrrError(
            f"{by!r} is the trait itself, which does not vary within its own levels. Give a "
            "column such as the site."
        )
    check_codes(cohort, [by], as_levels=[by])
    levels = read_trait(cohort, by, categorical=True)
    if len(levels.levels) > min(_MOST_LEVELS, len(cohort) // 4):
        raise NrrError(
            f"{by!r} has {len(levels.levels)} values ({listing(levels.levels, 4)}), too many to "
            "be levels that each show the effect. Cut it into a few bands, or fit an interaction."
        )
    return levels


def _held_out_scores(
    problem: Problem, hypothesis: Hypothesis, levels: Trait, members: Tensor
) -> Tensor:
    """Each scan's score [scans, levels], on the effect without that level and without its fold."""
    cluster = clusters_of(hypothesis)
    if cluster.max() + 1 < FEWEST_CLUSTERS:
        raise NrrError(
            f"There are {int(cluster.max()) + 1} independent people or groups, and telling levels "
            f"apart needs at least {FEWEST_CLUSTERS}."
        )
    others = with_intercept(hypothesis.others)
    edges = problem.working_edges
    seen = ~edges.isnan()
    residuals = least_squares(edges, span(others)).standardised().residuals

    trait = Trait("", hypothesis.functions[0])
    rng = np.random.default_rng([problem.settings.seed, *b"heterogeneity"])
    fold = torch.tensor(split_into_folds(cluster.numpy(), [levels, trait], _FOLDS, rng))
    has_edges = seen.any(1)
    scores = torch.full(members.T.shape, torch.nan)
    for number in fold.unique():
        training = (fold != number) & has_edges
        held_out = (fold == number) & has_edges
        regression = regress_on(
            residuals[training],
            trait.values[training, None],
            span(others[training]),
            cluster[training],
            problem.device,
        )
        discriminant = Discriminant(regression, problem.layout.regions, problem.layout.directed)
        estimates = _without_each(discriminant, regression.contrasts[:, 0], members[:, training])
        effects, weights = discriminant.of(estimates)
        of_pairs = (effects * weights).T
        share_seen = seen[held_out].float() @ of_pairs / of_pairs.sum(0).clamp(min=1e-30)
        of_scans = residuals[held_out] @ (weights / regression.unit).T
        scores[held_out] = of_scans / share_seen.clamp(min=_LEAST_SEEN)
    return scores


def _without_each(discriminant: Discriminant, contrast: Tensor, members: Tensor) -> Tensor:
    """The estimates without each level [levels, pairs], scaled to be as noisy as those of all."""
    estimates = discriminant.estimates
    weights = (contrast * ~members).float()
    share = weights.square().sum(1, keepdim=True)
    return (weights @ estimates.residuals + share * estimates.coefficients) / (share + 1e-12).sqrt()


def _slopes(hypothesis: Hypothesis, scores: Tensor, in_level: Tensor) -> tuple[_Slope, _Slope]:
    """The scores' slopes within a level, and among the rest."""
    function = hypothesis.functions[0]
    divided = torch.stack([function * in_level, function * ~in_level])
    slopes = []
    for weights in torch.eye(2):
        tests = hypothesis._replace(functions=divided).t_tests(scores[:, None], weights, True)
        slopes.append(_Slope(tests.effect[0], tests.variance[0], tests.freedom[0]))
    own, others = slopes
    # The rest's scans score each other, so what two of them share by chance counts twice.
    return own, others._replace(variance=2 * others.variance)


def _against_others(own: _Slope, others: _Slope) -> dict[str, float]:
    """The ratio of the two slopes with Fieller's interval, if the others' is clearly positive."""
    variance = own.variance + others.variance
    freedom = variance**2 / (own.variance**2 / own.freedom + others.variance**2 / others.freedom)
    t = stdtrit(freedom, 0.975)
    # A ratio r is kept if (own - r others)^2 <= t^2 (own.variance + r^2 others.variance).
    square = others.value**2 - t**2 * others.variance
    slope = low = high = np.nan
    if others.value > 0 and square > 0:
        middle = own.value * others.value / square
        half_width = np.sqrt(middle**2 - (own.value**2 - t**2 * own.variance) / square)
        slope = own.value / others.value
        low = middle - half_width
        high = middle + half_width
    return {
        "slope": slope,
        "low": low,
        "high": high,
        "p": 2 * stdtr(freedom, -abs(own.value - others.value) / np.sqrt(variance)),
        "z": own.value / np.sqrt(own.variance),
        "z_others": others.value / np.sqrt(others.variance),
    }


def carrier(rows: pd.DataFrame) -> str | None:
    """The level without which the rest show no effect, if the levels differ."""
    if rows["z_others"].isna().all() or not rows["p_differ"].iloc[0] <= 0.05:
        return None
    weakest = rows.loc[rows["z_others"].idxmin()]
    return weakest["level"] if weakest["z_others"] < 1.645 else None
