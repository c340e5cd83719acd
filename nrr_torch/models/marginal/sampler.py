"""The Gibbs sampler of y = dense effect + confined effect + sparse effect + noise.

No subject appears here. The dense effect has the noise's form, with each variance times a ratio.
So the two are drawn as one sum, in which the ratios mix well, and parted only for the kept draw.
The confined effect has that form too, but is 0 outside the edges that were learned to be active.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.chains.sampler import Acceptance, ChainState, Sampler
from nrr_torch.kernels.protocol import Stream
from nrr_torch.models.marginal.covariance import Smooth
from nrr_torch.models.marginal.guard import Evidence, guarded, scattered_share
from nrr_torch.models.marginal.learning import Learned
from nrr_torch.models.marginal.ratios import choose, relative
from nrr_torch.models.marginal.smooth import Channels, SmoothParts, overrelaxed
from nrr_torch.models.marginal.sparse import Sparse, SparseDraw, SparsePrior
from nrr_torch.models.marginal.sparse_start import start_sparse

_MEDIAN_SQUARE = 0.455  # of a standard normal
_MOST_SLAB_SIZE = 8.0
# Of the overrelaxed steps. The slowest directions then take about ten sweeps, not a hundred.
PERSISTENCE = 0.9
# The white noise is this share of the least own variance, so that every entry keeps some padding.
_FLOOR = 0.99
# With fewer entries in a chain, all the chains together stay in the cache, and share each call.
_WORTH_A_THREAD = 200_000


@dataclass(frozen=True, kw_only=True)
class State(ChainState):
    """Effects are in units of about one standard error. See `Sparse` for its fields.

    There is one smooth part, and one channel, or two of each if any effect is confined.
    """

    effect: Tensor  # [chains, effects, pairs]
    scores: Tensor  # the smooth parts'  [chains, effects, parts, factors]
    coordinates: Tensor  # [chains, effects, parts, coordinates]
    smooth: Tensor  # their sum in each channel  [chains, effects, channels, entries]
    padding: Tensor  # standard normal: see `_move_smooth`  [chains, effects, channels, entries]
    ratios: Tensor  # the bands', and then the factors'  [chains, effects, parts, all]
    own_ratio: Tensor  # of the entries in each channel  [chains, effects, channels, 1]
    involved: Tensor
    involved_odds: Tensor
    inclusion_odds: Tensor
    slab_mean: Tensor
    slab_variance: Tensor
    included: Tensor  # how many edges have a sparse effect  [chains, effects]
    level: Tensor  # standard normal: the levels' errors, then that of an extrapolation
    log_likelihood: Tensor  # of y given all but its entries' own noise, less a constant  [chains]


class _Moved(NamedTuple):
    """The fields of the state that an update of the smooth parts replaces."""

    scores: Tensor
    coordinates: Tensor
    smooth: Tensor
    padding: Tensor
    ratios: Tensor


def _select(first: Tensor, second: Tensor, is_second: Tensor) -> Tensor:
    return second.where(is_second > 0, first)


def _own_effect(
    own: Tensor, variance: Tensor, ratio: Tensor, observed_share: Tensor, normal: Tensor
) -> tuple[Tensor, Tensor]:
    """An entry's `own` part, parted into an effect and a standardised noise of this `variance`."""
    share = observed_share * ratio / (1 + ratio)
    sd = (share * (1 - share) * (1 + ratio) * variance).sqrt()
    effect = share * own + sd * normal
    return effect, (own - effect) / variance.sqrt()


def _padded_moments(
    smooth: Tensor, centre: Tensor, variance: Tensor, in_channel: Tensor, white: Tensor
) -> tuple[Tensor, Tensor]:
    """The mean and sd of a padded value, given its channel's `smooth` part. See `_move_smooth`."""
    real_share = in_channel * white / variance  # of its precision
    return smooth.lerp(centre, real_share), ((1 - real_share) * white).sqrt()


def _padded_value(padding: Tensor, *given: Tensor) -> Tensor:
    mean, sd = _padded_moments(*given)
    return mean + sd * padding


def _padding_of(value: Tensor, *given: Tensor) -> Tensor:
    mean, sd = _padded_moments(*given)
    return (value - mean) / sd


