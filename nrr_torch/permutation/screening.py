"""The omnibus test of many traits, with the familywise error held across them.

Every trait is given the same rearrangements, so that traits which correlate cost less than
independent ones. The adjustment is Westfall and Young's step-down maximum.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nrr_torch.design.groups import share_within
from nrr_torch.estimates.algebra import HOST, span, with_intercept, without
from nrr_torch.permutation.hypothesis import Hypothesis
from nrr_torch.permutation.omnibus import Omnibus
from nrr_torch.permutation.units import MOSTLY_WITHIN

Track = Callable[[Sequence[int]], Iterable[int]]


class Screened(NamedTuple):
    """One trait."""

    functions: Tensor  # of the scans that have it  [functions, those scans]
    has_value: Tensor  # bool  [scans]
    curve: int  # as in `Hypothesis`


def screen_p(
    edges: Tensor,
    design: Hypothesis,
    traits: Sequence[Screened],
    directed: bool,
    seed: int,
    track: Track = iter,
    device: torch.device = HOST,
) -> tuple[np.ndarray, np.ndarray]:
    """Each trait's own p-value, and its adjusted one. `design` gives the confounds and groups.

    Traits that vary between groups and those that vary within them cannot share rearrangements.
    Each such family has a share of the error rate, by its size.
    """
    shares = np.array([_rounded_share_within(trait, design.group) for trait in traits])
    p = np.ones(len(traits))
    adjusted = np.ones(len(traits))
    for within in np.unique(shares):
        family = np.flatnonzero(shares == within)
        test = Omnibus(
            edges, design.others, directed, design.categories, design.group, within, device=device
        )
        of_family = [traits[number] for number in family.tolist()]
        p[family], adjusted[family] = _family_p(test, design, of_family, seed, track)
        adjusted[family] *= len(traits) / len(family)
    return p, adjusted.clip(p, 1)


def _rounded_share_within(trait: Screened, group: Tensor | None) -> float:
    """0, or one share for each way in which `Units` treats a trait that varies within groups."""
    share = 0.0 if group is None else share_within(trait.functions, group[trait.has_value])
    return 1.0 if share > MOSTLY_WITHIN else 0.5 * (share > 0)


def _family_p(
    test: Omnibus, design: Hypothesis, traits: Sequence[Screened], seed: int, track: Track
) -> tuple[np.ndarray, np.ndarray]:
    others = with_intercept(design.others)
    split = [_split(trait, others) for trait in traits]
    schemes = test.schemes(torch.cat([predicted[:1] for _, predicted in split]))
    rng = np.random.default_rng([seed, *b"screen"])
    draws = [scheme.draw(rng, test.permutations) for scheme in schemes]

    evidence = np.zeros((len(schemes), len(traits), 1 + test.permutations))
    for number in track(range(len(traits))):
        functions = test.adjusted(split[number][0])
        for place, (scheme, drawn) in enumerate(zip(schemes, draws, strict=True)):
            if len(functions):
                evidence[place, number] = test.evidence(
                    functions, traits[number].curve, scheme, drawn
                )
    own = [[Omnibus.p_of(row, row[0]) for row in of_scheme] for of_scheme in evidence]
    return np.max(own, 0), np.max([_step_down(of_scheme) for of_scheme in evidence], 0)


def _split(trait: Screened, others: Tensor) -> tuple[Tensor, Tensor]:
    """What the confounds leave of a trait, and what they predict. Both are [functions, scans].

    What is left is 0 for a scan without a value, which so takes no part in the test.
    """
    functions = trait.functions.T
    left = functions.new_zeros(len(others), functions.shape[1])
    left[trait.has_value] = without(functions, span(others[trait.has_value]))
    left *= left.norm(dim=0) > 1e-5 * functions.norm(dim=0)  # less is rounding
    slopes = torch.linalg.pinv(others[trait.has_value], rtol=1e-6) @ functions
    return left.T, (others @ slopes).T


def _step_down(evidence: np.ndarray) -> np.ndarray:
    """Adjusted p-values, from [traits, 1 + permutations] with the observed evidence first."""
    weakest_first = evidence[:, 0].argsort()
    maxima = np.maximum.accumulate(evidence[weakest_first])
    p = np.array(
        [
            Omnibus.p_of(row, own)
            for row, own in zip(maxima, evidence[weakest_first, 0], strict=True)
        ]
    )
    adjusted = np.empty(len(p))
    adjusted[weakest_first] = np.maximum.accumulate(p[::-1])[::-1]
    return adjusted
