"""The paper's study of MRN-114 and FSIQ, with its model and its settings. See docs/paper.md."""

from dataclasses import replace

import numpy as np
import pandas as pd
import torch

import nrr_torch as nrr
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.design.settings import Settings
from nrr_torch.models.baseline import fit_null
from nrr_torch.results.held_out import choose_rank, score_held_out
from nrr_torch.run.driver import fit_in_memory
from nrr_torch.run.prepare import prepare
from scripts.battery import paper
from scripts.battery.cohorts import load
from scripts.battery.paper import SEEDS
from scripts.battery.study import Row, Study, titled

_KAPPA = 0.001
_PAPER_AUC_BY_RANK = {1: 0.983, 2: 0.986, 3: 0.988, 4: 0.989, 5: 0.990, 6: 0.989}
_PAPER_HARD_AUC = {"model": 0.82, "baseline": 0.65}
# The share of the hard edges that are present, in ten bins of their predicted probability.
_PAPER_CALIBRATION = {
    "model": [0.07, 0.16, 0.23, 0.34, 0.42, 0.53, 0.62, 0.70, 0.80, 0.91],
    "baseline": [0.23, 0.27, 0.33, 0.39, 0.45, 0.50, 0.59, 0.62, 0.63, 0.70],
}
# The paper's baseline may have had the simulation's kappa.
_ROUGHER = "baseline at kappa 0.01"
_PAPER_CALIBRATION[_ROUGHER] = _PAPER_CALIBRATION["baseline"]
_PATHWAYS = (("left frontal", "right frontal"), ("frontal", "limbic"))
_FSIQ = [86, 95, 106, 117, 128, 140, 144]
_SHARE_HELD_OUT = 0.2


def _settings(seed: int, quick: bool) -> Settings:
    return paper.paper_settings("FSIQ", _KAPPA, seed, quick)


def _fold(seed: int) -> torch.Tensor:
    """A mask of a fifth of the pairs in half the subjects.

    The five seeds from a multiple of 5 hold out each pair once.
    """
    partition, fold = divmod(seed, 5)
    subjects, pairs = to_pairs(load("mrn114").networks).shape
    in_fold = np.random.default_rng(partition).permutation(pairs) % 5 == fold
    in_half = np.random.default_rng([partition, fold]).permutation(subjects) < subjects // 2
    return to_matrices(torch.from_numpy(in_half[:, None] & in_fold))


def _model_auc(settings: Settings, rank: int, holdout: torch.Tensor | float) -> float:
    problem = prepare(load("mrn114"), replace(settings, rank=rank), holdout)
    return score_held_out(problem, paper.model(problem)).auc


def score_ranks(seed: int, quick: bool) -> list[Row]:
    """The model's AUC at each rank, on one fold."""
    settings = _settings(seed, quick)
    return [
        {"rank": rank, "auc": _model_auc(settings, rank, _fold(seed))}
        for rank in _PAPER_AUC_BY_RANK
    ]


def report_ranks(rows: pd.DataFrame) -> str:
    aucs = rows.groupby("rank")["auc"]
    table = pd.DataFrame({"auc": aucs.mean(), "sd": aucs.std(), "paper": _PAPER_AUC_BY_RANK})
    table["difference"] = table["auc"] - table["paper"]
    chosen = choose_rank(table["auc"].to_dict())
    verdict = f"nrr validate would choose rank {chosen}; the paper has 5."
    return f"{titled('20% of pairs held out, by R = K', table)}\n{verdict}"


def score_frequency(seed: int, quick: bool) -> list[Row]:
    """The training frequency needs no fit, so many splits can show how much the split matters."""
    problem = prepare(load("mrn114"), _settings(seed, quick), _SHARE_HELD_OUT)
    return [{"method": "frequency", "auc": score_held_out(problem, fit_null(problem)).auc}]


def score_independent_split(seed: int, quick: bool) -> list[Row]:
    """Rank 1 on a split that draws its own pairs, as those of `nrr validate` do."""
    auc = _model_auc(_settings(seed, quick), 1, _SHARE_HELD_OUT)
    return [{"method": "model, rank 1", "auc": auc}, *score_frequency(seed, quick)]


def report_independent_splits(rows: pd.DataFrame) -> str:
    aucs = rows.groupby("method", sort=False)["auc"]
    table = pd.DataFrame({"auc": aucs.mean(), "sd": aucs.std()})
    return titled("20% of pairs held out, drawn afresh in each split", table)


def score_hard_pairs(seed: int, quick: bool) -> list[Row]:
    """For each method, a row of scores, and a row for each bin of its predictions."""
    settings = _settings(seed, quick)
    problem = prepare(load("mrn114"), settings, "hard")
    rougher = prepare(load("mrn114"), replace(settings, kappa=0.01), "hard")
    methods = paper.predictions(problem) | {_ROUGHER: paper.baseline(rougher)}
    rows = []
    for name, fitted in methods.items():
        scores = score_held_out(problem, fitted)
        bins = scores.calibration[["high", "edges", "observed"]].assign(method=name)
        rows += [paper.score_row(name, scores), *bins.to_dict("records")]
    return rows


def report_hard_pairs(rows: pd.DataFrame) -> str:
    is_bin = rows["high"].notna()
    parts = [titled("Hard pairs held out", paper.score_table(rows[~is_bin], _PAPER_HARD_AUC))]
    bins = rows[is_bin].groupby(["method", "high"])[["edges", "observed"]].mean()
    for name, shares in _PAPER_CALIBRATION.items():
        table = bins.loc[name].assign(paper=shares).rename_axis("bin up to")
        table["difference"] = table["observed"] - table["paper"]
        parts.append(titled(f"Share of hard edges present, by the prediction of the {name}", table))
    return "\n\n".join(parts)


def fit_trajectories(seed: int, quick: bool) -> list[Row]:
    """Each pathway's mean edge probability along FSIQ, with no edge held out."""
    fit = nrr.Fit(fit_in_memory(prepare(load("mrn114"), _settings(seed, quick))))
    rows = []
    for ends in _PATHWAYS:
        curve = fit.trajectory(*ends, at=_FSIQ)
        rows += curve.assign(pathway=" to ".join(ends)).to_dict("records")
    return rows


def report_trajectories(rows: pd.DataFrame) -> str:
    parts = []
    for pathway, curves in rows.groupby("pathway", sort=False):
        table = curves.groupby("x")[["mean", "low", "high"]].mean().rename_axis("FSIQ")
        chains = curves.groupby("seed")["mean"]
        rises = chains.last() > chains.first()
        verdict = f"It ends above its start in {rises.sum()} of {len(rises)} chains."
        parts.append(f"{titled(f'Mean edge probability, {pathway}', table)}\n{verdict}")
    return "\n\n".join(parts)


STUDIES = {
    "paper/mrn114-hard-pairs": Study(score_hard_pairs, SEEDS, report_hard_pairs),
    "paper/mrn114-ranks": Study(score_ranks, SEEDS, report_ranks),
    "paper/mrn114-independent-splits": Study(
        score_independent_split, SEEDS, report_independent_splits
    ),
    "paper/mrn114-frequency": Study(
        score_frequency, range(SEEDS.start, SEEDS.start + 100), report_independent_splits
    ),
    "paper/mrn114-trajectories": Study(fit_trajectories, SEEDS, report_trajectories),
}
