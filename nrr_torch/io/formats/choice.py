"""Which of a file's variables or sheets hold the networks."""

import re
from fnmatch import fnmatchcase

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import id_key, label_key, natural
from nrr_torch.cohort.triangles import FULL, regions_of, size_in
from nrr_torch.errors import NrrError, listing
from nrr_torch.io.contents import Labelled, Unusable, dimensions
from nrr_torch.io.formats.companions import region_label_counts
from nrr_torch.io.formats.entries import Entry, frame_matrix, leaf_name
from nrr_torch.io.options import IF_SERIES, ChoiceNeeded, flag, pick
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.wide import is_wide_frame
from nrr_torch.io.vectors import holds_whole_matrices

# A shorter vector is more likely a row of covariates than a network.
_FEWEST_PAIRS = 45


def choose_entries(entries: dict[str, Entry], place: str, reading: Reading) -> list[str]:
    """The names of the entries of a container that hold its networks."""
    likely = _likely_networks(entries, reading)
    if not likely and reading.options.key is None:
        raise _nothing_found(entries, place)
    return choose_names(likely, list(entries), place, reading)


def choose_names(
    likely: list[str], names: list[str], place: str, reading: Reading, *, numbered: bool = False
) -> list[str]:
    """The entry that holds the networks, or the entries that each hold one subject's.

    `likely` are those of the `names` that look like networks. `numbered` says that names such as
    Dataset1 and Dataset2 are subjects in this format.
    """
    key = reading.options.key
    if key is not None and names != [""]:
        reading.used.add("key")
        chosen = _named_by_key(key, names) or [name for name in likely if fnmatchcase(name, key)]
        if not chosen:
            way_out = pick("key", likely or names) if names else "It holds nothing."
            raise ChoiceNeeded(f"{place} has no entry {key!r}. {way_out}")
    elif len(likely) == 1 or (not reading.file_each and _are_subjects(likely, reading, numbered)):
        chosen = likely
    else:
        way_out = pick("key", likely)
        # CON01, CON02 and PAT01 may be subjects, where fa and count are measures.
        stems = {re.sub(r"\d+", "", name) for name in likely}
        if 2 * len(stems) <= len(likely) and not reading.file_each:
            way_out += f" If each is one subject's, give {flag('key', '*')}."
        raise ChoiceNeeded(f"{place} holds several matrices. {way_out}")
    if len(chosen) > 1:
        reading.note(f"each of {listing(chosen, 3)} was taken as one subject.", place)
    return chosen if reading.options.by_position else sorted(chosen, key=natural)


def _named_by_key(key: str, names: list[str]) -> list[str]:
    """The one name that the key spells, or none: exactly, but for "atlas_", or in any case."""
    exact = [name for name in names if name == key]
    unprefixed = [
        name for name in names if name.removeprefix("atlas_") == key.removeprefix("atlas_")
    ]
    any_case = [
        name for name in names if key.casefold() in (name.casefold(), leaf_name(name).casefold())
    ]
    for matches in (exact, unprefixed, any_case):
        if len(matches) == 1:
            return matches
    return []


def _are_subjects(names: list[str], reading: Reading, numbered: bool) -> bool:
    """Whether entries are named for subjects: as in the trait table, as sub-01, or by number."""
    leaves = [leaf_name(name) for name in names]
    if 2 * sum(reading.knows(leaf) for leaf in leaves) > len(leaves):
        return True
    have_subject_prefix = all(id_key(leaf) != label_key(leaf) for leaf in leaves)
    if have_subject_prefix:
        return True
    stems = {leaf.rstrip("0123456789") for leaf in leaves}
    return numbered and len(stems) == 1 and not re.search("ses|run|visit|time", stems.pop(), re.I)


