"""What the entries beside the networks say of them: region names, subject ids and traits."""

import re

import pandas as pd

from nrr_torch.cohort.labels import common_start, is_id_header, repeated
from nrr_torch.errors import listing
from nrr_torch.io.contents import Contents, Labelled, Matrix
from nrr_torch.io.formats.entries import Entry, leaf_name
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.table import as_text
from nrr_torch.io.text.wide import take_ids

_REGION_WORDS = re.compile(r"label|name|region|roi|node|parcel", re.I)


def region_label_counts(entries: dict[str, Entry]) -> set[int]:
    """The lengths of the entries that may list regions."""
    return {
        entry.values.size
        for name, entry in entries.items()
        if isinstance(entry, Labelled) and _may_list_regions(name, entry)
    }


def _may_list_regions(name: str, array: Labelled) -> bool:
    return array.is_text and bool(_REGION_WORDS.search(leaf_name(name)))


def region_names_beside(vectors: dict[str, Labelled]) -> dict[str, list[str]]:
    """Those of the vectors that may be the regions' names."""
    return {
        name: [as_text(label) for label in vector.values.ravel()]
        for name, vector in vectors.items()
        if _may_list_regions(name, vector) and not is_id_header(leaf_name(name))
    }


def name_regions(
    contents: Contents, vectors: dict[str, Labelled], key: str, place: str, reading: Reading
) -> set[str]:
    """Label the matrices with the lists of names that fit them, and say which lists were used.

    `key` is the name of the entry that held the matrices.
    """
    first = contents.networks[0]
    if not isinstance(first, Matrix) or first.rows or first.columns:
        return set()
    lists = region_names_beside(vectors)
    height, width = first.shape
    row_list = _fitting_list(lists, height, key)
    column_list = _fitting_list(lists, width, key)
    if row_list is None or column_list is None:
        return set()
    for network in contents.networks:
        if isinstance(network, Matrix) and network.shape == first.shape:
            network.rows = lists[row_list]
            network.columns = lists[column_list]
    used = dict.fromkeys([row_list, column_list])
    reading.note(f"the regions were named by {listing(map(repr, used))}.", place)
    return set(used)


def _fitting_list(lists: dict[str, list[str]], length: int, key: str) -> str | None:
    """The list of this length whose name is nearest to the key. None if rival lists differ."""

    def letters_shared(name: str) -> int:
        return common_start([name, key]) + common_start([name[::-1], key[::-1]])

    fitting = [name for name, labels in lists.items() if len(labels) == length]
    # Connectome Mapper has several lists beside dn_name, such as each region's kind.
    fitting = [name for name in fitting if leaf_name(name) == "dn_name"] or fitting
    most_shared = max(map(letters_shared, fitting), default=0)
    nearest = [name for name in fitting if letters_shared(name) == most_shared]
    nearest = [name for name in nearest if not repeated(lists[name])] or nearest
    distinct_lists = {tuple(lists[name]) for name in nearest}
    return nearest[0] if len(distinct_lists) == 1 else None


def describe_subjects(
    contents: Contents,
    vectors: dict[str, Labelled],
    tables: dict[str, pd.DataFrame],
    place: str,
    reading: Reading,
) -> set[str]:
    """Take ids and traits from the entries beside the networks, and say which were used."""
    subjects = len(contents.networks)
    used = set()
    for name, vector in vectors.items():
        if vector.values.size != subjects:
            continue
        used.add(name)
        values = vector.values.ravel()
        trait = leaf_name(name)
        ids = next((labels for labels in vector.axes if labels and len(labels) == subjects), None)
        if ids:
            contents.tables[name] = pd.DataFrame({trait: values}, pd.Index(ids, name="subject"))
        else:
            contents.traits[name if trait in contents.traits else trait] = values
    take_ids(contents, place, reading)
    for name, table in tables.items():
        pairs_by_id = contents.subjects and any(is_id_header(str(column)) for column in table)
        if len(table) == subjects or pairs_by_id:
            contents.tables[name] = table
            used.add(name)
    return used
