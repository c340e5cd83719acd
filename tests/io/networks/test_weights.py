"""Normalising, keeping the strongest pairs, and matrices that are not what they seem."""

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import nrr_torch as nrr
from nrr_torch.cohort.concerns import about_whole_cohort
from tests.io.writers import NAMES, folder, networks, refused, same, text

pytestmark = pytest.mark.filterwarnings("error::nrr_torch.NrrWarning")
OFF = ~np.eye(6, dtype=bool)


def correlations(subjects=5, regions=6):
    upper = np.triu(np.random.default_rng(0).uniform(-0.3, 0.8, (subjects, regions, regions)), 1)
    return upper + upper.swapaxes(1, 2)


def test_each_network_is_normalised_by_itself():
    counts, signed = networks(), correlations()
    cohort = nrr.load(counts, normalise="total")
    np.testing.assert_allclose(cohort.networks, counts / counts.sum((1, 2), keepdims=True), 1e-6)
    assert cohort.family == "continuous" and "divided by the sum" in cohort.preparation[0]
    centred = (signed - signed[:, OFF].mean(1)[:, None, None]) * OFF
    np.testing.assert_allclose(nrr.load(signed, normalise="mean").networks, centred, atol=1e-6)


def test_what_cannot_be_normalised_is_refused_or_warned_of():
    refused("--normalise mean", correlations(), normalise="total")
    refused("binary", networks(family="binary"), normalise="total")
    refused("--family count", networks(), normalise="total", family="count")
    counts = networks()
    counts[1] = 0
    refused("has no edges", counts, normalise="total")
    counts[0, 0, 1] = counts[0, 1, 0] = np.nan
    with pytest.warns(nrr.NrrWarning, match="lack edges that others have"):
        nrr.load(counts, normalise="total", exclude="1")


@pytest.mark.parametrize("directed", [False, True])
def test_the_pairs_with_the_largest_mean_keep_their_weights(directed):
    stack = correlations() + directed * np.tril(correlations()[::-1])
    mean = stack.mean(0)
    weak = OFF & (mean < np.sort(mean[OFF])[-12])
    same(nrr.load(stack, keep=0.4, directed=directed), np.where(weak, np.nan, stack))
    refused("keeps none", stack, keep=0.001, directed=directed)
    refused("--keep 0.1", stack, keep=20)


def test_pairs_that_nobody_has_do_not_fill_up_the_share():
    stack = np.zeros((3, 6, 6))
    stack[:, 0, 1] = stack[:, 1, 0] = [3, 4, 5]
    assert (~nrr.load(stack, keep=0.5).networks[0].isnan().numpy())[OFF].sum() == 2


@pytest.mark.parametrize("scale", [1, 3], ids=["r", "z"])
@pytest.mark.parametrize("read", [nrr.load, nrr.Cohort])
def test_among_correlations_a_region_of_zeros_is_unobserved(read, scale):
    stack = scale * correlations()
    stack[1, 4] = stack[1, :, 4] = 0
    with pytest.warns(nrr.NrrWarning, match=r"region L_occ in 1 network \(1\).*--omitted absent"):
        cohort = read(stack, regions=NAMES)
    same(nrr.load(stack, omitted="absent"), stack)
    stack[1, 4] = stack[1, :, 4] = np.nan
    same(cohort, np.where(OFF, stack, 0))
    with pytest.warns(nrr.NrrWarning, match="exact zeros"):
        assert nrr.load(np.nan_to_num(stack), density=0.3).networks.isnan().sum() == 10


@pytest.mark.parametrize("stack", [networks(9, 12), 1.5 * networks(9, 12), networks(9, 12) / 100])
def test_among_counts_and_sparse_weights_it_has_no_edges(stack):
    stack[1, 4] = stack[1, :, 4] = 0
    same(nrr.load(stack), stack)


@pytest.mark.parametrize("centre", [0, 0.5], ids=["imaginary coherence", "directed PLI"])
def test_antisymmetric_matrices_are_read_as_their_error_advises(centre):
    lower = np.tril(correlations()) / 2
    stack = (centre + lower - lower.swapaxes(1, 2)) * OFF
    for how in (None, "mean", "sum"):
        refused("antisymmetric", stack, symmetrize=how)
    for how, half in {"lower": np.tril(stack), "upper": np.triu(stack)}.items():
        same(nrr.load(stack, symmetrize=how), half + half.swapaxes(1, 2))
    if not centre:
        same(nrr.load(stack, symmetrize="abs"), np.abs(stack))
    (concern,) = about_whole_cohort(nrr.Cohort(stack))
    assert "counts twice" in concern


def test_complex_values_are_named_in_every_format(tmp_path):
    stack = correlations() * (1 + 1j)
    np.save(tmp_path / "a.npy", stack)
    np.savez(tmp_path / "a.npz", coherency=stack, age=np.arange(5))
    scipy.io.savemat(tmp_path / "a.mat", {"coherency": stack})
    torch.save(torch.tensor(stack), tmp_path / "a.pt")
    np.savetxt(tmp_path / "a.txt", stack[0])
    text(tmp_path / "matlab.csv", "0+0i,0.1-2e-3i\n0.1+2e-3i,0+0i\n")
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        file["coherency"] = stack.view([("real", float), ("imag", float)])
    given = [*tmp_path.iterdir(), stack, list(stack), {"a": stack[0]}]
    for source in [*given, folder(tmp_path / "folder", stack)]:
        refused("complex numbers, as coherency has. Save their magnitude", source)
    with pytest.raises(nrr.NrrError, match="magnitude"):
        nrr.Cohort(stack)
