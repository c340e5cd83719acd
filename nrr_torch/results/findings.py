"""The tables of findings, with control of the false discovery rate."""

from numbers import Real

import numpy as np
import pandas as pd

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.errors import NrrError
from nrr_torch.results.effects import SHAPES, Effects

# The false discovery rate of a report, and of a validation.
FDR = 0.05
# Very sure findings would otherwise carry coin tosses onto the list, within the average.
_MOST_PEP_PER_FDR = 2
# A turn is the fuller description, so it is preferred to a mere rise or fall once it is this sure.
_SURE_TURN = 0.95
# A q-value that is just above the usual rate must still be so when it is printed.
_VISIBLE = 0.001


def pair_table(cohort: Cohort) -> pd.DataFrame:
    """A row for each pair: its regions' positions and names."""
    source, target = (end.numpy() for end in pair_ends(len(cohort.regions), "cpu", cohort.directed))
    names = cohort.regions["name"].to_numpy()
    return pd.DataFrame(
        {
            "source": source,
            "target": target,
            "source_name": names[source],
            "target_name": names[target],
        }
    )


def effect_table(
    effects: Effects, categorical: bool = False, compared: np.ndarray | bool = True
) -> pd.DataFrame:
    """A row for each edge or block: the columns that do not depend on the false discovery rate.

    A row that the subjects have not `compared` has no effect, whatever its neighbours suggest.
    """
    mean, low, high = np.where(compared, effects.interval, np.nan)
    # Rounding keeps rows that are equally sure tied, whatever their shares among the chains.
    support = effects.support.numpy().mean(0).round(12) * compared
    turn = 2 + support[2:].argmax(0)
    claim = np.where(support[2:].max(0) >= _SURE_TURN, turn, support.argmax(0))
    pep = 1 - support.max(0)  # the posterior error probability
    covers_zero = (low <= 0) & (high >= 0) & (support[2:].max(0) < _SURE_TURN)
    return pd.DataFrame(
        {
            "effect": mean,
            "low": low,
            "high": high,
            "found": False,
            "shape": np.array(("higher", "lower") if categorical else SHAPES)[claim],
            "pep": pep,
            "q": np.where(compared, q_values(pep, covers_zero), 1.0),
            "at_p10": effects.ends[0].numpy(),
            "at_p90": effects.ends[-1].numpy(),
        }
    )


def worst_pep(effects: Effects) -> np.ndarray:
    """The error probability of each row's best-supported shape, in its least sure chain."""
    best = effects.support.mean(0).argmax(0, keepdim=True)
    return 1 - effects.support.amin(0).gather(0, best)[0].numpy()


def held_by_every_chain(table: pd.DataFrame) -> int:
    """How many findings, at the usual rate, are sure enough in each chain alone."""
    return int((table["found"] & (table["worst_doubt"] <= _MOST_PEP_PER_FDR * FDR)).sum())


def expected_false_share(pep: np.ndarray) -> np.ndarray:
    """For each claim, the mean error probability of all the claims that are at least as sure."""
    ordered = np.sort(pep)
    count = np.searchsorted(ordered, pep, side="right")
    return ordered.cumsum()[count - 1] / count


def q_values(pep: np.ndarray, covers_zero: np.ndarray) -> np.ndarray:
    """The lowest rate at which each row is found.

    The list's expected false share is within the rate, and the row's own error probability within
    twice it. A row whose 95% interval covers zero waits for the rate at which a central one would
    not, which is above the usual rate.
    """
    q = np.maximum(expected_false_share(pep), pep / _MOST_PEP_PER_FDR)
    two_sided = np.clip(2 * pep, FDR + _VISIBLE, 1)
    return np.where(covers_zero, np.maximum(q, two_sided), q)


def mark_findings(table: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """A copy with `found` set, where `q` is at most `fdr`."""
    if isinstance(fdr, bool) or not isinstance(fdr, Real) or not 0 < fdr < 1:
        raise NrrError(f"fdr must be between 0 and 1, such as 0.05, not {fdr!r}.")
    found = table["q"] <= fdr
    return table.assign(found=found, shape=table["shape"].where(found, "none"))
