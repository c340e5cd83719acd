"""Geweke's joint-distribution test of the whole sweep.

Many chains start from exact draws of the prior. Each then alternates between drawing edges from
its state and making a sweep on them. If every update is right, each chain's state and edges keep
their joint distribution. The chains are independent, so each statistic is compared with that of
fresh prior draws by a plain rank test, with no allowance for autocorrelation.

False-alarm rate: at most 1 in 2,000 for each test, by Bonferroni's bound over its statistics.
"""

from dataclasses import replace
from importlib import import_module

import pytest
import torch
from scipy import stats

from nrr_torch.kernels.choose import open_kernels
from nrr_torch.models import model_of
from nrr_torch.models.latent.simulate import draw_edges, draw_prior
from nrr_torch.models.latent.state import CalibratedState, GroupedState
from nrr_torch.models.latent.step import Step
from nrr_torch.models.latent.sweep import Schedule, Update, sweep
from tests.models.latent.tiny import spoil, tiny_problem

pytestmark = pytest.mark.slow

CPU = torch.device("cpu")
FALSE_ALARM = 5e-4


SEVERAL = {"trait": ["x", "y"], "adjust": "site"}
# Between them these have each family, direction, design and grouping, under each model.
CASES = {
    "paper": {"model": "paper"},
    "calibrated": {"model": "calibrated"},
    "directed, rank 3": {"model": "calibrated", "directed": True, "rank": 3},
    "several traits": {"model": "calibrated", **SEVERAL},
    "directed groups": {"model": "calibrated", "directed": True, "group": "family"},
    "continuous": {"model": "calibrated", "family": "continuous"},
    "count": {"model": "calibrated", "family": "count"},
    "paper, everything": {"model": "paper", "family": "count", "directed": True, **SEVERAL},
    "continuous groups": {
        "model": "calibrated",
        "family": "continuous",
        "group": "family",
        **SEVERAL,
    },
}


def hidden(edges):
    observed = (torch.arange(edges[0].numel()) % 7 > 0).view(edges[0].shape)
    return edges.masked_fill(~observed, torch.nan if edges.is_floating_point() else 0)


def statistics(model, state, edges):
    predictor = model.predictor(state).values()
    found = {"predictor": predictor.square().mean((1, 2))}
    if not model.family.weighted:
        found["fit"] = (predictor * edges).mean((1, 2))
    else:
        values = (edges + 0.5).log() if model.family.counted else edges
        noise = (values - predictor).square() * state.noise_precision[..., None]
        found |= {
            "fit": noise.log1p().nanmean((1, 2)),
            "noise": state.noise_precision.log().mean(1),
        }
    found["slope"] = (predictor * model.functions[0]).mean(2).square().mean(1)
    found["agreement"] = (state.coordinates.mean(3).norm(dim=2) * state.loadings.norm(dim=2)).mean(
        1
    )
    for name, values in state.tensors().items():
        flat = values.flatten(1).float()
        found |= {f"{name} first": flat[:, 0], f"{name} last": flat[:, -1]}
        found |= {f"{name} mean": flat.mean(1), f"{name} size": flat.square().mean(1)}
    # A child's size relative to its scale shows a broken link between the two.
    found["loadings, scaled"] = (state.loadings.square() * state.shrinkage[:, None]).mean((1, 2))
    mean = torch.einsum("cvk,ckri->cvri", state.loadings, state.curves @ model.functions)
    found["scatter"] = (state.coordinates - mean).square().mean((1, 2, 3))
    if isinstance(state, CalibratedState):
        mean = torch.einsum("cvk,ckri->cvri", state.loadings, state.factors)
        scatter = state.coordinates - mean - state.centres[..., None]
        factors = state.factors - state.curves @ model.functions
        own = state.cell_effects - (state.block_effects @ model.members).mT @ model.functions
        if model.principal_factors:
            factors = factors - (state.mode_loadings @ state.modes).view(factors.shape)
            rest = state.curves.flatten(1, 2) - state.mode_loadings @ state.mode_curves
            found["curves, scaled"] = (rest / state.curve_sd[:, None]).square().mean((1, 2))
            found["U, scaled"] = (
                state.mode_loadings.square() * state.mode_precision[:, None]
            ).mean((1, 2))
            found["V, scaled"] = (state.mode_curves / state.mode_sd[:, None]).square().mean((1, 2))
        if isinstance(state, GroupedState):
            scatter = scatter - state.group_coordinates[..., model.groups.of]
            factors = factors - state.group_factors[..., model.groups.of]
            for name, precision in (
                ("group_edges", state.group_edge_precision[:, None]),
                ("group_factors", state.group_factor_precision[..., None, None]),
                ("group_coordinates", state.group_scatter_precision[..., None, None]),
            ):
                found[f"{name}, scaled"] = (
                    (getattr(state, name).square() * precision).flatten(1).mean(1)
                )
            variance = 1 / state.cell_precision + 1 / state.group_cell_precision
            found["both levels"] = (own.square().mean(2) / variance).mean(1)
        included = state.local[:, 0] != 0
        ends = state.involved[:, model.source] + state.involved[:, model.target]
        found |= {
            "scatter": scatter.square().mean((1, 2, 3)) * state.scatter_precision[:, 0],
            "random effects": factors.square().mean((1, 2, 3)),
            "pair term": (state.local.mT @ model.functions).square().mean((1, 2)),
            "cell term": state.cell_effects.square().mean((1, 2)),
            "random intercepts": (own.square().mean(2) * state.cell_precision).mean(1),
            "shared, scaled": (
                (state.shared - state.shared_mean).square() * state.shared_precision
            ).mean(1),
            "local, scaled": (state.local.square().sum(2) * state.local_precision).sum(1),
            "included": included.sum(1),
            "included, by ends": (included * ends).sum(1),
            "blocks, scaled": (
                state.block_effects / model.block_prior.sds[model.function_rungs(state)]
            )
            .square()
            .mean((1, 2)),
        }
    return found


