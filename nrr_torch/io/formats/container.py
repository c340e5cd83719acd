"""Files of named variables, as MATLAB, R, NumPy and PyTorch save them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import repeated
from nrr_torch.errors import listing
from nrr_torch.io.contents import Contents, Labelled, Matrix, Unusable
from nrr_torch.io.formats.arrays import from_entry
from nrr_torch.io.formats.choice import choose_entries
from nrr_torch.io.formats.companions import describe_subjects, name_regions, region_label_counts
from nrr_torch.io.formats.entries import Entry, flatten, leaf_name
from nrr_torch.io.options import ChoiceNeeded, flag, pick
from nrr_torch.io.reading import Reading


def read_container(saved: Mapping[str, Any], place: str, reading: Reading) -> Contents:
    """The networks among a container's entries, with what the other entries say about them."""
    entries = dict(flatten(saved, place))
    chosen = choose_entries(entries, place, reading)
    others = {name: entry for name, entry in entries.items() if name not in chosen}

    label_counts = region_label_counts(others)
    parts = [
        from_entry(entries[name], f"{place} [{name}]" if name else place, reading, label_counts)
        for name in chosen
    ]
    if len(chosen) > 1:
        contents = _one_subject_each(parts, chosen, place, reading)
    else:
        contents = parts[0]
        if chosen[0]:
            reading.note(f"the networks were taken from {chosen[0]!r}.", place)

    vectors = {
        name: entry
        for name, entry in others.items()
        if isinstance(entry, Labelled) and entry.is_vector
    }
    used = name_regions(contents, vectors, chosen[0], place, reading)
    if len(contents.networks) > 1:
        traits = {name: vector for name, vector in vectors.items() if name not in used}
        if len(chosen) > 1:
            # With a key for each subject, nothing ties the order of a vector to the keys.
            traits = {}
        tables = {name: entry for name, entry in others.items() if isinstance(entry, pd.DataFrame)}
        used |= describe_subjects(contents, traits, tables, place, reading)
    _note_unused({name: others[name] for name in others if name not in used}, place, reading)
    return contents


def _one_subject_each(
    parts: list[Contents], names: list[str], place: str, reading: Reading
) -> Contents:
    """The cohort of several entries, whose names are the subjects' ids."""
    if any(len(part.networks) > 1 for part in parts):
        raise ChoiceNeeded(f"{place} holds several sets of networks. {pick('key', names)}")
    leaves = [leaf_name(name) for name in names]
    subjects = names if repeated(leaves) else leaves
    contents = Contents([part.networks[0] for part in parts], subjects)
    _check_one_scale(contents, names, place, reading)
    return contents


def _check_one_scale(contents: Contents, names: list[str], place: str, reading: Reading) -> None:
    """Warn of networks a hundredfold apart: fibre counts and anisotropy are not two subjects."""
    matrices = [network.values for network in contents.networks if isinstance(network, Matrix)]
    largest = np.array([float(abs(matrix).max()) for matrix in matrices if 0 not in matrix.shape])
    if len(largest) == len(names) and largest.max() > 100 * largest.min() > 0:
        reading.note(
            f"{names[largest.argmin()]!r} and {names[largest.argmax()]!r} were taken as subjects, "
            f"but their largest values are {largest.min():g} and {largest.max():g}. If they are "
            f"different measures, choose one with {flag('key', '<name>')}.",
            place,
            warn=True,
        )


def _note_unused(entries: dict[str, Entry], place: str, reading: Reading) -> None:
    unused = []
    for name, entry in entries.items():
        if name.startswith("."):
            continue  # R's own, such as .Random.seed
        if isinstance(entry, Unusable):
            matters = entry.may_be_networks and reading.options.key is None
            reading.note(f"skipped {name!r}, which {entry.reason}", place, warn=matters)
        else:
            unused.append(name)
    if unused:
        reading.note(f"no use was made of {listing(unused, 6)}.", place)
