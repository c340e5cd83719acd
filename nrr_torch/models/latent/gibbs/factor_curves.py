"""How the subjects' factors W follow the traits, and their principal factors.

W ~ N(w f(x) + U h, I), and the principal scores are h ~ N(v f(x), I). Either may have a group's
effect too. So each is the response of a regression on f(x), and the two are drawn alike.

Only weighted edges have U h. The state's `curves` holds w + U v, and its `modes` h - v f(x).
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.models.latent.gibbs.groups import collapse, draw_group_effects, to_subjects
from nrr_torch.models.latent.state import CalibratedState, GroupedState
from nrr_torch.models.latent.step import CalibratedStep, Sums


class _Regression(NamedTuple):
    """The parameters of a regression on the traits' functions, with noise of variance 1."""

    curves: Tensor  # its coefficients  [chains, responses, functions]
    sd: Tensor  # their prior sd  [chains, functions]
    group_effects: Tensor | None = None  # [chains, responses, groups]
    group_precision: Tensor | None = None  # [chains, 1]

    def mean(self, step: CalibratedStep) -> Tensor:
        """[chains, responses, subjects]"""
        mean = step.kernels.matmul(self.curves, step.model.functions)
        if self.group_effects is None:
            return mean
        return mean + to_subjects(self.group_effects, step)


class _ScoreDraw(NamedTuple):
    """New principal scores, with what they were drawn from."""

    scores: Tensor  # the whole of h  [chains, principal, subjects]
    residual: Tensor  # what U h is to explain of W  [chains, dictionary * rank, subjects]
    score_regression: _Regression  # v
    factor_regression: _Regression  # w, without U v


def draw_factor_curves(state: CalibratedState, step: CalibratedStep) -> CalibratedState:
    """Draw everything in the factors' prior mean."""
    if step.model.principal_factors:
        state, drawn = _draw_with_principal_factors(state, step)
    else:
        drawn = _draw_regression(state.factors.flatten(1, 2), _factor_regression(state), step)
    state = replace(state, curves=drawn.curves.view(state.curves.shape), curve_sd=drawn.sd)
    if not isinstance(state, GroupedState):
        return state
    assert drawn.group_effects is not None and drawn.group_precision is not None
    return replace(
        state,
        group_factors=drawn.group_effects.view(state.group_factors.shape),
        group_factor_precision=drawn.group_precision,
    )


def draw_principal_scores(state: CalibratedState, step: CalibratedStep) -> Tensor:
    """Draw the state's `modes` alone, as `draw_factor_curves` does."""
    drawn = _draw_scores(state, step)
    return drawn.scores - step.kernels.matmul(drawn.score_regression.curves, step.model.functions)


def _factor_regression(state: CalibratedState) -> _Regression:
    curves = state.curves.flatten(1, 2)
    if isinstance(state, GroupedState):
        group_effects = state.group_factors.flatten(1, 2)
        return _Regression(curves, state.curve_sd, group_effects, state.group_factor_precision)
    return _Regression(curves, state.curve_sd)


def _score_regression(state: CalibratedState) -> _Regression:
    assert state.mode_curves is not None and state.mode_sd is not None
    if isinstance(state, GroupedState):
        return _Regression(
            state.mode_curves, state.mode_sd, state.group_modes, state.group_mode_precision
        )
    return _Regression(state.mode_curves, state.mode_sd)


def _draw_scores(state: CalibratedState, step: CalibratedStep) -> _ScoreDraw:
    """Draw h, by regressing W - w f(x) on U."""
    matmul = step.kernels.matmul
    loadings = state.mode_loadings
    assert loadings is not None and state.modes is not None
    of_scores = _score_regression(state)
    of_factors = _factor_regression(state)
    of_factors = of_factors._replace(curves=of_factors.curves - matmul(loadings, of_scores.curves))

    residual = state.factors.flatten(1, 2) - of_factors.mean(step)
    old = state.modes + matmul(of_scores.curves, step.model.functions)
    linear = matmul(loadings.mT, residual) + of_scores.mean(step)
    scores = step.draw_columns(matmul(loadings.mT, loadings), 1.0, linear, old)
    return _ScoreDraw(scores, residual, score_regression=of_scores, factor_regression=of_factors)


