"""What a backend supplies to the sampler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, runtime_checkable

import torch
from torch import Tensor

from nrr_torch.kernels.predictor import LinearPredictor

Augmented = TypeVar("Augmented")
Formula = TypeVar("Formula", bound=Callable[..., Any])
Main = TypeVar("Main")
Side = TypeVar("Side")
Work = Callable[[], None]


class Stream(Protocol):
    """Random numbers for a batch of chains. Every result has the chains as its first axis."""

    def normal(self, *shape: int) -> Tensor:
        """Standard normals, [chains, *shape]."""

    def uniform(self, *shape: int) -> Tensor:
        """Uniforms strictly between 0 and 1, [chains, *shape]."""

    def gamma(self, shape: Tensor, rate: Tensor) -> Tensor:
        """Gamma draws like `rate` [chains, ...], to which `shape` is broadcast."""


@dataclass(frozen=True)
class Groups:
    """Subjects who belong together: one person's scans, twins, a family."""

    of: Tensor  # each subject's group  [subjects]
    members: Tensor  # the subjects, group by group  [subjects]
    starts: Tensor  # where each group begins among the members, and the last one ends  [groups + 1]
    sizes: Tensor  # float32 [groups]

    @classmethod
    def numbered(cls, group: Tensor, device: torch.device) -> "Groups":
        """The groups of subjects whose group numbers, counted from 0, are these."""
        sizes = group.bincount()
        starts = torch.nn.functional.pad(sizes.cumsum(0), (1, 0))
        return cls(
            of=group.to(device),
            members=group.argsort(stable=True).to(device),
            starts=starts.to(device),
            sizes=sizes.float().to(device),
        )

    def __len__(self) -> int:
        return len(self.sizes)


@dataclass(frozen=True)
class BlockLadder:
    """Blocks of cells, each with a normal effect whose scale is one rung of a ladder."""

    members: Tensor  # 1 where a block holds a cell  [blocks, cells]
    levels: list[slice]  # runs of blocks that share no cell
    precisions: Tensor  # of an effect, at each rung  [functions, rungs]


