"""Every kind of term, through the public interface."""

import json

import numpy as np
import pytest
import torch

import nrr_torch as nrr
from nrr_torch.cli import main
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.design.groups import varying_groups
from nrr_torch.permutation.hypothesis import for_single_edges
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.results.results import analysis_of
from nrr_torch.validation.shuffles import shuffle_traits
from tests.design.studies import cohort, problem, traits

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:NOT CONVERGED|The omnibus|This fit treats"),
]
SHORT = {"chains": 2, "warmup": 20, "draws": 20, "thin": 1, "backend": "torch", "threads": 1}
TABLE = traits()
PATIENT = (TABLE["dx"] == "patient").to_numpy()
ENDS = np.percentile(TABLE["age"], [10, 90])
CORNERS = {"age": np.tile(ENDS, 2), "dx": ["control", "control", "patient", "patient"]}


def fit(given, formula=None, **options):
    return nrr.fit(given, formula=formula, progress=False, **SHORT | options)


def draws(result):
    return analysis_of(result).posterior.record.draws


@pytest.fixture(scope="module")
def steeper():
    """Patients' edges rise by 1 a year, and controls' stay."""
    given = cohort(signal=PATIENT * (TABLE["age"] - 16))
    return fit(given, "s(age) * dx + (1 + age | subject)", adjust="mean fd")


@pytest.fixture(scope="module")
def binary():
    given = cohort(signal=PATIENT * (TABLE["age"] - 16), binary=True)
    return fit(given, "age * dx + (1 | subject)", rank=2, dictionary=2, warmup=10, draws=4)


def test_an_interaction_is_found_with_its_planted_size(steeper):
    table = steeper.select("dx:age", "patient").trends()
    assert set(table["trait"] + ", " + table["contrast"]) == {"age:dx, patient vs control"}
    assert table["found"].all() and (table["shape"] == "rise").all()
    assert table["effect"].mean() == pytest.approx(np.ptp(ENDS), rel=0.1)
    assert table["p_permutation"].max() < 0.05
    assert steeper.omnibus().set_index("trait")["p"]["age:dx"] < 0.01


def test_a_main_effect_is_the_average_over_the_cohort(steeper):
    low, high = to_pairs(steeper.predict(CORNERS).mean).view(2, 2, -1).unbind(1)
    expected = np.average(high - low, 0, [1 - PATIENT.mean(), PATIENT.mean()])
    np.testing.assert_allclose(steeper.select("age").trends()["effect"], expected, atol=1e-4)


@pytest.mark.parametrize("name", ["steeper", "binary"])
def test_the_table_predict_trajectory_and_the_module_agree(name, request):
    result, signs = request.getfixturevalue(name), np.array([1, -1, -1, 1])
    corners = result.predict(CORNERS).mean
    effect = result.select("age:dx").trends()["effect"]
    np.testing.assert_allclose(effect, signs @ to_pairs(corners).numpy(), atol=1e-4)
    curves = result.trajectory(0, 1, by="dx", at=ENDS)
    assert curves["dx"].tolist() == CORNERS["dx"]
    np.testing.assert_allclose(curves["mean"], corners[:, 0, 1], atol=1e-4)
    module, age = result.to_module().double(), torch.tensor([12.0]).double().requires_grad_()
    module.load_state_dict(module.state_dict())
    np.testing.assert_allclose(module(CORNERS), corners, atol=1e-4)
    assert torch.autograd.gradcheck(lambda x: module({"age": x}).sum(), age, eps=1e-4, atol=1e-3)


def test_opposite_effects_within_and_between_subjects_are_both_reported():
    means = TABLE.groupby("subject")["age"].transform("mean")
    given = cohort(signal=(TABLE["age"] - means) - means)
    result = fit(given, "within(age) + between(age) + (1 | family/subject)")
    shapes = result.trends().groupby("trait")["shape"].agg(set).to_dict()
    assert shapes == {"within(age)": {"rise"}, "between(age)": {"fall"}}
    by_parts = result.predict({"within(age)": [-2, 2], "between(age)": 14}).mean
    assert torch.equal(result.predict({"age": [12, 16], "subject": "new"}).mean, by_parts)
    with pytest.raises(nrr.NrrError, match="age alone is not enough"):
        result.predict({"age": [12, 16]})


