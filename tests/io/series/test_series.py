"""Time series give the networks that NumPy gives, however they are written."""

import csv
import tracemalloc

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import scipy.io
from sklearn.covariance import ledoit_wolf

import nrr_torch as nrr
from tests.io.writers import NAMES, noted, refused, text

pytestmark = pytest.mark.filterwarnings("error::nrr_torch.NrrWarning")
PEARSON = {"connectivity": "correlation"}


def series(lengths=(40, 55, 47), regions=6):
    rng = np.random.default_rng(0)
    mixing = np.eye(regions) + rng.normal(0, 0.5, (regions, regions))
    return [(rng.normal(size=(frames, regions)) @ mixing).round(4) + 100 for frames in lengths]


def pearson(values):
    return np.corrcoef(values.T) - np.eye(values.shape[1])


def assert_pearson(cohort, scans):
    np.testing.assert_allclose(cohort.networks, [pearson(x) for x in scans], atol=1e-5)
    assert cohort.traits["frames"].tolist() == [len(x) for x in scans]


def ptseries(path, values):
    voxels = np.eye(6, dtype=bool)[:, :, None, None]
    parcels = [nib.cifti2.BrainModelAxis.from_mask(mask, affine=np.eye(4)) for mask in voxels]
    axis = nib.cifti2.ParcelsAxis.from_brain_models(list(zip(NAMES, parcels, strict=True)))
    nib.Cifti2Image(values, (nib.cifti2.SeriesAxis(0, 2, len(values)), axis)).to_filename(path)


def named(values):
    return pd.DataFrame(values, columns=NAMES)


def in_r(values):
    return pd.DataFrame(values, range(1, len(values) + 1), [f"V{n}" for n in range(1, 7)])


# Each writes one scan. Those whose names begin with "named" give the regions' names.
WRITERS = {
    "rows.npy": np.save,
    "columns.npy": lambda path, x: np.save(path, x.T),
    "rows.mat": lambda path, x: scipy.io.savemat(path, {"ROISignals": x, "tr": 2}),
    "named.mat": lambda path, x: scipy.io.savemat(path, {"ts": x.T, "labels": np.array(NAMES)}),
    "spaces.1D": np.savetxt,
    "commented.1D": lambda path, x: np.savetxt(path, x, header="made by a b c d"),
    "named.1D": lambda path, x: np.savetxt(
        path, x, delimiter="\t", header="\t#".join(NAMES), comments="#"
    ),
    "named.ptseries.nii": ptseries,
    "named.tsv": lambda path, x: named(x).to_csv(path, sep="\t", index=False),
    "named index.csv": lambda path, x: named(x).to_csv(path, lineterminator="\r\n"),
    "named times.csv": lambda path, x: (
        named(x).set_axis(0.72 * np.arange(len(x))).to_csv(path, index_label="time")
    ),
    "named quoted.csv": lambda path, x: named(x).to_csv(path, quoting=csv.QUOTE_ALL, index=False),
    "named commas.csv": lambda path, x: named(x).to_csv(path, sep=";", decimal=",", index=False),
    "named utf16.txt": lambda path, x: named(x).to_csv(path, sep="|", encoding="utf-16"),
    "named rows.csv": lambda path, x: named(x).T.to_csv(path),
    "named bare rows.tsv": lambda path, x: named(x).T.to_csv(path, sep="\t", header=False),
    "named trailing.csv": lambda path, x: named(x).to_csv(path, index=False, lineterminator=",\n"),
    "named timed rows.csv": lambda path, x: (
        named(x).set_axis(0.5 * np.arange(len(x))).T.to_csv(path)
    ),
    "timed rows.csv": lambda path, x: pd.DataFrame(x.T, columns=2 * np.arange(len(x))).to_csv(
        path, index=False
    ),
    "pandas.csv": lambda path, x: pd.DataFrame(x).to_csv(path),
    "pandas columns.csv": lambda path, x: pd.DataFrame(x.T).to_csv(path, index=False),
    "r.txt": lambda path, x: in_r(x).to_csv(
        path, sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    ),
    "mac.csv.gz": lambda path, x: pd.DataFrame(x).to_csv(
        path, header=False, index=False, lineterminator="\r"
    ),
}


