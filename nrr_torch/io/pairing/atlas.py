"""An atlas's rows, and which of them are regions.

Some are not: the background, and an alias, which repeats a region's number under another name.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import pandas as pd

from nrr_torch.cohort.labels import keys_for
from nrr_torch.errors import listing

_BACKGROUND = re.compile(
    r"^(b'|(ctx|wm)?[\W_]?[lr]h?[\W_])?(background|unknown|clear.?label|\?\?\?)('|\+.*)?$|"
    r"medial.?wall|^\W*background",
    re.I,
)
# These are the background only in a row numbered 0.
_NOTHING = re.compile(
    r"\W*|0|bg|n/?a|nan|no.?label|none|null|void|outside.*|un(lab|def|ass|cl).*", re.I
)


class Views(NamedTuple):
    """The rows of an atlas that a matrix may have, from the most to the fewest."""

    every_row: list[int]
    without_aliases: list[int]
    # Also without what is outside the brain. A medial wall keeps its place.
    regions: list[int]
    without_any_background: list[int]


def first_rows(numbers: Iterable[int]) -> dict[int, int]:
    """The first row that has each number, in the rows' order."""
    rows: dict[int, int] = {}
    for row, number in enumerate(numbers):
        rows.setdefault(number, row)
    return rows


@dataclass
class Atlas:
    """The rows that a user gave for the regions, not yet paired with the networks' regions."""

    place: str
    table: pd.DataFrame
    numbers: list[int] | None = None  # each row's region number, if the table says
    # Any other columns that number the regions, as AAL has both positions and codes.
    other_numbers: list[list[int]] = field(default_factory=list)
    has_coarse_names: bool = False  # they are those of larger areas, so many repeat

    def numbered_like(self, wanted: Iterable[int]) -> "Atlas":
        """The atlas under the first of its numberings that has all of these, if one has."""
        needed = set(wanted)
        for numbers in (self.numbers or [], *self.other_numbers):
            if numbers and needed <= set(numbers):
                return replace(self, numbers=numbers)
        return self

    def names(self) -> list[str]:
        """Each row's name, or none if the table has no names."""
        return self.table["name"].tolist() if "name" in self.table else []

    def list_rows(self, rows: list[int]) -> str:
        """These rows as a message lists them."""
        names = self.names()
        return listing(names[row] if names else f"row {row + 1}" for row in rows)

    def row_of_number(self) -> dict[int, int]:
        """Each region number's row, which is not an alias's."""
        return first_rows(self.numbers or ())

    def backgrounds(self) -> list[int]:
        """The rows that stand for what lies in no region, as their names show."""
        numbered_zero = [row for row, number in enumerate(self.numbers or ()) if number == 0]
        return [
            row
            for row, name in enumerate(self.names())
            if _BACKGROUND.search(name) or (row in numbered_zero and _NOTHING.fullmatch(name))
        ]

    @property
    def background(self) -> int | None:
        """The lowest number of a background row."""
        if not self.numbers:
            return None
        return min((self.numbers[row] for row in self.backgrounds()), default=None)

    def views(self) -> Views:
        """Each choice of rows that a matrix may have."""
        every_row = list(range(len(self.table)))
        backgrounds = self.backgrounds()
        row_of_number = self.row_of_number()
        without_aliases = list(row_of_number.values()) or every_row
        # What is outside the brain comes first or last, or has the number 0.
        usual_rows = (0, every_row[-1], row_of_number.get(0))
        outside = next((row for row in backgrounds if row in usual_rows), None)
        return Views(
            every_row=every_row,
            without_aliases=without_aliases,
            regions=[row for row in without_aliases if row != outside],
            without_any_background=[row for row in without_aliases if row not in backgrounds],
        )

    def view_of(self, count: int) -> list[int] | None:
        """The choice of rows that has this many, if one has."""
        return next((rows for rows in self.views() if len(rows) == count), None)

    def regions(self) -> list[int]:
        """The rows without aliases and the background. A medial wall keeps its place."""
        return self.views().regions

    def column_naming(self, labels: list[str]) -> list[str] | None:
        """The cells of the column that holds the most of these labels, if any holds one."""
        best = None
        most_shared = 0
        for _, column in self.table.items():
            if pd.api.types.is_numeric_dtype(column):
                continue
            cells = [str(cell) for cell in column]
            label_keys, cell_keys = keys_for(labels, cells)
            shared = len(set(label_keys) & set(cell_keys))
            if shared > most_shared:
                best = cells
                most_shared = shared
        return best
