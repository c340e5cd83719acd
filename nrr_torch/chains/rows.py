"""The kept draws, as rows of bytes that are only ever appended: one row for a draw of all chains.

Rows are written with plain writes, so a full disk is an error; through a map it would be SIGBUS.
"""

import math
import mmap
import os
import tempfile
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

from nrr_torch.errors import NrrError

# Draws of more bytes than this stay on disk, and are read through a map.
LARGE = 2**27
DTYPES = {
    "F64": torch.float64,
    "F32": torch.float32,
    "F16": torch.float16,
    "I64": torch.int64,
    "I32": torch.int32,
    "I16": torch.int16,
    "I8": torch.int8,
    "U8": torch.uint8,
    "BOOL": torch.bool,
}
DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}
# Each field of a row is padded to so many bytes, so that the next can be viewed as any type.
_ALIGNMENT = 8


def as_bytes(values: Tensor) -> memoryview:
    """A host tensor's bytes, in C order. For a contiguous one they are its own memory."""
    return values.numpy().ravel().view("uint8").data


# Windows can neither replace nor remove a file while it is mapped.
_CAN_REPLACE_MAPPED = os.name != "nt"


def file_bytes(file: IO[bytes], size: int) -> Tensor:
    """The start of a file: a copy if it is small, or else a map that outlives the open file."""
    if size <= LARGE or not _CAN_REPLACE_MAPPED:
        data = torch.empty(size, dtype=torch.uint8)
        file.seek(0)
        if file.readinto(as_bytes(data)) != size:  # type: ignore[attr-defined]
            raise ValueError("a file is cut short")
        return data
    try:
        view = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY)
    except OSError:
        # The system refuses a writable private map that is larger than its memory.
        view = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given buffer is not writable")
        return torch.frombuffer(view, dtype=torch.uint8)


class Shelf:
    """Where rows go. This one is memory, and past `LARGE` a temporary file that has no name."""

    def create(self, thin: int) -> IO[bytes]:
        """An empty file for draws that are `thin` sweeps apart."""
        return tempfile.SpooledTemporaryFile(LARGE)

    def failure(self, error: OSError) -> NrrError:
        """What to tell the user when a write fails."""
        return NrrError(
            f"Cannot keep the draws in {tempfile.gettempdir()}: {error}. Give a run directory with "
            "out=, or set TMPDIR to a folder with more space."
        )


class _Field(NamedTuple):
    """One tensor of a row."""

    name: str
    dtype: torch.dtype
    shape: list[int]  # [chains, ...]
    size: int  # in bytes, without its padding


def _padding(size: int) -> int:
    return -size % _ALIGNMENT


class Rows:
    """Draws in a file, which may hold stale bytes after them.

    Attributes:
        thin: the sweeps from one draw to the next.
        count: the draws in each chain.
        checksum: the CRC-32 of their rows.
    """

    def __init__(self, shelf: Shelf, thin: int, file: IO[bytes] | None = None) -> None:
        self._shelf = shelf
        self.thin = thin
        with self._writing():
            self._file = file or shelf.create(thin)
        # Each field's type and shape, in the form that a checkpoint stores.
        self._layout: dict[str, tuple[str, list[int]]] = {}
        self.count = 0
        self.checksum = 0

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._shelf.failure(error) from error

    def _fields(self) -> Iterator[_Field]:
        for name, (dtype_name, shape) in self._layout.items():
            dtype = DTYPES[dtype_name]
            yield _Field(name, dtype, shape, size=math.prod(shape) * dtype.itemsize)

    @property
    def _row_bytes(self) -> int:
        return sum(field.size + _padding(field.size) for field in self._fields())

    def append(self, draw: Mapping[str, Tensor]) -> None:
        """Add one draw of every chain: tensors [chains, ...] on the host."""
        if not self._layout:
            self._layout = {
                name: (DTYPE_NAMES[values.dtype], list(values.shape))
                for name, values in draw.items()
            }
        parts: list[memoryview | bytes] = []
        for name in self._layout:
            data = as_bytes(draw[name])
            parts.append(data)
            parts.append(bytes(_padding(len(data))))
        self._write(b"".join(parts))

    def _write(self, row: bytes) -> None:
        with self._writing():
            self._file.seek(self.count * len(row))
            self._file.write(row)
            self._file.flush()
        self.count += 1
        self.checksum = zlib.crc32(row, self.checksum)

    def _read(self, number: int) -> bytes:
        self._file.seek(number * self._row_bytes)
        return self._file.read(self._row_bytes)

    def halved(self) -> "Rows":
        """Every second draw, in a new file: a checkpoint may still need this one."""
        rows = Rows(self._shelf, 2 * self.thin)
        rows._layout = self._layout
        for number in range(1, self.count, 2):
            rows._write(self._read(number))
        return rows

    def tensors(self) -> dict[str, Tensor]:
        """Each field as [chains, draws, ...]. Large draws are strided views on the file."""
        table = file_bytes(self._file, self.count * self._row_bytes).view(self.count, -1)
        is_large = table.numel() > LARGE
        tensors = {}
        start = 0
        for field in self._fields():
            columns = table[:, start : start + field.size].view(field.dtype)
            values = columns.unflatten(1, field.shape).transpose(0, 1)
            tensors[field.name] = values if is_large else values.contiguous()
            start += field.size + _padding(field.size)
        return tensors

    def sync(self) -> dict[str, Any]:
        """Make the rows durable, and give what `recognise` needs to find them again."""
        with self._writing():
            os.fsync(self._file.fileno())
        return {"count": self.count, "checksum": self.checksum, "layout": self._layout}

    def recognise(self, facts: Mapping[str, Any]) -> None:
        """Take up the rows that were in the file at a `sync`."""
        self._layout = dict(facts["layout"])
        self.count = facts["count"]
        self.checksum = 0
        for number in range(self.count):
            self.checksum = zlib.crc32(self._read(number), self.checksum)
        if self.checksum != facts["checksum"]:
            raise ValueError("its draws are not those that were saved")

    def close(self) -> None:
        # Bytes that a full disk refused are tried again here, and were reported the first time.
        with suppress(OSError):
            self._file.close()
