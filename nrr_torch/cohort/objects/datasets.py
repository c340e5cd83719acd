"""The items of a torch Dataset or DataLoader."""

from collections.abc import Iterable
from typing import Any

import torch
from torch.utils import data

from nrr_torch.errors import NrrError

_PLAIN_COLLATION = ("torch.utils.data.", "torch_geometric.")


def items_of(source: data.Dataset | data.DataLoader) -> tuple[Iterable[Any], bool]:
    """Each item once, and whether they are the whole dataset in a known order.

    A loader is not run. Its order would differ from call to call, and a fit's draws with it, and it
    may drop or repeat subjects.
    """
    loader = source if isinstance(source, data.DataLoader) else None
    dataset: Any = source if loader is None else loader.dataset
    if isinstance(dataset, data.IterableDataset):
        items, ordered = iter(dataset), False
    elif not hasattr(dataset, "__len__"):
        raise NrrError(f"The {type(dataset).__name__} has no length. Give it a __len__ method.")
    else:
        indices, ordered = _indices(loader, len(dataset))
        items = (dataset[index] for index in indices)
    if loader is None or _is_plain(loader.collate_fn):
        return items, ordered
    # A collate function of the user's own may be what turns an item into a network.
    batched = loader.batch_sampler is not None
    return (loader.collate_fn([item] if batched else item) for item in items), ordered


def _is_plain(collate: Any) -> bool:
    return (getattr(collate, "__module__", None) or "").startswith(_PLAIN_COLLATION)


def _indices(loader: data.DataLoader | None, count: int) -> tuple[list[Any], bool]:
    """Every index that a loader can give, in the dataset's order."""
    if loader is None:
        return list(range(count)), True
    batches = loader.batch_sampler
    sampler: Any = loader.sampler if batches is None else batches
    if type(sampler) is data.BatchSampler:
        sampler = sampler.sampler
    if isinstance(sampler, data.RandomSampler | data.SequentialSampler):
        size = len(sampler.data_source)
        return list(range(size)), size == count
    if isinstance(sampler, data.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist(), bool(sampler.weights.all())
    with torch.random.fork_rng(devices=[]):
        drawn = [each.tolist() if hasattr(each, "tolist") else each for each in sampler]
    flat = {index for each in drawn for index in (each if isinstance(each, list) else [each])}
    return sorted(flat), False
