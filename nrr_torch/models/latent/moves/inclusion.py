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
    """Draw z, and which pairs have a b, for each trait of interest in turn."""
    model = step.model
    predictor = model.predictor(state)
    local = predictor.pair_effects[:, 1:]  # a view: writing to it changes the predictor
    indicators = Indicators.by_trait(state, len(model.trait_slices))
    involved = [of_trait.involved for of_trait in indicators]

    for trait in model.traits_of_interest:
        functions = model.trait_slices[trait]
        old = state.local[:, functions]
        slab_precision = state.local_precision[:, functions, None]
        local[:, functions] = 0
        score_without, gradient = step.kernels.score_pairs(predictor)

        # The pseudo-prior is one Newton step from no effect. Each function has variance 1.
        precision = slab_precision + model.information
        mean = gradient[:, 1:][:, functions] / precision
        drawn = mean + step.rng.normal(*old.shape[1:]) / precision.sqrt()
        candidate = torch.where(old[:, :1] != 0, old, drawn)
        local[:, functions] = candidate

        # The log of the slab's density over the pseudo-prior's, at the candidate.
        squares = precision * (candidate - mean).square() - slab_precision * candidate.square()
        log_prior_ratio = (squares + (slab_precision / precision).log()).sum(1) / 2
        score_with, _ = step.kernels.score_pairs(predictor)
        evidence = score_with - score_without + log_prior_ratio

        inclusion = draw_included(indicators[trait], evidence, step)
        involved[trait] = inclusion.involved
        local[:, functions] = candidate * inclusion.included[:, None]
    return replace(state, local=local.contiguous(), involved=torch.cat(involved, 1))
