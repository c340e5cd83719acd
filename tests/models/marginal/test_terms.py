import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch

from nrr_torch.design.groups import RandomEffects
from nrr_torch.design.settings import Settings
from nrr_torch.estimates.random_effects import fit_roots
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.run.prepare import prepare
from tests.design.studies import cohort, traits
from tests.models.marginal.per_edge import by_statsmodels, regressed, unshrunk


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "adjust", "theirs"),
    [
        ("age * dx + (1 | subject)", "visit", "age * dx + visit"),
        (
            "s(age) * dx + (1 + age | subject)",
            None,
            "s('age') + dx + s('age', 3):I(1.0 * (dx == 'patient'))",
        ),
        ("relevel(visit, third) * dx + (1 | family/subject)", "fd", "visit * dx + s('fd')"),
        ("age * fd + arm + (1 + visit | subject)", None, "age * fd + arm"),
        (
            "within(age) * arm + between(age) + (1 + within(age) | family/subject)",
            None,
            "within_age * arm + between_age",
        ),
    ],
)
def test_the_estimates_before_shrinkage_are_those_of_statsmodels(formula, adjust, theirs):
    problem, sigma = regressed(cohort(), formula=formula, adjust=adjust)
    expected = by_statsmodels(problem, sigma, theirs, range(1))
    np.testing.assert_allclose(unshrunk(problem)[:, :1], expected, atol=1e-5)


def test_subjects_with_steep_slopes_count_in_full_towards_the_mean_slope():
    """A tenth of the slopes are 9 and the rest -1, on every edge. Taken for noise, the steep ones
    would lose their weight, and the estimate would be close to -1.
    """
    subject, age = np.divmod(np.arange(800), 4)
    table = pd.DataFrame({"subject": subject, "age": age + 14.5})
    given = cohort(table, signal=np.where(subject % 10, -1, 9) * (age - 1.5))
    problem = prepare(
        given, Settings(formula="age + (1 + age | subject)", model="marginal", threads=1)
    )
    assert abs(unshrunk(problem).mean() / 3) < 0.4
    assert OmnibusTest.of(problem, "age").p > 0.05


@pytest.mark.parametrize("nested", [False, True])
def test_the_variance_components_of_one_edge_are_those_of_a_mixed_model(nested):
    table, rng = traits(), np.random.default_rng(1)
    family, subject = (pd.factorize(table[name])[0] for name in ("family", "subject"))
    x, own = (table["age"].to_numpy() - 16) / 4, rng.normal(size=(4, len(table)))
    table = table.assign(x=x, y=own[0] + own[1][subject] + own[2][subject] * x + own[3][family])
    ones = torch.ones(len(table), 1, dtype=torch.float64)
    same = {name: codes[:, None] == codes for name, codes in (("f", family), ("s", subject))}
    if nested:
        parts = {"re_formula": "1", "vc_formula": {"s": "0 + C(subject)"}}
        fit = smf.mixedlm("y ~ x", table, groups=family, **parts).fit(reml=False)
        expected = same["f"] * fit.cov_re.iloc[0, 0] + same["s"] * fit.vcomp[0]
        levels = [RandomEffects(torch.tensor(codes), ones) for codes in (family, subject)]
    else:
        fit = smf.mixedlm("y ~ x", table, groups=subject, re_formula="1 + x").fit(reml=False)
        expected = same["s"] * ((z := np.c_[ones, x]) @ fit.cov_re.to_numpy() @ z.T)
        levels = [RandomEffects(torch.tensor(subject), torch.tensor(z))]
    expected = expected + fit.scale * np.eye(len(table))
    expected /= expected.diagonal().mean()
    residuals = torch.tensor((table["y"] - fit.predict(table)).to_numpy())[:, None]
    for members, inverse in fit_roots(levels, [residuals]):
        blocks = expected[members[:, :, None], members[:, None]]
        np.testing.assert_allclose(torch.linalg.inv(inverse.mT @ inverse), blocks, atol=5e-3)
