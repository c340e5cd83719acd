"""Checking new subjects against a fit: their regions, their kind of edges and their traits."""

from copy import copy
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.labels import is_counter, keys_for, repeated, whole_numbers
from nrr_torch.cohort.objects.item import is_matrix
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.cohort.soundness import check_networks
from nrr_torch.cohort.trait import lacking
from nrr_torch.design.problem import Problem
from nrr_torch.design.variables import with_parts
from nrr_torch.errors import NrrError, listing, warn
from nrr_torch.results.prediction import trait_points

# A network's likeness to the cohort's mean is judged only if it has so many observed edges, and if
# nearly all the fitted networks correlate with that mean by more than this.
_FEWEST_EDGES = 40
_LEAST_USUAL_CORRELATION = 0.3


def as_fitted(problem: Problem, networks: Any, traits: Any) -> Cohort:
    """New subjects as a cohort with the fit's kind of edges, and its regions in the fit's order."""
    fitted = problem.cohort
    given = _as_cohort(networks, traits)
    names = given.regions["name"].tolist()
    fitted_names = fitted.regions["name"].tolist()
    if not len(names) == given.networks.shape[-1] == len(fitted_names):
        raise NrrError(
            f"These networks have {given.networks.shape[-1]} regions, but the fit has "
            f"{len(fitted_names)}. Give the same regions, with NaN for the edges of one that was "
            "not observed."
        )

    is_bare_array = hasattr(networks, "__array__") and not hasattr(networks, "axes")
    order = list(range(len(names))) if is_bare_array else _region_order(names, fitted_names)
    reordered = given.networks[:, order][:, :, order]
    cohort = Cohort(reordered, given.traits, directed=fitted.directed or None)
    if cohort.directed and not fitted.directed:
        raise NrrError(
            "The fit is for undirected networks, but these are not symmetric. Join the two "
            "directions as for the fit: nrr.load(networks, symmetrize=...)."
        )
    cohort.family = fitted.family
    check_networks(cohort, problem.family.fisher)
    _warn_if_unlike(problem, cohort)
    return cohort


def _as_cohort(networks: Any, traits: Any) -> Cohort:
    if not isinstance(networks, Cohort):
        is_one_network = is_matrix(networks) and networks.ndim == 2
        return Cohort([networks] if is_one_network else networks, traits)
    if traits is not None:
        raise NrrError("A Cohort has its own traits. Leave `traits` out, or give cohort.networks.")
    return networks


def _region_order(names: list[str], fitted_names: list[str]) -> list[int]:
    """Where each of the fit's regions is among the new subjects' regions."""
    unchanged = list(range(len(names)))
    keys, fitted_keys = keys_for(names, fitted_names)
    if keys == fitted_keys:
        return unchanged
    if is_counter(names):
        numbers = whole_numbers(fitted_names)
        if numbers is not None and numbers != sorted(numbers):
            raise NrrError(
                f"The fit's regions are numbered {listing(fitted_names, 4)}, and these "
                f"{listing(names, 4)}, which may be the same numbers or mere positions. Put them "
                "in the fit's order, and give them as one bare array."
            )
        return unchanged
    if sorted(keys) == sorted(fitted_keys) and not repeated(keys):
        return [keys.index(key) for key in fitted_keys]
    if is_counter(fitted_names):
        warn(
            f"The fit's regions have no names, so these ({listing(names, 4)}) were taken to be in "
            "its order. If they are, give them as one bare array."
        )
        return unchanged
    unknown = [name for name, key in zip(names, keys, strict=True) if key not in fitted_keys]
    raise NrrError(
        f"These networks' regions ({listing(unknown or repeated(names) or names, 4)}) cannot be "
        "paired by name with the fit's. Name each once, as the fit does, or if they are in the "
        "order of fit.cohort.regions, give them as one bare array."
    )


def _warn_if_unlike(problem: Problem, cohort: Cohort) -> None:
    """Warn of networks that are much less like the fitted cohort's mean than its own are.

    Without names, only the values can show that regions are in another order.
    """
    fitted_edges = problem.working_edges
    counts = (~fitted_edges.isnan()).sum(0)
    totals = fitted_edges.nansum(0)
    # Each fitted subject is set against the mean of the others.
    usual = _correlations(fitted_edges, (totals - fitted_edges) / (counts - 1)).nanquantile(0.05)

    new_edges = problem.family.working(to_pairs(cohort.networks, cohort.directed))
    likeness = _correlations(new_edges, totals / counts)
    unlike = likeness < usual / 2
    if usual > _LEAST_USUAL_CORRELATION and unlike.any():
        warn(
            f"The network of subject {listing(cohort.traits.index[unlike.numpy()])} is little like "
            f"the fitted cohort's mean: r = {likeness[unlike].max():.2f} at most, where 95% of the "
            f"fitted ones have {usual:.2f} or more. Check that the regions are in the fit's order."
        )


def _correlations(first: Tensor, second: Tensor) -> Tensor:
    """Pearson's r, row by row, over the pairs that both have. NaN where those are few."""
    in_both = (first + second).isfinite()

    def centred(values: Tensor) -> Tensor:
        values = values.where(in_both, torch.nan)
        return (values - values.nanmean(1, keepdim=True)).nan_to_num()

    first = centred(first)
    second = centred(second)
    correlations = (first * second).sum(1) / (first.norm(dim=1) * second.norm(dim=1))
    return correlations.where(in_both.sum(1) >= _FEWEST_EDGES, torch.nan)


def given_traits(problem: Problem, cohort: Cohort) -> dict[str, Tensor]:
    """The values [subjects] of those of the fit's traits that the new subjects have."""
    cohort = copy(cohort)
    cohort.traits = pd.DataFrame(with_parts(cohort.traits, problem.settings, problem.groupings))
    present = [name for name in problem.design.by_name if name in cohort.traits]
    absent = [name for name in problem.design.by_name if name not in cohort.traits]
    if absent:
        warn(
            f"These subjects have no {listing(map(repr, absent))}, so they are set against "
            "subjects with any of the fitted cohort's values."
        )
    for name in present:
        without_value = cohort.traits.index[lacking(cohort, [name])]
        if len(without_value):
            raise NrrError(
                f"The trait {name!r} is missing or infinite for subject {listing(without_value)}. "
                "Give a value, or embed such subjects apart, without that column."
            )
    return trait_points(problem, cohort.traits[present]) if present else {}
