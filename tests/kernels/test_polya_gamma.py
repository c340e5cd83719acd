"""Every PG(1, psi) sampler, against closed forms and against the `polyagamma` library.

Each statistical check raises a false alarm with probability 1e-6 or less, so the file as a whole
does with probability under 3e-4.
"""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import log_ndtr

from nrr_torch.kernels import polya_gamma

TILTS = [0, 1e-3, 0.5, -2, 3.1, 8, 30, 99, -101, 200, 1000, 10_000]
COUNT = 300_000
ALARM = 1e-6


def draw(kernels, tilt, sweep=0):
    return kernels.polya_gamma(tilt, kernels.stream(0, range(len(tilt)), sweep))


def sample(kernels, psi):
    omega = draw(kernels, torch.full((2, COUNT // 2), float(psi)), TILTS.index(psi))
    return omega.double().numpy().ravel()


def log_cosh(x):
    return np.logaddexp(x, -x) - np.log(2)


def worst_moment(omega, psi):
    """The largest error in the mean, the variance and the Laplace transform, in standard errors."""
    if abs(psi) < 0.01:
        mean, variance = 1 / 4 - psi**2 / 48, 1 / 24 - psi**2 / 120
    else:
        slope = np.tanh(psi / 2)
        mean, variance = slope / (2 * psi), (2 * slope - psi * (1 - slope**2)) / (4 * psi**3)
    laplace = np.exp(log_cosh(psi / 2) - log_cosh(np.sqrt(psi**2 / 4 + 1 / mean)))
    checks = [(omega, mean), ((omega - mean) ** 2, variance), (np.exp(-2 * omega / mean), laplace)]
    return max(abs(values.mean() - expected) / stats.sem(values) for values, expected in checks)


def distribution(x, psi):
    """The density's alternating series (Polson et al. 2013), integrated term by term."""
    psi, n = abs(psi), np.arange(40)[:, None]
    a, front = n + 0.5, np.log(2) + log_cosh(psi / 2)
    early = np.exp(front - a * psi + log_ndtr((psi * x - a) / np.sqrt(x)))
    late = np.exp(front + a * psi + log_ndtr(-(psi * x + a) / np.sqrt(x)))
    return ((-1) ** n * (early + late)).sum(0)


def distribution_p(omega, psi):
    """A p-value from the Dvoretzky-Kiefer-Wolfowitz bound."""
    ranks = np.arange(0, len(omega), len(omega) // 500)
    gap = np.abs(distribution(np.sort(omega)[ranks], psi) - ranks / len(omega)).max()
    return 2 * np.exp(-2 * len(omega) * gap**2)


def library_p(omega, psi):
    # The library's Devroye method is silently wrong past a tilt of about 177.
    method = "devroye" if abs(psi) < 150 else "alternate"
    library = pytest.importorskip("polyagamma")
    theirs = library.random_polyagamma(1, psi, size=COUNT // 3, method=method, random_state=1)
    return stats.ks_2samp(omega, theirs, method="asymp").pvalue


@pytest.mark.slow
@pytest.mark.parametrize("psi", TILTS)
def test_draws_follow_the_polya_gamma_law(kernels, psi):
    omega = sample(kernels, psi)
    assert omega.min() > 0
    assert worst_moment(omega, psi) < 5.2
    assert distribution_p(omega, psi) > ALARM
    assert library_p(omega, psi) > ALARM


@pytest.mark.parametrize("kernels", ["torch"], indirect=True)
def test_each_check_catches_a_sampler_that_accepts_a_tenth_too_readily(kernels, monkeypatch):
    right = polya_gamma._acceptance
    monkeypatch.setattr(polya_gamma, "_acceptance", lambda w: right(w) * 1.1)
    omega = sample(kernels, 0.5)
    assert worst_moment(omega, 0.5) > 5.2
    assert distribution_p(omega, 0.5) < ALARM
    assert library_p(omega, 0.5) < ALARM


def test_a_redraw_keeps_its_own_tilt_and_its_own_place(kernels):
    choices = torch.tensor([0.0, 1.5, 4.0, 500.0])
    tilt = choices[torch.randint(4, (3, 100_003), generator=torch.Generator().manual_seed(0))]
    omega = draw(kernels, tilt).double()
    for psi in choices.tolist():
        assert distribution_p(omega[tilt == psi].numpy(), psi) > ALARM


def test_no_draw_follows_another(kernels):
    """At every lag at once, chains included. Seven standard errors allow for them all."""
    ranks = stats.rankdata(sample(kernels, 0))
    spectrum = np.abs(np.fft.rfft(stats.zscore(ranks))) ** 2
    correlation = np.fft.irfft(spectrum)[1 : COUNT // 2] / COUNT
    assert np.abs(correlation).max() < 7 / np.sqrt(COUNT)
    assert abs(np.corrcoef(ranks.reshape(2, -1))[0, 1]) < 5 / np.sqrt(COUNT / 2)


@pytest.mark.parametrize("shape", [(1, 1), (3, 65), (2, 3, 5), (1, 8193)])
def test_any_shape_is_filled_and_the_tilt_is_left_alone(kernels, shape):
    tilt = torch.full(shape, -1.0)
    omega = draw(kernels, tilt)
    assert omega.shape == shape and omega.dtype == torch.float32
    assert ((omega > 0) & (omega < 5)).all()
    assert (tilt == -1).all()


def test_a_tilt_that_is_not_finite_ends_and_spoils_no_other(kernels):
    tilt = torch.tensor([torch.nan, torch.inf, -torch.inf, 1.0]).repeat(1, 500)
    omega = draw(kernels, tilt).view(500, 4)
    assert omega[:, 0].isnan().all()
    assert (omega[:, 1:3].isnan() | (omega[:, 1:3] == 0)).all()
    assert ((omega[:, 3] > 0) & (omega[:, 3] < 5)).all()


@pytest.mark.parametrize("psi", [1e6, 1e10, 1e18, 1e30])
def test_a_runaway_tilt_ends_at_the_limiting_value(kernels, psi):
    """The draws' relative spread is sqrt(2 / psi), so the tolerance is 14 deviations or more."""
    np.testing.assert_allclose(draw(kernels, torch.full((1, 200), psi)), 0.5 / psi, rtol=0.02)


def test_the_short_acceptance_formula_is_the_whole_series():
    w = torch.logspace(np.log10(polya_gamma.SMALLEST), 4, 5000)
    n = torch.arange(200, dtype=torch.float64)[:, None]
    series = ((-1) ** n * (2 * n + 1) * torch.exp(-2 * w.double() * n * (n + 1))).sum(0)
    assert (polya_gamma._acceptance(w) - series).abs().max() < 1e-6
    assert series[0] < 1e-6
