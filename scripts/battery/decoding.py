"""Decoding: how well real traits are predicted, and whether its p-values and intervals hold."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from numpy.random import Generator

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.decoding.cross_validation import methods_for, predict_fold
from nrr_torch.decoding.folds import choose_folds
from nrr_torch.decoding.methods import model, ridge
from nrr_torch.decoding.task import Task
from nrr_torch.decoding.training import train
from nrr_torch.design.families import Continuous
from nrr_torch.design.scores import calibration_error, calibration_table
from nrr_torch.design.settings import Settings
from nrr_torch.run.prepare import pose
from scripts.battery.cohorts import edges_of, load, people, sample
from scripts.battery.study import Row, Study, titled

# The cohort, the trait and the other settings.
TASKS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "ABIDE, age": ("abide", "age", {"adjust": "site"}),
    "ABIDE, autism": ("abide", "diagnosis", {"adjust": "site"}),
    "ABIDE, sex": ("abide", "sex", {"adjust": "site"}),
    "ABIDE, motion": ("abide", "mean_fd", {"adjust": "site"}),
    "1000BRAINS structural, age": ("structural", "age", {"group": "subject"}),
    "1000BRAINS structural, sex": ("structural", "sex", {"group": "subject"}),
    "1000BRAINS structural, reasoning": ("structural", "reasoning", {"group": "subject"}),
    "1000BRAINS functional, age": ("functional", "age", {"group": "subject", "fisher": True}),
    "1000BRAINS functional, sex": ("functional", "sex", {"group": "subject", "fisher": True}),
    "Pixar, age": ("pixar", "Age", {}),
    "Pixar, child or adult": ("pixar", "Child_Adult", {}),
    "MRN-114, sex": ("mrn114_counts", "Sex", {"categorical": "Sex"}),
    "MRN-114, age": ("mrn114_counts", "Age", {}),
}
_FOLDS = 5
# Of a split's five folds, no more are predicted once so many scans have been.
_ENOUGH_SCANS = 350
_TO_IDENTITY = 0.1  # a correlation matrix is shrunk so far before its logarithm is taken


def _in_tangent_space(task: Task, training: torch.Tensor) -> Task:
    """The task with log(M^-1/2 C M^-1/2) for each matrix C, where M is the training scans' mean."""

    def of_eigenvalues(matrices: torch.Tensor, function: Callable) -> torch.Tensor:
        values, vectors = torch.linalg.eigh(matrices)
        return vectors * function(values.clamp(min=_TO_IDENTITY / 2))[..., None, :] @ vectors.mT

    correlations = task.edges.tanh() if task.edges.abs().max() > 1 else task.edges
    matrices = to_matrices(correlations * (1 - _TO_IDENTITY), 1.0)
    whitener = of_eigenvalues(matrices[training].mean(0), torch.rsqrt)
    tangent = of_eigenvalues(whitener @ matrices @ whitener, torch.log)
    return replace(task, edges=to_pairs(tangent), family=Continuous())


