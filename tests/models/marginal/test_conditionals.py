"""Each conditional of the sweep, against dense float64 or enumeration.

Normal ones are checked exactly. The tests of frequencies have a false-alarm rate of 1 in 10,000.
"""

from itertools import product
from types import SimpleNamespace

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal, Normal

from nrr_torch.kernels.choose import open_kernels
from nrr_torch.kernels.reference import TorchKernels
from nrr_torch.models.marginal import ratios, sparse
from nrr_torch.models.marginal import sampler as sampling
from nrr_torch.models.marginal.covariance import Smooth
from nrr_torch.models.marginal.smooth import Channels
from nrr_torch.models.marginal.spectrum import Entries
from tests.models.marginal.tiny import CPU, band_projections, covariance, tiny_sampler

FALSE_ALARM, CHAINS, EFFECT = 1e-4, 800, 1


class UnitNormals:
    """Chain 0 draws zeros, and each other chain a single 1. So a normal draw gives its mean, and
    the columns of a square root of its covariance.
    """

    used = 1

    def normal(self, *shape):
        first, self.used = self.used, self.used + torch.Size(shape).numel()
        assert self.used <= CHAINS
        return torch.eye(CHAINS)[:, first : self.used].reshape(CHAINS, *shape).clone()


def assert_normal(draws, mean, covariance):
    root = (draws[1:] - draws[0]).double()
    torch.testing.assert_close(draws[0].double(), mean, atol=2e-4, rtol=1e-3)
    torch.testing.assert_close(root.T @ root, covariance, atol=2e-4, rtol=1e-3)


def assert_part_of_sum(draws, total, part, rest):
    """The draws are those of a normal part, given its sum with an independent rest."""
    gain = part @ torch.linalg.pinv(part + rest, rtol=1e-6)
    assert_normal(draws, gain @ total.double(), part - gain @ part)


def assert_same_but_for_a_constant(found, expected):
    found, expected = found.double() - found[0], expected - expected[0]
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def assert_frequencies(counts, chances):
    expected = chances / chances.sum() * counts.sum()
    assert stats.chisquare(counts, expected).pvalue > FALSE_ALARM


def every_chain(values):
    return values.expand(CHAINS, *values.shape).clone()


@pytest.fixture(
    params=[(False, False), (True, False), (False, True)],
    ids=["undirected", "directed", "confined"],
)
def case(request):
    sampler, rng = tiny_sampler(*request.param), torch.Generator().manual_seed(0)
    sampler.bind(TorchKernels(CPU))
    parts, noise, channels = sampler.parts, sampler.learned.noise, 1 + request.param[1]
    effects, entries = sampler.y.shape
    shape = effects, channels
    ratios = torch.rand(*shape, parts.bands.shape[1] + parts.factors.shape[1], generator=rng) * 3
    of_bands, of_factors = parts.split(ratios[EFFECT])
    has_noise = torch.eye(channels)[:, :1]
    return SimpleNamespace(
        sampler=sampler,
        noise=noise,
        ratios=every_chain(ratios),
        own_ratio=every_chain(torch.rand(*shape, 1, generator=rng) * 2),
        values=every_chain(torch.randn(*shape, entries, generator=rng)),
        white=every_chain(torch.rand(*shape, 1, generator=rng) + 0.2),
        # The variances of each part's effect, and of its noise.
        factors=(parts.factors[EFFECT] * of_factors, parts.factors[EFFECT] * has_noise),
        bands=(parts.bands[EFFECT] * of_bands, parts.shared[EFFECT] * has_noise),
    )


def smooth_at_fixed_ratios(case):
    """A fresh draw of the parts. It notes the likelihoods of each part's ratios."""
    parts, case.log_likelihoods = case.sampler.parts, []

    def draw(log_likelihood, rng):
        case.log_likelihoods.append(log_likelihood[0, EFFECT])
        return case.ratios[:, :, len(case.log_likelihoods) - 1]

    parts.ratio_prior.draw = draw
    none = Smooth(*(torch.zeros(*case.white.shape[:3], n) for n in parts.directions.head.shape))
    return parts.draw(none, case.ratios, Channels(case.values, 1 / case.white), 0.0, UnitNormals())[
        0
    ]


def among_channels(of_parts):
    """The covariance of all the channels' entries, if channel k is the sum of parts up to k."""
    sums, count = torch.stack(of_parts).cumsum(0), len(of_parts)
    return torch.cat([torch.cat([sums[min(j, k)] for k in range(count)], 1) for j in range(count)])


def white_covariance(case):
    return case.white[0, EFFECT].expand_as(case.values[0, EFFECT]).flatten().double().diag()