class Kernels(Protocol[Augmented]):
    """The passes over a cohort's edges, and the dense algebra of the small updates.

    Every likelihood reaches the Gaussian updates as a weight and a linear term for each edge:
    its log is `linear * predictor - weight * predictor^2 / 2`. Both are zero for an unobserved
    edge. `Augmented` holds the two, in whatever layout suits the backend.
    """

    name: str

    def close(self) -> None:
        """Stop any threads."""

    def beside(self, main: Callable[[], Main], side: Callable[[], Side]) -> tuple[Main, Side]:
        """Call both. `side` may run while other threads make the first pass of `main`.

        So neither may use what the other makes, and `side` may make no pass over the edges.
        """

    def stream(self, seed: int, chains: range, sweep: int) -> Stream:
        """The random numbers of one sweep."""

    def fused(self, formula: Formula) -> Formula:
        """The same function, perhaps made in one pass over memory.

        It takes float32 tensors by position, and works on each entry alone, by the methods that
        `numba/fusing.py` has. Each result has the shape of all its operands broadcast together.
        Any helper or constant that it uses is in its own file.
        """

    def observe(self, edges: Tensor) -> None:
        """Take the edges, [pairs, subjects]. With a first axis of chains, each has its own.

        Binary edges are int8: 1 present, -1 absent, 0 not observed. Weighted ones are float32, and
        NaN where not observed.
        """

    def augment(self, predictor: LinearPredictor, rng: Stream) -> Augmented:
        """Draw each binary edge's Polya-Gamma variable. The result holds until the next call."""

    def impute(self, predictor: LinearPredictor, rng: Stream) -> tuple[Any, Tensor, Tensor]:
        """Each weighted edge's predictor plus noise: as observed, or drawn in a count's interval.

        Those values hold until the next call. With them come each pair's number of observed edges
        [chains or 1, pairs] and its sum of squared noise [chains, pairs].
        """

    def weigh(self, values: Any, precision: Tensor) -> Augmented:
        """The weights and linear terms of `impute`'s values, at a precision [chains, pairs]."""

    def unpack(self, augmented: Augmented) -> tuple[Tensor, Tensor]:
        """The weights and the linear terms, each [chains or 1, pairs, subjects]."""

    def draw_rows(
        self,
        augmented: Augmented,
        predictor: LinearPredictor,
        mean: Tensor,
        precision: Tensor,
        noise: Tensor,
        relax: float,
    ) -> Tensor:
        """Redraw the coordinates, a node at a time. `relax` is Adler's over-relaxation.

        The prior `mean` and the standard normal `noise` are [chains, nodes, rank, subjects],
        and the prior `precision` is [chains, nodes].
        """

    def pair_sums(self, augmented: Augmented, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        """What the edges say of the pair effects, given the cell and the latent terms.

        A precision [chains, features, features, pairs] and a linear term [chains, features, pairs].
        """

    def cell_sums(self, augmented: Augmented, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        """What the edges say of the cell effects, given the pair and the latent terms.

        A precision and a linear term, each [chains, cells, subjects].
        """

    def edge_sums(self, augmented: Augmented, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        """What each edge says of its own pair term, given the cell and the latent terms.

        A precision and a linear term, each [chains, subjects, pairs].
        """

    def sum_groups(self, values: Tensor, groups: Groups) -> Tensor:
        """Add up [chains, subjects, items] to [chains, groups, items]."""

    def collapse(
        self, sums: tuple[Tensor, Tensor], features: Tensor, groups: Groups, precision: Tensor
    ) -> tuple[Tensor, Tensor]:
        """What subjects say of the effects of `features` [d, subjects], in many regressions.

        `sums` are their weights and linear terms, [chains, subjects, items]. Each group has an
        effect of its own, with `precision` [chains, items], which is integrated out. The result is
        a precision [chains, d, d, items] and a linear term [chains, d, items].
        """

    def score(self, predictor: LinearPredictor, total: Tensor | None = None) -> Tensor:
        """Each chain's log-likelihood, [chains].

        Every chain's expected edges are added to `total` [pairs, subjects], if it is given: a
        probability, a continuous edge's linear predictor, or the mean of log(1 + count). They are
        added last, so that a call which runs out of memory leaves `total` as it was.
        """

    def score_scaled(self, predictor: LinearPredictor, scale: Tensor) -> Tensor:
        """The binary log-likelihood of the linear predictor times `scale` [chains], as [3, chains].

        The rows are its value, its slope in log(scale), and the Fisher information of log(scale).
        """

    def score_translated(
        self, predictor: LinearPredictor, shift: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The binary log-likelihood [chains] once all subjects' coordinates have moved by `shift`.

        With it come its gradients in `shift` [chains, nodes, rank], and in a constant that is added
        to each pair's predictor [chains, pairs].
        """

    def score_pairs(self, predictor: LinearPredictor) -> tuple[Tensor, Tensor]:
        """Each binary pair's log-likelihood [chains, pairs], and its gradient in `pair_effects`."""

    def score_shifted(
        self, predictor: LinearPredictor, shift: Tensor, precision: Tensor | None = None
    ) -> Tensor:
        """What each pair's log-likelihood gains if its predictor moves by `shift` [chains, pairs].

        For weighted edges, the noise's precision becomes `precision` at the same time.
        """

    def draw_blocks(
        self,
        sums: tuple[Tensor, Tensor],
        ladder: BlockLadder,
        old: tuple[Tensor, Tensor],
        scores: Tensor,
        noise: Tensor,
        relax: float,
    ) -> tuple[Tensor, Tensor]:
        """For each block in turn, choose a rung with the effect integrated out, then the effect.

        `sums` are the cells' precisions [chains, d, d, cells] and linear terms [chains, d, cells].
        `old` and the result are effects [chains, d, blocks] and rungs [chains, blocks]. The rung
        with the highest log evidence plus `scores` [chains, blocks, rungs] is chosen. `noise` is
        standard normal, and only an effect that keeps its rung is over-relaxed.
        """

    def draw_rotated(
        self, rows: Tensor, target: Tensor, rounds: list[Tensor], noise: Tensor, uniform: Tensor
    ) -> Tensor:
        """Rotate each subject's `rows`, under the log density sum(rows * target).

        Both are [chains, nodes, rank, subjects], and `rounds` are those of `plane_rounds`. `noise`
        [chains, rank^2, subjects] is standard normal, and `uniform` is [chains, 1 + planes,
        subjects]. In each, the reflection's draws come before the planes'.
        """

    def draw_indicators(self, threshold: Tensor, coupling: Tensor, indicators: Tensor) -> Tensor:
        """One pass over inclusion indicators [chains, nodes] that are each 0 or 1, in order.

        Indicator v is on if `coupling[:, v] . indicators` exceeds `threshold[:, v]`.
        """

    def polya_gamma(self, tilt: Tensor, rng: Stream) -> Tensor:
        """Draw PG(1, tilt), for a tilt [chains, ...]."""

    def matmul(self, left: Tensor, right: Tensor) -> Tensor:
        """`left @ right`, for [chains, m, k] and [chains, k, n]; either may lack the first axis."""

    def whiten(self, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
        """For precision = L L', give L's diagonal [chains, d, batch] and L^-1 linear."""

    def draw_gaussian(self, precision: Tensor, linear: Tensor, noise: Tensor) -> Tensor:
        """Draw from N(precision^-1 linear, precision^-1), as L'^-1 (L^-1 linear + noise).

        `precision` is [chains, d, d, batch] and the others are [chains, d, sides, batch]: each
        system of the batch is solved for several right-hand sides. A precision that is not
        positive definite gives NaN.
        """


@runtime_checkable
class Capturing(Protocol):
    """A backend that can replay work. Its streams have `move_to` and `rewound`."""

    captured: Any  # where the sampler keeps its graphs of these kernels

    def can_capture(self) -> bool:
        """Whether it can do so on its device."""

    def capture(self, works: Sequence[Work]) -> list[Work]:
        """Record each piece of work, and give the functions that replay them.

        They can be replayed in any order, one at a time. They share their scratch memory, so a
        result outlasts the next replay only in a tensor that was made before.
        """
