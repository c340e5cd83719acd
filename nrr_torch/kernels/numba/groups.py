"""Sums over the subjects of each group. The lanes are items, such as pairs."""

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tracing import Array, Variable, claim, span
from nrr_torch.kernels.numba.values import LANES, constant, fma


@kernel
def sum_groups(values: Array, members: Array, starts: Array, out: Array) -> None:
    for chain in span(out.shape[0]):
        for group in span(out.shape[1]):
            for first in span(out.shape[2], step=LANES):
                total = Variable(constant(0.0))
                for at in span(starts.item(group + 1), starts.item(group)):
                    total.value = total.value + values.load_within(chain, members.item(at), first)
                out.store_within(total.value, chain, group, first)


@kernel
def collapse(
    counter: Array,
    scratch: Array,
    weight: Array,
    linear: Array,
    features: Array,
    members: Array,
    starts: Array,
    precision: Array,
    square: Array,
    side: Array,
    size: int,
) -> None:
    """As `Kernels.collapse`. `features` is [subjects, size].

    Each subject's features lose a share of their group's mean, and the precision is then a plain
    sum of squares. A difference of two sums would cancel when the groups' effects are large.
    """
    chains, _, items = weight.shape
    pieces, terms, rows = (items + (LANES - 1)) // LANES, range(size), scratch.tiled()
    centred, sides, squares = rows, rows.after(size), rows.after(2 * size)
    for unit in claim(counter, chains * pieces):
        chain, first = unit // pieces, unit % pieces * LANES
        prior = precision.load_within(chain, first)
        for row in span(size * (size + 1)):
            sides.store(constant(0.0), row)
        for group in span(starts.shape[0] - 1):
            limits = starts.item(group + 1), starts.item(group)
            total, pulls = Variable(prior), [Variable(constant(0.0)) for _ in terms]
            for at in span(*limits):
                subject = members.item(at)
                own = weight.load_within(chain, subject, first)
                weight.prefetch(chain, subject, first + LANES)
                linear.prefetch(chain, subject, first + LANES)
                total.value = total.value + own
                for j, pull in enumerate(pulls):
                    pull.value = fma(own, features.item(subject, j), pull.value)
            whole, part = 1.0 / total.value, 1.0 / (total.value + (prior * total.value).sqrt())
            for at in span(*limits):
                subject = members.item(at)
                own, pushed = (x.load_within(chain, subject, first) for x in (weight, linear))
                for j, pull in enumerate(pulls):
                    feature = features.item(subject, j)
                    centred.store(fma(-pull.value, part, feature), j)
                    sides.store(fma(pushed, fma(-pull.value, whole, feature), sides.load(j)), j)
                    weighted = own * centred.load(j)
                    for k in span(j + 1):
                        row = k + j * size
                        squares.store(fma(weighted, centred.load(k), squares.load(row)), row)
        for row in span(size):
            side.store_within(sides.load(row), chain, row, first)
            for k in span(row + 1):
                for entry in ((row, k), (k, row)):
                    square.store_within(squares.load(row * size + k), chain, *entry, first)
