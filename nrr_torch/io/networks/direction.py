"""Triangles, asymmetry and direction."""

from collections.abc import Callable

import numpy as np

from nrr_torch.cohort.antisymmetry import ADVICE, are_antisymmetric
from nrr_torch.cohort.cohort import asymmetry, mirror_lower
from nrr_torch.cohort.families import FAMILIES, SUPPORTS
from nrr_torch.io.contents import Stack
from nrr_torch.io.options import ChoiceNeeded, Options, flag
from nrr_torch.io.reading import Reading

_COMBINE: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "mean": lambda there, back: (there + back) / 2,
    "max": np.maximum,
    "min": np.minimum,
    "sum": np.add,
    "abs": lambda there, back: (there + back) / 2,
}
# Each gives the matrix whose lower triangle is kept.
_TRIANGLES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "lower": np.array,
    "upper": lambda network: network.T.copy(),
}
# The ways to combine two directions that keep each family's values.
_HOW_TO_SYMMETRIZE = {
    "binary": (
        f"give {flag('symmetrize', 'max')} for an edge in either direction, or "
        f"{flag('symmetrize', 'min')} for one in both"
    ),
    "count": f"add the directions with {flag('symmetrize', 'sum')}, or take their max or min",
    "continuous": (
        f"average the directions with {flag('symmetrize', 'mean')}, or take their max or min"
    ),
}


def is_directed(options: Options) -> bool:
    """Whether the user said that the networks are directed, or that their rows are targets."""
    if options.directed is not None:
        return options.directed
    return options.transpose and options.symmetrize is None


def fill_triangle(values: np.ndarray, place: str, reading: Reading) -> None:
    """Mirror a matrix that has edges in one triangle only. Its diagonal is already zero."""
    # A first region with the same edges both ways settles it without a look at the rest.
    if (values[0] == values[:, 0]).all() and values[0].any():
        return
    lower = np.tri(len(values), k=-1, dtype=bool)
    below = values[lower]
    above = values.T[lower]
    if np.array_equal(below, above, equal_nan=True):
        return
    filled = _filled_triangle(below, above)
    if filled is not None:
        edges = above if filled == "upper" else below
        values[lower] = edges
        values.T[lower] = edges
        reading.note(f"only the {filled} triangle has values, and it was mirrored.", place)


def _filled_triangle(below: np.ndarray, above: np.ndarray) -> str | None:
    """Which triangle, "upper" or "lower", holds the edges, if the other is empty."""
    # A half of NaN is emptier than a half of zeros, which may be an empty network.
    if np.isnan(below).all():
        return "upper"
    if np.isnan(above).all():
        return "lower"
    unobserved_in_both = np.isnan(below) & np.isnan(above)
    if ((below == 0) | unobserved_in_both).all():
        return "upper"
    if ((above == 0) | unobserved_in_both).all():
        return "lower"
    return None


def resolve_direction(stack: Stack, reading: Reading) -> bool:
    """Transpose or symmetrize the stack in place, as asked, and say whether it is directed."""
    if is_directed(reading.options):
        _take_as_directed(stack.values, reading)
        return True
    _take_as_undirected(stack, reading)
    return False


def _take_as_directed(stack: np.ndarray, reading: Reading) -> None:
    if reading.options.transpose:
        for network in stack:
            network[:] = network.T.copy()
        reading.note("The networks are directed: rows were read as targets, columns as sources.")
    else:
        reading.note("The networks are directed: rows were read as sources, columns as targets.")
    if all(np.array_equal(network, network.T, equal_nan=True) for network in stack):
        reading.note("Every network is symmetric, although taken as directed.", warn=True)
    elif not reading.declared_directed and _is_never_reciprocal(stack):
        reading.note(
            "No pair has an edge in both directions, as when an undirected network is saved "
            "as one triangle, or with each pair once. If it was, leave out "
            f"{flag('directed')} and {flag('transpose')}.",
            warn=True,
        )


def _is_never_reciprocal(stack: np.ndarray) -> bool:
    """Whether chance would have given many pairs an edge in both directions, and none has."""
    expected = 0.0
    for network in stack:
        present = np.nan_to_num(network) != 0
        if (present & present.T).any():
            return False
        expected += present.sum() ** 2 / (2 * present.size)
    return expected >= 5


