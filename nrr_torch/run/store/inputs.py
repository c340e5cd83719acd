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

from nrr_torch.cohort.cohort import Cohort, adopt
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

COHORT = "cohort.json"
INPUTS = "inputs.safetensors"


def data_hash(problem: Problem) -> str:
    """SHA-256 of the edges that the fit sees, of the traits and of the groups."""
    # NaN has many patterns of bits, so a value that no edge can have stands for it.
    unobserved = -torch.inf if problem.family.standardised else -1.0
    edges = problem.edges()
    edges.masked_fill_(edges.isnan(), unobserved)
    digest = hashlib.sha256(edges.numpy().data)
    for trait in problem.design.by_name.values():
        digest.update(trait.values.numpy().data)
    for grouping in problem.groupings:
        digest.update(grouping.codes.numpy().data)
    return digest.hexdigest()


# Saving


def write_json(value: Any, path: Path) -> None:
    path.write_text(json.dumps(value, indent=1, allow_nan=False, default=str) + "\n", "utf-8")


def _for_json(value: Any) -> Any:
    """A table's cell. JSON has neither NaN nor infinity, so they become null and text."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    return str(value) if value in (float("inf"), float("-inf")) else value


def _table_to_json(table: pd.DataFrame) -> dict[str, Any]:
    columns = {
        name: {
            "float": pd.api.types.is_float_dtype(column),
            "values": [_for_json(value) for value in column.tolist()],
        }
        for name, column in table.items()
    }
    return {"index": [_for_json(label) for label in table.index.tolist()], "columns": columns}


def _facts_of(problem: Problem) -> dict[str, Any]:
    """The contents of cohort.json."""
    cohort = problem.cohort
    facts: dict[str, Any] = {
        "family": cohort.family,
        "directed": cohort.directed,
        "notes": cohort.notes,
        "repeats": cohort.repeats,
        "scale": {
            "family": problem.family.name,
            "fisher": problem.family.fisher,
            "centre": problem.scale.centre,
            "spread": problem.scale.spread,
        },
        "terms": [
            {
                "name": factor.trait.name,
                "levels": factor.trait.levels,
                "kappa": getattr(factor.basis, "kappa", None),
            }
            for factor in problem.design.factors
        ],
    }
    depths = [term.depth for term in problem.design.terms if isinstance(term, Interaction)]
    if depths:
        facts["depths"] = depths
    if cohort.preparation:
        facts["preparation"] = cohort.preparation
    facts["traits"] = _table_to_json(cohort.traits)
    facts["regions"] = _table_to_json(cohort.regions)
    return facts


def _tensors_of(problem: Problem) -> dict[str, Tensor]:
    """The contents of inputs.safetensors."""
    networks = problem.cohort.networks
    if not problem.family.weighted:
        # A binary edge takes one byte, with -1 for one that is unobserved.
        networks = networks.nan_to_num(nan=-1.0).to(torch.int8)
    tensors = {"networks": networks, "mixing": problem.design.mixing}
    for number, factor in enumerate(problem.design.factors):
        # The bases are stored because an eigenvector's last digits differ from machine to machine.
        for name, part in vars(factor.basis).items():
            if name != "kappa":
                tensors[f"basis{number}/{name}"] = part
        tensors[f"values{number}"] = factor.trait.values
    if problem.held_out is not None:
        tensors["held_out"] = problem.held_out
    return tensors | grouped({"learned": problem.learned})


def save_problem(problem: Problem, folder: Path) -> None:
    """Write all of a problem but its settings, which the run's config holds."""
    write_json(_facts_of(problem), folder / COHORT)
    write_tensors(_tensors_of(problem), folder / INPUTS)


# Loading


def load_problem(settings: Settings, folder: Path) -> Problem:
    """The problem that `save_problem` wrote, in this release or in any before it."""
    facts = json.loads((folder / COHORT).read_text("utf-8"))
    # A mapped file would change under an open fit if its run were overwritten.
    tensors = tensors_from_bytes((folder / INPUTS).read_bytes())
    cohort = _load_cohort(facts, tensors["networks"])
    return Problem(
        cohort,
        settings,
        _load_design(cohort, settings, facts, tensors),
        held_out=tensors.get("held_out"),
        scale=_load_scale(facts, settings),
        learned=group(tensors, "learned"),
    )


