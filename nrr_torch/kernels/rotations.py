"""Rotations of each subject's coordinates, one plane at a time.

The density of a rotation Q is proportional to exp(trace(Q F)), a matrix von Mises-Fisher law. In
one plane that is a von Mises law of the angle. Its Metropolis step proposes from a wrapped Cauchy
law about the mode, as in Best and Fisher (1979), and is accepted about two times in three. A
refusal mirrors the angle in the mode instead, which leaves its density as it was.

A last Metropolis step proposes a reflection along (F'F)^-1 z, for a standard normal z. That is near
the direction in which a reflection costs least, and no Q changes F'F, so the proposal is symmetric.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# The diagonal of F'F gains 1, and this share of its trace, so that float32 can factorise it.
RIDGE = 1e-5


def plane_rounds(rank: int, device: torch.device) -> list[Tensor]:
    """Every two axes, in rounds [2, planes] within which no axis comes twice."""
    planes = torch.tril_indices(rank, rank, -1)
    return [planes[:, planes.sum(0) % rank == number].to(device) for number in range(rank)]


def turn(along: Any, across: Any, draws: list[Any], log: Callable, where: Callable) -> tuple:
    """Draw the cosine and sine of an angle with the log density `along` cos + `across` sin.

    `draws` are two normals and a uniform. This works on tensors and on traced values, given their
    `log` and `where`.
    """
    first_normal, second_normal, uniform = draws
    along = where(abs(along) < 1e-12, 1e-12, along)
    concentration = (along * along + across * across).sqrt()
    mode_cosine = along / concentration
    mode_sine = across / concentration

    # The proposal is an angle from the mode. The ratio of two normals is Cauchy, and y / x serves
    # as the tangent of half that angle.
    width = 1.0 / (concentration * 3.0 + 1.0)
    x = abs(first_normal) + 1e-12
    y = second_normal * width.sqrt()
    size = x * x + y * y
    proposed_cosine = (x * x - y * y) / size
    proposed_sine = x * y * 2.0 / size

    def log_weight(cosine: Any, sine: Any) -> Any:
        """The log of the target's density over the proposal's, at an angle from the mode."""
        # This is 1 - cosine, without the subtraction's loss of digits.
        fall = ((1.0 - cosine) * (1.0 - cosine) + sine * sine) * 0.5
        return log((2.0 - fall) * width + fall) - concentration * fall

    # The present angle is 0, which is as far from the mode as its mirror image is.
    gain = log_weight(proposed_cosine, proposed_sine) - log_weight(mode_cosine, mode_sine)
    accepted = log(uniform) < gain
    cosine = where(accepted, proposed_cosine, mode_cosine)
    sine = where(accepted, proposed_sine, mode_sine)
    # The sum of the mode's angle and the one that was drawn.
    return mode_cosine * cosine - mode_sine * sine, mode_sine * cosine + mode_cosine * sine
