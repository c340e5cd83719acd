"""From a problem to results: run the chains for as long as the settings ask."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import torch

from nrr_torch.analysis.diagnostics import MOST_RHAT, why_stopped
from nrr_torch.analysis.mixing import rhat_and_ess
from nrr_torch.analysis.posterior import Posterior, Problem
from nrr_torch.analysis.results import Results
from nrr_torch.kernels.choose import (
    open_kernels,
)
from nrr_torch.sampler.chains import Chains, Observer
from nrr_torch.sampler.recorder import Recorder

Kind = TypeVar("Kind", bound=Results)

# A run without `draws` first looks at its diagnostics after so many draws in each chain, and then
# after each further _MORE_DRAWS. It thins its draws again whenever it has _MOST_DRAWS.
_FIRST_DRAWS = {"paper": 1000, "calibrated": 500}
_MORE_DRAWS, _MOST_DRAWS = 250, 1000


def run(
    problem: Problem,
    observers: Sequence[Observer] = (),
    kind: type[Kind] = Results,  # type: ignore[assignment]
) -> Kind:
    """Sample `draws` draws, or else until the diagnostics pass or `max_sweeps` is spent.

    Nothing is written or printed but by the observers.
    """
    settings = problem.settings
    assert settings.warmup is not None and settings.thin
    device = torch.device(settings.device)
    with open_kernels(settings.backend, device, settings.threads) as kernels:
        edges = problem.observations()
        chains = Chains(problem.model(device), edges, kernels, range(settings.chains))
        recorder = Recorder(chains, settings.warmup, settings.thin)
        wanted = settings.draws or _FIRST_DRAWS[settings.model]
        while True:
            room = wanted
            if settings.max_sweeps is not None:
                room = (settings.max_sweeps - settings.warmup) // recorder.thin
            chains.advance(
                settings.warmup + min(wanted, room) * recorder.thin, [recorder, *observers]
            )
            used = replace(settings, draws=len(recorder), thin=recorder.thin)
            results = kind(
                Posterior(replace(problem, settings=used), recorder.record()), chains.seconds
            )
            if settings.draws or _long_enough(results, wanted >= room):
                return results
            if len(recorder) >= _MOST_DRAWS and room > len(recorder) + 1:
                recorder.thin_out()
            wanted = len(recorder) + _MORE_DRAWS


def _long_enough(results: Results, spent: bool) -> bool:
    if spent:
        return True
    # The log-likelihood is judged first, since it costs nothing to work out.
    rhat, _ = rhat_and_ess(results._posterior.record.draws["log_likelihood"][..., None])
    return (
        not rhat[0] > MOST_RHAT
        and why_stopped(results._posterior, results.diagnostics()) == "diagnostics"
    )
