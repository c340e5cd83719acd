"""The order of region pairs.

Undirected pairs run (1, 0), (2, 0), ..., (V - 1, 0), (2, 1), ..., as in the paper. Directed ones
run row by row: (0, 1), (0, 2), ..., (1, 0), (1, 2), ...

A node is what has latent coordinates. It is a region, or in a directed network a region as a
sender (nodes 0 to V - 1) or as a receiver (V to 2V - 1).
"""

from math import isqrt

import torch
from torch import Tensor

Device = torch.device | str


def pair_count(regions: int, directed: bool = False) -> int:
    """How many pairs the regions form."""
    ordered_pairs = regions * (regions - 1)
    return ordered_pairs if directed else ordered_pairs // 2


def _region_count(pairs: int, directed: bool) -> int:
    """The inverse of `pair_count`: the root V of V (V - 1) = the ordered pairs."""
    ordered_pairs = pairs if directed else 2 * pairs
    return (1 + isqrt(1 + 4 * ordered_pairs)) // 2


def _other_regions(regions: int, device: Device) -> Tensor:
    """For each region, all the rest in order, [regions, regions - 1]."""
    region = torch.arange(regions, device=device)[:, None]
    place = torch.arange(regions - 1, device=device)
    return place + (place >= region)


def pair_ends(
    regions: int, device: Device = "cpu", directed: bool = False
) -> tuple[Tensor, Tensor]:
    """Each pair's source and target, both [pairs]. An undirected source is the later region."""
    if directed:
        target = _other_regions(regions, device).flatten()
        source = torch.arange(len(target), device=device) // (regions - 1)
    else:
        target, source = torch.triu_indices(regions, regions, 1, device=device)
    return source, target


def node_ends(nodes: int, device: Device = "cpu", directed: bool = False) -> tuple[Tensor, Tensor]:
    """Each pair's two nodes, both [pairs]."""
    if not directed:
        return pair_ends(nodes, device)
    regions = nodes // 2
    source, target = pair_ends(regions, device, directed)
    return source, target + regions


def neighbours(nodes: int, device: Device = "cpu", directed: bool = False) -> tuple[Tensor, Tensor]:
    """Each node's pairs, and the nodes at their other ends, both [nodes, V - 1]."""
    regions = nodes // 2 if directed else nodes
    others = _other_regions(regions, device)
    pairs = torch.arange(pair_count(regions, directed), device=device)
    pair_between = to_matrices(pairs, 0, directed)  # [source, target]
    outgoing = pair_between.gather(1, others)
    if not directed:
        return outgoing, others
    incoming = pair_between.T.gather(1, others)
    receivers = others + regions
    return torch.cat([outgoing, incoming]), torch.cat([receivers, others])


def to_pairs(matrices: Tensor, directed: bool = False) -> Tensor:
    """Matrices [..., V, V] as a value for each pair, [..., pairs]."""
    regions = matrices.shape[-1]
    source, target = pair_ends(regions, matrices.device, directed)
    return matrices.flatten(-2).index_select(-1, source * regions + target)


def to_matrices(values: Tensor, diagonal: float = 0.0, directed: bool = False) -> Tensor:
    """Values [..., pairs] as matrices [..., V, V], which are symmetric unless directed."""
    regions = _region_count(values.shape[-1], directed)
    source, target = pair_ends(regions, values.device, directed)
    matrices = values.new_full((*values.shape[:-1], regions, regions), diagonal)
    matrices[..., source, target] = values
    if not directed:
        matrices[..., target, source] = values
    return matrices
