"""Region tables: spreadsheets, .node files, lookup tables, and lists of names or coordinates."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from nrr_torch.cohort.labels import keys_for, whole_numbers
from nrr_torch.cohort.regions import COORDINATES
from nrr_torch.errors import NrrError, counted
from nrr_torch.io.discover.sources import is_path
from nrr_torch.io.formats import suffix_of
from nrr_torch.io.pairing.atlas import Atlas
from nrr_torch.io.pairing.atlas_image import is_image, read_image, with_coordinates
from nrr_torch.io.pairing.lookup import lookup_table
from nrr_torch.io.pairing.region_columns import is_region_header, make_atlas
from nrr_torch.io.pairing.tables import open_sheet
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.find_table import find_table
from nrr_torch.io.text.numbers import looks_numeric
from nrr_torch.io.text.sheet import SPACES, Sheet
from nrr_torch.io.text.table import Table, from_frame

_FILE_NAME = re.compile(r"\.(csv|tsv|txt|node|xlsx|gz|nii|mgz)$", re.I)
# What pandas and R write above a bare list.
_BARE_HEADERS = (["", "0"], ["", "x"], ["x"])
# The numbers that begin each line of BrainNet's .node file. The label follows them.
_NODE_COLUMNS = (*COORDINATES, "module", "size")
_GIVEN = "the region table"


def region_files(regions: Any) -> list[Path]:
    """The files that `regions` names. A list of texts may instead be the regions' own names."""
    if is_path(regions):
        return [Path(regions).expanduser()]
    if not isinstance(regions, list | tuple) or not all(map(is_path, regions)):
        return []
    if all(isinstance(item, str) and not _FILE_NAME.search(item) for item in regions):
        return []
    return [Path(item).expanduser() for item in regions]


def read_regions(regions: Any, reading: Reading) -> Atlas:
    """The region table of one or more files and atlas images, a DataFrame, or a list of names."""
    paths = region_files(regions)
    if not paths:
        return make_atlas(from_frame(_as_frame(regions), _GIVEN), reading)
    tables = [
        make_atlas(_read_file(path, reading), reading) for path in paths if not is_image(path)
    ]
    images = [read_image(path, reading) for path in paths if is_image(path)]
    if len(images) > 1:
        raise NrrError(f"{images[0].place} and {images[1].place} are both atlas images. Give one.")
    if not tables:
        return images[0]
    atlas, *others = tables
    for other in others:
        atlas = _side_by_side(atlas, other, reading)
    return with_coordinates(atlas, images[0], reading) if images else atlas


def _as_frame(regions: Any) -> pd.DataFrame:
    try:
        if isinstance(regions, Mapping):
            regions = pd.DataFrame(dict(regions))
        elif isinstance(regions, Iterable) and not isinstance(regions, pd.DataFrame):
            regions = pd.DataFrame({"name": [str(name) for name in regions]})
    except (TypeError, ValueError) as error:
        raise NrrError(f"The regions do not form a table ({error}). Give a DataFrame.") from error
    if not isinstance(regions, pd.DataFrame) or regions.empty:
        raise NrrError("Give the regions as a file, a DataFrame or a list of names.")
    return regions


def _read_file(path: Path, reading: Reading) -> Table:
    sheet = open_sheet(path, "regions_sheet", reading)
    if suffix_of(path) == ".node":
        return _node_table(sheet, reading)
    lookup = lookup_table(sheet, reading)
    if lookup is not None:
        return lookup
    first_row = sheet.rows[0]
    last_cell = sheet.rows[-1][-1] if first_row in _BARE_HEADERS else None
    if last_cell is not None and not looks_numeric(last_cell):
        first_row[-1] = "name"
    if sheet.delimiter == SPACES:
        sheet = _with_names_rejoined(sheet)
    return find_table(sheet, reading, is_region_header, header_likely=False)


