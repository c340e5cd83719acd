"""Exact PG(1, psi) draws in torch, on any device.

This is Devroye's method with its inverse-Gaussian proposal used on the whole line, so that no
element takes a branch of its own. With z = |psi| / 2:

1. y = N(0, 1)^2, and w = z + (y + sqrt(y (y + 4z))) / 2.
2. Keep w with probability w / (w + z); otherwise w = z^2 / w.
3. With q = exp(-4w), accept with probability sum_n (-1)^n (2n + 1) q^(n (n + 1) / 2).
4. The draw is 1 / (4w).

A proposal is accepted with probability sigmoid(|psi|), which is at least a half.
"""

import torch
from torch import Tensor

# Twelve terms reach float32's precision for w above 1/16. Below it, the acceptance probability
# is under 1e-6, and the proposal is rejected.
TERMS = 12
SMALLEST = 1 / 16
# On a CPU, proposals are made so many at a time, so that their temporaries stay in the cache.
_CPU_PIECE = 2**17


def draw_polya_gamma(tilt: Tensor, generator: torch.Generator) -> Tensor:
    """PG(1, tilt) draws, shaped like `tilt`.

    Propose for all, gather the rejected, and repeat. Only their number leaves the device.
    """
    half_tilt = tilt.abs().mul_(0.5).flatten()
    omega, rejected = _propose_all(half_tilt, generator)
    waiting = rejected.nonzero().squeeze(1)
    while len(waiting):
        proposed, rejected = _propose_all(half_tilt.index_select(0, waiting), generator)
        omega.index_copy_(0, waiting, proposed)
        waiting = waiting.index_select(0, rejected.nonzero().squeeze(1))
    return omega.view(tilt.shape)


def _propose_all(z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    if z.device.type != "cpu" or len(z) <= _CPU_PIECE:
        return _propose(z, generator)
    pieces = [_propose(piece, generator) for piece in z.split(_CPU_PIECE)]
    omega, rejected = zip(*pieces, strict=True)
    return torch.cat(omega), torch.cat(rejected)


def _propose(z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """A proposal, and whether it is rejected. NaN is accepted, so that the loop ends.

    The passes over memory are the cost, so each step works in place on a tensor that is spent.
    """
    # Step 1. The floor keeps z / root a number when y and z are both zero.
    y = torch.empty_like(z).normal_(generator=generator).square_().clamp_(min=1e-30)
    root = torch.add(y, z, alpha=4).mul_(y).sqrt_().add_(y).mul_(0.5).add_(z)

    # Step 2. `where` takes a branch for each element on a CPU, so the choice is made with 0, 1 and
    # max: the ratio is at most 1, and w = root * max(ratio^2, kept).
    ratio = z / root
    uniform = y.uniform_(generator=generator)
    kept = uniform.addcmul_(uniform, ratio).le_(1)
    w = ratio.square_().clamp_(min=kept).mul_(root)

    # Steps 3 and 4.
    uniform = kept.uniform_(generator=generator)
    rejected = (uniform > _acceptance(w)) | (w < SMALLEST)
    return w.reciprocal_().mul_(0.25), rejected


def _acceptance(w: Tensor) -> Tensor:
    """The series of step 3, in half the passes over memory that its twelve terms would take.

    The series is the cube of Dedekind's eta function, but for a factor. Eta's functional equation
    maps w below pi/2 to its image pi^2 / 4w above it, where two terms are exact to 4e-8:

        series(w) = (pi / 2w)^(3/2) exp((w - image) / 2) (1 - 3 exp(-4 image)).

    A w above pi/2 is its own image, and has no factor.
    """
    w = w.clamp(SMALLEST, 20)
    ratio = w.reciprocal().mul_(torch.pi / 2).clamp_(min=1)
    image = (ratio * (torch.pi / 2)).clamp_(min=w)
    factor = w.sub_(image).mul_(0.5).add_(ratio.log_(), alpha=1.5).exp_()
    return image.clamp_(max=20).mul_(-4).exp_().mul_(-3).add_(1).mul_(factor)
