"""What two cohorts share: their regions, found by name, and their people, found by id."""

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.labels import is_counter, keys_for, level_name, repeated
from nrr_torch.cohort.pairs import pair_count, to_matrices, to_pairs
from nrr_torch.design.problem import Problem
from nrr_torch.errors import NrrError, listing, warn


def matching_pairs(first: Cohort, second: Cohort) -> Tensor:
    """Where each of the first cohort's pairs is among the second's, [pairs]."""
    if first.directed != second.directed:
        raise NrrError(
            "One fit's networks are directed, and the other's are not. Join the two directions "
            "with --symmetrize (symmetrize= in nrr.load), and fit again."
        )
    order = _matching_regions(first.regions["name"].tolist(), second.regions["name"].tolist())
    positions = torch.arange(pair_count(len(order), first.directed))
    return to_pairs(to_matrices(positions, 0, first.directed)[order][:, order], first.directed)


def _matching_regions(names: list[str], other_names: list[str]) -> list[int]:
    keys, other_keys = keys_for(names, other_names)
    if keys == other_keys:
        return list(range(len(keys)))
    if sorted(keys) == sorted(other_keys) and not repeated(keys):
        return [other_keys.index(key) for key in keys]
    if len(keys) == len(other_keys) and is_counter(names) and is_counter(other_names):
        warn("Neither fit's regions have names, so they were taken to be in the same order.")
        return list(range(len(keys)))
    only_first = [name for name, key in zip(names, keys, strict=True) if key not in other_keys]
    only_second = [
        name for name, key in zip(other_names, other_keys, strict=True) if key not in keys
    ]
    raise NrrError(
        f"The two fits' regions ({len(names)} and {len(other_names)}) cannot be paired by name. "
        f"Only the first has: {listing(only_first, 4) or 'none'}. Only the second has: "
        f"{listing(only_second, 4) or 'none'}. Fit both with the same regions, each named once "
        "(--regions, or regions=)."
    )


def _ids(problem: Problem, cluster: Tensor) -> set[tuple[int, str]]:
    """Each cluster, with every id that its scans go by: their own, and their person's."""
    traits = problem.cohort.traits
    has_people = problem.groupings and is_counter(list(map(str, traits.index)))
    # Row numbers would be confused with the numbers of the groups.
    columns = [] if has_people else [traits.index]
    if problem.groupings:
        columns.append(traits[problem.groupings[-1].name])
    if problem.cohort.repeats in traits:
        columns.append(traits[problem.cohort.repeats])
    clusters = cluster.tolist()
    return {pair for ids in columns for pair in zip(clusters, map(level_name, ids), strict=True)}


def joint_clusters(
    first: Problem, first_cluster: Tensor, second: Problem, second_cluster: Tensor
) -> tuple[Tensor, Tensor]:
    """The joint cluster of each cluster of each fit. Those that share an id are one.

    Different people who happen to share an id, as row numbers do, cost a little precision and no
    bias: the products of their errors have mean 0.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = int(first_cluster.max()) + 1
    if first.cohort is second.cohort:
        links = set(zip(first_cluster.tolist(), (count + second_cluster).tolist(), strict=True))
    else:
        clusters_with: dict[str, list[int]] = {}
        for cluster, name in _ids(first, first_cluster):
            clusters_with.setdefault(name, []).append(cluster)
        links = {
            (cluster, count + other)
            for other, name in _ids(second, second_cluster)
            for cluster in clusters_with.get(name, ())
        }
    total = count + int(second_cluster.max()) + 1
    ends = np.array(sorted(links), int).reshape(-1, 2).T
    graph = coo_array((np.ones(len(links)), tuple(ends)), shape=(total, total))
    joined, joint = connected_components(graph, directed=False)
    if joined < min(count, total - count) / 4:
        raise NrrError(
            f"By their ids, the two fits' people form only {joined} independent group(s). If they "
            "are different people, give each cohort's scans and groups ids of their own."
        )
    of_first, of_second = torch.from_numpy(joint).long().split([count, total - count])
    return of_first, of_second
