"""`load`: from files to a cohort."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from nrr_torch.cohort.cohort import Cohort, adopt
from nrr_torch.cohort.empty_regions import blank_empty_regions, empty_regions_note
from nrr_torch.cohort.missing import as_numbers
from nrr_torch.cohort.regions import region_table
from nrr_torch.cohort.replication import repeated_subjects, repeats_note
from nrr_torch.errors import NrrError, warn
from nrr_torch.io.discover.sources import open_source
from nrr_torch.io.networks.binarize import binarize
from nrr_torch.io.networks.codes import blank_codes
from nrr_torch.io.networks.direction import resolve_direction
from nrr_torch.io.networks.stack import stack_networks
from nrr_torch.io.networks.weights import keep_strongest, normalise_networks
from nrr_torch.io.options import MissingCode, Options, flag
from nrr_torch.io.pairing.id_columns import known_ids
from nrr_torch.io.pairing.region_tables import read_regions, region_files
from nrr_torch.io.pairing.regions import pair_regions
from nrr_torch.io.pairing.repeats import SUBJECT, pair_scans
from nrr_torch.io.pairing.subjects import pair_subjects
from nrr_torch.io.pairing.tables import read_trait_tables, trait_files
from nrr_torch.io.reading import Reading
from nrr_torch.io.series.connect import Connector
from nrr_torch.io.text.table import as_text

# These apply to any input, or only where a file leaves a doubt.
_ALWAYS_USED = (
    *("directed", "family", "exclude", "transpose", "symmetrize", "threshold", "density"),
    *("encoding", "decimal", "omitted", "shared_labels", "repeats", "missing", "real"),
    *("connectivity", "normalise", "keep"),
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
    connectivity: str | None = None,
    time_axis: str | None = None,
    normalise: str | None = None,
    keep: float | None = None,
) -> Cohort:
    """Read a cohort from files as pipelines and spreadsheets write them.

    Start with the first three arguments. Where the files can be read in more than one way, an
    `NrrError` lists the choices and the keyword that picks one. Every inference is recorded in
    the cohort's `notes`, and those that need care are also issued as an `NrrWarning`.

    Args:
        networks: a file, a folder, a glob, a BIDS tree or a list of these; or an array, a dict
            of matrices by subject id, or any object that `Cohort` takes.
        traits: a CSV, TSV or xlsx file, a DataFrame, or columns by name. A list of these is
            joined by id, and by session where they have one.
        regions: a table, a BrainNet .node file, an atlas image, a list of such files, or the
            regions' names.
        directed: keep the two directions of each pair apart. Rows are sources.
        family: "binary", "count" or "continuous". Inferred when left out.
        threshold: make edges binary, present where the weight is above this.
        density: make edges binary, keeping this share of each subject's strongest pairs.
        symmetrize: combine the two directions by "mean", "max", "min" or "sum", or by "abs",
            the mean of their absolute values. "lower" and "upper" keep one triangle.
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
        id_pattern: a regular expression whose first group is the id in a file's path. Its named
            groups become traits, and with `repeats` they tell a subject's scans apart.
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
        connectivity: the files are time series, and each edge is their "correlation" or their
            "partial correlation". The traits gain each scan's number of `frames`.
        time_axis: whether the frames of a time series are its "rows" or its "columns".
        normalise: divide each network by its own "total", or subtract its own "mean".
        keep: analyse only this share of the pairs: those with the largest mean in the cohort.
            They keep their weights, and the rest are unobserved.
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
    cohort.preparation = tuple(reading.preparation)
    cohort.notes[:0] = reading.notes()
    for note in reading.notes(warnings_only=True):
        warn(note)
    owners = None if cohort.repeats else repeated_subjects(cohort.traits)
    # A column of subjects can be a fit's group, but subjects that are only in the ids cannot.
    if owners is not None and owners.name is None:
        warn(repeats_note(owners))
    return cohort


def _read_cohort(networks: Any, traits: Any, regions: Any, reading: Reading) -> Cohort:
    """The stages of a load, in order."""
    # The tables come first, since the trait table's ids help to find those in the files' names.
    tables = read_trait_tables(traits, reading)
    atlas = None if regions is None else read_regions(regions, reading)
    reading.known_ids = frozenset().union(*(known_ids(table, reading) for table in tables))
    source = open_source(networks, [*region_files(regions), *trait_files(traits)], reading)

    options = reading.options
    pair = pair_scans if options.repeats else pair_subjects
    kept, trait_table = pair(source, tables, reading)
    has_repeats = options.repeats and not trait_table[SUBJECT].is_unique

    if options.connectivity:
        connector = Connector(source.read, kept, atlas, reading)
        stack = stack_networks(map(connector.network, kept), len(kept), atlas, reading)
        trait_table = _with_frames(trait_table, connector.frames, reading)
    else:
        stack = stack_networks(map(source.read, kept), len(kept), atlas, reading)
        blank_codes(stack.values, reading)
    paired_regions = pair_regions(stack.labels, stack.values, atlas, reading)
    if options.omitted != "absent" and not options.connectivity:
        _blank_empty_regions(stack.values, trait_table, paired_regions, reading)

    directed = resolve_direction(stack, reading)
    if options.normalise:
        normalise_networks(stack, reading)
    if options.keep is not None:
        keep_strongest(stack.values, directed, reading)
    if options.binarize:
        binarize(stack.values, directed, reading)
    family = "binary" if options.binarize else options.family
    subject_column = SUBJECT if has_repeats else None
    return adopt(stack.values, trait_table, paired_regions, directed, family, subject_column)


def _with_frames(traits: pd.DataFrame, frames: list[int], reading: Reading) -> pd.DataFrame:
    name = "frames_used" if "frames" in traits else "frames"
    reading.note(f"The trait {name!r} counts each scan's frames: {min(frames)} to {max(frames)}.")
    return traits.assign(**{name: frames})


def _blank_empty_regions(
    stack: np.ndarray, traits: pd.DataFrame, regions: pd.DataFrame | None, reading: Reading
) -> None:
    empty = blank_empty_regions(stack)
    if empty.any():
        names = region_table(regions, stack.shape[-1])["name"]
        reading.note(empty_regions_note(empty, list(traits.index), list(names)), warn=True)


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
