"""Traces for TensorBoard: a run for each chain, with the same tags, so that they overlay.

A TensorBoard that is open remembers its place in each file, so a file is never changed. A resumed
run starts a new one, which tells TensorBoard to drop the steps that followed the checkpoint.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from nrr_torch.errors import warn
from nrr_torch.run.monitor.traces import Callback, Update, finite


def _next_file(chain_folder: Path) -> Path:
    """The path of a new event file, which sorts after those that are there.

    Files are read in the order of their names, and this machine's clock may be behind.
    """
    stamp = int(time.time())
    for path in chain_folder.glob("events.out.tfevents.*.nrr"):
        earlier_stamp = path.name.split(".")[3]
        if earlier_stamp.isdecimal():
            stamp = max(stamp, int(earlier_stamp) + 1)
    return chain_folder / f"events.out.tfevents.{stamp}.nrr"


@contextmanager
def tensorboard_log(folder: Path, chains: int, sweeps: int) -> Iterator[Callback]:
    """A callback that writes to `folder`, for chains that have already made `sweeps`.

    A failure to write ends the traces, but not the fit.
    """
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog
    from tensorboard.compat.proto.summary_pb2 import Summary
    from tensorboard.summary.writer.record_writer import RecordWriter

    files: list[IO[bytes]] = []  # one for each chain, or none after a failure

    def close_files() -> None:
        while files:
            with suppress(OSError):
                files.pop().close()

    @contextmanager
    def giving_up_on_failure() -> Iterator[None]:
        try:
            yield
        except OSError as error:
            close_files()
            warn(f"Cannot write to {folder}: {error}. The fit goes on without traces.")

    def write_event(file: IO[bytes], **fields: object) -> None:
        event = Event(wall_time=time.time(), **fields)
        RecordWriter(file).write(event.SerializeToString())
        file.flush()

    def begin_file(chain: int) -> None:
        chain_folder = folder / f"chain-{chain}"
        chain_folder.mkdir(parents=True, exist_ok=True)
        file = _next_file(chain_folder).open("xb")
        files.append(file)
        write_event(file, file_version="brain.Event:2")
        # TensorBoard ignores the first of these that it meets in a run.
        for _ in range(2):
            write_event(file, step=sweeps + 1, session_log=SessionLog(status=SessionLog.START))

    def log(update: Update) -> None:
        with giving_up_on_failure():
            for chain, file in enumerate(files):
                of_chain = {tag: values[chain] for tag, values in update.chains.items()}
                scalars = [
                    Summary.Value(tag=tag, simple_value=value)
                    for tag, value in finite({**of_chain, **update.overall})
                ]
                write_event(file, step=update.sweep, summary=Summary(value=scalars))

    try:
        with giving_up_on_failure():
            for chain in range(chains):
                begin_file(chain)
        yield log
    finally:
        close_files()
