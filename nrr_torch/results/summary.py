"""A run in a few numbers: the contents of summary.json."""

import math
from typing import Any

from nrr_torch.results.analysis import BLOCKS, EDGES, REGIONS, Analysis, LevelKind
from nrr_torch.results.diagnostics import why_stopped
from nrr_torch.results.findings import FDR
from nrr_torch.results.held_out import score_held_out

_HELD_OUT_SCORES = ("auc", "gain", "mse", "coverage")


def _count_findings(analysis: Analysis, kind: LevelKind) -> int:
    tables = (analysis.tables.findings(contrast, kind, FDR) for contrast in analysis.contrasts)
    return sum(int(table["found"].sum()) for table in tables)


def summarise(analysis: Analysis) -> dict[str, Any]:
    """The result of `Fit.summary`, in plain values. A figure that is not available is None."""
    posterior = analysis.posterior
    diagnostics = analysis.tables.diagnostics
    settings = posterior.problem.settings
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
        "sampling_seconds": analysis.sampling_seconds,
        "omnibus": {test.trait: test.p for test in analysis.omnibus_tests},
        "findings": _count_findings(analysis, EDGES),
        "block_findings": _count_findings(analysis, BLOCKS),
        "region_findings": _count_findings(analysis, REGIONS),
    }
    if posterior.problem.held_out is not None:
        scores = score_held_out(posterior.problem, posterior.predictive)._asdict()
        summary |= {f"held_out_{name}": scores[name] for name in _HELD_OUT_SCORES if name in scores}
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in summary.items()
    }
