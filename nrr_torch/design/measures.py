"""Summary measures of networks, many networks at a time.

In the functions below, `networks` is [networks, V, V] of 0 and 1, symmetric with a zero diagonal,
`two_steps` is its square, and `degree` is float64 [networks, V]. A measure that is not defined for
a network is NaN.
"""

import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.pairs import pair_count, pair_ends, to_matrices, to_pairs
from nrr_torch.cohort.regions import groupings
from nrr_torch.design.families import Family


class FamilyMeasures:
    """The measures that suit a cohort's edges: of which are present, of their weights, or both.

    A directed network's transitivity, paths and assortativity ignore the directions.
    """

    def __init__(self, regions: pd.DataFrame, family: Family, directed: bool) -> None:
        self._regions = len(regions)
        self._weighted = family.weighted
        self._directed = directed
        self._ends = torch.cat(pair_ends(len(regions), directed=directed))  # [2 pairs]
        # Networks with absent edges are measured as graphs. The others get a segregation instead.
        self._graph = Measures(regions) if family.has_absent_edges else None
        self._within_groups = {}
        if family.weighted and self._graph is None:
            self._within_groups = {
                name: _within_groups(labels, directed)
                for name, labels in _column_groupings(regions).items()
            }

        self.names = []
        if family.weighted:
            self.names += ["mean weight", "spread of weights", "spread of strengths"]
        reciprocity = ["reciprocity"] if directed else []
        if self._graph is None:
            self.names += reciprocity
        else:
            density, *others = self._graph.names
            self.names += [density, *reciprocity, *others]
        self.names += [f"segregation by {name}" for name in self._within_groups]

    def __call__(self, values: Tensor, seen: Tensor) -> Tensor:
        """The measures [networks, measures] of working `values` [networks, pairs].

        The values must be 0 wherever they are not `seen`, bool [networks, pairs].
        """
        observed = seen.sum(1)
        columns = []
        if self._weighted:
            mean = values.sum(1, dtype=torch.float64) / observed
            centred = (values - mean[:, None].to(values.dtype)) * seen
            sd = (centred.square().sum(1, dtype=torch.float64) / observed).sqrt()
            columns += [mean, sd, self._spread_of_strengths(values)]
            if self._directed and self._graph is None:
                columns.append(_weighted_reciprocity(centred))
        if self._graph is not None:
            present = (values > 0).to(values.dtype) if self._weighted else values
            if self._directed:
                columns += _directed_measures(self._graph, present, observed)
            else:
                columns += self._graph(present, observed).unbind(1)
        columns += [_segregation(values, seen, within) for within in self._within_groups.values()]
        return torch.stack(columns, 1).masked_fill_(observed[:, None] == 0, torch.nan)

    def _spread_of_strengths(self, values: Tensor) -> Tensor:
        """The sd over the regions of each one's mean weight, [networks]."""
        strengths = values.new_zeros(len(values), self._regions)
        strengths.index_add_(1, self._ends, values.repeat(1, 2))
        directions = 2 if self._directed else 1
        return strengths.double().std(1, correction=0) / (self._regions - 1) / directions


def _column_groupings(regions: pd.DataFrame) -> dict[str, pd.Series]:
    """The groupings that are columns of the table, and not two of them crossed."""
    return {name: labels for name, labels in groupings(regions).items() if name in regions}


def _within_groups(labels: pd.Series, directed: bool) -> Tensor:
    """Whether each pair joins two regions of one group, bool [pairs]."""
    group = torch.tensor(pd.factorize(labels)[0])  # -1 for a region in no group
    source, target = pair_ends(len(labels), directed=directed)
    return (group[source] == group[target]) & (group[source] >= 0)


def _segregation(values: Tensor, seen: Tensor, within: Tensor) -> Tensor:
    """The mean weight of the pairs `within` groups, less that of the rest, [networks]."""
    mean_within = values[:, within].sum(1).double() / seen[:, within].sum(1)
    mean_between = values[:, ~within].sum(1).double() / seen[:, ~within].sum(1)
    return mean_within - mean_between


def _weighted_reciprocity(centred: Tensor) -> Tensor:
    """The correlation of an edge with its reverse, from centred weights [networks, pairs]."""
    matrices = to_matrices(centred, directed=True).double()
    return (matrices * matrices.mT).sum((1, 2)) / matrices.square().sum((1, 2))


def _directed_measures(graph: "Measures", present: Tensor, observed: Tensor) -> list[Tensor]:
    """The density, the share of edges that are returned, and then the undirected measures."""
    matrices = to_matrices(present, directed=True)
    either_way = to_pairs(torch.maximum(matrices, matrices.mT))
    _undirected_density, *undirected = graph(either_way, observed).unbind(1)
    edges = present.sum(1, dtype=torch.float64)
    returned = (matrices * matrices.mT).sum((1, 2), dtype=torch.float64)
    return [edges / observed, returned / edges, *undirected]


