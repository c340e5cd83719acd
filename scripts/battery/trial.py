"""One case, answered by every method, and scored at every level."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.groups import share_within
from nrr_torch.design.problem import Problem
from nrr_torch.models import choose_model, read_settings
from nrr_torch.permutation.hypothesis import of_contrast
from nrr_torch.results.analysis import BLOCKS, EDGES, REGIONS, Analysis
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.results.levels import Level, levels_of
from nrr_torch.results.results import analysis_of
from nrr_torch.results.subnetworks import Rule, find_subnetworks
from nrr_torch.run.prepare import prepare
from scripts.battery import rivals
from scripts.battery.cases import Situation
from scripts.battery.cohorts import without
from scripts.battery.rivals import RATE, Claims, Regression
from scripts.battery.study import Row
from scripts.battery.truth import Truth

OURS = "nrr-torch"
KINDS = {"blocks": BLOCKS, "regions": REGIONS, "edges": EDGES}
# A null case is sampled if its gate is open, and one in so many regardless, for its intervals.
_SAMPLED_EVERY = 20
# A share of errors needs far fewer draws than a verdict on convergence does.
_SHORT = {
    "marginal": {"chains": 2, "warmup": 100, "draws": 200},
    "calibrated": {"chains": 2, "warmup": 600, "draws": 300, "thin": 3},
}
# Of `p_permutation` and subnetworks. A test has the same level with fewer than a fit draws.
_PERMUTATIONS = 499
_TURNS = ("rise and fall", "fall and rise")


def run_trial(situation: Situation, name: str, seed: int) -> list[Row]:
    """A row for each method and level, or one row if the fit refuses the case."""
    try:
        with warnings.catch_warnings(action="ignore", category=nrr.NrrWarning):
            return _trial(situation, name, seed)
    except nrr.NrrError:
        return [{"method": OURS, "level": "fit", "refused": True}]


def _trial(situation: Situation, name: str, seed: int) -> list[Row]:
    started = time.process_time()
    case = situation.make(np.random.default_rng([seed, *name.encode()]))
    model, _ = choose_model(case.options, case.cohort)
    length = {} if situation.whole_length else _SHORT[model]
    options = {**length, **case.options, "model": model, "seed": seed, "threads": 1}
    holdout = options.pop("holdout", None)
    problem = prepare(case.cohort, read_settings(options), holdout, learn=False)
    truth = Truth(case, levels_of(problem))
    # The truth is that of the term's first contrast.
    contrast = next(contrast for contrast in problem.contrasts if contrast.name == case.term)

    gate = OmnibusTest.of(problem, case.term)
    passed = gate.p <= RATE
    by_level: dict[str, Row] = {"omnibus": {"found": passed}}
    if truth.is_known:
        by_level["omnibus"]["false"] = passed and truth.is_null

    about_fit: Row = {"refused": False}
    sampled_regardless = not truth.is_null or seed % _SAMPLED_EVERY == 0
    if sampled_regardless or not gate.shut(RATE):
        fit = nrr.fit(case.cohort, holdout=holdout, progress=False, **options)
        if situation.whole_length:
            about_fit |= {key: fit.summary()[key] for key in ("converged", "sweeps")}
        if situation.measure:
            about_fit |= situation.measure(fit)
        # Fits that are sampled only because their gate is open would bias the coverage.
        by_level |= _from_draws(analysis_of(fit), truth, with_intervals=sampled_regardless)
    else:
        by_level |= {level: {"found": 0, "false": 0} for level in KINDS}
    by_level |= _without_draws(problem, contrast, truth)

    rows = [{"method": OURS, "level": level, **row} for level, row in by_level.items()]
    rows += _of_rivals(problem, contrast, truth, np.random.default_rng(seed))
    about_fit["seconds"] = time.process_time() - started
    return [*rows, {"method": OURS, "level": "fit", **about_fit}]


def _from_draws(analysis: Analysis, truth: Truth, with_intervals: bool) -> dict[str, Row]:
    """The scores of the fit's findings, by level."""
    contrasts = [contrast for contrast in analysis.contrasts if contrast.name == truth.case.term]
    findings = analysis.tables.findings
    by_level = {}
    for level, kind in KINDS.items():
        table = findings(contrasts[0], kind, RATE)
        if truth.is_null:
            # The gate is the term's, so it answers for all the contrasts together.
            found = sum(findings(contrast, kind, RATE)["found"].sum() for contrast in contrasts)
            row = {"found": found, "false": found}
        else:
            row = truth.score(kind, _claims_in(table))
        if truth.case.turns:
            row["turns"] = (table["shape"] == "rise and fall")[truth.effects[kind] != 0].sum()
        if with_intervals:
            effects = analysis.tables.reported(contrasts[0], kind)
            low, high = effects.working_interval.numpy()
            working = pd.DataFrame({"low": low, "effect": effects.working.numpy(), "high": high})
            row |= truth.coverage(kind, working.where(table["effect"].notna(), axis=0))
        by_level[level] = row
    return by_level


