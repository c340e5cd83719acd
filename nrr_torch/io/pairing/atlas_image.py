"""The regions' coordinates, from an atlas image."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage

from nrr_torch.cohort.labels import is_counter
from nrr_torch.cohort.regions import COORDINATES
from nrr_torch.errors import NrrError, counted, import_extra, listing
from nrr_torch.io.formats import check_file, suffix_of
from nrr_torch.io.limits import MOST_REGIONS, check_array
from nrr_torch.io.pairing.atlas import Atlas
from nrr_torch.io.reading import Reading, parsing


def is_image(path: Path) -> bool:
    """Whether a file is a NIfTI or FreeSurfer volume, by its name."""
    return suffix_of(path) in (".nii", ".mgz")


def read_image(path: Path, reading: Reading) -> Atlas:
    """An atlas with a row for each label of an image, or for each map of a 4-D one."""
    place = path.name
    check_file(path, place)
    nibabel = import_extra("nibabel", f"Reading {place}")
    with parsing(place, "an atlas image"), warnings.catch_warnings(action="ignore"):
        image = nibabel.load(path)
        if isinstance(image, nibabel.Cifti2Image):
            raise NrrError(
                f"{place} is a CIFTI file, which has no coordinates for the cortex. Give the atlas "
                "as a volume, or a table with x, y and z."
            )
        check_array(image.shape, 8, place)
        volume = np.squeeze(image.get_fdata())
        if volume.ndim == 4:
            # In a probabilistic atlas, each voxel goes to the map that is largest there.
            volume = (volume.argmax(3) + 1) * (volume.max(3) > 0)
        labels = _labels_of(volume, place)
        centres = nibabel.affines.apply_affine(image.affine, _centres(volume, labels))
    reading.note("the coordinates are the centres of its regions.", place)
    return Atlas(place, pd.DataFrame(centres, columns=COORDINATES), labels)


def _labels_of(volume: np.ndarray, place: str) -> list[int]:
    """The regions' numbers, upwards. The background is 0 or NaN."""
    labels = np.unique(volume[volume > 0])
    if volume.ndim != 3 or not 2 <= len(labels) <= MOST_REGIONS or (labels % 1 != 0).any():
        raise NrrError(
            f"{place} is not an atlas, whose voxels each hold a region's whole number. If it was "
            "resampled, do that again by the nearest neighbour."
        )
    return [int(label) for label in labels]


def _centres(volume: np.ndarray, labels: list[int]) -> np.ndarray:
    """The centre of each region's largest connected piece, in voxels [regions, 3].

    nilearn's find_parcellation_cut_coords would put a right region at any one of its voxels that
    lies left of the midline.
    """
    numbered = np.searchsorted(labels, np.nan_to_num(volume), side="right")
    centres = []
    for number, box in enumerate(ndimage.find_objects(numbered), 1):
        pieces, _ = ndimage.label(numbered[box] == number)
        largest = np.bincount(pieces[pieces > 0]).argmax()
        corner = [side.start for side in box]
        centres.append(np.argwhere(pieces == largest).mean(0) + corner)
    return np.array(centres)


def with_coordinates(atlas: Atlas, image: Atlas, reading: Reading) -> Atlas:
    """A table of regions with an image's coordinates: by the regions' numbers, or else in order."""
    if all(axis in atlas.table for axis in COORDINATES):
        reading.note(f"The coordinates of {atlas.place} were used, and not those of {image.place}.")
        return atlas
    rows = _rows_of_labels(atlas, image)
    centres = image.table.set_axis(rows).reindex(atlas.table.index)
    reading.note(f"The regions of {atlas.place} were given the centres in {image.place}.")
    table = atlas.table.drop(columns=COORDINATES, errors="ignore").join(centres)
    return replace(atlas, place=f"{atlas.place} with {image.place}", table=table)


def _rows_of_labels(atlas: Atlas, image: Atlas) -> list[int]:
    """The table's row for each of the image's regions."""
    labels = image.numbers or []
    row_of_number = atlas.numbered_like(labels).row_of_number()
    if row_of_number.keys() >= set(labels):
        return [row_of_number[label] for label in labels]

    # A list of names follows the labels upwards, and a small region may be lost from the image.
    only_counts = not row_of_number or is_counter([str(number) for number in row_of_number])
    with_lost = atlas.view_of(max(labels))
    in_order = atlas.view_of(len(labels))
    if only_counts and with_lost:
        return [with_lost[label - 1] for label in labels]
    if only_counts and in_order:
        return in_order
    raise NrrError(
        f"{image.place} has {counted(len(labels), 'region')}, numbered {listing(labels, 4)}, which "
        f"cannot be paired with the {counted(len(atlas.table), 'row')} of {atlas.place}. Give one "
        "row for each region, with the image's numbers in a column `index`."
    )
