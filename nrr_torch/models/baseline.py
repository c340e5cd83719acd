"""The paper's baseline: a Gaussian-process logistic regression for each edge on its own.

    logit p_l(x) ~ GP(m(x), 10 C)

C is the model's kernel, and m(x) is the log-odds of the density among the subjects at x.
Several traits add their kernels, in equal shares. A weighted edge has a level of its own instead
of m, and its own noise.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count

import torch
from torch import Tensor

from nrr_torch.design.basis import Basis, LevelBasis, LineBasis, default_kappa
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.design.terms import AnyTerm, Interaction
from nrr_torch.kernels.choose import open_kernels, torch_threads
from nrr_torch.kernels.predictor import LinearPredictor, Noise
from nrr_torch.kernels.protocol import Kernels
from nrr_torch.kernels.reference import has_float64, widest
from nrr_torch.models.latent.start import VARIANCE_FLOOR
from nrr_torch.models.latent.step import RELAX, add_diagonal
from nrr_torch.models.snapshots import FromSnapshots

VARIANCE = 10.0
# Functions are dropped while all that the data could say of them is this share of their prior.
_NEGLIGIBLE = 1e-3
# For weighted edges: the process's variance, and the prior sd of the level, in the kernels' unit.
_WEIGHTED_VARIANCE, _LEVEL_SD = 1.0, 30.0
_SNAPSHOTS, _SNAPSHOT_BYTES = 100, 2**26
# A chain number that no fit reaches, so that the baseline has random numbers of its own.
_CHAIN = range(2**30, 2**30 + 1)


class Baseline(FromSnapshots):
    """A rival's posterior, on the host."""

    def __init__(self, problem: Problem, fitted: Tensor, snapshots: LinearPredictor) -> None:
        self.problem, self._fitted, self._snapshots = problem, fitted, snapshots

    @property
    def fitted(self) -> Tensor:
        return self._fitted

    @property
    def snapshots(self) -> LinearPredictor:
        return self._snapshots


def mean_function(edges: Tensor, trait: Tensor) -> Tensor:
    """m at each subject, float64 [subjects], from the observed `edges` [subjects, pairs].

    Half an edge on each side keeps it finite where all are absent or present. Where none is
    observed, the whole cohort's density stands in.
    """
    present, observed = (edges == 1).sum(1).double(), (~edges.isnan()).sum(1).double()
    overall = (present.sum() + 0.5) / (observed.sum() + 1)
    group = trait.unique(return_inverse=True)[1]
    present, observed = group.bincount(present), group.bincount(observed)
    return ((present + 0.5) / (observed + 1)).where(observed > 0, overall).logit()[group]


def _uncentred(term: AnyTerm) -> Tensor:
    """A term's own basis may be centred or cut short, and the baseline's is neither."""
    if isinstance(term, Interaction):
        return term.functions() * term.scales()[:, None] / term.scales().norm()
    values, basis = term.trait.values, term.basis
    if isinstance(basis, LineBasis):
        return torch.stack([torch.ones_like(values), term.functions()[0]]) / math.sqrt(2)
    if isinstance(basis, LevelBasis):
        return LevelBasis.of(values, centred=False).at(values)
    with torch_threads(1):
        kappa = basis.kappa if isinstance(basis, Basis) else default_kappa(values)
        return Basis.of(values, kappa).at(values)


def _features(problem: Problem) -> Tensor:
    """The basis functions that can matter, at the prior's scale, float64 [features, subjects]."""
    binary, terms, kept = not problem.family.weighted, problem.design.terms, []
    for term in terms:
        features = _uncentred(term) * math.sqrt(
            (VARIANCE if binary else _WEIGHTED_VARIANCE) / len(terms)
        )
        # A binary edge's information about its logit is at most 1/4.
        from_here_on = features.square().sum(1).flip(0).cumsum(0).flip(0) / 4
        kept.append(features[from_here_on > _NEGLIGIBLE])
    return torch.cat(kept if binary else [torch.full_like(kept[0][:1], _LEVEL_SD), *kept])


