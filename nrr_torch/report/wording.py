"""The report's answer, in plain sentences."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from nrr_torch.errors import counted
from nrr_torch.report.findings import shape_words
from nrr_torch.report.levels import BLOCKS, EDGES, LEVELS, REGIONS, Answer, Level, Row
from nrr_torch.report.style import Units, effect_span, number
from nrr_torch.results.findings import FDR, analysed, held_by_every_chain
from nrr_torch.results.results import Results, analysis_of, each_contrast


class Verb(NamedTuple):
    singular: str
    plural: str


_VERBS = {
    "rise": Verb("rises", "rise"),
    "fall": Verb("falls", "fall"),
    "rise and fall": Verb("rises and then falls", "rise and then fall"),
    "fall and rise": Verb("falls and then rises", "fall and then rise"),
    "higher": Verb("is higher", "are higher"),
    "lower": Verb("is lower", "are lower"),
}
# The column that says where a shape turns.
_TURNS = {"rise and fall": "peak", "fall and rise": "trough"}


# Phrases


def p_value(value: float) -> str:
    return f"{value:.4f}" if value < 0.01 else f"{value:.3f}"


def _p_equals(value: float) -> str:
    return f"p\xa0=\xa0{p_value(value)}"


def joined(names: Sequence[str], word: str = "and") -> str:
    """Such as "a, b and c"."""
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} {word} {names[-1]}"


def _effect(fit: Results, row: Row) -> str:
    """Such as "+0.12 (95% interval +0.08 to +0.17)"."""
    effect, low, high = (Units.of(fit).signed(row[name]) for name in ("effect", "low", "high"))
    return f"{effect} (95% interval {low} to {high})"


def component(answer: Answer, row: Row) -> str:
    """One subnetwork, such as "12 edges among 9 regions (rises), p = 0.004"."""
    size = f"{counted(row['edges'], 'edge')} among {counted(row['regions'], 'region')}"
    direction = shape_words(answer.contrast)[row["direction"]]
    return f"{size} ({direction}), {_p_equals(row['p'])}"


def _tally(answer: Answer, level: Level) -> str:
    """A level's findings by their shape, such as "3 rise, 1 falls"."""
    contrast = answer.contrast
    counts = answer.tables[level]["shape"].value_counts()
    found = [(counts[shape], verb) for shape, verb in _VERBS.items() if shape in counts]
    where = f" in {contrast.levels[1]}" if contrast.levels else ""
    if contrast.by:
        parts = [f"{verb.singular}{where} for {count:,}" for count, verb in found]
        return "the gap " + ", ".join(parts)
    parts = [f"{count:,} {verb.singular if count == 1 else verb.plural}" for count, verb in found]
    return ", ".join(parts) + where


def span(fit: Results) -> str:
    """What one contrast compares, such as "age 10 to 70". It continues "The effect is for"."""
    contrast = analysis_of(fit).contrast
    low, high = effect_span(fit)
    text = f"{high} less {low}" if contrast.levels else f"{contrast.trait.name} {low} to {high}"
    if contrast.by:
        first, second = contrast.by.ends
        text += f", for {contrast.by.name} {second} less for {first}"
    return text


def effect_meaning(fit: Results) -> str:
    """What the main effects are. It continues the sentence "An effect is"."""
    has_several = len(analysis_of(fit).contrasts) > 1
    by_term = {analysis_of(narrowed).contrast.name: narrowed for narrowed in each_contrast(fit)}
    spans = []
    for narrowed in by_term.values():
        contrast = analysis_of(narrowed).contrast
        if contrast.by and has_several:
            continue
        if has_several and len(contrast.trait.levels) > 2:
            spans.append(f"as {contrast.trait.name} goes from one level to another")
        else:
            low, high = effect_span(narrowed)
            spans.append(f"as {contrast.trait.name} goes from {low} to {high}")
    return f"the change in an edge's {Units.of(fit).value} {', or '.join(spans)}"


# One row


