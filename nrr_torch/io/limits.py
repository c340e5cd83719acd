"""Limits on what is read, checked before the memory is asked for."""

import zipfile
from collections.abc import Callable
from functools import cache
from math import prod
from pathlib import Path
from typing import Any

from nrr_torch.errors import NrrError

MOST_REGIONS = 10_000
MOST_SUBJECTS = 200_000
MOST_TEXT_BYTES = 2 * 2**30
MOST_BYTES = 64 * 2**30
_CHUNK = 2**24


@cache
def _memory() -> int:
    try:
        import psutil

        return psutil.virtual_memory().total
    except (ImportError, OSError):
        return MOST_BYTES


def check_bytes(size: int, place: str, most: int = MOST_BYTES) -> None:
    """Refuse more than the limit, or more than the machine has."""
    memory = _memory()
    if size > most:
        exceeded = f"the limit of {most / 2**30:,.1f} GiB"
    elif size > memory:
        exceeded = f"this machine's memory of {memory / 2**30:,.1f} GiB"
    else:
        return
    raise NrrError(
        f"{place} would take at least {size / 2**30:,.1f} GiB unpacked, past {exceeded}. Check "
        "that it is the right input, or read fewer subjects or regions."
    )


def check_array(shape: tuple[int, ...], itemsize: int, place: str) -> None:
    """Refuse an array that a file declares, before it is read."""
    check_bytes(prod(int(size) for size in shape) * itemsize, place)


def check_cohort(subjects: int, regions: int, place: str) -> None:
    """Refuse a cohort that is too large."""
    _check_count(regions, MOST_REGIONS, "regions", place)
    _check_count(subjects, MOST_SUBJECTS, "subjects", place)
    check_bytes(4 * subjects * regions**2, f"{place}, at {subjects:,} x {regions:,} x {regions:,},")


def _check_count(count: int, most: int, kind: str, place: str) -> None:
    if count > most:
        raise NrrError(
            f"{place} has {count:,} {kind}, past the limit of {most:,}. Check that it is the right "
            f"input, or give fewer {kind}."
        )


def check_archive(path: Path, place: str) -> None:
    """Refuse a zip archive by the sizes in its directory, which its reader does not exceed."""
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), place)


def unpack(path: Path, opener: Callable[..., Any], place: str, most: int = MOST_BYTES) -> bytes:
    """The contents of a compressed file. A large one is measured first, keeping nothing."""
    with opener(path, "rb") as stream:
        start = stream.read(_CHUNK)
        if len(start) < _CHUNK:
            return start
        size = len(start)
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            check_bytes(size, place, most)
    with opener(path, "rb") as stream:
        return stream.read()
