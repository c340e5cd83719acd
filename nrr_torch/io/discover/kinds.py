"""Networks and time series: which files may hold each, and their readers."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from nrr_torch.io.contents import Contents
from nrr_torch.io.formats import is_readable, read_file
from nrr_torch.io.formats.arrays import from_entry
from nrr_torch.io.formats.entries import Entry
from nrr_torch.io.options import Options
from nrr_torch.io.reading import Reading
from nrr_torch.io.series.read import may_hold_series, read_series, series_of

_TABLES = (
    r"readme|licen[cs]e|changes|participants|phenotypes?|covariates|demographics|traits|regions"
    r"|subjects|waytotal|.*_(scans|sessions|events|motion|outliers|coverage|dseg|design)"
)


class Kind(NamedTuple):
    """What the files hold."""

    noun: str
    is_readable: Callable[[Path], bool]
    # The names, without extensions, of the other files that pipelines write beside these.
    companions: re.Pattern[str]
    read_file: Callable[[Path, str, Reading], Contents]
    read_entry: Callable[[Entry, str, Reading], Contents]


_NETWORKS = Kind(
    noun="network",
    is_readable=is_readable,
    companions=re.compile(rf"{_TABLES}|.*_timeseries", re.I),
    read_file=read_file,
    read_entry=from_entry,
)
_SERIES = Kind(
    noun="time series",
    is_readable=may_hold_series,
    companions=re.compile(rf"{_TABLES}|.*_(relmat|conmat|reho|alff|qc)|.*confounds.*", re.I),
    read_file=read_series,
    read_entry=series_of,
)


def kind_of(options: Options) -> Kind:
    """The kind of input that these options are for."""
    return _SERIES if options.connectivity else _NETWORKS
