"""Sums over the subjects of each group. A tile's rows are all chains' items, such as pairs."""

import triton
import triton.language as tl

from nrr_torch.kernels.triton.launch import kernel


@triton.jit
def _tile_items(
    number: tl.tensor, chains: tl.tensor, items: tl.tensor, height: tl.constexpr
) -> tl.tuple:
    """As `tile_rows`."""
    row = number.to(tl.int64) * height + tl.arange(0, height)[:, None]
    last = chains.to(tl.int64) * items - 1
    held = tl.minimum(row, last)
    return held // items, held % items, row <= last


@kernel
def sum_groups(
    values: tl.tensor,
    members: tl.tensor,
    starts: tl.tensor,
    out: tl.tensor,
    chains: tl.tensor,
    subjects: tl.tensor,
    groups: tl.tensor,
    items: tl.tensor,
    height: tl.constexpr,
) -> None:
    """A program adds up one group's members in their order, so that every run gives the same."""
    group = tl.program_id(0) % groups
    chain, item, exists = _tile_items(tl.program_id(0) // groups, chains, items, height)
    total = tl.zeros((height, 1), tl.float32)
    for at in range(tl.load(starts + group), tl.load(starts + group + 1)):
        total += tl.load(values + (chain * subjects + tl.load(members + at)) * items + item)
    tl.store(out + (chain * groups + group) * items + item, total, exists)


@kernel
def collapse(
    weight: tl.tensor,
    linear: tl.tensor,
    features: tl.tensor,
    members: tl.tensor,
    starts: tl.tensor,
    precision: tl.tensor,
    square: tl.tensor,
    side: tl.tensor,
    chains: tl.tensor,
    subjects: tl.tensor,
    groups: tl.tensor,
    items: tl.tensor,
    terms: tl.tensor,
    height: tl.constexpr,
    depth: tl.constexpr,
) -> None:
    """As `Kernels.collapse`. A program works out a block of `depth` by `depth` features.

    Each subject's features lose a share of their group's mean, and the precision is then a plain
    sum of squares. A difference of two sums would cancel when the groups' effects are large.
    """
    chain, item, exists = _tile_items(tl.program_id(0), chains, items, height)
    down = tl.program_id(1) * depth + tl.arange(0, depth)[None, :]
    across = tl.program_id(2) * depth + tl.arange(0, depth)[None, :]
    left = features + tl.minimum(down, terms - 1) * subjects
    right = features + tl.minimum(across, terms - 1) * subjects
    first, prior = chain * subjects * items + item, tl.load(precision + chain * items + item)
    squares = tl.zeros((height, depth, depth), tl.float32)
    sides = tl.zeros((height, depth), tl.float32)
    for group in range(groups):
        start, stop = tl.load(starts + group), tl.load(starts + group + 1)
        total = prior
        left_pull = tl.zeros((height, depth), tl.float32)
        right_pull = tl.zeros((height, depth), tl.float32)
        for at in range(start, stop):
            subject = tl.load(members + at)
            own = tl.load(weight + first + subject * items)
            total += own
            left_pull += own * tl.load(left + subject)
            right_pull += own * tl.load(right + subject)
        part = 1 / (total + tl.sqrt(prior) * tl.sqrt(total))
        for at in range(start, stop):
            subject = tl.load(members + at)
            here, feature = first + subject * items, tl.load(left + subject)
            weighted = tl.load(weight + here) * (feature - left_pull * part)
            centred = tl.load(right + subject) - right_pull * part
            squares += weighted[:, :, None] * centred[:, None, :]
            sides += tl.load(linear + here) * (feature - left_pull / total)
    line, kept = chain * terms + down, exists & (down < terms)
    if tl.program_id(2) == 0:
        tl.store(side + line * items + item, sides, kept)
    entry = (line[:, :, None] * terms + across[:, None, :]) * items + item[:, :, None]
    tl.store(square + entry, squares, kept[:, :, None] & (across < terms)[:, None, :])
