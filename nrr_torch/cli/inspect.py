"""`nrr inspect`: what was read, and how."""

import json
import shutil
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

from nrr_torch.cli.inputs import reads_cohort
from nrr_torch.cli.options import DESIGN, explain, takes_fit_options
from nrr_torch.errors import listing, warn

_HEADING_WIDTH = 10
# Where a line that is too long goes on.
_CONTINUED = " " * 12


@reads_cohort
@partial(takes_fit_options, only=DESIGN)
def inspect(
    load_cohort: Callable[[], Any],
    options: dict[str, Any],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
) -> None:
    """Show what is read from the files, and every inference made on the way.

    With --formula, also say what each term would test, without fitting.
    """
    from nrr_torch.cohort.concerns import about_whole_cohort
    from nrr_torch.cohort.describe import describe

    cohort = load_cohort()
    facts = describe(cohort)
    for concern in about_whole_cohort(cohort):
        warn(concern)
    if options:
        from nrr_torch.models import choose_model

        model, reason = choose_model(options, cohort)
        facts |= {"model": model, "model_reason": reason, "design": explain(cohort, options)}
    if as_json:
        print(json.dumps(facts, indent=2, allow_nan=False))
        return
    for heading, lines in _sections(facts).items():
        _print_section(heading, lines)


def _print_section(heading: str, lines: list[str]) -> None:
    """Print some lines, wrapped to the terminal, with the heading beside the first."""
    terminal_width = shutil.get_terminal_size((100, 24)).columns
    width = max(terminal_width - len(_CONTINUED), 40)
    for position, line in enumerate(lines):
        margin = heading if position == 0 else ""
        parts = textwrap.wrap(line, width, break_long_words=False, break_on_hyphens=False)
        print(margin.ljust(_HEADING_WIDTH) + f"\n{_CONTINUED}".join(parts))


def _sections(facts: dict[str, Any]) -> dict[str, list[str]]:
    """The lines under each heading."""
    sections = {}
    networks = f"{facts['subjects']}: {listing(facts['subject_ids'], 4)}"
    repeats = facts["repeats"]
    if repeats:
        sections["Subjects"] = [f"{repeats['subjects']}; scans of each: {_span(repeats['scans'])}"]
        sections["Scans"] = [networks]
    else:
        sections["Subjects"] = [networks]

    sections["Regions"] = [f"{facts['regions']}: {listing(facts['region_names'], 3)}"]
    if facts["groupings"]:
        sections["Regions"].append(f"grouped by {listing(facts['groupings'])}")
    if facts["coordinates"]:
        sections["Regions"].append("with coordinates")
    sections["Atlas fit"] = [_atlas_fit(fit) for fit in facts["atlas_fit"]]

    direction = "directed" if facts["directed"] else "undirected"
    sections["Edges"] = [
        f"{direction}, {facts['family']}, {_span(facts['values'])}",
        f"{facts['pairs']:,} pairs: {facts['never_present']:,} absent in everyone, "
        f"{facts['always_present']:,} present in everyone",
    ]
    if facts["never_observed"]:
        sections["Edges"].append(
            f"{facts['never_observed']:,} of the pairs are left out in everyone"
        )
    density = facts["density"]
    sections["Density"] = [f"{_number(density['mean'])} on average, {_span(density)}"]
    missing = facts["missing"]
    unobserved = f"{missing['edges']:,} edges not observed, in {missing['subjects']} subjects"
    sections["Missing"] = [unobserved if missing["edges"] else "no edges"]

    sections["Traits"] = [_trait(trait) for trait in facts["traits"]] or ["none"]
    unusual = [f"{network['subject']}: {network['reason']}" for network in facts["unusual"]]
    sections["Unusual"] = unusual or ["none"]
    sections["Notes"] = [f"- {note}" for note in facts["notes"]]

    if "design" in facts:
        reason = f", {facts['model_reason']}" if facts["model_reason"] else ""
        sections["Model"] = [facts["model"] + reason]
        sections["Design"] = [f"- {line}" for line in facts["design"]]
    return sections


def _number(value: float | None) -> str:
    if value is None:
        return "unknown"
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def _span(values: dict[str, Any]) -> str:
    return f"from {_number(values['min'])} to {_number(values['max'])}"


def _atlas_fit(fit: dict[str, Any]) -> str:
    """One line about how a column of the region table fits the mean network."""
    line = f"{fit['column']}: rank correlation {fit['correlation']:.2f} with the mean edge"
    strays = [f"{region} ({group})" for region, group in fit["strays"].items()]
    return f"{line}; more tied to another: {listing(strays, 8)}" if strays else line


def _trait(trait: dict[str, Any]) -> str:
    """One line about one column of the traits."""
    if trait["kind"] == "number":
        summary = f"{_span(trait)}, mean {_number(trait['mean'])}"
    elif trait["levels"]:
        summary = ", ".join(f"{level} ({count})" for level, count in trait["levels"].items())
    else:
        summary = f"text, {trait['distinct']} distinct values"
    if trait["missing"]:
        summary += f"; {trait['missing']} missing"
    if trait["likely_codes"]:
        codes = listing(trait["likely_codes"])
        summary += f"; {codes} may stand for a missing value (--missing, or --real)"
    return f"{trait['name']}: {summary}"
