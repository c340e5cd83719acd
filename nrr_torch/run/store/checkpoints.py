"""Checkpoints: all that a run needs to go on as though it had never stopped.

The folder holds the two newest, each named by its number and its checksum, and the files of rows
that they refer to. A row is one draw of every chain. Rows are only appended, so a checkpoint does
not grow with the draws.
"""

import re
import shlex
from contextlib import AbstractContextManager, closing, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

from nrr_torch.chains.ensemble import Position, arranged, memory_order
from nrr_torch.chains.rows import Rows, Shelf
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError, warn
from nrr_torch.run.stopping import RunState, new_recorder
from nrr_torch.run.store.files import DAMAGE, WriteError, commit, drafting, writing
from nrr_torch.run.store.tensorfile import (
    DRAWS,
    file_hash,
    group,
    grouped,
    load_record,
    read_tensors,
    write_tensors,
)

CHECKPOINTS = "checkpoints"
_FILE_NAME = re.compile(r"(?P<number>\d+)-(?P<checksum>[0-9a-f]{16})\.safetensors")
# The settings that may differ each time that a run is resumed.
_FREE_SETTINGS = ("draws", "thin", "max_sweeps", "device", "threads", "backend")


def resume_command(run: Path) -> str:
    """What to type to go on with the run in this folder."""
    return f"nrr resume {shlex.quote(str(run))}"


def _way_on(run: Path) -> str:
    return f"then go on from the last checkpoint with: {resume_command(run)}"


def writing_run(run: Path) -> AbstractContextManager[None]:
    """Turn a failure to write in a run's folder into a message that says how to resume."""
    return writing(run, _way_on(run))


class _File(NamedTuple):
    """One checkpoint on disk."""

    number: int
    checksum: str  # the start of its SHA-256
    path: Path


