"""The run directory: claiming it, filling it, and opening it again."""

import hashlib
import json
import platform
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path

from safetensors import SafetensorError

from nrr_torch.analysis.posterior import Posterior, Problem
from nrr_torch.analysis.results import Results
from nrr_torch.errors import NrrError
from nrr_torch.model.settings import Settings
from nrr_torch.run import records, storage
from nrr_torch.run.summary import summarise
from nrr_torch.run.tables import write_csv

FORMAT_VERSION = 1
CONFIG, SUMMARY, REPORT, TENSORBOARD = "config.json", "summary.json", "report.html", "tensorboard"
EDGES, BLOCKS, FIGURES = "edges.csv", "blocks.csv", "report-figures"
_OWN = (
    records.DRAWS,
    SUMMARY,
    EDGES,
    BLOCKS,
    REPORT,
    FIGURES,
    TENSORBOARD,
    storage.COHORT,
    storage.INPUTS,
    CONFIG,
)
_LIBRARIES = ("nrr-torch", "torch", "numpy", "numba", "polyagamma", "arviz-stats", "pandas")
# What reading an edited or truncated file can raise.
_DAMAGE = (
    AssertionError,
    AttributeError,
    LookupError,
    NrrError,
    OSError,
    SafetensorError,
    TypeError,
    ValueError,
)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Turn a failure to write into a message."""
    try:
        yield
    except (OSError, SafetensorError) as error:
        raise NrrError(
            f"Cannot write to {folder}: {error}. Free some space, or choose another folder."
        ) from error


def _holds_run(folder: Path) -> bool:
    try:
        config = json.loads((folder / CONFIG).read_text("utf-8"))
        return {"format_version", "settings", "data_sha256"} <= config.keys()
    except (OSError, ValueError, AttributeError):
        return False


def _taken(folder: Path) -> NrrError:
    state = "" if (folder / records.DRAWS).exists() else ", which is still going or was stopped"
    return NrrError(
        f"{folder} already holds a run{state}. Choose another folder, or replace that run with "
        "--overwrite (overwrite=True)."
    )


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a new run would destroy something unasked."""
    if folder.exists() and not folder.is_dir():
        raise NrrError(f"{folder} is a file. Give a folder for the run.")
    if _holds_run(folder):
        if not overwrite:
            raise _taken(folder)
    elif clashes := [name for name in _OWN if (folder / name).exists()]:
        raise NrrError(
            f"{folder} is not a run, but a run would replace its {', '.join(clashes)}. "
            "Choose another folder."
        )


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[library] = metadata.version(library)
    return versions


def _draws_hash(folder: Path) -> str:
    with (folder / records.DRAWS).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _write_config(problem: Problem, folder: Path, **more: str) -> None:
    config = {
        "format_version": FORMAT_VERSION,
        "settings": asdict(problem.settings),
        "held_out_edges": 0 if problem.held_out is None else int(problem.held_out.sum()),
        "versions": _versions(),
        "data_sha256": storage.data_hash(problem),
    }
    # A full disk must not leave finished draws beside half a config.
    draft = folder / f".{CONFIG}.part"
    storage.write_json(config | more, draft)
    draft.replace(folder / CONFIG)


def begin(problem: Problem, folder: Path, overwrite: bool) -> None:
    """Claim the folder and store the inputs. Of an old run, only its own files are removed."""
    with writing(folder):
        check_free(folder, overwrite)
        folder.mkdir(parents=True, exist_ok=True)
        try:
            # Of two fits that start at the same moment, only one can create this.
            (folder / CONFIG).touch(exist_ok=overwrite)
        except FileExistsError:
            raise _taken(folder) from None
        for path in (folder / name for name in _OWN if name != CONFIG):
            if path.is_dir() and not path.is_symlink():
                shutil.rmtree(path)
            else:
                path.unlink(missing_ok=True)
        _write_config(problem, folder)
        storage.save_problem(problem, folder)


def finish(results: Results, folder: Path) -> None:
    """Store the draws first, since all else can be made again from them."""
    with writing(folder):
        records.save_record(results._posterior.record, folder)
        _write_config(results._posterior.problem, folder, draws_sha256=_draws_hash(folder))
        write_tables(results, folder)


def write_tables(results: Results, folder: Path) -> None:
    with writing(folder):
        write_csv(results.trends(), folder / EDGES)
        write_csv(results.blocks(), folder / BLOCKS)
        storage.write_json(summarise(results), folder / SUMMARY)


def read(folder: Path) -> tuple[Posterior, float]:
    """A finished run's posterior, and the seconds that its sampling took."""
    if not _holds_run(folder):
        raise NrrError(
            f"{folder} holds no run: it has no readable {CONFIG}. Give a fit's --out folder."
        )
    config = json.loads((folder / CONFIG).read_text("utf-8"))
    if config["format_version"] != FORMAT_VERSION:
        raise NrrError(
            f"{folder} is in run format {config['format_version']}, but this release reads up to "
            f"{FORMAT_VERSION}. Upgrade nrr-torch."
        )
    if not (folder / records.DRAWS).exists():
        raise NrrError(
            f"{folder} has no {records.DRAWS}: the fit is still running, or was stopped."
        )
    try:
        problem = storage.load_problem(Settings.from_options(config["settings"]), folder)
        if storage.data_hash(problem) != config["data_sha256"]:
            raise ValueError("its data are not those that were fitted")
        # A fit that was stopped just after saving its draws has not recorded their hash.
        if config.get("draws_sha256") not in (None, _draws_hash(folder)):
            raise ValueError("its draws are not those that were saved")
        posterior = Posterior(problem, records.load_record(folder))
    except _DAMAGE as error:
        raise NrrError(
            f"The run in {folder} is damaged ({error}). Restore it, or fit again."
        ) from error
    seconds = float("nan")
    with suppress(OSError, ValueError, KeyError, TypeError):
        seconds = float(json.loads((folder / SUMMARY).read_text("utf-8"))["sampling_seconds"])
    return posterior, seconds
