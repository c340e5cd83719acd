"""Refusing terms whose effects the data cannot estimate, or cannot tell apart.

Below, `units` [subjects] numbers the independent units: the outermost groups, or the subjects.
"""

import shlex
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.trait import Trait
from nrr_torch.design.basis import Basis
from nrr_torch.design.groups import varying_groups
from nrr_torch.design.spline import SplineBasis
from nrr_torch.design.terms import AnyTerm, Interaction, Term
from nrr_torch.design.variables import columns_of
from nrr_torch.errors import NrrError, listing

# A trait is collinear with the others if they leave less than this share of its variance.
_LEAST_TOLERANCE = 0.002
MOST_LEVELS_OF_CONFOUND = 40


def check_levels(cohort: Cohort, trait: Trait, units: Tensor, most: int) -> None:
    """Refuse a trait with more than `most` levels, or with a level that only one unit has."""
    if len(trait.levels) > most:
        name = shlex.quote(trait.name)
        as_confound = f" To allow for it untested, give --adjust {name} (adjust=)."
        raise NrrError(
            f"The trait {trait.name!r} has {len(trait.levels)} levels "
            f"({listing(trait.levels, 4)}), and at most {most} can be taken. Merge some. If they "
            f"name people or families, give --group {name} (group=)."
            + (as_confound if len(trait.levels) <= MOST_LEVELS_OF_CONFOUND else "")
        )
    for code, level in enumerate(trait.levels):
        in_level = trait.values == code
        if len(units[in_level].unique()) == 1:
            unit_name = "subject" if in_level.sum() == 1 else "subject or group"
            raise NrrError(
                f"The level {level!r} of {trait.name!r} has only one {unit_name}, "
                f"{listing(cohort.traits.index[in_level.numpy()])}, so its effect cannot be told "
                "from that one's own. Correct it, merge it with another level, or leave the "
                "subject out with --exclude (exclude= in nrr.load)."
            )


def check_cells(term: Interaction, has_edges: Tensor, units: Tensor, unit_name: str) -> None:
    """Refuse an interaction with a cell that has under two units, or in which its number is fixed.

    A cell is a level, or a pair of levels. Only the scans that `has_edges` [subjects] count.
    """
    categorical = [factor.trait for factor in term.factors if factor.trait.levels]
    numeric = [factor.trait for factor in term.factors if not factor.trait.levels]
    for codes in product(*(range(len(trait.levels)) for trait in categorical)):
        in_cell = has_edges.clone()
        conditions = []
        for trait, code in zip(categorical, codes, strict=True):
            in_cell &= trait.values == code
            conditions.append(f"{trait.name} {trait.levels[code]!r}")
        cell = " and ".join(conditions)

        units_in_cell = len(units[in_cell].unique())
        if units_in_cell < 2:
            fault = "too small a cell: only one" if units_in_cell else "an empty cell: no"
            observed = "" if has_edges.all() else ", and an observed edge"
            raise NrrError(
                f"The interaction {term.name} has {fault} {unit_name} has {cell}{observed}. Merge "
                "levels, leave a level's subjects out with --exclude (exclude= in nrr.load), or "
                "write + for *."
            )
        for trait in numeric:
            values = trait.values[in_cell]
            as_one_group = torch.zeros(len(values), dtype=torch.int64)
            if not len(varying_groups(values, as_one_group)):
                raise NrrError(
                    f"The interaction {term.name} needs a slope for {cell}, but {trait.name} is "
                    f"{values[0]:g} throughout that level. Merge it with another, "
                    "or write + in place of *."
                )


def check_collinearity(terms: Sequence[AnyTerm]) -> None:
    """Refuse a term that follows from the others.

    Confounds may be curves of one another, but none may be a curve that equals a trait.
    """
    single = [term for term in terms if isinstance(term, Term)]
    for term in single:
        _check_apart(term, single)
    interactions = [term for term in terms if isinstance(term, Interaction)]
    if interactions:
        main_effects = [term for term in single if not term.confound]
        tested: list[AnyTerm] = [*interactions, *main_effects]
        for of_interest in tested:
            _check_apart(of_interest, terms)


def _check_apart(term: AnyTerm, terms: Sequence[AnyTerm]) -> None:
    """Refuse one of the terms if it follows from the rest, and name the fewest that it needs."""
    columns = _columns(term, curved=False)
    others = {
        other.name: _columns(other, curved=not term.confound)
        for other in terms
        if other is not term
    }
    if tolerance(columns, list(others.values())) >= _LEAST_TOLERANCE:
        return
    for name in list(others):
        without_it = [other for other_name, other in others.items() if other_name != name]
        if tolerance(columns, without_it) < _LEAST_TOLERANCE:
            del others[name]
    culprit = repr(term.name)
    if columns.shape[1] > 1:
        culprit = f"a level of {culprit}" if isinstance(term, Term) else f"a part of {culprit}"
    raise NrrError(
        f"The traits are collinear: among these {len(columns)} subjects, {culprit} follows from "
        f"{' and '.join(map(repr, others))}, so their effects cannot be told apart. Leave one "
        "of them out."
    )


def _columns(term: AnyTerm, curved: bool) -> Tensor:
    """Columns [subjects, columns] that span a term: if not `curved`, only a curve's line."""
    if isinstance(term, Interaction) or (curved and isinstance(term.basis, SplineBasis)):
        return term.functions().T
    return columns_of(term.trait, curved and isinstance(term.basis, Basis))


def tolerance(columns: Tensor, others: Sequence[Tensor]) -> float:
    """The least share of variance, in any direction of some columns, that the others leave.

    For one column this is 1 - R^2, the reciprocal of its variance inflation factor. All are
    [subjects, columns], with variance 1.
    """
    if not others:
        return 1.0
    predictors = torch.cat(list(others), 1)
    slopes = torch.linalg.pinv(predictors, rtol=1e-6) @ columns
    residuals = columns - predictors @ slopes
    covariance = residuals.T @ residuals / len(columns)
    return float(torch.linalg.eigvalsh(covariance)[0])
