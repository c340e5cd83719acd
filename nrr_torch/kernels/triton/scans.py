"""The updates that must take the regions in turn. Each is one launch, with the loop inside it."""

import triton
import triton.language as tl

from nrr_torch.kernels.triton.launch import kernel

# A small matrix is a tuple of tensors, one for each entry, so that it stays in registers and needs
# no padding to a power of two. Entry (i, j) of a lower triangle is number i (i + 1) / 2 + j.
# Triton's compiler takes no starred item in a tuple.
# ruff: noqa: RUF005


@triton.jit
def _cholesky(square: tl.tuple, size: tl.constexpr) -> tl.tuple:
    """The lower factor, with the reciprocal in place of each entry of its diagonal."""
    factor: tl.tuple = ()
    for i in tl.static_range(size):
        for j in tl.static_range(i + 1):
            rest = square[i * (i + 1) // 2 + j]
            for k in tl.static_range(j):
                rest -= factor[i * (i + 1) // 2 + k] * factor[j * (j + 1) // 2 + k]
            if j < i:
                factor = factor + (rest * factor[j * (j + 3) // 2],)
            else:
                factor = factor + (1 / tl.sqrt(rest),)
    return factor


@triton.jit
def _solve_lower(factor: tl.tuple, vector: tl.tuple, size: tl.constexpr) -> tl.tuple:
    """L^-1 vector, for the factor L of `_cholesky`."""
    solved: tl.tuple = ()
    for i in tl.static_range(size):
        rest = vector[i]
        for k in tl.static_range(i):
            rest -= factor[i * (i + 1) // 2 + k] * solved[k]
        solved = solved + (rest * factor[i * (i + 3) // 2],)
    return solved


@triton.jit
def _solve_upper(factor: tl.tuple, vector: tl.tuple, size: tl.constexpr) -> tl.tuple:
    """L'^-1 vector."""
    solved: tl.tuple = ()
    for i in tl.static_range(size - 1, -1, -1):
        rest = vector[i]
        for k in tl.static_range(i + 1, size):
            rest -= factor[k * (k + 1) // 2 + i] * solved[k - i - 1]
        solved = (rest * factor[i * (i + 3) // 2],) + solved
    return solved


@kernel
def draw_rows(
    rows: tl.tensor,
    old: tl.tensor,
    weight: tl.tensor,
    residual: tl.tensor,
    pair_of: tl.tensor,
    partner_of: tl.tensor,
    mean: tl.tensor,
    precision: tl.tensor,
    noise: tl.tensor,
    relax: tl.tensor,
    noise_sd: tl.tensor,
    nodes: tl.tensor,
    neighbours: tl.tensor,
    pairs: tl.tensor,
    subjects: tl.tensor,
    rank: tl.constexpr,
    height: tl.constexpr,
    width: tl.constexpr,
) -> None:
    """Redraw `rows`, which start as a copy of `old`. `noise_sd` is sqrt(1 - relax^2).

    A program owns `width` subjects of one chain, so no other reads what it writes. Its threads
    share out a node's neighbours, `height` at a time.
    """
    tiles = tl.cdiv(subjects, width)
    chain = (tl.program_id(0) // tiles).to(tl.int64)
    subject = tl.program_id(0) % tiles * width + tl.arange(0, width)[None, :]
    subject_exists = subject < subjects
    for node in range(nodes):
        # Sum omega y y' and residual y over the node's partners y.
        gram = (tl.zeros((height, width), tl.float32),) * (rank * (rank + 1) // 2)
        moment = (tl.zeros((height, width), tl.float32),) * rank
        for start in range(0, neighbours, height):
            slot = tl.arange(0, height)[:, None] + start
            listed = slot < neighbours
            inside = listed & subject_exists
            pair = tl.load(pair_of + node * neighbours + slot, listed, 0)
            partner = tl.load(partner_of + node * neighbours + slot, listed, 0)
            edge = (chain * pairs + pair) * subjects + subject
            omega = tl.load(weight + edge, inside, 0.0)
            edge_linear = tl.load(residual + edge, inside, 0.0)
            partner_row = rows + (chain * nodes + partner) * rank * subjects + subject
            y: tl.tuple = ()
            new_gram: tl.tuple = ()
            new_moment: tl.tuple = ()
            for i in tl.static_range(rank):
                y = y + (tl.load(partner_row + i * subjects, inside, 0.0),)
                weighted = omega * y[i]
                new_moment = new_moment + (moment[i] + edge_linear * y[i],)
                for j in tl.static_range(i + 1):
                    new_gram = new_gram + (gram[i * (i + 1) // 2 + j] + weighted * y[j],)
            gram = new_gram
            moment = new_moment

        # Add the prior, and draw from the Gaussian conditional.
        prior = tl.load(precision + chain * nodes + node)
        here = (chain * nodes + node) * rank * subjects + subject
        row_precision: tl.tuple = ()
        linear: tl.tuple = ()
        for i in tl.static_range(rank):
            for j in tl.static_range(i + 1):
                entry = tl.sum(gram[i * (i + 1) // 2 + j], 0, keep_dims=True)
                row_precision = row_precision + (entry + prior if i == j else entry,)
            centre = tl.load(mean + here + i * subjects, subject_exists, 0.0)
            linear = linear + (tl.sum(moment[i], 0, keep_dims=True) + prior * centre,)
        factor = _cholesky(row_precision, rank)
        whitened = _solve_lower(factor, linear, rank)
        perturbed: tl.tuple = ()
        for i in tl.static_range(rank):
            normal = tl.load(noise + here + i * subjects, subject_exists, 0.0)
            perturbed = perturbed + ((1 - relax) * whitened[i] + noise_sd * normal,)
        moved = _solve_upper(factor, perturbed, rank)
        for i in tl.static_range(rank):
            # Several threads hold each subject, and one may store before another has loaded.
            # So the row's last value comes from `old`.
            before = tl.load(old + here + i * subjects, subject_exists, 0.0)
            tl.store(rows + here + i * subjects, moved[i] + relax * before, subject_exists)
        # The next node's sums read this row, from other threads.
        tl.debug_barrier()


@kernel
def draw_indicators(
    threshold: tl.tensor,
    coupling: tl.tensor,
    indicators: tl.tensor,
    out: tl.tensor,
    regions: tl.tensor,
    block: tl.constexpr,
) -> None:
    """`Kernels.draw_indicators`. A program holds one chain's indicators."""
    first = tl.program_id(0).to(tl.int64) * regions
    lane = tl.arange(0, block)
    inside = lane < regions
    state = tl.load(indicators + first + lane, inside, 0.0)
    for region in range(regions):
        field = tl.sum(tl.load(coupling + (first + region) * regions + lane, inside, 0.0) * state)
        on = field > tl.load(threshold + first + region)
        state = tl.where(lane == region, on.to(tl.float32), state)
    tl.store(out + first + lane, state, inside)