MOVES = ["rotate_subjects", "move_mean_network", "redraw_inclusion"]


def alone(name):
    return Schedule([], [Update(getattr(import_module(sweep.__module__), name))])


def smallest_adjusted_p(case, backend, sweeps=27, schedule=None):
    chains = 1500 if backend == "numba" else 500
    # With more than one plane to rotate in there are more ways to be a little wrong.
    chains *= 2 if "rank" in CASES[case] and backend == "numba" and not schedule else 1
    model = model_of(tiny_problem(**CASES[case])).constants(CPU)
    with open_kernels(backend, CPU, 1) as kernels:
        rng = kernels.stream(1, range(4 * chains), 0)
        fresh = draw_prior(model, rng)
        expected = statistics(model, fresh, hidden(draw_edges(model, fresh, rng)))
        state, found = draw_prior(model, kernels.stream(2, range(chains), 0)), {}
        for number in range(1, sweeps + 1):
            edges = hidden(draw_edges(model, state, kernels.stream(3, range(chains), number)))
            kernels.observe(edges)
            step = Step(model, kernels, kernels.stream(4, range(chains), number), number)
            state, _ = sweep(state, step, schedule)
            # Some moves take turns, and the sweeps after one would mend its faults.
            if number > sweeps - 3:
                found |= {(key, number): x for key, x in statistics(model, state, edges).items()}
    p = {at: stats.mannwhitneyu(found[at], expected[at[0]]).pvalue * len(found) for at in found}
    worst = min(p, key=lambda key: p[key] if p[key] == p[key] else -1)
    return p[worst], worst


@pytest.mark.parametrize(
    ("case", "backend"),
    [
        *((case, "numba") for case in CASES),
        *(
            (case, "torch")
            for case in ("paper", "calibrated", "paper, everything", "continuous groups")
        ),
        ("paper", "polyagamma"),
        ("calibrated", "polyagamma"),
    ],
)
def test_sweep_keeps_the_joint_distribution(case, backend):
    p, worst = smallest_adjusted_p(case, backend)
    assert p > FALSE_ALARM, worst


@pytest.mark.parametrize("backend", ["numba", "torch"])
@pytest.mark.parametrize("move", MOVES)
def test_a_move_keeps_the_joint_distribution_by_itself(move, backend):
    """In a whole sweep, the other updates would mend much of what a faulty move did."""
    p, worst = smallest_adjusted_p("directed, rank 3", backend, 8, alone(move))
    assert p > FALSE_ALARM, worst


def _with(state, name, factor):
    return replace(state, **{name: getattr(state, name) * factor})


def _uncoupled(sums, step):
    trait = torch.nn.functional.pad(step.model.trait_of, (1, 0), value=-1)
    kept = (trait[:, None] == trait) | (trait[:, None] < 0) | (trait < 0)
    return sums[0] * kept[..., None], sums[1]


def _noise_too_precise(augmented, noise_precision):
    return augmented, noise_precision * 1.1


