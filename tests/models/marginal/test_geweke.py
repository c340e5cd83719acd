"""Geweke's joint-distribution test of the whole sweep, given the noise.

Independent chains start from the prior, which is written out here afresh. Each then alternates
between drawing y from its state and a sweep on that y, and must still be a draw of the prior.

False-alarm rate: at most 1 in 2,000 for each test, by Bonferroni's bound over its statistics.
"""

from dataclasses import replace

import pytest
import torch
from scipy import stats

from nrr_torch.kernels.choose import open_kernels
from nrr_torch.models.marginal import ratios, sparse
from nrr_torch.models.marginal import sampler as sampling
from nrr_torch.models.marginal.covariance import Directions, Smooth
from nrr_torch.models.marginal.sampler import MarginalSampler, State
from nrr_torch.models.marginal.smooth import SmoothParts
from tests.models.marginal.tiny import CPU, tiny_model, tiny_sampler

pytestmark = pytest.mark.slow

FALSE_ALARM, CHAINS, SWEEPS = 5e-4, 1000, 6


@pytest.fixture(autouse=True)
def narrow_ratios(monkeypatch):
    """Over the real grid, the effects' sizes would vary too much for a fault to show."""
    monkeypatch.setattr(ratios, "RATIOS", 2 ** torch.arange(-2, 2, 0.5))
    monkeypatch.setattr(ratios, "_LEVELS", torch.linspace(-1, 1, 3))


def odds(on, off, *shape):
    on, off = (torch.distributions.Gamma(x, 1.0).sample(shape) for x in (on, off))
    return on / off


def draw_prior(sampler, chains, sets=1):
    """A state and its y."""
    prior, grid = sampler.sparse_prior, sampler.parts.ratio_prior
    effects, entries = sampler.own.shape
    parts = 1 if sampler.in_channel is None else 2
    lines = torch.distributions.Categorical(logits=grid.lines).sample((chains, parts)).mT
    ratio = grid.ratios[torch.distributions.Categorical(grid.about[lines]).sample()]
    own_ratio = grid.ratios[torch.randint(len(grid.ratios), (chains, effects, parts, 1))]
    traits = len(prior.of_trait)
    involved_odds = odds(*prior.involved_counts, chains, sets * traits)
    inclusion_odds = odds(*prior.inclusion_counts[:, : 2 + sets], chains, traits)
    involved = (1 / (1 + 1 / involved_odds)).expand(-1, -1, prior.nodes).bernoulli()
    precision = torch.distributions.Gamma(sparse.SHAPE, sparse.RATE * prior.scale**2)
    mean = torch.randn(3 * chains, effects, 1) * sparse.MEAN_SD * prior.scale
    variance = 1 / precision.sample((3 * chains,))
    allowed = (prior.of_trait @ ((mean**2 + variance) / prior.size**2) >= 1).all(1)[:, 0]
    mean, variance = mean[allowed][:chains], variance[allowed][:chains]

    noise = sampler.learned.noise
    of_bands, of_factors = sampler.parts.split(ratio)
    signal = draw_smooth(
        sampler, of_factors * noise.factors[1:, None], of_bands * noise.bands[1:, None]
    )
    first_only = torch.eye(parts)[:, :1].expand(chains, effects, parts, 1)
    shared = draw_smooth(
        sampler, first_only * noise.factors[1:, None], first_only * noise.shared[1:, None]
    )
    sums = Smooth(signal.scores + shared.scores, signal.coordinates + shared.coordinates)
    state = State(
        effect=torch.empty(0),
        **sums._asdict(),
        smooth=sampler.directions.expand(sums).cumsum(2),
        padding=torch.randn(chains, effects, parts, entries),
        ratios=ratio,
        own_ratio=own_ratio,
        involved=involved,
        involved_odds=involved_odds,
        inclusion_odds=inclusion_odds,
        slab_mean=mean,
        slab_variance=variance,
        included=torch.empty(0),
        level=torch.zeros(chains, 1),
        log_likelihood=torch.zeros(chains),
    )
    y, own_effect, included = draw_y(sampler, state)
    effect = own_effect + in_own_channel(sampler, sampler.directions.expand(signal).cumsum(2))
    return replace(state, effect=effect[..., : prior.pairs], included=included), y


def draw_smooth(sampler, factors, bands):
    variances = factors, bands @ sampler.directions.members
    return Smooth(*(x.sqrt() * torch.randn(x.shape) for x in variances))


def in_own_channel(sampler, values):
    if sampler.in_channel is None:
        return values[:, :, 0]
    return (values * sampler.in_channel).sum(2)


def draw_y(sampler, state):
    """y, the part of its effect that is not smooth, and how many edges have a sparse one."""
    prior = sampler.sparse_prior
    ends = (state.involved[..., prior.source] + state.involved[..., prior.target]).long()
    ends, *of_members = ends.split(len(prior.of_trait), 1)
    if of_members:
        ends = torch.where((ends == 0) & (of_members[0] == 2), 3, ends)
    included = (1 / (1 + 1 / state.inclusion_odds)).gather(2, ends).bernoulli()[:, prior.term]
    sizes = state.slab_mean + state.slab_variance.sqrt() * torch.randn(included.shape)
    own_ratio = in_own_channel(sampler, state.own_ratio)
    smooth = in_own_channel(sampler, state.smooth)
    signal = sampler.learned.noise.own[1:] * own_ratio
    rest = sampler.own * (1 + own_ratio) - signal
    effect = sampler.directions.entries.padded(included * sizes)
    effect += signal.sqrt() * torch.randn(smooth.shape)
    return smooth + effect + rest.sqrt() * torch.randn(smooth.shape), effect, included.sum(2)


