"""A new subject's expected network, and the mean edge between two sets of regions."""

from collections.abc import Mapping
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

# The posterior probability within a credible interval.
MASS = 0.95
_TRAJECTORY_POINTS = 41


class Interval(NamedTuple):
    """A posterior mean and its 95% highest-density interval."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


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


def interval_of(draws: Tensor) -> Interval:
    """The mean of draws [draws, ...], and the narrowest interval that holds 95% of them.

    ArviZ's hdi gives the same, but loops over the items in Python.
    """
    mean = draws.mean(0, dtype=torch.float64).cpu().numpy()
    if len(draws) < 2 or mean.size == 0:
        return Interval(mean, mean, mean)
    ordered = _sorted(draws.movedim(0, -1).contiguous())  # [..., draws]
    span = int(MASS * len(draws))
    lows = ordered[..., :-span].double()
    highs = ordered[..., span:].double()
    narrowest = (highs - lows).argmin(-1, keepdim=True)
    low, high = (ends.gather(-1, narrowest)[..., 0].cpu().numpy() for ends in (lows, highs))
    return Interval(mean, low, high)


def _sorted(values: Tensor) -> Tensor:
    """Along the last axis. On a CPU, NumPy's sort is many times faster than torch's."""
    if values.device.type == "cpu":
        return torch.from_numpy(np.sort(values.numpy()))
    return values.sort().values


def shown_interval(working: Tensor, family: Family) -> Interval:
    """An interval on the user's scale, from draws on the working scale, where the mean is taken."""
    mean = family.shown(working.mean(0, dtype=torch.float64))
    return interval_of(family.shown(working))._replace(mean=mean.numpy())


def trait_points(problem: Problem, given: Mapping[str, Any] | pd.DataFrame) -> dict[str, Tensor]:
    """The values that a user asks about, float64 [points] for each trait that is named.

    A table may have further columns, as the cohort's own does.
    """
    traits = problem.design.by_name
    given = with_parts(given, problem.settings, problem.groupings)
    names = [name for name in given if name in traits]
    has_unknown_name = len(names) < len(given) and not isinstance(given, pd.DataFrame)
    if not names or has_unknown_name:
        example = next(iter(traits))
        raise NrrError(
            f"This fit is for {listing(map(repr, traits))} alone, but values were given for: "
            f"{listing(given) or 'nothing'}. Give {{{example!r}: [...]}}."
        )

    points = {name: _points_of(traits[name], given[name]) for name in names}
    lengths = {len(values) for values in points.values()}
    if len(lengths - {1}) > 1:
        counts = listing(f"{len(values)} of {name}" for name, values in points.items())
        raise NrrError(
            f"The traits have different numbers of values: {counts}. Give each as many, or one."
        )
    return dict(zip(names, torch.broadcast_tensors(*points.values()), strict=True))


def _points_of(trait: Trait, given: Any) -> Tensor:
    if isinstance(given, Tensor):
        given = given.tolist()
    return _level_codes(trait, given) if trait.levels else _numbers(trait, given)


def _level_codes(trait: Trait, given: Any) -> Tensor:
    labels = [level_name(value) for value in np.array(given, object, ndmin=1)]
    # An empty list is refused as an unknown level is, with the choices.
    for label in labels or [""]:
        check_choice(f"level of {trait.name}", label, trait.levels)
    return torch.tensor([trait.levels.index(label) for label in labels], dtype=torch.float64)


def _numbers(trait: Trait, given: Any) -> Tensor:
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise NrrError(
            f"The values of {trait.name!r} must be a list of finite numbers, not {given!r}."
        )
    low, high = _observed_range(trait)
    outside = [f"{value:g}" for value in values if not low <= value <= high]
    if outside:
        warn(
            f"{trait.name} = {listing(outside, 4)} is outside the observed range, {low:g} to "
            f"{high:g}. The result there rests on the prior, not on data."
        )
    return torch.from_numpy(values)


