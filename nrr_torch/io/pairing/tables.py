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

_GIVEN = "the trait table"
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


def read_traits(traits: Any, reading: Reading) -> Table:
    """The trait table of a file, a DataFrame, or columns by name."""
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
    return from_frame(traits, _GIVEN)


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
