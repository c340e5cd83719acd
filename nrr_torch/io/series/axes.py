"""Which axis of the series is time. The wrong one gives a network too, of frames, with no error."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from nrr_torch.io.contents import Matrix, dimensions
from nrr_torch.io.options import ChoiceNeeded, either
from nrr_torch.io.pairing.atlas import Atlas
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_word

ROWS, COLUMNS = range(2)
_TIME = re.compile(r"\d:\d\d|^(t|tr|time|frame|vol(ume)?)[\W_]*[\d.]+$", re.I)
_AXIS_NAMES = ("rows", "columns")
# Two scans are compared on so many entries of an axis. They share a pattern along it if their
# correlation matrices correlate by more than _ALIKE, and none if by less than _UNLIKE.
_COMPARED = 60
_ALIKE = 0.25
_UNLIKE = 0.12
_FEWEST_COMPARED = 6
_SCANS_COMPARED = 8


class Layout(NamedTuple):
    """How a cohort's series lie. A scan with just one axis as long as `regions` follows that."""

    time_axis: int
    regions: int | None

    def time_axis_of(self, series: Matrix) -> int:
        """The axis of one scan's frames."""
        if self.regions is None:
            return self.time_axis
        labelled = _by_labels(series)
        if labelled is not None:
            return labelled
        fits = [length == self.regions for length in series.shape]
        return fits.index(False) if sum(fits) == 1 else self.time_axis


def find_layout(
    read: Callable[[int], Matrix], scans: list[int], atlas: Atlas | None, reading: Reading
) -> Layout:
    """The layout: as asked, or by the first of some signs that shows it."""
    reading.used.add("time_axis")
    if reading.options.time_axis:
        return Layout(_AXIS_NAMES.index(reading.options.time_axis), regions=None)
    first = read(scans[0])
    for axis, reason in _signs(first, read, scans, atlas):
        if axis is not None:
            regions = first.shape[1 - axis]
            reading.note(
                f"Time runs along the {_AXIS_NAMES[axis]} of {first.place}, and there are "
                f"{regions:,} regions, as {reason}."
            )
            return Layout(axis, regions)
    way_out = either("time_axis", rows="each row is a frame", columns="each column is")
    raise ChoiceNeeded(
        f"{first.place} is {dimensions(first.shape)}, and nothing shows which axis is time. "
        f"{way_out} A table of the regions would also show it."
    )


def _signs(
    first: Matrix, read: Callable[[int], Matrix], scans: list[int], atlas: Atlas | None
) -> Iterator[tuple[int | None, str]]:
    """The axis of time by each sign, if it shows one. The later signs read more files."""
    yield _by_labels(first), "its labels show"
    if atlas is not None:
        fits = [atlas.view_of(length) is not None for length in first.shape]
        yield (fits.index(False) if sum(fits) == 1 else None), f"{atlas.place} has"
    yield (
        _by_patterns(first, map(read, scans[1:_SCANS_COMPARED])),
        "only those are alike in two scans",
    )
    yield _by_lengths({read(scan).shape for scan in scans}), "only the other length varies"


def _by_labels(series: Matrix) -> int | None:
    """The axis that has no names, if the other has. Numbers may be regions' codes, or times."""
    named = [
        bool(labels and all(map(_is_name, labels))) for labels in (series.rows, series.columns)
    ]
    return named.index(False) if sum(named) == 1 else None


def _is_name(label: str) -> bool:
    return is_word(label) and not _TIME.search(label)


def _by_lengths(shapes: set[tuple[int, ...]]) -> int | None:
    """The axis that varies in length, unless that may be a few regions which some scans lack."""
    shared = set.intersection(*map(set, shapes))
    if len(shared) != 1 or len({frozenset(shape) for shape in shapes}) < 2:
        return None
    (regions,) = shared
    frames = [sum(shape) - regions for shape in shapes]
    if max(frames) < regions and min(frames) > 0.9 * max(frames):
        return None
    axes = {shape.index(regions) for shape in shapes if shape[0] != shape[1]}
    return 1 - axes.pop() if len(axes) == 1 else None


def _by_patterns(first: Matrix, others: Iterator[Matrix]) -> int | None:
    """The longer axis, if the scans correlate alike along the shorter and not along that one.

    People share their regions' pattern of correlations, but not that of their frames.
    """
    height, width = first.shape
    if height == width or min(height, width) < _FEWEST_COMPARED:
        return None
    patterns = [_pattern(first.values, axis) for axis in (ROWS, COLUMNS)]
    likeness = [
        [patterns[axis] @ _pattern(other.values, axis) for axis in (ROWS, COLUMNS)]
        for other in others
        if other.shape == first.shape
    ]
    if not likeness:
        return None
    longer = ROWS if height > width else COLUMNS
    mean = np.mean(likeness, axis=0)
    return longer if mean[1 - longer] > _ALIKE and mean[longer] < _UNLIKE else None


def _pattern(values: np.ndarray, axis: int) -> np.ndarray:
    """The correlations among an axis's first entries, as a vector of length one.

    Each diagonal loses its mean, since neighbouring frames are alike in everyone.
    """
    entries = np.nan_to_num(np.moveaxis(values, axis, 0)[:_COMPARED].astype(float))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = np.nan_to_num(np.corrcoef(entries))
    diagonals = [correlations.diagonal(offset) for offset in range(1, len(entries))]
    pattern = np.concatenate([diagonal - diagonal.mean() for diagonal in diagonals])
    return pattern / max(float(np.linalg.norm(pattern)), 1e-12)
