"""A run's draws, as safetensors. Reading them executes nothing."""

from pathlib import Path

from nrr_torch.run.storage import _group, _load, _save
from nrr_torch.sampler.recorder import Record

DRAWS = "draws.safetensors"


def save_record(record: Record, folder: Path) -> None:
    groups = {"draws": record.draws, "snapshots": record.snapshots}
    tensors = {f"{group}/{name}": x for group, each in groups.items() for name, x in each.items()}
    _save(tensors | {"fitted": record.fitted}, folder / DRAWS)


def load_record(folder: Path) -> Record:
    tensors = _load(folder / DRAWS)
    return Record(_group(tensors, "draws/"), _group(tensors, "snapshots/"), tensors["fitted"])
