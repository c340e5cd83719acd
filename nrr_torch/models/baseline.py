"""The paper's baseline: a Gaussian-process logistic regression for each edge on its own.

    logit p_l(x) ~ GP(m(x), 10 C)

C is the model's kernel, and m(x) is the log-odds of the density among the subjects at x.
Several traits add their kernels, in equal shares. A weighted edge has a level of its own instead
of m, and its own noise.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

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

# The priors, in the kernels' unit.
_BINARY_VARIANCE = 10.0  # of the process
_WEIGHTED_VARIANCE = 1.0
_LEVEL_SD = 30.0  # of a weighted edge's own level
# Functions are dropped while all that the data could say of them is this share of their prior.
_NEGLIGIBLE = 1e-3
_MOST_SNAPSHOTS = 100
_MOST_SNAPSHOT_BYTES = 2**26
# A chain number that no fit reaches, so that the baseline has random numbers of its own.
_CHAIN = range(2**30, 2**30 + 1)


class Baseline(FromSnapshots):
    """The posterior of a simpler model that a fit is compared with, on the host."""

    def __init__(self, problem: Problem, fitted: Tensor, snapshots: LinearPredictor) -> None:
        self.problem = problem
        self._fitted = fitted
        self._snapshots = snapshots

    @property
    def fitted(self) -> Tensor:
        return self._fitted

    @property
    def snapshots(self) -> LinearPredictor:
        return self._snapshots


def fit_baseline(problem: Problem, *, warmup: int = 100, draws: int = 400) -> Baseline:
    """Fit every edge's Gaussian process at once, to the edges that the model sees."""
    settings = problem.settings
    edges = problem.observations()
    device = torch.device(settings.device)
    if problem.family.weighted and not has_float64(device):
        device = torch.device("cpu")
        settings = replace(settings, backend="auto")

    with open_kernels(settings.backend, device, settings.threads) as kernels, torch.no_grad():
        start = _starting_predictor(problem, edges, device)
        kernels.observe(edges)
        total = torch.zeros(edges.shape, dtype=widest(device), device=device)
        affordable = _MOST_SNAPSHOT_BYTES // start.pair_effects.nbytes
        snapshot_period = math.ceil(draws / max(2, min(_MOST_SNAPSHOTS, affordable)))
        snapshots = []
        after_warmup = islice(_sweeps(kernels, start, settings), warmup, warmup + draws)
        for made, predictor in enumerate(after_warmup, start=1):
            kernels.score(predictor, total)
            if (draws - made) % snapshot_period == 0:
                snapshots.append(predictor)

    fitted = total.div_(draws).T.to("cpu", torch.float32).contiguous()
    return Baseline(problem, problem.working(fitted), _as_chains(snapshots))


def fit_null(problem: Problem) -> Baseline:
    """Predict each pair by its own mean over the subjects in whom it is observed, with no trait."""
    edges = problem.edges()
    family = problem.family
    levels, variances = family.pair_levels(problem.observations())
    predictor = LinearPredictor.of_pairs(
        levels.float()[None, None],
        features=torch.ones(1, len(problem.cohort)),
        level=torch.zeros(len(problem.cohort)),
        nodes=problem.layout.nodes,
        directed=problem.cohort.directed,
    )
    if variances is None:
        # Half an edge is added to each side, or one surprise would make the log score infinite.
        frequency = ((edges == 1).sum(0) + 0.5) / ((~edges.isnan()).sum(0) + 1)
        return Baseline(problem, frequency.expand_as(edges), predictor)
    means = family.working(edges).nanmean(0)
    means = means.where(~means.isnan(), means.nanmean()).expand_as(edges)
    noise = Noise(1 / (variances + 0.01).float()[None], family.counted)
    return Baseline(problem, means, replace(predictor, noise=noise))


def mean_function(edges: Tensor, trait: Tensor) -> Tensor:
    """m at each subject, float64 [subjects], from the observed `edges` [subjects, pairs].

    Half an edge on each side keeps it finite where all are absent or present. Where none is
    observed, the whole cohort's density stands in.
    """
    present = (edges == 1).sum(1).double()
    observed = (~edges.isnan()).sum(1).double()
    cohort_density = (present.sum() + 0.5) / (observed.sum() + 1)

    _, value_of_subject = trait.unique(return_inverse=True)
    present_by_value = value_of_subject.bincount(present)
    observed_by_value = value_of_subject.bincount(observed)
    density = (present_by_value + 0.5) / (observed_by_value + 1)
    return density.where(observed_by_value > 0, cohort_density).logit()[value_of_subject]


