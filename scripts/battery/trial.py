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
from scripts.battery.cases import Case, Situation
from scripts.battery.cohorts import without
from scripts.battery.rivals import RATE, Claims, Regression
from scripts.battery.study import Row

OURS = "nrr-torch"
KINDS = {"blocks": BLOCKS, "regions": REGIONS, "edges": EDGES}
# A null case is sampled if its gate is open, and one in so many regardless, for its intervals.
_SAMPLED_EVERY = 20
# Lists are also cut at these rates, to compare methods at an equal share of errors.
CUTS = (0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4)
# A share of errors needs far fewer draws than a verdict on convergence does.
_SHORT = {
    "marginal": {"chains": 2, "warmup": 100, "draws": 200},
    "calibrated": {"chains": 2, "warmup": 600, "draws": 300, "thin": 3},
}
# Of `p_permutation` and subnetworks. A test has the same level with fewer than a fit draws.
_PERMUTATIONS = 499
_TURNS = ("rise and fall", "fall and rise")


class Truth:
    """A case's truth at each level."""

    def __init__(self, case: Case, levels: tuple[Level, ...]) -> None:
        self.case, self.known = case, case.truth is not None
        edges = np.zeros(len(levels[EDGES].labels)) + (case.truth if self.known else np.nan)
        self.of = [_means(level, edges) for level in levels]
        self.none = self.known and not edges.any()

    def right(self, kind: int, signs: np.ndarray) -> np.ndarray:
        """A sign of NaN claims only that something changes."""
        truth = self.of[kind]
        return (truth != 0) & (self.case.turns | np.isnan(signs) | (signs == np.sign(truth)))

    def score(self, kind: int, claims: Claims) -> Row:
        found = claims.signs != 0
        if not self.known:
            return {"found": found.sum()}
        right = found & self.right(kind, claims.signs)
        row = {"found": found.sum(), "false": found.sum() - right.sum()}
        if claims.ranking and np.any(self.case.error):
            q, signs = claims.ranking
            wrong = ~self.right(kind, signs)
            row |= {f"found_at_{cut}": (q <= cut).sum() for cut in CUTS}
            row |= {f"false_at_{cut}": wrong[q <= cut].sum() for cut in CUTS}
        return row

    def coverage(self, kind: int, table: pd.DataFrame) -> Row:
        if not self.known or self.case.signs_only or (kind != EDGES and np.any(self.case.error)):
            return {}
        truth, (low, effect, high) = self.of[kind], table[["low", "effect", "high"]].to_numpy().T
        slack = 1.96 * np.asarray(self.case.error)
        below, above = np.hypot(effect - low, slack), np.hypot(high - effect, slack)
        covered = (truth - effect >= -below - 1e-9) & (truth - effect <= above + 1e-9)
        judged = low < high
        return {
            name: covered[some].mean()
            for name, some in (("covered", judged), ("affected_covered", judged & (truth != 0)))
            if some.any()
        }


def _means(level: Level, edges: np.ndarray) -> np.ndarray:
    if level.averages is None:
        return edges
    return level.averages(torch.tensor(edges[None]).float())[0].double().numpy()


def run_trial(situation: Situation, name: str, seed: int) -> list[Row]:
    """A row for each method and level, or one row if the fit refuses the case."""
    try:
        return list(_trial(situation, name, seed))
    except nrr.NrrError:
        return [{"method": OURS, "level": "fit", "refused": True}]


def _trial(situation: Situation, name: str, seed: int) -> Iterator[Row]:
    started = time.process_time()
    case = situation.make(np.random.default_rng([seed, *name.encode()]))
    model = choose_model(case.options, case.cohort)[0]
    length = {} if situation.whole_length else _SHORT[model]
    options = {**length, **case.options, "model": model, "seed": seed, "threads": 1}
    with warnings.catch_warnings(action="ignore", category=nrr.NrrWarning):
        holdout = options.pop("holdout", None)
        problem = prepare(case.cohort, read_settings(options), holdout, learn=False)
        truth = Truth(case, levels_of(problem))
        # With no effect every contrast is scored, and otherwise the one whose truth is given.
        contrasts = [each for each in problem.contrasts if each.name == case.term]
        gate = OmnibusTest.of(problem, case.term)
        always = not truth.none or seed % _SAMPLED_EVERY == 0
        run, tables = {"refused": False}, {}
        if always or not gate.shut(RATE):
            fit = nrr.fit(case.cohort, holdout=holdout, progress=False, **options)
            if situation.whole_length:
                run |= {name: fit.summary()[name] for name in ("converged", "sweeps")}
            run |= situation.measure(fit) if situation.measure else {}
            tables = dict(_from_draws(analysis_of(fit), contrasts[0], truth, always))
        passed = gate.p <= RATE
        rows = {
            "omnibus": {
                "found": passed,
                **({"false": passed and truth.none} if truth.known else {}),
            }
        }
        rows |= {level: tables.get(level, {"found": 0, "false": 0}) for level in KINDS}
        rows |= dict(_without_draws(problem, contrasts[0], truth))
        yield from ({"method": OURS, "level": level, **row} for level, row in rows.items())
        yield from _of_rivals(problem, contrasts[0], truth, np.random.default_rng(seed))
    yield {"method": OURS, "level": "fit", **run, "seconds": time.process_time() - started}


