"""Whether the chains agree, judged on quantities that the data identify.

Latent terms can be rotated and rescaled without changing any edge, so their traces say nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.results.effects import EffectsByLevel
from nrr_torch.results.findings import pair_table
from nrr_torch.results.mixing import rhat_and_ess
from nrr_torch.results.posterior import Posterior

MOST_RHAT = 1.05
FINER_RHAT = 1.01
# Above this, the chains are far apart, and the model may have more to advise than a longer run.
_FAR_APART_RHAT = 1.2
LEAST_SHARE_OF_EDGES = 0.99
LEAST_MEDIAN_ESS = 400
ONE_CHAIN = "One chain cannot show that chains agree."
INCOMPLETE = "The run is incomplete: it was stopped before its end."


@dataclass(frozen=True)
class Diagnostics:
    """Whether a run's chains converged. It prints as a verdict, with advice.

    docs/diagnostics.md gives the rules.

    Attributes:
        table: a DataFrame with a row for each quantity judged. It has the quantity's `kind`, its
            name in `quantity`, its `rhat`, and its effective sample size `ess`.
        problems: each rule that is not met, as a sentence.
        advice: what to try, if there are problems.
    """

    table: pd.DataFrame
    problems: tuple[str, ...]
    advice: str

    @property
    def converged(self) -> bool:
        """Whether every rule is met."""
        return not self.problems

    @property
    def rhat_max(self) -> float:
        """The largest R-hat in `table`."""
        return float(self.table["rhat"].max())

    @property
    def ess_min(self) -> float:
        """The smallest effective sample size in `table`."""
        return float(self.table["ess"].min())

    def __str__(self) -> str:
        if self.problems:
            return f"NOT CONVERGED. {' '.join(self.problems)} {self.advice}"
        median = self.table.loc[self.table["kind"] == "edge", "ess"].median()
        return (
            f"Converged: R-hat is at most {MOST_RHAT} for the log-likelihood, every block and "
            f"{LEAST_SHARE_OF_EDGES:.0%} of edges, and the median edge has an effective sample "
            f"size of {median:,.0f}."
        )

    __repr__ = __str__


def diagnose(posterior: Posterior, effects: Mapping[Contrast, EffectsByLevel]) -> Diagnostics:
    """Judge a run by its log-likelihood, and by its effects on the blocks and the edges."""
    table = _mixing_table(posterior, effects)
    chains, draws = posterior.shape
    problems = tuple(_problems(table, chains, draws))
    if not posterior.record.complete:
        advice = "Do not report these results yet. `nrr resume RUN` finishes a run that was saved."
        return Diagnostics(table, (INCOMPLETE, *problems), advice)
    return Diagnostics(table, problems, _advice(posterior, table) if problems else "")


def _mixing_table(posterior: Posterior, effects: Mapping[Contrast, EffectsByLevel]) -> pd.DataFrame:
    """The table of `Diagnostics`."""
    problem = posterior.problem
    pair_ends = pair_table(problem.cohort)[["source_name", "target_name"]].to_numpy()
    block_ends = problem.blocks.table[["source", "target"]].to_numpy()
    joiner = "->" if problem.cohort.directed else "-"

    log_likelihood = posterior.record.draws["log_likelihood"]
    rows = _mixing_rows("log-likelihood", ["log-likelihood"], log_likelihood[..., None])
    for contrast, levels in effects.items():
        prefix = f"{contrast}: " if len(effects) > 1 else ""
        judged_ends = pair_ends[levels.edges.judged.numpy()]
        block_names = [f"{prefix}{source} {joiner} {target}" for source, target in block_ends]
        edge_names = [f"{prefix}{source} {joiner} {target}" for source, target in judged_ends]
        rows += _mixing_rows("block", block_names, levels.blocks.draws)
        rows += _mixing_rows("edge", edge_names, levels.edges.draws)
    return pd.DataFrame(rows, columns=["kind", "quantity", "rhat", "ess"])


def _mixing_rows(kind: str, names: list[str], draws: Tensor) -> list[tuple[str, str, float, float]]:
    """The table's rows for draws [chains, draws, quantities]."""
    rhats, sizes = rhat_and_ess(draws)
    return [(kind, name, rhat, ess) for name, rhat, ess in zip(names, rhats, sizes, strict=True)]


def _problems(table: pd.DataFrame, chains: int, draws: int) -> list[str]:
    """A sentence for each rule that the table does not meet."""
    edges = table[table["kind"] == "edge"]
    if edges["ess"].isna().all():
        return [f"{draws} draws in each chain are too few, or too alike, to judge."]

    problems = []
    if chains == 1:
        problems.append(ONE_CHAIN)
    rhat = table.loc[table["kind"] == "log-likelihood", "rhat"].max()
    if rhat > MOST_RHAT:
        problems.append(f"The log-likelihood has R-hat {rhat:.3f}, above {MOST_RHAT}.")
    shares_allowed_over = {"block": 0.0, "edge": 1 - LEAST_SHARE_OF_EDGES}
    for kind, share_allowed in shares_allowed_over.items():
        rhats = table.loc[table["kind"] == kind, "rhat"]
        over = int((rhats > MOST_RHAT).sum())
        if over > share_allowed * len(rhats):
            problems.append(
                f"{over:,} of {len(rhats):,} {kind} effects have R-hat above {MOST_RHAT} "
                f"(the worst is {rhats.max():.2f})."
            )
    median_ess = edges["ess"].median()
    if median_ess < LEAST_MEDIAN_ESS:
        problems.append(
            f"The median edge has an effective sample size of {np.floor(median_ess):.0f}, under "
            f"{LEAST_MEDIAN_ESS}."
        )
    return problems


def shortfall(table: pd.DataFrame) -> float:
    """How far a run is from converging, as the factor by which it misses its worst rule.

    R-hat is counted from 1, so an R-hat of 1.1 misses its limit of 1.05 by a factor of 2.
    """
    edges = table[table["kind"] == "edge"]
    others = table[table["kind"] != "edge"]
    worst_rhat = np.fmax(edges["rhat"].quantile(LEAST_SHARE_OF_EDGES), others["rhat"].max())
    by_rhat = (worst_rhat - 1) / (MOST_RHAT - 1)
    by_ess = LEAST_MEDIAN_ESS / edges["ess"].median()
    return float(np.fmax(by_rhat, by_ess))


def _advice(posterior: Posterior, table: pd.DataFrame) -> str:
    """The flags of a run about four times as long, and then any advice of the model's own."""
    settings = posterior.problem.settings
    chains, draws = posterior.shape
    flags = f"--warmup {max(4 * (settings.warmup or 0), 1000)}"
    if settings.max_sweeps is None:
        flags += f" --draws {max(draws, 500)} --thin {4 * (settings.thin or 1)}"
    else:
        flags += f" --max-sweeps {max(4 * settings.max_sweeps, 10_000)}"
    if chains < 4:
        flags += " --chains 4"
    far_apart = bool((table["rhat"] > _FAR_APART_RHAT).any())
    from_model = posterior.model.advice(far_apart)
    return f"Do not report these results yet. Try a longer run: {flags}. {from_model}".rstrip()


def why_stopped(posterior: Posterior, diagnostics: Diagnostics) -> str:
    """What ended the run.

    That is the "draws" that were asked for, "diagnostics" that passed, its "budget" of sweeps, or
    an "interrupt".
    """
    if not posterior.record.complete:
        return "interrupt"
    if posterior.problem.settings.max_sweeps is None:
        return "draws"
    return "diagnostics" if set(diagnostics.problems) <= {ONE_CHAIN} else "budget"
