"""Writing so that a kill, a power cut or a full disk leaves the old file or the new one."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO

import pandas as pd
from safetensors import SafetensorError

from nrr_torch.errors import NrrError, listing

# What reading an edited or truncated file can raise.
DAMAGE = (
    AssertionError,
    AttributeError,
    LookupError,
    NrrError,
    OSError,
    RuntimeError,
    SafetensorError,
    TypeError,
    ValueError,
)


class WriteError(NrrError):
    """A folder cannot be written to. It is kept apart from damage, which other errors may mean."""

    def __init__(self, folder: Path, error: Exception, way_out: str) -> None:
        # An exception is unpickled from its arguments, so these are kept as they are.
        super().__init__(folder, error, way_out)

    def __str__(self) -> str:
        folder, error, way_out = self.args
        return f"Cannot write to {folder}: {error}. Free some space, {way_out}."


@contextmanager
def writing(folder: Path, way_out: str = "or choose another folder") -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise WriteError(folder, error, way_out) from error


def check_writable(folder: Path) -> None:
    """Refuse a folder that cannot be made or written, without making it."""
    with writing(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not nearest.is_dir():
            raise NrrError(f"{nearest} is a file. Give a folder for the tables.")
        TemporaryFile(dir=nearest).close()


def check_unused(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or in which one of these would be lost unasked."""
    check_writable(folder)
    clashes = [name for name in names if (folder / name).exists()]
    if clashes and not overwrite:
        raise NrrError(
            f"{folder} already holds {listing(clashes)}. Choose another folder, or replace them "
            "with --overwrite (overwrite=True)."
        )


def sync(path: Path) -> None:
    """Wait until a file is on the disk."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def commit(draft: Path, path: Path) -> None:
    """Give a finished draft its name, in one step that outlasts a power cut."""
    sync(draft)
    draft.replace(path)
    # Not every system can open or sync a folder.
    with suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A name beside `path` to write under. Whatever is left there afterwards is removed."""
    draft = path.with_name(f".{path.name}.part")
    try:
        yield draft
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft that takes the place of `path` if all goes well."""
    with drafting(path) as draft:
        yield draft
        commit(draft, path)


@contextmanager
def saving(path: Path) -> Iterator[Path]:
    """As `replacing`, for a file that the user names: its folder is made, and a failure told."""
    with writing(path.parent):
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as draft:
            yield draft


_FORMULA_STARTS = ("=", "+", "-", "@")


def _disarmed(value: object) -> object:
    """A cell that no spreadsheet takes for a formula."""
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value


def write_csv(table: pd.DataFrame, file: Path | BinaryIO) -> None:
    """Write a table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    safe = table.copy(deep=False)
    # By position, since two regions may share a name.
    for place, (_, column) in enumerate(table.items()):
        if pd.api.types.is_float_dtype(column):
            # Pandas's own `float_format` is several times slower.
            safe.isetitem(place, column.map("{:.6g}".format, na_action="ignore"))
        elif not pd.api.types.is_numeric_dtype(column):
            safe.isetitem(place, column.map(_disarmed))
    safe = safe.rename(columns=_disarmed)
    # With this line ending, a name that holds either of its characters is quoted.
    safe.to_csv(file, index=False, lineterminator="\r\n")
