"""What the paper's two studies share: its model, its settings, its rivals and its scores."""

import pandas as pd

from nrr_torch.design.problem import Problem
from nrr_torch.design.scores import Scores
from nrr_torch.design.settings import Settings
from nrr_torch.models.baseline import fit_baseline, fit_null
from nrr_torch.models.protocol import CohortPredictive
from nrr_torch.run.driver import fit_in_memory
from scripts.battery.study import Row

# None of these was used in development.
SEEDS = range(1000, 1005)


def paper_settings(trait: str, kappa: float, seed: int, quick: bool) -> Settings:
    """R = K = 5, and one chain of 5,000 sweeps: the first 1,000 dropped, and every 4th kept."""
    return Settings(
        trait=trait,
        model="paper",
        rank=5,
        kappa=kappa,
        chains=1,
        warmup=20 if quick else 1000,
        draws=5 if quick else 1000,
        thin=4,
        seed=seed,
        threads=1,
    )


def model(problem: Problem) -> CohortPredictive:
    return fit_in_memory(problem).posterior.predictive


def baseline(problem: Problem) -> CohortPredictive:
    """The regression of each edge alone, run for as many sweeps as the model."""
    settings = problem.settings
    return fit_baseline(problem, warmup=settings.warmup, draws=settings.draws * settings.thin)


def predictions(problem: Problem) -> dict[str, CohortPredictive]:
    """The model, the baseline, and each edge's frequency in the training data."""
    return {"model": model(problem), "baseline": baseline(problem), "frequency": fit_null(problem)}


def score_row(method: str, scores: Scores) -> Row:
    return {"method": method, "auc": scores.auc, "log_score": scores.log_score, "ece": scores.ece}


def score_table(rows: pd.DataFrame, paper_auc: dict[str, float]) -> pd.DataFrame:
    """Each method's mean scores over the splits, beside the paper's AUC."""
    splits = rows.groupby("method", sort=False)
    table = splits[["auc", "log_score", "ece"]].mean()
    return table.assign(auc_sd=splits["auc"].std(), paper_auc=pd.Series(paper_auc))
