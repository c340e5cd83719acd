"""Matrices into one stack, each written into its place as it is read."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nrr_torch.cohort.labels import is_counter, keys_for, repeated
from nrr_torch.errors import NrrError, counted, listing
from nrr_torch.io.contents import Matrix, Stack
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.networks.square import make_square
from nrr_torch.io.options import flag
from nrr_torch.io.reading import Reading


class _Seen(NamedTuple):
    """What is remembered of a matrix once its values are in the stack."""

    place: str
    size: int
    is_labelled: bool


class _Misfit(NamedTuple):
    """A labelled network whose regions are not those of the first."""

    values: np.ndarray  # [its regions, its regions]
    labels: list[str]


def stack_matrices(matrices: Iterable[Matrix], count: int, reading: Reading) -> Stack:
    """The stack of `count` matrices, with their regions in the order of the first."""
    stack = np.zeros(0, np.float32)
    first_labels = None
    seen: list[_Seen] = []
    misfits: dict[int, _Misfit] = {}
    for subject, matrix in enumerate(matrices):
        check_cohort(count, max(matrix.shape), matrix.place)
        values, labels = make_square(matrix, reading)
        if subject == 0:
            stack = np.empty((count, *values.shape), np.float32)
            first_labels = labels
        seen.append(_Seen(matrix.place, size=len(values), is_labelled=labels is not None))
        if labels is not None and first_labels is not None and labels != first_labels:
            order = _order(labels, first_labels, matrix.place)
            if order is None:
                misfits[subject] = _Misfit(values, labels)
                continue
            values = values[np.ix_(order, order)]
            reading.note(f"the regions were put in the order of {seen[0].place}.", matrix.place)
        # Any other size is refused below, once the usual size is known.
        if values.shape == stack.shape[1:]:
            stack[subject] = values
    _check_unlabelled(seen)
    places = [matrix.place for matrix in seen]
    if misfits and first_labels is not None:
        return _widened(stack, first_labels, misfits, places, reading)
    return Stack(stack, first_labels, places)


def _order(labels: list[str], first_labels: list[str], place: str) -> list[int] | None:
    """Where each of `first_labels` is in `labels`, if they are the same regions."""
    keys, first_keys = keys_for(labels, first_labels)
    if keys == first_keys:
        return list(range(len(labels)))
    duplicates = repeated(labels) + repeated(first_labels)
    if duplicates:
        raise NrrError(
            f"{place} lists its regions differently from the first network, and more than one is "
            f"named {listing(dict.fromkeys(duplicates))}. Give each region its own name."
        )
    if set(keys) != set(first_keys):
        return None
    position = {key: at for at, key in enumerate(keys)}
    return [position[key] for key in first_keys]


def _check_unlabelled(seen: list[_Seen]) -> None:
    """If any matrix has no labels, then all must have none, and be of one size."""
    unlabelled = [matrix.place for matrix in seen if not matrix.is_labelled]
    if not unlabelled:
        return
    usual_size, others = Counter(matrix.size for matrix in seen).most_common(1)[0]
    for place, size, _ in seen:
        if size != usual_size:
            raise NrrError(
                f"{place} is {size} x {size}, but {counted(others, 'other network')} "
                f"{'is' if others == 1 else 'are'} {usual_size} x {usual_size}. Give files with "
                f"region names, or leave this subject out with {flag('exclude', '<id>')}."
            )
    labelled = [matrix.place for matrix in seen if matrix.is_labelled]
    if labelled:
        raise NrrError(
            f"{labelled[0]} has region labels, but {listing(unlabelled, 3)} has none, so nothing "
            "shows that their regions are in the same order. Save them all the same way."
        )


def _widened(
    stack: np.ndarray,
    first_labels: list[str],
    misfits: dict[int, _Misfit],
    places: list[str],
    reading: Reading,
) -> Stack:
    """The stack over every region that any subject has. One that a subject lacks is unobserved."""
    # By subject. Those who are not misfits have the first subject's.
    labels = {0: first_labels} | {subject: misfit.labels for subject, misfit in misfits.items()}
    keys = dict(zip(labels, keys_for(*labels.values()), strict=True))
    for subject in misfits:
        shared = len(set(keys[subject]) & set(keys[0]))
        share_most = 2 * shared > max(len(labels[subject]), len(first_labels))
        # Labels that only count say nothing of which region is the missing one.
        only_count = is_counter(labels[subject]) and is_counter(first_labels)
        if only_count or not share_most:
            raise NrrError(
                f"{places[subject]} has {len(labels[subject])} regions "
                f"({listing(labels[subject], 3)}), but {places[0]} has {len(first_labels)} "
                f"({listing(first_labels, 3)}). Give networks of one atlas, with region names, or "
                f"leave a subject out with {flag('exclude', '<id>')}."
            )

    # The longest list gives the regions their order and their spelling.
    label_of_key: dict[str, str] = {}
    for subject in sorted(labels, key=lambda subject: -len(labels[subject])):
        for key, label in zip(keys[subject], labels[subject], strict=True):
            label_of_key.setdefault(key, label)
    size = len(label_of_key)
    check_cohort(len(stack), size, "The cohort")
    position = {key: at for at, key in enumerate(label_of_key)}

    wide = np.full((len(stack), size, size), np.nan, np.float32)
    for subject, place in enumerate(places):
        subject_keys = keys.get(subject, keys[0])
        regions = [position[key] for key in subject_keys]
        values = misfits[subject].values if subject in misfits else stack[subject]
        wide[subject][np.ix_(regions, regions)] = values
        present = set(subject_keys)
        lacking = [label for key, label in label_of_key.items() if key not in present]
        if lacking:
            reading.note(
                f"no region {listing(lacking, 6)}, so its edges were taken as unobserved.",
                place,
                warn=True,
            )
    return Stack(wide, list(label_of_key.values()), places)