def verdict_on(fit: Results, row: Row) -> str:
    """The caption of a row's curve."""
    word = shape_words(analysis_of(fit).contrast)[row["shape"]]
    claim = f"Finding: {word}." if row["found"] else "Not a finding."
    return f"{claim} Effect {_effect(fit, row)}; permutation\xa0{_p_equals(row['p_permutation'])}."


def courses(rows: pd.DataFrame) -> list[str]:
    """For each row, where its curve surely rises or falls, and where it turns. It may be ""."""
    if "peak" not in rows:
        return [""] * len(rows)
    return [_course(row) for row in rows.to_dict("records")]


def _course(row: Row) -> str:
    ranges = [
        (row[f"{verb}_from"], row[f"{verb}_to"], verb)
        for verb in ("rises", "falls")
        if pd.notna(row[f"{verb}_from"])
    ]
    parts = [
        f"{verb} between {number(start)} and {number(stop)}" for start, stop, verb in sorted(ranges)
    ]
    turn = _TURNS.get(row["shape"])
    if turn and pd.notna(row[turn]):
        interval = f"{number(row[f'{turn}_low'])} to {number(row[f'{turn}_high'])}"
        parts.append(f"{turn} at {number(row[turn])} ({interval})")
    return "; ".join(parts)


# The opening of a contrast's part of the page


def headline(answer: Answer) -> str:
    """The answer for one contrast, in a sentence or two."""
    claim = answer.contrast.claim
    levels = [level for level in reversed(LEVELS) if len(answer.tables[level])]
    if answer.has_findings:
        counts = [
            f"{answer.found(level):,} of {counted(analysed(answer.tables[level]), level.noun)}"
            for level in levels
        ]
        return f"{joined(counts)} were found to {claim}."

    text = f"No {joined([level.noun for level in levels], 'or')} was found to {claim}."
    subnetworks = answer.subnetworks_found
    if subnetworks:
        text += f" {counted(subnetworks, 'subnetwork')} {'was' if subnetworks == 1 else 'were'}."
    elif answer.omnibus.p <= FDR:
        text += f" The network as a whole shows an effect of {answer.omnibus.trait}."
    return text


class Rung(NamedTuple):
    """One level's line in the summary at the top of the page."""

    section: str  # the id of the section that it links to
    name: str
    verdict: str
    detail: str


def ladder(answer: Answer) -> list[Rung]:
    """The answer at each level, from the whole brain down to the edges."""
    test = answer.omnibus
    detail = (
        f"an effect of {test.trait}" if test.p <= FDR else f"no sign of an effect of {test.trait}"
    )
    rungs = [Rung("whole", "Whole brain", f"p\xa0=\xa0{test.p:.3f}", detail)]
    for level in (BLOCKS, REGIONS):
        if len(answer.tables[level]):
            rungs.append(_level_rung(answer, level))
    rungs.append(_subnetworks_rung(answer))
    rungs.append(_level_rung(answer, EDGES))
    return rungs


def _level_rung(answer: Answer, level: Level) -> Rung:
    section = f"{level.noun}s"
    found = answer.found(level)
    if not found:
        return Rung(section, section.capitalize(), "None found", detail="")
    if level is EDGES:
        detail = _tally(answer, level)
    else:
        surest = answer.surest(level)
        place = level.place(surest, answer.fit.cohort.directed)
        detail = f"surest: {place} ({shape_words(answer.contrast)[surest['shape']]})"
    return Rung(
        section, section.capitalize(), f"{found:,} of {analysed(answer.tables[level]):,}", detail
    )


def _subnetworks_rung(answer: Answer) -> Rung:
    found = answer.subnetworks_found
    detail = ""
    if len(answer.subnetworks):
        largest = component(answer, answer.subnetworks.iloc[0].to_dict())
        detail = f"largest: {largest}" if found else f"largest candidate: {largest}"
    return Rung("subnetworks", "Subnetworks", f"{found or 'None'} found", detail)


