"""Pairing what some objects held with the tables of traits and regions that came beside them."""

from typing import Any

import pandas as pd

from nrr_torch.cohort.labels import is_id_header, repeated, whole_numbers
from nrr_torch.cohort.objects.unpack import UNORDERED, Unpacked
from nrr_torch.cohort.regions import region_table
from nrr_torch.cohort.trait_table import trait_table
from nrr_torch.errors import NrrError, listing


def joined_traits(unpacked: Unpacked, given: Any, repeats: str | None) -> pd.DataFrame:
    """The objects' own traits and the given ones, indexed by the objects' ids if they have any."""
    ids, carried = _ids_and_traits(unpacked, repeats)
    table = trait_table(given, len(carried))
    only_counts_rows = table.index.name is None and table.index.equals(pd.RangeIndex(len(table)))
    if ids is not None and not only_counts_rows:
        table = _in_order_of(ids, table)
    elif given is not None and not unpacked.ordered:
        raise NrrError(UNORDERED)
    elif ids is not None:
        _check_id_columns(table, ids, repeats)
        table.index = pd.Index(ids)
    in_both = carried.columns.intersection(table.columns).tolist()
    if in_both:
        raise NrrError(f"The trait {listing(in_both)} is in the networks' items too. Rename it.")
    return table.assign(**{name: column.to_numpy() for name, column in carried.items()})


def _ids_and_traits(
    unpacked: Unpacked, repeats: str | None
) -> tuple[list[str] | None, pd.DataFrame]:
    """The objects' ids, from their keys or else from one of their traits, and the other traits."""
    id_columns = [name for name in unpacked.traits if is_id_header(name) and name != repeats]
    if unpacked.ids is not None or not id_columns:
        return unpacked.ids, unpacked.traits
    name = id_columns[0]
    ids = [str(subject) for subject in unpacked.traits[name]]
    twice = repeated(ids)
    if twice:
        raise NrrError(
            f"The {name} {listing(twice)} occurs more than once. Give each subject one "
            f"network, or keep repeated scans with repeats={name!r}."
        )
    return ids, unpacked.traits.drop(columns=name)


def _in_order_of(ids: list[str], table: pd.DataFrame) -> pd.DataFrame:
    row_of = {str(label): row for row, label in enumerate(table.index)}
    absent = sorted(set(ids) - set(row_of))
    if absent:
        raise NrrError(
            f"The trait table's index lacks the id {listing(absent, 4)}. Index it by the "
            "networks' ids, or pair them with nrr.load."
        )
    return table.iloc[[row_of[subject] for subject in ids]]


def _check_id_columns(table: pd.DataFrame, ids: list[str], repeats: str | None) -> None:
    """Refuse to pair by position where a column of ids shows another order."""
    for name in filter(is_id_header, table):
        if name != repeats and [str(subject) for subject in table[name]] != ids:
            raise NrrError(
                f"The column {name!r} does not list the networks' ids in their order. Make it "
                "the table's index, or pair them with nrr.load."
            )


def matched_regions(unpacked: Unpacked, given: Any) -> tuple[Any, list[int] | None]:
    """The regions to use, and where each is in the networks if they were matched by name."""
    labels = unpacked.labels
    if labels is None:
        return given, None
    if given is None:
        return labels, None
    names = region_table(given, len(labels))["name"].tolist()
    if set(names) == set(labels):
        position_of = {label: position for position, label in enumerate(labels)}
        return given, [position_of[name] for name in names]
    # Labels that are only numbers take the table's names in order.
    if whole_numbers(labels) is None:
        absent = listing(sorted(set(labels) - set(names)), 4)
        raise NrrError(
            f"The networks have the region {absent}, which is not among the regions given. "
            "Name them as the networks do, or pair them with nrr.load."
        )
    return given, None
