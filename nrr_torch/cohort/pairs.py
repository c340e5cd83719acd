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
    return regions * (regions - 1) // (1 if directed else 2)


def _others(regions: int, device: Device) -> Tensor:
    """For each region, all the rest in order, [regions, regions - 1]."""
    own, other = torch.arange(regions, device=device), torch.arange(regions - 1, device=device)
    return other + (other >= own[:, None])


def pair_ends(
    regions: int, device: Device = "cpu", directed: bool = False
) -> tuple[Tensor, Tensor]:
    """Each pair's source and target, both [pairs]. An undirected source is the later region."""
    if directed:
        target = _others(regions, device).flatten()
        return torch.arange(len(target), device=device) // (regions - 1), target
    target, source = torch.triu_indices(regions, regions, 1, device=device)
    return source, target


def node_ends(nodes: int, device: Device = "cpu", directed: bool = False) -> tuple[Tensor, Tensor]:
    """Each pair's two nodes, both [pairs]."""
    if not directed:
        return pair_ends(nodes, device)
    source, target = pair_ends(nodes // 2, device, directed)
    return source, target + nodes // 2


def neighbours(nodes: int, device: Device = "cpu", directed: bool = False) -> tuple[Tensor, Tensor]:
    """Each node's pairs, and the nodes at their other ends, both [nodes, V - 1]."""
    regions = nodes // 2 if directed else nodes
    others = _others(regions, device)
    pair_of = to_matrices(torch.arange(pair_count(regions, directed), device=device), 0, directed)
    if not directed:
        return pair_of.gather(1, others), others
    pairs = torch.cat([pair_of.gather(1, others), pair_of.T.gather(1, others)])
    return pairs, torch.cat([others + regions, others])


def to_pairs(matrices: Tensor, directed: bool = False) -> Tensor:
    """[..., V, V] to [..., pairs]."""
    regions = matrices.shape[-1]
    source, target = pair_ends(regions, matrices.device, directed)
    return matrices.flatten(-2).index_select(-1, source * regions + target)


def to_matrices(values: Tensor, diagonal: float = 0.0, directed: bool = False) -> Tensor:
    """[..., pairs] to [..., V, V], which are symmetric unless directed."""
    regions = (1 + isqrt(1 + (4 if directed else 8) * values.shape[-1])) // 2
    source, target = pair_ends(regions, values.device, directed)
    matrices = values.new_full((*values.shape[:-1], regions, regions), diagonal)
    matrices[..., source, target] = values
    if not directed:
        matrices[..., target, source] = values
    return matrices
