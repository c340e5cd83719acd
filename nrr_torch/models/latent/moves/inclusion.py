"""The inclusion indicators of binary edges and their regions, with the augmentation integrated out.

Polya-Gamma variables remember whether an edge had an effect. Over all of a region's edges that adds
up, and its indicator can keep one value for thousands of sweeps. Here an edge without an effect
draws a candidate from a pseudo-prior (Carlin and Chib 1995) that is close to its posterior, so that
its weight is close to the Bayes factor, whether or not it has an effect now.
"""

from dataclasses import replace

import torch

from nrr_torch.models.latent.gibbs.local import Indicators, draw_included
from nrr_torch.models.latent.state import CalibratedState
from nrr_torch.models.latent.step import CalibratedStep


def redraw_inclusion(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """For each trait of interest in turn."""
    model, predictor = step.model, step.model.predictor(state)
    local, each = predictor.pair_effects[:, 1:], Indicators.of_each(state, len(model.traits))
    involved = [indicators.involved for indicators in each]
    for trait in model.of_interest:
        some = model.traits[trait]
        old, prior = state.local[:, some], state.local_precision[:, some, None]
        local[:, some] = 0
        without, gradient = step.kernels.score_pairs(predictor)
        # One Newton step from no effect. Each function has variance 1 over the subjects.
        precision = prior + model.information
        mean = gradient[:, 1:][:, some] / precision
        drawn = mean + step.rng.normal(*old.shape[1:]) / precision.sqrt()
        local[:, some] = candidate = torch.where(old[:, :1] != 0, old, drawn)
        ratio = precision * (candidate - mean).square() - prior * candidate.square()
        ratio = (ratio + (prior / precision).log()).sum(1) / 2
        evidence = step.kernels.score_pairs(predictor)[0] - without + ratio
        involved[trait], _, included = draw_included(each[trait], evidence, step)
        local[:, some] = candidate * included[:, None]
    return replace(state, local=local.contiguous(), involved=torch.cat(involved, 1))
