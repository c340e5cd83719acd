"""A run in a few numbers: the contents of summary.json."""

import math
from typing import Any

from nrr_torch.analysis.diagnostics import why_stopped
from nrr_torch.analysis.results import Results
from nrr_torch.analysis.scores import auc
from nrr_torch.cohort.pairs import to_pairs


def summarise(results: Results) -> dict[str, Any]:
    """Plain values only. A figure that is not available is None."""
    settings, posterior, diagnostics = results.settings, results._posterior, results.diagnostics()
    chains, draws = posterior.shape
    summary = {
        "converged": diagnostics.converged,
        "complete": posterior.record.complete,
        "rhat_max": diagnostics.rhat_max,
        "ess_min": diagnostics.ess_min,
        "verdict": str(diagnostics),
        "model": settings.model,
        "backend": settings.backend,
        "chains": chains,
        "sweeps": (settings.warmup or 0) + draws * (settings.thin or 1),
        "stopped_by": why_stopped(posterior, diagnostics),
        "sampling_seconds": results._sampling_seconds,
        "findings": int(results.trends()["found"].sum()),
        "block_findings": int(results.blocks()["found"].sum()),
    }
    if (hidden := posterior.problem.held_out) is not None:
        truth = to_pairs(results.cohort.networks)[hidden]
        summary["held_out_auc"] = auc(posterior.record.fitted[hidden], truth)
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in summary.items()
    }