def _take_as_undirected(stack: Stack, reading: Reading) -> None:
    how = reading.options.symmetrize
    if how in (None, "mean", "sum") and are_antisymmetric(stack.values):
        raise ChoiceNeeded(f"Every pair's two directions have the same sum and mean. {ADVICE}")
    asymmetric = 0
    for subject, network in enumerate(stack.values):
        differs = asymmetry(network)
        if differs is None:
            continue
        if not differs.any():
            mirror_lower(network)
            reading.note(
                "the two triangles differ by rounding, and the lower was kept.",
                stack.places[subject],
            )
        elif how is None:
            raise _not_symmetric(stack, subject, differs, reading.options)
        else:
            asymmetric += 1
    if how and asymmetric:
        if how in _TRIANGLES:
            _keep_triangle(stack.values, how)
            step = f"Each pair was given its value in the {how} triangle of the matrix"
        else:
            _symmetrize(stack.values, how, reading)
            value = "mean absolute value" if how == "abs" else how
            step = f"Each pair was given the {value} of its two directions"
            step += ", or the one that was observed"
        reading.record(f"{step}; {asymmetric} of {len(stack.values)} networks were asymmetric.")
    else:
        unneeded = ", with no need to symmetrize them" if how else ""
        reading.note(f"The networks are symmetric, and were taken as undirected{unneeded}.")


def _keep_triangle(stack: np.ndarray, triangle: str) -> None:
    for network in stack:
        network[:] = _TRIANGLES[triangle](network)
        mirror_lower(network)


def _symmetrize(stack: np.ndarray, how: str, reading: Reading) -> None:
    """Combine each pair's two directions in place, and note it if that changes the family."""
    before = _narrowest_family(stack)
    for network in stack:
        # A direction that was observed alone is combined with nothing, and must lose its sign here.
        there = np.abs(network) if how == "abs" else network.copy()
        back = there.T
        with np.errstate(over="ignore", invalid="ignore"):
            both = _COMBINE[how](there, back)
        network[:] = np.where(np.isnan(there), back, np.where(np.isnan(back), there, both))
    after = _narrowest_family(stack)
    is_wider = FAMILIES.index(after) > FAMILIES.index(before)
    if is_wider and not (reading.options.binarize or reading.options.family):
        made = "twos" if how == "sum" else "halves"
        reading.note(
            f"{flag('symmetrize', how)} made {made} of {before} edges, so they will be fitted as "
            f"{after}. To keep them {before}, {_HOW_TO_SYMMETRIZE[before]}.",
            warn=before == "binary",
        )


def _narrowest_family(stack: np.ndarray) -> str:
    """The first family that allows every value."""
    for family in FAMILIES:
        if not any(SUPPORTS[family].outside(network).any() for network in stack):
            return family
    return FAMILIES[-1]


def _is_asymmetric(network: np.ndarray) -> bool:
    """Whether the two directions of some pair differ by more than rounding."""
    differs = asymmetry(network)
    return differs is not None and bool(differs.any())


def _not_symmetric(
    stack: Stack, subject: int, differs: np.ndarray, options: Options
) -> ChoiceNeeded:
    """The refusal of an asymmetric network. `differs` [regions, regions] marks its pairs."""
    network = stack.values[subject]
    labels = stack.labels or range(len(network))
    source, target = np.argwhere(differs)[0]
    fault = (
        f"{stack.places[subject]} is not symmetric: {differs.sum() // 2:,} pairs differ, such as "
        f"{network[source, target]:g} from region {labels[source]} to {labels[target]} and "
        f"{network[target, source]:g} back."
    )
    way_out = _HOW_TO_SYMMETRIZE[_narrowest_family(stack.values)]
    total = len(stack.values)
    asymmetric = sum(map(_is_asymmetric, stack.values))
    if 4 * asymmetric <= total:
        return ChoiceNeeded(
            f"{fault} But {total - asymmetric} of the {total} networks are symmetric, so check "
            f"this one, or leave it out with {flag('exclude', '<id>')}. If it is sound, {way_out}."
        )
    message = f"{fault} If the network is undirected, {way_out}."
    if options.directed is None:
        message += (
            f" If it is directed, give {flag('directed')}, or {flag('transpose')} where rows are "
            "targets."
        )
    return ChoiceNeeded(message)
