"""Fit half the subjects, and judge the fit by least squares on the other half."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError, counted
from nrr_torch.permutation.hypothesis import (
    Hypothesis,
    at_points,
    observed_edges,
    of_contrast,
    of_term,
)
from nrr_torch.results.analysis import EDGES, Analysis
from nrr_torch.results.findings import FDR
from nrr_torch.results.prediction import Interval
from nrr_torch.results.regression import Estimates, regress_edges
from nrr_torch.run.prepare import prepare

# Subjects, or groups, that each level needs in each half.
_FEWEST = 2
_ATTEMPTS = 50
# A half's squared effects must exceed their noise by so many sds for `error` to divide by them.
_LEAST_SIGNAL = 3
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
    group, traits = whole.layout.group, list(whole.design.by_name.values())
    units = np.arange(len(whole.cohort)) if group is None else group.numpy()
    noun, sizes = "subject" if group is None else "group", np.bincount(units)

    def members(codes: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(units, codes == code) > 0 for code in np.unique(codes)])

    needed = np.zeros((0, len(sizes)), bool)
    for trait in (each for each in traits if each.levels):
        needed = np.vstack([needed, own := members(trait.values.numpy())])
        if (fewest := int(own.sum(1).min())) < 2 * _FEWEST:
            raise NrrError(
                f"The level {trait.levels[own.sum(1).argmin()]!r} of {trait.name!r} has only "
                f"{counted(fewest, noun)}, and a replication needs {_FEWEST} in each half. Merge "
                "it with another level, or leave its subjects out with --exclude (exclude= in "
                "nrr.load)."
            )
    # Numbers and the groups' sizes are balanced too, by quarters, but nothing is demanded of them.
    numbers = [sizes[units], *(each.values.numpy() for each in traits if not each.levels)]
    quarters = [members(4 * np.sort(x).searchsorted(x) // len(x)) for x in numbers]
    strata = np.vstack([needed, *quarters, np.ones(len(sizes))]).T
    rng = np.random.default_rng([whole.settings.seed, number, *b"replication"])
    for _ in range(_ATTEMPTS):
        fitted = _minimise(strata, rng)
        if all((needed[:, half].sum(1) >= _FEWEST).all() for half in (fitted, ~fitted)):
            return fitted[units]
    raise NrrError(
        f"No halves were found that each have {_FEWEST} {noun}s of every level of "
        f"{' and '.join(repr(each.name) for each in traits if each.levels)}. Merge rare levels."
    )


def _minimise(strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pocock and Simon's minimisation: in a random order, each row of [units, strata] goes to the
    half that has fewer like it. Rare strata count for most.
    """
    lead, fitted = np.zeros(strata.shape[1]), np.zeros(len(strata), bool)
    weights = strata / strata.sum(0)
    for unit in rng.permutation(len(strata)):
        fitted[unit] = weights[unit] @ lead < rng.uniform(-1e-12, 1e-12)
        lead += strata[unit] * (1 if fitted[unit] else -1)
    return fitted


def prepare_half(
    whole: Problem, settings: Settings, number: int, learn: bool = False
) -> tuple[Problem, np.ndarray]:
    """The problem of one replication, and its subjects. Halves that cannot serve are refused."""
    fitted, cohort = choose_half(whole, number), copy(whole.cohort)
    cohort.networks, cohort.traits = (
        cohort.networks[torch.from_numpy(fitted)],
        cohort.traits[fitted],
    )
    fault = (
        f"These {len(fitted)} subjects are too few for a replication, which takes them in halves."
    )
    try:
        half = prepare(
            cohort, replace(settings, seed=settings.seed + number), learn=learn, refit=True
        )
    except NrrError as error:
        raise NrrError(f"{fault} In one half: {error}") from error
    probe = torch.from_numpy(np.random.default_rng([*b"probe"]).normal(size=(len(fitted), 1)))
    for contrast in half.contrasts:
        change = _Question.of(whole, contrast)[0]
        if any(np.isnan(change.regress(probe, x).effect[0]) for x in (fitted, ~fitted)):
            raise NrrError(
                f"{fault} In one half, least squares cannot estimate the effect of {contrast} and "
                "its variance. Adjust for less, or leave out --replications (replications=)."
            )
    return half, fitted


