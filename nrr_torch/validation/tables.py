"""What a validation returns: its tables, and the same as plain values and as text."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import pandas as pd

from nrr_torch.design.families import Family
from nrr_torch.design.scores import Scores, WeightedScores
from nrr_torch.design.settings import Settings
from nrr_torch.results.held_out import pool_calibration
from nrr_torch.validation import replication, text

TABLES = ("scores", "splits", "calibration", "shuffles", "replications")
# The tables of held-out edges all start with these columns.
_KEY_COLUMNS = ["scheme", "predictor", "rank"]
_CALIBRATION_COLUMNS = ["low", "high", "edges", "predicted", "observed"]
_SHUFFLE_COLUMNS = [
    "shuffle",
    "edges",
    "edges_found",
    "blocks",
    "blocks_found",
    "blocks_covering_zero",
]
_REPLICATION_COLUMNS = [
    "replication",
    "trait",
    "contrast",
    "method",
    "subjects",
    *replication.Measures._fields,
]


class Trial(NamedTuple):
    """One predictor's scores on the hidden edges of one split."""

    scheme: str
    predictor: str
    rank: int | None
    seed: int
    scores: Scores | WeightedScores


@dataclass(frozen=True, eq=False)
class Validation:
    """The results of `validate`. It prints as the output of `nrr validate`.

    A table for a part that was not asked for has no rows.

    Attributes:
        settings: The settings of the model's fits, at the chosen rank if ranks were compared.
        chosen_rank: The rank chosen from `ranks`, or None.
        scores: A row for each scheme, predictor and rank: the means over the splits of `auc`,
            `log_score` and `ece`, and their standard deviations, as `auc_sd` and so on. Weighted
            edges have `gain`, `mse`, `log_score` and `coverage`.
        splits: The same scores in each split, with its `seed` and the number of hidden `edges`.
        calibration: For each row of `scores`, ten bins of the prediction, pooled over the splits.
        shuffles: The findings in each shuffle. Shuffle 0 is the real trait.
        replications: For each half that was fitted, how the answers of the model and of per-edge
            regression hold up in the other half.
    """

    settings: Settings
    chosen_rank: int | None
    scores: pd.DataFrame
    splits: pd.DataFrame
    calibration: pd.DataFrame
    shuffles: pd.DataFrame
    replications: pd.DataFrame

    def summary(self) -> dict[str, Any]:
        """All of it as plain values, ready for JSON.

        Returns:
            What `nrr validate --json` prints. A figure that is not available is None.
        """
        replication_summary = None
        if len(self.replications):
            replication_summary = _records(replication.summarise(self.replications))
        return {
            # The round trip turns tuples into lists.
            "settings": json.loads(json.dumps(asdict(self.settings))),
            "chosen_rank": self.chosen_rank,
            "shuffle_summary": _shuffle_summary(self.shuffles),
            "replication_summary": replication_summary,
            **{name: _records(getattr(self, name)) for name in TABLES},
        }

    def __repr__(self) -> str:
        return text.describe(self.summary())


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A table's rows as plain values, with None for NaN."""
    return json.loads(table.to_json(orient="records"))


def _shuffle_summary(table: pd.DataFrame) -> dict[str, Any] | None:
    """How the shuffles' findings compare with the real trait's, or None if there were none."""
    if table.empty:
        return None
    real = table.iloc[0]
    shuffled = table.iloc[1:]
    summary: dict[str, Any] = {"shuffles": len(shuffled)}
    for kind in ("edges", "blocks"):
        real_findings = real[f"{kind}_found"]
        findings = shuffled[f"{kind}_found"]
        summary[kind] = {
            "tested": int(real[kind]),
            "real_findings": int(real_findings),
            "shuffles_with_findings": int((findings > 0).sum()),
            "shuffles_reaching_real": int((findings >= real_findings).sum()),
            "most_in_a_shuffle": int(findings.max()),
        }
    intervals = int(shuffled["blocks"].sum())
    covering = int(shuffled["blocks_covering_zero"].sum())
    summary["block_coverage"] = covering / intervals if intervals else None
    return summary


def tabulate(
    settings: Settings,
    trials: list[Trial],
    counts: list[dict[str, int]],
    searched: bool,
    family: Family,
    halves: Iterable[dict[str, Any]] = (),
) -> Validation:
    """Make the tables from the jobs' results.

    Args:
        settings: those of the model's fits.
        trials: the scores on held-out edges.
        counts: the findings of the real trait and of each shuffle.
        searched: whether the rank was chosen by comparison.
        family: that of the edges, which says what the scores are.
        halves: the rows of the replications.
    """
    score_names = [name for name in family.scores._fields if name != "calibration"]
    trials_by_key = defaultdict(list)
    for trial in trials:
        trials_by_key[trial.scheme, trial.predictor, trial.rank].append(trial)

    score_rows = []
    split_rows = []
    calibration_rows = []
    for key, splits in trials_by_key.items():
        scores = [trial.scores for trial in splits]
        figures = pd.DataFrame(scores)[score_names]
        score_rows.append((*key, len(splits), *figures.mean(), *figures.std()))
        for trial, row in zip(splits, figures.itertuples(index=False), strict=True):
            hidden_edges = trial.scores.calibration["edges"].sum()
            split_rows.append((*key, trial.seed, hidden_edges, *row))
        bins = pool_calibration(scores)[_CALIBRATION_COLUMNS]
        calibration_rows += [(*key, *row) for row in bins.itertuples(index=False)]

    sd_names = [f"{name}_sd" for name in score_names]
    return Validation(
        settings=settings,
        chosen_rank=settings.rank if searched else None,
        scores=_keyed_table(score_rows, ["splits", *score_names, *sd_names]),
        splits=_keyed_table(split_rows, ["seed", "edges", *score_names]),
        calibration=_keyed_table(calibration_rows, _CALIBRATION_COLUMNS),
        shuffles=pd.DataFrame(counts, columns=_SHUFFLE_COLUMNS),
        replications=pd.DataFrame(halves, columns=_REPLICATION_COLUMNS),
    )


def _keyed_table(rows: list[Any], columns: list[str]) -> pd.DataFrame:
    # The rivals have no rank, which a column of plain integers could not show.
    return pd.DataFrame(rows, columns=[*_KEY_COLUMNS, *columns]).astype({"rank": "Int64"})
