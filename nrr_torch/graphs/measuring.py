"""Every scan's graph measures. Nothing here sees a trait."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_matrices, to_pairs
from nrr_torch.cohort.regions import groupings
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError, check_choice
from nrr_torch.estimates.algebra import pieces
from nrr_torch.graphs import definitions
from nrr_torch.validation.commentary import Commentary

_USUAL_DENSITIES = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3)
NAMES = (
    "strength",
    "global efficiency",
    "clustering",
    "modularity",
    "segregation",
    "participation",
)
_SYSTEM_WORDS = ("network", "system", "communit", "module", "yeo")
Extra = Mapping[str, Callable[[np.ndarray], float]]


class Measured(NamedTuple):
    """The measures of a cohort."""

    by_scan: pd.DataFrame  # a column for each; for one that needs a threshold, its mean height
    by_density: dict[float, pd.DataFrame]  # those that need one. Empty for binary networks
    systems: str  # where they came from, in words


def measure(problem: Problem, densities: Any, systems: str | None, progress: bool) -> Measured:
    """The built-in measures of every scan. One with no observed edge has NaN."""
    cohort = problem.cohort
    mean = _mean_edges(problem)
    members, origin = _systems(cohort, systems, mean)
    chosen = _checked_densities(problem, densities)
    of_binary: dict[str, Callable[[Tensor], Tensor]] = {
        "global efficiency": definitions.global_efficiency,
        "clustering": definitions.clustering,
        "modularity": partial(definitions.modularity, systems=members),
        "participation": partial(definitions.participation, systems=members),
    }

    of_weights = torch.empty(len(cohort), 2, dtype=torch.float64)
    curves = torch.empty(len(cohort), len(chosen), len(of_binary), dtype=torch.float64)
    batches = pieces(len(cohort), 4 * len(members) ** 2)
    for scans in Commentary(progress).track(batches, len(batches), "Measuring"):
        weights = _positive_weights(problem, scans, mean)
        matrices = to_matrices(weights, 0, cohort.directed)
        of_weights[scans, 0] = definitions.strength(matrices.nan_to_num())
        of_weights[scans, 1] = definitions.segregation(matrices, members)
        for place, binary in enumerate(_thresholded(weights.nan_to_num(), chosen, cohort.directed)):
            for column, of in enumerate(of_binary.values()):
                curves[scans, place, column] = of(binary).double()
    of_weights[~problem.with_edges] = torch.nan
    curves[~problem.with_edges] = torch.nan

    ids = cohort.traits.index
    by_scan = pd.DataFrame(_mean_height(curves, chosen).numpy(), ids, list(of_binary))
    by_scan[["strength", "segregation"]] = of_weights.numpy()
    by_density = {
        density: pd.DataFrame(curves[:, place].numpy(), ids, list(of_binary))
        for place, density in enumerate(chosen)
        if problem.family.weighted
    }
    return Measured(by_scan[list(NAMES)].replace([np.inf, -np.inf], np.nan), by_density, origin)


def _edges(problem: Problem, scans: slice) -> Tensor:
    """Some scans' edges as they were given, or as Fisher's z if the fit took that."""
    edges = to_pairs(problem.cohort.networks[scans], problem.cohort.directed)
    return problem.family.working(edges) if problem.family.fisher else edges


def _mean_edges(problem: Problem) -> Tensor:
    """Each pair's mean over the scans that have it, or NaN if none does, [pairs]."""
    totals = torch.zeros((), dtype=torch.float64)
    counts = torch.zeros(())
    for scans in pieces(len(problem.cohort), problem.layout.regions**2):
        edges = _edges(problem, scans)
        totals = totals + edges.double().nansum(0)
        counts = counts + (~edges.isnan()).sum(0)
    return (totals / counts).float()


def _positive_weights(problem: Problem, scans: slice, mean: Tensor) -> Tensor:
    """Some scans' edges, with 0 for a negative one and the usual value for an unobserved one."""
    edges = _edges(problem, scans)
    usual = mean if problem.family.weighted else mean.round()
    return edges.where(~edges.isnan(), usual).clamp(min=0)


def _thresholded(weights: Tensor, densities: Sequence[float], directed: bool) -> Iterable[Tensor]:
    """The binary networks of each scan's strongest positive edges, at each density.

    Edges that are tied at the threshold are kept in the order of the pairs.
    """
    order = weights.argsort(dim=1, descending=True, stable=True)
    rank = torch.empty_like(order).scatter_(1, order, torch.arange(order.shape[1]).expand_as(order))
    for density in densities:
        kept = (rank < round(density * weights.shape[1])) & (weights > 0)
        yield to_matrices(kept.float(), 0, directed)


