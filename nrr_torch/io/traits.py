"""The trait table, and which of its columns could hold the subjects' ids."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from nrr_torch.cohort.labels import is_counter, is_id_header, may_be_id_header, whole_numbers
from nrr_torch.errors import NrrError
from nrr_torch.io.reading import Reading
from nrr_torch.io.sources import is_path
from nrr_torch.io.tables import open_sheet
from nrr_torch.io.text.numbers import is_missing
from nrr_torch.io.text.table import Table, from_frame, from_sheet

_GIVEN = "the trait table"
# No age, score or row number is this large, so such numbers match a file's name for a reason.
_LONG_NUMBER = 10_000


def read_traits(traits: Any, reading: Reading) -> Table:
    """The trait table of a file, a DataFrame, or columns by name."""
    if is_path(traits):
        sheet = open_sheet(Path(traits).expanduser(), "traits_sheet", reading)
        wanted = reading.options.id_column
        table = from_sheet(sheet, reading, lambda name: is_id_header(name) or name == wanted)
        if len(table.unnamed) == len(table.columns):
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
    fault = NrrError(
        "The traits must each have one value for each subject, in the same order. Give columns of "
        "one length, or one DataFrame."
    )
    indexes = [column.index for column in traits.values() if isinstance(column, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise fault
    try:
        columns = {
            name: column.numpy(force=True) if isinstance(column, torch.Tensor) else column
            for name, column in traits.items()
        }
        if any(np.ndim(column) != 1 for column in columns.values()):
            raise fault
        return pd.DataFrame(columns)
    except (TypeError, ValueError) as error:
        raise fault from error


def id_columns(table: Table, reading: Reading) -> list[str]:
    """The columns that look like ids, the likeliest first."""
    if reading.options.id_column is not None:
        reading.used.add("id_column")
        return [table.find(reading.options.id_column)]
    filled = [name for name, cells in table.columns.items() if any(cells)]
    named = [name for name in filled if is_id_header(name)]
    return named + [
        name for name in filled if name not in named and _could_be_ids(table, name, bool(named))
    ]


def _could_be_ids(table: Table, name: str, rivalled: bool) -> bool:
    cells = [cell for cell in table.columns[name] if not is_missing(cell)]
    distinct = len(set(cells))
    if not cells or distinct < 0.8 * len(cells):
        return False
    if may_be_id_header(name):
        return True
    if not table.is_numeric(name):
        dates = all(re.match(r"\d+[-/.]\d+[-/.]\d+", cell) for cell in cells)
        return not dates and (distinct > 3 or any(re.search(r"\d", cell) for cell in cells))
    numbers = whole_numbers(cells)
    if numbers is None:
        return False
    if any(cell.startswith("0") and cell.isdigit() and len(cell) > 1 for cell in cells):
        return True
    first = name == next(iter(table.columns)) and len(table.columns) > 1 and not rivalled
    if name in table.unnamed and len(table.unnamed) < len(table.columns):
        return first and not is_counter(cells)
    return first and min(numbers) >= _LONG_NUMBER