def _observed_range(trait: Trait) -> tuple[float, float]:
    return float(trait.values.min()), float(trait.values.max())


def values_or_levels(trait: Trait, points: Tensor) -> np.ndarray:
    """Some values of a trait as a table gives them: a categorical trait's by their names."""
    values = points.numpy()
    return np.array(trait.levels)[values.astype(int)] if trait.levels else values


@torch_settings()
def predict(posterior: Posterior, traits: Mapping[str, Any] | pd.DataFrame) -> Prediction:
    """The result of `Fit.predict`."""
    problem = posterior.problem
    given = trait_points(problem, traits)
    points = len(next(iter(given.values())))
    intervals = torch.empty(len(Prediction._fields), points, len(problem.blocks.cell))
    for point in range(points):
        at_point = {name: values[point, None] for name, values in given.items()}
        for pairs in posterior.pair_pieces():
            draws = torch.cat(list(posterior.curves(at_point, pairs)))[:, 0]
            interval = shown_interval(draws, problem.family)
            intervals[:, point, pairs] = torch.from_numpy(np.array(interval))
    return Prediction(*to_matrices(intervals.float(), 0, problem.cohort.directed))


def pairs_joining(cohort: Cohort, first: Any, second: Any) -> Tensor:
    """The positions of the pairs with one end in each set of regions."""
    in_first = select(cohort.regions, first)
    in_second = select(cohort.regions, second)
    pairs = pairs_between(in_first, in_second, cohort.directed).nonzero()[:, 0]
    if not len(pairs):
        raise NrrError(f"{first!r} and {second!r} are one region, which has no edge to itself.")
    return pairs


def observed_among(problem: Problem, pairs: Tensor) -> Tensor:
    """Those of some pairs that anyone has, as in a block's mean, or all if nobody has any."""
    observed = problem.observed_pairs[pairs]
    return pairs[observed] if observed.any() else pairs


def mean_curve(
    posterior: Posterior, given: dict[str, Tensor], pairs: Tensor, every: int = 1
) -> Interval:
    """The mean of some pairs at the `given` points, from one draw in `every`."""
    means = [curves.mean(-1) for curves in posterior.curves(given, pairs, every)]
    return shown_interval(torch.cat(means), posterior.problem.family)


@torch_settings()
def trajectory(
    posterior: Posterior, trait: Trait, pairs: Tensor, at: Any = None, by: Trait | None = None
) -> pd.DataFrame:
    """The mean of some pairs along a trait, for each value of `by`, as in `Fit.trajectory`."""
    given = _trajectory_points(posterior.problem, trait, at, by)
    curve = mean_curve(posterior, given, observed_among(posterior.problem, pairs))
    table = pd.DataFrame({"x": values_or_levels(trait, given[trait.name]), **curve._asdict()})
    if by:
        column = f"by_{by.name}" if by.name in table else by.name
        table.insert(0, column, values_or_levels(by, given[by.name]))
    return table


def _trajectory_points(
    problem: Problem, trait: Trait, at: Any, by: Trait | None
) -> dict[str, Tensor]:
    """The traits' values for each row of a trajectory, with one curve after another."""
    if at is None:
        at = trait.levels or np.linspace(*_observed_range(trait), _TRAJECTORY_POINTS)
    if not isinstance(at, Mapping | pd.DataFrame):
        at = {trait.name: at}
    given = trait_points(problem, at)
    if trait.name not in given:
        raise NrrError(f"at gives no values of {trait.name!r}, along which the curve runs.")
    if by is None or by.name in given:
        return given

    # Every level, or the 10th, 50th and 90th percentiles.
    by_values = landmarks(by) if by.levels else landmarks(by)[::2].unique()
    repeated = {name: values.repeat(len(by_values)) for name, values in given.items()}
    return repeated | {by.name: by_values.repeat_interleave(len(given[trait.name]))}