def _claims_in(table: pd.DataFrame) -> Claims:
    """What a table of findings claims. A turn has no sign."""
    signs = np.sign(table["effect"].fillna(0)).where(~table["shape"].isin(_TURNS)).to_numpy()
    ranking = table["q"].to_numpy(), np.sign(table["effect"].to_numpy())
    return Claims(np.where(table["found"], signs, 0), ranking)


def _without_draws(problem: Problem, contrast: Contrast, truth: Truth) -> dict[str, Row]:
    """The scores of those answers of a fit that need no sampling, by level."""
    levels = levels_of(problem)
    components, edges = find_subnetworks(problem, contrast, Rule(), _PERMUTATIONS)
    found = components["found"].sum()
    by_level = {"subnetworks": {"found": found}}
    if truth.is_known:
        # A component is false if none of its edges has an effect.
        found_edges = levels[EDGES].labels.reset_index().merge(edges[edges["found"]])
        has_effect = truth.effects[EDGES][found_edges["index"]] != 0
        by_level["subnetworks"]["false"] = found - found_edges["component"][has_effect].nunique()
    for level, kind in KINDS.items():
        p = levels[kind].permutation_p(contrast, _PERMUTATIONS)
        claims = Claims(np.where(p <= RATE, np.nan, 0))
        by_level[f"p_permutation, {level}"] = truth.score(kind, claims)
    if truth.is_null and problem.family.counted:
        ratios = pd.DataFrame(levels[REGIONS].summed_ratio(contrast)).dropna()
        covered = (ratios["summed_ratio_low"] <= 1) & (ratios["summed_ratio_high"] >= 1)
        by_level["summed counts"] = {"covered": covered.mean()}
    return by_level


def _regression(problem: Problem, contrast: Contrast, level: Level) -> Regression | None:
    """What the rivals are given of one level, with each group reduced to its mean.

    It is None where plain least squares is not valid: for a trait that varies within groups.
    """
    hypothesis = of_contrast(problem, contrast)
    observed = level.observed.double()
    filled = observed.where(~observed.isnan(), observed.nanmean(0).nan_to_num())
    values = pd.DataFrame(filled.numpy())
    design = pd.DataFrame(torch.cat([hypothesis.functions, hypothesis.others]).T.numpy())
    if hypothesis.group is not None:
        if share_within(hypothesis.functions, hypothesis.group):
            return None
        values = values.groupby(hypothesis.group.numpy()).mean()
        design = design.groupby(hypothesis.group.numpy()).mean()
    x = design.pop(0).to_numpy()
    others = design.to_numpy()
    freedom = len(x) - np.linalg.matrix_rank(np.c_[x, others, np.ones(len(x))])
    return Regression(without(values.to_numpy(), others).round(12), without(x, others), freedom)


def _of_rivals(
    problem: Problem, contrast: Contrast, truth: Truth, rng: np.random.Generator
) -> Iterator[Row]:
    """A row for each rival and each level that it can judge."""
    cohort = problem.cohort
    for level, kind in KINDS.items():
        regression = _regression(problem, contrast, levels_of(problem)[kind])
        if regression is None or not regression.values.any():
            continue
        by_method = {"BH": rivals.benjamini_hochberg(regression), "ash": rivals.ash(regression)}
        if kind == EDGES:
            t = regression.permuted_t(rng)
            source, target = pair_ends(len(cohort.regions), directed=cohort.directed)
            ends = source.numpy(), target.numpy()
            for threshold in rivals.THRESHOLDS:
                by_method[f"NBS {threshold}"] = rivals.nbs(t, threshold, ends)
            by_method["TFNBS"] = rivals.tfnbs(t, ends)
        for method, claims in by_method.items():
            yield {"method": method, "level": level, **truth.score(kind, claims)}
