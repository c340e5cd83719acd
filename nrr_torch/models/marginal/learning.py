"""From a regression to the constants of the marginal model, which are stored with the run."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from nrr_torch.design.problem import Problem
from nrr_torch.design.terms import Design
from nrr_torch.errors import warn
from nrr_torch.estimates.algebra import column_pieces
from nrr_torch.estimates.estimates import Estimates
from nrr_torch.estimates.generalised import Regression
from nrr_torch.models.marginal.cross_validation import FEWEST_ROWS
from nrr_torch.models.marginal.imputation import impute
from nrr_torch.models.marginal.level import learn_level
from nrr_torch.models.marginal.noise import Noise, drawn_towards, learn_noise
from nrr_torch.models.marginal.presence import learn_presence, partitions
from nrr_torch.models.marginal.search import search_starts
from nrr_torch.models.marginal.spectrum import Entries

# A pattern on more of the pairs than this may be a dense effect.
_MOST_SPARSE = 0.2
_MANY_LEFT_OUT = 0.25


@dataclass(frozen=True)
class Learned:
    """All that the sampler and the predictions know of the cohort.

    A new subject's edges are [1, functions] @ mapping @ [nuisance; effects * unit], plus the sum of
    `level_shifts` * effects * unit. The fields' names are their keys in a saved run.
    """

    noise: Noise
    estimates: Tensor  # y, in units  [effects, entries]
    unit: Tensor  # about one standard error  [pairs]
    varies: Tensor  # bool. A pair that does not has no effect  [pairs]
    added: Tensor  # to y's own variance, by unseen edges  [effects, entries]
    term: Tensor  # each effect's term, int64  [effects]
    bend: Tensor  # bool: whether an effect is a curve's second function or later  [effects]
    mapping: Tensor  # float64  [1 + functions, nuisance + effects]
    nuisance: Tensor  # of the intercept and the confounds, which are not shrunk  [nuisance, pairs]
    level_shifts: Tensor  # `Level.shifts`
    level_noise: Tensor  # `Level.noise`
    subject_variance: Tensor  # over that of `noise`'s first row, or NaN  [subjects]
    start_nodes: Tensor  # `Starts.nodes`
    start_ends: Tensor  # `Starts.ends`
    start_effects: Tensor  # `Starts.effects`
    # Format 3 has none of the rest, and format 4 lacks the last.
    residual_rows: Tensor | None = None  # the independent ones that gave `noise`  []
    presence: Tensor | None = None  # `Presence.chance`
    active: Tensor | None = None  # `Presence.active`, if any effect is confined
    start_members: Tensor | None = None  # `Starts.members`

    def tensors(self) -> dict[str, Tensor]:
        """The fields as a saved run has them, on the host."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        noise = values.pop("noise")
        values |= {f"noise_{name}": value for name, value in noise._asdict().items()}
        return {name: value.cpu() for name, value in values.items() if value is not None}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], device: torch.device | str = "cpu") -> "Learned":
        """The inverse of `tensors`. The mapping stays on the host: not every device has float64."""
        moved = {
            name: value if name == "mapping" else value.to(device)
            for name, value in tensors.items()
        }
        noise = Noise(*(moved.pop(f"noise_{name}") for name in Noise._fields))
        return cls(noise, **moved)


def learn(problem: Problem, regression: Regression) -> Learned:
    """The constants of the model. It improves the regression's guesses, and turns its contrasts."""
    entries = Entries(problem.layout.regions, problem.layout.directed, regression.device)
    order = _orders_in_curves(problem.design, regression)
    _warn_of_few_residuals(regression)
    _warn_of_left_out_pairs(problem)
    impute(regression, entries)
    _rotate_levels(problem.design, regression, order, entries)

    estimates = regression.estimates(padding=entries.regions)
    noise = learn_noise(regression, estimates, entries)
    added = regression.edges.added_variance(regression.design, regression.contrasts)
    level = learn_level(regression, estimates.unpadded())
    mean = level.mean.float()
    starts = search_starts(estimates, noise, regression.term, order, mean, regression.varies)

    z = _robust_z(regression, estimates.unpadded(), added)
    y = estimates.coefficients
    unit = estimates.unit
    del estimates  # the presence needs the residuals' memory
    z[in_sparse_pattern(starts.effects.cpu(), regression.term)] = torch.nan
    presence = learn_presence(z.to(entries.device), noise, partitions(problem.cohort, level.mean))

    subject_variance = torch.full(regression.present.shape, torch.nan)
    subject_variance.masked_scatter_(regression.present, regression.whitening.weight**-2)
    return Learned(
        noise=noise,
        estimates=y,
        unit=unit,
        varies=regression.varies,
        added=entries.padded(added),
        term=regression.term,
        bend=order > 0,
        mapping=regression.mapping()[: 1 + len(problem.design.functions)].contiguous(),
        nuisance=level.nuisance,
        level_shifts=level.shifts,
        level_noise=level.noise,
        subject_variance=subject_variance,
        start_nodes=starts.nodes,
        start_ends=starts.ends,
        start_effects=starts.effects,
        start_members=starts.members,
        residual_rows=torch.tensor(regression.freedom),
        presence=presence.chance,
        active=presence.active if presence.active.any() else None,
    )