class Measures:
    """The measures of binary undirected networks that a region table allows."""

    def __init__(self, regions: pd.DataFrame) -> None:
        self._size = len(regions)
        self._assortativities = {
            f"assortativity by {name}": _Assortativity(labels)
            for name, labels in _column_groupings(regions).items()
        }
        self.names = ["density", "transitivity", "mean path length", *self._assortativities]
        # Filling a matrix by one gather is several times faster than by two scatters.
        self._pair_of_entry = to_matrices(torch.arange(pair_count(self._size)), 0).flatten()

    def __call__(self, present: Tensor, observed: Tensor) -> Tensor:
        """The measures [networks, measures] of edges `present` [networks, pairs], of 0 and 1.

        `observed` [networks] counts the pairs that were observed. The others must be 0: they are
        left out of the density, and are absent for the other measures.
        """
        entries = present.index_select(1, self._pair_of_entry)
        networks = entries.unflatten(1, (self._size, self._size))
        networks.diagonal(dim1=1, dim2=2).zero_()
        two_steps = networks @ networks
        degree = two_steps.diagonal(dim1=1, dim2=2).double()
        density = degree.sum(1) / 2 / observed
        columns = [
            density,
            _transitivity(networks, two_steps, degree),
            _mean_path_length(networks, two_steps, degree),
            *(measure(present, networks, degree) for measure in self._assortativities.values()),
        ]
        return torch.stack(columns, 1).masked_fill_(observed[:, None] == 0, torch.nan)


def _exact_sum(counts: Tensor) -> Tensor:
    """The sum of each of some float32 matrices of whole numbers up to V, float64 [networks]."""
    # Whole numbers are exact in float32 up to 2^24, which a row's sum never passes.
    if counts.shape[1] ** 3 < 2**24:
        return counts.flatten(1).sum(1).double()
    return counts.sum(2).sum(1, dtype=torch.float64)


def _transitivity(networks: Tensor, two_steps: Tensor, degree: Tensor) -> Tensor:
    """The share of paths of two edges that a third edge closes; 0 if there are none."""
    closed = _exact_sum(two_steps * networks)
    paths = (degree * (degree - 1)).sum(1)
    return closed / paths.clamp_min(1)


def _mean_path_length(networks: Tensor, two_steps: Tensor, degree: Tensor) -> Tensor:
    """The mean number of edges on a shortest path, over the pairs that some path joins.

    It is a breadth-first search from all regions at once, with a matrix product for each step.
    """
    linked_regions = (degree > 0).sum(1).double()
    total_length = degree.sum(1)  # so far, that of the paths of one step
    # Ordered pairs within reach so far. A region with any edge reaches itself in two steps.
    reached = linked_regions + total_length

    searching = torch.arange(len(networks))
    within_reach = two_steps + networks  # [searching, V, V]
    steps = 2
    while True:
        now_reached = _exact_sum(within_reach.clamp_max_(1))
        newly_reached = now_reached - reached[searching]
        total_length[searching] += steps * newly_reached
        reached[searching] = now_reached
        unfinished = (newly_reached > 0) & (now_reached < linked_regions[searching].square())
        if not unfinished.any():
            return total_length / (reached - linked_regions)
        # Dropping the finished networks copies the rest, so wait until there are enough of them.
        if unfinished.sum() < 0.7 * len(searching):
            kept = unfinished.nonzero()[:, 0]
            searching = searching.index_select(0, kept)
            within_reach = within_reach.index_select(0, kept)
            networks = networks.index_select(0, kept)
        # Nothing within reach is lost, since any walk grows by two if it goes back and forth.
        within_reach = within_reach @ networks
        steps += 1


class _Assortativity:
    """Newman's coefficient: 1 if all edges lie within groups, and 0 if as many do as by chance.

    It is (w - c) / (1 - c), where w is the share of edges within groups, and c is the sum over the
    groups of the square of their share of the edges' ends. Regions in no group are left out.
    """

    def __init__(self, labels: pd.Series) -> None:
        self._members = torch.tensor(pd.get_dummies(labels).to_numpy("float64"))  # [V, groups]
        self._within = _within_groups(labels, directed=False).float()  # [pairs]
        self._ungrouped = torch.tensor(labels.isna().to_numpy()).nonzero()[:, 0]

    def __call__(self, present: Tensor, networks: Tensor, degree: Tensor) -> Tensor:
        if len(self._ungrouped):
            degree = degree - networks[:, self._ungrouped].sum(1)
        ends_by_group = degree @ self._members
        ends = ends_by_group.sum(1)
        ends_within = 2 * (present @ self._within)
        by_chance = ends_by_group.square().sum(1)
        return (ends_within * ends - by_chance) / (ends.square() - by_chance)