def _likely_networks(entries: dict[str, Entry], reading: Reading) -> list[str]:
    """The entries that look like networks: matrices and vectors, or failing those, tables."""
    if list(entries) == [""]:
        return [""]
    shapes = _numeric_shapes(entries)
    label_counts = region_label_counts(entries)
    matrices = [
        name for name in shapes if _may_be_matrices(entries[name], shapes[name], label_counts)
    ]
    # A trait table that happens to be square is no rival to a real matrix.
    arrays = [name for name in matrices if not isinstance(entries[name], pd.DataFrame)]
    matrices = arrays or matrices
    # An array that shares a length with the matrices describes their subjects or regions.
    matrix_lengths = {length for name in matrices for length in shapes[name]}
    vectors = [
        name
        for name, shape in shapes.items()
        if matrix_lengths.isdisjoint(shape) and _may_be_vectors(entries[name], shape, reading)
    ]
    if matrices or vectors:
        return [name for name in entries if name in matrices or name in vectors]
    wide_tables = [
        name
        for name, entry in entries.items()
        if isinstance(entry, pd.DataFrame) and is_wide_frame(entry)
    ]
    labelled_oblongs = [
        name for name, shape in shapes.items() if len(shape) == 2 and set(shape) <= label_counts
    ]
    only_entry = list(shapes) if len(entries) == 1 else []
    return wide_tables or labelled_oblongs or only_entry


def _numeric_shapes(entries: dict[str, Entry]) -> dict[str, tuple[int, ...]]:
    """The shapes of the entries that are arrays of numbers."""
    shapes = {name: _numeric_shape(entry) for name, entry in entries.items()}
    return {name: shape for name, shape in shapes.items() if shape}


def _numeric_shape(entry: Entry) -> tuple[int, ...]:
    """An entry's shape without its axes of length one, or () if it holds no numbers."""
    if isinstance(entry, pd.DataFrame):
        entry = frame_matrix(entry)
    if isinstance(entry, Unusable):
        return ()
    if isinstance(entry, list):
        shapes = [array.values.shape for array in entry if not array.is_text]
        if not shapes:
            return ()
        commonest = max(shapes, key=shapes.count)
        return (len(entry), *commonest)
    return () if entry.is_text else tuple(size for size in entry.values.shape if size != 1)


def _may_be_matrices(entry: Entry, shape: tuple[int, ...], label_counts: set[int]) -> bool:
    """Whether an entry is a square matrix, a stack of them, or a stack with its rows named."""
    if len(shape) not in (2, 3) or 0 in shape:
        return False
    if isinstance(entry, list) and not _mostly_square(entry):
        return False
    is_square = shape[0] == shape[1] or shape[-1] == shape[-2]
    return is_square or (len(shape) == 3 and shape[0] in label_counts)


def _mostly_square(arrays: list[Labelled]) -> bool:
    """Whether most of a list's items are square. The rest are then reported, not ignored."""
    shapes = [array.values.shape for array in arrays]
    return 2 * sum(len(shape) == 2 and shape[0] == shape[1] for shape in shapes) > len(shapes)


def _may_be_vectors(entry: Entry, shape: tuple[int, ...], reading: Reading) -> bool:
    """Whether an entry has a triangle, or a whole matrix, laid end to end for each subject."""
    if len(shape) != (1 if reading.file_each else 2):
        return False
    fewest_pairs = 3 if reading.options.vector_order else _FEWEST_PAIRS
    if regions_of(max(shape)) and max(shape) >= fewest_pairs:
        return True
    if not isinstance(entry, Labelled) or not entry.is_dense:
        return False
    values = np.atleast_2d(entry.values.squeeze())
    if reading.options.vector_order == FULL:
        return size_in(max(values.shape), FULL) is not None
    return holds_whole_matrices(values)


def _nothing_found(entries: dict[str, Entry], place: str) -> NrrError:
    arrays = [f"{name} ({dimensions(shape)})" for name, shape in _numeric_shapes(entries).items()]
    skipped = [
        f" {name!r} {entry.reason}"
        for name, entry in entries.items()
        if isinstance(entry, Unusable)
    ]
    if skipped and not arrays:
        return NrrError(
            f"{place} holds no connectivity data that can be read.{''.join(skipped[:3])}"
        )
    return NrrError(
        f"{place} holds no connectivity data: nothing in it is a square matrix, a stack of them, "
        f"or vectors of pairs. Its arrays of real numbers are: {listing(arrays, 8) or 'none'}."
        f"{''.join(skipped[:3])} {IF_SERIES}"
    )
