"""Opening a trait or region table."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from nrr_torch.cohort.labels import is_id_header
from nrr_torch.errors import NrrError
from nrr_torch.io.discover.sources import is_path
from nrr_torch.io.formats import check_file, delimited, excel, is_readable, suffix_of
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.decode import read_lines
from nrr_torch.io.text.find_table import find_table
from nrr_torch.io.text.sheet import Sheet, split_lines
from nrr_torch.io.text.table import Table, from_frame

_UNEVEN_COLUMNS = (
    "The traits must each have one value for each subject, in the same order. Give columns of one "
    "length, or one DataFrame."
)


def open_sheet(path: Path, option: str, reading: Reading) -> Sheet:
    """The cells of a table's file. `option` is the one that picks a workbook's sheet."""
    check_file(path, path.name)
    if suffix_of(path) in excel.SUFFIXES:
        return excel.one_sheet(path, path.name, option, reading)
    if is_readable(path) and suffix_of(path) not in delimited.SUFFIXES:
        raise NrrError(f"{path.name} is not a table. Give CSV, TSV or xlsx, or a DataFrame.")
    return split_lines(read_lines(path, path.name, reading), path.name)


def _as_list(traits: Any) -> list[Any]:
    if traits is None or (isinstance(traits, dict) and not traits):
        return []
    is_several = isinstance(traits, list | tuple) and all(
        is_path(one) or isinstance(one, pd.DataFrame | pd.Series | Mapping) for one in traits
    )
    return list(traits) if is_several else [traits]


def trait_files(traits: Any) -> list[Path]:
    """The files that `traits` names."""
    return [Path(one).expanduser() for one in _as_list(traits) if is_path(one)]


def read_trait_tables(traits: Any, reading: Reading) -> list[Table]:
    """The tables of none, one or several files, DataFrames, or columns by name."""
    given = _as_list(traits)
    places = [f"trait table {number}" for number in range(1, len(given) + 1)]
    if len(given) == 1:
        places = ["the trait table"]
    tables = [_read_table(one, place, reading) for one, place in zip(given, places, strict=True)]
    reading.trait_tables = len(tables)
    reading.trait_rows = max(map(len, tables), default=0)
    options = reading.options
    for name in (options.id_column, options.session_column if options.repeats else None):
        if name is not None and tables and not any(table.has(name) for table in tables):
            tables[0].find(name)  # for its error
    return tables


def _read_table(traits: Any, place: str, reading: Reading) -> Table:
    """One table. A file goes by its own name, and anything else by `place`."""
    if is_path(traits):
        sheet = open_sheet(Path(traits).expanduser(), "traits_sheet", reading)
        id_column = reading.options.id_column
        table = find_table(sheet, reading, lambda name: is_id_header(name) or name == id_column)
        if not table.has_header:
            reading.note("no header was found, so the columns go by number.", table.place)
        return table
    if isinstance(traits, pd.Series):
        traits = traits.to_frame()
    if isinstance(traits, Mapping):
        traits = _from_columns(traits)
    if not isinstance(traits, pd.DataFrame):
        raise NrrError(
            f"The traits are a {type(traits).__name__}. Give a CSV, TSV or xlsx file, a DataFrame, "
            "or columns by name, such as {'age': ages}."
        )
    return from_frame(traits, place)


def _from_columns(traits: Mapping[str, Any]) -> pd.DataFrame:
    indexes = [column.index for column in traits.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise NrrError(_UNEVEN_COLUMNS)
    try:
        columns = {
            name: column.numpy(force=True) if isinstance(column, torch.Tensor) else column
            for name, column in traits.items()
        }
        if any(np.ndim(column) != 1 for column in columns.values()):
            raise NrrError(_UNEVEN_COLUMNS)
        return pd.DataFrame(columns)
    except (TypeError, ValueError) as error:
        raise NrrError(_UNEVEN_COLUMNS) from error