def _start(problem: Problem, edges: Tensor, device: torch.device) -> LinearPredictor:
    """Coefficients that put each edge near its own level.

    From zero, an edge that is never present would take hundreds of sweeps to get there.
    """
    features, family, terms = _features(problem), problem.family, problem.design.terms
    levels, variances = family.pair_levels(edges)
    mean, share = torch.zeros_like(features[0]), features.sum(1) / (features.square().sum(1) + 4)
    if variances is None:
        # Few subjects share their values of several traits, so m is then the cohort's density.
        only = problem.design.traits[0].values if len(terms) == 1 else mean
        mean = mean_function(problem.edges(), only)
        share /= len(terms)
    else:
        share[1:] = 0
    effects = (share[:, None] * (levels - mean.median())).to(device, torch.float32)[None]
    predictor = LinearPredictor.of_pairs(
        effects, features, mean, problem.layout.nodes, problem.cohort.directed
    )
    if variances is None:
        return predictor
    precision = 1 / (variances + VARIANCE_FLOOR).to(effects)[None]
    return replace(predictor, noise=Noise(precision, family.counted))


def _sweeps(
    kernels: Kernels, predictor: LinearPredictor, settings: Settings
) -> Iterator[LinearPredictor]:
    """Gibbs sweeps, over-relaxed as the model's are."""
    for sweep in count():
        rng = kernels.stream(settings.seed, _CHAIN, sweep)
        if predictor.noise is None:
            augmented = kernels.augment(predictor, rng)
        else:
            values, observed, squares = kernels.impute(predictor, rng)
            precision = rng.gamma(1 + observed / 2, settings.prior.noise_sd**2 + squares / 2)
            predictor = replace(predictor, noise=predictor.noise._replace(precision=precision))
            augmented = kernels.weigh(values, precision)
        precision, linear = kernels.pair_sums(augmented, predictor)
        moved = kernels.draw_gaussian(
            add_diagonal(precision, 1.0),
            linear[:, :, None] * (1 - RELAX),
            rng.normal(*linear.shape[1:])[:, :, None] * math.sqrt(1 - RELAX**2),
        )
        predictor = replace(predictor, pair_effects=moved[:, :, 0] + predictor.pair_effects * RELAX)
        yield predictor


def _joined(predictors: list[LinearPredictor]) -> LinearPredictor:
    """Draws of one chain, as the chains of one linear predictor on the host."""
    first, effects = (
        predictors[0],
        torch.cat([predictor.pair_effects.cpu() for predictor in predictors]),
    )
    level, nodes = first.cell_effects[0, 0], first.coordinates.shape[1]
    joined = LinearPredictor.of_pairs(effects, first.features, level, nodes, first.directed)
    if first.noise is None:
        return joined
    precision = torch.cat(
        [predictor.noise.precision.cpu() for predictor in predictors if predictor.noise]
    )
    return replace(joined, noise=first.noise._replace(precision=precision))


def fit_baseline(problem: Problem, *, warmup: int = 100, draws: int = 400) -> Baseline:
    """Fit every edge at once, to the edges that the model sees."""
    settings, edges = problem.settings, problem.observations()
    device = torch.device(settings.device)
    if problem.family.weighted and not has_float64(device):
        device, settings = torch.device("cpu"), replace(settings, backend="auto")
    with open_kernels(settings.backend, device, settings.threads) as kernels, torch.no_grad():
        start = _start(problem, edges, device)
        kernels.observe(edges)
        total = torch.zeros(edges.shape, dtype=widest(device), device=device)
        most = max(2, min(_SNAPSHOTS, _SNAPSHOT_BYTES // start.pair_effects.nbytes))
        every, kept = math.ceil(draws / most), []
        for draw, predictor in zip(
            range(-warmup, draws), _sweeps(kernels, start, settings), strict=False
        ):
            if draw >= 0:
                kernels.score(predictor, total)
                if (draws - 1 - draw) % every == 0:
                    kept.append(predictor)
    fitted = total.div_(draws).T.to("cpu", torch.float32).contiguous()
    return Baseline(problem, problem.working(fitted), _joined(kept))


def fit_null(problem: Problem) -> Baseline:
    """Each pair predicted by its own values in the subjects in whom it is seen."""
    edges, family, flat = problem.edges(), problem.family, torch.ones(1, len(problem.cohort))
    levels, variances = family.pair_levels(problem.observations())
    predictor = LinearPredictor.of_pairs(
        levels.float()[None, None], flat, flat[0] * 0, problem.layout.nodes, problem.cohort.directed
    )
    if variances is None:
        # Half an edge is added to each side, or one surprise would make the log score infinite.
        frequency = ((edges == 1).sum(0) + 0.5) / ((~edges.isnan()).sum(0) + 1)
        return Baseline(problem, frequency.expand_as(edges), predictor)
    means = family.working(edges).nanmean(0)
    means = means.where(~means.isnan(), means.nanmean()).expand_as(edges)
    noise = Noise(1 / (variances + 0.01).float()[None], family.counted)
    return Baseline(problem, means, replace(predictor, noise=noise))
