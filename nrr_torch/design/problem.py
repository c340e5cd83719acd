"""What is to be fitted, and the comparisons that are asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.cohort.blocks import Blocks, find_blocks
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.design.contrasts import Contrast, contrasts_of
from nrr_torch.design.families import Binary, Family
from nrr_torch.design.groups import (
    FEWEST_RANDOM,
    Grouping,
    Independence,
    RandomEffects,
    read_groupings,
)
from nrr_torch.design.settings import Settings
from nrr_torch.design.terms import AnyTerm, Design
from nrr_torch.design.variables import read_random_effects, with_edges

Given = Mapping[str, Tensor]  # values [points] by trait
Pairs = Tensor | slice  # an index of some pairs

# The priors were chosen for log-odds, in which subjects differ by about this much.
_PREDICTOR_SPREAD = 2.0
# Edges are taken to float64 in chunks of about so many values, to save memory.
_CHUNK = 2**22


@dataclass(frozen=True)
class Scale:
    """The three scales of an edge.

    The user's is that of the files. Means are taken on the family's working scale: a probability,
    log(1 + count), a continuous value or its Fisher's z. The kernels see a continuous edge centred
    and in a unit that suits the priors.
    """

    family: Family = field(default_factory=Binary)
    centre: float = 0.0
    spread: float = 0.5  # the sd among subjects of a typical pair, on the working scale

    @classmethod
    def of(cls, edges: Tensor, family: Family) -> "Scale":
        """The scale of the edges that the fit sees, [subjects, pairs]."""
        if not family.weighted:
            return cls(family)
        means = torch.empty(edges.shape[1], dtype=torch.float64)
        variances = torch.empty_like(means)
        width = max(1, _CHUNK // len(edges))
        for start in range(0, len(means), width):
            chunk = slice(start, start + width)
            values = family.working(edges[:, chunk].double())
            means[chunk] = values.nanmean(0)
            variance = (values - means[chunk]).square().nanmean(0)
            variances[chunk] = variance.where(varies(edges[:, chunk]), torch.nan)
        spread = float(variances[~variances.isnan()].mean().sqrt())
        centre = float(means.nanmean()) if family.standardised else 0.0
        return cls(family, centre, spread)

    @property
    def unit(self) -> float:
        """One unit of the kernels, on the working scale."""
        return self.spread / _PREDICTOR_SPREAD if self.family.standardised else 1.0

    def from_kernels(self, means: Tensor) -> Tensor:
        """Expected values as the kernels give them, on the working scale."""
        return means * self.unit + self.centre if self.family.standardised else means

    def for_kernels(self, edges: Tensor) -> Tensor:
        """Edges [subjects, pairs] on the user's scale, as [pairs, subjects] on the kernels'."""
        if self.family.standardised:
            edges = (self.family.working(edges) - self.centre).div_(self.unit)
        return self.family.encoded(edges).T.contiguous()


def varies(edges: Tensor) -> Tensor:
    """Whether each pair of [subjects, pairs] has more than one observed value."""
    largest = edges.nan_to_num(-torch.inf).amax(0)
    smallest = edges.nan_to_num(torch.inf).amin(0)
    return largest > smallest


class Layout(NamedTuple):
    """What a model needs to know of a cohort's networks."""

    regions: int
    blocks: Blocks
    family: Family
    directed: bool
    group: Tensor | None  # each subject's outermost  [subjects]

    @property
    def nodes(self) -> int:
        """One for each region, or if directed two: as a sender and as a receiver."""
        return 2 * self.regions if self.directed else self.regions


