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

FORMAT_VERSION = 6
_READABLE_FORMATS = range(1, FORMAT_VERSION + 1)
# The tables saved in earlier formats came from other tests, intervals or rules for a finding.
_CORRECTED_FORMAT = 6

# The stages. A run in format 1, from before there were checkpoints, has none.
STARTING = "starting"  # nothing is whole
SAMPLING = "sampling"  # the inputs and the checkpoints are whole
FINISHED = "finished"  # and so are the draws

CONFIG = "config.json"
SUMMARY = "summary.json"
REPORT = "report.html"
EDGES = "edges.csv"
BLOCKS = "blocks.csv"
TENSORBOARD = "tensorboard"
FIGURES = "report-figures"
EXPORTED = "exported-networks"
TABLES: dict[str, Callable[[Analysis], pd.DataFrame]] = {
    "omnibus.csv": Analysis.omnibus,
    BLOCKS: lambda analysis: analysis.table(kinds.BLOCKS),
    "regions.csv": lambda analysis: analysis.table(kinds.REGIONS),
    "subnetworks.csv": Analysis.subnetworks,
    EDGES: lambda analysis: analysis.table(kinds.EDGES),
}
# The files of every finished run that can be made again from its draws.
DERIVED = (SUMMARY, *TABLES, REPORT)
_INPUTS = (inputs.COHORT, inputs.INPUTS)
# All that a run may hold besides its config.
_CONTENTS = (DRAWS, CHECKPOINTS, *DERIVED, FIGURES, EXPORTED, TENSORBOARD, *_INPUTS)
# A user's atlas may have one of these names, so they are the run's only with these columns.
_HEADERS = {"regions.csv": b"region,name,effect,", "subnetworks.csv": b"component,direction,edges,"}
_LIBRARIES = ("nrr-torch", "torch", "numpy", "numba", "polyagamma", "pandas")


# Claiming a folder


def _load_config(folder: Path) -> dict[str, Any]:
    return json.loads((folder / CONFIG).read_text("utf-8"))


def _holds_run(folder: Path) -> bool:
    try:
        return {"format_version", "settings", "data_sha256"} <= _load_config(folder).keys()
    except (OSError, ValueError, AttributeError):
        return False


def is_users_file(path: Path) -> bool:
    """Whether this has the name of one of a run's tables, but not its columns."""
    if path.name not in _HEADERS or not path.exists():
        return False
    with suppress(OSError), path.open("rb") as file:
        return _HEADERS[path.name] not in file.readline(200)
    return True


def _paths_of_run(folder: Path, names: Iterable[str]) -> list[Path]:
    """The paths with these names that a run may replace."""
    return [folder / name for name in names if not is_users_file(folder / name)]


