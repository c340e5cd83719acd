import numpy as np
import pytest
from arviz_stats.sampling_diagnostics import ess, rhat

import nrr_torch as nrr
from tests import small


@pytest.fixture(scope="module", params=["paper", "marginal"])
def fit(request):
    return small.fit(chains=3, model=request.param)


def test_only_identified_quantities_are_exported_with_their_labels(fit):
    posterior = fit.to_arviz()["posterior"]
    assert set(posterior.data_vars) == {"total_log_likelihood", "edge_effect", "block_effect"}
    assert dict(posterior.sizes) == {"chain": 3, "draw": 12, "pair": 28, "block": 3}
    for variable, axis, table in (("edge", "pair", fit.trends()), ("block", "block", fit.blocks())):
        mean = posterior[f"{variable}_effect"].mean(["chain", "draw"])
        np.testing.assert_allclose(mean, table["effect"], atol=1e-6)
        for end in ("source", "target"):
            assert posterior[f"{axis}_{end}"].values.tolist() == table[end].tolist()


def test_arviz_finds_the_fits_own_diagnostics(fit):
    table, tree = fit.diagnostics().table.query("kind == 'edge'"), fit.to_arviz()
    np.testing.assert_allclose(ess(tree)["edge_effect"], table["ess"], rtol=1e-6)
    # ArviZ folds the draws about their median in their own precision, which can break a tie.
    exact = tree["posterior"].to_dataset().astype(float)
    np.testing.assert_allclose(rhat(exact)["edge_effect"], table["rhat"], rtol=1e-6)


def test_editing_the_export_leaves_the_fit_alone(fit):
    for name in ("total_log_likelihood", "edge_effect", "block_effect"):
        exported = fit.to_arviz()["posterior"][name].values
        before = exported.copy()
        exported += 9
        np.testing.assert_array_equal(fit.to_arviz()["posterior"][name], before)


def test_a_cohort_without_groups_exports_no_blocks():
    fit = small.fit(nrr.Cohort(small.networks(), {"age": small.ages()}))
    assert "block_effect" not in fit.to_arviz()["posterior"]
