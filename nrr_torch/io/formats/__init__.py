"""One reader for each format, and the choice among them by a file's name."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from nrr_torch.errors import NrrError
from nrr_torch.io.contents import Contents
from nrr_torch.io.formats import cifti, delimited, excel, gifti, graphml, matlab, npy, pytorch, r
from nrr_torch.io.formats.container import read_container
from nrr_torch.io.reading import Reading, parsing

# Files of named variables.
CONTAINERS: dict[str, Callable[[Path, str], dict[str, Any]]] = {
    **dict.fromkeys((".npy", ".npz"), npy.variables),
    **dict.fromkeys((".rdata", ".rda", ".rds"), r.variables),
    **dict.fromkeys((".pt", ".pth"), pytorch.variables),
    ".mat": matlab.variables,
}
_READERS: dict[str, Callable[[Path, str, Reading], Contents]] = {
    **dict.fromkeys(delimited.SUFFIXES, delimited.read),
    **dict.fromkeys(excel.SUFFIXES, excel.read),
    ".graphml": graphml.read,
    ".gii": gifti.read,
    ".nii": cifti.read,
}
_REFUSED = {
    **dict.fromkeys(
        (".pkl", ".pickle", ".gpickle", ".joblib"),
        "a pickle, which can run code when it is read. Save it as .npz, GraphML or CSV",
    ),
    **dict.fromkeys((".xls", ".ods"), "a workbook of a kind that is not read. Save it as .xlsx"),
    **dict.fromkeys((".sav", ".dta", ".parquet", ".json"), "not a format that is read. Use CSV"),
    **dict.fromkeys((".zip", ".tar", ".tgz"), "an archive. Unpack it, and give the folder"),
}


def suffix_of(path: Path) -> str:
    """A file's extension in lower case, looking past .gz."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def is_readable(path: Path) -> bool:
    """Whether a file's name is that of a format that can hold a network."""
    suffix = suffix_of(path)
    name = path.name.lower()
    if suffix == ".gii":
        return ".surf." not in name and ".label." not in name
    if suffix == ".nii":
        return ".pconn." in name
    return suffix in _READERS or suffix in CONTAINERS


def check_file(path: Path, place: str) -> None:
    """Refuse a file that is missing, empty, or of a format that is not read."""
    with parsing(place, "a file"):
        if not path.is_file():
            fault = "is a folder, not a file" if path.is_dir() else "does not exist"
            raise NrrError(f"{path} {fault}. Check the path.")
        if path.stat().st_size == 0:
            raise NrrError(f"{place} is empty. Export it again, or leave it out.")
    suffix = suffix_of(path)
    if suffix in _REFUSED:
        raise NrrError(f"{place} is {_REFUSED[suffix]}.")


def read_file(path: Path, place: str, reading: Reading) -> Contents:
    """The networks in one file. A file with an unknown extension is read as text."""
    check_file(path, place)
    suffix = suffix_of(path)
    if suffix in CONTAINERS:
        return read_container(CONTAINERS[suffix](path, place), place, reading)
    read = _READERS.get(suffix, delimited.read)
    return read(path, place, reading)
