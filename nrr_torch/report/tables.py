"""The report's tables, as text for the page."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from textwrap import shorten
from typing import Any, NamedTuple

import pandas as pd

from nrr_torch.cohort.describe import describe
from nrr_torch.cohort.trait import Trait
from nrr_torch.errors import counted, listing
from nrr_torch.report.findings import shape_words
from nrr_torch.report.levels import BLOCKS, EDGES, LEVELS, REGIONS, Answer, Level
from nrr_torch.report.style import Units, effect_span, number
from nrr_torch.report.wording import courses, p_value
from nrr_torch.results.diagnostics import MOST_RHAT
from nrr_torch.results.results import Results, analysis_of, each_contrast

_ENDS = ("source", "target")
_THREE, _WHOLE, _SHARE = "{:.3f}".format, "{:,.0f}".format, "{:.0%}".format
# A heading, the values under it, and how a number is written. None is for text, and `str` for
# text that starts with a number.
Column = tuple[str, pd.Series, Callable[[Any], str] | None]


class Table(NamedTuple):
    headings: list[tuple[str, bool]]  # each with whether its column holds numbers
    rows: list[tuple[str, ...]]
    items: Sequence[int] = ()  # what choosing each row draws, if anything
    total: int = 0  # its rows before any cut


def _table(columns: list[Column]) -> Table:
    def cells(values: pd.Series, write: Callable[[Any], str] | None) -> list[str]:
        if write is None or write is str:
            return [str(value) for value in values]
        return ["n/a" if math.isnan(value) else write(value) for value in values.astype(float)]

    texts = [cells(values, write) for _, values, write in columns]
    headings = [(heading, write is not None) for heading, _, write in columns]
    return Table(headings, list(zip(*texts, strict=True)))


def _probability(value: float) -> str:
    """A share of the draws can be 0, but the probability that it estimates is not."""
    return "<0.001" if value < 0.0005 else _THREE(value)


def _with_interval(rows: pd.DataFrame, name: str, style: str) -> pd.Series:
    parts = rows[[name, f"{name}_low", f"{name}_high"]].to_numpy(float)
    return pd.Series(
        "n/a" if math.isnan(value) else f"{value:{style}} ({low:{style}} to {high:{style}})"
        for value, low, high in parts
    )


def _effect_columns(answer: Answer, rows: pd.DataFrame) -> list[Column]:
    units, contrast = Units.of(answer.fit), answer.contrast
    word = "in" if contrast.levels else "at"
    ends = [f"{'gap ' * bool(contrast.by)}{word} {end}" for end in effect_span(answer.fit)]
    ends = [end[0].upper() + end[1:] for end in ends]
    ratio: list[Column] = [("Ratio", rows["ratio"], "{:.3g}".format)] if "ratio" in rows else []
    if "summed_ratio" in rows:
        ratio.append(("Summed ratio", _with_interval(rows, "summed_ratio", ".2f"), str))
    return [
        ("Finding", rows["shape"].map(shape_words(contrast) | {"none": "no"}), None),
        ("Effect", rows["effect"], units.signed),
        ("95% low", rows["low"], units.signed),
        ("95% high", rows["high"], units.signed),
        (ends[0], rows["at_p10"], units.plain),
        (ends[1], rows["at_p90"], units.plain),
        *ratio,
        ("PEP", rows["pep"], _probability),
        ("q", rows["q"], _probability),
        ("Perm. p", rows["p_permutation"], p_value),
        ("Standardised", _with_interval(rows, "standardised", "+.2f"), str),
    ]


def level_table(answer: Answer, level: Level, most: int) -> Table:
    """Its `most` surest rows. The items are their positions in the level's whole table."""
    whole, directed = answer.tables[level], answer.fit.cohort.directed
    rows, last = whole.head(most), []
    names: list[Column]
    if level is REGIONS:
        up, down = ("higher", "lower") if answer.contrast.levels else ("rising", "falling")
        names = [
            ("Region", rows["name"], None),
            ("Edges found", rows["edges_found"], _WHOLE),
            (up.capitalize(), rows["edges_rising"], _WHOLE),
            (down.capitalize(), rows["edges_falling"], _WHOLE),
        ]
    else:
        noun, suffix = ("Group", "") if level is BLOCKS else ("Region", "_name")
        headings = ("From", "To") if directed else (noun, noun)
        names = [(x, rows[end + suffix], None) for x, end in zip(headings, _ENDS, strict=True)]
    if level is BLOCKS:
        last += [("Edges", rows["pairs"], _WHOLE), ("Grouping", rows["grouping"], None)]
    elif level is EDGES:
        last.append(("Component", rows["component"].where(rows["component"] > 0), _WHOLE))
    if any(course := courses(rows)):
        last.append((f"Along {answer.contrast.trait.name}", pd.Series(course), None))
    table = _table([*names, *_effect_columns(answer, rows), *last])
    return table._replace(items=rows.index.tolist(), total=len(whole))


