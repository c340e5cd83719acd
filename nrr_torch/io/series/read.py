"""The time series in a file or an array, as matrices whose axes are still to be told apart."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Contents, Labelled, Matrix, Network, Unusable, dimensions
from nrr_torch.io.formats import CONTAINERS, check_file, cifti, delimited, suffix_of
from nrr_torch.io.formats.choice import choose_names
from nrr_torch.io.formats.companions import describe_subjects, region_names_beside
from nrr_torch.io.formats.entries import Entry, flatten, frame_matrix, leaf_name
from nrr_torch.io.options import ChoiceNeeded, either, pick
from nrr_torch.io.reading import Reading
from nrr_torch.io.series.text import read_text, unless_counting


def may_hold_series(path: Path) -> bool:
    """Whether a file's name is that of a format that can hold a time series."""
    return (
        suffix_of(path) in (*CONTAINERS, *delimited.SUFFIXES) or ".ptseries." in path.name.lower()
    )


def read_series(path: Path, place: str, reading: Reading) -> Contents:
    """The series in one file. A file with an unknown extension is read as text."""
    check_file(path, place)
    suffix = suffix_of(path)
    if suffix == ".nii":
        return Contents([cifti.read_series(path, place)])
    if suffix in CONTAINERS:
        return _from_container(CONTAINERS[suffix](path, place), place, reading)
    return Contents([read_text(path, place, reading)])


def _from_container(saved: Mapping[str, Any], place: str, reading: Reading) -> Contents:
    entries = dict(flatten(saved, place))
    likely = [name for name, entry in entries.items() if _may_be_series(entry)]
    if not likely and reading.options.key is None:
        reasons = [f" One entry {x.reason}" for x in entries.values() if isinstance(x, Unusable)]
        raise NrrError(
            f"{place} holds no time series: nothing in it is a table of frames and regions, or a "
            f"stack of them.{''.join(reasons[:1])}"
        )
    chosen = choose_names(likely, list(entries), place, reading)
    parts = [
        series_of(entries[name], f"{place} [{name}]" if name else place, reading) for name in chosen
    ]
    vectors = {
        name: entry
        for name, entry in entries.items()
        if isinstance(entry, Labelled) and entry.is_vector
    }
    if len(chosen) == 1:
        contents = parts[0]
    elif all(len(part.networks) == 1 for part in parts):
        contents = Contents([part.networks[0] for part in parts], list(map(leaf_name, chosen)))
    else:
        raise ChoiceNeeded(f"{place} holds several sets of series. {pick('key', chosen)}")

    region_lists = region_names_beside(vectors)
    for series in contents.networks:
        assert isinstance(series, Matrix)
        _label(series, list(region_lists.values()))
    if len(chosen) == 1 and len(contents.networks) > 1:
        traits = {name: vector for name, vector in vectors.items() if name not in region_lists}
        describe_subjects(contents, traits, {}, place, reading)
    return contents


def _may_be_series(entry: Entry) -> bool:
    if isinstance(entry, pd.DataFrame):
        entry = frame_matrix(entry)
    if isinstance(entry, Labelled):
        return not entry.is_text and sum(size > 1 for size in entry.values.shape) in (2, 3)
    return isinstance(entry, list)


def _label(series: Matrix, region_lists: list[list[str]]) -> None:
    """Give a series the only list of names that fits just one of its axes."""
    height, width = series.shape
    fitting = [names for names in region_lists if len(names) in (height, width)]
    if len(fitting) != 1 or height == width or series.rows or series.columns:
        return
    if len(fitting[0]) == width:
        series.columns = fitting[0]
    else:
        series.rows = fitting[0]


def series_of(entry: Entry, place: str, reading: Reading) -> Contents:
    """The series in one entry: a table, a list of tables, or a stack with an axis of subjects."""
    if isinstance(entry, Unusable):
        raise NrrError(f"{place} {entry.reason}")
    if isinstance(entry, list):
        return Contents([_one_series(array, f"{place} [{at}]") for at, array in enumerate(entry)])
    if isinstance(entry, pd.DataFrame):
        entry = frame_matrix(entry)
    if not entry.is_dense or entry.values.squeeze().ndim != 3:
        return Contents([_one_series(entry, place)])

    stack = entry.values.squeeze()
    if _subject_axis(stack.shape, place, reading) == "last":
        stack = np.moveaxis(stack, 2, 0)
    series: list[Network] = [Matrix(f"{place} [{at}]", values) for at, values in enumerate(stack)]
    return Contents(series)


def _one_series(array: Labelled, place: str) -> Matrix:
    if not array.is_dense or array.is_text or array.values.squeeze().ndim != 2:
        raise NrrError(
            f"{place} is not a table of numbers, with a value for each frame and region. Fill it "
            "in, or remove it."
        )
    if array.values.ndim > 2:
        return Matrix(place, array.values.squeeze())
    rows, columns = array.axes
    return Matrix(place, array.values, unless_counting(rows), unless_counting(columns))


def _subject_axis(shape: tuple[int, ...], place: str, reading: Reading) -> str:
    """Whether a stack has its subjects "first" or "last": as asked, or as the trait table shows."""
    reading.used.add("subject_axis")
    if reading.options.subject_axis:
        return reading.options.subject_axis
    first, _, last = shape
    if (first == reading.trait_rows) != (last == reading.trait_rows):
        side = "first" if first == reading.trait_rows else "last"
        reading.note(f"the {side} axis has a series for each row of the trait table.", place)
        return side
    way_out = either("subject_axis", first=f"there are {first}", last=f"there are {last}")
    raise ChoiceNeeded(f"{place} is {dimensions(shape)}, with the subjects at one end. {way_out}")
