"""From a cohort's columns to a design, refusing traits whose effects cannot be told apart."""

import shlex
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.trait import Trait
from nrr_torch.design.basis import Basis, LevelBasis, LineBasis, default_kappa
from nrr_torch.design.formula import Variable
from nrr_torch.design.freedom import is_affordable, within_means
from nrr_torch.design.groups import Grouping, read_groupings, varying_groups
from nrr_torch.design.settings import Settings
from nrr_torch.design.spline import SplineBasis
from nrr_torch.design.terms import AnyBasis, AnyTerm, Coding, Design, Interaction, Term
from nrr_torch.design.variables import columns_of, read_random_effects, read_variable, with_edges
from nrr_torch.errors import NrrError, listing

# Every two levels of a trait of interest are compared, and each level costs as much as a trait.
_MOST_COMPARED, _MOST_LEVELS = 8, 40
# A trait is collinear with the others if they leave less than this share of its variance.
_LEAST_OWN = 0.002
# An interaction takes up to so many of a curve's functions, while each keeps this share its own.
_DEPTH, _LEAST_OWN_BEND = 3, 0.02


def make_design(cohort: Cohort, settings: Settings, coding: Coding) -> Design:
    formula = settings.parsed
    groupings = read_groupings(cohort, formula)
    # A confound that the formula mentions is read as the formula says.
    mentioned = {each.name: each for term in formula.terms for each in term}
    variables = {name: Variable(name) for name in settings.adjust} | mentioned
    traits = {name: read_variable(cohort, settings, x, groupings) for name, x in variables.items()}
    for grouping in groupings:
        read_random_effects(cohort, settings, grouping, groupings)
    curves = {
        x.name for term in formula.terms for x in term if x.curve and not traits[x.name].levels
    }
    if settings.kappa and len(curves) != 1:
        kind = "curve, s(x)," if settings.formula else "numeric trait,"
        raise NrrError(
            f"kappa is in the units of one {kind} but this fit has {len(curves)}. "
            "Leave it out, and each trait gets its own."
        )
    units = groupings[0].codes if groupings else torch.arange(len(cohort))

    def term_of(variable: Variable, confound: bool = False) -> Term:
        trait = traits[variable.name]
        basis: AnyBasis
        if trait.levels:
            _check_levels(cohort, trait, units, _MOST_LEVELS if confound else _MOST_COMPARED)
            basis = LevelBasis.of(trait.values, coding.centred_levels)
        elif variable.curve:
            kappa = None if confound else settings.kappa
            basis = coding.basis.of(trait.values, kappa or default_kappa(trait.values))
        else:
            basis = LineBasis.of(trait.values)
        return Term(trait, basis, confound)

    mains = [term_of(term[0]) for term in formula.terms if len(term) == 1]
    confounds = [term_of(Variable(name, curve=True), True) for name in settings.adjust]
    joint = [Interaction(tuple(map(term_of, x)), 1) for x in formula.terms if len(x) > 1]
    for term in joint:
        _check_cells(term, with_edges(cohort), units, groupings[0].name if groupings else "subject")
    terms = within_means([*mains, *joint, *confounds], groupings, coding)
    joint = [term for term in terms if isinstance(term, Interaction)]
    single = [term for term in terms if isinstance(term, Term)]
    _check_apart(single, single)
    if joint:
        _check_apart([*joint, *terms[: len(mains)]], terms)
    for number, each in enumerate(terms):
        if isinstance(each, Interaction):
            others = [*terms[:number], *terms[number + 1 :]]
            terms[number] = _deepest(each, others, groupings if coding.least_squares else None)
    return coding.mix(terms)


