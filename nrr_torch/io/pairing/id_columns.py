"""Which columns of a trait table may hold the subjects' ids."""

import re

from nrr_torch.cohort.labels import (
    id_key,
    is_counter,
    is_id_header,
    joined,
    may_be_id_header,
    whole_numbers,
    without_number_breaks,
)
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.numbers import is_missing
from nrr_torch.io.text.sheet import non_empty
from nrr_torch.io.text.table import Table

# No age, score or row number is this large, so such numbers match a file's name for a reason.
_LONG_NUMBER = 10_000
_DATE = re.compile(r"\d+[-/.]\d+[-/.]\d+")


def id_columns(table: Table, reading: Reading) -> list[str]:
    """The columns that look like ids, the likeliest first."""
    asked = reading.options.id_column
    # Of several tables, each may have its own name for it.
    if asked is not None and (table.has(asked) or reading.trait_tables <= 1):
        reading.used.add("id_column")
        return [table.find(asked)]
    filled = [name for name, cells in table.columns.items() if any(cells)]
    named = [name for name in filled if is_id_header(name)]
    others = [name for name in filled if name not in named]
    return named + [name for name in others if _could_be_ids(table, name, has_rival=bool(named))]


def known_ids(table: Table, reading: Reading) -> frozenset[str]:
    """The keys of every cell that may be an id, in each spelling that a file's name may have."""
    keys = set()
    for column in id_columns(table, reading):
        for cell in non_empty(table.columns[column]):
            for spelling in (cell, without_number_breaks(cell)):
                key = id_key(spelling)
                keys.update([key, joined(key)])
    return frozenset(keys)


def _could_be_ids(table: Table, name: str, has_rival: bool) -> bool:
    """Whether a column's values look like ids. A rival is a column whose header says so."""
    cells = [cell for cell in table.columns[name] if not is_missing(cell)]
    distinct = len(set(cells))
    if not cells or distinct < 0.8 * len(cells):
        return False
    if may_be_id_header(name):
        return True
    if not table.is_numeric(name):
        if all(map(_DATE.match, cells)):
            return False
        return distinct > 3 or any(re.search(r"\d", cell) for cell in cells)
    numbers = whole_numbers(cells)
    if numbers is None:
        return False
    has_leading_zeros = any(re.fullmatch(r"0\d+", cell) for cell in cells)
    if has_leading_zeros:
        return True
    if has_rival or not table.is_first_of_several(name):
        return False
    holds_row_names = table.has_header and name in table.unnamed
    return not is_counter(cells) if holds_row_names else min(numbers) >= _LONG_NUMBER
