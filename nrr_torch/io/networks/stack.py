"""A cohort's networks into one stack, whether they are matrices or edge lists."""

from collections.abc import Iterator
from itertools import chain
from typing import TypeVar

import numpy as np

from nrr_torch.errors import NrrError
from nrr_torch.io.contents import EdgeList, Matrix, Network, Stack
from nrr_torch.io.networks.graphs import stack_graphs
from nrr_torch.io.networks.matrices import stack_matrices
from nrr_torch.io.options import flag
from nrr_torch.io.pairing.atlas import Atlas
from nrr_torch.io.reading import Reading

_Kind = TypeVar("_Kind", Matrix, EdgeList)


def stack_networks(
    networks: Iterator[Network], count: int, atlas: Atlas | None, reading: Reading
) -> Stack:
    """The stack of `count` networks of one kind, with zeros on their diagonals."""
    first = next(networks)
    if isinstance(first, Matrix):
        stack = stack_matrices(_of_one_kind(first, networks), count, reading)
    else:
        stack = stack_graphs(list(_of_one_kind(first, networks)), atlas, reading)
    for network in stack.values:
        np.fill_diagonal(network, 0)
    return stack


def _of_one_kind(first: _Kind, others: Iterator[Network]) -> Iterator[_Kind]:
    """The networks, read one at a time. One that is not of the first's kind is refused."""
    for network in chain([first], others):
        if not isinstance(network, type(first)):
            raise _mixed_kinds(first, network)
        yield network


def _mixed_kinds(first: Network, other: Network) -> NrrError:
    matrix = first if isinstance(first, Matrix) else other
    edges = other if isinstance(first, Matrix) else first
    may_be_edges = isinstance(matrix, Matrix) and matrix.shape[1] <= 3
    way_out = f", or give {flag('layout', 'edges')}" if may_be_edges else ""
    return NrrError(
        f"{matrix.place} was read as a matrix, but {edges.place} as an edge list. One may be "
        f"truncated. Save them alike{way_out}."
    )
