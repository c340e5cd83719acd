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
from nrr_torch.models.marginal.guard import (
    Evidence,
    chance_present,
    scattered_share,
    zero_inflated,
)
from nrr_torch.models.marginal.learning import Learned
from nrr_torch.models.marginal.ratios import choose, relative
from nrr_torch.models.marginal.smooth import Channels, SmoothParts, overrelaxed
from nrr_torch.models.marginal.sparse import Sparse, SparsePrior

_MEDIAN_SQUARE = 0.455  # of a standard normal
_MOST_SLAB_SIZE = 8.0
# Of the overrelaxed steps. The slowest directions then take about ten sweeps, not a hundred.
PERSISTENCE = 0.9
# The white noise is this share of the least own variance, so that every entry keeps some padding.
_FLOOR = 0.99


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


class MarginalSampler(Sampler[State]):
    period = 1

    def __init__(self, learned: Learned, seed: int) -> None:
        super().__init__(seed, learned.estimates.device)
        self.learned, self.y = learned, learned.estimates
        channels = 1 if learned.active is None else 2
        self.parts = SmoothParts(learned.noise, learned.bend, channels)
        self.directions = self.parts.directions
        # Whether each entry is seen in each channel  [effects, channels, entries]
        self.in_channel, active = None, torch.zeros_like(self.y)
        if learned.active is not None:
            active = self.directions.entries.padded(learned.active.float())
            self.in_channel = torch.stack([1 - active, active], 1)
        own = learned.noise.own[1:]
        self.own = own + learned.added
        self.floor = _FLOOR * own.amin(1)[:, None, None]
        # What `added` holds is noise alone.
        self.observed = own / self.own
        self.sparse_prior = SparsePrior(
            self.directions.entries,
            learned.term,
            learned.bend,
            self._slab_size(),
            len(learned.start_ends),
        )
        self._own_sd = self.own.sqrt()
        self._sides = self._by_channel(torch.ones_like(self.y))
        self._counts = self._sides.sum(2, keepdim=True)
        # The entries on which an effect is largest: the active ones, or all if there are none.
        self._main = active.where(active.any(1, keepdim=True), 1.0)
        self._main /= self._main.sum(1, keepdim=True)

    def _by_channel(self, values: Tensor) -> Tensor:
        """[..., entries] to [..., channels, entries], with 0 outside an entry's channel."""
        values = values[..., None, :]
        return values if self.in_channel is None else values * self.in_channel

    def _by_entry(self, values: Tensor) -> Tensor:
        """Each entry's value in its own channel, from [chains, effects, channels, entries or 1]."""
        if self.in_channel is None:
            return values[:, :, 0]
        return torch.lerp(values[:, :, 0], values[:, :, 1], self.in_channel[:, 1])

    def _slab_size(self) -> Tensor:
        """A power of the median entry's squared y, apart from the factors, over that of noise.

        So beside a dense effect only glaring edges are sparse. Faint ones would have two equally
        good accounts, between which chains mix slowly, and the more so in a large network.
        """
        directions, loadings = self.directions, self.learned.noise.loadings[:-1]
        variances = self.parts.shared @ directions.members
        smooth = torch.stack([*map(directions.spectrum.diagonal, variances)])
        squares = (self.y - self.y @ loadings.T @ loadings).square() / (smooth + self.own)
        # The less variable half may be edges that few people have, whose median says nothing.
        unit = directions.entries.padded(self.learned.unit)
        squares = squares.where(unit >= self.learned.unit.median(), torch.nan)
        typical = squares.nanmedian(1).values
        if self.in_channel is not None:
            of_active = squares.where(self.in_channel[:, 1] > 0, torch.nan).nanmedian(1).values
            typical = torch.fmax(typical, of_active)
        power = max(2, directions.entries.regions / 32)
        return (typical / _MEDIAN_SQUARE).pow(power).clamp(1, _MOST_SLAB_SIZE)

    def state(self, tensors: Mapping[str, Tensor]) -> State:
        if "local" not in tensors:
            return State(**tensors)
        # Format 3 kept y less its smooth part and white noise, from which that part is drawn.
        kept = dict(tensors)
        local, ratios = kept.pop("local"), kept.pop("ratios")[:, :, None]
        shared = ratios[..., -1:].expand(-1, -1, -1, self.parts.factors.shape[1] - 1)
        ratios = torch.cat([ratios, shared], 3)
        kept["own_ratio"] = kept["own_ratio"][:, :, None]
        rng = self.stream(range(len(local)), 0)
        moved = self._first_smooth(self.y - local, ratios, kept["own_ratio"], rng)
        return State(**kept, **moved._asdict())

    def start(self, rng: Stream) -> State:
        """Each chain has its own ratios, and its own regions or else size of the found pattern."""
        learned, prior, effects = self.learned, self.sparse_prior, len(self.y)
        ratio = 2 ** (rng.uniform(effects, self._sides.shape[1], 1) * 6 - 5)
        needed = learned.start_ends[:, None]
        drawn = (rng.uniform(*learned.start_nodes.shape) < 0.5).float()
        involved = torch.where(needed > 0, learned.start_nodes, drawn)
        pattern = ((prior.ends(involved) >= needed) & (needed > 0))[:, learned.term]
        effect = learned.start_effects * (1 + rng.uniform(effects, 1) / 2)

        count = (pattern | (effect != 0)).sum(2, keepdim=True).clamp(min=1)
        size = effect.sum(2, keepdim=True) / count
        spread = effect.square().sum(2, keepdim=True) / count - 8 / 9 * size.square() + 0.1
        variance = torch.where((needed > 0)[learned.term], spread, 4 * prior.scale.square())
        variance = variance + 1.1 * prior.shortfall(size, variance) * prior.size.square()
        # By how many of an edge's ends the pattern needs, and by how many the edge has.
        odds = self.y.new_tensor([[1e-3, 0.01, 0.2], [1e-3, 4, 4], [1e-3, 1e-3, 4]])

        ratios = ratio.expand(-1, -1, -1, self.parts.bands.shape[1] + self.parts.factors.shape[1])
        own_ratio = ratio.clamp(max=0.25)
        rest = self.y - self.directions.entries.padded(effect)
        return State(
            effect=effect,
            **self._first_smooth(rest, ratios, own_ratio, rng)._asdict(),
            own_ratio=own_ratio,
            involved=involved,
            involved_odds=involved.mean(2, keepdim=True).clamp(min=0.01),
            inclusion_odds=odds[learned.start_ends].repeat(len(effect), 1, 1),
            slab_mean=size,
            slab_variance=variance,
            included=pattern.sum(2).float(),
            level=rng.normal(len(learned.level_noise) + 1),
            log_likelihood=effect.new_zeros(len(effect)),
        )

    def _first_smooth(self, rest: Tensor, ratios: Tensor, own_ratio: Tensor, rng: Stream) -> _Moved:
        """A fresh draw of the smooth parts, if `rest` is their sum and white noise."""
        values = self._by_channel(rest).cumsum(2)
        shape = values.shape[:3]
        none = Smooth(*(rest.new_zeros(*shape, size) for size in self.directions.head.shape))
        seen = Channels(values, self._counts.sign() / (self.floor * (1 + own_ratio)))
        parts, ratios = self.parts.draw(none, ratios, seen, 0.0, rng)
        return _Moved(*parts, self.parts.in_channels(parts), rng.normal(*values.shape[1:]), ratios)

    def sweep(self, state: State, rng: Stream, number: int) -> tuple[State, Acceptance]:
        pairs, padded = self.sparse_prior.pairs, self.directions.entries.padded
        own = self.y - self._by_entry(state.smooth)
        sparse, inclusion, prior = self.sparse_prior.draw(
            Sparse(*(getattr(state, name) for name in Sparse._fields)),
            own[..., :pairs],
            (self.own * (1 + self._by_entry(state.own_ratio)))[..., :pairs],
            self.kernels,
            rng,
        )
        left = own - padded(sparse)
        own_ratio = self.draw_own_ratio(left, rng)
        dense, noise = self.draw_dense(state, left, own_ratio, rng)
        included = sparse.sign().abs_()
        effect = sparse.add_(dense[..., :pairs])
        if self.learned.presence is not None:
            prior_present = self.learned.presence * (1 - self._scattered(dense, state, own_ratio))
            evidence = self._evidence(state, own, own_ratio, included, inclusion)
            # One uniform serves all pairs, so that a block's mean is as doubtful as its edges.
            uniform = rng.uniform(len(self.y), 1)
            effect = zero_inflated(effect, chance_present(prior_present, evidence), uniform)

        # The smooth parts move with the sizes of the sparse effects integrated out.
        centre = self.y - padded(included * prior.slab_mean)
        variance = padded(included * prior.slab_variance)
        variance.addcmul_(self.own, 1 + self._by_entry(own_ratio))
        return State(
            effect=effect,
            **self._move_smooth(state, centre, variance, own_ratio, rng)._asdict(),
            own_ratio=own_ratio,
            **prior._asdict(),
            included=included.sum(2),
            level=rng.normal(state.level.shape[1]),
            log_likelihood=noise.div_(self._own_sd).square_().sum((1, 2)) / -2,
        ), {}

    def _move_smooth(
        self, state: State, centre: Tensor, variance: Tensor, own_ratio: Tensor, rng: Stream
    ) -> _Moved:
        """The smooth parts, if `centre` is each entry's channel plus noise of this `variance`.

        The exact update needs every entry in every channel, all equally precise. So each value is
        padded with a latent one, of the precision that it lacks. An entry's value in the other
        channel is all padding.
        """
        white = self.floor * (1 + own_ratio)
        share = self._by_channel(variance.reciprocal()) * white
        spread = (1 - share).mul_(white).sqrt_()

        def expected(smooth: Tensor) -> Tensor:
            return torch.lerp(smooth, centre[:, :, None], share)

        padding = overrelaxed(state.padding, PERSISTENCE, rng.normal(*state.padding.shape[1:]))
        values = expected(state.smooth).addcmul_(spread, padding)
        old = Smooth(state.scores, state.coordinates)
        seen = Channels(values, self._counts.sign() / white)
        parts, ratios = self.parts.draw(old, state.ratios, seen, PERSISTENCE, rng)
        smooth = self.parts.in_channels(parts)
        return _Moved(*parts, smooth, values.sub_(expected(smooth)).div_(spread), ratios)

    def draw_own_ratio(self, own: Tensor, rng: Stream) -> Tensor:
        """That of each channel's entries. Its prior is flat on the grid."""
        grid = self.parts.ratio_prior.ratios
        squares = self._by_channel(own.square() / self.own).sum(3, keepdim=True)
        deviance = squares / (1 + grid) + self._counts * grid.log1p()
        return grid[choose(relative(deviance / -2), rng)][..., None]

    def draw_dense(
        self, state: State, own: Tensor, own_ratio: Tensor, rng: Stream
    ) -> tuple[Tensor, Tensor]:
        """Part the sums: the dense and confined effects together, and the entries' own noise."""
        parts = self.parts
        bands, factors = parts.split(state.ratios[:, :, 0])
        share = factors / (1 + factors)
        normal = rng.normal(*parts.factors.shape)
        scores = share * state.scores[:, :, 0] + (share * parts.factors).sqrt() * normal
        sums = state.coordinates[:, :, 0]
        normal = rng.normal(*sums.shape[1:])
        coordinates = self.directions.shrink(sums, bands * parts.bands, parts.shared, normal)
        smooth = self._with_confined(Smooth(scores, coordinates), state)

        ratio = self._by_entry(own_ratio)
        share = self.observed * (ratio / (1 + ratio))
        spread = ((1 - share).mul_(share).mul_(1 + ratio)).sqrt_().mul_(self._own_sd)
        effect = spread.mul_(rng.normal(*own.shape[1:])).addcmul_(share, own)
        return smooth.add_(effect), own - effect

    def _with_confined(self, dense: Smooth, state: State) -> Tensor:
        """The smooth effect on each entry: the `dense` one, and the state's confined one."""
        smooth = self.directions.expand(dense)
        if self.in_channel is not None:
            smooth.addcmul_(state.smooth[:, :, 1] - state.smooth[:, :, 0], self.in_channel[:, 1])
        return smooth

    def _evidence(
        self, state: State, own: Tensor, own_ratio: Tensor, included: Tensor, inclusion: Tensor
    ) -> Evidence:
        parts, directions, pairs = self.parts, self.directions, self.sparse_prior.pairs
        band_ratios, factor_ratios = parts.split(state.ratios[:, :, 0])
        factor_share = factor_ratios / (1 + factor_ratios)
        in_bands = band_ratios * parts.bands
        band_share = in_bands / (in_bands + parts.shared)
        scores = factor_share * state.scores[:, :, 0]
        coordinates = (band_share @ directions.members) * state.coordinates[:, :, 0]
        variance = (factor_share * parts.factors).sum(2, keepdim=True)
        variance += (band_share * parts.shared) @ directions.counts[:, None]
        return Evidence(
            left=own[..., :pairs],
            noise=self.own[..., :pairs],
            own_ratio=self._by_entry(own_ratio)[..., :pairs],
            smooth_mean=self._with_confined(Smooth(scores, coordinates), state)[..., :pairs],
            smooth_variance=variance / own.shape[2],
            included=included,
            inclusion=inclusion,
        )

    def _scattered(self, dense: Tensor, state: State, own_ratio: Tensor) -> Tensor:
        """`scattered_share`, [chains, effects, 1]. What every band has counts as white."""
        in_bands = self.parts.split(state.ratios)[0] * self.parts.bands[:, None]
        in_every_band = in_bands.cumsum(2).amin(3, keepdim=True)
        white = self._by_entry(own_ratio) * self.learned.noise.own[1:]
        white = white + self._by_entry(in_every_band)
        return scattered_share(
            (white * self._main).sum(2, keepdim=True),
            (dense.square() * self._main).sum(2, keepdim=True),
        )

    def draw(self, state: State) -> dict[str, Tensor]:
        """Effects are kept to three digits of a standard error or so, which halves the run."""
        return {"effect": state.effect.half(), "level": state.level}

    def log_likelihood(self, state: State, total: Tensor | None = None) -> Tensor:
        return state.log_likelihood
