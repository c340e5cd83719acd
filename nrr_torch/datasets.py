"""Public cohorts, downloaded once from their authors' repositories."""

from os import PathLike
from pathlib import Path
from typing import Any

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.errors import NrrError, import_extra
from nrr_torch.io import load

__all__ = ["mrn114"]

_HOST = "https://raw.githubusercontent.com"
_MRN114 = "wangronglu/BNRR/6f957f1c4287bb24da1a217ce4ae0a6604a0ee7b/brain_binary_IQ.RData"
_MRN114_SHA256 = "89e32b2160c979abf6bfc422b1ddc3b7c50135cf2edf012ec942a00f10627438"


def mrn114(*, cache: str | PathLike[str] | None = None, regions: Any = None) -> Cohort:
    """The paper's cohort: binary networks of 114 subjects and 68 regions, with the trait FSIQ.

    The data are the Mind Research Network's, as Wang, Durante, Jung and Dunson published them.

    Args:
        cache: the folder that keeps the file. By default it is in the user's cache folder.
        regions: a region table, as `nrr.load` takes it. The file names no regions.
    """
    return load(_fetch(_MRN114, _MRN114_SHA256, cache), regions=regions)


def _fetch(remote: str, sha256: str, cache: str | PathLike[str] | None) -> Path:
    """The cached copy of a file, downloaded first unless its checksum is right."""
    pooch = import_extra("pooch", "Downloading a cohort")
    folder = Path(pooch.os_cache("nrr-torch") if cache is None else cache).expanduser()
    url = f"{_HOST}/{remote}"
    name = remote.rpartition("/")[2]
    try:
        return Path(pooch.retrieve(url, f"sha256:{sha256}", name, folder))
    # The errors of a request are OSErrors too, and a few are also ValueErrors.
    except OSError as error:
        raise NrrError(
            f"{name} could not be downloaded into {folder} ({error}). Check the connection, give "
            f"another folder as cache=, or copy {url} into that folder yourself."
        ) from error
    except ValueError as error:
        raise NrrError(
            f"What came from {url} does not have the file's checksum, and was not kept. A proxy "
            f"may have answered in its place. Try again, or copy the file into {folder} yourself."
        ) from error