def write(folder, scans, kind="rows.npy"):
    folder.mkdir(exist_ok=True)
    for number, values in enumerate(scans, 1):
        WRITERS[kind](folder / f"sub-{number}_timeseries.{kind.partition('.')[2]}", values)
    return folder


@pytest.mark.parametrize("kind", WRITERS)
def test_every_way_of_writing_gives_pearsons_correlation(kind, tmp_path):
    cohort = nrr.load(write(tmp_path, series(), kind), **PEARSON)
    assert_pearson(cohort, series())
    expected = NAMES if kind.startswith("named") else list("012345")
    assert cohort.regions["name"].tolist() == expected


@pytest.mark.parametrize("kind", WRITERS)
def test_without_the_flag_the_error_names_it(kind, tmp_path):
    root = write(tmp_path, series(), kind)
    refused("--connectivity correlation", root)
    for path in root.iterdir():
        path.rename(path.with_name(path.name.replace("_timeseries", "")))
    refused("--connectivity correlation", root)


@pytest.mark.parametrize("kind", ["rows.npy", "columns.npy", "named.tsv", "named commas.csv"])
def test_censored_frames_are_left_out_and_a_flat_or_empty_region_is_unobserved(kind, tmp_path):
    scans = series()
    scans[0][[0, 7]] = np.nan
    scans[0][9] = 0
    scans[1][:, 2] = 0
    scans[2][:, 4] = np.nan
    scans[2][5, 1] = np.nan
    with pytest.warns(nrr.NrrWarning, match="is flat or empty"):
        cohort = nrr.load(write(tmp_path, scans, kind), **PEARSON)
    usable = [np.delete(scans[0], [0, 7, 9], 0), scans[1], np.delete(scans[2], 5, 0)]
    with np.errstate(invalid="ignore"):
        expected = np.array([pearson(x) for x in usable])
    expected[:, range(6), range(6)] = 0
    np.testing.assert_allclose(cohort.networks, expected, atol=1e-5)
    assert cohort.traits["frames"].tolist() == [37, 55, 46]


def test_partial_correlation_is_ledoit_and_wolfs_whatever_a_regions_units():
    scans = series((40, 5, 47))
    rescaled = [x * [1, 1000, 1, 1, 1, 1] for x in scans]
    cohort = nrr.load(rescaled, regions=NAMES, connectivity="partial correlation")
    for network, values in zip(cohort.networks, scans, strict=True):
        precision = np.linalg.inv(ledoit_wolf((values - values.mean(0)) / values.std(0))[0])
        scale = np.sqrt(precision.diagonal())
        np.testing.assert_allclose(
            network, np.eye(6) - precision / np.outer(scale, scale), atol=1e-5
        )
    assert "Ledoit and Wolf" in cohort.preparation[0]


def test_an_axis_that_nothing_shows_is_asked_for(tmp_path):
    noise = list(np.random.default_rng(0).normal(size=(3, 30, 12)))
    root = write(tmp_path, noise)
    refused("--time-axis rows", root, **PEARSON)
    assert_pearson(nrr.load(root, time_axis="rows", **PEARSON), noise)
    assert_pearson(nrr.load(root, time_axis="columns", **PEARSON), [x.T for x in noise])
    names = [f"r{n}" for n in range(30)]
    assert_pearson(nrr.load(root, regions=names, **PEARSON), [x.T for x in noise])


def test_a_region_that_one_scan_lacks_is_not_taken_for_a_shorter_scan():
    noise = list(np.random.default_rng(0).normal(size=(3, 50, 20)))
    noise[1] = noise[1][:, 1:]
    refused("--time-axis", noise, **PEARSON)
    refused("19 x 19", noise, time_axis="rows", **PEARSON)


