"""One process to a run. The system holds the lock, so it ends with the process, however it dies."""

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nrr_torch.errors import NrrError, warn
from nrr_torch.run.store.files import writing

LOCK = ".lock"
# The descriptors of the lock files that this process has open.
_held: set[int] = set()


def _close_inherited() -> None:
    """A forked child, such as a DataLoader's worker, must not keep its parent's lock alive."""
    while _held:
        os.close(_held.pop())


if sys.platform == "win32":
    import msvcrt

    def _lock_without_waiting(descriptor: int) -> None:
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
else:
    import fcntl

    os.register_at_fork(after_in_child=_close_inherited)

    def _lock_without_waiting(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _take(descriptor: int, folder: Path) -> None:
    """Take the lock, or refuse a run that another process has. Some file systems have no locks."""
    try:
        _lock_without_waiting(descriptor)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise NrrError(
                f"Another process is working on the run in {folder}. Wait for it, or stop it first."
            ) from None
        warn(f"Cannot lock {folder} ({error}). See that no other process uses this run.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the run in this folder, which is made if need be."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        # The file stays afterwards. If it were removed, two processes could each lock their own.
        descriptor = os.open(folder / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
    _held.add(descriptor)
    try:
        _take(descriptor, folder)
        yield
    finally:
        # In a forked child it is closed already.
        if descriptor in _held:
            _held.remove(descriptor)
            os.close(descriptor)