def check_free(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a new run would destroy something unasked."""
    if folder.exists() and not folder.is_dir():
        raise NrrError(f"{folder} is a file. Give a folder for the run.")
    if not _holds_run(folder):
        paths = _paths_of_run(folder, (*_CONTENTS, CONFIG))
        clashes = [path.name for path in paths if path.exists()]
        if clashes:
            raise NrrError(
                f"{folder} is not a run, but a run would replace its {', '.join(clashes)}. "
                "Choose another folder."
            )
        return
    stage = _load_config(folder).get("stage")
    if overwrite or stage == STARTING:
        return
    unfinished = ""
    if stage == SAMPLING:
        unfinished = (
            f", which is still going or was stopped. To finish it: {resume_command(folder)}"
        )
    raise NrrError(
        f"{folder} already holds a run{unfinished}. Choose another folder, or replace that run "
        "with --overwrite (overwrite=True)."
    )


# Filling it


def versions() -> dict[str, str]:
    """The versions of Python and of those libraries that are installed and bear on a fit."""
    installed = {"python": platform.python_version()}
    for library in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            installed[library] = metadata.version(library)
    return installed


def _replace_json(value: Any, path: Path) -> None:
    with replacing(path) as draft:
        inputs.write_json(value, draft)


def _remove(folder: Path, names: Iterable[str]) -> None:
    for path in _paths_of_run(folder, names):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def begin(problem: Problem, folder: Path, overwrite: bool) -> Checkpoints:
    """Store a new run's inputs, and give its checkpoints.

    Of an old run in the folder, only its own files are removed.
    """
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
        _replace_json(config, folder / CONFIG)
        _remove(folder, _CONTENTS)
        inputs.save_problem(problem, folder)
        for name in _INPUTS:
            sync(folder / name)
        _replace_json(config | {"stage": SAMPLING}, folder / CONFIG)
    return Checkpoints(folder, data_hash)


def reopen(settings: Settings, folder: Path) -> None:
    """Note that the run is sampling again, perhaps to a new length."""
    with writing_run(folder):
        changes = {"stage": SAMPLING, "settings": asdict(settings)}
        _replace_json(_load_config(folder) | changes, folder / CONFIG)


def finish(analysis: Analysis, folder: Path) -> None:
    """Store a finished run: the draws first, since all else can be made again from them."""
    with writing_run(folder):
        draws_hash = save_record(analysis.posterior.record, folder)
        # Those of a shorter run must not pass for this one's.
        _remove(folder, (*DERIVED, FIGURES, EXPORTED))
        changes = {
            "stage": FINISHED,
            "settings": asdict(analysis.problem.settings),
            "draws_sha256": draws_hash,
            "sampling_seconds": analysis.sampling_seconds,
        }
        config = _load_config(folder)
        _replace_json(config | changes, folder / CONFIG)
        Checkpoints(folder, config["data_sha256"]).tidy()
    write_tables(analysis, folder)


def write_tables(analysis: Analysis, folder: Path) -> None:
    """Write the CSV tables and summary.json."""
    with writing_run(folder):
        for name, make_table in TABLES.items():
            path = folder / name
            if is_users_file(path):
                warn(
                    f"{path} is not the run's, and was left as it is. To print the run's "
                    f"table: nrr table {shlex.quote(str(folder))} {path.stem}"
                )
                continue
            table = make_table(analysis)
            with replacing(path) as draft:
                write_csv(table, draft)
        _replace_json(summarise(analysis), folder / SUMMARY)


# Opening it again


@contextmanager
def _naming_damage(folder: Path) -> Iterator[None]:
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
        version = _load_config(folder)["format_version"]
        if version not in _READABLE_FORMATS:
            raise NrrError(
                f"{folder} is in run format {version}, but this release reads up to "
                f"{FORMAT_VERSION}. Upgrade nrr-torch."
            )
    if not _holds_run(folder):
        raise NrrError(
            f"{folder} holds no run: it has no readable {CONFIG}. Give a fit's --out folder."
        )
    config = _load_config(folder)
    if config.get("stage") == STARTING:
        raise NrrError(
            f"The fit in {folder} has not stored its inputs: it is only starting, or was stopped "
            "before its first sweep. If it was stopped, give the same fit command again."
        )
    return config


def read_problem(folder: Path, config: dict[str, Any]) -> Problem:
    """The stored problem, checked against the hash of the data that were fitted."""
    with _naming_damage(folder):
        problem = inputs.load_problem(read_settings(config["settings"]), folder)
        if inputs.data_hash(problem) != config["data_sha256"]:
            raise ValueError("its data are not those that were fitted")
    return problem


def read(folder: Path) -> Analysis:
    """The analysis of a saved run. That of an unfinished one has the draws so far."""
    config = read_config(folder)
    if config["format_version"] < _CORRECTED_FORMAT:
        warn(
            f"{folder} was fitted by an earlier release. Its draws are unchanged, but the tests, "
            "the intervals and the rule for a finding have been corrected, so its tables may "
            "differ from the saved ones. Corrections to the model itself need a new fit."
        )
    if config.get("stage") == SAMPLING:
        try:
            return _read_unfinished(folder, config)
        except NrrError:
            # A run that finishes meanwhile removes the files that were being read.
            config = read_config(folder)
            if config.get("stage") == SAMPLING:
                raise
    return _read_finished(folder, config)


def _read_finished(folder: Path, config: dict[str, Any]) -> Analysis:
    if "stage" not in config and not (folder / DRAWS).exists():
        raise NrrError(f"{folder} has no {DRAWS}: the fit is still running, or was stopped.")
    problem = read_problem(folder, config)
    with _naming_damage(folder):
        # In format 1, a fit that was stopped just after saving its draws has no hash of them.
        if config.get("draws_sha256") not in (None, file_hash(folder / DRAWS)):
            raise ValueError("its draws are not those that were saved")
        posterior = Posterior(problem, load_record(folder))
    return Analysis(posterior, _sampling_seconds(folder, config))


def _sampling_seconds(folder: Path, config: dict[str, Any]) -> float:
    """How long the sweeps took, or NaN if that is lost. Format 1 has it only in its summary."""
    try:
        facts = config if "stage" in config else json.loads((folder / SUMMARY).read_text("utf-8"))
        return float(facts["sampling_seconds"])
    except (OSError, ValueError, KeyError, TypeError):
        return float("nan")


def _read_unfinished(folder: Path, config: dict[str, Any]) -> Analysis:
    """The draws up to the last checkpoint."""
    problem = read_problem(folder, config)
    state = f"is still running, or was stopped. To finish a stopped run: {resume_command(folder)}"
    no_draws = NrrError(f"{folder} has no draws yet: the fit {state}")
    run = Checkpoints(folder, config["data_sha256"]).load(problem, writable=False)
    if run is None:
        raise no_draws
    with closing(run):
        if run.position is None or len(run.recorder) == 0:
            raise no_draws
        if not run.over:
            warn(f"The draws in {folder} are incomplete: the fit {state}")
        return run.analysis(run.position.seconds, complete=run.over)
