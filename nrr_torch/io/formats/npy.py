"""NumPy's .npy and .npz. Pickled arrays are never read."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from nrr_torch.io.contents import Unusable
from nrr_torch.io.limits import check_archive, check_array
from nrr_torch.io.reading import parsing


def variables(path: Path, place: str) -> dict[str, Any]:
    """The arrays in a NumPy file, by name. That of an .npy file is empty."""
    with parsing(place, "a NumPy file"):
        if path.suffix.lower() == ".npz":
            return _archive(path, place)
        with path.open("rb") as stream:
            return {"": _array(stream, place)}


def _archive(path: Path, place: str) -> dict[str, Any]:
    check_archive(path, place)
    arrays: dict[str, Any] = {}
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            if not name.endswith(".npy"):
                arrays[name] = Unusable("is not an array.", may_be_networks=False)
                continue
            key = name.removesuffix(".npy")
            with archive.open(name) as stream:
                arrays[key] = _array(stream, f"{place} [{key}]")
    is_sparse_matrix = {"format", "shape", "data"} <= arrays.keys()
    if is_sparse_matrix:
        from scipy.sparse import load_npz

        return {"": load_npz(path)}
    return arrays


def _array(stream: IO[bytes], place: str) -> np.ndarray | Unusable:
    """One array, read only once its header shows it to be safe."""
    if npy.read_magic(stream) == (1, 0):
        shape, _, dtype = npy.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy.read_array_header_2_0(stream)
    if dtype.hasobject:
        return Unusable(
            "holds pickled Python objects, which can run code and are not read. Save numbers with "
            ".astype(float), and names with .astype(str)."
        )
    check_array(shape, dtype.itemsize, place)
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
