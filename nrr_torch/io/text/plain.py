"""The files that programs write, read at NumPy's speed. Anything else is left to `find_block`."""

import re

import numpy as np

from nrr_torch.cohort.labels import is_counter
from nrr_torch.io.text.block import Block
from nrr_torch.io.text.edges import could_be_edges
from nrr_torch.io.text.numbers import is_missing, looks_numeric, may_group_thousands
from nrr_torch.io.text.sheet import SPACES, find_delimiter, is_content, is_total
from nrr_torch.io.text.wide import is_wide


def plain_block(lines: list[str], layout: str | None) -> Block | None:
    """Numbers alone, or a square matrix under a header or with the same labels on both sides.

    None for any other file.
    """
    start = next((row for row, line in enumerate(lines) if is_content(line)), None)
    if start is None:
        return None
    if start > 0 and "source" in lines[start - 1].lower():
        return None  # an edge list with its header in a comment
    lines = [line for line in lines[start:] if line]
    delimiter = find_delimiter(lines)
    separator = None if delimiter == SPACES else delimiter
    first_row = [cell.strip(' "') for cell in lines[0].split(separator)]
    corner, *labels = first_row or [""]
    if looks_numeric(corner) or (corner and is_missing(corner)):
        return _numbers_alone(lines, separator)
    if layout is not None or not _are_plain_labels(labels):
        return None
    body = lines[1:]
    if corner and len(body) == len(first_row) and not is_counter(labels):
        return _under_header(first_row, body, separator)
    return _with_row_labels(labels, body, separator)


def _are_plain_labels(labels: list[str]) -> bool:
    """Whether there are several labels, which are all names or only count."""
    if len(labels) < 4 or any(map(is_total, labels)) or any(map(is_missing, labels)):
        return False
    return is_counter(labels) or not any(map(looks_numeric, labels))


def _numbers_alone(lines: list[str], separator: str | None) -> Block | None:
    values = parse_numbers(lines, separator)
    if values is None:
        return None
    height, width = values.shape
    # The full reader can name the line on which an edge list goes wrong.
    if width <= 3 < height and not could_be_edges(values):
        return None
    return Block(values)


def _under_header(header: list[str], body: list[str], separator: str | None) -> Block | None:
    values = parse_numbers(body, separator)
    labels = _single_spaced(header)
    # A table of up to 12 columns may be an edge list.
    if values is None or values.shape[1] != len(labels) or len(labels) <= 12:
        return None
    if is_wide(labels, row_labels=[], rows=len(labels)):
        return None
    return Block(values, columns=labels)


def _with_row_labels(labels: list[str], body: list[str], separator: str | None) -> Block | None:
    split_rows = [line.split(separator, 1) for line in body]
    if any(len(parts) < 2 for parts in split_rows):
        return None
    if [label.strip(' "') for label, _ in split_rows] != labels:
        return None
    values = parse_numbers([numbers for _, numbers in split_rows], separator)
    if values is None or values.shape != (len(labels), len(labels)):
        return None
    labels = _single_spaced(labels)
    return Block(values, rows=labels, columns=labels)


def _single_spaced(labels: list[str]) -> list[str]:
    return [" ".join(label.split()) for label in labels]


def parse_numbers(lines: list[str], separator: str | None) -> np.ndarray | None:
    """The numbers [lines, columns], or None unless every cell is surely a number or NA."""
    if not lines[0].strip():
        return None
    line_with_point = next((line for line in lines if "." in line), None)
    if line_with_point is not None and may_group_thousands(line_with_point):
        return None
    # Looking for one letter is far quicker than the substitution.
    if any("/" in line or "A" in line for line in lines):
        lines = [re.sub(r"\b(n/a|NA)\b", "nan", line) for line in lines]
    try:
        return np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