def test_the_smooth_parts(case):
    drawn = case.sampler.parts.in_channels(smooth_at_fixed_ratios(case))[:, EFFECT].flatten(1)
    none = torch.zeros(case.values.shape[3])
    each = zip(sum(case.factors), sum(case.bands), strict=True)
    part = among_channels([covariance(case.noise, *variances, none) for variances in each])
    assert_part_of_sum(drawn, case.values[0, EFFECT].flatten(), part, white_covariance(case))


def test_the_likelihood_of_each_ratio(case):
    scores = smooth_at_fixed_ratios(case).scores[0, EFFECT].double()
    parts, grid = case.sampler.parts, case.sampler.parts.ratio_prior.ratios.double()
    left = (case.values[0, EFFECT] - (scores @ case.noise.loadings.double()).cumsum(0)).flatten()
    projections = band_projections(parts.directions)
    for part, found in enumerate(case.log_likelihoods):
        for band, projection in enumerate(projections):
            sizes, expected = sum(case.bands)[:, band].double(), []
            for ratio in grid[::8]:
                sizes[part] = case.bands[1][part, band] + parts.bands[EFFECT, band] * ratio
                whole = white_covariance(case) + among_channels([x * projection for x in sizes])
                expected.append(MultivariateNormal(0 * left, (whole + whole.T) / 2).log_prob(left))
            assert_same_but_for_a_constant(found[band, ::8], torch.stack(expected))
        sds = (case.factors[1][part] + parts.factors[EFFECT] * grid[:, None]).sqrt()
        expected = Normal(0, sds).log_prob(scores[part])
        assert_same_but_for_a_constant(found[len(projections) :].T, expected)


def test_the_own_ratio(case, monkeypatch):
    sampler, seen = case.sampler, []
    monkeypatch.setattr(sampling, "choose", lambda x, rng: seen.append(x) or x.argmax(-1))
    sampler.draw_own_ratio(sampler.y[None], None)
    sds = (sampler.own[EFFECT] * (1 + sampler.parts.ratio_prior.ratios.double()[:, None])).sqrt()
    members = sampler._channel_members[EFFECT].double()
    expected = (members @ Normal(0, sds).log_prob(sampler.y[EFFECT]).T).softmax(1)
    weights = seen[0][0, EFFECT].double()
    torch.testing.assert_close(weights / weights.sum(1, True), expected, atol=1e-4, rtol=0)


def test_the_dense_effect_given_its_sums_with_the_noise(case):
    sampler, own = case.sampler, case.values[:, :, 0]
    smooth = Smooth(*(every_chain(x[0]) for x in smooth_at_fixed_ratios(case)))
    in_channels = sampler.parts.in_channels(smooth)
    state = SimpleNamespace(**smooth._asdict(), smooth=in_channels, ratios=case.ratios)
    drawn = sampler.draw_dense(state, own, case.own_ratio, UnitNormals())[0][:, EFFECT]
    sides, members = sampler._channel_members[EFFECT], sampler.directions.members
    own_ratio = (case.own_ratio[0, EFFECT] * sides).sum(0)
    signal = case.noise.own[1 + EFFECT] * own_ratio
    assert sampler.learned.added[EFFECT].any()
    part, rest = (
        torch.cat([case.factors[n][0], case.bands[n][0] @ members, x]).double()
        for n, x in enumerate([signal, sampler.own[EFFECT] * (1 + own_ratio) - signal])
    )
    coordinates = sampler.directions.spectrum.expand(torch.eye(members.shape[1]))
    to_entries = torch.cat([case.noise.loadings, coordinates, torch.eye(len(signal))]).double()
    share = (part / (part + rest)).nan_to_num()
    mean = share * torch.cat([*(x[0, EFFECT, 0] for x in smooth), own[0, EFFECT]])
    confined = ((in_channels[0, EFFECT] - in_channels[0, EFFECT, 0]) * sides).sum(0)
    assert_normal(drawn, mean @ to_entries + confined, to_entries.T * (share * rest) @ to_entries)


@pytest.fixture
def kernels():
    with open_kernels("numba", CPU, 1) as opened:
        yield opened


def test_the_ratios_given_their_likelihoods(kernels, monkeypatch):
    monkeypatch.setattr(ratios, "RATIOS", torch.tensor([0.5, 1.0, 2.0]))
    prior = ratios.RatioPrior(torch.tensor([1.0, 4.0]), torch.ones(2), 1, torch.tensor([True]))
    likelihood = torch.rand(3, 3, generator=torch.Generator().manual_seed(0)) + 0.5
    each = (prior.about * likelihood).double().unbind(1)
    chances = torch.einsum("l,la,lb,lc->abc", prior.lines[0].double().exp(), *each)
    drawn = prior.draw(
        likelihood.log().expand(20_000, 1, 3, 3), kernels.stream(0, range(20_000), 0)
    )
    codes = (drawn[:, 0].log2() + 1).round().long() @ torch.tensor([9, 3, 1])
    assert_frequencies(codes.bincount(minlength=27), chances.flatten())