def _table_from_json(stored: dict[str, Any]) -> pd.DataFrame:
    labels = [tuple(label) if isinstance(label, list) else label for label in stored["index"]]
    index = pd.Index(labels)
    columns = {
        name: pd.Series(column["values"], index, dtype=float if column["float"] else None)
        for name, column in stored["columns"].items()
    }
    return pd.DataFrame(columns, index)


def _load_cohort(facts: dict[str, Any], networks: Tensor) -> Cohort:
    if not networks.is_floating_point():
        networks = networks.float().masked_fill_(networks < 0, torch.nan)
    traits = _table_from_json(facts["traits"])
    # Adopted as they were fitted, with nothing in them taken for unobserved.
    cohort = adopt(networks.numpy(), traits, None, facts["directed"], facts["family"], None)
    # As stored, with no grouping inferred: the draws depend on the blocks.
    cohort.regions = region_table(_table_from_json(facts["regions"]), networks.shape[-1])
    cohort.notes = facts["notes"]
    cohort.preparation = tuple(facts.get("preparation", ()))
    cohort.repeats = facts.get("repeats")
    return cohort


def _load_scale(facts: dict[str, Any], settings: Settings) -> Scale:
    stored = facts.get("scale")
    if not stored:
        # Format 1 has binary edges.
        return Scale()
    family = find_family(stored["family"], stored["fisher"], settings.log)
    return Scale(family, stored["centre"], stored["spread"])


def _load_design(
    cohort: Cohort, settings: Settings, facts: dict[str, Any], tensors: dict[str, Tensor]
) -> Design:
    if "terms" not in facts:
        # Format 1 has one numeric trait.
        assert settings.kappa
        trait = read_trait(cohort, settings.traits[0])
        basis = _load_basis(settings, trait, settings.kappa, group(tensors, "basis"))
        return Design.adjusted([Term(trait, basis)])

    # The stored factors are those of each term in turn, and then the confounds.
    factors = iter(_load_factors(cohort, settings, facts["terms"], tensors))
    depths = iter(facts.get("depths", ()))
    terms: list[AnyTerm] = []
    for variables in settings.parsed.terms:
        factors_of_term = tuple([next(factors) for _ in variables])
        if len(factors_of_term) > 1:
            terms.append(Interaction(factors_of_term, next(depths)))
        else:
            terms.append(factors_of_term[0])
    terms += [factor._replace(confound=True) for factor in factors]
    return Design(tuple(terms), tensors["mixing"])


def _load_factors(
    cohort: Cohort, settings: Settings, stored: list[dict[str, Any]], tensors: dict[str, Tensor]
) -> list[Term]:
    """Each stored trait with its basis, once it is seen to agree with the cohort's table."""
    formula = settings.parsed
    groupings = read_groupings(cohort, formula)
    variables = [variable for term in formula.terms for variable in term]
    variables += [Variable(name) for name in settings.adjust]
    factors = []
    for number, (variable, facts) in enumerate(zip(variables, stored, strict=True)):
        trait = Trait(facts["name"], tensors[f"values{number}"], tuple(facts["levels"]))
        basis = _load_basis(settings, trait, facts["kappa"], group(tensors, f"basis{number}"))
        variable = replace(variable, categorical=bool(trait.levels))
        _check_same(trait, read_variable(cohort, settings, variable, groupings))
        factors.append(Term(trait, basis))
    return factors


def _load_basis(
    settings: Settings, trait: Trait, kappa: float | None, parts: dict[str, Tensor]
) -> AnyBasis:
    """A basis from its tensors. Its kind is not stored, but follows from what is."""
    if trait.levels:
        return LevelBasis(**parts)
    if kappa is not None:
        return find_model(settings.model).coding.basis(kappa=kappa, **parts)
    return SplineBasis(**parts) if "pieces" in parts else LineBasis(**parts)


def _check_same(fitted: Trait, in_table: Trait) -> None:
    """Refuse a table of traits that was edited after the fit."""
    values = in_table.values
    if in_table.levels:
        # A table's order of levels is not stored with it.
        codes = torch.tensor([fitted.levels.index(level) for level in in_table.levels])
        values = codes[values.long()].double()
    if not torch.equal(values, fitted.values):
        raise ValueError("its data are not those that were fitted")