def _real_task(label: str, seed: int, quick: bool) -> list[Row]:
    """One split of one task: each method's r, beyond any confounds, and the model's calibration."""
    name, trait, options = TASKS[label]
    cohort = load(name)
    if quick:
        cohort = nrr.Cohort(cohort.networks[:, :10, :10], cohort.traits)
    with warnings.catch_warnings(action="ignore"):
        problem = pose(
            cohort, Settings(trait, "marginal", drop_missing=True, **options), refit=True
        )
    task = Task.of(problem, problem.design.traits[0])
    folds = choose_folds(task, problem.cohort, _FOLDS, seed)

    by_fold = []
    for number in range(int(np.ceil(_ENOUGH_SCANS * _FOLDS / len(task)).clip(max=_FOLDS))):
        result = predict_fold(task, folds, number, methods_for(task), seed)
        parts = result.parts
        if cohort.family == "continuous":
            tangent = _in_tangent_space(task, folds.of_scan != number)
            by_ridge = predict_fold(tangent, folds, number, {"model": ridge}, seed)
            parts["tangent"] = by_ridge.parts["model"]
        predicted = {way: task.outcome.link(sum(of_way))[:, -1] for way, of_way in parts.items()}
        columns = {"observed": task.trait.values[result.rows], **predicted}
        arrays = {key: values.numpy() for key, values in columns.items()}
        by_fold.append(result.table.assign(fold=number, **arrays))

    table = pd.concat(by_fold, ignore_index=True)
    methods = [way for way in ("model", "ridge", "cpm", "tangent") if way in table]
    # Each fold is centred. A training set's mean is low where its fold's is high, and so would
    # count against whichever method shrinks most.
    beyond = table[["observed", *methods]].sub(table.get("confounds", 0), axis=0)
    beyond -= beyond.groupby(table["fold"].to_numpy()).transform("mean").to_numpy()
    row: Row = beyond[methods].corrwith(beyond["observed"]).to_dict()
    if task.trait.levels:
        row |= {"chances": table["model"].tolist(), "outcomes": table["observed"].tolist()}
    else:
        row["coverage"] = table["observed"].between(table["low"], table["high"]).mean()
    return [{"task": label, **row}]


def _real(seed: int, quick: bool) -> list[Row]:
    labels = list(TASKS)[-2:] if quick else TASKS
    return [row for label in labels for row in _real_task(label, seed, quick)]


def _calibration_error(rows: pd.DataFrame) -> float:
    """Of the probabilities of all the splits together."""
    if rows["chances"].isna().any():
        return np.nan
    chances, outcomes = (torch.tensor(rows[name].sum()) for name in ("chances", "outcomes"))
    return calibration_error(calibration_table(chances, outcomes))


def _report_real(rows: pd.DataFrame) -> str:
    rows = rows.assign(over_ridge=rows["model"] - rows["ridge"])
    by_task = rows.groupby("task", sort=False)
    columns = ["model", "ridge", "cpm", "tangent", "over_ridge", "coverage"]
    table = by_task.mean(numeric_only=True).reindex(columns=columns)
    table["ece"] = by_task.apply(_calibration_error)
    table.loc["mean"] = table.mean()
    return titled("r in people left out, 95% intervals' coverage, and calibration error", table)


# Null situations. Each gives a cohort with the trait x, and the keywords of `decode`.

Null = tuple[nrr.Cohort, dict[str, Any]]


def _shuffled(rng: Generator) -> Null:
    scans = sample(rng, 80)
    return scans.cohort(x=rng.lognormal(0, 0.7, 80)), {}


def _unequal_levels(rng: Generator) -> Null:
    scans = sample(rng, 80)
    return scans.cohort(x=rng.permutation(np.repeat(["a", "b"], [60, 20]))), {}


def _repeated_scans(rng: Generator) -> Null:
    """People of 1000BRAINS, with one scan or two, each given another's age at the first."""
    cohort = load(str(rng.choice(["structural", "functional"])))
    subject = cohort.traits["subject"]
    twice = subject[subject.duplicated()].unique()
    chosen = [*rng.choice(twice, 35, replace=False), *rng.choice(subject.unique(), 20)]
    regions = np.sort(rng.choice(100, 30, replace=False))
    cohort = cohort.subset(subject.isin(chosen).to_numpy())
    codes, _ = pd.factorize(cohort.traits["subject"])
    ages = rng.permutation(cohort.traits["age"].groupby(codes).first().to_numpy())
    networks = cohort.networks[:, regions][:, :, regions]
    return nrr.Cohort(networks, {"x": ages[codes], "person": codes}), {"group": "person"}


def _follows_site(options: dict[str, Any], rng: Generator) -> Null:
    """Five sites of ABIDE as they are, with age shuffled within each."""
    cohort = load("abide")
    site = cohort.traits["site"]
    large = site.value_counts().loc[lambda count: count >= 25].index
    rows = np.concatenate(
        [rng.permutation(np.flatnonzero(site == one))[:20] for one in rng.permutation(large)[:5]]
    )
    traits = cohort.traits.iloc[rows]
    x = traits["age"].groupby(traits["site"]).transform(lambda ages: rng.permutation(ages))
    scans = people("abide")._replace(edges=edges_of(cohort)[rows]).of_regions(30, rng)
    return scans.cohort(x=x, site=traits["site"]), options


