"""The run directory: claiming it, filling it, and opening it again.

config.json is always replaced whole, and its `stage` says which other files can be trusted.
"""

import json
import platform
import shlex
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import asdict
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError, warn
from nrr_torch.models import model_of, read_settings
from nrr_torch.results import analysis as kinds
from nrr_torch.results.analysis import Analysis
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.summary import summarise
from nrr_torch.run.store import inputs
from nrr_torch.run.store.checkpoints import CHECKPOINTS, Checkpoints, resume_command, writing_run
from nrr_torch.run.store.files import DAMAGE, replacing, sync, write_csv, writing
from nrr_torch.run.store.tensorfile import DRAWS, file_hash, load_record, save_record

FORMAT_VERSION = 4
_READABLE_FORMATS = range(1, FORMAT_VERSION + 1)
# The tables saved in earlier formats came from other tests, and another rule for a finding.
_CORRECTED_FORMAT = 4
CONFIG, SUMMARY, REPORT, TENSORBOARD = "config.json", "summary.json", "report.html", "tensorboard"
EDGES, BLOCKS, FIGURES = "edges.csv", "blocks.csv", "report-figures"
EXPORTED = "exported-networks"
# While STARTING, nothing is whole. While SAMPLING, the inputs and the checkpoints are. Once
# FINISHED, so are the draws. A run from before there were checkpoints has no stage.
STARTING, SAMPLING, FINISHED = "starting", "sampling", "finished"
TABLES: dict[str, Callable[[Analysis], pd.DataFrame]] = {
    "omnibus.csv": Analysis.omnibus,
    BLOCKS: lambda analysis: analysis.table(kinds.BLOCKS),
    "regions.csv": lambda analysis: analysis.table(kinds.REGIONS),
    "subnetworks.csv": Analysis.subnetworks,
    EDGES: lambda analysis: analysis.table(kinds.EDGES),
}
DERIVED = (SUMMARY, *TABLES, REPORT)
# A user's atlas may have one of these names, so they are the run's only with these columns.
_HEADERS = {"regions.csv": b"region,name,effect,", "subnetworks.csv": b"component,direction,edges,"}
_INPUTS = (inputs.COHORT, inputs.INPUTS)
_OWN = (DRAWS, CHECKPOINTS, *DERIVED, FIGURES, EXPORTED, TENSORBOARD, *_INPUTS, CONFIG)
_LIBRARIES = ("nrr-torch", "torch", "numpy", "numba", "polyagamma", "pandas")


def _config(folder: Path) -> dict[str, Any]:
    return json.loads((folder / CONFIG).read_text("utf-8"))


def _holds_run(folder: Path) -> bool:
    try:
        return {"format_version", "settings", "data_sha256"} <= _config(folder).keys()
    except (OSError, ValueError, AttributeError):
        return False


def _is_foreign(path: Path) -> bool:
    if path.name not in _HEADERS or not path.exists():
        return False
    with suppress(OSError), path.open("rb") as file:
        return _HEADERS[path.name] not in file.readline(200)
    return True


def _own(folder: Path, names: Iterable[str]) -> list[Path]:
    return [folder / name for name in names if not _is_foreign(folder / name)]


