"""Networks that were entered more than once, which would count one person as several."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.errors import NrrError, listing, warn

# Equal networks are copies if chance would give any two such in fewer cohorts than this.
_CHANCE = 1e-6


class Copy(NamedTuple):
    """The positions of two equal networks."""

    original: int
    duplicate: int


def find_copies(cohort: Cohort) -> list[Copy]:
    """Each network that repeats an earlier one, with the first of its kind.

    Empty networks are not copies, and nor are small or sparse ones that may be equal by chance.
    """
    first_with_digest: dict[int, int] = {}
    equal = []
    for position in range(len(cohort)):
        edges = _comparable_edges(cohort, position)
        original = first_with_digest.setdefault(hash(edges.numpy().tobytes()), position)
        if original != position and edges[edges.isfinite()].any():
            equal.append(Copy(original, position))

    distinct = list(first_with_digest.values())
    log_limit = math.log(_CHANCE / len(cohort) ** 2)
    originals = {pair.original for pair in equal}
    unlikely = {
        original for original in originals if _log_chance(cohort, original, distinct) < log_limit
    }
    return [pair for pair in equal if pair.original in unlikely]


def _comparable_edges(cohort: Cohort, position: int) -> Tensor:
    """One network's edges [pairs], in a form in which equal networks have equal bytes.

    An unobserved edge is infinity, and adding 0 turns -0 into 0.
    """
    edges = to_pairs(cohort.networks[position].detach(), cohort.directed)
    return edges.nan_to_num(torch.inf) + 0.0


def _log_chance(cohort: Cohort, position: int, distinct: list[int]) -> float:
    """A network's log probability, were each edge drawn from its values in the `distinct` ones."""
    edges = _comparable_edges(cohort, position)
    networks_with_value = torch.zeros_like(edges)
    for other in distinct:
        networks_with_value += _comparable_edges(cohort, other) == edges
    return float((networks_with_value / len(distinct)).log().sum())


def check_copies(cohort: Cohort, group: Tensor | None) -> None:
    """Refuse copies, unless they share a `group` [subjects], which counts them as one."""
    copies = find_copies(cohort)
    in_other_groups = [
        pair for pair in copies if group is None or group[pair.original] != group[pair.duplicate]
    ]
    if in_other_groups:
        raise NrrError(
            f"{len(in_other_groups)} network(s) are exact copies of another: "
            f"{_named(cohort, in_other_groups)}. A copy would count as "
            "a further person, and give false findings. Leave the copies out, or check that each "
            "subject has the right file."
        )
    if copies:
        warn(
            f"{len(copies)} network(s) are exact copies of another in their group: "
            f"{_named(cohort, copies)}."
        )


def _named(cohort: Cohort, copies: list[Copy]) -> str:
    ids = cohort.traits.index
    return listing(f"{ids[pair.duplicate]} repeats {ids[pair.original]}" for pair in copies)
