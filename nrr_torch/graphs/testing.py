"""Testing some measures of each scan, with a fit's own confounds, groups and permutations."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.design.contrasts import Contrast
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError, warn
from nrr_torch.graphs.measuring import Extra, Measured, measure, of_users_functions
from nrr_torch.permutation.edges import PERMUTATIONS, permutation_p
from nrr_torch.permutation.hypothesis import for_single_edges, of_contrast
from nrr_torch.results.analysis import Analysis


def measured(analysis: Analysis, densities: Any, systems: str | None, progress: bool) -> Measured:
    """The built-in measures, which are worked out once for each choice."""
    key = "graph measures", repr(densities), systems
    return analysis.tables.kept(
        key, lambda: measure(analysis.problem, densities, systems, progress)
    )


def table(
    analysis: Analysis,
    extra: Extra | None,
    densities: Any,
    systems: str | None,
    by: str | None,
    progress: bool,
) -> pd.DataFrame:
    """The table of `Fit.measures`."""
    problem = analysis.problem
    of_user = of_users_functions(problem, {} if extra is None else extra, progress)
    built_in = measured(analysis, densities, systems, progress)
    by_scan = pd.concat([built_in.by_scan, of_user], axis=1)
    if by == "scan":
        return by_scan
    if by == "density":
        return _labelled(
            analysis, [along_densities(problem, c, built_in) for c in analysis.contrasts]
        )

    for name in by_scan.columns[~_varies(by_scan)]:
        if name in of_user:
            raise NrrError(f"The measure {name!r} is the same in every scan, so cannot be tested.")
        warn(f"The measure {name!r} does not vary among these scans, and has no test.")
    tables = [tests(problem, contrast, by_scan) for contrast in analysis.contrasts]
    for contrast, rows in zip(analysis.contrasts, tables, strict=True):
        if rows["effect"].isna().all() and len(unobserved_shares(problem)):
            warn(
                f"The measures have no test of {contrast}, which cannot be told apart from the "
                "share of edges that a scan lacks. Leave out the regions that some scans lack."
            )
    return _labelled(analysis, tables)


def _labelled(analysis: Analysis, tables: list[pd.DataFrame]) -> pd.DataFrame:
    for contrast, rows in zip(analysis.contrasts, tables, strict=True):
        rows.insert(1, "trait", contrast.name)
        rows.insert(2, "contrast", contrast.label)
    return pd.concat(tables, ignore_index=True)


def _varies(values: pd.DataFrame) -> pd.Series:
    """By more than float32 rounds."""
    return values.max() - values.min() > 1e-5 * values.abs().max()


def unobserved_shares(problem: Problem) -> Tensor:
    """The share of its edges that each scan lacks, [1, scans], or [0, scans] if all are equal.

    It is a confound of every measure: a filled-in scan is nearer the mean network than a whole one.
    """
    shares = torch.stack([network.isnan().double().mean() for network in problem.cohort.networks])
    varies = len(shares[problem.with_edges].unique()) > 1
    return shares.expand(int(varies), -1)


def effects(problem: Problem, contrast: Contrast, values: pd.DataFrame) -> pd.DataFrame:
    """A row for each column of `values`: its least-squares effect, with a robust 95% interval."""
    columns = torch.tensor(values.to_numpy(float) * np.where(_varies(values), 1, np.nan))
    hypothesis = of_contrast(problem, contrast).given(unobserved_shares(problem))
    tested = hypothesis.t_tests(columns, torch.ones(1), robust=True)
    return pd.DataFrame(
        {
            "measure": values.columns,
            "effect": tested.effect,
            "low": tested.effect - tested.half_width(),
            "high": tested.effect + tested.half_width(),
            "t": tested.effect / np.sqrt(tested.variance),
        }
    )


def tests(
    problem: Problem, contrast: Contrast, values: pd.DataFrame, permutations: int = PERMUTATIONS
) -> pd.DataFrame:
    """The `effects`, with permutation p-values that are adjusted for all the columns."""
    rows = effects(problem, contrast, values)
    if rows["effect"].isna().all():
        return rows.assign(p=np.nan)
    standardised = (values - values.mean()) / values.std().where(_varies(values))
    test = for_single_edges(problem, contrast, unobserved_shares(problem))
    columns = torch.tensor(standardised.to_numpy(float))[test.subjects]
    seed = problem.settings.seed
    by_scheme = [permutation_p(columns, test.trait, seed, permutations, x) for x in test.schemes]
    return rows.assign(p=np.where(rows["effect"].notna(), np.max(by_scheme, 0), np.nan))


def along_densities(problem: Problem, contrast: Contrast, values: Measured) -> pd.DataFrame:
    """The `effects` at each density, with the cohort's `mean` there."""
    if not values.by_density:
        raise NrrError("These networks are binary, so their measures have no range of densities.")
    tables = [
        effects(problem, contrast, rows).assign(density=density, mean=rows.mean().to_numpy())
        for density, rows in values.by_density.items()
    ]
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
