"""What a study is. Unlike a situation, it has methods and scores of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

Row = dict[str, Any]


class Study(NamedTuple):
    # One case's rows, from its seed and from whether a few sweeps will do.
    trial: Callable[[int, bool], list[Row]]
    seeds: range
    # The tables to print, from the rows of all the cases. Each row has its `seed`.
    report: Callable[[pd.DataFrame], str]


def titled(title: str, table: pd.DataFrame) -> str:
    return f"{title}\n{table.to_string(float_format='{:.4f}'.format, na_rep='-')}"
