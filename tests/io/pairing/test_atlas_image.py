"""An atlas image gives coordinates, and tables of names are read in their odder layouts."""

import nibabel as nib
import numpy as np
import pytest
from nilearn.plotting import find_parcellation_cut_coords

import nrr_torch as nrr
from tests.io.writers import NAMES, networks, noted, refused, text

pytestmark = pytest.mark.filterwarnings("error::nrr_torch.NrrWarning")
# As in MNI space, x falls along the first axis.
AFFINE = np.array([[-2.0, 0, 0, 20], [0, 2, 0, -30], [0, 0, 2, -10], [0, 0, 0, 1]])
CODES = [2001, 2002, 2101, 2102, 2201, 2202]
CENTRES = [[x, y, -6] for y in (-26, -16, -6) for x in (-12, 14)]


def volume(labels=range(1, 7)):
    """A cube for each label, about its one of the CENTRES."""
    voxels = np.zeros((20, 16, 5), np.int16)
    for label, centre in zip(labels, CENTRES, strict=True):
        i, j, k = np.linalg.solve(AFFINE, [*centre, 1])[:3].astype(int)
        voxels[i - 1 : i + 2, j - 1 : j + 2, k - 1 : k + 2] = label
    return voxels


def image(folder, voxels):
    nib.Nifti1Image(voxels, AFFINE).to_filename(folder / "atlas.nii.gz")
    return folder / "atlas.nii.gz"


def coordinates(cohort):
    return cohort.regions[["x", "y", "z"]].to_numpy()


@pytest.mark.parametrize("labels", [range(1, 7), CODES])
@pytest.mark.parametrize("background", ["", "Background\n"])
def test_a_list_of_names_and_an_image_place_the_regions(labels, background, tmp_path):
    names = text(tmp_path / "names.txt", background + "\n".join(NAMES))
    atlas = image(tmp_path, volume(labels))
    for regions in ([names, atlas], [atlas, names]):
        cohort = nrr.load(networks(), regions=regions)
        assert cohort.regions["name"].tolist() == NAMES
        np.testing.assert_allclose(coordinates(cohort), CENTRES)
    alone = nrr.load(networks(), regions=atlas)
    np.testing.assert_allclose(coordinates(alone), find_parcellation_cut_coords(atlas))


def test_a_table_is_paired_with_the_image_by_its_numbers(tmp_path):
    lines = [f"{at + 1} {NAMES[at]} {code}" for at, code in enumerate(CODES[::-1])]
    table = text(tmp_path / "lut.txt", "\n".join(lines))
    cohort = nrr.load(networks(), regions=[table, image(tmp_path, volume(CODES))])
    np.testing.assert_allclose(coordinates(cohort), CENTRES[::-1])


def test_a_stray_voxel_across_the_midline_moves_no_region(tmp_path):
    voxels = volume()
    voxels[12, 0, 0] = 2
    np.testing.assert_allclose(
        coordinates(nrr.load(networks(), regions=image(tmp_path, voxels))), CENTRES
    )


def test_a_region_lost_from_the_image_shifts_no_other(tmp_path):
    names = text(tmp_path / "names.txt", "\n".join(NAMES))
    with pytest.warns(nrr.NrrWarning, match="no coordinates"):
        cohort = nrr.load(networks(), regions=[names, image(tmp_path, volume([1, 2, 0, 4, 5, 6]))])
    np.testing.assert_allclose(coordinates(cohort), [*CENTRES[:2], [np.nan] * 3, *CENTRES[3:]])


def test_each_map_of_a_probabilistic_atlas_is_a_region(tmp_path):
    maps = 0.8 * (volume()[..., None] == np.arange(1, 7))
    np.testing.assert_allclose(
        coordinates(nrr.load(networks(), regions=image(tmp_path, maps))), CENTRES
    )


def test_an_image_that_is_no_atlas_of_these_regions_is_refused(tmp_path):
    refused("nearest neighbour", networks(), regions=image(tmp_path, volume() / 4))
    names = text(tmp_path / "names.txt", "\n".join(NAMES[:5]))
    refused("has 6 regions", networks(3, 5), regions=[names, image(tmp_path, volume())])
    refused("cannot be read", networks(), regions=text(tmp_path / "cut.nii", "not an image"))


def test_of_an_abbreviation_and_a_name_the_name_is_taken(tmp_path):
    lines = [f"A{chr(65 + at)}\t{NAMES[at]}\t{code}" for at, code in enumerate(CODES)]
    regions = nrr.load(networks(), regions=text(tmp_path / "lut.txt", "\n".join(lines))).regions
    assert regions["name"].tolist() == NAMES and "hemisphere" in regions


@pytest.mark.parametrize("header", ["", "index,name,code\n"])
def test_edge_lists_may_number_regions_by_the_tables_codes(header, tmp_path):
    lines = [f"{at + 1},{NAMES[at]},{code}" for at, code in enumerate(CODES)]
    table = text(tmp_path / "lut.csv", header + "\n".join(lines))
    edges = text(tmp_path / "sub-1.csv", "source,target,weight\n2202,2001,7\n2101,2002,3\n")
    cohort = nrr.load(edges, regions=table)
    assert cohort.regions["name"].tolist() == NAMES
    assert (cohort.networks[0, 5, 0], cohort.networks[0, 2, 1], cohort.networks.sum()) == (7, 3, 20)


def test_a_list_of_names_that_repeat_names_the_regions_and_one_of_systems_groups_them(tmp_path):
    def regions(labels):
        path = text(tmp_path / "list.txt", "\n".join(labels))
        return nrr.load(networks(2, len(labels)), regions=path)

    cohort = regions([f"Area {chr(65 + at // 3)}" for at in range(60)])
    assert cohort.regions["name"][:4].tolist() == [
        "Area A (1)",
        "Area A (2)",
        "Area A (3)",
        "Area B (1)",
    ]
    assert list(cohort.regions) == ["name"] and noted(cohort, "numbered in order")
    assert regions(["Visual", "Motor", "Default"] * 20).regions["column 1"].nunique() == 3
