"""The comparisons that a fit reports. Each is a signed sum of expected networks at some points."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, permutations, product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.labels import level_name
from nrr_torch.cohort.trait import Trait
from nrr_torch.design.terms import AnyTerm, Term
from nrr_torch.errors import NrrError, check_choice, listing

# An interaction with more pairs of levels than this is compared with the reference levels only.
_MOST_PAIRS = 36


@dataclass(frozen=True, eq=False)
class Contrast:
    """One comparison: along a numeric trait, or between two levels of a categorical one.

    That of an interaction is made `by` a second comparison. Its curve is the gap between the
    second's two points, and its effect is a difference of differences.
    """

    name: str  # the term's
    trait: Trait
    points: Tensor  # where curves are judged. The effect is from the first to the last.
    by: "Contrast | None" = None

    @property
    def levels(self) -> tuple[str, ...]:
        """The reference, then the level that is set against it. Empty for a numeric trait."""
        if not self.trait.levels:
            return ()
        return tuple(self.trait.levels[int(point)] for point in self.points)

    @property
    def ends(self) -> tuple[str, ...]:
        """The first point and the last, in words."""
        return self.levels or tuple(f"{point:.4g}" for point in self.points[[0, -1]].tolist())

    @property
    def label(self) -> str:
        """What is compared, as in "patient vs control". Empty for a numeric main effect."""
        levels = " vs ".join(reversed(self.levels))
        if self.by is None:
            return levels
        sides = self.by.label or f"{self.by.name} {' vs '.join(reversed(self.by.ends))}"
        return f"{levels}, in {sides}" if levels else sides

    @property
    def claim(self) -> str:
        """What a finding says, to continue "These edges ..."."""
        name = self.trait.name
        levels = " and ".join(reversed(self.levels))
        if self.by is None:
            return f"differ between {name} {levels}" if levels else f"change with {name}"
        low, high = self.by.ends
        preposition = "in" if self.by.levels else "at"
        where = f"{preposition} {self.by.name} {high} than {preposition} {low}"
        if levels:
            return f"differ between {name} {levels} by another amount {where}"
        return f"change differently with {name} {where}"

    @property
    def units(self) -> float:
        """How many units of the numeric traits an effect spans. Between levels it is 1."""
        own = 1.0 if self.levels else float(self.points[-1] - self.points[0])
        return own * self.by.units if self.by else own

    def __str__(self) -> str:
        return f"{self.name} ({self.label})" if self.label else self.name

    def given(self, ends: bool = False) -> dict[str, Tensor]:
        """The traits' values at which `curve` needs expected networks, or only the ends.

        With `by`, all the points come on its first side, and then again on its second.
        """
        points = self.points[[0, -1]] if ends else self.points
        if self.by is None:
            return {self.trait.name: points}
        sides = self.by.points.repeat_interleave(len(points))
        return {self.trait.name: points.repeat(2), self.by.trait.name: sides}

    def curve(self, values: Tensor) -> Tensor:
        """The curve [..., own points, items], from values [..., points, items] at `given`."""
        if self.by is None:
            return values
        first_side, second_side = values.chunk(2, -2)
        return second_side - first_side

    def change(self, values: Tensor) -> Tensor:
        """The effect [..., items], from values [..., points, items] at `given`."""
        curve = self.curve(values)
        return curve[..., -1, :] - curve[..., 0, :]


def landmarks(trait: Trait) -> Tensor:
    """Every level, or else the trait's 10th, 30th, 50th, 70th and 90th percentiles.

    If the 10th and the 90th are equal, the trait's smallest and largest values stand for them.
    """
    if trait.levels:
        return trait.values.unique()
    values = trait.values.numpy()
    low, high = np.percentile(values, [10, 90])
    if low == high:
        low, high = values.min(), values.max()
    inner = np.percentile(values, [30, 50, 70], method="nearest").clip(low, high)
    return torch.tensor([low, *inner, high])


def _comparisons(trait: Trait) -> list[Tensor]:
    """The points of each comparison: every pair of levels, or all of a number's landmarks."""
    points = landmarks(trait)
    if not trait.levels:
        return [points]
    return [torch.stack(pair) for pair in combinations(points, 2)]


