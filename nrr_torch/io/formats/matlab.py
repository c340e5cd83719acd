"""MATLAB's .mat: versions 4 to 7 through SciPy, and 7.3, which is HDF5, through h5py."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Unusable
from nrr_torch.io.limits import check_array, check_bytes
from nrr_torch.io.reading import cause, parsing
from nrr_torch.io.text.table import as_text

_NUMERIC = ("double", "single", "logical", "int", "uint")


def variables(path: Path, place: str) -> dict[str, Any]:
    """The variables in a MAT file, by name."""
    import h5py

    with parsing(place, "a MATLAB file"), warnings.catch_warnings(action="ignore"):
        if not h5py.is_hdf5(path):
            return _read_before_v73(path, place)
        with h5py.File(path, "r") as file:
            return _Hdf5(file, place).struct(file)


def _read_before_v73(path: Path, place: str) -> dict[str, Any]:
    """The variables of a file of versions 4 to 7."""
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version, varmats_from_mat

    with path.open("rb") as stream:
        is_version_4 = matfile_version(stream)[0] == 0
        if is_version_4:
            _check_sizes(stream, place)
            entries = loadmat(stream, simplify_cells=True)
        else:
            entries = {}
            # One at a time, since SciPy gives up on a whole file for one that it cannot list.
            for name, variable in varmats_from_mat(stream):
                entries |= _variable(name, variable, place)
    entries = {name: value for name, value in entries.items() if name and not name.startswith("__")}
    _split_region_names(entries)
    return entries


def _split_region_names(entries: dict[str, Any]) -> None:
    """Make a list of the names that DSI Studio writes as the bytes of one text, one to a line."""
    names = entries.get("name")
    if isinstance(names, np.ndarray) and names.dtype == np.uint8 and names.ndim == 1:
        names = names.tobytes().decode("utf-8", "replace")
    if isinstance(names, str) and "\n" in names:
        entries["name"] = names.strip("\0\r\n ").splitlines()


def _check_sizes(stream: IO[bytes], place: str) -> None:
    from scipy.io import whosmat

    # An object such as a table has no shape to list.
    with suppress(TypeError):
        for name, shape, kind in whosmat(stream):
            if kind != "sparse" and shape is not None:
                check_array(shape, 8 if kind == "double" else 1, f"{place} [{name}]")


def _variable(name: str, stream: IO[bytes], place: str) -> dict[str, Any]:
    """One variable under its name, or the reason why it cannot be read."""
    from scipy.io import loadmat

    try:
        _check_sizes(stream, place)
        value = loadmat(stream, simplify_cells=True).get(name)
    except NrrError as error:
        return {name: Unusable(f"is too large. {error}")}
    except (TypeError, AttributeError, NotImplementedError, UnicodeError) as error:
        return {name: Unusable(f"is of a kind that is not read ({cause(error)}).")}
    if name == "None" and "s0" in _opaque_fields(value):
        # Before version 1.18, SciPy keeps an object's name inside it.
        name = as_text(value["s0"].item())
    return {name: _without_objects(value)}


def _opaque_fields(value: Any) -> tuple[str, ...]:
    """The fields in which SciPy describes a MATLAB object. Any other value has none."""
    return (value.dtype.names or ()) if type(value).__name__ == "MatlabOpaque" else ()


def _without_objects(value: Any) -> Any:
    """The value, with each function or object in it marked as unusable."""
    if isinstance(value, dict):
        return {name: _without_objects(field) for name, field in value.items()}
    if type(value).__name__ == "MatlabFunction":
        return _object("function")
    fields = _opaque_fields(value)
    if fields:
        class_field = "s2" if "s2" in fields else "_Class"
        return _object(as_text(value[class_field].item()))
    return value


def _object(kind: str) -> Unusable:
    ways_out = {
        "table": " To use it, save it with writetable, and give that file.",
        "string": " To use it, save it as cellstr(...).",
        "categorical": " To use it, save it as cellstr(...).",
    }
    reason = f"is a MATLAB {kind}, which only MATLAB can read.{ways_out.get(kind, '')}"
    return Unusable(reason, may_be_networks=False)


class _Hdf5:
    """Turns version 7.3's groups and datasets into dicts, lists and arrays."""

    def __init__(self, file: Any, place: str) -> None:
        self.file = file
        self.place = place
        self.bytes_read = 0

    def struct(self, group: Any) -> dict[str, Any]:
        import h5py

        return {
            name: self.field(group[name])
            for name in group
            if not name.startswith("#") and isinstance(group.get(name, getlink=True), h5py.HardLink)
        }

    def field(self, node: Any) -> Any:
        """A node's value, or the reason why it cannot be read."""
        bytes_before = self.bytes_read
        try:
            return self.value(node)
        except NrrError as error:
            self.bytes_read = bytes_before
            return Unusable(f"was not read. {error}")
        except (TypeError, ValueError, KeyError, RecursionError) as error:
            return Unusable(f"is of a kind that is not read ({cause(error)}).")

    def value(self, node: Any) -> Any:
        import h5py

        kind = node.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if "MATLAB_object_decode" in node.attrs:
            return _object(kind)
        if isinstance(node, h5py.Group):
            return self.sparse(node) if "MATLAB_sparse" in node.attrs else self.struct(node)
        if node.attrs.get("MATLAB_empty"):
            return np.zeros(0)
        # MATLAB writes the first axis fastest, so HDF5 shows the axes reversed.
        values = self.array(node).T
        if values.dtype == object:
            return [self.value(self.file[reference]) for reference in values.ravel(order="F")]
        if kind == "char":
            texts = [row.astype("<u2").tobytes().decode("utf-16-le", "replace") for row in values]
            return texts[0] if len(texts) == 1 else texts
        return values.squeeze() if kind.startswith(_NUMERIC) else _object(kind)

    def array(self, dataset: Any) -> np.ndarray:
        if dataset.external or dataset.is_virtual:
            raise NrrError(f"{self.place} keeps its data in other files. Save it again in MATLAB.")
        self.bytes_read += dataset.size * dataset.dtype.itemsize
        check_bytes(self.bytes_read, self.place)
        return np.asarray(dataset[()])

    def sparse(self, group: Any) -> Any:
        """A sparse matrix, from its column starts `jc`, its rows `ir` and its `data`."""
        from scipy.sparse import csc_array

        starts = self.array(group["jc"]).astype(np.int64)
        shape = (int(group.attrs["MATLAB_sparse"]), len(starts) - 1)
        if "data" not in group:
            return csc_array(shape)
        rows = self.array(group["ir"]).astype(np.int64)
        matrix = csc_array((self.array(group["data"]), rows, starts), shape=shape)
        matrix.check_format()
        return matrix
