"""The items of a torch Dataset or DataLoader."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.utils import data

from nrr_torch.errors import NrrError

_LIBRARY_MODULES = ("torch.utils.data.", "torch_geometric.")


def items_of(source: data.Dataset | data.DataLoader) -> tuple[Iterable[Any], bool]:
    """Each item once, and whether they are the whole dataset in a known order.

    A loader is not run. Its order would differ from call to call, and a fit's draws with it, and it
    may drop or repeat subjects.
    """
    loader = source if isinstance(source, data.DataLoader) else None
    dataset: Any = source if loader is None else loader.dataset
    if isinstance(dataset, data.IterableDataset):
        items = iter(dataset)
        ordered = False
    elif not hasattr(dataset, "__len__"):
        raise NrrError(f"The {type(dataset).__name__} has no length. Give it a __len__ method.")
    else:
        indices, ordered = _indices(loader, len(dataset))
        items = (dataset[index] for index in indices)
    if loader is None or _is_library_collation(loader.collate_fn):
        return items, ordered
    # A collate function of the user's own may be what turns an item into a network.
    takes_batches = loader.batch_sampler is not None
    collated = (loader.collate_fn([item] if takes_batches else item) for item in items)
    return collated, ordered


def _is_library_collation(collate: Any) -> bool:
    module = getattr(collate, "__module__", None) or ""
    return module.startswith(_LIBRARY_MODULES)


def _indices(loader: data.DataLoader | None, count: int) -> tuple[list[Any], bool]:
    """Every index that a loader can give, sorted, and whether they are known to be all `count`."""
    if loader is None:
        return list(range(count)), True
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if type(sampler) is data.BatchSampler:
        sampler = sampler.sampler
    if isinstance(sampler, data.RandomSampler | data.SequentialSampler):
        size = len(sampler.data_source)
        return list(range(size)), size == count
    if isinstance(sampler, data.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist(), bool(sampler.weights.all())
    return _drawn_once(sampler), False


def _drawn_once(sampler: Iterable[Any]) -> list[Any]:
    """The sorted indices of one pass of any sampler. Torch's generator is left as it was."""
    indices: set[Any] = set()
    with torch.random.fork_rng(devices=[]):
        for drawn in sampler:
            index_or_batch = drawn.tolist() if hasattr(drawn, "tolist") else drawn
            indices.update(index_or_batch if isinstance(index_or_batch, list) else [index_or_batch])
    return sorted(indices)
