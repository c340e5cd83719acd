"""Checkpoints: all that a run needs to go on as though it had never stopped.

The folder holds the two newest, each named by its number and its checksum, and the files of rows
that they refer to. Rows are only appended, so a checkpoint does not grow with the draws.
"""

import re
import shlex
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import IO, Any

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
_NAME = re.compile(r"(\d+)-([0-9a-f]{16})\.safetensors")
# The settings that may differ each time that a run is resumed.
_FREE = ("draws", "thin", "max_sweeps", "device", "threads", "backend")


def resume_command(run: Path) -> str:
    return f"nrr resume {shlex.quote(str(run))}"


def _way_on(run: Path) -> str:
    return f"then go on from the last checkpoint with: {resume_command(run)}"


def writing_run(run: Path) -> AbstractContextManager[None]:
    return writing(run, _way_on(run))


class Checkpoints(Shelf):
    """Those of the run in one folder, whose data have this hash."""

    def __init__(self, run: Path, data_hash: str) -> None:
        self.run, self._folder, self._data_hash = run, run / CHECKPOINTS, data_hash
        # The files of the last checkpoint that is known to be good.
        self._good: list[Path] = []

    def _rows_path(self, thin: int) -> Path:
        return self._folder / f"draws-thin-{thin}.rows"

    def create(self, thin: int) -> IO[bytes]:
        self._folder.mkdir(exist_ok=True)
        # An open fit may have mapped a file of this name, which must not shrink under it.
        self._rows_path(thin).unlink(missing_ok=True)
        return self._rows_path(thin).open("w+b")

    def failure(self, error: OSError) -> NrrError:
        return WriteError(self.run, error, _way_on(self.run))

    def _saved(self) -> list[tuple[int, str, Path]]:
        """Each checkpoint's number, checksum and file, the newest first."""
        named = ((_NAME.fullmatch(path.name), path) for path in self._folder.glob("*"))
        return sorted(((int(name[1]), name[2], path) for name, path in named if name), reverse=True)

    def save(self, run: RunState) -> None:
        position = run.position
        assert position
        recorder, (held, tensors) = run.recorder, run.recorder.memory()
        facts = {
            "data_sha256": self._data_hash,
            "settings": asdict(run.problem.settings),
            "sweeps": position.sweeps,
            "seconds": position.seconds,
            "orders": {name: memory_order(x) for name, x in position.tensors.items()},
            "piece": run.piece,
            "over": run.over,
            "wanted": run.wanted,
            "thin": recorder.thin,
            "rows": recorder.rows.sync(),
            "recorder": held,
        }
        groups = {"state": position.tensors, "recorder": tensors, "traces": run.traces}
        with writing_run(self.run), drafting(self._folder / "next") as draft:
            number = max((number for number, *_ in self._saved()), default=0) + 1
            digest = write_tensors(grouped(groups), draft, facts)
            commit(draft, path := self._folder / f"{number:06}-{digest[:16]}.safetensors")
        newest = [path, self._rows_path(recorder.thin)]
        self._keep_only(newest + self._good)
        self._good = newest

    def _keep_only(self, kept: list[Path]) -> None:
        own = [path for *_, path in self._saved()] + list(self._folder.glob("draws-thin-*.rows"))
        for path in set(own) - set(kept):
            with suppress(OSError):
                path.unlink()

    def tidy(self) -> None:
        """A finished run has its draws elsewhere, and needs only its last state to be extended."""
        self._keep_only([path for *_, path in self._saved()[:1]])

    def load(self, problem: Problem, writable: bool) -> RunState | None:
        """The newest checkpoint that is sound, or None if the run has not made one."""
        faults = []
        for _, digest, path in self._saved():
            try:
                run = self._read(problem, path, digest, writable)
            except WriteError:
                raise
            except PermissionError as error:
                raise NrrError(f"Cannot use {error.filename}: {error.strerror}.") from error
            except DAMAGE as error:
                faults.append(f"The checkpoint {path} is damaged ({error}).")
                continue
            self._good = [path, self._rows_path(run.recorder.thin)]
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

    def _read(self, problem: Problem, path: Path, digest: str, writable: bool) -> RunState:
        if not file_hash(path).startswith(digest):
            raise ValueError("its checksum is wrong")
        tensors, facts = read_tensors(path)
        settings, then = problem.settings, Settings.from_options(facts["settings"])
        free = {name: getattr(settings, name) for name in _FREE}
        if facts["data_sha256"] != self._data_hash or replace(then, **free) != settings:
            raise ValueError("it was made with other data or other settings")
        assert settings.thin
        recorder = new_recorder(problem, self._rows(facts["thin"], facts["rows"], writable))
        recorder.recall(facts["recorder"], group(tensors, "recorder"))
        # The run was told its new length after thinning draws that this checkpoint predates.
        while writable and recorder.thin < settings.thin:
            recorder.thin_out()
        state = {
            name: arranged(tensors[f"state/{name}"], order)
            for name, order in facts["orders"].items()
        }
        same_length = (then.draws, then.max_sweeps) == (settings.draws, settings.max_sweeps)
        return RunState(
            problem,
            recorder,
            0 if then.draws else facts["wanted"],
            Position(facts["sweeps"], facts["seconds"], state),
            facts["piece"],
            {name: x.clone() for name, x in group(tensors, "traces").items()},
            facts["over"] and same_length,
        )

    def _rows(self, thin: int, facts: dict[str, Any], writable: bool) -> Rows:
        path = self._rows_path(thin)
        if writable and not path.exists() and (self.run / DRAWS).exists():
            self._unpack_draws(path, thin, list(facts["layout"]))
        rows = Rows(self, thin, path.open("r+b" if writable else "rb"))
        try:
            rows.recognise(facts)
        except BaseException:
            rows.close()
            raise
        return rows

    def _unpack_draws(self, path: Path, thin: int, names: list[str]) -> None:
        """The rows of a finished run, from its draws."""
        draws = load_record(self.run).draws
        with writing_run(self.run), drafting(path) as draft:
            rows = Rows(self, thin, draft.open("wb"))
            try:
                for number in range(draws["log_likelihood"].shape[1]):
                    rows.append({name: draws[name][:, number] for name in names})
            finally:
                rows.close()
            commit(draft, path)