class Checkpoints(Shelf):
    """The checkpoints of the run in one folder, whose data have this hash.

    As the run's `Shelf`, it also keeps the rows of its draws.
    """

    def __init__(self, run: Path, data_hash: str) -> None:
        self.run = run
        self._folder = run / CHECKPOINTS
        self._data_hash = data_hash
        # The last checkpoint that is known to be sound, and its rows.
        self._last_sound: list[Path] = []

    def _rows_path(self, thin: int) -> Path:
        return self._folder / f"draws-thin-{thin}.rows"

    def create(self, thin: int) -> IO[bytes]:
        self._folder.mkdir(exist_ok=True)
        # An open fit may have mapped a file of this name, which must not shrink under it.
        self._rows_path(thin).unlink(missing_ok=True)
        return self._rows_path(thin).open("w+b")

    def failure(self, error: OSError) -> NrrError:
        return WriteError(self.run, error, _way_on(self.run))

    def _newest_first(self) -> list[_File]:
        files = []
        for path in self._folder.glob("*"):
            name = _FILE_NAME.fullmatch(path.name)
            if name:
                files.append(_File(int(name["number"]), name["checksum"], path))
        return sorted(files, reverse=True)

    def save(self, run: RunState) -> None:
        """Write a new checkpoint, and remove all but it and the last sound one."""
        position = run.position
        assert position
        recorder = run.recorder
        recorder_facts, recorder_tensors = recorder.memory()
        facts = {
            "data_sha256": self._data_hash,
            "settings": asdict(run.problem.settings),
            "sweeps": position.sweeps,
            "seconds": position.seconds,
            "orders": {name: memory_order(tensor) for name, tensor in position.tensors.items()},
            "piece": run.piece,
            "over": run.over,
            "wanted": run.wanted,
            "thin": recorder.thin,
            "rows": recorder.rows.sync(),
            "recorder": recorder_facts,
        }
        groups = {"state": position.tensors, "recorder": recorder_tensors, "traces": run.traces}
        with writing_run(self.run), drafting(self._folder / "next") as draft:
            number = 1 + max((file.number for file in self._newest_first()), default=0)
            digest = write_tensors(grouped(groups), draft, facts)
            path = self._folder / f"{number:06}-{digest[:16]}.safetensors"
            commit(draft, path)
        newest = [path, self._rows_path(recorder.thin)]
        self._keep_only(newest + self._last_sound)
        self._last_sound = newest

    def _keep_only(self, kept: list[Path]) -> None:
        paths = [file.path for file in self._newest_first()]
        paths += self._folder.glob("draws-thin-*.rows")
        for path in set(paths) - set(kept):
            with suppress(OSError):
                path.unlink()

    def tidy(self) -> None:
        """Keep only the newest state, from which a finished run is extended.

        Its draws are by now in a file of their own.
        """
        self._keep_only([file.path for file in self._newest_first()[:1]])

    def load(self, problem: Problem, writable: bool) -> RunState | None:
        """The newest checkpoint that is sound, or None if the run has not made one."""
        faults = []
        for file in self._newest_first():
            try:
                run = self._read(problem, file, writable)
            except WriteError:
                raise
            except PermissionError as error:
                raise NrrError(f"Cannot use {error.filename}: {error.strerror}.") from error
            except DAMAGE as error:
                faults.append(f"The checkpoint {file.path} is damaged ({error}).")
                continue
            self._last_sound = [file.path, self._rows_path(run.recorder.thin)]
            if faults:
                warn(f"{faults[0]} Using the one before it.")
            return run
        if faults:
            raise NrrError(
                f"{faults[0]} No earlier one is sound, and nothing was changed. Restore the folder "
                f"{self._folder}, or delete it: {resume_command(self.run)} then makes the same "
                "draws again from the first sweep."
            )
        return None

    def _read(self, problem: Problem, file: _File, writable: bool) -> RunState:
        """The run as one checkpoint has it. Any fault in the checkpoint raises one of DAMAGE."""
        if not file_hash(file.path).startswith(file.checksum):
            raise ValueError("its checksum is wrong")
        tensors, facts = read_tensors(file.path)
        settings = problem.settings
        saved = Settings.from_options(facts["settings"])
        free = {name: getattr(settings, name) for name in _FREE_SETTINGS}
        if facts["data_sha256"] != self._data_hash or replace(saved, **free) != settings:
            raise ValueError("it was made with other data or other settings")

        recorder = new_recorder(problem, self._open_rows(facts["thin"], facts["rows"], writable))
        recorder.recall(facts["recorder"], group(tensors, "recorder"))
        # The run was told its new length after thinning draws that this checkpoint predates.
        assert settings.thin
        while writable and recorder.thin < settings.thin:
            recorder.thin_out()

        state = {
            name: arranged(tensors[f"state/{name}"], order)
            for name, order in facts["orders"].items()
        }
        same_length = saved.draws == settings.draws and saved.max_sweeps == settings.max_sweeps
        return RunState(
            problem,
            recorder,
            # A run of a fixed length had no looks at its diagnostics to carry on.
            wanted=0 if saved.draws else facts["wanted"],
            position=Position(facts["sweeps"], facts["seconds"], state),
            piece=facts["piece"],
            traces={name: tensor.clone() for name, tensor in group(tensors, "traces").items()},
            over=facts["over"] and same_length,
        )

    def _open_rows(self, thin: int, facts: dict[str, Any], writable: bool) -> Rows:
        """The rows that a checkpoint refers to, checked against its `facts` about them."""
        path = self._rows_path(thin)
        if writable and not path.exists() and (self.run / DRAWS).exists():
            self._restore_rows(thin, names=list(facts["layout"]))
        rows = Rows(self, thin, path.open("r+b" if writable else "rb"))
        try:
            rows.recognise(facts)
        except BaseException:
            rows.close()
            raise
        return rows

    def _restore_rows(self, thin: int, names: list[str]) -> None:
        """Write again, from a finished run's draws, the rows that `tidy` removed."""
        draws = load_record(self.run).draws
        path = self._rows_path(thin)
        with writing_run(self.run), drafting(path) as draft:
            with closing(Rows(self, thin, draft.open("wb"))) as rows:
                for number in range(draws["log_likelihood"].shape[1]):
                    rows.append({name: draws[name][:, number] for name in names})
            commit(draft, path)
