"""Sums over the subjects of each group. The lanes are items, such as pairs.

`members` and `starts` are those of `Groups`.
"""

from collections.abc import Iterator

from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tracing import Array, Variable, claim_pieces, pieces_of, span
from nrr_torch.kernels.numba.values import LANES, Value, constant, fma


def _subjects(group: Value, members: Array, starts: Array) -> Iterator[Value]:
    """A loop over the subjects of a group."""
    for place in span(starts.item(group), starts.item(group + 1)):
        yield members.item(place)


@kernel
def sum_groups(values: Array, members: Array, starts: Array, out: Array) -> None:
    """Add up [chains, subjects, items] to [chains, groups, items]."""
    chains, groups, items = out.shape
    for chain in span(chains):
        for group in span(groups):
            for first in span(items, step=LANES):
                total = Variable(constant(0.0))
                for subject in _subjects(group, members, starts):
                    total.value = total.value + values.load_within(chain, subject, first)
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
    """As `Kernels.collapse`, into `square` and `side`. `features` is [subjects, size].

    Each subject's features lose a share of their group's mean, and the precision is then a plain
    sum of squares. A difference of two sums would cancel when the groups' effects are large.

    Let a group have the prior precision p, the total precision t = p + sum w, and the pull
    m = sum w x. The linear term takes x - m / t, and the precision x - m / (t + sqrt(p t)).
    """
    chains, _, items = weight.shape
    centred = scratch.tiled()  # one subject's features  [size]
    sides = centred.after(size)  # [size]
    squares = sides.after(size)  # [size * size]
    for chain, piece in claim_pieces(counter, chains, pieces_of(items, LANES)):
        first = piece * LANES
        prior = precision.load_within(chain, first)
        # This clears the squares too.
        for row in span(size * (size + 1)):
            sides.store(constant(0.0), row)

        for group in span(starts.shape[0] - 1):
            total = Variable(prior)
            pulls = [Variable(constant(0.0)) for _ in range(size)]
            for subject in _subjects(group, members, starts):
                subject_weight = weight.load_within(chain, subject, first)
                weight.prefetch(chain, subject, first + LANES)
                linear.prefetch(chain, subject, first + LANES)
                total.value = total.value + subject_weight
                for j, pull in enumerate(pulls):
                    pull.value = fma(subject_weight, features.item(subject, j), pull.value)

            share_in_side = 1.0 / total.value
            share_in_square = 1.0 / (total.value + (prior * total.value).sqrt())
            for subject in _subjects(group, members, starts):
                subject_weight = weight.load_within(chain, subject, first)
                subject_linear = linear.load_within(chain, subject, first)
                for j, pull in enumerate(pulls):
                    feature = features.item(subject, j)
                    centred.store(fma(-pull.value, share_in_square, feature), j)
                    centred_for_side = fma(-pull.value, share_in_side, feature)
                    sides.store(fma(subject_linear, centred_for_side, sides.load(j)), j)
                    weighted = subject_weight * centred.load(j)
                    for k in span(j + 1):
                        entry = k + j * size
                        squares.store(fma(weighted, centred.load(k), squares.load(entry)), entry)

        for row in span(size):
            side.store_within(sides.load(row), chain, row, first)
            for column in span(row + 1):
                value = squares.load(row * size + column)
                square.store_within(value, chain, row, column, first)
                square.store_within(value, chain, column, row, first)
