"""The report's tables, as text for the page."""

import math
from collections.abc import Callable, Iterable, Sequence
from textwrap import shorten
from typing import NamedTuple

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

_THREE_DECIMALS = "{:.3f}".format
_WHOLE = "{:,.0f}".format
_PERCENT = "{:.0%}".format


class Column(NamedTuple):
    heading: str
    cells: list[str]
    numeric: bool  # it is then set to the right, and sorted by value


class Table(NamedTuple):
    """What the `table` macro of templates/parts.html draws."""

    headings: list[tuple[str, bool]]  # each with whether its column is numeric
    rows: list[tuple[str, ...]]
    items: Sequence[int] = ()  # what choosing each row draws, if anything
    total: int = 0  # its rows before any cut

    @classmethod
    def of(cls, columns: list[Column], items: Sequence[int] = (), total: int = 0) -> "Table":
        headings = [(column.heading, column.numeric) for column in columns]
        rows = list(zip(*(column.cells for column in columns), strict=True))
        return cls(headings, rows, items, total)


def _text(heading: str, values: Iterable[object]) -> Column:
    return Column(heading, [str(value) for value in values], numeric=False)


def _numbers(heading: str, values: pd.Series, write: Callable[[float], str]) -> Column:
    cells = ["n/a" if math.isnan(value) else write(value) for value in values.astype(float)]
    return Column(heading, cells, numeric=True)


def plain_table(frame: pd.DataFrame) -> Table:
    """A DataFrame's columns as they are, with fractions to three digits."""
    columns = []
    for heading, values in frame.items():
        if pd.api.types.is_float_dtype(values):
            largest = values.abs().max()
            write = _THREE_DECIMALS if 0.001 <= largest < 10 else "{:.3g}".format
            write = _WHOLE if largest >= 100 else write
            columns.append(_numbers(str(heading), values, write))
        elif pd.api.types.is_integer_dtype(values):
            columns.append(_numbers(str(heading), values, _WHOLE))
        else:
            columns.append(_text(str(heading), values))
    return Table.of(columns)


def _with_interval(heading: str, rows: pd.DataFrame, name: str, style: str) -> Column:
    """A column of estimates, each followed by its interval from the `_low` and `_high` columns."""
    cells = [
        "n/a" if math.isnan(value) else f"{value:{style}} ({low:{style}} to {high:{style}})"
        for value, low, high in rows[[name, f"{name}_low", f"{name}_high"]].to_numpy(float)
    ]
    return Column(heading, cells, numeric=True)


def _probability(value: float) -> str:
    """A share of the draws can be 0, but the probability that it estimates is not."""
    return "<0.001" if value < 0.0005 else _THREE_DECIMALS(value)


def level_table(answer: Answer, level: Level, most: int) -> Table:
    """A level's `most` surest rows. The items are their positions in the level's whole table."""
    rows = answer.tables[level].head(most)
    columns = _name_columns(answer, level, rows) + _effect_columns(answer, rows)
    if level is BLOCKS:
        columns.append(_numbers("Edges", rows["pairs"], _WHOLE))
        columns.append(_text("Grouping", rows["grouping"]))
    elif level is EDGES:
        components = rows["component"].where(rows["component"] > 0)
        columns.append(_numbers("Component", components, _WHOLE))
    row_courses = courses(rows)
    if any(row_courses):
        columns.append(_text(f"Along {answer.contrast.trait.name}", row_courses))
    return Table.of(columns, items=rows.index.tolist(), total=len(answer.tables[level]))


def _name_columns(answer: Answer, level: Level, rows: pd.DataFrame) -> list[Column]:
    """The columns that say what each row is. A region also has the counts of its edges."""
    directed = answer.fit.cohort.directed
    if level is REGIONS:
        up, down = ("Higher", "Lower") if answer.contrast.levels else ("Rising", "Falling")
        return [
            _text("Region", rows["name"]),
            _numbers("Edges found", rows["edges_found"], _WHOLE),
            _numbers(up, rows["edges_rising"], _WHOLE),
            _numbers(down, rows["edges_falling"], _WHOLE),
        ]
    if level is BLOCKS:
        return [
            _text("From" if directed else "Group", rows["source"]),
            _text("To" if directed else "Group", rows["target"]),
        ]
    return [
        _text("From" if directed else "Region", rows["source_name"]),
        _text("To" if directed else "Region", rows["target_name"]),
    ]


def _effect_columns(answer: Answer, rows: pd.DataFrame) -> list[Column]:
    """The columns that every level has."""
    contrast = answer.contrast
    units = Units.of(answer.fit)
    preposition = "in" if contrast.levels else "at"
    at = f"Gap {preposition}" if contrast.by else preposition.capitalize()
    first, last = effect_span(answer.fit)
    columns = [
        _text("Finding", rows["shape"].map(shape_words(contrast) | {"none": "no"})),
        _numbers("Effect", rows["effect"], units.signed),
        _numbers("95% low", rows["low"], units.signed),
        _numbers("95% high", rows["high"], units.signed),
        _numbers(f"{at} {first}", rows["at_p10"], units.plain),
        _numbers(f"{at} {last}", rows["at_p90"], units.plain),
    ]
    if "ratio" in rows:
        columns.append(_numbers("Ratio", rows["ratio"], "{:.3g}".format))
    if "summed_ratio" in rows:
        columns.append(_with_interval("Summed ratio", rows, "summed_ratio", ".2f"))
    columns += [
        _numbers("PEP", rows["pep"], _probability),
        _numbers("q", rows["q"], _probability),
        _numbers("Perm. p", rows["p_permutation"], p_value),
        _with_interval("Standardised", rows, "standardised", "+.2f"),
    ]
    return columns


