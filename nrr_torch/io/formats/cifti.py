"""CIFTI-2 parcellated connectivity, .pconn.nii, and time series, .ptseries.nii."""

from pathlib import Path

import numpy as np

from nrr_torch.errors import NrrError, import_extra
from nrr_torch.io.contents import Contents, Matrix, dimensions
from nrr_torch.io.limits import check_array
from nrr_torch.io.options import IF_SERIES
from nrr_torch.io.reading import Reading, parsing

_AXES = {
    "ParcelsAxis": "parcels",
    "SeriesAxis": "a series",
    "ScalarAxis": "maps",
    "LabelAxis": "label maps",
    "BrainModelAxis": "grayordinates",
}


def read(path: Path, place: str, reading: Reading) -> Contents:
    """The network in a file of parcels by parcels."""
    way_out = f"Give a .pconn.nii file, of parcels by parcels. {IF_SERIES}"
    matrix = _read(path, place, ["parcels", "parcels"], "a connectivity matrix", way_out)
    reading.note("read as a CIFTI matrix, with its parcels' names.", place)
    return Contents([matrix])


def read_series(path: Path, place: str) -> Matrix:
    """The values in a file of frames by parcels."""
    way_out = "Give a .ptseries.nii file; wb_command -cifti-parcellate makes one."
    return _read(path, place, ["a series", "parcels"], "a time series of regions", way_out)


def _read(path: Path, place: str, wanted: list[str], meaning: str, way_out: str) -> Matrix:
    """The values and the parcels' names, if the axes are of the `wanted` kinds, in any order."""
    nibabel = import_extra("nibabel", f"Reading {place}")
    with parsing(place, "CIFTI-2"):
        image = nibabel.load(path)
        if not isinstance(image, nibabel.Cifti2Image):
            raise NrrError(f"{place} is a brain image, not {meaning}. {way_out}")
        axes = [image.header.get_axis(axis) for axis in range(image.ndim)]
        kinds = [_AXES[type(axis).__name__] for axis in axes]
        if sorted(kinds) != wanted:
            raise NrrError(
                f"{place} is not {meaning}: it holds {' by '.join(kinds)} "
                f"({dimensions(image.shape)}). {way_out}"
            )
        check_array(image.shape, 4, place)
        values = np.asarray(image.dataobj).copy()
    rows, columns = (
        [str(name) for name in axis.name] if kind == "parcels" else None
        for axis, kind in zip(axes, kinds, strict=True)
    )
    return Matrix(place, values, rows, columns)