def terms(answer: Answer) -> str:
    """How to read the answer: what an effect is, and what a finding does and does not show."""
    problem = analysis_of(answer.fit).problem
    sentences = _what_an_effect_is(answer)
    if problem.family.logged:
        words = problem.family.words
        edge = words.value.removeprefix("typical ")
        sentences.append(
            f"A {words.value} is a mean of {words.working}, turned back into a {edge}."
        )
    scope = "level and contrast" if len(problem.contrasts) > 1 else "level"
    sentences.append(
        f"Findings are chosen for a false discovery rate of {FDR:.0%} at each {scope}."
    )

    adjusted = [name for name in problem.design.by_name if name not in answer.contrast.given()]
    if adjusted:
        sentences.append(f"They are adjusted for {joined(adjusted)}.")
    if problem.groupings:
        groups = joined([grouping.name for grouping in problem.groupings], "or")
        sentences.append(f"Networks with the same {groups} are not taken as independent.")

    if not answer.has_findings:
        sentences.append(
            "Finding nothing does not show that there is no effect. The priors shrink effects that "
            "the data do not establish, so an estimate near zero may understate a faint real one."
        )
    elif adjusted:
        sentences.append("They are associations, and other confounds may remain.")
    else:
        sentences.append("They are associations, with no adjustment for other traits.")
    return " ".join(sentences)


def _what_an_effect_is(answer: Answer) -> list[str]:
    fit = answer.fit
    contrast = answer.contrast
    if contrast.by:
        preposition = "in" if contrast.by.levels else "at"
        first, second = contrast.by.ends
        low, high = effect_span(fit)
        return [
            f"The gap is the {Units.of(fit).value} {preposition} {contrast.by.name} {second}, "
            f"less that {preposition} {first}.",
            f"An effect is the change in that gap as {contrast.trait.name} goes from {low} to "
            f"{high}: a difference of differences.",
        ]
    sentences = [f"An effect is {effect_meaning(fit)}."]
    partners = analysis_of(fit).problem.design.partners(contrast.name)
    if partners:
        sentences.append(
            f"It is averaged over the cohort's {joined(partners)}, with which it interacts."
        )
    return sentences


# The paragraph of each level


def whole_brain(answer: Answer) -> str:
    """The paragraph about the omnibus test."""
    test = answer.omnibus
    text = test.sentence(FDR)
    if test.p < 1.5 / (1 + test.permutations):
        text += f" That is the smallest that its {test.permutations:,} permutations can give."
    all_contrasts = analysis_of(answer.fit).problem.contrasts
    tested = [contrast for contrast in all_contrasts if contrast.name == test.trait]
    if len(tested) > 1:
        text += f" It tests the {len(tested)} contrasts of {test.trait} together."
    if test.p > FDR and answer.has_findings:
        text += (
            " This model's findings do not wait on that test, and it does not back them: take "
            "them as leads."
        )
    return text


def subnetworks(answer: Answer) -> str:
    """The paragraph about the network-based statistic."""
    table = answer.subnetworks
    if table.empty:
        return "No edge passes the threshold, so there is no component to test."
    found = answer.subnetworks_found
    components = counted(len(table), "component")
    if not found:
        verdict = "No component is larger than chance would make it."
    elif found == 1:
        verdict = f"1 of {components} is larger than chance would make it."
    else:
        verdict = f"{found:,} of {components} are larger than chance would make them."
    return f"{verdict} The largest has {component(answer, table.iloc[0].to_dict())}."