def _follows_motion(rng: Generator) -> Null:
    """The trait is a curve in real motion, which is skewed and changes the networks, plus noise."""
    scans = sample(rng, 100, among=["abide"])
    motion = scans.traits["mean_fd"].to_numpy()
    x = 2 * np.log(motion) + rng.normal(size=100)
    return scans.cohort(x=x, motion=motion), {"adjust": "motion"}


NULLS: dict[str, Callable[[Generator], Null]] = {
    "shuffled": _shuffled,
    "unequal-levels": _unequal_levels,
    "repeated-scans": _repeated_scans,
    "follows-site": partial(_follows_site, {"adjust": "site"}),
    "site-left-out": partial(_follows_site, {"folds": "site"}),
    "follows-motion": _follows_motion,
}


def _decoded(cohort: nrr.Cohort, seed: int, **options: Any) -> nrr.Decoding:
    with warnings.catch_warnings(action="ignore"):
        options = {"folds": _FOLDS} | options
        return nrr.decode(cohort, "x", seed=seed, threads=1, progress=False, **options)


def _null(situation: str, seed: int, quick: bool) -> list[Row]:
    cohort, options = NULLS[situation](np.random.default_rng([seed, *situation.encode()]))
    return _decoded(cohort, seed, **options).scores[["method", "score", "p"]].to_dict("records")


def _report_null(rows: pd.DataFrame) -> str:
    rows = rows[rows["method"].isin(["model", "ridge", "cpm"])].assign(passed=rows["p"] <= 0.05)
    return titled("The share with p at most 0.05", rows.pivot_table("passed", "method", "score"))


# A cohort and a trait, from no signal to a strong one.
_JUDGED_INTERVALS = (
    ("abide", "FIQ"),
    ("abide", "diagnosis"),
    ("abide", "mean_fd"),
    ("structural", "sex"),
    ("structural", "age"),
    ("functional", "sex"),
)


def _score_intervals(seed: int, quick: bool) -> list[Row]:
    """100 people of a cohort, against how well their decoder predicts all its other people."""
    rng = np.random.default_rng([seed, *b"intervals"])
    name, trait = _JUDGED_INTERVALS[seed % len(_JUDGED_INTERVALS)]
    scans = people(name).of_regions(30, rng).of_people(None, rng)
    has_value = scans.traits[trait].notna().to_numpy()
    x = scans.traits[trait].to_numpy()[has_value]
    cohort = scans.cohort(scans.edges[has_value], x=np.log(x) if trait == "mean_fd" else x)
    scores = _decoded(cohort.subset(slice(100)), seed).scores.query("method == 'model'")

    with warnings.catch_warnings(action="ignore"):
        problem = pose(cohort, Settings("x", "marginal"), refit=True)
    task = Task.of(problem, problem.design.traits[0])
    is_first = torch.arange(len(task)) < 100
    decoder = train(task.subset(is_first), {"model": model}, seed)["model"]
    others = task.subset(~is_first)
    predicted = task.outcome.link(sum(decoder.parts(others.edges, {})))[None]
    once = torch.ones(1, len(others), dtype=torch.float64)
    rows = []
    for row in scores.itertuples():
        truth = float(task.outcome.scores[row.score].of(others.trait.values, predicted, once))
        rows.append({"score": row.score, "covered": row.low <= truth <= row.high})
    return rows


def _report_intervals(rows: pd.DataFrame) -> str:
    return titled(
        "The 95% intervals' coverage", rows.groupby("score")["covered"].agg(["mean", "size"])
    )


STUDIES = {
    "decode/real": Study(_real, range(1000, 1010), _report_real),
    "decode/score-intervals": Study(_score_intervals, range(1000, 1300), _report_intervals),
    **{
        f"decode/null-{name}": Study(partial(_null, name), range(1000, 1100), _report_null)
        for name in NULLS
    },
}
