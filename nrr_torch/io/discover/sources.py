"""Whatever a user gives as networks, as a list of subjects whose networks can be read."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import Dataset

from nrr_torch.cohort.labels import repeated
from nrr_torch.cohort.objects.item import Choices
from nrr_torch.cohort.objects.unpack import unpack
from nrr_torch.errors import NrrError, counted, listing
from nrr_torch.io.contents import Contents, Matrix, Network
from nrr_torch.io.discover.files import find_files
from nrr_torch.io.discover.kinds import kind_of
from nrr_torch.io.discover.names import name_scans, name_subjects, traits_in_paths
from nrr_torch.io.discover.scans import Scan, make_scans, marks_of, split_marks
from nrr_torch.io.formats.entries import as_entry, flatten
from nrr_torch.io.options import flag
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.table import as_text
from nrr_torch.io.text.wide import take_ids

_GIVEN = "The input"


@dataclass
class Source:
    """The subjects. Those with a file each are read only when asked for, one at a time."""

    count: int
    subjects: list[str] | None
    read: Callable[[int], Network]
    # What was saved beside the networks, or written in their paths.
    traits: dict[str, np.ndarray] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    # With repeats, where the networks' names show whose scans they are.
    scans: list[Scan] | None = None
    # False if no table can be known to be in the networks' order.
    ordered: bool = True

    def traits_as_text(self) -> dict[str, list[str]]:
        """The traits that were saved beside the networks, as columns of cells."""
        return {name: list(map(as_text, values.tolist())) for name, values in self.traits.items()}


def is_path(value: Any) -> bool:
    """Whether a value names a file."""
    return isinstance(value, str | os.PathLike)


def open_source(networks: Any, tables: list[Path], reading: Reading) -> Source:
    """The subjects of files, folders, globs or arrays. `tables` are files that are not networks."""
    if is_path(networks):
        networks = [networks]
    elif hasattr(networks, "__next__") and not isinstance(networks, Dataset):
        networks = list(networks)
    source = None if reading.options.connectivity else _from_objects(networks, reading)
    if source is not None:
        return source
    are_paths = isinstance(networks, list | tuple) and networks and all(map(is_path, networks))
    if not are_paths:
        return _from_contents(_read_arrays(networks, reading), _GIVEN, reading)
    files = find_files(networks, tables, reading)
    if len(files) == 1:
        return _from_one_file(files, reading)
    return _from_file_each(files, reading)


def _from_one_file(files: dict[str, Path], reading: Reading) -> Source:
    place = next(iter(files))
    contents = kind_of(reading.options).read_file(files[place], place, reading)
    if len(contents.networks) == 1 and contents.subjects is None:
        contents.subjects = name_subjects(files, reading)
    return _from_contents(contents, place, reading)


def _from_file_each(files: dict[str, Path], reading: Reading) -> Source:
    places = list(files)
    reading.file_each = True
    unit = "scan" if reading.options.repeats else "subject"
    kind = kind_of(reading.options)
    reading.note(f"Found {counted(len(files), f'{kind.noun} file')}, one for each {unit}.")

    def read(subject: int) -> Network:
        place = places[subject]
        networks = kind.read_file(files[place], place, reading).networks
        if len(networks) > 1:
            raise NrrError(
                f"{place} holds {len(networks)} networks, but with several files each must hold "
                "one subject's. Give this file alone, or save a file for each subject."
            )
        return networks[0]

    if reading.options.repeats:
        source = Source(count=len(files), subjects=None, read=read)
        return _with_scans(source, name_scans(files, reading))
    subjects = name_subjects(files, reading)
    return Source(len(files), subjects, read, traits=traits_in_paths(places, reading))


def _from_objects(networks: Any, reading: Reading) -> Source | None:
    """The subjects of graphs, datasets and the like, as `Cohort` takes them. Otherwise None."""
    options = reading.options
    choices = Choices(options.key, options.weight, options.omitted)
    unpacked = unpack(networks, choices, frames=False)
    if unpacked is None:
        return None
    reading.used.add("key")
    if unpacked.graphs:
        reading.used.add("weight")
    for note in unpacked.notes:
        reading.note(note)
    reading.declared_directed = unpacked.graphs and unpacked.directed is not False
    if unpacked.directed and options.directed is None and options.symmetrize is None:
        reading.options = replace(options, directed=True)

    names = unpacked.ids or range(len(unpacked.stack))
    labels = unpacked.labels
    matrices: list[Network] = [
        Matrix(f"Network {name}", values, rows=labels, columns=labels, whole=unpacked.graphs)
        for name, values in zip(names, unpacked.stack, strict=True)
    ]
    traits = {str(name): column.to_numpy() for name, column in unpacked.traits.items()}
    contents = Contents(matrices, unpacked.ids, traits)
    take_ids(contents, _GIVEN, reading)
    return replace(_from_contents(contents, _GIVEN, reading), ordered=unpacked.ordered)


def _read_arrays(networks: Any, reading: Reading) -> Contents:
    """The networks in an array, a list of matrices, a DataFrame or a dict of matrices by id."""
    read_entry = kind_of(reading.options).read_entry
    if isinstance(networks, Mapping) and networks:
        matrices = [as_entry(matrix, _GIVEN) for matrix in networks.values()]
        contents = read_entry(matrices, _GIVEN, reading)
        contents.subjects = [as_text(subject) for subject in networks]
        return contents
    entries = [entry for _, entry in flatten(networks, _GIVEN)]
    if len(entries) != 1:
        raise NrrError(
            f"The networks cannot be read from this {type(networks).__name__}. Give a file, a "
            "folder, a glob, a list of files, an array of real numbers, or a dict of matrices."
        )
    return read_entry(entries[0], _GIVEN, reading)


def _from_contents(contents: Contents, place: str, reading: Reading) -> Source:
    """The subjects of a cohort that has been read whole."""
    ids = contents.subjects
    source = Source(
        count=len(contents.networks),
        subjects=ids,
        read=contents.networks.__getitem__,
        traits=contents.traits,
        tables=contents.tables,
    )
    if ids is None:
        return source
    if "" in ids:
        raise NrrError(f"{place} has a network with no id. Give each subject its own id.")
    if reading.options.repeats:
        return _with_scans(source, _scans_of_ids(ids, source, reading))
    duplicates = repeated(ids)
    if duplicates:
        raise NrrError(
            f"{place} has a network with a repeated id, {listing(duplicates)}. Give each subject "
            f"its own id, or keep repeated scans with {flag('repeats')}."
        )
    return source


def _scans_of_ids(ids: list[str], source: Source, reading: Reading) -> list[Scan]:
    """The scans of ids such as s1_ses-2, or of subjects' ids with a vector of sessions beside."""
    marks, unmarked = split_marks(ids, reading)
    # Each mark that was taken out leaves its separator behind.
    subjects = [re.sub(r"(?<=[-_ /])[-_ /]+", "", name).strip("-_ /") for name in unmarked]
    if repeated(subjects):
        marks_beside = marks_of(source.traits_as_text(), len(ids), reading)
        marks = [beside | in_id for beside, in_id in zip(marks_beside, marks, strict=True)]
    return make_scans(subjects, marks, ids, reading)


def _with_scans(source: Source, scans: list[Scan]) -> Source:
    """The source, with its networks named as these scans."""
    names = [scan.name for scan in scans]
    # Names with no mark and no repeat may be the scans' own, with their subjects in a table.
    show_subjects = any(scan.name != scan.subject for scan in scans)
    return replace(source, subjects=names, scans=scans if show_subjects else None)
