"""A fit's decoder: for new people, as a module, from the command line, and as an estimator."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import nrr_torch as nrr
from nrr_torch.cli import main
from tests import planted, small
from tests.run.runs import without_reports


def people(count, seed):
    cohort = planted.with_age(count, seed=seed, site=np.resize(list("abcd"), count))
    cohort.networks[cohort.traits["site"].to_numpy() == "b"] += 1 - torch.eye(planted.REGIONS)
    return cohort


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    with pytest.MonkeyPatch.context() as patch:
        without_reports(patch)
        planted.fit(people(160, 0), "age", adjust="site", out=folder)
    return folder


@pytest.fixture(scope="module")
def fit(run):
    return nrr.open_run(run)


def test_new_people_are_predicted_without_their_trait_and_each_alone(fit):
    new = people(400, 1)
    table = fit.decode(new)
    age = new.traits["age"]
    assert table["predicted"].corr(age) > 0.88
    assert 0.9 < age.between(table["low"], table["high"]).mean() < 0.995
    alone = fit.decode(new.networks[1], {"site": ["b"]})
    assert list(alone) == ["predicted", "low", "high"]
    assert alone["predicted"].item() == pytest.approx(table["predicted"].iloc[1], abs=1e-3)


def test_regions_are_matched_by_name(fit):
    new = people(4, 1)
    flipped = new.networks.flip(1, 2)
    backwards = nrr.Cohort(flipped, new.traits, regions=planted.NAMES[::-1])
    pd.testing.assert_frame_equal(fit.decode(backwards), fit.decode(new))
    with pytest.raises(nrr.NrrError, match="cannot be paired by name"):
        fit.decode(nrr.Cohort(flipped, new.traits, regions=list("abcdefghijkl")))


def test_a_missing_confound_is_refused_and_a_new_site_or_scale_is_warned_of(fit):
    new = people(8, 1)
    with pytest.raises(nrr.NrrError, match="adjusted for site"):
        fit.decode(new.networks)
    with pytest.raises(nrr.NrrError, match="'site' is missing or infinite for 1"):
        fit.decode(new.networks[:2], {"site": ["a", None]})
    with pytest.warns(nrr.NrrWarning, match="prepared as the fitted ones were"):
        fit.decode(new.networks * 10, new.traits)
    known = fit.decode(new)
    new.traits.loc["p0000", "site"] = "e"
    with pytest.warns(nrr.NrrWarning, match="has not seen site e"):
        table = fit.decode(new)
    pd.testing.assert_frame_equal(table[1:], known[1:])
    assert table["low"].iloc[0] < new.traits["age"].iloc[0] < table["high"].iloc[0]


def test_the_module_gives_the_same_and_its_gradient_is_its_weights(fit):
    new = people(4, 1)
    decoder = pickle.loads(pickle.dumps(fit.to_decoder()))
    networks = new.networks.clone().requires_grad_()
    predicted = decoder(networks, new.traits)
    np.testing.assert_allclose(predicted.detach(), fit.decode(new)["predicted"], rtol=1e-5)
    predicted[0].backward()
    torch.testing.assert_close(networks.grad[0], decoder.weights.tril())
    assert decoder.double()(new.networks, new.traits).dtype == torch.float64
    assert fit.to_decoder().edge_weights.dtype == torch.float32


def test_a_latent_model_s_fit_decodes_too():
    table = small.fit().decode(small.networks())
    assert np.corrcoef(table["predicted"], small.ages())[0, 1] > 0.8


def test_the_commands_print_what_the_functions_give(run, fit, tmp_path, capfd):
    new = people(30, 1)
    for name, network in zip(new.traits.index, new.networks, strict=True):
        pd.DataFrame(network, planted.NAMES, planted.NAMES).to_csv(tmp_path / f"{name}.csv")
    new.traits.to_csv(tmp_path / "people.tsv", sep="\t")
    command = ["decode", str(tmp_path / "p0*.csv"), "--traits", str(tmp_path / "people.tsv")]
    assert main([*command, "--run", str(run)]) == 0
    printed = pd.read_csv(io.StringIO(capfd.readouterr().out), index_col=0)
    pd.testing.assert_frame_equal(printed, fit.decode(new), rtol=1e-4, atol=1e-4)

    assert main([*command, "--run", str(run), "--adjust", "site"]) == 2
    assert "--adjust does not go with --run" in capfd.readouterr().err
    assert main([*command, "--trait", "age", "--folds", "2", "--threads", "1"]) == 0
    out, err = capfd.readouterr()
    assert "tuned ridge" in out and "Fold 2 of 2: r = " in err


def test_the_estimators_work_in_a_pipeline_on_matrices_or_triangles():
    cohort = planted.with_age(80, size=0.4)
    networks, age = cohort.networks.numpy(), cohort.traits["age"].to_numpy()
    rows, columns = np.tril_indices(planted.REGIONS)
    vectorise = FunctionTransformer(lambda matrices: matrices[:, rows, columns])
    pipeline = make_pipeline(vectorise, clone(nrr.NetworkRegressor(diagonal=True)))
    of_matrices = nrr.NetworkRegressor().fit(networks, age).predict(networks[:5])
    np.testing.assert_allclose(pipeline.fit(networks, age).predict(networks[:5]), of_matrices)

    stage = np.where(age > 40, "old", "young")
    aucs = cross_val_score(nrr.NetworkClassifier(), networks, stage, cv=2, scoring="roc_auc")
    assert aucs.min() > 0.85
    with pytest.raises(nrr.NrrError, match="not the lower triangle"):
        nrr.NetworkRegressor().fit(networks[:, 0], age)
