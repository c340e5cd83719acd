"""A new subject's expected network, and the mean edge between two sets of regions."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.blocks import pairs_between
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.cohort.regions import select
from nrr_torch.cohort.trait import Trait, level_name
from nrr_torch.design.contrasts import landmarks
from nrr_torch.design.families import Family
from nrr_torch.design.problem import Problem
from nrr_torch.design.variables import with_parts
from nrr_torch.errors import NrrError, check_choice, listing, warn
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.posterior import Posterior

MASS = 0.95


class Interval(NamedTuple):
    """A posterior mean and its 95% highest-density interval."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


def interval_of(draws: Tensor) -> Interval:
    """Summarise [draws, ...] over its first axis."""
    values = draws.numpy()
    mean = values.mean(0, dtype=np.float64)
    if len(values) < 2 or mean.size == 0:
        return Interval(mean, mean, mean)
    # ArviZ's hdi gives the same, but loops over the items in Python.
    ordered, step = np.moveaxis(values, 0, -1).copy(), int(MASS * len(values))
    ordered.sort()
    widths = np.subtract(ordered[..., step:], ordered[..., :-step], dtype=np.float64)
    ends = np.take_along_axis(ordered, widths.argmin(-1)[..., None] + [0, step], -1)
    return Interval(mean, *np.moveaxis(ends.astype(np.float64), -1, 0))


def shown_interval(working: Tensor, family: Family) -> Interval:
    """The same on the user's scale, from draws on the working one."""
    mean = family.shown(working.mean(0, dtype=torch.float64))
    return interval_of(family.shown(working))._replace(mean=mean.numpy())


class Prediction(NamedTuple):
    """A new subject's expected network at some values of the traits, from `Fit.predict`.

    Each part is a tensor `[points, V, V]`, where V is the number of regions. The interval is for
    the expectation, not for one subject's edge.

    Attributes:
        mean: each edge's expected value, as its posterior mean.
        low: the lower end of its 95% highest-density credible interval.
        high: the upper end.
    """

    mean: Tensor
    low: Tensor
    high: Tensor


def trait_points(problem: Problem, given: Mapping[str, Any] | pd.DataFrame) -> dict[str, Tensor]:
    """The values that a user asks about, float64 [points] for each trait that is named.

    A table may have further columns, as the cohort's own does.
    """
    traits, given = problem.design.by_name, with_parts(given, problem.settings, problem.groupings)
    names = [name for name in given if name in traits]
    if not names or (len(names) < len(given) and not isinstance(given, pd.DataFrame)):
        raise NrrError(
            f"This fit is for {listing(map(repr, traits))} alone, but values were given for: "
            f"{listing(given) or 'nothing'}. Give {{{next(iter(traits))!r}: [...]}}."
        )
    values = [_values(traits[name], given[name]) for name in names]
    if len({len(each) for each in values} - {1}) > 1:
        lengths = listing(f"{len(x)} of {name}" for name, x in zip(names, values, strict=True))
        raise NrrError(
            f"The traits have different numbers of values: {lengths}. Give each as many, or one."
        )
    return dict(zip(names, torch.broadcast_tensors(*values), strict=True))


def _values(trait: Trait, given: Any) -> Tensor:
    name, given = trait.name, given.tolist() if isinstance(given, Tensor) else given
    if trait.levels:
        labels = [level_name(each) for each in np.array(given, object, ndmin=1)]
        for label in labels or [""]:
            check_choice(f"level of {name}", label, trait.levels)
        return torch.tensor([trait.levels.index(label) for label in labels], dtype=torch.float64)
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise NrrError(f"The values of {name!r} must be a list of finite numbers, not {given!r}.")
    low, high = float(trait.values.min()), float(trait.values.max())
    if len(outside := values[(values < low) | (values > high)]):
        warn(
            f"{name} = {listing((f'{value:g}' for value in outside), 4)} is outside the observed "
            f"range, {low:g} to {high:g}. The result there rests on the prior, not on data."
        )
    return torch.from_numpy(values)


@torch_settings()
def predict(posterior: Posterior, traits: Mapping[str, Any] | pd.DataFrame) -> Prediction:
    problem = posterior.problem
    given = trait_points(problem, traits)
    parts = torch.empty(3, len(next(iter(given.values()))), len(problem.blocks.cell))
    for point, pairs in product(range(parts.shape[1]), posterior.pair_pieces()):
        one = {name: values[point, None] for name, values in given.items()}
        draws = torch.cat(list(posterior.curves(one, pairs)))[:, 0]
        parts[:, point, pairs] = torch.from_numpy(np.array(shown_interval(draws, problem.family)))
    return Prediction(*to_matrices(parts.float(), 0, problem.cohort.directed))


def pairs_joining(cohort: Cohort, first: Any, second: Any) -> Tensor:
    """The positions of the pairs with one end in each set of regions."""
    masks = select(cohort.regions, first), select(cohort.regions, second)
    pairs = pairs_between(*masks, cohort.directed).nonzero()[:, 0]
    if not len(pairs):
        raise NrrError(f"{first!r} and {second!r} are one region, which has no edge to itself.")
    return pairs


def observed_among(problem: Problem, pairs: Tensor) -> Tensor:
    """Those of some pairs that anyone has, as in a block's mean, or all if nobody has any."""
    observed = problem.observed_pairs[pairs]
    return pairs[observed] if observed.any() else pairs


@torch_settings()
def trajectory(
    posterior: Posterior,
    trait: Trait,
    pairs: Tensor,
    at: Any = None,
    every: int = 1,
    by: Trait | None = None,
) -> pd.DataFrame:
    """The mean of some pairs along a trait, from one draw in `every`, for each value of `by`."""
    problem = posterior.problem
    if at is None:
        at = trait.levels or np.linspace(float(trait.values.min()), float(trait.values.max()), 41)
    named = at if isinstance(at, Mapping | pd.DataFrame) else {trait.name: at}
    if trait.name not in (given := trait_points(problem, named)):
        raise NrrError(f"at gives no values of {trait.name!r}, along which the curve runs.")
    if by and by.name not in given:
        sides = landmarks(by) if by.levels else landmarks(by)[::2].unique()
        spread = sides.repeat_interleave(len(given[trait.name]))
        given = {name: x.repeat(len(sides)) for name, x in given.items()} | {by.name: spread}
    pairs = observed_among(problem, pairs)
    means = torch.cat([piece.mean(-1) for piece in posterior.curves(given, pairs, every)])

    def shown(trait: Trait) -> np.ndarray:
        x = given[trait.name].numpy()
        return np.array(trait.levels)[x.astype(int)] if trait.levels else x

    table = pd.DataFrame({"x": shown(trait), **shown_interval(means, problem.family)._asdict()})
    if by:
        table.insert(0, "by_" * (by.name in table) + by.name, shown(by))
    return table
