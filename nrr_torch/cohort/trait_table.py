"""A cohort's traits, as a table with a row for each network."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from nrr_torch.errors import NrrError, check_choice, listing


def trait_table(traits: pd.DataFrame | Mapping[str, Any] | None, subjects: int) -> pd.DataFrame:
    """A copy of the traits as a table, with a row for each network and no label twice."""
    if isinstance(traits, pd.Series):
        traits = traits.to_frame()
    if isinstance(traits, pd.DataFrame):
        table = traits.copy()
    elif traits is None or isinstance(traits, Mapping):
        table = _from_columns(traits or {}, subjects)
    else:
        raise NrrError(
            f"The traits are a {type(traits).__name__}. Give a DataFrame or columns by name, "
            "such as {'age': ages}, or read files with nrr.load."
        )
    if len(table) != subjects:
        raise NrrError(
            f"The trait table has {len(table)} rows, but there are {subjects} networks. "
            "Give one row for each network, in the same order."
        )
    table.columns = pd.Index([str(column) for column in table.columns])
    for kind, labels in (("subject id", table.index), ("trait", table.columns)):
        if labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()].unique())
            raise NrrError(f"The {kind} {repeated} occurs more than once. Give each its own name.")
    return table


def check_repeats(traits: pd.DataFrame, name: str) -> None:
    """Refuse a column `name` that does not say whose every scan is."""
    if not isinstance(name, str):
        raise NrrError(
            f"repeats takes the name of the trait that says whose each scan is, such as "
            f"'subject', not {name!r}."
        )
    check_choice("trait", name, list(traits.columns))
    unowned = traits.index[traits[name].isna()]
    if len(unowned):
        raise NrrError(f"The scan {listing(unowned)} has no {name!r}. Give it one.")


def _from_columns(columns: Mapping[str, Any], subjects: int) -> pd.DataFrame:
    """Columns by name as a table, with the index of any that are Series."""
    ids: pd.Index | None = None
    arrays = {}
    for name, column in columns.items():
        if isinstance(column, pd.Series):
            if ids is not None and not column.index.equals(ids):
                raise NrrError(
                    f"The trait {name!r} lists its subjects differently from the traits before "
                    "it. Give one DataFrame, in the networks' order."
                )
            ids = column.index
        values = column.detach().cpu().numpy() if isinstance(column, Tensor) else column
        if np.shape(values) != (subjects,):
            raise NrrError(
                f"The trait {name!r} has shape {np.shape(values)}, but there are {subjects} "
                "networks. Give one value for each network, in the same order."
            )
        arrays[name] = values
    return pd.DataFrame(arrays, index=pd.RangeIndex(subjects) if ids is None else ids)
