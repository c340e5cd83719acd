"""Datasets, loaders and graphs as one stack of networks, each with its own traits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch.utils.data import DataLoader, Dataset

from nrr_torch.cohort.labels import is_counter
from nrr_torch.cohort.objects import geometric, networkx
from nrr_torch.cohort.objects.aligning import check_alike, stack_by_label, stack_by_position
from nrr_torch.cohort.objects.datasets import items_of
from nrr_torch.cohort.objects.item import Choices, Item, as_matrix, is_matrix, take_traits
from nrr_torch.errors import NrrError, listing, unknown


@dataclass
class Unpacked:
    """What the objects held."""

    stack: np.ndarray  # float32 [subjects, source, target]
    traits: pd.DataFrame
    ids: list[str] | None  # the keys, if the objects came in a dict
    labels: list[str] | None  # of the regions
    directed: bool | None  # as the graphs declare
    graphs: bool  # whether all were graphs, and not matrices
    # False if nothing outside the objects can be paired with them by position.
    ordered: bool
    notes: list[str]


UNORDERED = (
    "The order of this loader's or stream's subjects is not known, so other traits cannot be "
    "paired with them by position. Let each item hold its traits, or its id as 'subject'."
)


def unpack(networks: Any, choices: Choices, frames: bool = True) -> Unpacked | None:
    """The networks in datasets, loaders, graphs or lists of such items. None for anything else.

    With `frames`, a list of labelled DataFrames is such a list too.
    """
    ids = None
    ordered = True
    notes = []
    objects: Iterable[Any]
    if isinstance(networks, Dataset | DataLoader):
        objects, ordered = items_of(networks)
        if isinstance(networks, DataLoader):
            notes.append("Each of the loader's subjects was read once, in its dataset's order.")
    elif _is_graph(networks):
        objects = [networks]
    elif isinstance(networks, Mapping) and any(map(_is_more_than_matrix, networks.values())):
        objects = networks.values()
        ids = [str(key) for key in networks]
    elif isinstance(networks, list | tuple) and _needs_unpacking(networks, frames):
        objects = networks
    else:
        return None

    items, places = _read_all(objects, ids, choices)
    if not items or (ids and len(ids) != len(items)):
        raise NrrError(
            f"This {type(networks).__name__} holds {len(items)} networks. "
            "Give one for each subject."
        )
    check_alike(items, places)
    notes += dict.fromkeys(note for item in items for note in item.notes)
    notes += {f"The weights were taken from {item.weight!r}." for item in items if item.weight}

    labels = None
    if items[0].labels is None:
        stack = stack_by_position(items, places, notes)
    else:
        stack, labels = stack_by_label(items, places, choices.omitted, notes)
    return Unpacked(
        stack=stack,
        traits=pd.DataFrame([item.traits for item in items], index=range(len(items))),
        ids=ids,
        labels=labels,
        directed=items[0].directed,
        graphs=all(item.graph for item in items),
        ordered=ordered,
        notes=notes,
    )


def _needs_unpacking(values: Iterable[Any], frames: bool) -> bool:
    return any(_is_more_than_matrix(value) or (frames and _is_labelled(value)) for value in values)


def _is_graph(value: Any) -> bool:
    return networkx.is_graph(value) or geometric.is_graph(value)


def _is_labelled(value: Any) -> bool:
    """Whether a matrix names its regions, as against counting them."""
    if not isinstance(value, pd.DataFrame) or not is_matrix(value):
        return False
    return not all(is_counter(list(map(str, axis))) for axis in value.axes)


def _is_more_than_matrix(value: Any) -> bool:
    """Whether a value is a graph, or a network packed with other things."""
    parts = _parts(value).values()
    packed_matrix = len(parts) > 1 and any(map(is_matrix, parts))
    return _is_graph(value) or packed_matrix or any(map(_is_graph, parts))


def _parts(value: Any) -> dict[str, Any]:
    """The parts of an item by name, if it has any. Those of a plain tuple are named by position."""
    if isinstance(value, Mapping):
        return {str(name): part for name, part in value.items()}
    if isinstance(value, list | tuple):
        names = getattr(value, "_fields", map(str, range(len(value))))
        return dict(zip(names, value, strict=True))
    return {}


def _read_all(
    objects: Iterable[Any], ids: list[str] | None, choices: Choices
) -> tuple[list[Item], list[str]]:
    """Each subject's item, and its name for errors. A batch of graphs gives several."""
    items = []
    places = []
    subjects = (subject for batch in objects for subject in geometric.unbatch(batch))
    for position, subject in enumerate(subjects):
        name = ids[position] if ids and position < len(ids) else position
        place = f"Network {name}"
        items.append(_read(subject, place, choices))
        places.append(place)
    return items, places


def _read(value: Any, place: str, choices: Choices) -> Item:
    """One subject, from a graph, a matrix, or either of those packed with traits."""
    # A collate function leaves a batch of one.
    while type(value) in (list, tuple) and len(value) == 1:
        value = value[0]
    if networkx.is_graph(value):
        return networkx.read(value, place, choices)
    if geometric.is_graph(value):
        graphs = geometric.unbatch(value)
        if len(graphs) == 1:
            return geometric.read(graphs[0], place, choices)
    if is_matrix(value):
        return Item(as_matrix(value, place), labels=_frame_labels(value, place))
    return _read_packed(value, place, choices)


def _read_packed(value: Any, place: str, choices: Choices) -> Item:
    """One subject, from a tuple or a dict in which one part is the network and the rest traits."""
    parts = _parts(value)
    networks = [name for name, part in parts.items() if is_matrix(part) or _is_graph(part)]
    if not networks:
        contents = listing(map(_type_and_shape, parts.values() if parts else [value]), 4)
        raise NrrError(
            f"{place} holds no square matrix or graph, only {contents}. Give each item "
            "one subject's network. Give a loader itself, not its batches, and vectors of pairs "
            "as one array."
        )
    # The key names a part of the item, or failing that an attribute of a graph within it.
    if choices.key in networks:
        networks = [choices.key]
        choices = replace(choices, key=None)
    elif choices.key is not None and not any(geometric.is_graph(parts[name]) for name in networks):
        raise unknown("network in each item named", choices.key, networks)
    if len(networks) > 1:
        raise NrrError(
            f"{place} holds several networks: {listing(networks)}. Name one, as in "
            f"nrr.load(dataset, key={networks[0]!r})."
        )

    item = _read(parts.pop(networks[0]), place, choices)
    if type(value) in (list, tuple):
        names = ["y"] if len(parts) == 1 else [f"y{number + 1}" for number in range(len(parts))]
        parts = dict(zip(names, parts.values(), strict=True))
    take_traits(item, parts)
    return item


def _type_and_shape(value: Any) -> str:
    shape = list(getattr(value, "shape", []))
    return f"{type(value).__name__}{shape or ''}"


def _frame_labels(matrix: Any, place: str) -> list[str] | None:
    """The regions' names, if the matrix is a DataFrame that has some on either axis."""
    axes = matrix.axes if isinstance(matrix, pd.DataFrame) else []
    named = [list(map(str, axis)) for axis in axes if not isinstance(axis, pd.RangeIndex)]
    if named and named[0] != named[-1]:
        raise NrrError(f"{place} labels its rows and columns differently. Put them in one order.")
    return named[0] if named else None
