"""One sweep, as a table of updates with their periods."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from nrr_torch.chains.sampler import Acceptance
from nrr_torch.design.families import Family
from nrr_torch.design.settings import Settings
from nrr_torch.models.latent.constants import CalibratedConstants, Constants
from nrr_torch.models.latent.gibbs.cells import draw_cells, draw_random_intercepts
from nrr_torch.models.latent.gibbs.coordinates import draw_centres, draw_coordinates, prepare_rows
from nrr_torch.models.latent.gibbs.dictionary import (
    draw_curves,
    draw_factors,
    draw_loadings,
    draw_shrinkage,
)
from nrr_torch.models.latent.gibbs.factor_curves import draw_factor_curves, draw_principal_scores
from nrr_torch.models.latent.gibbs.groups import draw_group_edge_effects
from nrr_torch.models.latent.gibbs.shared import draw_pair_effects, draw_shared_prior
from nrr_torch.models.latent.moves import translation
from nrr_torch.models.latent.moves.hamiltonian import move_mean_network
from nrr_torch.models.latent.moves.inclusion import redraw_inclusion
from nrr_torch.models.latent.moves.metropolis import step_binary_intercepts, step_count_intercepts
from nrr_torch.models.latent.moves.rescaling import rescale
from nrr_torch.models.latent.moves.rotation import rotate_subjects
from nrr_torch.models.latent.state import State
from nrr_torch.models.latent.step import Proposed, RowInputs, Step


class Update(NamedTuple):
    """A row of a schedule. It is made in the sweeps whose number is `phase` modulo `period`."""

    draw: Callable[[Any, Any], Any]  # from a state and a step: a state, or a `Proposed` one
    field: str | None = None  # the field that `draw` gives, if it gives only a tensor
    period: int = 1
    phase: int = 0
    when: Callable[[Constants], bool] = lambda model: True
    tag: str = ""  # under which the acceptance rate of any Metropolis step is traced

    def due(self, number: int, model: Constants) -> bool:
        return number % self.period == self.phase and self.when(model)


class Schedule(NamedTuple):
    """The updates in order. Those `beside` the augmentation may use neither it nor the edges.

    A step for the intercepts, or the rescaling move, integrates the augmentation out. So no update
    that follows one in the same sweep may use it.
    """

    beside: Sequence[Update]
    after: Sequence[Update]
    draws_noise: bool = True  # whether a weighted edge's precision is drawn with the augmentation

    def rows(self) -> list[Update]:
        return [*self.beside, *self.after]


def _binary(model: Constants) -> bool:
    return not model.family.weighted


def _weighted(model: Constants) -> bool:
    return model.family.weighted


def _counts(model: Constants) -> bool:
    return model.family.counted


def _calibrated(model: Constants) -> bool:
    return isinstance(model, CalibratedConstants)


def _has_principal_factors(model: Constants) -> bool:
    return _calibrated(model) and _weighted(model)


def _has_groups(model: Constants) -> bool:
    return model.groups is not None


def rotates(settings: Settings, family: Family) -> bool:
    """Whether the calibrated model makes its rotation, Hamiltonian and inclusion moves."""
    return not (family.weighted or settings.group)


def _rotates(model: Constants) -> bool:
    return rotates(model.settings, model.family)


SCHEDULES = {
    "paper": Schedule(
        beside=[
            Update(draw_curves, "curves"),
            Update(draw_loadings, "loadings"),
            Update(draw_shrinkage, "shrinkage"),
        ],
        after=[
            Update(draw_coordinates, "coordinates"),
            Update(draw_pair_effects),
            Update(step_binary_intercepts, period=8, phase=1, when=_binary, tag="intercepts"),
            Update(step_count_intercepts, period=8, phase=1, when=_counts, tag="intercepts"),
        ],
    ),
    # What trades places with Y is drawn at every sweep. The costlier rest takes turns.
    "calibrated": Schedule(
        beside=[
            Update(rotate_subjects, period=2, phase=1, when=_rotates),
            Update(draw_factors, "factors", period=2, when=_rotates),
            Update(draw_factors, "factors", when=lambda model: not _rotates(model)),
            Update(translation.translate_factors, period=4, phase=3, when=_rotates),
            Update(draw_factor_curves, period=2),
            Update(draw_centres, period=2),
            Update(draw_loadings, "loadings", period=2),
            Update(draw_shrinkage, "shrinkage", period=2),
        ],
        after=[
            Update(draw_coordinates, "coordinates"),
            Update(draw_cells),
            Update(draw_pair_effects, period=2, tag="group_rescaling"),
            Update(step_binary_intercepts, period=4, phase=1, when=_binary, tag="intercepts"),
            Update(step_count_intercepts, period=4, phase=1, when=_counts, tag="intercepts"),
            Update(move_mean_network, period=8, phase=1, when=_rotates, tag="mean_network"),
            Update(redraw_inclusion, period=4, phase=3, when=_rotates),
            Update(draw_shared_prior, period=4, phase=3),
            Update(rescale, period=4, phase=3, when=_binary, tag="rescaling"),
            Update(translation.translate_intercepts, period=4, phase=3, when=_weighted),
            Update(translation.translate_factors, period=4, phase=3, when=_weighted),
            Update(translation.translate_scores, period=4, phase=3, when=_weighted),
            Update(translation.rescale_scores, period=4, phase=3, when=_weighted),
        ],
    ),
    # Subjects' own terms alone. Each is a row above or a part of one, so Geweke's test covers it.
    "new subjects": Schedule(
        beside=[],
        after=[
            Update(draw_coordinates, "coordinates"),
            Update(draw_random_intercepts, "cell_effects", when=_calibrated),
            Update(draw_factors, "factors", when=_calibrated),
            Update(draw_principal_scores, "modes", when=_has_principal_factors),
            Update(draw_group_edge_effects, "group_edges", when=_has_groups),
        ],
        draws_noise=False,
    ),
}
# Sweeps this far apart make the same updates.
PERIOD = math.lcm(*(row.period for schedule in SCHEDULES.values() for row in schedule.rows()))


def sweep(state: State, step: Step, schedule: Schedule | None = None) -> tuple[State, Acceptance]:
    """The next position, by the model's own schedule unless another is given.

    The edges are those that the kernels last observed.
    """
    plan = schedule or _schedule_of(step.model)
    acceptance: Acceptance = {}

    def update_prior_of_coordinates() -> tuple[State, RowInputs]:
        moved = _make_updates(plan.beside, state, step, acceptance)
        return moved, prepare_rows(moved, step)

    # Given Y, its prior is independent of the augmentation, so the two are drawn at once.
    (augmented, noise_precision), (moved, row_inputs) = step.kernels.beside(
        partial(augment, state, step, plan.draws_noise), update_prior_of_coordinates
    )
    moved = replace(moved, noise_precision=noise_precision)
    augmented_step = replace(step, augmented=augmented, row_inputs=row_inputs)
    return _make_updates(plan.after, moved, augmented_step, acceptance), acceptance


def augment(state: State, step: Step, draws_noise: bool) -> tuple[Any, Tensor | None]:
    """Make the likelihood Gaussian in the predictor. With that comes any precision of the noise."""
    kernels = step.kernels
    predictor = step.model.predictor(state)
    if predictor.noise is None:
        return kernels.augment(predictor, step.rng), None
    values, count, squares = kernels.impute(predictor, step.rng)
    precision = predictor.noise.precision
    if draws_noise:
        precision = step.draw_precision(step.model.noise_prior, count, squares)
    return kernels.weigh(values, precision), precision


def _make_updates(
    rows: Sequence[Update], state: State, step: Step, acceptance: Acceptance
) -> State:
    """The state after the rows that are due. Their acceptance rates are put in `acceptance`."""
    for row in rows:
        if not row.due(step.number, step.model):
            continue
        drawn = row.draw(state, step)
        if isinstance(drawn, Proposed):
            acceptance[row.tag] = drawn.accepted.float().mean(1)
            state = drawn.state
        elif row.field:
            state = replace(state, **{row.field: drawn})
        else:
            state = drawn
    return state


def _schedule_of(model: Constants) -> Schedule:
    return SCHEDULES["calibrated" if _calibrated(model) else "paper"]


def phase_of(number: int, model: Constants) -> int:
    """The number of the first sweep that makes the same updates as this one."""
    rows = _schedule_of(model).rows()
    due_by_phase = [[row.due(phase, model) for row in rows] for phase in range(PERIOD)]
    return due_by_phase.index(due_by_phase[number % PERIOD])