def about(answer: Answer, level: Level) -> str:
    """The paragraph about the blocks, the regions or the edges."""
    fit = answer.fit
    table = answer.tables[level]
    found = answer.found(level)
    surest = answer.surest(level)
    place = level.place(surest, fit.cohort.directed)
    permutation_test = _permutation_test(answer, level)
    if not found:
        return (
            f"No {level.noun} is a finding. The strongest candidate, {place}, has an effect of "
            f"{_effect(fit, surest)}. {permutation_test}"
        )

    if found == 1:
        opening = f"The {level.noun} found"
    else:
        opening = f"Of the {found:,} {level.noun}s found, {_tally(answer, level)}. The surest"
    sentences = [f"{opening} is {place}: {_change(answer, level, surest)}.", permutation_test]
    if "summed_ratio" in table:
        sentences += _against_sums(table, level.noun)
    if not fit.diagnostics().converged and fit.settings.chains != 1:
        sentences.append(
            f"The chains are pooled. Every chain alone supports {held_by_every_chain(table):,} "
            f"of the {counted(found, 'finding')}."
        )
    return " ".join(sentences)


def _change(answer: Answer, level: Level, finding: Row) -> str:
    """Such as "its weight rises, from 0.2 to 0.4, an effect of ..."."""
    contrast = answer.contrast
    units = Units.of(answer.fit)
    if contrast.by:
        quantity = "gap"
    elif level is EDGES:
        quantity = units.value
    else:
        quantity = f"mean {units.value}"

    first = units.plain(finding["at_p10"])
    last = units.plain(finding["at_p90"])
    if contrast.levels:
        ends = f"{last} in {contrast.levels[1]} against {first} in {contrast.levels[0]}"
    elif finding["shape"] in _TURNS:
        ends = f"starting at {first} and ending at {last}"
    else:
        ends = f"from {first} to {last}"

    verb = _VERBS[finding["shape"]].singular
    text = f"its {quantity} {verb}, {ends}, an effect of {_effect(answer.fit, finding)}"
    if pd.notna(finding["standardised"]):
        text += f", or {abs(finding['standardised']):.2f} standard deviations"
    return text


def _permutation_test(answer: Answer, level: Level) -> str:
    """A sentence on what the permutation test finds at one level, beside the model."""
    table = answer.tables[level]
    significant = table[table["p_permutation"] <= FDR]
    change = "a difference" if answer.contrast.levels else "a rise or a fall"
    count = counted(len(significant), level.noun) if len(significant) else f"no {level.noun}"
    text = (
        f"A permutation test for {change}, which needs no model, finds {count} at a familywise p "
        f"of {FDR:g}"
    )
    if len(significant) == 1:
        row = significant.iloc[0].to_dict()
        place = level.place(row, answer.fit.cohort.directed)
        which = place if level is REGIONS else f"that {place}"
        text += f": {which} ({_p_equals(row['p_permutation'])})"
    elif len(significant) and answer.found(level):
        text += f", {int(significant['found'].sum()):,} of them among the findings"
    return f"{text}."


def _against_sums(table: pd.DataFrame, noun: str) -> list[str]:
    """Sentences on the findings whose summed count goes the other way, if there are any."""
    up = table["shape"].isin(("rise", "higher"))
    down = table["shape"].isin(("fall", "lower"))
    opposite = (up & (table["summed_ratio"] < 1)) | (down & (table["summed_ratio"] > 1))
    clearly = (up & (table["summed_ratio_high"] < 1)) | (down & (table["summed_ratio_low"] > 1))
    if not opposite.any():
        return []
    return [
        f"The summed count goes the other way in {counted(int(opposite.sum()), noun)} found, and "
        f"clearly so in {int(clearly.sum()):,}.",
        f"A {noun}'s effect is a mean of logs, in which a faint edge weighs as much as a large "
        "bundle, so read Summed ratio for its total.",
    ]


def hub(answer: Answer) -> str:
    """A sentence on the region with the most edges found, whose mean need not change, or ""."""
    table = answer.tables[REGIONS]
    row = table.loc[table["edges_found"].idxmax()].to_dict()
    if row["edges_found"] < 2:
        return ""
    text = (
        f"The region with the most edges found is {REGIONS.place(row, directed=False)}, with "
        f"{row['edges_found']:,}: {row['edges_rising']:,} up and {row['edges_falling']:,} down"
    )
    if row["edges_turning"]:
        text += f", and {row['edges_turning']:,} turning"
    return f"{text}."
