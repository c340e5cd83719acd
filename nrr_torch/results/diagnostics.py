"""Whether the chains agree, judged on quantities that the data identify.

Latent terms can be rotated and rescaled without changing any edge, so their traces say nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nrr_torch.design.contrasts import Contrast
from nrr_torch.results.effects import Effects
from nrr_torch.results.findings import pair_table
from nrr_torch.results.mixing import rhat_and_ess
from nrr_torch.results.posterior import Posterior

MOST_RHAT, FINER_RHAT = 1.05, 1.01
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


def diagnose(posterior: Posterior, effects: Mapping[Contrast, tuple[Effects, ...]]) -> Diagnostics:
    problem, likelihood = posterior.problem, posterior.record.draws["log_likelihood"]
    pairs, groups = pair_table(problem.cohort), problem.blocks.table
    sign = "->" if problem.cohort.directed else "-"
    kinds = [("log-likelihood", ["log-likelihood"], likelihood[..., None])]
    for contrast, (edges, blocks, _) in effects.items():
        about = f"{contrast}: " if len(effects) > 1 else ""
        judged = pairs.iloc[edges.judged.numpy()]
        for kind, ends, draws in (
            ("block", groups[["source", "target"]], blocks.draws),
            ("edge", judged[["source_name", "target_name"]], edges.draws),
        ):
            kinds.append((kind, [f"{about}{a} {sign} {b}" for a, b in ends.to_numpy()], draws))
    rows = [
        (kind, *row)
        for kind, names, draws in kinds
        for row in zip(names, *rhat_and_ess(draws), strict=True)
    ]
    table = pd.DataFrame(rows, columns=["kind", "quantity", "rhat", "ess"])
    problems = tuple(_problems(table, *posterior.shape))
    if not posterior.record.complete:
        advice = "Do not report these results yet. `nrr resume RUN` finishes a run that was saved."
        return Diagnostics(table, (INCOMPLETE, *problems), advice)
    return Diagnostics(table, problems, _advice(posterior, table) if problems else "")


def _problems(table: pd.DataFrame, chains: int, draws: int) -> list[str]:
    whole, blocks, edges = (table[table["kind"] == k] for k in ("log-likelihood", "block", "edge"))
    if edges["ess"].isna().all():
        return [f"{draws} draws in each chain are too few, or too alike, to judge."]
    found = [ONE_CHAIN] if chains == 1 else []
    if (rhat := whole["rhat"].max()) > MOST_RHAT:
        found.append(f"The log-likelihood has R-hat {rhat:.3f}, above {MOST_RHAT}.")
    for part, noun, spared in ((blocks, "block", 0.0), (edges, "edge", 1 - LEAST_SHARE_OF_EDGES)):
        if (over := int((part["rhat"] > MOST_RHAT).sum())) > spared * len(part):
            found.append(
                f"{over:,} of {len(part):,} {noun} effects have R-hat above {MOST_RHAT} "
                f"(the worst is {part['rhat'].max():.2f})."
            )
    if (ess := edges["ess"].median()) < LEAST_MEDIAN_ESS:
        found.append(
            f"The median edge has an effective sample size of {np.floor(ess):.0f}, under "
            f"{LEAST_MEDIAN_ESS}."
        )
    return found


def shortfall(table: pd.DataFrame) -> float:
    """How many times its limit the worst test's figure is, counting R-hat from 1."""
    edges, others = (table[(table["kind"] == "edge") == x] for x in (True, False))
    worst = np.fmax(edges["rhat"].quantile(LEAST_SHARE_OF_EDGES), others["rhat"].max())
    return float(np.fmax((worst - 1) / (MOST_RHAT - 1), LEAST_MEDIAN_ESS / edges["ess"].median()))


def _advice(posterior: Posterior, table: pd.DataFrame) -> str:
    settings = posterior.problem.settings
    chains, draws = posterior.shape
    warmup, thin = settings.warmup or 0, settings.thin or 1
    longer = f"--warmup {max(4 * warmup, 1000)}"
    if settings.max_sweeps is None:
        longer += f" --draws {max(draws, 500)} --thin {4 * thin}"
    else:
        longer += f" --max-sweeps {max(4 * settings.max_sweeps, 10_000)}"
    advice = f"Do not report these results yet. Try a longer run: {longer}"
    advice += " --chains 4." if chains < 4 else "."
    return f"{advice} {posterior.model.advice(bool((table['rhat'] > 1.2).any()))}".rstrip()


def why_stopped(posterior: Posterior, diagnostics: Diagnostics) -> str:
    """What ended the run: "draws" as asked for, "diagnostics" that passed, its "budget", or an
    "interrupt".
    """
    if not posterior.record.complete:
        return "interrupt"
    if posterior.problem.settings.max_sweeps is None:
        return "draws"
    return "diagnostics" if set(diagnostics.problems) <= {ONE_CHAIN} else "budget"