class MarginalSampler(Sampler[State]):
    """The sweep. An entry is in the second channel if its effect is confined, and it is active.

    Attributes:
        y: the estimates  [effects, entries]
        own: the variance of each entry's own noise  [effects, entries]
        floor: the variance of the white part of that noise  [effects, 1, 1]
        in_channel: 1 in each entry's channel, if there are two  [effects, channels, entries]
    """

    period = 1

    def __init__(self, learned: Learned, seed: int) -> None:
        super().__init__(seed, learned.estimates.device)
        self.learned = learned
        self.y = learned.estimates
        self.chain_to_a_thread = self.device.type == "cpu" and self.y.numel() >= _WORTH_A_THREAD
        self.parts = SmoothParts(learned.noise, learned.bend, 1 if learned.active is None else 2)
        self.directions = self.parts.directions
        self._padded = self.directions.entries.padded

        # The presence was learned from the very z that the guard weighs again, and the square
        # takes back what it would gain by counting them twice.
        self._presence = None if learned.presence is None else learned.presence.square()
        self.in_channel = None
        active = torch.zeros_like(self.y)
        if learned.active is not None:
            active = self._padded(learned.active.float())
            self.in_channel = torch.stack([1 - active, active], 1)
        self._channel_members = self._by_channel(torch.ones_like(self.y))
        self._channel_sizes = self._channel_members.sum(2, keepdim=True)
        # A mean over the entries where an effect is largest: the active ones, or else all.
        self._mean_weights = active.where(active.any(1, keepdim=True), 1.0)
        self._mean_weights /= self._mean_weights.sum(1, keepdim=True)
        self._channel_weights = self._by_channel(self._mean_weights).sum(2, keepdim=True)

        own_if_all_seen = learned.noise.own[1:]
        self.own = own_if_all_seen + learned.added
        # A pair that never varies, or that nobody has, says nothing of the size of the effect.
        varies = torch.nn.functional.pad(learned.varies, (0, learned.noise.basis.shape[1]), value=1)
        self._varying_sizes = (self._channel_members * varies).sum(2, keepdim=True)
        self._precision_by_channel = self._by_channel(varies / self.own)
        self._weighted_own = self._by_channel(self._mean_weights * own_if_all_seen).sum(2, True)
        self.floor = _FLOOR * own_if_all_seen.amin(1)[:, None, None]
        # The dense effect scales with this share of `own`. What unseen edges add is noise alone.
        self._observed_share = own_if_all_seen / self.own

        self.sparse_prior = SparsePrior(
            self.directions.entries,
            learned.term,
            learned.bend,
            size=self._slab_size(),
            terms=len(learned.start_ends),
        )

    def _by_channel(self, values: Tensor) -> Tensor:
        """[..., entries] to [..., channels, entries], with 0 outside an entry's channel."""
        values = values[..., None, :]
        return values if self.in_channel is None else values * self.in_channel

    def _by_entry(self, values: Tensor) -> Tensor:
        """Each entry's value in its own channel, from [chains, effects, channels, entries or 1]."""
        if self.in_channel is None:
            return values[:, :, 0]
        first, second = values.unbind(2)
        return self.kernels.fused(_select)(first, second, self.in_channel[:, 1])

    def _slab_size(self) -> Tensor:
        """Each effect's unit for its slab, [effects].

        It is a power of the median entry's squared y, apart from the factors, over that of noise.
        So beside a dense effect only glaring edges are sparse. Faint ones would have two equally
        good accounts, between which chains mix slowly, and the more so in a large network.
        """
        spectrum = self.directions.spectrum
        loadings = self.learned.noise.loadings[:-1]  # without the mean edge's
        by_coordinate = self.parts.shared @ self.directions.members
        smooth_variance = torch.stack([spectrum.diagonal(row) for row in by_coordinate])
        apart_from_factors = self.y - self.y @ loadings.T @ loadings
        squares = apart_from_factors.square() / (smooth_variance + self.own)

        # The less variable half may be edges that few people have, whose median says nothing.
        unit = self.learned.unit
        squares = squares.where(self._padded(unit) >= unit.median(), torch.nan)
        typical = squares.nanmedian(1).values
        if self.in_channel is not None:
            of_active = squares.where(self.in_channel[:, 1] > 0, torch.nan).nanmedian(1).values
            typical = torch.fmax(typical, of_active)
        power = max(2, spectrum.entries.regions / 32)
        return (typical / _MEDIAN_SQUARE).pow(power).clamp(1, _MOST_SLAB_SIZE)

    def state(self, tensors: Mapping[str, Tensor]) -> State:
        if "local" in tensors:
            return self._from_format_3(tensors)
        return State(**tensors)

    def _from_format_3(self, tensors: Mapping[str, Tensor]) -> State:
        """That format kept `local`, which is y less its smooth part and white noise.

        It had one part, and one ratio for all the factors.
        """
        kept = dict(tensors)
        local = kept.pop("local")
        ratios = kept.pop("ratios")[:, :, None]
        of_other_factors = ratios[..., -1:].expand(-1, -1, -1, self.parts.factors.shape[1] - 1)
        ratios = torch.cat([ratios, of_other_factors], 3)
        kept["own_ratio"] = kept["own_ratio"][:, :, None]
        rng = self.stream(range(len(local)), 0)
        moved = self._first_smooth(self.y - local, ratios, kept["own_ratio"], rng)
        return State(**kept, **moved._asdict())

    def start(self, rng: Stream) -> State:
        """Each chain has its own ratios, and its own regions or else size of the found pattern."""
        channels = self._channel_members.shape[1]
        ratio = 2 ** (rng.uniform(len(self.y), channels, 1) * 6 - 5)
        ratios = ratio.expand(-1, -1, -1, self.parts.bands.shape[1] + self.parts.factors.shape[1])
        own_ratio = ratio.clamp(max=0.25)
        effect, included, sparse = start_sparse(self.learned, self.sparse_prior, rng)
        moved = self._first_smooth(self.y - self._padded(effect), ratios, own_ratio, rng)
        return State(
            effect=effect,
            **moved._asdict(),
            own_ratio=own_ratio,
            **sparse._asdict(),
            included=included,
            level=rng.normal(len(self.learned.level_noise) + 1),
            log_likelihood=effect.new_zeros(len(effect)),
        )

    def _first_smooth(self, rest: Tensor, ratios: Tensor, own_ratio: Tensor, rng: Stream) -> _Moved:
        """A fresh draw of the smooth parts, if `rest` is their sum and white noise."""
        values = self._by_channel(rest).cumsum(2)
        seen = Channels(values, self._channel_sizes.sign() / (self.floor * (1 + own_ratio)))
        zero = Smooth(*(rest.new_zeros(*values.shape[:3], n) for n in self.directions.head.shape))
        parts, ratios = self.parts.draw(zero, ratios, seen, 0.0, rng)
        return _Moved(
            scores=parts.scores,
            coordinates=parts.coordinates,
            smooth=self.parts.in_channels(parts),
            padding=rng.normal(*values.shape[1:]),
            ratios=ratios,
        )

    def sweep(self, state: State, rng: Stream, number: int) -> tuple[State, Acceptance]:
        pairs = self.sparse_prior.pairs

        # The sparse effect, from what the smooth parts leave.
        rough = self.y - self._by_entry(state.smooth)
        rough_variance = self.own * self._by_entry(1 + state.own_ratio)
        old_prior = Sparse(*(getattr(state, name) for name in Sparse._fields))
        sparse = self.sparse_prior.draw(
            old_prior, rough[..., :pairs], rough_variance[..., :pairs], self.kernels, rng
        )
        del rough_variance

        # The dense effect, parted from the noise.
        own = rough - self._padded(sparse.effects)
        own_ratio = self.draw_own_ratio(own, rng)
        dense, standardised_noise = self.draw_dense(state, own, own_ratio, rng)
        log_likelihood = standardised_noise.square_().sum((1, 2)) / -2
        effect = sparse.effects.add_(dense[..., :pairs])
        del own, standardised_noise

        # The guard, which changes the kept draw and not the chain.
        if self._presence is not None:
            prior_present = self._presence * (1 - self._scattered(dense, state, own_ratio))
            # One uniform serves all pairs, so that a block's mean is as doubtful as its edges.
            uniform = rng.uniform(len(self.y), 1)
            evidence = self._evidence(state, rough, own_ratio, sparse)
            effect = self.kernels.fused(guarded)(effect, prior_present, uniform, *evidence)
            del evidence, prior_present
        del dense, rough

        # The smooth parts, with the sizes of the sparse effects integrated out.
        included = self._padded(sparse.included)
        centre = self.y.addcmul(included, sparse.prior.slab_mean, value=-1)
        variance = self.own * self._by_entry(1 + own_ratio)
        variance.addcmul_(included, sparse.prior.slab_variance)
        moved = self._move_smooth(state, centre, variance, own_ratio, rng)

        new_state = State(
            effect=effect,
            **moved._asdict(),
            own_ratio=own_ratio,
            **sparse.prior._asdict(),
            included=included.sum(2).expand(-1, effect.shape[1]).contiguous(),
            level=rng.normal(state.level.shape[1]),
            log_likelihood=log_likelihood,
        )
        return new_state, {}

    def _move_smooth(
        self, state: State, centre: Tensor, variance: Tensor, own_ratio: Tensor, rng: Stream
    ) -> _Moved:
        """The smooth parts, if `centre` is each entry's channel plus noise of this `variance`.

        The exact update needs every entry in every channel, all equally precise. So each value is
        padded with a latent one, of the precision that it lacks. An entry's value in the other
        channel is all padding.
        """
        white = self.floor * (1 + own_ratio)
        given = centre[:, :, None], variance[:, :, None], self._channel_members, white
        padding = overrelaxed(state.padding, PERSISTENCE, rng.normal(*state.padding.shape[1:]))
        values = self.kernels.fused(_padded_value)(padding, state.smooth, *given)
        del padding

        seen = Channels(values, self._channel_sizes.sign() / white)
        old = Smooth(state.scores, state.coordinates)
        parts, ratios = self.parts.draw(old, state.ratios, seen, PERSISTENCE, rng)
        smooth = self.parts.in_channels(parts)
        return _Moved(
            scores=parts.scores,
            coordinates=parts.coordinates,
            smooth=smooth,
            padding=self.kernels.fused(_padding_of)(values, smooth, *given),
            ratios=ratios,
        )

    def draw_own_ratio(self, own: Tensor, rng: Stream) -> Tensor:
        """The ratio of each channel's entries, from their `own` parts. Its prior is flat."""
        grid = self.parts.ratio_prior.ratios
        squares = (own.square()[:, :, None] * self._precision_by_channel).sum(3, keepdim=True)
        deviance = squares / (1 + grid) + self._varying_sizes * grid.log1p()
        return grid[choose(relative(deviance / -2), rng)][..., None]

    def draw_dense(
        self, state: State, own: Tensor, own_ratio: Tensor, rng: Stream
    ) -> tuple[Tensor, Tensor]:
        """The dense and confined effects together, and the own noise in sds, given their sums.

        An effect whose variance is r times its noise's has the mean r / (1 + r) times their sum.
        """
        parts = self.parts
        band_ratios, factor_ratios = parts.split(state.ratios[:, :, 0])
        share = factor_ratios / (1 + factor_ratios)
        normal = rng.normal(*parts.factors.shape)
        scores = share * state.scores[:, :, 0] + (share * parts.factors).sqrt() * normal

        sums = state.coordinates[:, :, 0]
        normal = rng.normal(*sums.shape[1:])
        coordinates = self.directions.shrink(sums, band_ratios * parts.bands, parts.shared, normal)
        smooth = self._with_confined(Smooth(scores, coordinates), state)

        ratio = self._by_entry(own_ratio)
        normal = rng.normal(*own.shape[1:])
        parted = self.kernels.fused(_own_effect)(own, self.own, ratio, self._observed_share, normal)
        own_effect, standardised_noise = parted
        return smooth.add_(own_effect), standardised_noise

    def _with_confined(self, dense: Smooth, state: State) -> Tensor:
        """The smooth effect on each entry: the `dense` one, and the state's confined one."""
        smooth = self.directions.expand(dense)
        if self.in_channel is not None:
            confined = state.smooth[:, :, 1] - state.smooth[:, :, 0]
            smooth.addcmul_(confined, self.in_channel[:, 1])
        return smooth

    def _evidence(
        self, state: State, rough: Tensor, own_ratio: Tensor, sparse: SparseDraw
    ) -> Evidence:
        """What the guard needs of a state. `rough` is y less the smooth parts."""
        parts = self.parts
        pairs = self.sparse_prior.pairs
        band_ratios, factor_ratios = parts.split(state.ratios[:, :, 0])
        factor_share = factor_ratios / (1 + factor_ratios)
        effect_in_bands = band_ratios * parts.bands
        band_share = effect_in_bands / (effect_in_bands + parts.shared)

        mean = Smooth(
            scores=factor_share * state.scores[:, :, 0],
            coordinates=(band_share @ self.directions.members) * state.coordinates[:, :, 0],
        )
        total_variance = (factor_share * parts.factors).sum(2, keepdim=True)
        total_variance += (band_share * parts.shared) @ self.directions.counts[:, None]
        return Evidence(
            left=rough[..., :pairs],
            noise=self.own[..., :pairs],
            own_ratio=self._by_entry(own_ratio)[..., :pairs],
            smooth_mean=self._with_confined(mean, state)[..., :pairs],
            smooth_variance=total_variance / rough.shape[2],
            included=sparse.included,
            inclusion=sparse.inclusion,
        )

    def _scattered(self, dense: Tensor, state: State, own_ratio: Tensor) -> Tensor:
        """`scattered_share`, [chains, effects, 1]. What every band has counts as white."""
        band_ratios, _ = self.parts.split(state.ratios)
        effect_in_bands = band_ratios * self.parts.bands[:, None]
        in_every_band = effect_in_bands.cumsum(2).amin(3, keepdim=True)
        white = own_ratio * self._weighted_own + in_every_band * self._channel_weights
        return scattered_share(
            white=white.sum(2),
            whole=(dense.square() * self._mean_weights).sum(2, keepdim=True),
        )

    def draw(self, state: State) -> dict[str, Tensor]:
        """Effects are kept to three digits of a standard error or so, which halves the run."""
        return {"effect": state.effect.half(), "level": state.level}

    def log_likelihood(self, state: State, total: Tensor | None = None) -> Tensor:
        return state.log_likelihood
