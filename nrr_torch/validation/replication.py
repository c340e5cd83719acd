"""Fit half the subjects, and judge the fit by least squares on the other half."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.folds import split_into_folds, units_by_level
from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError, counted
from nrr_torch.estimates.t_tests import TTests
from nrr_torch.permutation.hypothesis import Hypothesis, at_points, of_contrast, of_term
from nrr_torch.results.analysis import EDGES, Analysis
from nrr_torch.results.effect_map import flipped_squares, random_signs
from nrr_torch.results.findings import FDR
from nrr_torch.results.prediction import Interval
from nrr_torch.run.prepare import prepare

# Subjects, or groups, that each level needs in each half.
_FEWEST = 2
# A half's squared effects must exceed their noise by so many sds for `error` to divide by them.
_LEAST_SIGNAL = 3
# Patterns of signs that give that sd.
_FLIPS = 200
_SLOPES = {"rise": 1, "higher": 1, "fall": -1, "lower": -1}
_TURNS = {"rise and fall": 1, "fall and rise": -1}


class Measures(NamedTuple):
    """How one half's answers hold up in the other. NaN is not available."""

    findings: int
    other_sign: float
    error: float
    coverage: float


def choose_half(whole: Problem, number: int) -> np.ndarray:
    """The subjects to fit, bool [subjects]: whole groups, and about half of each level."""
    group = whole.layout.group
    units = np.arange(len(whole.cohort)) if group is None else group.numpy()
    noun = "subject" if group is None else "group"
    traits = list(whole.design.by_name.values())
    categorical = [trait for trait in traits if trait.levels]
    for trait in categorical:
        units_per_level = units_by_level(units, trait.values.numpy()).sum(1)
        fewest = int(units_per_level.min())
        if fewest < 2 * _FEWEST:
            rarest = trait.levels[units_per_level.argmin()]
            raise NrrError(
                f"The level {rarest!r} of {trait.name!r} has only "
                f"{counted(fewest, noun)}, and a replication needs {_FEWEST} in each half. Merge "
                "it with another level, or leave its subjects out with --exclude (exclude= in "
                "nrr.load)."
            )
    rng = np.random.default_rng([whole.settings.seed, number, *b"replication"])
    folds = split_into_folds(units, traits, 2, rng, fewest_per_level=_FEWEST)
    if folds is None:
        raise NrrError(
            f"No halves were found that each have {_FEWEST} {noun}s of every level of "
            f"{' and '.join(repr(trait.name) for trait in categorical)}. Merge rare levels."
        )
    return folds == 1


def prepare_half(
    whole: Problem, settings: Settings, number: int, learn: bool = False
) -> tuple[Problem, np.ndarray]:
    """The problem of one replication, and its subjects. Halves that cannot serve are refused."""
    fitted = choose_half(whole, number)
    settings = replace(settings, seed=settings.seed + number)
    fault = (
        f"These {len(fitted)} subjects are too few for a replication, which takes them in halves."
    )
    try:
        half = prepare(whole.cohort.subset(fitted), settings, learn=learn, refit=True)
    except NrrError as error:
        raise NrrError(f"{fault} In one half: {error}") from error

    any_edge = torch.from_numpy(np.random.default_rng([*b"probe"]).normal(size=(len(fitted), 1)))
    for contrast in half.contrasts:
        change = _change(whole, contrast)
        if any(np.isnan(change.test(any_edge, side).effect[0]) for side in (fitted, ~fitted)):
            raise NrrError(
                f"{fault} In one half, least squares cannot estimate the effect of {contrast} and "
                "its variance. Adjust for less, or leave out --replications (replications=)."
            )
    return half, fitted


class _Question(NamedTuple):
    """A weighted sum of the slopes of a hypothesis's functions."""

    hypothesis: Hypothesis
    weights: Tensor  # [functions]

    def test(self, edges: Tensor, subjects: np.ndarray, robust: bool = False) -> TTests:
        """Its t-test on each edge, among the `subjects` in a mask."""
        kept = torch.from_numpy(subjects)
        return self.hypothesis.of_subjects(kept).t_tests(edges[kept], self.weights, robust)

    def null_sd(self, edges: Tensor, subjects: np.ndarray) -> float:
        """The sd of the sum of the squared effects if there are none, however edges correlate."""
        kept = torch.from_numpy(subjects)
        scores = self.hypothesis.of_subjects(kept).cluster_errors(edges[kept], self.weights).scores
        signs = random_signs(_FLIPS, len(scores), np.random.default_rng(0))
        return float(flipped_squares(scores, signs).std())


