"""The tables of findings, with control of the false discovery rate.

A row's claim is the shape that its curve most probably has. Its `pep` is the posterior error
probability of that claim.
"""

from numbers import Real

import numpy as np
import pandas as pd

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import pair_ends
from nrr_torch.errors import NrrError
from nrr_torch.results.effects import SHAPES, Effects

# The false discovery rate of a report, and of a validation.
FDR = 0.05
# What a rise and a fall are called between two levels of a categorical trait.
LEVEL_SHAPES = ("higher", "lower")
# From here on, the SHAPES are turns.
_FIRST_TURN = SHAPES.index("rise and fall")
# Very sure findings would otherwise carry coin tosses onto the list, within the average.
_MOST_PEP_PER_FDR = 2
# At the usual rate, a list needs five certain rows to bear this, or ten of typical sureness.
LIST_MARGIN = 0.25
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
    """A row for each edge, block or region, with the columns that do not depend on the `fdr`.

    A row that the subjects have not `compared` has no effect, whatever its neighbours suggest.
    """
    mean, low, high = np.where(compared, effects.interval, np.nan)
    # Rounding keeps rows that are equally sure tied, whatever their shares among the chains.
    support = effects.support.numpy().mean(0).round(12) * compared  # [shapes, rows]
    pep = 1 - support.max(0)

    turn_support = support[_FIRST_TURN:]
    surely_turns = turn_support.max(0) >= _SURE_TURN
    claim = np.where(surely_turns, _FIRST_TURN + turn_support.argmax(0), support.argmax(0))
    # A curve that turns may end where it began, so its interval is not held against it.
    covers_zero = (low <= 0) & (high >= 0) & ~surely_turns
    return pd.DataFrame(
        {
            "effect": mean,
            "low": low,
            "high": high,
            "found": False,
            "shape": np.array(LEVEL_SHAPES if categorical else SHAPES)[claim],
            "pep": pep,
            "q": np.where(compared, q_values(pep, covers_zero), 1.0),
            "at_p10": effects.ends[0].numpy(),
            "at_p90": effects.ends[-1].numpy(),
        }
    )


def analysed(table: pd.DataFrame) -> int:
    """How many of a table's rows have an effect. A pair that was left out has none."""
    return int(table["effect"].notna().sum())


def worst_pep(effects: Effects) -> np.ndarray:
    """The error probability of each row's best-supported shape, in its least sure chain."""
    best_shape = effects.support.mean(0).argmax(0, keepdim=True)
    least_support = effects.support.amin(0)  # [shapes, rows]
    return 1 - least_support.gather(0, best_shape)[0].numpy()


def held_by_every_chain(table: pd.DataFrame) -> int:
    """How many findings, at the usual rate, are sure enough in each chain alone."""
    sure_in_each = table["worst_doubt"] <= _MOST_PEP_PER_FDR * FDR
    return int((table["found"] & sure_in_each).sum())


def expected_false_share(pep: np.ndarray) -> np.ndarray:
    """For each claim, the mean error probability of all the claims that are at least as sure.

    That is the posterior expected false discovery rate of their list (Newton et al. 2004).
    """
    ordered = np.sort(pep)
    list_length = np.searchsorted(ordered, pep, side="right")
    return ordered.cumsum()[list_length - 1] / list_length


def q_values(pep: np.ndarray, covers_zero: np.ndarray) -> np.ndarray:
    """The lowest rate at which each row is found.

    The list's expected false share is within the rate, and the row's own error probability within
    twice it. A row whose 95% interval covers zero waits for the rate at which a central one would
    not, which is above the usual rate.
    """
    q = np.maximum(expected_false_share(pep), pep / _MOST_PEP_PER_FDR)
    two_sided = np.clip(2 * pep, FDR + _VISIBLE, 1)
    return np.where(covers_zero, np.maximum(q, two_sided), q)


def short_list_q(q: np.ndarray, pep: np.ndarray, t_test_q: np.ndarray) -> np.ndarray:
    """The q-values, raised where their list is short and their own t-test fails.

    The surest few of many rows are often those that the model fits worst. So a list is
    charged `LIST_MARGIN` false rows beyond its own expectation, which a long one hardly feels.
    """
    order = np.lexsort((pep, q))
    with_margin = (LIST_MARGIN + pep[order].cumsum()) / np.arange(1, len(q) + 1)
    of_lists = np.maximum(q[order], with_margin)
    # A row is found with any list that holds it.
    as_member = np.empty_like(q)
    as_member[order] = np.minimum.accumulate(of_lists[::-1])[::-1]
    return np.maximum(q, np.minimum(as_member, t_test_q))


def mark_findings(table: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """A copy in which the rows whose `q` is at most `fdr` are `found`. The rest have no shape."""
    if isinstance(fdr, bool) or not isinstance(fdr, Real) or not 0 < fdr < 1:
        raise NrrError(f"fdr must be between 0 and 1, such as 0.05, not {fdr!r}.")
    found = table["q"] <= fdr
    return table.assign(found=found, shape=table["shape"].where(found, "none"))
