"""Where each chain's sparse effect starts: near the pattern that the search found, if any."""

import torch
from torch import Tensor

from nrr_torch.kernels.protocol import Stream
from nrr_torch.models.marginal.learning import Learned
from nrr_torch.models.marginal.sparse import Sparse, SparsePrior


def start_sparse(
    learned: Learned, prior: SparsePrior, rng: Stream
) -> tuple[Tensor, Tensor, Sparse]:
    """The starting sparse effects, how many edges have one, and their prior's parameters."""
    ends_needed = learned.start_ends[:, None]
    has_pattern = ends_needed > 0
    random_nodes = (rng.uniform(*learned.start_nodes.shape) < 0.5).float()
    involved = torch.where(has_pattern, learned.start_nodes, random_nodes)
    in_pattern = ((prior.ends(involved) >= ends_needed) & has_pattern)[:, learned.term]
    effect = learned.start_effects * (1 + rng.uniform(len(learned.term), 1) / 2)

    count = (in_pattern | (effect != 0)).sum(2, keepdim=True).clamp(min=1)
    mean = effect.sum(2, keepdim=True) / count
    # The pattern's own variance, plus that of an sd of a third of its mean.
    of_pattern = effect.square().sum(2, keepdim=True) / count - 8 / 9 * mean.square() + 0.1
    variance = torch.where(has_pattern[learned.term], of_pattern, 4 * prior.scale.square())
    variance = variance + 1.1 * prior.shortfall(mean, variance) * prior.size.square()

    # By how many of an edge's ends the pattern needs, and by how many the edge has.
    odds = effect.new_tensor([[1e-3, 0.01, 0.2, 4], [1e-3, 4, 4, 4], [1e-3, 1e-3, 4, 4]])
    if learned.start_members is None:
        odds = odds[:, :3]
    else:
        involved = torch.cat([involved, learned.start_members.expand_as(involved)], 1)
    sparse = Sparse(
        involved=involved,
        involved_odds=involved.mean(2, keepdim=True).clamp(min=0.01),
        inclusion_odds=odds[learned.start_ends].repeat(len(effect), 1, 1),
        slab_mean=mean,
        slab_variance=variance,
    )
    return effect, in_pattern.sum(2).float(), sparse