def _draw_with_principal_factors(
    state: CalibratedState, step: CalibratedStep
) -> tuple[CalibratedState, _Regression]:
    """Draw h, U, v and w. Gives the state with the first three, and the regression with w + U v."""
    model = step.model
    matmul = step.kernels.matmul
    factors = state.factors.flatten(1, 2)
    scores, residual, of_scores, of_factors = _draw_scores(state, step)
    loadings, precision = _draw_principal_loadings(state, scores, residual, step)
    of_scores = _draw_regression(scores, of_scores, step)
    of_factors = _draw_regression(factors - matmul(loadings, scores), of_factors, step)

    state = replace(
        state,
        mode_loadings=loadings,
        mode_precision=precision,
        mode_curves=of_scores.curves,
        mode_sd=of_scores.sd,
        modes=scores - matmul(of_scores.curves, model.functions),
    )
    if isinstance(state, GroupedState):
        state = replace(
            state,
            group_modes=of_scores.group_effects,
            group_mode_precision=of_scores.group_precision,
        )
    return state, of_factors._replace(curves=of_factors.curves + matmul(loadings, of_scores.curves))


def _draw_principal_loadings(
    state: CalibratedState, scores: Tensor, residual: Tensor, step: CalibratedStep
) -> tuple[Tensor, Tensor]:
    """Draw U, by regressing the `residual` on h, and then each of its columns' precision."""
    assert state.mode_loadings is not None and state.mode_precision is not None
    linear = step.kernels.matmul(residual, scores.mT).mT
    gram = step.kernels.matmul(scores, scores.mT)
    transposed = step.draw_columns(gram, state.mode_precision, linear, state.mode_loadings.mT)
    squares = transposed.square().sum(-1)
    precision = step.draw_precision(step.model.principal_prior, transposed.shape[2], squares)
    return transposed.mT, precision


def _draw_regression(responses: Tensor, old: _Regression, step: CalibratedStep) -> _Regression:
    """Draw a regression of `responses` [chains, responses, subjects]: curves, and then groups."""
    model = step.model
    matmul = step.kernels.matmul
    gram, linear = _regression_sums(responses, old.group_precision, step)
    curves = old.curves.clone()
    sd = old.sd.clone()
    for functions in model.independent_slices:
        curves[..., functions] = 0
        residual = linear[..., functions] - matmul(curves, gram[..., functions])
        weight = gram.diagonal(dim1=1, dim2=2)[:, functions]
        sd[:, functions], curves[..., functions] = _draw_sd_and_coefficients(
            weight, residual, model.function_scales[functions], step
        )
    if old.group_precision is None:
        return _Regression(curves, sd)

    residual = (responses - matmul(curves, model.functions)).mT
    effects = draw_group_effects(torch.ones_like(residual), residual, old.group_precision, step)
    squares = effects.square().flatten(1).sum(1, keepdim=True)
    precision = step.draw_precision(model.group_factor_prior, effects[0].numel(), squares)
    return _Regression(curves, sd, effects.mT.contiguous(), precision)


def _regression_sums(
    responses: Tensor, group_precision: Tensor | None, step: CalibratedStep
) -> Sums:
    """What the responses say of their coefficients, with any groups' effects integrated out.

    They share a precision [chains or 1, functions, functions].
    """
    model = step.model
    if group_precision is None:
        return model.gram[None], step.kernels.matmul(responses, model.functions.T)
    by_subject = torch.ones_like(responses.mT), responses.mT
    precision, linear = collapse(by_subject, model.functions, group_precision, step)
    return precision[..., 0], linear.mT


def _draw_sd_and_coefficients(
    weight: Tensor, linear: Tensor, scales: Tensor, step: CalibratedStep
) -> tuple[Tensor, Tensor]:
    """Draw each function's prior sd with its coefficients integrated out, and then those.

    `weight` and the sds are [chains, functions]. `linear` and the coefficients are [chains,
    responses, functions]. With q = 1 + weight sd^2, each response adds (linear^2 sd^2 / q - log q)
    / 2 to an sd's log marginal likelihood.
    """
    prior = step.model.curve_prior
    responses = linear.shape[1]
    sds = scales[:, None] * prior.sds  # [functions, rungs]
    inflation = 1 + weight[..., None] * sds.square()
    squares = linear.mT.contiguous().square().sum(-1, keepdim=True)
    evidence = (squares * (sds.square() / inflation) - responses * inflation.log()) / 2
    rung = (evidence + prior.log_weights + step.draw_gumbel(*sds.shape)).argmax(-1)
    sd = prior.sds[rung] * scales

    unit = sd[:, None]
    standardised = step.draw_normal(1 + weight[:, None] * unit.square(), linear * unit)
    return sd, standardised * unit