def _from_draws(
    analysis: Analysis, contrast: Contrast, truth: Truth, with_intervals: bool
) -> Iterator[tuple[str, Row]]:
    siblings = [each for each in analysis.contrasts if each.name == contrast.name]
    contrast = siblings[0]
    for level, kind in KINDS.items():
        table = analysis.tables.findings(contrast, kind, RATE)
        signs = np.sign(table["effect"].fillna(0)).where(~table["shape"].isin(_TURNS)).to_numpy()
        ranking = table["q"].to_numpy(), np.sign(table["effect"].to_numpy())
        row = truth.score(kind, Claims(np.where(table["found"], signs, 0), ranking))
        if truth.none:
            # The gate is the term's, so it answers for all the contrasts together.
            found = sum(analysis.tables.findings(x, kind, RATE)["found"].sum() for x in siblings)
            row = {"found": found, "false": found}
        if truth.case.turns:
            row["turns"] = (table["shape"] == _TURNS[0])[truth.of[kind] != 0].sum()
        if with_intervals:
            effects = analysis.tables.effects[contrast][kind]
            low, high = effects.working_interval.numpy()
            working = pd.DataFrame({"low": low, "effect": effects.working.numpy(), "high": high})
            row |= truth.coverage(kind, working.where(table["effect"].notna(), axis=0))
        yield level, row


def _without_draws(problem: Problem, contrast: Contrast, truth: Truth) -> Iterator[tuple[str, Row]]:
    """A component is false if none of its edges has an effect."""
    components, edges = find_subnetworks(problem, contrast, Rule(), _PERMUTATIONS)
    row = {"found": components["found"].sum()}
    if truth.known:
        levels = levels_of(problem)
        places = levels[EDGES].labels.reset_index().merge(edges[edges["found"]])
        real = places["component"][truth.of[EDGES][places["index"]] != 0]
        row["false"] = row["found"] - real.nunique()
    yield "subnetworks", row
    for level, kind in KINDS.items():
        p = levels_of(problem)[kind].permutation_p(contrast, _PERMUTATIONS)
        yield f"p_permutation, {level}", truth.score(kind, Claims(np.where(p <= RATE, np.nan, 0)))
    if truth.none and problem.family.counted:
        sums = pd.DataFrame(levels_of(problem)[REGIONS].summed_ratio(contrast)).dropna()
        covered = (sums["summed_ratio_low"] <= 1) & (sums["summed_ratio_high"] >= 1)
        yield "summed counts", {"covered": covered.mean()}


def _regression(problem: Problem, contrast: Contrast, level: Level) -> Regression | None:
    """None where plain least squares is not valid: for a trait that varies within groups."""
    test = of_contrast(problem, contrast)
    observed = level.observed().double()
    values = pd.DataFrame(
        observed.where(~observed.isnan(), observed.nanmean(0).nan_to_num()).numpy()
    )
    design = pd.DataFrame(torch.cat([test.functions, test.others]).T.numpy())
    if test.group is not None:
        if share_within(test.functions, test.group):
            return None
        values, design = (table.groupby(test.group.numpy()).mean() for table in (values, design))
    x, others = design.pop(0).to_numpy(), design.to_numpy()
    freedom = len(x) - np.linalg.matrix_rank(np.c_[x, others, np.ones(len(x))])
    return Regression(without(values.to_numpy(), others).round(12), without(x, others), freedom)


def _of_rivals(
    problem: Problem, contrast: Contrast, truth: Truth, rng: np.random.Generator
) -> Iterator[Row]:
    for level, kind in KINDS.items():
        regression = _regression(problem, contrast, levels_of(problem)[kind])
        if regression is None or not regression.values.any():
            continue
        claims = {"BH": rivals.benjamini_hochberg(regression), "ash": rivals.ash(regression)}
        if kind == EDGES:
            t, cohort = regression.permuted_t(rng), problem.cohort
            source, target = pair_ends(len(cohort.regions), directed=cohort.directed)
            ends = source.numpy(), target.numpy()
            claims |= {f"NBS {bar}": rivals.nbs(t, bar, ends) for bar in rivals.THRESHOLDS}
            claims["TFNBS"] = rivals.tfnbs(t, ends)
        for method, each in claims.items():
            yield {"method": method, "level": level, **truth.score(kind, each)}