class _Question(NamedTuple):
    """A weighted sum of the slopes of a hypothesis's functions."""

    hypothesis: Hypothesis
    weights: Tensor  # [functions]

    @classmethod
    def of(cls, whole: Problem, contrast: Contrast) -> tuple["_Question", "_Question"]:
        """The change from the first point to the last, and the bend, which is how far the points
        between lie above those two.
        """
        term, at = of_term(whole, contrast.name), at_points(whole, contrast)
        bend = at[:, 1:-1].mean(1) - at[:, [0, -1]].mean(1)
        return cls(term, at[:, -1] - at[:, 0]), cls(term, bend)

    def regress(self, edges: Tensor, subjects: np.ndarray, robust: bool = False) -> Estimates:
        some, test = torch.from_numpy(subjects), self.hypothesis
        functions = torch.cat([test.functions, test.others])[:, some]
        weights = torch.nn.functional.pad(self.weights, (0, len(test.others)))
        group = None if test.group is None else test.group[some]
        return regress_edges(edges[some], functions, weights, group, robust)


def judge(
    effects: Interval, found: np.ndarray, agreement: np.ndarray, other: Estimates
) -> Measures:
    """`agreement` [pairs] is positive where the `other` half has the sign that a finding claims.

    Only edges that have an estimate in both halves are judged.
    """
    both = ~np.isnan(effects.mean + other.effect)
    signs = agreement[found & ~np.isnan(agreement)]
    (mean, low, high), (effect, variance) = (x[both] for x in effects), (x[both] for x in other[:2])
    signal, missed = (np.sum((effect - guess) ** 2 - variance) for guess in (0, mean))
    reach = np.hypot(np.where(effect > mean, high - mean, mean - low), other.half_width()[both])
    return Measures(
        int(found.sum()),
        float(np.mean(signs < 0)) if len(signs) else np.nan,
        float(missed / signal) if signal > _LEAST_SIGNAL * other.null_sd else np.nan,
        float(np.mean(abs(effect - mean) <= reach)) if both.any() else np.nan,
    )


def compare(whole: Problem, fitted: np.ndarray, analysis: Analysis) -> Iterator[dict[str, Any]]:
    """For each contrast, a row for the fit of these subjects and one for each rival."""
    edges = observed_edges(whole)
    for contrast in analysis.contrasts:
        change, bend = _Question.of(whole, contrast)
        # A sum over the edges would add up any bias of their variances, so these are robust.
        other = change.regress(edges, ~fitted, robust=True)
        table = analysis.tables.findings(contrast, EDGES, FDR)
        agreement = table["shape"].map(_SLOPES).to_numpy(float) * other.effect
        if (turns := table["shape"].map(_TURNS)).notna().any():
            bends = turns * bend.regress(edges, ~fitted).effect
            agreement = np.where(turns.isna(), agreement, bends)
        own = analysis.tables.effects[contrast][EDGES]
        effects = Interval(own.working.numpy(), *own.working_interval.numpy())
        answers = {"model": (effects, table["found"].to_numpy(), agreement)}
        rivals = {"regression": _Question(of_contrast(whole, contrast), torch.ones(1))}
        if change.hypothesis.curve:
            rivals["curved regression"] = change
        for method, question in rivals.items():
            rival = question.regress(edges, fitted)
            signs, width = rival.found(FDR), rival.half_width()
            interval = Interval(rival.effect, rival.effect - width, rival.effect + width)
            answers[method] = interval, signs != 0, signs * other.effect
        # All are judged on the same edges.
        lacking = sum(0 * interval.mean for interval, *_ in answers.values())
        other = other._replace(effect=other.effect + lacking)
        for method, answer in answers.items():
            names = {"trait": contrast.name, "contrast": contrast.label, "method": method}
            yield names | {"subjects": int(fitted.sum())} | judge(*answer, other)._asdict()


def summarise(table: pd.DataFrame) -> pd.DataFrame:
    """Means over the replications. The share of the other sign is that among all their findings.

    An error that most replications lack would come from the luckiest, so it is left out.
    """
    judged = table["findings"] * table["other_sign"].notna()
    table = table.assign(judged=judged, other_sign=table["other_sign"] * judged)
    each = table.groupby(["trait", "contrast", "method"], sort=False)
    means = each[["subjects", *Measures._fields]].mean()
    means["other_sign"] = each["other_sign"].sum() / each["judged"].sum()
    means["error"] = means["error"].where(2 * each["error"].count() > each.size())
    return means.assign(replications=each.size()).reset_index()
