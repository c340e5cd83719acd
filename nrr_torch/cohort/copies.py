"""Networks that were entered more than once, which would count one person as several."""

import math

import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.errors import NrrError, listing, warn

# Equal networks are copies if chance would give any two such in fewer cohorts than this.
_CHANCE = 1e-6


def find_copies(cohort: Cohort) -> list[tuple[int, int]]:
    """The position of each network that repeats an earlier one, after the position of that one.

    Empty networks are not copies, and nor are small or sparse ones that may be equal by chance.
    """
    by_digest: dict[int, int] = {}
    repeats = []
    for position in range(len(cohort)):
        edges = _edges(cohort, position)
        first = by_digest.setdefault(hash(edges.numpy().tobytes()), position)
        if first != position and edges[edges.isfinite()].any():
            repeats.append((first, position))
    distinct = list(by_digest.values())
    most = math.log(_CHANCE / len(cohort) ** 2)
    firsts = {first for first, _ in repeats}
    unlikely = {first for first in firsts if _log_chance(cohort, first, distinct) < most}
    return [(first, position) for first, position in repeats if first in unlikely]


def _edges(cohort: Cohort, position: int) -> Tensor:
    """With infinity for an unobserved edge, and no -0, so that equal networks have equal bytes."""
    return to_pairs(cohort.networks[position].detach(), cohort.directed).nan_to_num(torch.inf) + 0.0


def _log_chance(cohort: Cohort, position: int, distinct: list[int]) -> float:
    """Of one network, if each edge were drawn from its values in the distinct networks."""
    edges = _edges(cohort, position)
    sharing = torch.zeros_like(edges)
    for other in distinct:
        sharing += _edges(cohort, other) == edges
    return float((sharing / len(distinct)).log().sum())


def check_copies(cohort: Cohort, group: Tensor | None) -> None:
    """Refuse copies, unless they share a `group` [subjects], which counts them as one."""
    copies, names = find_copies(cohort), cohort.traits.index
    apart = [pair for pair in copies if group is None or group[pair[0]] != group[pair[1]]]
    named = listing(f"{names[copy]} repeats {names[first]}" for first, copy in apart or copies)
    if apart:
        raise NrrError(
            f"{len(apart)} network(s) are exact copies of another: {named}. A copy would count as "
            "a further person, and give false findings. Leave the copies out, or check that each "
            "subject has the right file."
        )
    if copies:
        warn(f"{len(copies)} network(s) are exact copies of another in their group: {named}.")
