"""AFNI's .netcc and .grid: the regions' names and numbers, then a matrix for each measure."""

import re
from dataclasses import dataclass, field

from nrr_torch.cohort.labels import whole_numbers
from nrr_torch.errors import NrrError
from nrr_torch.io.text.sheet import non_empty, split_lines

_REGION_COUNT = re.compile(r'"?#\W*(\d+)\W+Number of network ROIs', re.I)
_COUNT_WITHIN = 10


@dataclass
class AfniFile:
    """One subject's matrices, still as text."""

    labels: list[str]
    # Each measure keeps its place in the file, after empty lines, so that messages count rightly.
    measures: dict[str, list[str]]


@dataclass
class _Section:
    """A comment, and the lines between it and the next one."""

    title: str
    lines_above: int
    lines: list[str] = field(default_factory=list)

    def has_cells(self) -> bool:
        return any(line.strip(" \t,;|") for line in self.lines)


def split_measures(lines: list[str], place: str) -> AfniFile | None:
    """The regions' labels and each measure's lines, or None if AFNI did not write the file."""
    for start, line in enumerate(lines[:_COUNT_WITHIN]):
        declared = _REGION_COUNT.match(line)
        if declared:
            return _read_sections(_sections(lines, start), int(declared[1]), place)
    return None


def _sections(lines: list[str], start: int) -> list[_Section]:
    """The sections that hold any cells, from the comment on line `start` onwards."""
    sections: list[_Section] = []
    for number, line in enumerate(lines[start:], start + 1):
        if line.lstrip(' "').startswith("#"):
            sections.append(_Section(title=line.strip('#" \t,;|'), lines_above=number))
        else:
            sections[-1].lines.append(line)
    return [section for section in sections if section.has_cells()]


def _read_sections(sections: list[_Section], regions: int, place: str) -> AfniFile:
    """The first section has a row of names, a row of numbers, or both. The rest are matrices."""
    rows = split_lines(sections[0].lines, place).rows if sections else []
    label_rows = [non_empty(cells) for cells in rows if any(cells)]
    matrices = sections[1:]
    if not matrices or len(label_rows) > 2 or any(len(row) != regions for row in label_rows):
        raise NrrError(
            f"{place} declares {regions} regions, but does not go on with their labels and a "
            "matrix, as AFNI's files do. It may be truncated: copy it again."
        )
    # Without a label table, AFNI names each region by its number, as in 001.
    labels = label_rows[-1] if whole_numbers(label_rows[0]) else label_rows[0]
    measures = {matrix.title: [""] * matrix.lines_above + matrix.lines for matrix in matrices}
    return AfniFile(labels, measures)