def subnetwork_table(answer: Answer, most: int) -> Table:
    rows = answer.subnetworks.head(most)
    table = _table(
        [
            ("Component", rows["component"], _WHOLE),
            ("Finding", rows["found"].map({True: "yes", False: "no"}), None),
            ("Direction", rows["direction"].map(shape_words(answer.contrast)), None),
            ("Edges", rows["edges"], _WHOLE),
            ("Regions", rows["regions"], _WHOLE),
            ("Familywise p", rows["p"], p_value),
            ("One-sided p", rows["p_one_sided"], p_value),
            ("Its regions", rows["region_names"].map(partial(shorten, width=400)), None),
        ]
    )
    return table._replace(items=range(len(rows)), total=len(answer.subnetworks))


def contrast_table(fit: Results) -> Table:
    """A row for each contrast, with its counts of findings."""
    each = each_contrast(fit)
    counts: list[Column] = [
        (
            f"{x.noun.capitalize()}s",
            pd.Series([x.table(one)["found"].sum() for one in each]),
            _WHOLE,
        )
        for x in LEVELS
    ]
    names = pd.Series([str(analysis_of(one).contrast) for one in each])
    p = pd.Series([analysis_of(one).omnibus_tests[0].p for one in each])
    return _table([("Contrast", names, None), ("Whole-brain p of its term", p, _THREE), *counts])


def _about_trait(trait: Trait) -> str:
    values = trait.values.numpy()
    if trait.levels:
        sizes = zip(trait.levels, trait.values.long().bincount().tolist(), strict=True)
        return f"{trait.name}: {listing(f'{level} ({size:,})' for level, size in sizes)}"
    return (
        f"{trait.name}: from {number(values.min())} to {number(values.max())}, mean "
        f"{number(values.mean())}, {len(set(values)):,} distinct values"
    )


def check_table(fit: Results) -> Table:
    tables = analysis_of(fit).tables
    checks = tables.brief_checks.astype({"inside": float})
    checks["error"] = (checks["mean"] - checks["observed"]).abs()
    means = checks.groupby(["predictor", "measure"], sort=False)[["inside", "error"]].mean()
    each = {x: means.xs(x).reindex(tables.measures.columns) for x in checks["predictor"].unique()}
    return _table(
        [
            ("Measure", tables.measures.columns.to_series(), None),
            *((f"Subjects inside the interval: {x}", each[x]["inside"], _SHARE) for x in each),
            *((f"Mean absolute error: {x}", each[x]["error"], "{:.4f}".format) for x in each),
        ]
    )


def diagnostic_table(fit: Results) -> Table:
    table = fit.diagnostics().table
    kinds = table.assign(over=table["rhat"] > MOST_RHAT).groupby("kind", sort=False)
    judged = kinds["rhat"].count()
    names = {"log-likelihood": "Log-likelihood", "block": "Block effects", "edge": "Edge effects"}
    return _table(
        [
            ("Quantity", judged.index.to_series().replace(names), None),
            ("Judged", judged, _WHOLE),
            ("Largest R-hat", kinds["rhat"].max(), _THREE),
            (f"R-hat above {MOST_RHAT}", kinds["over"].sum().where(judged > 0), _WHOLE),
            ("Median effective sample size", kinds["ess"].median(), _WHOLE),
            ("Smallest effective sample size", kinds["ess"].min(), _WHOLE),
        ]
    )


def cohort_facts(fit: Results) -> list[tuple[str, list[str]]]:
    """The cohort as it was read: headings, each with its lines."""
    facts, problem = describe(fit.cohort), analysis_of(fit).problem
    regions = [f"{facts['regions']:,}: {listing(facts['region_names'], 3)}"]
    if facts["groupings"]:
        regions.append(f"Grouped by {listing(facts['groupings'])}")
    density, missing = facts["density"], facts["missing"]
    unobserved = ["None"]
    if missing["edges"]:
        unobserved = [
            f"{counted(missing['edges'], 'edge')}, in {counted(missing['subjects'], 'subject')}"
        ]
    held_out = [] if problem.held_out is None else [counted(int(problem.held_out.sum()), "edge")]
    lines = {
        "Networks" if problem.groupings else "Subjects": [f"{facts['subjects']:,}"],
        "Trait": [_about_trait(trait) for trait in problem.design.traits],
        "Adjusted for": [_about_trait(x.trait) for x in problem.design.factors if x.confound],
        "Groups": [f"{each.count:,}, by {each.name}" for each in problem.groupings],
        "Regions": regions,
        "Pairs": [
            f"{facts['pairs']:,}, {'' if fit.cohort.directed else 'un'}directed and "
            f"{facts['family']}: {facts['never_present']:,} "
            f"absent in everyone, {facts['always_present']:,} present in everyone"
        ],
        "Density": [
            f"{density['mean']:.3f} on average, from {density['min']:.3f} to {density['max']:.3f}"
        ],
        "Not observed": unobserved,
        "Held out": held_out,
        "Unusual subjects": [f"{odd['subject']}: {odd['reason']}" for odd in facts["unusual"]]
        or ["None"],
        "How it was read": facts["notes"],
    }
    return [(heading, each) for heading, each in lines.items() if each]