def _change(whole: Problem, contrast: Contrast) -> _Question:
    """The curve's change from the contrast's first point to its last."""
    points = at_points(whole, contrast)
    return _Question(of_term(whole, contrast.name), points[:, -1] - points[:, 0])


def _bend(whole: Problem, contrast: Contrast) -> _Question:
    """How far the curve's inner points lie above its two ends."""
    points = at_points(whole, contrast)
    weights = points[:, 1:-1].mean(1) - points[:, [0, -1]].mean(1)
    return _Question(of_term(whole, contrast.name), weights)


class _Answer(NamedTuple):
    """What one method says of the pairs, from the fitted half. The fields are as in `judge`."""

    effects: Interval
    found: np.ndarray
    agreement: np.ndarray


def judge(
    effects: Interval, found: np.ndarray, agreement: np.ndarray, other: TTests, null_sd: float
) -> Measures:
    """How one half's `effects` and findings hold up in the `other` half.

    `agreement` [pairs] is positive where the other half has the sign that a finding claims. Only
    edges that have an estimate in both halves are judged. `null_sd` is the other half's
    `_Question.null_sd`.
    """
    judged = agreement[found & ~np.isnan(agreement)]
    other_sign = float(np.mean(judged < 0)) if len(judged) else np.nan

    in_both = ~np.isnan(effects.mean + other.effect)
    mean, low, high = (values[in_both] for values in effects)
    effect = other.effect[in_both]
    variance = other.variance[in_both]
    # The other half's own noise is taken off both sums of squares.
    signal = np.sum(effect**2 - variance)
    missed = np.sum((effect - mean) ** 2 - variance)
    error = float(missed / signal) if signal > _LEAST_SIGNAL * null_sd else np.nan

    towards_other = np.where(effect > mean, high - mean, mean - low)
    reach = np.hypot(towards_other, other.half_width()[in_both])
    coverage = float(np.mean(abs(effect - mean) <= reach)) if in_both.any() else np.nan
    return Measures(int(found.sum()), other_sign, error, coverage)


def compare(whole: Problem, fitted: np.ndarray, analysis: Analysis) -> Iterator[dict[str, Any]]:
    """For each contrast, a row for the fit of these subjects and one for each rival."""
    edges = whole.working_edges
    for contrast in analysis.contrasts:
        change = _change(whole, contrast)
        # A sum over the edges would add up any bias of their variances, so these are robust.
        other = change.test(edges, ~fitted, robust=True)
        null_sd = change.null_sd(edges, ~fitted)

        table = analysis.tables.findings(contrast, EDGES, FDR)
        agreement = table["shape"].map(_SLOPES).to_numpy(float) * other.effect
        turns = table["shape"].map(_TURNS)
        if turns.notna().any():
            other_bend = _bend(whole, contrast).test(edges, ~fitted).effect
            agreement = np.where(turns.isna(), agreement, turns * other_bend)
        effects = analysis.tables.reported(contrast, EDGES)
        interval = Interval(effects.working.numpy(), *effects.working_interval.numpy())
        answers = {"model": _Answer(interval, table["found"].to_numpy(), agreement)}

        straight = _Question(of_contrast(whole, contrast), torch.ones(1))
        answers["regression"] = _rival_answer(straight.test(edges, fitted), other)
        if change.hypothesis.curve:
            answers["curved regression"] = _rival_answer(change.test(edges, fitted), other)

        # All are judged on the same edges.
        lacking = np.any([np.isnan(answer.effects.mean) for answer in answers.values()], 0)
        other = other._replace(effect=np.where(lacking, np.nan, other.effect))
        for method, answer in answers.items():
            names = {"trait": contrast.name, "contrast": contrast.label, "method": method}
            measures = judge(*answer, other, null_sd)
            yield names | {"subjects": int(fitted.sum())} | measures._asdict()


def _rival_answer(tests: TTests, other: TTests) -> _Answer:
    signs = tests.found(FDR)
    half_width = tests.half_width()
    interval = Interval(tests.effect, tests.effect - half_width, tests.effect + half_width)
    return _Answer(interval, found=signs != 0, agreement=signs * other.effect)


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Means over the replications. The share of the other sign is that among all their findings.

    An error that most replications lack would come from the luckiest, so it is left out.
    """
    judged = table["findings"] * table["other_sign"].notna()
    table = table.assign(judged=judged, other_sign=table["other_sign"] * judged)
    by_method = table.groupby(["trait", "contrast", "method"], sort=False)
    means = by_method[["subjects", *Measures._fields]].mean()
    means["other_sign"] = by_method["other_sign"].sum() / by_method["judged"].sum()
    means["error"] = means["error"].where(2 * by_method["error"].count() > by_method.size())
    return means.assign(replications=by_method.size()).reset_index()