def _uncentred_basis(term: AnyTerm) -> Tensor:
    """A term's whole, uncentred basis, [functions, subjects]. The design's may be neither."""
    if isinstance(term, Interaction):
        return term.functions() * term.scales()[:, None] / term.scales().norm()
    values = term.trait.values
    if isinstance(term.basis, LineBasis):
        return torch.stack([torch.ones_like(values), term.functions()[0]]) / math.sqrt(2)
    if isinstance(term.basis, LevelBasis):
        return LevelBasis.of(values, centred=False).at(values)
    with torch_threads(1):
        kappa = term.basis.kappa if isinstance(term.basis, Basis) else default_kappa(values)
        return Basis.of(values, kappa).at(values)


def _features(problem: Problem) -> Tensor:
    """The basis functions that can matter, at the prior's scale, float64 [features, subjects]."""
    terms = problem.design.terms
    variance = _WEIGHTED_VARIANCE if problem.family.weighted else _BINARY_VARIANCE
    features = []
    for term in terms:
        functions = _uncentred_basis(term) * math.sqrt(variance / len(terms))
        # A binary edge's information about its logit is at most 1/4.
        information_from_here_on = functions.square().sum(1).flip(0).cumsum(0).flip(0) / 4
        features.append(functions[information_from_here_on > _NEGLIGIBLE])
    if problem.family.weighted:
        features.insert(0, torch.full_like(features[0][:1], _LEVEL_SD))
    return torch.cat(features)


def _starting_predictor(problem: Problem, edges: Tensor, device: torch.device) -> LinearPredictor:
    """A predictor whose coefficients put each edge near its own level.

    From zero, an edge that is never present would take hundreds of sweeps to get there.
    """
    features = _features(problem)
    terms = problem.design.terms
    levels, variances = problem.family.pair_levels(edges)
    zeros = torch.zeros_like(features[0])
    # Each feature's ridge coefficient for a constant of 1.
    of_constant = features.sum(1) / (features.square().sum(1) + 4)
    if problem.family.weighted:
        mean = zeros
        of_constant[1:] = 0  # the first feature is the level itself
    else:
        # Few subjects share their values of several traits, so m is then the cohort's density.
        trait = problem.design.traits[0].values if len(terms) == 1 else zeros
        mean = mean_function(problem.edges(), trait)
        of_constant /= len(terms)

    effects = (of_constant[:, None] * (levels - mean.median())).to(device, torch.float32)[None]
    predictor = LinearPredictor.of_pairs(
        effects, features, mean, problem.layout.nodes, problem.cohort.directed
    )
    if variances is None:
        return predictor
    precision = 1 / (variances + VARIANCE_FLOOR).to(effects)[None]
    return replace(predictor, noise=Noise(precision, problem.family.counted))


def _sweeps(
    kernels: Kernels, predictor: LinearPredictor, settings: Settings
) -> Iterator[LinearPredictor]:
    """The predictor after each of endless Gibbs sweeps, over-relaxed as the model's are."""
    for number in count():
        rng = kernels.stream(settings.seed, _CHAIN, number)
        if predictor.noise is None:
            augmented = kernels.augment(predictor, rng)
        else:
            values, observed, squares = kernels.impute(predictor, rng)
            noise_precision = rng.gamma(1 + observed / 2, settings.prior.noise_sd**2 + squares / 2)
            noise = predictor.noise._replace(precision=noise_precision)
            predictor = replace(predictor, noise=noise)
            augmented = kernels.weigh(values, noise_precision)

        precision, linear = kernels.pair_sums(augmented, predictor)
        moved = kernels.draw_gaussian(
            add_diagonal(precision, 1.0),
            linear[:, :, None] * (1 - RELAX),
            rng.normal(*linear.shape[1:])[:, :, None] * math.sqrt(1 - RELAX**2),
        )
        predictor = replace(predictor, pair_effects=moved[:, :, 0] + predictor.pair_effects * RELAX)
        yield predictor


def _as_chains(draws: list[LinearPredictor]) -> LinearPredictor:
    """Draws of one chain, as the chains of one linear predictor on the host."""
    first = draws[0]
    joined = LinearPredictor.of_pairs(
        torch.cat([draw.pair_effects.cpu() for draw in draws]),
        features=first.features,
        level=first.cell_effects[0, 0],
        nodes=first.coordinates.shape[1],
        directed=first.directed,
    )
    if first.noise is None:
        return joined
    precision = torch.cat([draw.noise.precision.cpu() for draw in draws if draw.noise])
    return replace(joined, noise=first.noise._replace(precision=precision))