def _mean_height(curves: Tensor, densities: Sequence[float]) -> Tensor:
    """The area under each curve [scans, densities, measures], over the range's width."""
    if len(densities) == 1:
        return curves[:, 0]
    area = torch.trapezoid(curves, torch.tensor(densities, dtype=curves.dtype), dim=1)
    return area / (densities[-1] - densities[0])


def _checked_densities(problem: Problem, given: Any) -> list[float]:
    """The densities to use. A binary network has one that keeps every edge."""
    if not problem.family.weighted:
        if given is not None:
            raise NrrError("These networks are binary already. Leave out the densities.")
        return [1.0]
    if given is None:
        networks = problem.cohort.networks
        positive = np.median([int((network > 0).sum()) for network in networks])
        most = float(positive) / (networks.shape[1] * (networks.shape[1] - 1))
        return [density for density in _USUAL_DENSITIES if density <= most] or [1.0]
    listed = list(given) if isinstance(given, Iterable) else [given]
    if not listed or not all(isinstance(x, Real) and 0 < float(x) <= 1 for x in listed):
        raise NrrError(f"Densities are shares of the pairs, above 0 and up to 1, not {given!r}.")
    return sorted({float(density) for density in listed})


def _systems(cohort: Cohort, column: str | None, mean: Tensor) -> tuple[Tensor, str]:
    """1 where a region is in a system, [V, systems], and what the systems are.

    The regions in no group form one more.
    """
    options = groupings(cohort.regions)
    if column is not None:
        check_choice("grouping of the regions", column, options)
    else:
        candidates = [
            name for name in options if name in cohort.regions and options[name].nunique() > 2
        ]
        named = [name for name in candidates if any(x in name.casefold() for x in _SYSTEM_WORDS)]
        column = next(iter(named + candidates), None)
    if column is None:
        codes = _communities(to_matrices(mean.nan_to_num().clamp(min=0), 0, cohort.directed))
        origin = "the Louvain communities of the cohort's mean network"
    else:
        codes = pd.factorize(options[column], use_na_sentinel=False)[0]
        origin = f"the regions' groups by {column}"
    return torch.nn.functional.one_hot(torch.tensor(codes)).float(), origin


def _communities(weights: Tensor) -> np.ndarray:
    import networkx as nx

    graph = nx.from_numpy_array((weights + weights.T).numpy())
    codes = np.zeros(len(weights), np.int64)
    if graph.number_of_edges():
        for number, community in enumerate(nx.community.louvain_communities(graph, seed=0)):
            codes[list(community)] = number
    return codes


def of_users_functions(problem: Problem, extra: Extra, progress: bool) -> pd.DataFrame:
    """Each function of each scan's matrix, as it was given. A failure names the scan."""
    if not isinstance(extra, Mapping) or not all(map(callable, extra.values())):
        raise NrrError("extra takes functions by name, as in {'mean': numpy.nanmean}.")
    for name in extra:
        if name in NAMES:
            raise NrrError(f"There is already a measure called {name!r}. Give yours another name.")
    cohort = problem.cohort
    table = pd.DataFrame(np.nan, cohort.traits.index, list(extra))
    scans = problem.with_edges.nonzero()[:, 0].tolist() if extra else []
    for scan in Commentary(progress and bool(extra)).track(scans, len(scans), "Your measures"):
        for column, (name, function) in enumerate(extra.items()):
            matrix = cohort.networks[scan].numpy().astype(float)
            table.iloc[scan, column] = _called(name, function, matrix, table.index[scan])
    return table


def _called(name: str, function: Callable[..., Any], matrix: np.ndarray, scan: object) -> float:
    has_unobserved = np.isnan(matrix).any()
    try:
        result = function(matrix)
    except Exception as error:
        raise NrrError(f"The measure {name!r} failed for {scan}: {error!r}.") from error
    try:
        (value,) = np.asarray(result, float).ravel()
    except (TypeError, ValueError):
        raise NrrError(
            f"The measure {name!r} must give one number for each network, but for {scan} it gave "
            f"a {type(result).__name__} of shape {np.shape(result)}."
        ) from None
    if not np.isfinite(value):
        why = " Its matrix has NaN where an edge was not observed." if has_unobserved else ""
        raise NrrError(f"The measure {name!r} is {value} for {scan}, and must be a number.{why}")
    return float(value)
