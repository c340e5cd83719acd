"""Joining what objects hold with the tables that are given beside them in `Cohort(...)`."""

from typing import Any

import pandas as pd

from nrr_torch.cohort.labels import is_id_header, repeated, whole_numbers
from nrr_torch.cohort.objects.unpack import UNORDERED, Unpacked
from nrr_torch.cohort.regions import region_table
from nrr_torch.cohort.trait_table import trait_table
from nrr_torch.errors import NrrError, listing


def joined_traits(found: Unpacked, given: Any, repeats: str | None) -> pd.DataFrame:
    """The objects' own traits and the given ones, indexed by the objects' ids if they have any."""
    own, ids = found.traits, found.ids
    columns = [name for name in own if is_id_header(name) and name != repeats]
    if ids is None and columns:
        ids = [str(each) for each in own[columns[0]]]
        own = own.drop(columns=columns[0])
        if again := repeated(ids):
            raise NrrError(
                f"The {columns[0]} {listing(again)} occurs more than once. Give each subject one "
                f"network, or keep repeated scans with repeats={columns[0]!r}."
            )
    table = trait_table(given, len(own))
    labels = [str(label) for label in table.index]
    counting = table.index.equals(pd.RangeIndex(len(table))) and table.index.name is None
    if ids is not None and not counting:
        if strangers := sorted(set(ids) - set(labels)):
            raise NrrError(
                f"The trait table's index lacks the id {listing(strangers, 4)}. Index it by the "
                "networks' ids, or pair them with nrr.load."
            )
        row_of = {label: row for row, label in enumerate(labels)}
        table = table.iloc[[row_of[each] for each in ids]]
    elif given is not None and not found.ordered:
        raise NrrError(UNORDERED)
    elif ids is not None:
        for name in filter(is_id_header, table):
            if name != repeats and [str(each) for each in table[name]] != ids:
                raise NrrError(
                    f"The column {name!r} does not list the networks' ids in their order. Make it "
                    "the table's index, or pair them with nrr.load."
                )
        table.index = pd.Index(ids)
    if twice := own.columns.intersection(table.columns).tolist():
        raise NrrError(f"The trait {listing(twice)} is in the networks' items too. Rename it.")
    return table.assign(**{name: column.to_numpy() for name, column in own.items()})


def matched_regions(found: Unpacked, given: Any) -> tuple[Any, list[int] | None]:
    """The region table, and the order of the networks' regions in it if that is not their own."""
    labels = found.labels
    if labels is None or given is None:
        return given if labels is None else labels, None
    names = region_table(given, len(labels))["name"].tolist()
    if set(names) == set(labels):
        position = {label: at for at, label in enumerate(labels)}
        return given, [position[name] for name in names]
    if whole_numbers(labels) is None:
        strangers = listing(sorted(set(labels) - set(names)), 4)
        raise NrrError(
            f"The networks have the region {strangers}, which is not among the regions given. "
            "Name them as the networks do, or pair them with nrr.load."
        )
    return given, None
