"""`load`: from files to a cohort."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from pathlib import Path
from typing import Any

from nrr_torch.cohort.cohort import Cohort, adopt
from nrr_torch.cohort.missing import as_numbers
from nrr_torch.errors import NrrError, warn
from nrr_torch.io.discover.sources import is_path, open_source
from nrr_torch.io.networks.binarize import binarize
from nrr_torch.io.networks.codes import blank_codes
from nrr_torch.io.networks.direction import resolve_direction
from nrr_torch.io.networks.stack import stack_networks
from nrr_torch.io.options import MissingCode, Options, flag
from nrr_torch.io.pairing.id_columns import known_ids
from nrr_torch.io.pairing.region_tables import read_regions, region_files
from nrr_torch.io.pairing.regions import pair_regions
from nrr_torch.io.pairing.repeats import SUBJECT, pair_scans
from nrr_torch.io.pairing.subjects import pair_subjects
from nrr_torch.io.pairing.tables import read_traits
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.table import as_text

# These apply to any input, or only where a file leaves a doubt.
_ALWAYS_USED = (
    *("directed", "family", "exclude", "transpose", "symmetrize", "threshold", "density"),
    *("encoding", "decimal", "omitted", "shared_labels", "repeats", "missing", "real"),
)


def load(
    networks: Any,
    traits: Any = None,
    regions: Any = None,
    *,
    directed: bool | None = None,
    family: str | None = None,
    threshold: float | None = None,
    density: float | None = None,
    symmetrize: str | None = None,
    transpose: bool = False,
    shared_labels: bool = False,
    omitted: str | None = None,
    match: str | Sequence[str] | None = None,
    exclude: str | Sequence[str] | None = None,
    repeats: bool = False,
    missing: Any = None,
    real: float | Sequence[float] | None = None,
    session_column: str | None = None,
    id_column: str | None = None,
    id_pattern: str | None = None,
    by_position: bool = False,
    regions_by_position: bool = False,
    key: str | None = None,
    weight: str | None = None,
    layout: str | None = None,
    vector_order: str | None = None,
    subject_axis: str | None = None,
    first_region: int | None = None,
    traits_sheet: str | None = None,
    regions_sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Cohort:
    """Read a cohort from files as pipelines and spreadsheets write them.

    Start with the first three arguments. Where the files can be read in more than one way, an
    `NrrError` lists the choices and the keyword that picks one. Every inference is recorded in
    the cohort's `notes`, and those that need care are also issued as an `NrrWarning`.

    Args:
        networks: a file, a folder, a glob, a BIDS tree or a list of these; or an array, a dict
            of matrices by subject id, or any object that `Cohort` takes.
        traits: a CSV, TSV or xlsx file, a DataFrame, or columns by name.
        regions: the same, a BrainNet .node file, a list of such files, or the regions' names.
        directed: keep the two directions of each pair apart. Rows are sources.
        family: "binary", "count" or "continuous". Inferred when left out.
        threshold: make edges binary, present where the weight is above this.
        density: make edges binary, keeping this share of each subject's strongest pairs.
        symmetrize: combine the two directions by "mean", "max", "min" or "sum".
        transpose: rows are targets. This implies `directed`.
        shared_labels: keep only the labels that a matrix has among both its rows and columns.
        omitted: whether an empty cell or an unlisted edge is "absent" or "unobserved".
        match: keep the files whose paths hold each of these texts, such as "ses-1".
        exclude: the ids of subjects, or the names of scans, to leave out.
        repeats: keep every scan of each subject. The cohort then has a row for each scan, and
            its traits a column `subject`, which a fit takes as its `group`.
        missing: codes for a missing trait value, such as [-9999, "refused"], or a dict of them
            by column.
        real: trait values such as 999 that look like such codes, but are real.
        session_column: with `repeats`, the trait table's column of sessions.
        id_column: the trait table's column of subject ids.
        id_pattern: a regular expression whose first group is the id in a file's path. With
            `repeats`, its named groups, such as `session`, tell a subject's scans apart.
        by_position: the trait table's rows are in the networks' order.
        regions_by_position: the region table's rows are in the networks' order.
        key: the variable or sheet that holds the networks. With "*", each match is a subject.
        weight: the column or attribute that holds the edges' weights.
        layout: a text file or sheet is a "matrix" of numbers alone, a matrix "labelled" by
            numbers, or a list of "edges".
        vector_order: each network is a vector of its "lower" or "upper" triangle, row by row;
            "lower-diagonal" and "upper-diagonal" include the diagonal, and "full" is the whole
            matrix.
        subject_axis: whether an array has the subjects on its "first" or "last" axis.
        first_region: whether edge lists count regions from 0 or from 1.
        traits_sheet: the sheet of a workbook that holds the traits.
        regions_sheet: the sheet of a workbook that holds the regions.
        encoding: the encoding of text that is not UTF-8, UTF-16 or UTF-32, such as "cp1252".
        decimal: "point" or "comma", for files whose numbers do not show which.
    """
    # Each keyword is a field of Options, under the same name.
    arguments = dict(locals())
    keywords = {option.name: arguments[option.name] for option in fields(Options)}
    keywords["match"] = _as_texts(match)
    keywords["exclude"] = _as_texts(exclude)
    keywords["missing"] = _as_codes(missing)
    keywords["real"] = as_numbers(real, "real")
    reading = Reading(Options(**keywords))

    cohort = _read_cohort(networks, traits, regions, reading)
    _note_unused_options(reading)
    cohort.real = reading.options.real
    cohort.notes[:0] = reading.notes()
    for note in reading.notes(warnings_only=True):
        warn(note)
    return cohort


def _read_cohort(networks: Any, traits: Any, regions: Any, reading: Reading) -> Cohort:
    """The stages of a load, in order."""
    # The tables come first, since the trait table's ids help to find those in the files' names.
    has_traits = traits is not None and not (isinstance(traits, dict) and not traits)
    table = read_traits(traits, reading) if has_traits else None
    atlas = None if regions is None else read_regions(regions, reading)
    if table is not None:
        reading.known_ids = known_ids(table, reading)

    table_files = region_files(regions)
    if is_path(traits):
        table_files.append(Path(traits).expanduser())
    source = open_source(networks, table_files, reading)

    subject_column = None
    if reading.options.repeats:
        kept, trait_table = pair_scans(source, table, reading)
        if not trait_table[SUBJECT].is_unique:
            subject_column = SUBJECT
    else:
        kept, trait_table = pair_subjects(source, table, reading)

    stack = stack_networks(map(source.read, kept), len(kept), atlas, reading)
    blank_codes(stack.values, reading)
    region_table = pair_regions(stack.labels, stack.values, atlas, reading)
    directed = resolve_direction(stack, reading)
    family = reading.options.family
    if reading.options.binarize:
        binarize(stack.values, directed, reading)
        family = "binary"
    return adopt(stack.values, trait_table, region_table, directed, family, subject_column)


def _note_unused_options(reading: Reading) -> None:
    for option in fields(Options):
        value = getattr(reading.options, option.name)
        was_used = option.name in _ALWAYS_USED or option.name in reading.used
        if value != option.default and not was_used:
            shown = value[0] if isinstance(value, tuple) else value
            reading.note(f"{flag(option.name, shown)} had no use with this input.", warn=True)


def _as_texts(given: Any) -> tuple[str, ...]:
    """None, one value or several, as a tuple of text."""
    if given is None:
        return ()
    return (str(given),) if isinstance(given, str | int) else tuple(map(str, given))


def _as_codes(missing: Any) -> tuple[MissingCode, ...]:
    """None, one code, several, or a dict of these by column, as a tuple of codes."""
    by_column = missing if isinstance(missing, Mapping) else {None: missing}
    declared = []
    for column, codes in by_column.items():
        if codes is None:
            continue
        if isinstance(codes, str) or not isinstance(codes, Iterable):
            codes = [codes]
        for code in codes:
            if isinstance(code, bool) or not isinstance(code, str | Real):
                raise NrrError(f"missing takes numbers or words, such as [-9999], not {code!r}.")
            declared.append(MissingCode(None if column is None else str(column), as_text(code)))
    return tuple(declared)