def subnetwork_table(answer: Answer, most: int) -> Table:
    """The `most` largest components."""
    rows = answer.subnetworks.head(most)
    columns = [
        _numbers("Component", rows["component"], _WHOLE),
        _text("Finding", rows["found"].map({True: "yes", False: "no"})),
        _text("Direction", rows["direction"].map(shape_words(answer.contrast))),
        _numbers("Edges", rows["edges"], _WHOLE),
        _numbers("Regions", rows["regions"], _WHOLE),
        _numbers("Familywise p", rows["p"], p_value),
        _numbers("One-sided p", rows["p_one_sided"], p_value),
        _text("Its regions", [shorten(names, width=400) for names in rows["region_names"]]),
    ]
    return Table.of(columns, items=range(len(rows)), total=len(answer.subnetworks))


def contrast_table(fit: Results) -> Table:
    """A row for each contrast, with its counts of findings."""
    analysis = analysis_of(fit)
    p = pd.Series([analysis.tables.omnibus(contrast.name).p for contrast in analysis.contrasts])
    columns = [
        _text("Contrast", analysis.contrasts),
        _numbers("Whole-brain p of its term", p, _THREE_DECIMALS),
    ]
    for level in LEVELS:
        found = [level.table(narrowed)["found"].sum() for narrowed in each_contrast(fit)]
        columns.append(_numbers(f"{level.noun.capitalize()}s", pd.Series(found), _WHOLE))
    return Table.of(columns)


def check_table(fit: Results) -> Table:
    """A row for each network measure, with how well each predictor reproduces it."""
    tables = analysis_of(fit).tables
    measures = tables.measures.columns
    checks = tables.brief_checks.astype({"inside": float})
    checks["error"] = (checks["mean"] - checks["observed"]).abs()
    coverages = []
    errors = []
    for predictor, rows in checks.groupby("predictor", sort=False):
        means = rows.groupby("measure")[["inside", "error"]].mean().reindex(measures)
        coverages.append(
            _numbers(f"Subjects inside the interval: {predictor}", means["inside"], _PERCENT)
        )
        errors.append(
            _numbers(f"Mean absolute error: {predictor}", means["error"], "{:.4f}".format)
        )
    return Table.of([_text("Measure", measures), *coverages, *errors])


def diagnostic_table(fit: Results) -> Table:
    """A row for each kind of quantity on which the chains are judged."""
    table = fit.diagnostics().table
    by_kind = table.assign(over=table["rhat"] > MOST_RHAT).groupby("kind", sort=False)
    judged = by_kind["rhat"].count()
    names = {"log-likelihood": "Log-likelihood", "block": "Block effects", "edge": "Edge effects"}
    columns = [
        _text("Quantity", [names[kind] for kind in judged.index]),
        _numbers("Judged", judged, _WHOLE),
        _numbers("Largest R-hat", by_kind["rhat"].max(), _THREE_DECIMALS),
        _numbers(f"R-hat above {MOST_RHAT}", by_kind["over"].sum().where(judged > 0), _WHOLE),
        _numbers("Median effective sample size", by_kind["ess"].median(), _WHOLE),
        _numbers("Smallest effective sample size", by_kind["ess"].min(), _WHOLE),
    ]
    return Table.of(columns)


def cohort_facts(fit: Results) -> list[tuple[str, list[str]]]:
    """The cohort as it was read: headings, each with its lines."""
    facts = describe(fit.cohort)
    problem = analysis_of(fit).problem
    confounds = [factor.trait for factor in problem.design.factors if factor.confound]

    regions = [f"{facts['regions']:,}: {listing(facts['region_names'], 3)}"]
    if facts["groupings"]:
        regions.append(f"Grouped by {listing(facts['groupings'])}")
    direction = "directed" if fit.cohort.directed else "undirected"
    pairs = (
        f"{facts['pairs']:,}, {direction} and {facts['family']}: {facts['never_present']:,} "
        f"absent in everyone, {facts['always_present']:,} present in everyone"
    )
    density = "{mean:.3f} on average, from {min:.3f} to {max:.3f}".format_map(facts["density"])
    missing = facts["missing"]
    unobserved = (
        f"{counted(missing['edges'], 'edge')}, in {counted(missing['subjects'], 'subject')}"
    )
    held_out = [] if problem.held_out is None else [counted(int(problem.held_out.sum()), "edge")]
    unusual = [f"{entry['subject']}: {entry['reason']}" for entry in facts["unusual"]]

    entries = {
        "Networks" if problem.groupings else "Subjects": [f"{facts['subjects']:,}"],
        "Trait": [_about_trait(trait) for trait in problem.design.traits],
        "Adjusted for": [_about_trait(trait) for trait in confounds],
        "Groups": [f"{grouping.count:,}, by {grouping.name}" for grouping in problem.groupings],
        "Regions": regions,
        "Pairs": [pairs],
        "Density": [density],
        "Not observed": [unobserved if missing["edges"] else "None"],
        "Held out": held_out,
        "Unusual subjects": unusual or ["None"],
        "How it was read": facts["notes"],
    }
    return [(heading, lines) for heading, lines in entries.items() if lines]


def _about_trait(trait: Trait) -> str:
    if trait.levels:
        sizes = zip(trait.levels, trait.values.long().bincount().tolist(), strict=True)
        return f"{trait.name}: {listing(f'{level} ({size:,})' for level, size in sizes)}"
    values = trait.values.numpy()
    return (
        f"{trait.name}: from {number(values.min())} to {number(values.max())}, mean "
        f"{number(values.mean())}, {len(set(values)):,} distinct values"
    )
