"""Sums over the subjects of each group. A tile's rows are all chains' items, such as pairs."""

import triton
import triton.language as tl

from nrr_torch.kernels.triton.launch import kernel


@triton.jit
def _tile_items(
    number: tl.tensor, chains: tl.tensor, items: tl.tensor, height: tl.constexpr
) -> tl.tuple:
    """A tile's chains and items, and which of them exist, as `tile_rows` gives its pairs."""
    row = number.to(tl.int64) * height + tl.arange(0, height)[:, None]
    last = chains.to(tl.int64) * items - 1
    clamped = tl.minimum(row, last)
    return clamped // items, clamped % items, row <= last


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
    """`Kernels.sum_groups`. A program adds one group's members in order, so every run agrees."""
    group = tl.program_id(0) % groups
    chain, item, exists = _tile_items(tl.program_id(0) // groups, chains, items, height)
    total = tl.zeros((height, 1), tl.float32)
    for member in range(tl.load(starts + group), tl.load(starts + group + 1)):
        total += tl.load(values + (chain * subjects + tl.load(members + member)) * items + item)
    tl.store(out + (chain * groups + group) * items + item, total, exists)


@kernel
def collapse(
    weight: tl.tensor,
    linear: tl.tensor,
    features: tl.tensor,
    members: tl.tensor,
    starts: tl.tensor,
    precision: tl.tensor,
    precision_out: tl.tensor,
    linear_out: tl.tensor,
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
    left_term = tl.program_id(1) * depth + tl.arange(0, depth)[None, :]
    right_term = tl.program_id(2) * depth + tl.arange(0, depth)[None, :]
    left = features + tl.minimum(left_term, terms - 1) * subjects
    right = features + tl.minimum(right_term, terms - 1) * subjects
    first_subject = chain * subjects * items + item
    prior = tl.load(precision + chain * items + item)
    precision_sum = tl.zeros((height, depth, depth), tl.float32)
    linear_sum = tl.zeros((height, depth), tl.float32)
    for group in range(groups):
        start = tl.load(starts + group)
        stop = tl.load(starts + group + 1)
        total_weight = prior
        left_total = tl.zeros((height, depth), tl.float32)
        right_total = tl.zeros((height, depth), tl.float32)
        for member in range(start, stop):
            subject = tl.load(members + member)
            subject_weight = tl.load(weight + first_subject + subject * items)
            total_weight += subject_weight
            left_total += subject_weight * tl.load(left + subject)
            right_total += subject_weight * tl.load(right + subject)
        share = 1 / (total_weight + tl.sqrt(prior) * tl.sqrt(total_weight))
        for member in range(start, stop):
            subject = tl.load(members + member)
            here = first_subject + subject * items
            feature = tl.load(left + subject)
            weighted = tl.load(weight + here) * (feature - left_total * share)
            centred = tl.load(right + subject) - right_total * share
            precision_sum += weighted[:, :, None] * centred[:, None, :]
            linear_sum += tl.load(linear + here) * (feature - left_total / total_weight)
    output_row = chain * terms + left_term
    kept = exists & (left_term < terms)
    if tl.program_id(2) == 0:
        tl.store(linear_out + output_row * items + item, linear_sum, kept)
    entry = (output_row[:, :, None] * terms + right_term[:, None, :]) * items + item[:, :, None]
    target = precision_out + entry
    tl.store(target, precision_sum, kept[:, :, None] & (right_term < terms)[:, None, :])
