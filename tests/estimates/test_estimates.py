"""`Estimates` from each regression, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import torch

import nrr_torch as nrr
from nrr_torch.estimates.algebra import span
from nrr_torch.estimates.generalised import regress
from nrr_torch.estimates.ordinary import least_squares
from nrr_torch.models import read_settings
from nrr_torch.run.prepare import pose

SUBJECTS, REGIONS = 60, 7


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    noise_level = rng.uniform(0.5, 2, (SUBJECTS, 1, 1))
    networks = noise_level * rng.normal(size=(SUBJECTS, REGIONS, REGIONS))
    cohort = nrr.Cohort(networks + networks.mT, {"arm": np.resize(["a", "a", "b"], SUBJECTS)})
    return regress(pose(cohort, read_settings({"trait": "arm", "model": "marginal"})))


def test_a_fits_robust_z_is_that_of_weighted_least_squares_with_hc2(regression):
    estimates = regression.estimates()
    scores = estimates.cluster_scores(regression.sandwich(regression.contrasts)[:, 0])
    z = estimates.coefficients[0] / scores.norm(dim=0)
    columns = regression.columns.values.numpy()
    weights = regression.whitening.weight.square().numpy()
    expected = [
        sm.WLS(edge, columns, weights).fit(cov_type="HC2").tvalues[1]
        for edge in regression.edges.values.T.double().numpy()
    ]
    np.testing.assert_allclose(z, expected, atol=1e-4)


def test_padding_adds_zeros_and_changes_nothing_else(regression):
    plain, padded = regression.estimates(), regression.estimates(padding=REGIONS)
    assert not padded.residuals[:, -REGIONS:].any()
    torch.testing.assert_close(vars(padded.unpadded()), vars(plain), atol=0, rtol=0)


def test_estimates_move_to_another_device_whole(regression):
    moved = regression.estimates().to("meta")
    assert {value.device.type for value in vars(moved).values()} == {"meta"}
    assert moved.standardised().residuals.shape == (SUBJECTS, 21)


def test_standardised_estimates_times_their_unit_give_back_the_observed_edges():
    rng = np.random.default_rng(0)
    edges = torch.tensor(rng.normal(size=(30, 5)) * [3, 4, 5, 6, 7])
    edges[:4, 2] = torch.nan
    basis = span(torch.tensor(rng.normal(size=(30, 3))))
    estimates = least_squares(edges, basis).standardised()
    rebuilt = (basis @ estimates.coefficients + estimates.residuals) * estimates.unit
    seen = ~edges.isnan()
    torch.testing.assert_close(rebuilt[seen], edges[seen], atol=1e-5, rtol=0)
    torch.testing.assert_close(estimates.residuals.square().mean(0), torch.ones(5))