def _warn_of_few_residuals(regression: Regression) -> None:
    if regression.freedom < FEWEST_ROWS:
        warn(
            f"Only {regression.freedom} independent residual network(s) are left once the traits "
            "are fitted, too few to learn how edges vary together. The noise is taken to be that "
            "of each region and each edge alone, so intervals may be too narrow, and a finding "
            "must also pass its own t-test."
        )


def _warn_of_left_out_pairs(problem: Problem) -> None:
    """The others are then an irregular sample of each region's edges, which is far from smooth."""
    share = 1 - float(problem.observed_pairs.float().mean())
    if share > _MANY_LEFT_OUT:
        warn(
            f"{share:.0%} of the pairs are left out in everyone. Findings keep their error rate, "
            "but an effect that is spread over many edges is understated. For effect sizes, fit "
            "all the pairs."
        )


def _orders_in_curves(design: Design, regression: Regression) -> Tensor:
    """Each effect's place in its curve, among the functions that are kept: 0 is the straightest."""
    of_columns = torch.cat([term.orders for term in design.terms])
    of_effects = of_columns[regression.column - 1]  # the first column is the intercept
    by_term = of_effects.split(regression.term.bincount().tolist())
    return torch.cat([orders.unique(return_inverse=True)[1] for orders in by_term])


def _rotate_levels(design: Design, regression: Regression, order: Tensor, entries: Entries) -> None:
    """Turn the contrasts among a trait's levels to the principal axes of their estimates.

    Where one level alone differs, its effect then lies in one contrast. Spread over all, it would
    lend its wide prior to the differences among the other levels.
    """
    contrast_sets = []
    for number, term in enumerate(design.of_interest):
        if any(len(factor.trait.levels) > 2 for factor in term.factors):
            of_term = regression.term == number
            contrast_sets += [of_term & (order == place) for place in order[of_term].unique()]
    if not contrast_sets:
        return
    estimates = regression.estimates(padding=entries.regions)
    noise = learn_noise(regression, estimates, entries)
    y = estimates.coefficients.to(entries.device)
    precision_times_y = noise.directions().solve(y, noise.of_subject())
    for effects in contrast_sets:
        products = precision_times_y[effects] @ y[effects].T
        axes = torch.linalg.eigh(products.cpu().double()).eigenvectors.flip(1)
        regression.contrasts[:, effects] = regression.contrasts[:, effects] @ axes


def _robust_z(regression: Regression, estimates: Estimates, added: Tensor) -> Tensor:
    """Each estimate over its own robust standard error, or NaN where a pair says little.

    A sandwich that rests on few clusters is drawn towards the variance of the pair's residuals.
    """
    weights = regression.sandwich(regression.contrasts)
    sandwich = torch.empty_like(estimates.coefficients)  # [effects, pairs]
    squares = torch.empty_like(estimates.unit)  # [pairs]
    for piece in column_pieces(estimates.residuals):
        for effect, of_effect in enumerate(weights.T):
            sandwich[effect, piece] = estimates.cluster_scores(of_effect, piece).square().sum(0)
        squares[piece] = estimates.residuals[:, piece].square().sum(0)
    usual = squares * sandwich.sum(1, keepdim=True) / squares.sum()
    variance = drawn_towards(sandwich, usual, regression.effective_clusters())
    z = estimates.coefficients / variance.sqrt()
    return z.where((variance > 1e-8) & (added < 1), torch.nan)


def in_sparse_pattern(start_effects: Tensor, term: Tensor) -> Tensor:
    """The pairs of the starting pattern of each effect's term, if few, bool [effects, pairs].

    They say nothing of where a dense effect is.
    """
    same_term = (term[:, None] == term).float()
    in_pattern = same_term @ start_effects.abs() > 0
    is_sparse = in_pattern.float().mean(1, keepdim=True) < _MOST_SPARSE
    return in_pattern & is_sparse
