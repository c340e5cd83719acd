"""A problem, as safetensors and JSON. Reading it executes nothing."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from safetensors.torch import load as tensors_from_bytes
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.regions import region_table
from nrr_torch.cohort.trait import Trait, read_trait
from nrr_torch.design.basis import LevelBasis, LineBasis
from nrr_torch.design.families import find_family
from nrr_torch.design.formula import Variable
from nrr_torch.design.groups import read_groupings
from nrr_torch.design.problem import Problem, Scale
from nrr_torch.design.settings import Settings
from nrr_torch.design.spline import SplineBasis
from nrr_torch.design.terms import AnyBasis, AnyTerm, Design, Interaction, Term
from nrr_torch.design.variables import read_variable
from nrr_torch.models import find_model
from nrr_torch.run.store.tensorfile import group, grouped, write_tensors

COHORT, INPUTS = "cohort.json", "inputs.safetensors"


def write_json(value: Any, path: Path) -> None:
    path.write_text(json.dumps(value, indent=1, allow_nan=False, default=str) + "\n", "utf-8")


def _load(path: Path) -> dict[str, Tensor]:
    # A mapped file would change under an open fit if its run were overwritten.
    return tensors_from_bytes(path.read_bytes())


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
    """SHA-256 of the edges that the fit sees, of the traits and of the groups."""
    unobserved = -torch.inf if problem.family.standardised else -1.0
    edges = problem.edges()
    digest = hashlib.sha256(edges.masked_fill_(edges.isnan(), unobserved).numpy().data)
    traits = (trait.values for trait in problem.design.by_name.values())
    for column in (*traits, *(each.codes for each in problem.groupings)):
        digest.update(column.numpy().data)
    return digest.hexdigest()


def save_problem(problem: Problem, folder: Path) -> None:
    cohort, design = problem.cohort, problem.design
    tables = {"traits": _table_to_json(cohort.traits), "regions": _table_to_json(cohort.regions)}
    facts = {"family": cohort.family, "directed": cohort.directed, "notes": cohort.notes}
    terms = [
        {"name": trait.name, "levels": trait.levels, "kappa": getattr(basis, "kappa", None)}
        for trait, basis, _ in design.factors
    ]
    family, centre, spread = problem.family, problem.scale.centre, problem.scale.spread
    scale = {"family": family.name, "fisher": family.fisher, "centre": centre, "spread": spread}
    model: dict[str, object] = {"repeats": cohort.repeats, "scale": scale, "terms": terms}
    if depths := [term.depth for term in design.terms if isinstance(term, Interaction)]:
        model["depths"] = depths
    write_json(facts | model | tables, folder / COHORT)
    tensors = {"networks": cohort.networks, "mixing": design.mixing}
    if not family.weighted:
        tensors["networks"] = cohort.networks.nan_to_num(nan=-1.0).to(torch.int8)
    # The bases are stored because an eigenvector's last digits differ from machine to machine.
    for number, (trait, basis, _) in enumerate(design.factors):
        tensors |= {
            f"basis{number}/{name}": x for name, x in vars(basis).items() if name != "kappa"
        }
        tensors[f"values{number}"] = trait.values
    if problem.held_out is not None:
        tensors["held_out"] = problem.held_out
    write_tensors(tensors | grouped({"learned": problem.learned}), folder / INPUTS)


def _load_design(
    cohort: Cohort, settings: Settings, stored: dict[str, Any], tensors: dict[str, Tensor]
) -> Design:
    numeric = find_model(settings.model).coding.basis
    if "terms" not in stored:
        # Format 1 has one numeric trait.
        assert settings.kappa
        only = numeric(kappa=settings.kappa, **group(tensors, "basis"))
        return Design.adjusted([Term(read_trait(cohort, settings.traits[0]), only)])
    formula, factors = settings.parsed, []
    groupings = read_groupings(cohort, formula)
    variables = [*(x for term in formula.terms for x in term), *map(Variable, settings.adjust)]
    for number, (variable, term) in enumerate(zip(variables, stored["terms"], strict=True)):
        trait = Trait(term["name"], tensors[f"values{number}"], tuple(term["levels"]))
        parts = group(tensors, f"basis{number}")
        basis: AnyBasis
        if trait.levels:
            basis = LevelBasis(**parts)
        elif term["kappa"] is None:
            basis = SplineBasis(**parts) if "pieces" in parts else LineBasis(**parts)
        else:
            basis = numeric(kappa=term["kappa"], **parts)
        variable = replace(variable, categorical=bool(trait.levels))
        same = read_variable(cohort, settings, variable, groupings)
        # A table's order of levels is not stored with it.
        order = torch.tensor([trait.levels.index(level) for level in same.levels])
        if not torch.equal(
            order[same.values.long()].double() if same.levels else same.values, trait.values
        ):
            raise ValueError("its data are not those that were fitted")
        factors.append(Term(trait, basis))
    # The stored terms are each term's factors in turn, and then the confounds.
    terms, depths = list[AnyTerm](), iter(stored.get("depths", ()))
    for each in formula.terms:
        own = tuple(factors.pop(0) for _ in each)
        terms.append(Interaction(own, next(depths)) if len(own) > 1 else own[0])
    return Design((*terms, *(x._replace(confound=True) for x in factors)), tensors["mixing"])


def load_problem(settings: Settings, folder: Path) -> Problem:
    stored, tensors = json.loads((folder / COHORT).read_text("utf-8")), _load(folder / INPUTS)
    networks = tensors["networks"]
    if not networks.is_floating_point():
        networks = networks.float().masked_fill_(networks < 0, torch.nan)
    cohort = Cohort(
        networks,
        _table_from_json(stored["traits"]),
        directed=stored["directed"],
        family=stored["family"],
    )
    # As stored, with no grouping inferred: the draws depend on the blocks.
    cohort.regions = region_table(_table_from_json(stored["regions"]), networks.shape[-1])
    cohort.notes, cohort.repeats = stored["notes"], stored.get("repeats")
    design = _load_design(cohort, settings, stored, tensors)
    scale = Scale()  # format 1 has binary edges
    if facts := stored.get("scale"):
        scale = Scale(
            find_family(facts["family"], facts["fisher"]), facts["centre"], facts["spread"]
        )
    learned = group(tensors, "learned")
    return Problem(cohort, settings, design, tensors.get("held_out"), scale, learned)
