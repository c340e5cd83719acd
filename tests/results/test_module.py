"""A fit's module gives the fit's predictions, with true gradients, wherever it is moved."""

import copy
import io

import pytest
import safetensors.torch
import torch

import nrr_torch as nrr
from tests.results.kinds import KINDS, fitted


def assert_true_gradients(networks, ages):
    weights = torch.randn(5, 5, generator=torch.Generator().manual_seed(0))
    (slopes,) = torch.autograd.grad((networks(ages) * weights).sum(), ages)
    with torch.no_grad():
        rises = ((networks(ages + 1e-3) - networks(ages - 1e-3)) * weights).sum((1, 2))
    assert slopes.abs().min() > 1e-6
    torch.testing.assert_close(slopes, rises / 2e-3, atol=1e-8, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:age = ")
@pytest.mark.parametrize("kind", KINDS)
def test_the_module_gives_the_fit_s_predictions(kind):
    fit, ages = fitted(kind), torch.tensor([10.0, 33.0, 70.0, 140.0])
    module = fit.to_module()
    asked = [{"age": ages}]
    if "sex" in module.traits:
        asked += [{"sex": ["m", "f"]}, {"age": ages, "sex": "m"}]
    for traits in asked:
        torch.testing.assert_close(module(traits), fit.predict(traits).mean, atol=2e-5, rtol=2e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_those_of_finite_differences(kind):
    module = fitted(kind).to_module(draws=3).double()
    ages = torch.tensor([21.0, 55.0, 100.0], dtype=torch.float64, requires_grad=True)

    def networks(ages):
        return module({"age": ages})

    assert_true_gradients(networks, ages)


def test_gradients_hold_where_the_predictor_is_far_from_normal(monkeypatch):
    from nrr_torch.kernels import logistic_mean

    calls, integrand = [], logistic_mean.integrand
    monkeypatch.setattr(logistic_mean, "integrand", lambda *x: calls.append(1) or integrand(*x))
    module = fitted("binary").to_module(draws=2).double()
    module.draws.scatter_precision.fill_(0.5)
    age = torch.tensor([30.0], dtype=torch.float64, requires_grad=True)
    assert_true_gradients(module, age)
    assert calls


def test_gradients_are_finite_at_the_cohort_s_ends_beside_a_point_far_outside():
    ages = torch.tensor([10.0, 70.0, 500.0], requires_grad=True)
    fitted("directed counts").to_module()(ages).sum().backward()
    assert ages.grad.isfinite().all()


def test_a_tensor_holds_the_traits_in_order_and_levels_as_codes():
    module = fitted("directed counts").to_module()
    assert (module.traits, module.levels) == (("age", "sex"), {"sex": ("f", "m")})
    expected = module({"age": [20, 50], "sex": ["m", "f"]})
    assert torch.equal(module(torch.tensor([[20.0, 1], [50, 0]])), expected)
    assert torch.equal(module(torch.tensor([20.0, 50])), module({"age": [20, 50]}))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["correlations", "marginal correlations"])
def test_another_fit_s_state_gives_that_fit_s_networks(kind):
    first, second = (fitted(kind, seed).to_module() for seed in (0, 1))
    traits = {"age": [30.0, 60.0]}
    before = first(traits)
    assert not torch.allclose(before, second(traits), atol=0.01)
    first.load_state_dict(safetensors.torch.load(safetensors.torch.save(second.state_dict())))
    torch.testing.assert_close(first(traits), second(traits))
    assert torch.equal(fitted(kind).to_module()(traits), before)


def test_the_module_is_saved_and_copied_within_another():
    model = torch.nn.Sequential(fitted("binary").to_module(), torch.nn.Linear(5, 1))
    torch.save(model.state_dict(), saved := io.BytesIO())
    other = copy.deepcopy(model)
    other[0].draws.shared.zero_()
    other.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    assert torch.equal(other(torch.tensor([30.0])), model(torch.tensor([30.0])))
    assert len(list(model.parameters())) == 2


@pytest.mark.parametrize("kind", ["directed counts", "paper's weights", "marginal directed counts"])
def test_the_module_follows_its_dtype_and_device(kind):
    module, ages = fitted(kind).to_module(), torch.tensor([30.0, 140.0])
    single, double = module(ages), module.to(torch.float64)(ages)
    assert double.dtype == torch.float64
    torch.testing.assert_close(double.float(), single, atol=1e-4, rtol=1e-4)
    assert torch.equal(module.float()(ages), single)
    # Like a GPU, the meta device refuses operands that were left on the CPU.
    assert module.to("meta")(ages).is_meta


@pytest.mark.parametrize(
    ("traits", "cause"),
    [
        ({"aeg": [1]}, "Did you mean 'age'"),
        ({"age": [1, 2], "sex": ["f", "m", "m"]}, "different numbers"),
        ({"sex": ["x"]}, "Choose from: f, m"),
        ({"sex": torch.tensor([0.5])}, "codes 0 to 1"),
        ({"age": [float("nan")]}, "finite numbers"),
        (torch.zeros(3), "columns age, sex"),
        ([30.0], "values by name"),
    ],
)
def test_bad_traits_are_named(traits, cause):
    with pytest.raises(nrr.NrrError, match=cause):
        fitted("correlations").to_module()(traits)
