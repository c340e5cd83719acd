"""What each term of a design tests, and the subjects and scans behind it, in words."""

from itertools import product

import torch
from torch import Tensor

from nrr_torch.cohort.trait import Trait
from nrr_torch.design.contrasts import axes, contrasts_of, landmarks
from nrr_torch.design.formula import Variable
from nrr_torch.design.groups import Grouping, varying_groups
from nrr_torch.design.problem import Problem
from nrr_torch.design.terms import Interaction, Term
from nrr_torch.errors import counted

# With more cells than this, an interaction's sentence gives only the smallest.
_MOST_CELLS = 4


def explanation(problem: Problem) -> list[str]:
    """All that is said of a design before it is fitted."""
    lines = list(sentences(problem).values())
    adjusted_for = list(problem.settings.adjust)
    if len(problem.settings.traits) > 1:
        adjusted_for.insert(0, "the others")
    if adjusted_for:
        lines.append(f"Each term is adjusted for {_with_and(adjusted_for)}.")
    return lines + random_sentences(problem)


def sentences(problem: Problem) -> dict[str, str]:
    """For each term of interest, by its name: what it tests."""
    by_name = {}
    formula = problem.settings.parsed
    for term, variables in zip(problem.design.of_interest, formula.terms, strict=True):
        if isinstance(term, Interaction):
            question = _interaction(problem, term, variables)
        elif term.trait.levels:
            question = _categorical_effect(problem, term.trait)
        else:
            question = _numeric_effect(problem, term, variables[0])
        by_name[term.name] = f"{term.name} tests {question}"
    return by_name


def random_sentences(problem: Problem) -> list[str]:
    """What each group has of its own, in a sentence for each level of groups."""
    lines = []
    within_outer = ""
    for grouping in problem.groupings:
        effects = ["intercept"]
        for slope in grouping.slopes:
            effects.append(f"{'curve' if slope.curve else 'slope'} for {slope.name}")
        lines.append(f"Each {grouping.name}{within_outer} has its own {_with_and(effects)}.")
        within_outer = f" within a {grouping.name}"
    return lines


def methods(problem: Problem) -> str:
    """A formula's part of the Methods, or "" if there is none."""
    formula = problem.settings.formula
    if formula is None:
        return ""
    variables = problem.settings.parsed.variables
    parts = [f"The model formula was {formula.strip()}, in the notation of lme4."]
    if any(variable.curve for variable in variables):
        parts.append("In it, s() is a smooth curve, and any other number a straight line.")
    if any(variable.part for variable in variables):
        group = problem.groupings[-1].name
        parts.append(
            f"between() is the mean of each {group}, and within() a scan's distance from that mean."
        )
    if any(isinstance(term, Interaction) for term in problem.design.terms):
        parts.append(
            "An interaction's effect is a difference of differences, and a main effect beside it "
            "is averaged over the cohort's values of the other variable."
        )
    return " ".join(parts)


def _categorical_effect(problem: Problem, trait: Trait) -> str:
    """What the main effect of some levels tests, to continue "The term tests ..."."""
    levels = [
        f"{level} ({_sample_size(problem, trait.values == code)})"
        for code, level in enumerate(trait.levels)
    ]
    return (
        f"whether edges differ between {trait.name} {_with_and(levels)}"
        f"{_averaged_over(problem, trait)}. The reference is {trait.levels[0]}."
    )


def _numeric_effect(problem: Problem, term: Term, variable: Variable) -> str:
    """What the main effect of a number tests, to continue "The term tests ..."."""
    trait = term.trait
    form = "along a smooth curve" if term.orders.any() else "in a straight line"
    sample = _sample_size(problem)
    if problem.groupings and variable.part != "between":
        people = problem.groupings[-1]
        varying = varying_groups(trait.values, people.codes)
        if variable.part == "within":
            sample = _sample_size(problem, torch.isin(people.codes, varying))
        else:
            sample += f", and varies within {group_count(problem, people, len(varying))}"
    return (
        f"whether edges change with {_in_words(problem, variable)}, {form}"
        f"{_averaged_over(problem, trait)}. Its effect is the change {_span(trait)}. "
        f"It rests on {sample}."
    )


