"""Datasets, loaders and graphs, read as the contents of a file are."""

from dataclasses import replace
from typing import Any

from nrr_torch.cohort.objects.item import Choices
from nrr_torch.cohort.objects.unpack import unpack
from nrr_torch.io.container import take_ids
from nrr_torch.io.network import Contents, Matrix, Network
from nrr_torch.io.reading import Reading


def read_objects(networks: Any, reading: Reading) -> tuple[Contents, bool] | None:
    """What such objects hold, and whether its order is known. None for any other input."""
    options = reading.options
    found = unpack(networks, Choices(options.key, options.weight, options.omitted), frames=False)
    if found is None:
        return None
    reading.used.update(("key", "weight") if found.graphs else ("key",))
    for note in found.notes:
        reading.note(note)
    if found.directed and options.directed is None and options.symmetrize is None:
        reading.options = replace(options, directed=True)
    matrices: list[Network] = [
        Matrix(f"Network {name}", values, found.labels, found.labels, whole=found.graphs)
        for name, values in zip(found.ids or range(len(found.stack)), found.stack, strict=True)
    ]
    traits = {str(name): column.to_numpy() for name, column in found.traits.items()}
    contents = Contents(matrices, found.ids, traits)
    take_ids(contents, "The input", reading)
    return contents, found.ordered