@pytest.mark.parametrize("model", ["marginal", "calibrated"])
def test_a_curve_with_an_intercept_is_the_fit_of_a_trait_with_a_group(model):
    options = {"model": model, "warmup": 2, "draws": 2, "chains": 1}
    written = fit(cohort(), "s(age) + (1 | subject)", **options)
    plain = fit(cohort(), trait="age", group="subject", **options)
    assert all(torch.equal(x, draws(plain)[name]) for name, x in draws(written).items())


def test_main_effects_that_multiply_are_no_interaction_of_counts():
    """On the scale of the counts they would be one."""
    rng, table = np.random.default_rng(0), TABLE.drop_duplicates("subject")
    logs = 3 + table["age"].to_numpy() / 5 + 2 * (table["dx"] == "patient").to_numpy()
    counts = np.exp(logs[:, None, None] + rng.normal(0, 0.3, (len(table), 6, 6))).round()
    result = fit(nrr.Cohort(counts, table), "age * dx").select("age:dx").trends()
    assert (result["low"] > 0).all() and not result["found"].any()
    assert result["ratio"].mean() == pytest.approx(1, abs=0.1)


def test_a_run_reopens_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(nrr.Fit, "report", lambda *_: None)
    formula = "within(age) * relevel(dx, patient) + between(age) + (1 + age | family/subject)"
    first = fit(cohort(), formula, adjust="fd", draws=4, out=tmp_path)
    assert nrr.open_run(tmp_path).trends().equals(first.trends())
    longer = nrr.resume(tmp_path, draws=6, progress=False)
    whole = fit(cohort(), formula, adjust="fd", draws=6)
    assert torch.equal(draws(longer)["effect"], draws(whole)["effect"])


def test_a_slope_that_varies_among_subjects_is_tested_by_flipping_whole_subjects():
    made = problem("age + (1 + age | subject)")
    _, values, (flipper,) = for_single_edges(made, made.contrasts[0])
    scores, out = flipper.scores(values), np.empty((5, len(TABLE)))
    flipper.rearrange(scores, np.random.default_rng(0), out)
    for signs in torch.tensor(out / scores):
        assert set(signs.tolist()) == {-1, 1}
        assert not len(varying_groups(signs, made.layout.group))


def test_two_categorical_traits_can_be_tested_though_each_cell_is_constant():
    signal = 2.0 * PATIENT * (TABLE["arm"] == "a")
    made = problem("dx * arm + (1 | subject)", cohort(signal=signal))
    assert [OmnibusTest.of(made, name).p < 0.01 for name in ("dx", "arm", "dx:arm")] == [True] * 3


@pytest.mark.parametrize("binary", [False, True])
def test_a_shuffle_keeps_the_design_and_removes_the_effects(binary):
    """A null p-value is at most 0.002 twice in a thousand seeds."""
    formula = "age * dx + (1 + age | family/subject)"
    signal = np.where(PATIENT, TABLE["age"] - 16, -5)
    made = problem(formula, cohort(signal=signal, binary=binary))
    null = problem(formula, shuffle_traits(made, 1))
    assert null.cohort.traits.groupby("subject")["dx"].nunique().max() == 1
    for name in made.settings.traits:
        assert OmnibusTest.of(made, name).p <= 0.002 < OmnibusTest.of(null, name).p


def test_inspect_prints_what_the_fit_prints(tmp_path, capsys):
    np.save(tmp_path / "networks.npy", cohort().networks.numpy())
    TABLE.to_csv(tmp_path / "traits.csv", index_label="id")
    files = [str(tmp_path / "networks.npy"), "--traits", str(tmp_path / "traits.csv")]
    formula = "mean fd * dx + (1 | subject)"
    assert (
        main(
            [
                "inspect",
                *files,
                "--by-position",
                "--id-column",
                "id",
                "--formula",
                formula,
                "--json",
            ]
        )
        == 0
    )
    lines = json.loads(capsys.readouterr().out)["design"]
    nrr.fit(cohort(), formula=formula, **SHORT | {"warmup": 0, "draws": 1})
    assert lines[2].startswith("mean fd:dx tests")
    assert capsys.readouterr().err.splitlines()[: len(lines)] == lines