def _interaction(problem: Problem, term: Interaction, variables: tuple[Variable, ...]) -> str:
    """What an interaction tests, to continue "The term tests ..."."""
    trait, by = axes(term)
    contrasts = contrasts_of(term)
    example = contrasts[0]
    assert example.by
    wording = {variable.name: _in_words(problem, variable) for variable in variables}
    is_curved = bool(term.orders.any())

    if trait.levels:
        reference, level = example.levels
        compared = f"differences between the levels of {trait.name}"
        change = f"{level} less {reference}"
    else:
        compared = f"{'curves along' if is_curved else 'slopes with'} {wording[trait.name]}"
        change = f"the change {_span(trait)}"
    if by.levels:
        dependence = f"differ between the levels of {by.name}"
        low, high = (f"in {end}" for end in example.by.ends)
    else:
        dependence = f"depend on {wording[by.name]}"
        low, high = (f"at {by.name} {end}" for end in example.by.ends)

    effect = "One effect" if len(contrasts) > 1 else "Its effect"
    parts = [
        f"whether edges' {compared} {dependence}.",
        f"{effect} is {change} {high}, less the same {low}.",
    ]
    if any(variable.curve for variable in variables) and not is_curved:
        parts.append("The values are too few to tell curves apart, so only slopes may differ.")
    parts.append(_cell_sizes(problem, [trait, by]))
    return " ".join(parts)


def _cell_sizes(problem: Problem, traits: list[Trait]) -> str:
    """A sentence on the subjects in each of an interaction's levels, or pairs of levels."""
    categorical = [trait for trait in traits if trait.levels]
    if not categorical:
        return f"It rests on {_sample_size(problem)}."
    cells = {}
    for codes in product(*(range(len(trait.levels)) for trait in categorical)):
        conditions = list(zip(categorical, codes, strict=True))
        name = " with ".join(trait.levels[code] for trait, code in conditions)
        cells[name] = torch.stack([trait.values == code for trait, code in conditions]).all(0)
    if len(cells) <= _MOST_CELLS:
        sizes = [f"{name} ({_sample_size(problem, in_cell)})" for name, in_cell in cells.items()]
        return f"It rests on {_with_and(sizes)}."
    smallest = min(cells, key=lambda name: int(cells[name].sum()))
    return (
        f"It rests on {_sample_size(problem)}. The smallest of its {len(cells)} cells is "
        f"{smallest} ({_sample_size(problem, cells[smallest])})."
    )


def _sample_size(problem: Problem, chosen: Tensor | None = None) -> str:
    """How many scans and groups the `chosen` [subjects] are. Unobserved networks do not count."""
    scans = problem.with_edges if chosen is None else chosen & problem.with_edges
    if not problem.groupings:
        return counted(int(scans.sum()), "subject")
    groups = [
        group_count(problem, grouping, len(grouping.codes[scans].unique()))
        for grouping in reversed(problem.groupings)
    ]
    return f"{counted(int(scans.sum()), 'scan')} of {' in '.join(groups)}"


def group_count(problem: Problem, grouping: Grouping, count: int) -> str:
    """A count of groups: "20 subjects", or "10 families"."""
    if grouping.name in (problem.cohort.repeats, "subject"):
        return counted(count, "subject")
    return grouping.counted(count)


def _averaged_over(problem: Problem, trait: Trait) -> str:
    """A clause on the traits with which a trait interacts, or "" if there are none."""
    partners = problem.design.partners(trait.name)
    return f", averaged over the cohort's {_with_and(partners)}" if partners else ""


def _in_words(problem: Problem, variable: Variable) -> str:
    """A variable's name, with within() and between() spelt out."""
    if not variable.part:
        return variable.name
    group = problem.groupings[-1].name
    if variable.part == "within":
        return f"{variable.column} within one {group} (the distance from that {group}'s mean)"
    return f"the mean {variable.column} of each {group}"


def _span(trait: Trait) -> str:
    low, high = landmarks(trait)[[0, -1]].tolist()
    return f"from {low:.4g} to {high:.4g}"


def _with_and(items: list[str]) -> str:
    """Items as a sentence lists them: "a, b and c"."""
    *first, last = items
    return f"{', '.join(first)} and {last}" if first else last
