"""A table: named columns of text, from a sheet or from a DataFrame."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from nrr_torch.cohort.labels import is_counter, repeated, words
from nrr_torch.errors import NrrError, listing, unknown
from nrr_torch.io.text.numbers import Notation, is_missing, looks_numeric
from nrr_torch.io.text.tidy import tidy


@dataclass
class Table:
    """Columns of text by name. Types are given later, once the wanted rows are known."""

    place: str
    columns: dict[str, list[str]]
    rows: list[str]  # how a message names each row
    notation: Notation = field(default_factory=Notation)
    unnamed: tuple[str, ...] = ()  # the columns whose names were made up
    frame: pd.DataFrame | None = None  # the source, if that has types of its own

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def has_header(self) -> bool:
        """Whether any column has a name of its own."""
        return len(self.unnamed) < len(self.columns)

    def take(self, rows: list[int]) -> "Table":
        """The table of these rows."""
        return replace(
            self,
            columns={name: [cells[row] for row in rows] for name, cells in self.columns.items()},
            rows=[self.rows[row] for row in rows],
            frame=None if self.frame is None else self.frame.iloc[rows],
        )

    def has(self, name: str) -> bool:
        """Whether it has a column of this name, in any letter case."""
        return words(name) in map(words, self.columns)

    def find(self, name: str) -> str:
        """The column that a user names, in any letter case."""
        if name in self.columns:
            return name
        alike = [column for column in self.columns if words(column) == words(name)]
        if len(alike) != 1:
            raise unknown(f"column of {self.place} named", name, self.columns)
        return alike[0]

    def is_numeric(self, name: str) -> bool:
        """Whether most of a column's values are numbers."""
        present = [cell for cell in self.columns[name] if not is_missing(cell)]
        return 2 * sum(map(looks_numeric, present)) > len(present)

    def is_first_of_several(self, name: str) -> bool:
        """Whether a column comes first, and others follow it."""
        return name == next(iter(self.columns)) and len(self.columns) > 1


def as_text(value: Any) -> str:
    """A value from a worksheet or an array, as a cell."""
    if isinstance(value, bytes):
        value = value.decode("utf-8", "replace")
    if isinstance(value, str):
        return " ".join(tidy(value).split())
    if value is None or pd.isna(value) is True:
        return ""
    return str(value).removesuffix(".0")


def from_frame(frame: pd.DataFrame, place: str) -> Table:
    """The table of a DataFrame. An index that does more than count rows becomes a column."""
    index = frame.index
    frame = frame.reset_index(drop=True).rename(columns=as_text)
    frame.columns = pd.Index([as_text(column) for column in frame.columns])
    unnamed = []
    for level in reversed(range(index.nlevels)):
        name = index.names[level]
        values = index.get_level_values(level)
        if name is None:
            if is_counter([as_text(value) for value in values]):
                continue
            name = "index" if index.nlevels == 1 and "index" not in frame else f"index {level}"
            unnamed.append(name)
        if str(name) not in frame:
            frame.insert(0, str(name), values)
    check_names(list(frame.columns), place)
    columns = {str(name): [as_text(value) for value in cells] for name, cells in frame.items()}
    rows = [f"row {row + 1}" for row in range(len(frame))]
    return Table(place, columns, rows, unnamed=tuple(unnamed), frame=frame)


def check_names(names: list[str], place: str) -> None:
    """Refuse two columns of one name."""
    duplicates = repeated(names)
    if duplicates:
        raise NrrError(
            f"{place} has more than one column named {listing(duplicates)}. Give each column its "
            "own name, in one header row."
        )