def _with_names_rejoined(sheet: Sheet) -> Sheet:
    """A sheet that was divided at spaces, with names such as "Left Insula" made whole again."""
    rows = sheet.rows
    # A number may be a name's second word, as in "Area 4".
    has_numbers = any(looks_numeric(cell) for cells in rows for cell in cells[:1] + cells[2:])
    has_header = len(rows[0]) > 1 and all(map(is_region_header, rows[0]))
    if not has_numbers and not has_header:
        return replace(sheet, rows=[[" ".join(cells)] for cells in rows], delimiter="\t")
    if _are_numbered_phrases(rows):
        rejoined = [[number, " ".join(name)] for number, *name in rows]
        return replace(sheet, rows=rejoined, delimiter="\t")
    return sheet


def _are_numbered_phrases(rows: list[list[str]]) -> bool:
    """Whether each row is a number and a name, and the names differ in their count of words."""
    if not all(len(cells) > 1 and whole_numbers(cells[:1]) for cells in rows):
        return False
    most_end_in_words = 2 * sum(looks_numeric(cells[-1]) for cells in rows) < len(rows)
    return most_end_in_words and len(set(map(len, rows))) > 1


def _node_table(sheet: Sheet, reading: Reading) -> Table:
    filled = sheet.filled_rows()
    numbers = len(_NODE_COLUMNS)
    rows = [sheet.rows[row] for row in filled]
    for row, cells in zip(filled, rows, strict=True):
        if len(cells) < numbers or not all(map(looks_numeric, cells[:numbers])):
            raise NrrError(
                f"{sheet.at(row)}, is not `x y z colour size label`, as the lines of a .node file "
                "are. Mend it, or begin it with # if it is a comment."
            )
    columns = {name: [cells[at] for cells in rows] for at, name in enumerate(_NODE_COLUMNS)}
    labels = [" ".join(cells[numbers:]).strip() for cells in rows]
    if any(label not in ("", "-") for label in labels):
        columns["name"] = labels
    reading.note("the colour column was taken as each region's module.", sheet.place)
    row_names = [sheet.row_name(row) for row in filled]
    return Table(sheet.place, columns, row_names, sheet.notation(reading))


def _side_by_side(first: Atlas, second: Atlas, reading: Reading) -> Atlas:
    """Two tables of the same regions as one, such as a file of names and one of coordinates."""
    if len(first.table) != len(second.table):
        first = _regions_alone(first)
        second = _regions_alone(second)
    if len(first.table) != len(second.table):
        raise NrrError(
            f"{first.place} has {counted(len(first.table), 'region')}, but {second.place} has "
            f"{len(second.table)}. Give files with the same regions, in the same order."
        )
    if _disagree(first, second):
        raise NrrError(
            f"{first.place} and {second.place} list different regions, or list them in different "
            "orders. Merge them into one table."
        )
    reading.note(f"The rows of {first.place} and {second.place} were joined by position.")
    table = first.table.join(second.table.drop(columns=first.table.columns, errors="ignore"))
    named = first if first.names() else second
    return Atlas(
        place=f"{first.place} with {second.place}",
        table=table,
        numbers=first.numbers or second.numbers,
        other_numbers=first.other_numbers + second.other_numbers,
        has_coarse_names=named.has_coarse_names,
    )


def _regions_alone(atlas: Atlas) -> Atlas:
    rows = atlas.regions()
    numbers = [atlas.numbers[row] for row in rows] if atlas.numbers else None
    table = atlas.table.iloc[rows].reset_index(drop=True)
    other_numbers = [[numbering[row] for row in rows] for numbering in atlas.other_numbers]
    return replace(atlas, table=table, numbers=numbers, other_numbers=other_numbers)


def _disagree(first: Atlas, second: Atlas) -> bool:
    """Whether both tables have numbers, or both have names, and these differ."""
    if first.numbers and second.numbers and first.numbers != second.numbers:
        return True
    if not first.names() or not second.names():
        return False
    first_keys, second_keys = keys_for(first.names(), second.names())
    return first_keys != second_keys
