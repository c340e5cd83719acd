"""The linear predictor inside a kernel, worked out from its factors for one tile of edges.

An array [chains, pairs, subjects] is taken as rows of subjects. Places are int64, for a large
cohort's array has more than 2^31 elements.
"""

from typing import Any, NamedTuple

import triton
import triton.language as tl


class Factors(NamedTuple):
    """A `LinearPredictor` as a kernel's argument: contiguous tensors, and their sizes."""

    coordinates: Any
    pair_effects: Any
    features: Any
    cell_effects: Any
    cell: Any
    ends: Any  # each pair's two nodes  [2, pairs]
    group_effects: Any  # None without groups, like the next
    group: Any
    groups: int
    chains: int
    nodes: int
    rank: int
    terms: int
    cells: int
    pairs: int
    subjects: int


@triton.jit
def tile_rows(predictor: Factors, number: tl.tensor, height: tl.constexpr) -> tl.tuple:
    """A tile's chains and pairs, and which of them exist, each [height, 1].

    A row past the end repeats the last, so that loads need no mask.
    """
    row = number.to(tl.int64) * height + tl.arange(0, height)[:, None]
    last = tl.full((), 1, tl.int64) * predictor.chains * predictor.pairs - 1
    clamped = tl.minimum(row, last)
    return clamped // predictor.pairs, clamped % predictor.pairs, row <= last


@triton.jit
def tile_subjects(predictor: Factors, start: tl.tensor, width: tl.constexpr) -> tl.tuple:
    """A tile's subjects, and which of them exist, each [1, width]. The last is repeated too."""
    subject = tl.arange(0, width)[None, :].to(tl.int64) + start
    return tl.minimum(subject, predictor.subjects - 1), subject < predictor.subjects


@triton.jit
def predictor_values(
    predictor: Factors, chain: tl.tensor, pair: tl.tensor, subject: tl.tensor, without: tl.constexpr
) -> tl.tensor:
    """A tile's predictor [height, width], less the term "pair", "cell" or "latent" if named."""
    total = tl.zeros((pair.shape[0], subject.shape[1]), tl.float32)
    if without != "pair":
        effect = predictor.pair_effects + chain * predictor.terms * predictor.pairs + pair
        feature = predictor.features + subject
        for _term in range(predictor.terms):
            total += tl.load(effect) * tl.load(feature)
            effect += predictor.pairs
            feature += predictor.subjects
        if predictor.group is not None:
            group = chain * predictor.groups + tl.load(predictor.group + subject)
            total += tl.load(predictor.group_effects + group * predictor.pairs + pair)
    if without != "cell":
        cell = chain * predictor.cells + tl.load(predictor.cell + pair)
        total += tl.load(predictor.cell_effects + cell * predictor.subjects + subject)
    if without != "latent":
        source = chain * predictor.nodes + tl.load(predictor.ends + pair)
        target = chain * predictor.nodes + tl.load(predictor.ends + predictor.pairs + pair)
        left = predictor.coordinates + source * predictor.rank * predictor.subjects + subject
        right = predictor.coordinates + target * predictor.rank * predictor.subjects + subject
        for _axis in range(predictor.rank):
            total += tl.load(left) * tl.load(right)
            left += predictor.subjects
            right += predictor.subjects
    return total


@triton.jit
def place(predictor: Factors, chain: tl.tensor, pair: tl.tensor, subject: tl.tensor) -> tl.tensor:
    """Where edges lie in an array [chains, pairs, subjects]."""
    return (chain * predictor.pairs + pair) * predictor.subjects + subject
