"""A connectivity matrix in GIFTI, as micapipe saves it in .shape.gii."""

import re
from pathlib import Path

import numpy as np

from nrr_torch.errors import NrrError, import_extra, listing
from nrr_torch.io.contents import Contents, Matrix, dimensions
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.reading import Reading, parsing
from nrr_torch.io.text.decode import read_xml

_ARRAY_TAG = re.compile(rb"<DataArray\s[^>]*>")
_DIMENSION = re.compile(rb"""\bDim\d\s*=\s*["'](\d{1,18})""")


def read(path: Path, place: str, reading: Reading) -> Contents:
    """The network in a file of one square array, or of an array for each column."""
    nibabel = import_extra("nibabel", f"Reading {place}")
    raw = read_xml(path, place)
    if b"ExternalFileBinary" in raw:
        raise NrrError(f"{place} keeps its data in another file. Save it as one GIFTI file.")
    shape = _declared_shape(raw, place)
    check_cohort(1, shape[0], place)
    with parsing(place, "GIFTI"):
        arrays = [array.data for array in nibabel.GiftiImage.from_bytes(raw).darrays]
        values = np.column_stack(arrays).reshape(shape)
    reading.note("read as a GIFTI matrix, which names no regions.", place)
    return Contents([Matrix(place, values)])


def _declared_shape(raw: bytes, place: str) -> tuple[int, ...]:
    """The shape of the matrix, as the tags give it before any data are unpacked."""
    declared = [tuple(map(int, _DIMENSION.findall(tag))) for tag in _ARRAY_TAG.findall(raw)]
    shapes = [tuple(size for size in shape if size != 1) for shape in declared]
    if not shapes:
        return (0,)
    shape = shapes[0] if len(shapes) == 1 else (len(shapes), *shapes[0])
    if len(set(shapes)) > 1 or len(shape) != 2 or shape[0] != shape[1]:
        raise NrrError(
            f"{place} is not a connectivity matrix: its arrays are "
            f"{listing(map(dimensions, declared), 3)}. Give a file with one square array."
        )
    return shape
