"""PyTorch's .pt, weights only."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from nrr_torch.errors import NrrError
from nrr_torch.io.limits import check_archive
from nrr_torch.io.reading import parsing


def variables(path: Path, place: str) -> dict[str, Any]:
    """A saved tensor, list of tensors, or dict of them, by name."""
    if torch.__version__ < "2.6":
        raise NrrError(
            f"{place} is not read, because before torch 2.6 a .pt file can run code even with "
            "weights only. Upgrade torch, or save the networks as .npy."
        )
    with parsing(place, "a PyTorch file"), warnings.catch_warnings(action="ignore"):
        if zipfile.is_zipfile(path):
            check_archive(path, place)
        try:
            saved = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError as error:
            raise NrrError(
                f"{place} holds something other than tensors, lists and dicts, which could run "
                "code and is not read. Save the tensor alone: torch.save(networks, path)."
            ) from error
    return saved if isinstance(saved, dict) else {"": saved}
