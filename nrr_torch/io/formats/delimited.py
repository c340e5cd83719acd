"""Matrices, edge lists and vectors in delimited text."""

import re
from pathlib import Path

from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Contents, Matrix, dimensions
from nrr_torch.io.formats.choice import choose_names
from nrr_torch.io.options import ChoiceNeeded, pick
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.afni import AfniFile, split_measures
from nrr_torch.io.text.block import find_block
from nrr_torch.io.text.decode import read_lines
from nrr_torch.io.text.matrix import read_block, read_sheet
from nrr_torch.io.text.plain import plain_block
from nrr_torch.io.text.sheet import split_lines

_TABLE_SUFFIXES = ("", ".csv", ".tsv", ".txt", ".dat", ".ssv", ".tab")
_MATRIX_SUFFIXES = (".1d", ".edge", ".netcc", ".grid")
_EDGE_SUFFIXES = (".edgelist", ".edges", ".ncol")
SUFFIXES = _TABLE_SUFFIXES + _MATRIX_SUFFIXES + _EDGE_SUFFIXES
# NetworkX ends each line with {}, {'weight': 2} or {'weight': np.float64(2.0)}.
_NETWORKX_WEIGHT = re.compile(r"\{(?:'weight': (?:np\.\w+\()?([^,(){}]+)\)?)?\}\s*$")


def read(path: Path, place: str, reading: Reading) -> Contents:
    """The networks in a text file."""
    lines = read_lines(path, place, reading)
    afni = split_measures(lines, place)
    if afni is not None:
        return _read_afni(afni, place, reading)
    layout = reading.options.layout
    reading.used.add("layout")
    if layout is None and any(suffix.lower() in _EDGE_SUFFIXES for suffix in path.suffixes):
        layout = "edges"
    if _NETWORKX_WEIGHT.search(lines[0][-100:]):
        lines = [_NETWORKX_WEIGHT.sub(r"\1", line) for line in lines]
        layout = "edges"
    block = plain_block(lines, layout)
    if block is None:
        return read_sheet(split_lines(lines, place), reading, layout)
    return read_block(block, place, reading, layout)


def _read_afni(afni: AfniFile, place: str, reading: Reading) -> Contents:
    """The matrix of the only measure, or of the one that `key` names."""
    names = list(afni.measures)
    chosen = choose_names(names, names, place, reading)
    if len(chosen) > 1:
        raise ChoiceNeeded(f"{place} holds one subject's measures. {pick('key', chosen)}")
    measure = chosen[0]
    lines = afni.measures[measure]
    block = plain_block(lines, "matrix") or find_block(split_lines(lines, place), reading)
    regions = len(afni.labels)
    if block.values.shape != (regions, regions):
        raise NrrError(
            f"{place} declares {regions} regions, but its matrix {measure} is "
            f"{dimensions(block.values.shape)}. It may be truncated: copy it again."
        )
    reading.note(f"read as AFNI's matrix {measure!r}, with its regions' labels.", place)
    return Contents([Matrix(place, block.values, rows=afni.labels, columns=afni.labels)])