def axes(term: AnyTerm) -> list[Trait]:
    """The trait along which a term is drawn, and then any `by`: numbers and curves come first."""

    def precedence(factor: Term) -> tuple[bool, bool]:
        is_categorical = bool(factor.trait.levels)
        is_straight = not factor.orders.any()
        return is_categorical, is_straight

    return [factor.trait for factor in sorted(term.factors, key=precedence)]


def contrasts_of(term: AnyTerm) -> list[Contrast]:
    """All the comparisons that are reported for a term."""
    traits = axes(term)
    if len(traits) == 1:
        return [Contrast(term.name, traits[0], points) for points in _comparisons(traits[0])]
    trait, by = traits
    pairs = list(product(_comparisons(trait), _comparisons(by)))
    if len(pairs) > _MOST_PAIRS:
        pairs = [(points, sides) for points, sides in pairs if points[0] == sides[0] == 0]
    return [
        Contrast(term.name, trait, points, by=Contrast(by.name, by, sides[[0, -1]]))
        for points, sides in pairs
    ]


def choose_contrasts(
    contrasts: Sequence[Contrast], term: Any, levels: Sequence[Any]
) -> list[Contrast]:
    """Those of one term that have all these levels. An interaction's traits may be in any order."""
    name = _term_name(contrasts, term)
    of_term = [contrast for contrast in contrasts if contrast.name == name]
    wanted = [level_name(level) for level in levels]

    parts = _categorical_parts(of_term[0])
    if len(wanted) > 2 * len(parts):
        raise NrrError(f"A contrast has two levels of a categorical trait, not {listing(wanted)}.")
    known_levels = [level for part in parts for level in part.trait.levels]
    for level in wanted:
        check_choice(f"level of {name}", level, known_levels)

    chosen = _with_levels(of_term, wanted)
    if not chosen:
        labels = listing(f"({contrast.label})" for contrast in of_term)
        raise NrrError(
            f"No contrast of {name} has the levels {listing(wanted)}. They are: {labels}."
        )
    return chosen


def _term_name(contrasts: Sequence[Contrast], term: Any) -> str:
    """The name of the term that a user means, who may write b:a for a:b."""
    names = list(dict.fromkeys(contrast.name for contrast in contrasts))
    if isinstance(term, str) and term not in names:
        name_by_spelling = {
            ":".join(traits): contrast.name
            for contrast in contrasts
            for traits in permutations(contrast.given())
        }
        term = name_by_spelling.get(term, term)
    check_choice("trait of interest", term, names)
    return term


def _categorical_parts(contrast: Contrast) -> list[Contrast]:
    """The contrast and its `by`, as far as they compare levels."""
    return [part for part in (contrast, contrast.by) if part and part.levels]


def _with_levels(contrasts: list[Contrast], wanted: list[str]) -> list[Contrast]:
    """The contrasts that have all the `wanted` levels."""

    def level_pairs(contrast: Contrast) -> list[set[str]]:
        return [set(part.levels) for part in _categorical_parts(contrast)]

    if len(wanted) < 4:
        return [
            contrast for contrast in contrasts if set(wanted) <= set().union(*level_pairs(contrast))
        ]
    # Four levels are read as two pairs, in order, since two traits may have the same ones.
    pairs = [set(wanted[:2]), set(wanted[2:])]
    in_order = [contrast for contrast in contrasts if level_pairs(contrast) == pairs]
    return in_order or [contrast for contrast in contrasts if level_pairs(contrast) == pairs[::-1]]


def shared_points(contrasts: Sequence[Contrast]) -> tuple[dict[str, Tensor], list[Tensor | slice]]:
    """The points that one term's contrasts need between them, and where each finds its `given`."""
    needed = [contrast.given() for contrast in contrasts]
    if len(needed) == 1:
        return needed[0], [slice(None)]
    rows = torch.cat([torch.stack(list(given.values()), 1) for given in needed])  # [points, traits]
    distinct_rows, positions = rows.unique(dim=0, return_inverse=True)
    shared = dict(zip(needed[0], distinct_rows.T, strict=True))
    return shared, list(positions.chunk(len(needed)))