@pytest.mark.parametrize("directed", [False, True])
def test_the_regions_and_edges_given_the_priors_parameters(kernels, directed):
    """One update keeps the enumerated distribution of the involved regions."""
    chains, rng = 40_000, torch.Generator().manual_seed(0)
    entries, term = Entries(2 if directed else 4, directed), torch.zeros(2, dtype=torch.long)
    prior = sparse.SparsePrior(entries, term, torch.tensor([False, True]), torch.ones(2))
    seen = torch.randn(2, prior.pairs, generator=rng) * 1.5
    noise = torch.rand(2, prior.pairs, generator=rng) + 0.5
    odds, mean, variance = map(torch.tensor, ([0.2, 0.5, 2.0], [[1.0], [-0.5]], [[2.0], [0.7]]))
    slab = Normal(mean.double(), (noise + variance).sqrt()).log_prob(seen).sum(0).exp()
    spike = Normal(0, noise.double().sqrt()).log_prob(seen).sum(0).exp()
    sets = torch.tensor([*product([0, 1], repeat=4)])
    before = (odds / (1 + odds))[sets[:, prior.source] + sets[:, prior.target]]
    evidence = before * slab + (1 - before) * spike
    chances = evidence.prod(1) * 0.7 ** sets.sum(1)
    start = sets[torch.multinomial(chances, chains, True, generator=rng), None].float()
    fixed = (x.expand(chains, -1, -1) for x in (torch.tensor([[0.7]]), odds[None], mean, variance))
    old, stream = sparse.Sparse(start, *fixed), kernels.stream(0, range(chains), 0)
    effects, _, _, new = prior.draw(old, seen.expand(chains, -1, -1), noise, kernels, stream)

    assert (new.involved != start).any(2).float().mean() > 0.5
    codes = new.involved[:, 0].long() @ torch.tensor([8, 4, 2, 1])
    assert_frequencies(codes.bincount(minlength=16), chances)
    included, expected = effects[:, 0] != 0, chances @ (before * slab / evidence) / chances.sum()
    for count, chance in zip(included.sum(0), expected, strict=True):
        assert stats.binomtest(int(count), chains, float(chance)).pvalue > FALSE_ALARM
    precision = 1 / noise + 1 / variance
    scores = (effects - (seen / noise + mean / variance) / precision) * precision.sqrt()
    assert stats.kstest(scores[effects != 0], "norm").pvalue > FALSE_ALARM


def test_the_slab_given_its_effects():
    prior = sparse.SparsePrior(
        Entries(3, False), torch.tensor([0]), torch.tensor([False]), torch.tensor([1.5])
    )
    values, rng, given = torch.tensor([2.0, 3.5]), UnitNormals(), []
    rng.gamma = lambda shape, rate: given.append((shape[0], rate[0])) or rate * 0 + 0.4
    effects, ones = every_chain(torch.tensor([[2.0, 0.0, 3.5]])), torch.ones(CHAINS, 1, 1)
    mean, variance = prior._draw_slab(ones, 2 * ones, effects, 2 * ones, rng)
    expected = sparse.SHAPE + 1, sparse.RATE * 1.5**2 + float((values - 1).square().sum()) / 2
    assert [*map(float, given[0]), float(variance[0])] == pytest.approx([*expected, 2.5])
    part = torch.full((2, 2), (sparse.MEAN_SD * 1.5) ** 2, dtype=torch.float64)
    assert_part_of_sum(mean[:, 0].expand(-1, 2), values, part, 2.5 * torch.eye(2))


def test_a_part_that_no_channel_sees_keeps_its_prior_however_unequal_its_ratios():
    """A curve may have only some of its functions confined. The others' second part roams its
    prior, where float32's rounding in the bands once outweighed the factors' precision.
    """
    sampler = tiny_sampler(confined=True)
    parts, (effects, entries) = sampler.parts, sampler.y.shape
    bands, factors = parts.bands.shape[1], parts.factors.shape[1]
    ratio = torch.cat([torch.full([bands], 2.0**-6), torch.full([factors], 2.0**12)])
    ratio = every_chain(ratio.expand(effects, 2, -1))
    precision = every_chain(torch.tensor([[1.0], [0.0]]).expand(effects, -1, -1))
    seen = Channels(torch.zeros(CHAINS, effects, 2, entries), precision)
    none = Smooth(*(torch.zeros(CHAINS, effects, 2, n) for n in parts.directions.head.shape))
    parts.ratio_prior.draw = lambda *_: ratio[:, :, 0]
    scores = parts.draw(none, ratio, seen, 0.0, UnitNormals())[0].scores[:, :, 1]
    torch.testing.assert_close(scores.square().sum(0), 2.0**12 * parts.factors, rtol=1e-4, atol=0)