def statistics(sampler, state, y):
    pairs, scale = state.effect.shape[2], sampler.sparse_prior.scale
    noise = y[..., :pairs] - state.effect
    along = sampler.learned.noise.loadings[:, :pairs].T
    slab_squares = (state.slab_mean**2 + state.slab_variance) / sampler.sparse_prior.size**2
    of_bands, of_factors = sampler.parts.split(state.ratios)
    own = y - in_own_channel(sampler, state.smooth)
    own_variance = sampler.own * (1 + in_own_channel(sampler, state.own_ratio))
    # That of a channel with no entries is never read.
    padding = state.padding * sampler._channel_sizes.sign()
    found = {
        "bands' ratios": of_bands.log(),
        "factors' ratios": of_factors.log(),
        "scores": state.scores.square().mean(3).log(),
        "coordinates": state.coordinates.square().mean(3).log(),
        "padding": padding.square(),
        "padding by y": padding * own.sign()[:, :, None],
        "own ratio": state.own_ratio.log(),
        "involved": state.involved,
        "involved odds": state.involved_odds.log(),
        "the last set": state.involved[:, -1],
        **{
            f"odds {n}": x.clamp(min=1e-9).log()
            for n, x in enumerate(state.inclusion_odds.unbind(2))
        },
        "included": state.included,
        "slab mean": (state.slab_mean / scale).square(),
        "faint slabs": sampler.sparse_prior.of_trait @ slab_squares < 1,
        "slab variance": state.slab_variance.log(),
        "effect": state.effect.square().mean(2).log(),
        "noise": noise.square(),
        "noise, by edge": noise.square() / sampler.own[:, :pairs],
        "noise along the factors": (noise @ along).square(),
        "effect by noise": torch.cosine_similarity(state.effect, noise, 2),
        "own by smooth": own.sign() * (y - own).sign(),
        "own": (own.square() / own_variance).median(2)[0],
    }
    return {name: values.flatten(1).float().mean(1) for name, values in found.items()}


def smallest_adjusted_p(directed=False, backend="numba", confined=True, sets=1):
    sampler = tiny_sampler(directed, confined)
    with torch.random.fork_rng([]), open_kernels(backend, CPU, 1) as kernels:
        torch.manual_seed(0)
        sampler.bind(kernels)
        chains = CHAINS if backend == "numba" else CHAINS // 4
        expected = statistics(sampler, *draw_prior(sampler, 4 * chains, sets))
        state, _ = draw_prior(sampler, chains, sets)
        for number in range(1, SWEEPS + 1):
            sampler.y = draw_y(sampler, state)[0]
            state, _ = sampler.sweep(state, sampler.stream(range(chains), number), number)
    found = statistics(sampler, state, sampler.y)
    p = {key: stats.mannwhitneyu(found[key], expected[key]).pvalue * len(found) for key in found}
    worst = min(p, key=lambda key: p[key] if p[key] == p[key] else -1)
    return p[worst], worst


@pytest.mark.parametrize(
    ("directed", "backend", "confined"),
    [
        (False, "numba", False),
        (False, "numba", True),
        (True, "numba", True),
        (False, "torch", True),
    ],
)
def test_sweep_keeps_the_joint_distribution(directed, backend, confined):
    p, worst = smallest_adjusted_p(directed, backend, confined)
    assert p > FALSE_ALARM, worst


def test_sweep_with_members_keeps_the_joint_distribution():
    p, worst = smallest_adjusted_p(sets=2)
    assert p > FALSE_ALARM, worst


def test_two_sets_that_are_deaf_to_their_edges_are_caught(monkeypatch):
    right = sparse.SparsePrior._draw_both_sets
    monkeypatch.setattr(
        sparse.SparsePrior,
        "_draw_both_sets",
        lambda self, old, evidence, *a: right(self, old, evidence * 0, *a),
    )
    assert smallest_adjusted_p(sets=2)[0] < FALSE_ALARM


# Each fault takes the right function, and gives one that is a little wrong.
FAULTS = {
    "factors' scores 10% short": (SmoothParts, "_draw_scores",
        lambda right: lambda *a: right(*a) * 0.9),
    "bands shrunk as if the noise were 20% less": (Directions, "shrink",
        lambda right: lambda self, x, signal, noise, z: right(self, x, signal, noise * 0.8, z)),
    "ratios' likelihood counted twice": (ratios.RatioPrior, "draw",
        lambda right: lambda self, likelihood, rng: right(self, 2 * likelihood, rng)),
    "own ratio from values 5% too large": (MarginalSampler, "draw_own_ratio",
        lambda right: lambda self, own, rng: right(self, own * 1.05, rng)),
    "the padding's step 2% short": (sampling, "overrelaxed",
        lambda right: lambda *a: right(*a) * 0.98),
    "regions deaf to their edges": (sparse.SparsePrior, "_draw_one_set",
        lambda right: lambda self, old, evidence, *a: right(self, old, evidence * 0, *a)),
    "faint slabs allowed": (sparse.SparsePrior, "shortfall",
        lambda right: lambda self, mean, variance: right(self, mean, variance + self.size**2)),
    "the slab's count one too many": (sparse.SparsePrior, "_draw_slab",
        lambda right: lambda self, *a: right(self, *a[:3], a[3] + 1, a[4])),
}  # fmt: skip


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_conditional_is_caught(fault, monkeypatch):
    owner, name, spoil = FAULTS[fault]
    tiny_model(False)  # its noise is learned before the fault goes in
    monkeypatch.setattr(owner, name, spoil(getattr(owner, name)))
    assert smallest_adjusted_p()[0] < FALSE_ALARM
