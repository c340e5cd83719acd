"""Scoring a method's claims and intervals against what is true of a case."""

import numpy as np
import pandas as pd
import torch

from nrr_torch.results.analysis import EDGES
from nrr_torch.results.levels import Level
from scripts.battery.cases import Case
from scripts.battery.rivals import Claims
from scripts.battery.study import Row

# Lists are also cut at these rates, to compare methods at an equal share of errors.
CUTS = (0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4)


class Truth:
    """A case's truth at each level. A `kind` is the number of a level: edges, regions or blocks.

    Attributes:
        is_known: False for a real trait.
        is_null: whether it is known that no edge has an effect.
        effects: for each kind, the true effect of each row, or NaN.
    """

    def __init__(self, case: Case, levels: tuple[Level, ...]) -> None:
        self.case = case
        self.is_known = case.truth is not None
        pairs = len(levels[EDGES].labels)
        edge_effects = np.zeros(pairs) + (case.truth if self.is_known else np.nan)
        self.effects = [_averaged(level, edge_effects) for level in levels]
        self.is_null = self.is_known and not edge_effects.any()

    def is_right(self, kind: int, signs: np.ndarray) -> np.ndarray:
        """Whether each row's claim is true. A sign of NaN claims only that something changes."""
        truth = self.effects[kind]
        return (truth != 0) & (self.case.turns | np.isnan(signs) | (signs == np.sign(truth)))

    def score(self, kind: int, claims: Claims) -> Row:
        """How many rows are found, and how many of those are false."""
        found = claims.signs != 0
        if not self.is_known:
            return {"found": found.sum()}
        right = found & self.is_right(kind, claims.signs)
        row = {"found": found.sum(), "false": found.sum() - right.sum()}
        is_replication = np.any(self.case.error)
        if claims.ranking and is_replication:
            q, signs = claims.ranking
            wrong = ~self.is_right(kind, signs)
            row |= {f"found_at_{cut}": (q <= cut).sum() for cut in CUTS}
            row |= {f"false_at_{cut}": wrong[q <= cut].sum() for cut in CUTS}
        return row

    def coverage(self, kind: int, table: pd.DataFrame) -> Row:
        """The share of intervals that hold the truth: of all rows, and of those with an effect."""
        # The error of an estimated truth is known only for edges.
        lacks_error = kind != EDGES and np.any(self.case.error)
        if not self.is_known or self.case.signs_only or lacks_error:
            return {}
        truth = self.effects[kind]
        low, effect, high = table[["low", "effect", "high"]].to_numpy().T
        # An interval is widened by the truth's own, as the root of the summed squares.
        slack = 1.96 * np.asarray(self.case.error)
        below = np.hypot(effect - low, slack)
        above = np.hypot(high - effect, slack)
        covered = (truth - effect >= -below - 1e-9) & (truth - effect <= above + 1e-9)
        has_interval = low < high
        judged = {"covered": has_interval, "affected_covered": has_interval & (truth != 0)}
        return {name: covered[rows].mean() for name, rows in judged.items() if rows.any()}


def _averaged(level: Level, edge_effects: np.ndarray) -> np.ndarray:
    """The mean effect of each of a level's rows."""
    if level.averages is None:
        return edge_effects
    return level.averages(torch.tensor(edge_effects[None]).float())[0].double().numpy()
