"""Safetensors files that need not fit in memory. The library's own writer copies them whole.

A file is the length of its header in 8 bytes, the header as JSON, and then the tensors' bytes.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from safetensors import safe_open
from torch import Tensor

from nrr_torch.chains.recorder import Record
from nrr_torch.chains.rows import DTYPE_NAMES, DTYPES, as_bytes, file_bytes
from nrr_torch.run.store.files import replacing

DRAWS = "draws.safetensors"
_PIECE_BYTES = 2**23
_LENGTH_BYTES = 8


def _pieces(values: Tensor) -> Iterator[Tensor]:
    """Views of a tensor, in the order of its elements, that are each small enough to copy."""
    if values.nbytes <= _PIECE_BYTES:
        yield values
    elif len(values) == 1:
        yield from _pieces(values[0])
    else:
        rows_in_a_piece = max(1, _PIECE_BYTES // values[0].nbytes)
        for part in values.split(rows_in_a_piece):
            yield from _pieces(part)


def _header(tensors: Mapping[str, Tensor], facts: Any) -> bytes:
    """All of a file that comes before the tensors' bytes."""
    entries: dict[str, Any] = {"__metadata__": {"facts": json.dumps(facts)}}
    start = 0
    for name, values in tensors.items():
        entries[name] = {
            "dtype": DTYPE_NAMES[values.dtype],
            "shape": list(values.shape),
            "data_offsets": [start, start + values.nbytes],
        }
        start += values.nbytes
    text = json.dumps(entries).encode()
    # Padding to a multiple of 8 bytes aligns the first tensor.
    text += b" " * (-len(text) % 8)
    return len(text).to_bytes(_LENGTH_BYTES, "little") + text


def write_tensors(tensors: Mapping[str, Tensor], path: Path, facts: Any = None) -> str:
    """Write tensors of any strides and device, and facts as JSON. Gives the file's SHA-256."""
    # With the widest types first, every tensor is aligned.
    names = sorted(tensors, key=lambda name: -tensors[name].element_size())
    header = _header({name: tensors[name] for name in names}, facts)
    digest = hashlib.sha256(header)
    with path.open("wb") as file:
        file.write(header)
        for name in names:
            for piece in _pieces(tensors[name]):
                data = as_bytes(piece.cpu())
                file.write(data)
                digest.update(data)
    return digest.hexdigest()


def file_hash(path: Path) -> str:
    """A file's SHA-256."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_tensors(path: Path) -> tuple[dict[str, Tensor], Any]:
    """The tensors, on the host, and the facts. Those of a large file are views on a map of it.

    A run's files are replaced and never rewritten, so a map does not change under its reader.
    """
    # The library checks that the header is sound, and that it accounts for every byte.
    with safe_open(path, "numpy") as checked:
        metadata = checked.metadata() or {}
    facts = json.loads(metadata.get("facts", "null"))
    with path.open("rb") as file:
        header_length = int.from_bytes(file.read(_LENGTH_BYTES), "little")
        entries = json.loads(file.read(header_length))
        size = file.seek(0, os.SEEK_END)
        data = file_bytes(file, size)[_LENGTH_BYTES + header_length :]
    entries.pop("__metadata__", None)
    tensors = {}
    for name, entry in entries.items():
        start, end = entry["data_offsets"]
        tensors[name] = data[start:end].view(DTYPES[entry["dtype"]]).view(entry["shape"])
    return tensors, facts


def grouped(groups: Mapping[str, Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """The tensors of several groups together, each under the key GROUP/NAME."""
    return {
        f"{group_name}/{name}": tensor
        for group_name, tensors in groups.items()
        for name, tensor in tensors.items()
    }


def group(tensors: Mapping[str, Tensor], name: str) -> dict[str, Tensor]:
    """One of the groups that `grouped` put together."""
    prefix = f"{name}/"
    return {key.removeprefix(prefix): tensors[key] for key in tensors if key.startswith(prefix)}


def save_record(record: Record, folder: Path) -> str:
    """Write a run's draws into its folder. Gives the file's SHA-256."""
    tensors = grouped({"draws": record.draws, "snapshots": record.snapshots})
    if record.fitted is not None:
        tensors["fitted"] = record.fitted
    with replacing(folder / DRAWS) as draft:
        return write_tensors(tensors, draft)


def load_record(folder: Path) -> Record:
    """The draws that `save_record` wrote."""
    tensors, _ = read_tensors(folder / DRAWS)
    return Record(group(tensors, "draws"), group(tensors, "snapshots"), tensors.get("fitted"))
