"""The report's answer, in plain sentences."""

from collections.abc import Sequence

import pandas as pd

from nrr_torch.errors import counted
from nrr_torch.report.findings import shape_words
from nrr_torch.report.levels import BLOCKS, EDGES, LEVELS, REGIONS, Answer, Level, Row
from nrr_torch.report.style import Units, effect_span, number
from nrr_torch.results.findings import FDR, held_by_every_chain
from nrr_torch.results.results import Results, analysis_of, each_contrast

# What one row does, and what several do.
_VERBS = {
    "rise": ("rises", "rise"),
    "fall": ("falls", "fall"),
    "rise and fall": ("rises and then falls", "rise and then fall"),
    "fall and rise": ("falls and then rises", "fall and then rise"),
    "higher": ("is higher", "are higher"),
    "lower": ("is lower", "are lower"),
}


def p_value(value: float) -> str:
    return f"{value:.4f}" if value < 0.01 else f"{value:.3f}"


def _p(value: float) -> str:
    return f"p\xa0=\xa0{p_value(value)}"


def joined(names: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def _effect(fit: Results, row: Row) -> str:
    effect, low, high = (Units.of(fit).signed(row[name]) for name in ("effect", "low", "high"))
    return f"{effect} (95% interval {low} to {high})"


def verdict_on(fit: Results, row: Row) -> str:
    """The caption of a curve."""
    word = shape_words(analysis_of(fit).contrast)[row["shape"]]
    claim = f"Finding: {word}." if row["found"] else "Not a finding."
    return f"{claim} Effect {_effect(fit, row)}; permutation\xa0{_p(row['p_permutation'])}."


def courses(rows: pd.DataFrame) -> list[str]:
    """Where each finding's curve surely rises or falls, and where it turns."""
    if "peak" not in rows:
        return [""] * len(rows)

    def course(row: Row) -> str:
        spans = [(row[f"{x}_from"], row[f"{x}_to"], x) for x in ("rises", "falls")]
        sure = sorted(each for each in spans if pd.notna(each[0]))
        parts = [f"{verb} between {number(a)} and {number(b)}" for a, b, verb in sure]
        turn = {"rise and fall": "peak", "fall and rise": "trough"}.get(row["shape"])
        if turn and pd.notna(row[turn]):
            at, low, high = (number(row[turn + end]) for end in ("", "_low", "_high"))
            parts.append(f"{turn} at {at} ({low} to {high})")
        return "; ".join(parts)

    return [course(row) for row in rows.to_dict("records")]


def headline(answer: Answer) -> str:
    """The answer for one contrast, in a sentence or two."""
    claim, levels = answer.contrast.claim, [x for x in LEVELS[::-1] if len(answer.tables[x])]
    if any(map(answer.found, levels)):
        counts = [
            f"{answer.found(x):,} of {counted(len(answer.tables[x]), x.noun)}" for x in levels
        ]
        return f"{joined(counts)} were found to {claim}."
    text = f"No {joined([level.noun for level in levels], 'or')} was found to {claim}."
    if count := int(answer.subnetworks["found"].sum()):
        return f"{text} {counted(count, 'subnetwork')} {'was' if count == 1 else 'were'}."
    if answer.omnibus.p <= FDR:
        return f"{text} The network as a whole shows an effect of {answer.omnibus.trait}."
    return text


def _tally(answer: Answer, level: Level) -> str:
    """Such as "3 rise, 1 falls"."""
    counts, contrast = answer.tables[level]["shape"].value_counts(), answer.contrast
    each = [(counts[shape], verbs) for shape, verbs in _VERBS.items() if shape in counts]
    where = f" in {contrast.levels[1]}" if contrast.levels else ""
    if contrast.by:
        return "the gap " + ", ".join(f"{one}{where} for {count:,}" for count, (one, _) in each)
    return ", ".join(f"{count:,} {verbs[int(count > 1)]}" for count, verbs in each) + where


def ladder(answer: Answer) -> list[tuple[str, str, str, str]]:
    """A line for each level: its section, its name, its answer, and a few more words."""
    test, directed, words = answer.omnibus, answer.fit.cohort.directed, shape_words(answer.contrast)

    def line(level: Level) -> tuple[str, str, str, str]:
        found, best, more = answer.found(level), answer.surest(level), ""
        if found and level is EDGES:
            more = _tally(answer, level)
        elif found:
            more = f"surest: {level.place(best, directed)} ({words[best['shape']]})"
        count = f"{found:,} of {len(answer.tables[level]):,}" if found else "None found"
        return f"{level.noun}s", f"{level.noun.capitalize()}s", count, more

    found, first = answer.subnetworks["found"].sum(), answer.subnetworks.head(1).to_dict("records")
    largest = (
        f"largest{'' if found else ' candidate'}: {component(answer, *first)}" if first else ""
    )
    whole = f"{'an' if test.p <= FDR else 'no sign of an'} effect of {test.trait}"
    return [
        ("whole", "Whole brain", f"p\xa0=\xa0{test.p:.3f}", whole),
        *(line(level) for level in (BLOCKS, REGIONS) if len(answer.tables[level])),
        ("subnetworks", "Subnetworks", f"{found or 'None'} found", largest),
        line(EDGES),
    ]


def whole_brain(answer: Answer) -> str:
    test, text = answer.omnibus, answer.omnibus.sentence(FDR)
    if test.p < 1.5 / (1 + test.permutations):
        text += f" That is the smallest that its {test.permutations:,} permutations can give."
    siblings = sum(x.name == test.trait for x in analysis_of(answer.fit).problem.contrasts)
    if siblings > 1:
        text += f" It tests the {siblings} contrasts of {test.trait} together."
    if test.p > FDR and any(map(answer.found, LEVELS)):
        text += (
            " This model's findings do not wait on that test, and it does not back them: take "
            "them as leads."
        )
    return text


def component(answer: Answer, row: Row) -> str:
    size = f"{counted(row['edges'], 'edge')} among {counted(row['regions'], 'region')}"
    return f"{size} ({shape_words(answer.contrast)[row['direction']]}), {_p(row['p'])}"


def subnetworks(answer: Answer) -> str:
    table = answer.subnetworks
    if table.empty:
        return "No edge passes the threshold, so there is no component to test."
    count, largest = int(table["found"].sum()), component(answer, table.iloc[0].to_dict())
    if not count:
        return f"No component is larger than chance would make it. The largest has {largest}."
    return (
        f"{count:,} of {counted(len(table), 'component')} {'is' if count == 1 else 'are'} larger "
        f"than chance would make {'it' if count == 1 else 'them'}. The largest has {largest}."
    )


def gap(fit: Results) -> str:
    """What the curve of an interaction is."""
    by = analysis_of(fit).contrast.by
    assert by
    word, (low, high) = "in" if by.levels else "at", by.ends
    return f"the {Units.of(fit).value} {word} {by.name} {high}, less that {word} {low}"


def span(fit: Results) -> str:
    """Continues "Effect, ...", for one contrast."""
    contrast, (low, high) = analysis_of(fit).contrast, effect_span(fit)
    own = f"{high} less {low}" if contrast.levels else f"{contrast.trait.name} {low} to {high}"
    if contrast.by is None:
        return own
    first, second = contrast.by.ends
    return f"{own}, for {contrast.by.name} {second} less for {first}"


def effect_meaning(fit: Results) -> str:
    """Continues the sentence "An effect is ...", for the main effects."""
    spans = []
    for one in {analysis_of(x).contrast.name: x for x in each_contrast(fit)}.values():
        contrast, (low, high) = analysis_of(one).contrast, effect_span(one)
        if contrast.by is None or len(analysis_of(fit).contrasts) == 1:
            several = len(contrast.trait.levels) > 2 and len(analysis_of(fit).contrasts) > 1
            way = "one level to another" if several else f"{low} to {high}"
            spans.append(f"as {contrast.trait.name} goes from {way}")
    return f"the change in an edge's {Units.of(fit).value} {', or '.join(spans)}"


def terms(answer: Answer) -> str:
    """How to read the answer."""
    fit, contrast = answer.fit, answer.contrast
    problem, text = analysis_of(fit).problem, f"An effect is {effect_meaning(fit)}. "
    if contrast.by:
        low, high = effect_span(fit)
        text = (
            f"The gap is {gap(fit)}. An effect is the change in that gap as {contrast.trait.name} "
            f"goes from {low} to {high}: a difference of differences. "
        )
    elif partners := problem.design.partners(contrast.name):
        text += f"It is averaged over the cohort's {joined(partners)}, with which it interacts. "
    if problem.family.counted:
        text += "A typical count is a mean of log(1 + count), turned back into a count. "
    each = " and contrast" * (len(problem.contrasts) > 1)
    text += f"Findings are chosen for a false discovery rate of {FDR:.0%} at each level{each}. "
    others = [name for name in problem.design.by_name if name not in contrast.given()]
    if others:
        text += f"They are adjusted for {joined(others)}. "
    if groups := [grouping.name for grouping in problem.groupings]:
        text += f"Networks with the same {joined(groups, 'or')} are not taken as independent. "
    if any(map(answer.found, LEVELS)):
        return text + (
            "They are associations, and other confounds may remain."
            if others
            else "They are associations, with no adjustment for other traits."
        )
    return text + (
        "Finding nothing does not show that there is no effect. The priors shrink effects that the "
        "data do not establish, so an interval near zero may understate a faint real one."
    )


def about(answer: Answer, level: Level) -> str:
    """The paragraph about one level."""
    fit, contrast, noun, table = answer.fit, answer.contrast, level.noun, answer.tables[level]
    found, best, units = answer.found(level), answer.surest(level), Units.of(fit)
    place, test = level.place(best, fit.cohort.directed), _permutation_test(answer, level)
    if not found:
        return (
            f"No {noun} is a finding. The strongest candidate, {place}, has an effect of "
            f"{_effect(fit, best)}. {test}"
        )
    lead = f"The {noun} found"
    if found > 1:
        lead = f"Of the {found:,} {noun}s found, {_tally(answer, level)}. The surest"
    first, last = units.plain(best["at_p10"]), units.plain(best["at_p90"])
    course = f"from {first} to {last}"
    if contrast.levels:
        course = f"{last} in {contrast.levels[1]} against {first} in {contrast.levels[0]}"
    elif best["shape"] not in ("rise", "fall"):
        course = f"starting at {first} and ending at {last}"
    what = "gap " if contrast.by else f"{'mean ' * (level is not EDGES)}{units.value} "
    size = ""
    if pd.notna(best["standardised"]):
        size = f", or {abs(best['standardised']):.2f} standard deviations"
    text = (
        f"{lead} is {place}: its {what}{_VERBS[best['shape']][0]}, {course}, "
        f"an effect of {_effect(fit, best)}{size}. {test}"
    )
    text += _against_sums(table, noun)
    if not fit.diagnostics().converged and fit.settings.chains != 1:
        text += (
            f" The chains are pooled. Every chain alone supports {held_by_every_chain(table):,} "
            f"of the {counted(found, 'finding')}."
        )
    return text


def _against_sums(table: pd.DataFrame, noun: str) -> str:
    """Says which findings go the other way in their summed count, if any do."""
    if "summed_ratio" not in table:
        return ""
    up, down = (table["shape"].isin(x) for x in (("rise", "higher"), ("fall", "lower")))
    opposite = up & (table["summed_ratio"] < 1) | down & (table["summed_ratio"] > 1)
    clearly = up & (table["summed_ratio_high"] < 1) | down & (table["summed_ratio_low"] > 1)
    if not opposite.any():
        return ""
    return (
        f" The summed count goes the other way in {counted(int(opposite.sum()), noun)} found, "
        f"and clearly so in {int(clearly.sum()):,}. A {noun}'s effect is a mean of logs, in which "
        "a faint edge weighs as much as a large bundle, so read Summed ratio for its total."
    )


def hub(answer: Answer) -> str:
    """The region with the most edges found, whose mean need not change."""
    table = answer.tables[REGIONS]
    row = table.loc[table["edges_found"].idxmax()].to_dict()
    if row["edges_found"] < 2:
        return ""
    return (
        f"The region with the most edges found is {REGIONS.place(row, False)}, with "
        f"{row['edges_found']:,}: {row['edges_rising']:,} up and {row['edges_falling']:,} down"
        + (f", and {row['edges_turning']:,} turning." if row["edges_turning"] else ".")
    )


def _permutation_test(answer: Answer, level: Level) -> str:
    table, noun = answer.tables[level], level.noun
    agreeing = table["p_permutation"] <= FDR
    kind = "a difference" if answer.contrast.levels else "a rise or a fall"
    test = f"A permutation test for {kind}, which needs no model, finds "
    test += counted(int(agreeing.sum()), noun) if agreeing.any() else f"no {noun}"
    test += f" at a familywise p of {FDR:g}"
    if agreeing.sum() == 1:
        only = table[agreeing].iloc[0].to_dict()
        place = level.place(only, answer.fit.cohort.directed)
        test += f": {'that ' * (level is not REGIONS)}{place} ({_p(only['p_permutation'])})"
    elif agreeing.any() and answer.found(level):
        test += f", {int((agreeing & table['found']).sum()):,} of them among the findings"
    return f"{test}."