def test_the_regions_are_the_axis_along_which_people_are_alike():
    scans = series([120] * 4, regions=15)
    assert_pearson(nrr.load(scans, **PEARSON), scans)
    assert_pearson(nrr.load([x.T for x in scans], **PEARSON), scans)
    # With fewer frames than regions, the longer axis would be the wrong guess.
    refused("--time-axis", series([20] * 4, regions=50), **PEARSON)


def test_one_file_or_array_may_hold_every_scan(tmp_path):
    scans, traits = series([30] * 3), {"age": [5, 6, 7]}
    for stack in (np.stack(scans), np.stack(scans, 2)):
        refused("--subject-axis", stack, regions=NAMES, **PEARSON)
        assert_pearson(nrr.load(stack, traits, NAMES, **PEARSON), scans)
    cells = np.empty(3, object)
    cells[:] = series()
    scipy.io.savemat(tmp_path / "a.mat", {"ts": cells, "ids": ["a", "b", "c"], "age": [5, 6, 7]})
    cohort = nrr.load(tmp_path / "a.mat", **PEARSON)
    assert_pearson(cohort, series())
    assert cohort.traits["age"].to_dict() == {"a": 5, "b": 6, "c": 7}
    assert_pearson(
        nrr.load(dict(zip("abc", map(named, series()), strict=True)), **PEARSON), series()
    )


@pytest.mark.parametrize(
    "times", [np.arange(60) * 0.72, pd.timedelta_range(0, periods=60, freq="2s")]
)
def test_the_times_that_label_a_frame_are_not_regions(times):
    frames = [pd.DataFrame(x, times[: len(x)]) for x in series()]
    assert_pearson(nrr.load(frames, **PEARSON), series())
    assert_pearson(nrr.load([frame.T for frame in frames], **PEARSON), series())


def test_a_pipelines_matrices_and_confounds_are_passed_over(tmp_path):
    root = write(tmp_path, series(), "named.tsv")
    for number, values in enumerate(series(), 1):
        named(pearson(values)).to_csv(root / f"sub-{number}_relmat.tsv", sep="\t", index=False)
        named(values).to_csv(root / f"sub-{number}_desc-confounds_timeseries.tsv", sep="\t")
    assert_pearson(nrr.load(root, **PEARSON), series())


def test_what_is_no_series_is_refused(tmp_path):
    scans = series()
    refused("already a network", [pearson(x) for x in scans], **PEARSON)
    short = {"a": scans[0], "b": scans[1][:2], "c": scans[2]}
    refused("2 usable frames", short, regions=NAMES, **PEARSON)
    assert len(nrr.load(short, regions=NAMES, exclude="b", **PEARSON)) == 2
    scans[0][3, 3] = np.inf
    refused("infinite", scans, **PEARSON)
    refused("line 3, has 2 cells", text(tmp_path / "a.csv", "1,5,2\n4,2,9\n3,1"), **PEARSON)
    refused("line 3, has 'x'", text(tmp_path / "a.csv", "a,b,c\n4,2,9\n3,x,1"), **PEARSON)
    refused("Did you mean 'partial correlation'", scans, connectivity="partial")


def test_one_series_is_held_at_a_time(tmp_path):
    scans = series(range(3000, 3040), regions=20)
    root = write(tmp_path, scans)
    nrr.load(root, **PEARSON)
    tracemalloc.start()
    nrr.load(root, **PEARSON)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 8 * scans[0].nbytes


def test_real_series_give_their_published_matrices(data):
    root = data / "1000brains"
    cohort = nrr.load(root / "timeseries", root / "scans.csv", **PEARSON)
    published = nrr.load(root / "functional.npz", root / "scans.csv", vector_order="lower")
    # Those were stored as float16.
    expected = published.subset(cohort.traits.index).networks
    np.testing.assert_allclose(cohort.networks, expected, atol=1e-3)
    assert len(cohort) == 33 and noted(cohort, "alike in two scans")
