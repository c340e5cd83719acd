"""The position of the chains. A field's name is its key in saved runs, so none may change."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, get_origin, get_type_hints

from torch import Tensor

from nrr_torch.chains.sampler import ChainState


class Facts(NamedTuple):
    """How a field of the state is stored, predicted from and rescaled."""

    per_subject: bool = False  # it has an axis of subjects or groups, so is not kept for each draw
    hyper: bool = False  # given the rest of a draw, a new subject's edges do not depend on it
    power: float = 0  # a linear predictor times e^t multiplies it by e^(power t)


@dataclass(frozen=True, kw_only=True)
class State(ChainState):
    """One position of every chain of the paper's model. Each shape follows the axis of chains."""

    shared: Annotated[Tensor, Facts(power=1)]  # Z  [pairs]
    coordinates: Annotated[Tensor, Facts(per_subject=True, power=0.5)]  # Y  [nodes, rank, subjects]
    loadings: Annotated[Tensor, Facts(power=0.5)]  # G  [nodes, dictionary]
    curves: Tensor  # w, W's coefficients in the GP's basis  [dictionary, rank, functions]
    shrinkage: Annotated[Tensor, Facts(hyper=True, power=-1)]  # tau  [dictionary]
    noise_precision: Tensor | None = None  # of weighted edges  [pairs]


@dataclass(frozen=True, kw_only=True)
class CalibratedState(State):
    """The paper's state and the calibrated model's further terms. docs/calibrated.md defines them.

    Each trait has its own inclusion indicators and scales, one trait after another on their axis.
    """

    centres: Annotated[Tensor, Facts(power=0.5)]  # M  [nodes, rank]
    # Each subject's whole W  [dictionary, rank, subjects]
    factors: Annotated[Tensor, Facts(per_subject=True)]
    curve_sd: Tensor  # s  [functions]
    scatter_precision: Annotated[Tensor, Facts(power=-1)]  # lambda  [1]
    shared_mean: Annotated[Tensor, Facts(hyper=True, power=1)]  # of Z  [1]
    shared_precision: Annotated[Tensor, Facts(hyper=True, power=-2)]  # of Z  [1]
    local: Annotated[Tensor, Facts(power=1)]  # b, zero unless included  [functions, pairs]
    local_precision: Annotated[Tensor, Facts(hyper=True, power=-2)]  # of an included b  [functions]
    involved: Annotated[Tensor, Facts(hyper=True)]  # z, 0 or 1  [traits * nodes]
    involved_odds: Annotated[Tensor, Facts(hyper=True)]  # rho / (1 - rho)  [traits]
    inclusion_odds: Annotated[Tensor, Facts(hyper=True)]  # by 0, 1 or 2 involved ends  [traits * 3]
    # c; the whole network is the first block  [functions, blocks]
    block_effects: Annotated[Tensor, Facts(power=1)]
    block_rungs: Annotated[Tensor, Facts(hyper=True)]  # each prior scale  [traits * blocks] int64
    # The random intercepts u, the blocks' part included  [cells, subjects]
    cell_effects: Annotated[Tensor, Facts(per_subject=True, power=1)]
    cell_precision: Annotated[Tensor, Facts(power=-2)]  # of a subject's own part of u  [cells]
    # Weighted edges only: the principal factors of W, stored as "modes". `curves` includes U v.
    mode_loadings: Tensor | None = None  # U  [dictionary * rank, principal]
    mode_precision: Annotated[Tensor | None, Facts(hyper=True)] = None  # of U  [principal]
    mode_curves: Annotated[Tensor | None, Facts(hyper=True)] = None  # v  [principal, functions]
    mode_sd: Annotated[Tensor | None, Facts(hyper=True)] = None  # of v  [functions]
    # The scores h, less the part that follows v  [principal, subjects]
    modes: Annotated[Tensor | None, Facts(per_subject=True)] = None


@dataclass(frozen=True, kw_only=True)
class GroupedState(CalibratedState):
    """The calibrated state and the groups' random effects.

    `factors`, `modes` and `cell_effects` include their group's part.
    """

    group_factors: Annotated[Tensor, Facts(per_subject=True)]  # [dictionary, rank, groups]
    group_factor_precision: Tensor  # [1]
    # [nodes, rank, groups]
    group_coordinates: Annotated[Tensor, Facts(per_subject=True, power=0.5)]
    group_scatter_precision: Annotated[Tensor, Facts(power=-1)]  # [1]
    group_cell_precision: Annotated[Tensor, Facts(power=-2)]  # [cells]
    group_edges: Annotated[Tensor, Facts(per_subject=True, power=1)]  # e  [groups, pairs]
    group_edge_precision: Annotated[Tensor, Facts(power=-2)]  # [pairs], or [1] for binary edges
    group_modes: Annotated[Tensor | None, Facts(per_subject=True)] = None  # [principal, groups]
    group_mode_precision: Tensor | None = None  # [1]


def _facts_of(annotation: Any) -> Facts:
    return annotation.__metadata__[0] if get_origin(annotation) is Annotated else Facts()


FACTS: dict[str, Facts] = {
    name: _facts_of(annotation)
    for name, annotation in get_type_hints(GroupedState, include_extras=True).items()
}