def _taken(folder: Path) -> NrrError:
    state = "."
    if _config(folder).get("stage") == SAMPLING:
        state = f", which is still going or was stopped. To finish it: {resume_command(folder)}."
    return NrrError(
        f"{folder} already holds a run{state} Choose another folder, or replace that run with "
        "--overwrite (overwrite=True)."
    )


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a new run would destroy something unasked."""
    if folder.exists() and not folder.is_dir():
        raise NrrError(f"{folder} is a file. Give a folder for the run.")
    if _holds_run(folder):
        if not overwrite and _config(folder).get("stage") != STARTING:
            raise _taken(folder)
    elif clashes := [path.name for path in _own(folder, _OWN) if path.exists()]:
        raise NrrError(
            f"{folder} is not a run, but a run would replace its {', '.join(clashes)}. "
            "Choose another folder."
        )


def versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found


def _write_json(value: Any, path: Path) -> None:
    with replacing(path) as draft:
        inputs.write_json(value, draft)


def _remove(folder: Path, names: tuple[str, ...]) -> None:
    for path in _own(folder, names):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def begin(problem: Problem, folder: Path, overwrite: bool) -> Checkpoints:
    """Store the inputs. Of an old run, only its own files are removed."""
    data_hash = inputs.data_hash(problem)
    config = {
        "format_version": FORMAT_VERSION,
        "stage": STARTING,
        "settings": asdict(problem.settings),
        "held_out_edges": 0 if problem.held_out is None else int(problem.held_out.sum()),
        "versions": versions(),
        "sampler_version": model_of(problem).sampler_version(),
        "data_sha256": data_hash,
    }
    with writing(folder):
        check_free(folder, overwrite)
        folder.mkdir(parents=True, exist_ok=True)
        _write_json(config, folder / CONFIG)
        _remove(folder, _OWN[:-1])
        inputs.save_problem(problem, folder)
        for name in _INPUTS:
            sync(folder / name)
        _write_json(config | {"stage": SAMPLING}, folder / CONFIG)
    return Checkpoints(folder, data_hash)


def reopen(settings: Settings, folder: Path) -> None:
    """Note that the run is sampling again, perhaps to a new length."""
    with writing_run(folder):
        changes = {"stage": SAMPLING, "settings": asdict(settings)}
        _write_json(_config(folder) | changes, folder / CONFIG)


def finish(analysis: Analysis, folder: Path) -> None:
    """Store the draws first, since all else can be made again from them."""
    with writing_run(folder):
        digest = save_record(analysis.posterior.record, folder)
        # Those of a shorter run must not pass for this one's.
        _remove(folder, (*DERIVED, FIGURES, EXPORTED))
        changes = {
            "stage": FINISHED,
            "settings": asdict(analysis.problem.settings),
            "draws_sha256": digest,
            "sampling_seconds": analysis.sampling_seconds,
        }
        config = _config(folder)
        _write_json(config | changes, folder / CONFIG)
        Checkpoints(folder, config["data_sha256"]).tidy()
    write_tables(analysis, folder)


def write_tables(analysis: Analysis, folder: Path) -> None:
    with writing_run(folder):
        for name, make in TABLES.items():
            if _is_foreign(folder / name):
                warn(
                    f"{folder / name} is not the run's, and was left as it is. To print the run's "
                    f"table: nrr table {shlex.quote(str(folder))} {Path(name).stem}"
                )
                continue
            table = make(analysis)
            with replacing(folder / name) as draft:
                write_csv(table, draft)
        _write_json(summarise(analysis), folder / SUMMARY)


@contextmanager
def _reading(folder: Path) -> Iterator[None]:
    try:
        yield
    except DAMAGE as error:
        raise NrrError(
            f"The run in {folder} is damaged ({error}). Restore it, or fit again."
        ) from error


def read_config(folder: Path) -> dict[str, Any]:
    """The config of a run that this release can read, and whose inputs were stored."""
    # Of a newer format, nothing can be assumed but its number.
    with suppress(OSError, ValueError, LookupError, TypeError):
        if (version := _config(folder)["format_version"]) not in _READABLE_FORMATS:
            raise NrrError(
                f"{folder} is in run format {version}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade nrr-torch."
            )
    if not _holds_run(folder):
        raise NrrError(
            f"{folder} holds no run: it has no readable {CONFIG}. Give a fit's --out folder."
        )
    config = _config(folder)
    if config.get("stage") == STARTING:
        raise NrrError(
            f"The fit in {folder} has not stored its inputs: it is only starting, or was stopped "
            "before its first sweep. If it was stopped, give the same fit command again."
        )
    return config


def read_problem(folder: Path, config: dict[str, Any]) -> Problem:
    with _reading(folder):
        problem = inputs.load_problem(read_settings(config["settings"]), folder)
        if inputs.data_hash(problem) != config["data_sha256"]:
            raise ValueError("its data are not those that were fitted")
    return problem


def read(folder: Path) -> Analysis:
    config = read_config(folder)
    if config["format_version"] < _CORRECTED_FORMAT:
        warn(
            f"{folder} was fitted by an earlier release. Its draws are unchanged, but the tests "
            "and the rule for a finding have been corrected, so its tables may differ from the "
            "saved ones. Corrections to the model itself need a new fit."
        )
    if config.get("stage") == SAMPLING:
        try:
            return _read_unfinished(folder, config)
        except NrrError:
            # A run that finishes meanwhile removes the files that were being read.
            if (config := read_config(folder)).get("stage") == SAMPLING:
                raise
    if "stage" not in config and not (folder / DRAWS).exists():
        raise NrrError(f"{folder} has no {DRAWS}: the fit is still running, or was stopped.")
    problem = read_problem(folder, config)
    with _reading(folder):
        # In format 1, a fit that was stopped just after saving its draws has no hash of them.
        if config.get("draws_sha256") not in (None, file_hash(folder / DRAWS)):
            raise ValueError("its draws are not those that were saved")
        posterior = Posterior(problem, load_record(folder))
    seconds = float("nan")
    with suppress(OSError, ValueError, KeyError, TypeError):
        timed = config if "stage" in config else json.loads((folder / SUMMARY).read_text("utf-8"))
        seconds = float(timed["sampling_seconds"])
    return Analysis(posterior, seconds)


def _read_unfinished(folder: Path, config: dict[str, Any]) -> Analysis:
    """The draws up to the last checkpoint."""
    problem = read_problem(folder, config)
    state = f"is still running, or was stopped. To finish a stopped run: {resume_command(folder)}"
    if run := Checkpoints(folder, config["data_sha256"]).load(problem, writable=False):
        with closing(run):
            if run.position and len(run.recorder):
                if not run.over:
                    message = f"The draws in {folder} are incomplete: the fit {state}"
                    warn(message)
                return run.analysis(run.position.seconds, run.over)
    raise NrrError(f"{folder} has no draws yet: the fit {state}")
