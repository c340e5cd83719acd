"""Which model a fit takes when it is not told, and what it says of that."""

import numpy as np
import pytest

import nrr_torch as nrr
from nrr_torch.models import choose_model
from tests import small
from tests.results.kinds import people

pytestmark = pytest.mark.slow

SHORT = {"chains": 1, "warmup": 0, "draws": 2, "thin": 1, "threads": 1, "backend": "torch"}


def cohort(family):
    return nrr.Cohort(*people(14, 4, family))


@pytest.mark.parametrize(
    ("family", "options", "said"),
    [
        ("binary", {}, "calibrated model (the default for binary edges)"),
        ("count", {}, "marginal model (the default for weighted edges)"),
        ("continuous", {"kappa": 0.01, "fisher": True}, "marginal model (the default for weighted"),
        ("count", {"rank": 2}, "calibrated model (since only a latent model takes rank)"),
        ("count", {"dictionary": 2}, "calibrated model (since only a latent model takes dict"),
        ("continuous", {"prior": {}}, "calibrated model (since only a latent model takes prior)"),
        ("binary", {"model": "marginal"}, "marginal model: "),
    ],
)
def test_a_fit_says_which_model_it_took_and_why(family, options, said, capsys):
    fit = small.fit(cohort(family), trait="age", progress=True, **SHORT | {"model": None} | options)
    assert f"Fitting the {said}" in capsys.readouterr().err
    assert fit.settings.model == said.split()[0]


def test_thresholded_correlations_take_the_marginal_model_and_independent_edges_do_not(capsys):
    rng = np.random.default_rng(0)
    series = rng.normal(size=(40, 24, 4)) @ rng.normal(size=(40, 4, 60))
    series += rng.normal(size=series.shape)
    networks = np.array([np.corrcoef(each) for each in series]) > 0.3
    traits = {"age": rng.normal(size=40)}
    fit = small.fit(nrr.Cohort(networks, traits), progress=True, **SHORT | {"model": None})
    assert "marginal model (since these edges vary together as thresh" in capsys.readouterr().err
    expected = fit.predict({"age": [-30, 30]}).mean
    assert expected.min() >= 0 and expected.max() <= 1
    assert choose_model({"rank": 2}, fit.cohort)[0] == "calibrated"

    # The same frequency of each edge, but each in other subjects.
    apart = np.tril(rng.permuted(networks, axis=0), -1)
    assert choose_model({}, nrr.Cohort(apart | apart.swapaxes(1, 2), traits))[0] == "calibrated"


@pytest.mark.parametrize(("ranks", "model"), [(None, "marginal"), ([1], "calibrated")])
def test_a_validation_chooses_by_the_same_rule(ranks, model, capsys):
    result = nrr.validate(cohort("continuous"), "age", splits=1, ranks=ranks, **SHORT)
    assert result.settings.model == model
    assert f"Validating the {model} model (" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"rank": 2}, {"dictionary": 2}, {"prior": {"a": 3}}])
def test_the_marginal_model_refuses_what_it_would_ignore(options):
    with pytest.raises(nrr.NrrError, match=r"belong to the latent models.*--model calibrated"):
        nrr.fit(cohort("count"), "age", model="marginal", **options)


@pytest.mark.parametrize("family", ["binary", "count"])
@pytest.mark.parametrize("model", ["calibrated", "marginal", "paper"])
def test_only_a_latent_fit_that_has_not_converged_is_advised_of_the_marginal_model(model, family):
    advice = small.fit(cohort(family), trait="age", model=model, **SHORT).diagnostics().advice
    assert advice.startswith("Do not report")
    assert ("--model marginal" in advice) == (model != "marginal")
