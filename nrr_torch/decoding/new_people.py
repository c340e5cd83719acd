"""Predicting the trait of people who were not in a fit, from all those who were."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.cohort.trait import Trait, check_codes, lacking
from nrr_torch.decoding.decoder import UNSEEN, Decoder
from nrr_torch.decoding.methods import model
from nrr_torch.decoding.tables import prediction_table
from nrr_torch.decoding.task import Task
from nrr_torch.decoding.training import train
from nrr_torch.design.variables import read_variable
from nrr_torch.errors import NrrError, listing, warn
from nrr_torch.results.analysis import Analysis
from nrr_torch.results.input_checks import as_fitted

# A scan whose residuals are so many times the training scans' was not made as they were.
_UNLIKE = 2.5


def _trait_of(analysis: Analysis) -> Trait:
    """The column behind the selected terms. within(age) and between(age) are both of age."""
    problem = analysis.problem
    formula = problem.settings.parsed
    selected = [formula.terms[formula.names.index(name)] for name in analysis.terms]
    variables = {variable.column: variable for term in selected for variable in term}
    if len(variables) > 1:
        first = next(term[0].name for term in formula.terms if len(term) == 1)
        raise NrrError(
            f"This fit has several traits: {listing(variables)}. Choose the one to predict, with "
            f"--trait or as in fit.select({first!r})."
        )
    (variable,) = variables.values()
    whole = replace(variable, part="", curve=False)
    return read_variable(problem.cohort, problem.settings, whole, problem.groupings)


def decoder_of(analysis: Analysis, new_in: str | None = None) -> Decoder:
    """The fit's decoder, calibrated for people whose level of the confound `new_in` is unseen."""
    trait = _trait_of(analysis)

    def trained() -> Decoder:
        task = Task.of(analysis.problem, trait)
        site = None if new_in is None else task.given[new_in]
        return train(task, {"model": model}, analysis.problem.settings.seed, site)["model"]

    return analysis.tables.kept(("decoder", trait.name, new_in), trained)


@torch.no_grad()
def decode(analysis: Analysis, networks: Any, traits: Any) -> pd.DataFrame:
    """The table of `Fit.decode`."""
    cohort = as_fitted(analysis.problem, networks, traits)
    cohort.real = networks.real if isinstance(networks, Cohort) else analysis.problem.cohort.real
    edges = to_pairs(cohort.networks, cohort.directed)
    _check_values(cohort, edges, analysis.problem.settings.adjust)
    decoder = decoder_of(analysis)
    given = decoder.coded(cohort.traits, len(cohort))
    observed = _observed(cohort, decoder)
    _warn_if_unlike(cohort, decoder, edges, given)

    table = prediction_table(decoder, decoder.parts(edges, given), observed)
    for name, unseen in _unseen_levels(analysis, cohort, given).items():
        for_new_site = decoder_of(analysis, name)
        of_all = prediction_table(for_new_site, for_new_site.parts(edges, given), observed)
        table.loc[unseen] = of_all.loc[unseen]
    return table.set_axis(cohort.traits.index)


def _check_values(cohort: Cohort, edges: Tensor, confounds: tuple[str, ...]) -> None:
    ids = cohort.traits.index
    is_empty = edges.isnan().all(1).numpy()
    if is_empty.any():
        raise NrrError(f"No edge of {listing(ids[is_empty])} is observed. Leave such scans out.")
    present = [name for name in confounds if name in cohort.traits]
    check_codes(cohort, present)
    for name in present:
        without_value = ids[lacking(cohort, [name])]
        if len(without_value):
            raise NrrError(
                f"The confound {name!r} is missing or infinite for {listing(without_value)}. Give "
                "a value, or leave such people out with --exclude (exclude= in nrr.load)."
            )


def _observed(cohort: Cohort, decoder: Decoder) -> Tensor | None:
    """The new people's own values of a numeric trait, with NaN where they have none."""
    if decoder.levels or decoder.trait not in cohort.traits:
        return None
    check_codes(cohort, [decoder.trait])
    numbers = pd.to_numeric(cohort.traits[decoder.trait].astype(object), errors="coerce")
    return torch.tensor(numbers.to_numpy(np.float64, na_value=np.nan))


def _warn_if_unlike(
    cohort: Cohort, decoder: Decoder, edges: Tensor, given: dict[str, Tensor]
) -> None:
    residuals, _ = decoder.adjustment(edges, given)
    size = residuals[:, decoder.adjustment.scale > 0].square().mean(1).sqrt()
    is_unlike = (size > _UNLIKE).numpy()
    if is_unlike.any():
        warn(
            f"The edges of {listing(cohort.traits.index[is_unlike], 6)} are over {_UNLIKE:g} times "
            "as far from the fitted cohort's as its own are, so their predictions mean little. "
            "Check that they were prepared as the fitted ones were, with the same --normalise."
        )


def _unseen_levels(
    analysis: Analysis, cohort: Cohort, given: dict[str, Tensor]
) -> dict[str, np.ndarray]:
    """For each confound with levels that the fit has not seen, who has one. It warns of them."""
    by_confound = {}
    for name, codes in given.items():
        levels = analysis.problem.design.by_name[name].levels
        unseen = (codes == UNSEEN).numpy()
        if levels and unseen.any():
            by_confound[name] = unseen
            warn(
                f"The fit has not seen {name} {listing(cohort.traits[name][unseen].unique())}, "
                f"only {listing(levels)}. Those people are adjusted as the cohort's average, and "
                f"so any offset of their {name} enters their predictions."
            )
    return by_confound