def _check_levels(cohort: Cohort, trait: Trait, units: Tensor, most: int) -> None:
    if len(trait.levels) > most:
        raise NrrError(
            f"The trait {trait.name!r} has {len(trait.levels)} levels "
            f"({listing(trait.levels, 4)}), and at most {most} can be taken. Merge some. If they "
            f"name people or families, give --group {shlex.quote(trait.name)} (group=)."
        )
    for code, level in enumerate(trait.levels):
        if len(units[own := trait.values == code].unique()) == 1:
            unit = "subject" if own.sum() == 1 else "subject or group"
            raise NrrError(
                f"The level {level!r} of {trait.name!r} has only one {unit}, "
                f"{listing(cohort.traits.index[own.numpy()])}, so its effect cannot be told from "
                "that one's own. Correct it, merge it with another level, or leave the subject "
                "out with --exclude (exclude= in nrr.load)."
            )


def _check_cells(term: Interaction, seen: Tensor, units: Tensor, unit: str) -> None:
    """Each level, or pair of levels, needs two independent subjects who say something of it."""
    levelled = [each.trait for each in term.factors if each.trait.levels]
    numeric = [each.trait for each in term.factors if not each.trait.levels]
    for codes in product(*(range(len(trait.levels)) for trait in levelled)):
        inside = seen.clone()
        for trait, code in zip(levelled, codes, strict=True):
            inside &= trait.values == code
        cell = " and ".join(
            f"{x.name} {x.levels[code]!r}" for x, code in zip(levelled, codes, strict=True)
        )
        if (count := len(units[inside].unique())) < 2:
            observed = "" if seen.all() else ", and an observed edge"
            raise NrrError(
                f"The interaction {term.name} has {'too small a' if count else 'an empty'} cell: "
                f"{'only one' if count else 'no'} {unit} has {cell}{observed}. Merge levels, leave "
                "a level's subjects out with --exclude (exclude= in nrr.load), or write + for *."
            )
        for trait in numeric:
            if not len(varying_groups(trait.values[inside], units[inside] * 0)):
                raise NrrError(
                    f"The interaction {term.name} needs a slope for {cell}, but {trait.name} is "
                    f"{trait.values[inside][0]:g} throughout that level. Merge it with another, "
                    "or write + in place of *."
                )


def _columns(term: AnyTerm, curved: bool) -> Tensor:
    if isinstance(term, Interaction) or (curved and isinstance(term.basis, SplineBasis)):
        return term.functions().T
    return columns_of(term.trait, curved and isinstance(term.basis, Basis))


def _own_share(own: Tensor, others: Sequence[Tensor]) -> float:
    """The least share of its variance, in any direction, that the others do not explain."""
    if not others:
        return 1.0
    rest = torch.cat(list(others), 1)
    residual = own - rest @ (torch.linalg.pinv(rest, rtol=1e-6) @ own)
    return float(torch.linalg.eigvalsh(residual.T @ residual / len(own))[0])


def _deepest(
    term: Interaction, others: Sequence[AnyTerm], groupings: Sequence[Grouping] | None
) -> Interaction:
    """Curves may differ in as many bends as every level's values can tell apart, and given the
    `groupings`, as leave enough residuals.
    """
    rest = [each.functions().T for each in others]
    for depth in range(_DEPTH, 1, -1):
        deeper = Interaction(term.factors, depth)
        if groupings is not None and not is_affordable(deeper, [deeper, *others], groupings):
            continue
        if _own_share(deeper.functions().T, rest) >= _LEAST_OWN_BEND:
            return deeper
    return term


def _check_apart(tested: Sequence[AnyTerm], terms: Sequence[AnyTerm]) -> None:
    """Confounds may be curves of one another, but none may be a curve that equals a trait."""
    for term in tested:
        own = _columns(term, False)
        others = {x.name: _columns(x, not term.confound) for x in terms if x is not term}
        if _own_share(own, [*others.values()]) >= _LEAST_OWN:
            continue
        for name in list(others):
            if _own_share(own, [x for key, x in others.items() if key != name]) < _LEAST_OWN:
                del others[name]
        part = "a level of " if len(term.factors) == 1 else "a part of "
        raise NrrError(
            f"The traits are collinear: among these {len(own)} subjects, "
            f"{part * (own.shape[1] > 1)}{term.name!r} follows from "
            f"{' and '.join(map(repr, others))}, so their effects cannot be told apart. Leave one "
            "of them out."
        )
