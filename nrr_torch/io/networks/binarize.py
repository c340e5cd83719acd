"""Weights into binary edges. An edge that was not observed stays so."""

import numpy as np

from nrr_torch.io.options import flag
from nrr_torch.io.reading import Reading

_NEARLY_COMPLETE = 0.9
_NEARLY_EMPTY = 0.01
_SUGGESTED_DENSITY = 0.2


def binarize(stack: np.ndarray, directed: bool, reading: Reading) -> None:
    """Apply the threshold or the density to the stack [subjects, regions, regions], in place."""
    threshold = reading.options.threshold
    density = reading.options.density
    size = stack.shape[-1]
    pairs = ~np.eye(size, dtype=bool) if directed else np.tri(size, k=-1, dtype=bool)
    densities_before: list[float] = []
    densities_after = []
    off_target = 0
    has_negative_weights = False
    for network in stack:
        unobserved = np.isnan(network)
        weights = network[pairs & ~unobserved]
        has_negative_weights |= bool((weights < 0).any())
        if density is None:
            with np.errstate(over="ignore"):
                present = network > np.float32(threshold)
        else:
            wanted = round(density * len(weights))
            present = (network >= _cutoff(weights, wanted)) & (network != 0)
            if present[pairs].sum() != wanted:
                off_target += 1
        if len(weights):
            densities_before.append(int(np.count_nonzero(weights)) / len(weights))
            densities_after.append(present[pairs].sum() / len(weights))
        network[:] = np.where(unobserved, np.nan, present)

    _note_rule(has_negative_weights, reading)
    if density is not None and off_target:
        reading.note(
            f"In {off_target} of {len(stack)} networks, ties or zeros kept the density from its "
            f"target: it runs from {min(densities_after):.3g} to {max(densities_after):.3g}.",
            warn=max(abs(reached - density) for reached in densities_after) > 0.1 * density,
        )
    # No rule can keep more edges than have a weight.
    could_keep_more = sum(densities_before) >= _SUGGESTED_DENSITY * len(stack)
    _check_density(densities_after, could_keep_more, reading)


def _cutoff(weights: np.ndarray, wanted: int) -> float:
    """The least weight to keep. Tied weights are all kept or all dropped, whichever is nearer."""
    weights = weights[weights != 0]
    wanted = min(wanted, len(weights))
    if wanted == 0:
        return np.nan
    least = np.partition(weights, -wanted)[-wanted]
    without_ties = (weights > least).sum()
    with_ties = (weights >= least).sum()
    if without_ties and wanted - without_ties < with_ties - wanted:
        return weights[weights > least].min()
    return least


def _note_rule(has_negative_weights: bool, reading: Reading) -> None:
    density = reading.options.density
    if density is None:
        rule = f"its weight is above {reading.options.threshold:g}"
    else:
        rule = f"it is among the strongest {100 * density:g}% of its subject's observed pairs"
    signs = " Negative weights count as the weakest." if has_negative_weights else ""
    reading.record(f"An edge was taken as present where {rule}.{signs}")


def _check_density(densities: list[float], could_keep_more: bool, reading: Reading) -> None:
    """Warn of binary networks that are nearly empty or nearly complete."""
    mean = float(np.mean(densities)) if densities else 0.0
    if _NEARLY_EMPTY <= mean <= _NEARLY_COMPLETE:
        return
    way_out = ""
    if reading.options.density is None and could_keep_more:
        way_out = f" Try another threshold, or {flag('density', _SUGGESTED_DENSITY)}."
    reading.note(
        f"The binary networks are nearly {'empty' if mean < _NEARLY_EMPTY else 'complete'}: "
        f"{mean:.1%} of pairs are edges, so little can differ between subjects.{way_out}",
        warn=True,
    )
