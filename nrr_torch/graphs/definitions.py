"""Graph measures as the Brain Connectivity Toolbox defines them (Rubinov and Sporns 2010).

Each takes networks [scans, V, V] with a zero diagonal, which may be directed, and gives [scans].
`systems` [V, systems] is 1 where a region is in a system. They work on many scans at once by matrix
products, which is some twenty times faster than a graph library's loop.
"""

import torch
from torch import Tensor


def strength(weights: Tensor) -> Tensor:
    """The regions' mean sum of weights, outgoing if directed."""
    return weights.sum(2).mean(1)


def segregation(weights: Tensor, systems: Tensor) -> Tensor:
    """(within - between) / within, of the mean weights (Chan et al. 2014). NaN is passed over."""
    off_diagonal = ~torch.eye(len(systems), dtype=torch.bool)
    same_system = systems @ systems.T > 0
    within = weights[:, same_system & off_diagonal].nanmean(1)
    between = weights[:, ~same_system].nanmean(1)
    return (within - between) / within


def global_efficiency(binary: Tensor) -> Tensor:
    """The mean over pairs of one over the shortest path's length, or of 0 if there is no path."""
    regions = binary.shape[1]
    step = binary + torch.eye(regions)
    within_reach = step
    reached = step.sum((1, 2))
    total = reached.double() - regions
    for length in range(2, regions):
        within_reach = (within_reach @ step).clamp_max_(1)
        newly_reached = within_reach.sum((1, 2)) - reached
        reached += newly_reached
        total += newly_reached / length
        if not newly_reached[reached < regions**2].any():
            break
    return total / (regions * (regions - 1))


def clustering(binary: Tensor) -> Tensor:
    """The regions' mean share of possible triangles that are closed (Fagiolo 2007, if directed)."""
    both_ways = binary + binary.mT
    triangles = ((both_ways @ both_ways) * both_ways).sum(2) / 2
    degree = both_ways.sum(2)
    possible = degree * (degree - 1) - 2 * (binary * binary.mT).sum(2)
    return (triangles / possible.clamp(min=1)).mean(1)


def modularity(binary: Tensor, systems: Tensor) -> Tensor:
    """Newman's Q of the given systems: the share of edges within them, less that by chance."""
    between_systems = systems.T @ binary @ systems
    shares = between_systems / between_systems.sum((1, 2), keepdim=True).clamp(min=1)
    within = shares.diagonal(dim1=1, dim2=2).sum(1)
    return within - (shares.sum(1) * shares.sum(2)).sum(1)


def participation(binary: Tensor, systems: Tensor) -> Tensor:
    """The regions' mean chance that two of their edges lead to different systems."""
    to_systems = binary @ systems
    degree = to_systems.sum(2)
    concentration = to_systems.square().sum(2) / degree.square().clamp(min=1)
    return ((1 - concentration) * (degree > 0)).mean(1)
