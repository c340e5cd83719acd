"""A problem, as safetensors and JSON. Reading it executes nothing."""

import hashlib
import json
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from safetensors.torch import load as tensors_from_bytes
from safetensors.torch import save_file
from torch import Tensor

from nrr_torch.analysis.posterior import Problem
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.model.basis import BASES
from nrr_torch.model.settings import Settings

COHORT, INPUTS = "cohort.json", "inputs.safetensors"


def write_json(value: Any, path: Path) -> None:
    path.write_text(json.dumps(value, indent=1, allow_nan=False, default=str) + "\n", "utf-8")


def _save(tensors: dict[str, Tensor], path: Path) -> None:
    # safetensors makes its files private. A run is as readable as the user's other files.
    path.touch()
    mode = path.stat().st_mode
    save_file({name: tensor.contiguous() for name, tensor in tensors.items()}, path)
    path.chmod(mode)


def _load(path: Path) -> dict[str, Tensor]:
    # A mapped file would change under an open fit if its run were overwritten.
    return tensors_from_bytes(path.read_bytes())


def _group(tensors: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): x for name, x in tensors.items() if name.startswith(prefix)}


def _plain(value: Any) -> Any:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    return str(value) if value in (float("inf"), float("-inf")) else value


def _table_to_json(table: pd.DataFrame) -> dict[str, Any]:
    columns = {
        name: {
            "float": pd.api.types.is_float_dtype(column),
            "values": [_plain(value) for value in column.tolist()],
        }
        for name, column in table.items()
    }
    return {"index": [_plain(label) for label in table.index.tolist()], "columns": columns}


def _table_from_json(stored: dict[str, Any]) -> pd.DataFrame:
    index = pd.Index([tuple(x) if isinstance(x, list) else x for x in stored["index"]])
    columns = {
        name: pd.Series(column["values"], index, dtype=float if column["float"] else None)
        for name, column in stored["columns"].items()
    }
    return pd.DataFrame(columns, index)


def data_hash(problem: Problem) -> str:
    """SHA-256 of the edges that the fit sees, and of the trait."""
    digest = hashlib.sha256(problem.edges().nan_to_num_(nan=-1.0).numpy().data)
    digest.update(problem.trait.numpy().data)
    return digest.hexdigest()


def save_problem(problem: Problem, folder: Path) -> None:
    cohort = problem.cohort
    tables = {"traits": _table_to_json(cohort.traits), "regions": _table_to_json(cohort.regions)}
    facts = {"family": cohort.family, "directed": cohort.directed, "notes": cohort.notes}
    write_json(facts | tables, folder / COHORT)
    # The basis is stored because an eigenvector's last digits differ from machine to machine.
    tensors = {
        "networks": cohort.networks.nan_to_num(nan=-1.0).to(torch.int8),
        **{f"basis/{name}": x for name, x in vars(problem.basis).items() if name != "kappa"},
    }
    if problem.held_out is not None:
        tensors["held_out"] = problem.held_out
    _save(tensors, folder / INPUTS)


def load_problem(settings: Settings, folder: Path) -> Problem:
    stored, tensors = json.loads((folder / COHORT).read_text("utf-8")), _load(folder / INPUTS)
    cohort = Cohort(
        tensors["networks"].float().masked_fill_(tensors["networks"] < 0, torch.nan),
        _table_from_json(stored["traits"]),
        regions=_table_from_json(stored["regions"]),
        directed=stored["directed"],
        family=stored["family"],
    )
    cohort.notes = stored["notes"]
    assert settings.kappa
    basis = BASES[settings.model](kappa=settings.kappa, **_group(tensors, "basis/"))
    return Problem(cohort, settings, basis, tensors.get("held_out"))
