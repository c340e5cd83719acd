"""Matrices in which the edge one way is fixed by the edge back."""

import numpy as np

ADVICE = (
    "The matrices are antisymmetric, as imaginary coherence and the phase slope index are. Keep "
    "one triangle with its signs, by --symmetrize lower (symmetrize='lower' in nrr.load), or take "
    "the absolute value, by --symmetrize abs (symmetrize='abs')."
)


def are_antisymmetric(stack: np.ndarray) -> bool:
    """Whether every pair's two directions have one sum, in all of [subjects, regions, regions].

    That sum is usually 0. For the directed phase lag index it is 1.
    """
    lower = np.tri(stack.shape[-1], k=-1, dtype=bool)
    total = None
    # Binary edges that each run one way have one sum too.
    values: set[float] = set()
    for network in stack:
        there = network[lower]
        back = network.T[lower]
        observed = np.isfinite(there) & np.isfinite(back)
        if not observed.any():
            continue
        sums = there[observed] + back[observed]
        total = round(float(sums[0])) if total is None else total
        # Text files round each direction by itself.
        if total not in (0, 1) or np.abs(sums - total).max() > 1e-3 * np.abs(there[observed]).max():
            return False
        values.update(there[observed][:100].tolist())
    return len(values) > 2
