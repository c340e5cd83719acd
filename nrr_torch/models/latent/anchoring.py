"""A constant for each pair that puts its expected curve at the level of its fitted values.

A new subject's coordinates are integrated as normal, but real people's differences are skewed.
On MRN-114 that alone put the level of some blocks four posterior sd below what was observed,
though every subject was fitted well. So each pair gets one constant, the same in every draw,
that makes its expected value, averaged over the cohort's traits, equal its mean fitted value.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from nrr_torch.design.problem import Given, Problem
from nrr_torch.models.latent.expected import expected_edges

_POINTS = 20  # that stand for the cohort's values of a continuous trait
_DRAWS_AT_ONCE = 50
_DRAWS_FOR_SLOPE = 2  # at each point
_LEAST_SLOPE = 0.05
_LARGEST_SHIFT = 5.0  # on the scale of the linear predictor


def anchoring_shift(problem: Problem, draws: Mapping[str, Tensor], fitted: Tensor) -> Tensor:
    """What to add to Z, [pairs], for draws [chains, draws, ...] and `fitted` [subjects, pairs]."""
    chains, draws_per_chain = draws["shared"].shape[:2]
    numbers = torch.arange(chains * draws_per_chain)
    points = _cohort_points(problem)

    def linearised(edges: Tensor) -> Tensor:
        """Close to linear in the shift, so that one Newton step is enough."""
        return problem.family.linearised(edges) / problem.scale.unit

    def level(shift: float, draws_per_point: int) -> Tensor:
        """Each pair's expected edge, averaged over the points, which share out the draws."""
        total = torch.zeros_like(fitted[0])
        shifts = torch.full_like(fitted[0], shift)
        for place, (given, share) in enumerate(points):
            at_point = numbers[place % len(numbers) :: len(points)][:draws_per_point]
            for batch in at_point.split(_DRAWS_AT_ONCE):
                chain = batch // draws_per_chain
                draw = batch % draws_per_chain
                chosen = {name: values[chain, draw] for name, values in draws.items()}
                pieces = expected_edges(chosen, problem, given, shift=shifts)
                total += sum(piece.sum((0, 1)) for piece in pieces) * (share / len(at_point))
        return linearised(total)

    slope = level(0.5, _DRAWS_FOR_SLOPE) - level(-0.5, _DRAWS_FOR_SLOPE)
    gap = linearised(fitted.mean(0)) - level(0.0, len(numbers))
    return (gap / slope.clamp(min=_LEAST_SLOPE)).clamp(-_LARGEST_SHIFT, _LARGEST_SHIFT)


def _cohort_points(problem: Problem) -> list[tuple[Given, float]]:
    """Values of the first trait that stand for the cohort's, each with its share of subjects."""
    trait = problem.design.traits[0]
    if problem.design.partners(trait.name):
        # Holding one trait of an interaction at each point would lose how the two go together.
        return [({}, 1.0)]
    if trait.levels:
        values, counts = trait.values.unique(return_counts=True)
    else:
        # Each point is the mean trait of a twentieth of the cohort.
        values = trait.values.sort().values.repeat_interleave(_POINTS).view(_POINTS, -1).mean(1)
        counts = torch.ones_like(values)
    shares = (counts / counts.sum()).tolist()
    return [
        ({trait.name: value}, share) for value, share in zip(values.split(1), shares, strict=True)
    ]