# Each fault takes the right function, and gives one that is a little wrong.
FAULTS = {
    "Y's prior mean 20% short": ("paper", "gibbs.coordinates", "coordinate_prior",
        lambda right: lambda *a: (right(*a)[0] * 0.8, right(*a)[1])),
    "Z's data counted 0.8 times": ("paper", "gibbs.shared", "draw_shared",
        lambda right: lambda state, sums, step: right(state, [x * 0.8 for x in sums], step)),
    "W's prior precision 20% short": ("paper", "gibbs.dictionary", "add_diagonal",
        lambda right: lambda square, _: right(square, 0.8)),
    "G drawn with half of tau": ("paper", "sweep", "draw_loadings",
        lambda right: lambda state, step: right(_with(state, "shrinkage", 0.5), step)),
    "tau 10% too large": ("paper", "sweep", "draw_shrinkage",
        lambda right: lambda *a: right(*a) * 1.1),
    "Z's Metropolis step blind to its prior": ("paper", "moves.metropolis", "shared_prior",
        lambda right: lambda *a: (0.0, 0.0)),
    "rescaling without the Jacobian of M": ("calibrated", "moves.rescaling", "_prior",
        lambda right: lambda *a: right(*a)._replace(slope=right(*a).slope - 6)),
    "edges' evidence overstated": ("calibrated", "gibbs.local", "slab_evidence",
        lambda right: lambda *a: right(*a) + 0.2),
    "blocks drawn with half their cells' precision": ("calibrated", "sweep", "draw_cells",
        lambda right: lambda state, *a: right(_with(state, "cell_precision", 0.5), *a)),
    "regions deaf to their edges": ("calibrated", "gibbs.local", "_draw_involved",
        lambda right: lambda state, evidence, step: right(state, evidence * 0 + 0.3, step)),
    "the other trait's edge effects ignored": ("several traits", "gibbs.shared", "draw_local",
        lambda right: lambda state, sums, step: right(state, _uncoupled(sums, step), step)),
    "groups' edge effects taken as none": ("directed groups", "gibbs.groups", "collapse",
        lambda right: lambda sums, features, precision, step: (
            right(sums, features, precision * 4, step)
        )),
    "scores and loadings with a loose prior": ("continuous", "step", "add_diagonal",
        lambda right: lambda square, prior: right(square, prior * 0.8)),
    "scores translated and rescaled as if their prior were wider": (
        "continuous", "moves.translation", "_score_residuals",
        lambda right: lambda *a: right(*a) * 0.8),
    "noise 10% too precise": ("continuous", "sweep", "augment",
        lambda right: lambda *a: _noise_too_precise(*right(*a))),
    "counts' step blind to Z's prior": ("count", "moves.metropolis", "shared_prior",
        lambda right: lambda *a: (0.0, 0.0)),
}  # fmt: skip


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_conditional_is_caught(fault, monkeypatch):
    model, *where = FAULTS[fault]
    spoil(monkeypatch, *where)
    if model == "several traits":
        # This move would mend much of a fault in the edge effects before it could be seen.
        spoil(monkeypatch, "sweep", "redraw_inclusion", lambda _: lambda state, step: state)
    assert smallest_adjusted_p(model, "numba")[0] < FALSE_ALARM


MOVE_FAULTS = {
    "rotations under a prior that is twice too tight": ("rotate_subjects", "sweep",
        lambda right: lambda state, step: replace(
            right(_with(state, "scatter_precision", 2), step),
            scatter_precision=state.scatter_precision,
        )),
    "factors left as they were before a rotation": ("rotate_subjects", "moves.rotation",
        lambda right: lambda state, step: state.factors, "draw_factors"),
    "candidates' weights overstated": ("redraw_inclusion", "moves.inclusion",
        lambda right: lambda each, evidence, step: right(each, evidence + 0.2, step),
        "draw_included"),
    "Y left behind as M moves": ("move_mean_network", "sweep",
        lambda right: lambda state, step: replace(
            right(state, step).state, coordinates=state.coordinates
        )),
    "a trajectory under too loose a prior for Z": ("move_mean_network", "sweep",
        lambda right: lambda state, step: replace(
            right(_with(state, "shared_precision", 0.8), step).state,
            shared_precision=state.shared_precision,
        )),
}  # fmt: skip


@pytest.mark.parametrize("fault", MOVE_FAULTS)
def test_a_broken_move_is_caught(fault, monkeypatch):
    move, module, wrap, *name = MOVE_FAULTS[fault]
    spoil(monkeypatch, module, *name or [move], wrap)
    assert smallest_adjusted_p("directed, rank 3", "numba", 8, alone(move))[0] < FALSE_ALARM
