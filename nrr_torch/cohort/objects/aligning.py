"""The subjects' networks in one stack, with their regions matched by position or by label."""

import numpy as np

from nrr_torch.cohort.labels import natural
from nrr_torch.cohort.objects.item import Item
from nrr_torch.errors import NrrError, listing


def check_alike(items: list[Item], places: list[str]) -> None:
    """Refuse networks that differ in being labelled, in being directed, or in their weights."""
    facts = {
        "labels its regions": [item.labels is not None for item in items],
        "is a directed graph": [bool(item.directed) for item in items],
    }
    for fact, holds in facts.items():
        if any(holds) and not all(holds):
            raise NrrError(
                f"{places[holds.index(True)]} {fact}, unlike {places[holds.index(False)]}. Give "
                "every subject's in one form."
            )
    example_by_weight = {
        repr(item.weight) if item.weight else "no weights": place
        for item, place in zip(items, places, strict=True)
        if item.lists_edges
    }
    if len(example_by_weight) > 1:
        kinds = "; ".join(f"{place} has {weight}" for weight, place in example_by_weight.items())
        raise NrrError(f"The graphs' edges are weighted differently: {kinds}. Weight them alike.")


def stack_by_position(items: list[Item], places: list[str], notes: list[str]) -> np.ndarray:
    """Unlabelled networks as float32 [subjects, V, V]. Inferences are added to `notes`.

    A graph that does not say how many nodes it has is padded to the size of the largest.
    """
    sizes = [len(item.values) for item in items]
    regions = max(sizes)
    if not any(item.sized for item in items):
        notes.append(
            f"The graphs do not give num_nodes, so the {regions} that edges reach were kept."
        )
    stack = np.zeros((len(items), regions, regions), np.float32)
    for item, size, place, network in zip(items, sizes, places, stack, strict=True):
        if item.sized and size != regions:
            largest = places[sizes.index(regions)]
            raise NrrError(
                f"{place} has {size} regions, but {largest} has {regions}. Give every subject the "
                "same regions, in the same order."
            )
        network[:size, :size] = item.values
    return stack


def stack_by_label(
    items: list[Item], places: list[str], omitted: str | None, notes: list[str]
) -> tuple[np.ndarray, list[str]]:
    """Labelled networks as float32 [subjects, V, V], and the labels. Inferences go in `notes`.

    The regions keep their order if all the networks agree on it, and are otherwise sorted.
    """
    labels_of_items = [item.labels or [] for item in items]
    all_labels = list(dict.fromkeys(label for labels in labels_of_items for label in labels))
    if any(labels != all_labels for labels in labels_of_items):
        all_labels.sort(key=natural)
    position_of = {label: position for position, label in enumerate(all_labels)}

    regions = len(all_labels)
    omitted_value = np.nan if omitted == "unobserved" else 0
    stack = np.full((len(items), regions, regions), omitted_value, np.float32)
    for item, labels, place, network in zip(items, labels_of_items, places, stack, strict=True):
        if len(set(labels)) < len(labels):
            raise NrrError(f"{place} has two regions of one name. Give each its own.")
        if len(labels) < regions and omitted is None:
            lacking = listing(sorted(position_of.keys() - labels, key=natural), 6)
            raise NrrError(
                f"{place} has no region {lacking}, which others have. Add it, or say what its "
                "edges are: nrr.load(graphs, omitted='absent') or omitted='unobserved'."
            )
        positions = [position_of[label] for label in labels]
        network[np.ix_(positions, positions)] = item.values

    incomplete = sum(len(labels) < regions for labels in labels_of_items)
    if incomplete:
        notes.append(
            f"{incomplete} of the networks lack a region, whose edges were taken as {omitted}."
        )
    notes.append(f"The regions were matched by label, in the order {listing(all_labels, 4)}.")
    return stack, all_labels