@dataclass(frozen=True)
class Problem:
    """What is to be fitted, with no setting left to a default but the length of the run."""

    cohort: Cohort
    settings: Settings
    design: Design
    held_out: Tensor | None = None  # hidden from the fit  [subjects, pairs] bool
    scale: Scale = field(default_factory=Scale)
    learned: Mapping[str, Tensor] = field(default_factory=dict)  # from `Model.learn`

    @property
    def device(self) -> torch.device:
        """Where the heavy work around the sampler is done: on its CUDA GPU, if that is here.

        Apple's GPUs lack float64. A run may also be opened, or driven over Ray, far from its GPU.
        """
        device = torch.device(self.settings.device)
        is_here = device.type == "cuda" and (device.index or 0) < torch.cuda.device_count()
        return device if is_here else torch.device("cpu")

    @property
    def family(self) -> Family:
        return self.scale.family

    @cached_property
    def blocks(self) -> Blocks:
        return find_blocks(self.cohort.regions, self.cohort.directed)

    @cached_property
    def with_edges(self) -> Tensor:
        """The scans in which any edge was observed, bool [subjects]."""
        return with_edges(self.cohort)

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The levels of groups, from the outermost in."""
        return read_groupings(self.cohort, self.settings.parsed)

    @cached_property
    def random_effects(self) -> list[RandomEffects]:
        """The design of each of the `groupings`, or none if all that they have is one intercept."""
        if not self.settings.parsed.beyond_one_intercept:
            return []
        return [
            read_random_effects(self.cohort, self.settings, grouping, self.groupings)
            for grouping in self.groupings
        ]

    def independence(self, terms: Sequence[AnyTerm], fewest: int = FEWEST_RANDOM) -> Independence:
        """Which groups are fixed and which are random, when these terms are tested.

        The outer groups are fixed as far as `Grouping.is_fixed` says.
        """
        functions = torch.cat([term.functions() for term in terms])
        fixed = list(takewhile(lambda level: level.is_fixed(functions, fewest), self.groupings))
        random = self.groupings[len(fixed) :]
        only_one_intercept = len(random) == 1 and not random[0].slopes
        return Independence(
            fixed=fixed[-1] if fixed else None,
            group=random[0].codes if random else None,
            random=[] if only_one_intercept else self.random_effects[len(fixed) :],
        )

    @cached_property
    def layout(self) -> Layout:
        return Layout(
            regions=len(self.cohort.regions),
            blocks=self.blocks,
            family=self.family,
            directed=self.cohort.directed,
            group=self.groupings[0].codes if self.groupings else None,
        )

    @cached_property
    def contrasts(self) -> list[Contrast]:
        """The comparisons of every term of interest, in the terms' order."""
        return [contrast for term in self.design.of_interest for contrast in contrasts_of(term)]

    @cached_property
    def constants(self) -> Tensor | None:
        """The working value of each continuous pair that never varies, and NaN for the rest.

        Such a pair is kept out of the likelihood. It says nothing of any trait, and its noise
        would be so small that it held the coordinates of both its regions still. Without any such
        pair, the result is None.
        """
        if not self.family.standardised:
            return None
        edges = self.edges()
        times_observed = (~edges.isnan()).sum(0)
        is_constant = ~varies(edges) & (times_observed > 1)
        if not is_constant.any():
            return None
        values = self.family.working(edges.nanmedian(0).values)
        return values.where(is_constant, torch.nan)

    @cached_property
    def observed_pairs(self) -> Tensor:
        """Whether the fit sees each pair in anyone, bool [pairs]."""
        return ~self.edges().isnan().all(0)

    def compared_pairs(self, contrast: Contrast) -> Tensor:
        """Whether the subjects who have each pair can make a comparison, bool [pairs].

        They must include both of its levels, or two values of its number.
        """
        comparable = self.observed_pairs.clone()
        incomplete = (comparable & self.working_edges.sum(0).isnan()).nonzero()[:, 0]
        observed = ~self.working_edges[:, incomplete].isnan()
        for part in [contrast] if contrast.by is None else [contrast, contrast.by]:
            trait = part.trait.values
            if part.levels:
                trait = trait.where(torch.isin(trait, part.points), torch.nan)
            comparable[incomplete] &= varies(trait.float()[:, None].where(observed, torch.nan))
        return comparable

    def all_edges(self) -> Tensor:
        """The cohort's edges [subjects, pairs], those held out included."""
        return to_pairs(self.cohort.networks, self.cohort.directed)

    def edges(self) -> Tensor:
        """What the fit sees, [subjects, pairs]: NaN where not observed or held out."""
        edges = self.all_edges()
        return edges if self.held_out is None else edges.masked_fill_(self.held_out, torch.nan)

    @cached_property
    def working_edges(self) -> Tensor:
        """`edges()` on the working scale. The analyses of a fit share it, so none may alter it."""
        return self.family.working(self.edges())

    def observations(self) -> Tensor:
        """The edges in the form that the kernels take, [pairs, subjects]."""
        edges = self.edges()
        if self.constants is not None:
            edges[:, ~self.constants.isnan()] = torch.nan
        return self.scale.for_kernels(edges)

    def working(self, means: Tensor, pairs: Pairs = slice(None)) -> Tensor:
        """Expected edges [..., pairs] from the kernels' scale to the working one."""
        values = self.scale.from_kernels(means)
        if self.constants is None:
            return values
        return values.where(self.constants[pairs].isnan(), self.constants[pairs])

    def simulated(self, drawn: Tensor) -> Tensor:
        """Edges [..., pairs] from `Family.draw`, on the working scale."""
        return self.working(drawn) if self.family.standardised else self.family.working(drawn)
