"""From a cohort to the constants of its marginal model, which are stored with the run."""

from collections.abc import Mapping
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from nrr_torch.design.groups import RandomEffects
from nrr_torch.design.problem import Problem
from nrr_torch.design.terms import Design
from nrr_torch.errors import warn
from nrr_torch.models.marginal import missing
from nrr_torch.models.marginal.noise import FEWEST_ROWS, Noise, drawn_towards, freedom, learn_noise
from nrr_torch.models.marginal.presence import learn_presence, partitions
from nrr_torch.models.marginal.regression import Regression, cluster_sums, pieces, span
from nrr_torch.models.marginal.search import joined, search
from nrr_torch.models.marginal.spectrum import Entries

# The level's uncertainty is kept as so many sums of residuals.
LEVEL_ROWS = 64
# With more than this share of the edges unseen, the guesses at them and the noise are improved in
# turn: so many times, or until the guesses move by less than so many sds.
_MANY_UNSEEN, _MOST_ROUNDS, _LEAST_MOVE = 0.01, 12, 0.04
# A pattern on more of the pairs than this may be a dense effect.
_MOST_SPARSE = 0.2


@dataclass(frozen=True)
class Learned:
    """A new subject's edges are [1, functions] @ mapping @ [nuisance; effects * unit], and
    the sum of `level_shifts` * effects * unit.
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
    level_shifts: Tensor  # [effects, pairs], or [0, pairs] if no edge is unseen
    level_noise: Tensor  # a square root of the covariance of each of those  [rows, pairs]
    subject_variance: Tensor  # over that of `noise`'s first row, or NaN  [subjects]
    start_nodes: Tensor  # those of each trait's starting pattern  [traits, nodes]
    start_ends: Tensor  # as in `Pattern`, or 0 if there is none, int64  [traits]
    start_effects: Tensor  # [effects, pairs]
    # Format 3 has none of the rest.
    residual_rows: Tensor | None = None  # the independent ones that gave `noise`  []
    presence: Tensor | None = None  # `Presence.chance`
    active: Tensor | None = None  # `Presence.active`, if any effect is confined

    def tensors(self) -> dict[str, Tensor]:
        own = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        own = {name: x for name, x in own.items() if x is not None}
        return own | {f"noise_{name}": x for name, x in self.noise._asdict().items()}

    @classmethod
    def of(cls, tensors: Mapping[str, Tensor], device: torch.device | str = "cpu") -> "Learned":
        """The mapping stays on the host, since not every device has float64."""
        moved = {name: x if name == "mapping" else x.to(device) for name, x in tensors.items()}
        return cls(Noise(*(moved.pop(f"noise_{name}") for name in Noise._fields)), **moved)


def learn(problem: Problem) -> Learned:
    design, layout = problem.design, problem.layout
    entries, edges = Entries(layout.regions, layout.directed), problem.edges()
    for run in pieces(*edges.shape):
        edges[run] = problem.family.working(edges[run])
    unseen = edges.isnan()
    if not (present := ~unseen.all(1)).all():
        missing.check_levels(design.traits, present)
        edges, unseen = edges[present], unseen[present]
    independence = problem.independence(design.of_interest)
    cluster = torch.arange(len(present)) if independence.group is None else independence.group
    cluster = cluster[present].unique(return_inverse=True)[1]

    intercept = torch.ones_like(design.functions[:1])
    plain = torch.cat([intercept, design.functions, independence.intercepts(len(present))])
    plain = plain.T[present]
    terms = [slice(1 + x.start, 1 + x.stop) for x in design.slices[: len(design.of_interest)]]
    whole, (typical, scatter) = span(plain), missing.edge_means(edges)
    # A pair that nobody has is held at no effect, as a constant one is. Left free, it mixes slowly.
    unknown = unseen.all(0)
    edges[:, unknown], unseen[:, unknown] = typical, False
    missing.fill(edges, unseen, whole, typical)
    # The units and the weights must not follow a curve far out, to subjects who lack the edge.
    missing.keep_in_range(edges, unseen)
    random = [
        RandomEffects(group[present].unique(return_inverse=True)[1], z[present])
        for group, z in independence.random
    ]
    regression = Regression(edges, unseen, plain, terms, cluster, random)
    if freedom(regression) < FEWEST_ROWS:
        warn(
            f"Only {freedom(regression)} independent residual network(s) are left once the traits "
            "are fitted, too few to learn how edges vary together. The noise is taken to be that "
            "of each region and each edge alone, so intervals may be too narrow, and a finding "
            "must also pass its own t-test."
        )

    def fit() -> tuple[Tensor, Tensor, Tensor, Noise]:
        nuisance, estimates, residuals = regression.fit(edges, layout.regions)
        return nuisance, estimates, residuals, learn_noise(regression, residuals, entries)

    share = 1 - float(regression.seen.mean())
    if unseen.any():
        missing.fill(edges.masked_fill_(unseen, torch.nan), unseen, whole, typical)
        missing.guess_levels(edges, unseen, whole, regression.unit * regression.varies)
        missing.fill(edges, unseen, whole, typical)
    for _ in range(_MOST_ROUNDS if share > _MANY_UNSEEN else bool(unseen.any())):
        moved = _guess_residuals(edges, unseen, whole, regression, fit()[3])
        missing.fill(edges, unseen, whole, typical)
        if moved < _LEAST_MOVE:
            break
    term, order = regression.term, _orders(design, regression)
    levels = [
        (term == number) & (order == n)
        for number, each in enumerate(design.of_interest)
        if any(len(x.trait.levels) > 2 for x in each.factors)
        for n in order[term == number].unique()
    ]
    if levels:
        _, estimates, _, noise = fit()
        _rotate_levels(regression, levels, estimates, noise)
    nuisance, estimates, residuals, noise = fit()

    # The expected network passes through the cohort's plain mean, not its weighted one.
    mapping, unit, pairs = regression.mapping(), regression.unit, edges.shape[1]
    coefficients = torch.cat([nuisance, estimates[:, :pairs] * unit])
    mean = torch.cat([edges[:, run].double().mean(0) for run in pieces(pairs, len(edges))])
    gap = mean - plain.mean(0) @ mapping @ coefficients.double()
    shifts = missing.level_shifts(unseen, plain @ mapping[:, len(nuisance) :])
    gap -= (shifts * coefficients[len(coefficients) - len(shifts) :]).sum(0)
    constant = regression.nuisance.T @ regression.whitening(plain[:, :1])
    added = missing.added_variance(unseen, regression.design, regression.contrasts)
    start_nodes, start_ends, start_effects = _starts(noise, estimates, term, order, mean.float())
    z = _own_z(regression, estimates[:, :pairs], residuals[:, :pairs], added)
    z[_in_sparse_pattern(start_effects, term)] = torch.nan
    presence = learn_presence(z, noise, partitions(problem.cohort, mean))
    return Learned(
        noise=noise,
        estimates=estimates,
        unit=unit,
        varies=regression.varies,
        added=entries.padded(added),
        term=term,
        bend=order > 0,
        mapping=mapping[: 1 + len(design.functions)].contiguous(),
        nuisance=nuisance + (constant * gap).float(),
        level_shifts=shifts,
        level_noise=_level_noise(regression, residuals[:, :pairs], constant, unknown, scatter),
        subject_variance=torch.full(present.shape, torch.nan).masked_scatter(
            present, regression.whitening.weight**-2
        ),
        start_nodes=start_nodes,
        start_ends=start_ends,
        start_effects=start_effects,
        residual_rows=torch.tensor(freedom(regression)),
        presence=presence.chance,
        active=presence.active if presence.active.any() else None,
    )


def _in_sparse_pattern(start_effects: Tensor, term: Tensor) -> Tensor:
    """The pairs of each effect's term's starting pattern, if they are few, bool [effects, pairs].

    They say nothing of where a dense effect is.
    """
    in_pattern = (term[:, None] == term).float() @ start_effects.abs() > 0
    return in_pattern & (in_pattern.float().mean(1, keepdim=True) < _MOST_SPARSE)


def _own_z(regression: Regression, estimates: Tensor, residuals: Tensor, added: Tensor) -> Tensor:
    """Each estimate over its own robust standard error, or NaN where a pair says little."""
    cluster = regression.whitening.cluster
    weights = regression.sandwich(regression.contrasts)
    robust, usual = [], []
    for run in pieces(*residuals.shape[::-1]):
        sums = (cluster_sums(residuals[:, run] * weight[:, None], cluster) for weight in weights.T)
        robust.append(torch.stack([each.square().sum(0) for each in sums]))
        usual.append(residuals[:, run].square().sum(0))
    of_pairs, of_subjects = torch.cat(robust, 1), torch.cat(usual)
    of_subjects = of_subjects * of_pairs.sum(1, keepdim=True) / of_subjects.sum()
    variance = drawn_towards(of_pairs, of_subjects, regression.worth())
    return (estimates / variance.sqrt()).where((variance > 1e-8) & (added < 1), torch.nan)


def _orders(design: Design, regression: Regression) -> Tensor:
    """Each effect's place in its curve, among the functions that are kept: 0 is the straightest."""
    orders = torch.cat([term.orders for term in design.terms])[regression.column - 1]
    each = orders.split(regression.term.bincount().tolist())
    return torch.cat([own.unique(return_inverse=True)[1] for own in each])


def _guess_residuals(
    edges: Tensor, unseen: Tensor, design: Tensor, regression: Regression, noise: Noise
) -> float:
    """Put in each unseen edge's place its residual, as the subject's other edges predict it.

    Gives the root mean square of the changes, in units.
    """
    directions, pairs, unit = noise.directions(), edges.shape[1], regression.unit
    runs, lacking = pieces(pairs, len(edges)), unseen.any(1).nonzero()[:, 0]
    coefficients = torch.cat([design.T @ edges[:, run].double() for run in runs], 1)
    squares = 0.0
    for run in pieces(len(lacking), pairs):
        some = lacking[run]
        rest = ((edges[some] - design[some] @ coefficients) / unit).float()
        seen = directions.entries.padded(rest.masked_fill(unseen[some], torch.nan))
        guess = directions.mean(seen, noise.variances(0))[:, :pairs] * regression.varies
        squares += float((guess - rest)[unseen[some]].square().sum())
        edges[some] = (guess * unit).where(unseen[some], edges[some])
    return (squares / int(unseen.count_nonzero())) ** 0.5


def _rotate_levels(regression: Regression, sets: list[Tensor], y: Tensor, noise: Noise) -> None:
    """Turn the contrasts among a trait's levels to the principal axes of their estimates.

    Where one level alone differs, its effect then lies in one contrast. Spread over all, it would
    lend its wide prior to the differences among the other levels.
    """
    variances = noise.variances(0)
    pull = (y - noise.directions().mean(y, variances)) / variances.own
    for own in sets:
        axes = torch.linalg.eigh((pull[own] @ y[own].T).double())[1].flip(1)
        regression.contrasts[:, own] = regression.contrasts[:, own] @ axes


def _level_noise(
    regression: Regression, residuals: Tensor, constant: Tensor, unknown: Tensor, scatter: float
) -> Tensor:
    """An `unknown` edge is known to the `scatter` of all, and one that one has to its sd."""
    weights = regression.sandwich(regression.nuisance @ constant / constant.norm())
    cluster, rows = regression.whitening.cluster, []
    for run in pieces(*residuals.shape[::-1]):
        sums = cluster_sums(residuals[:, run] * weights, cluster)
        fewer = cluster_sums(sums, torch.arange(len(sums)) % LEVEL_ROWS)
        rows.append(fewer * (sums.norm(dim=0) / fewer.norm(dim=0).clamp(min=1e-20)))
    noise = torch.cat(rows, 1) * (regression.unit / regression.seen.sqrt())
    alone = regression.unit.where(~unknown, scatter) * float(constant.norm())
    return noise.where(
        (regression.seen * len(residuals) > 1.5) & ~unknown, alone / len(noise) ** 0.5
    )


def _starts(
    noise: Noise, y: Tensor, term: Tensor, order: Tensor, mean: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each trait's best pattern, among its contrasts or its curve's slope and first bend."""
    directions, starts, patterns = noise.directions(), torch.zeros(len(term), len(mean)), []
    for number in term.unique():
        effects = ((term == number) & (order < 2)).nonzero()[:, 0].tolist()
        found = {j: search(directions, y[j], noise.variances(1 + j), mean) for j in effects}
        best = found[first := max(found, key=lambda j: found[j].gain)]
        if best.gain <= 0:
            best = best._replace(ends=0)
        elif best.ends == 1:
            starts[first] = best.effect
        else:
            # A trait's effects share their indicators, so all their subnetworks start together.
            found = {j: each for j, each in found.items() if each.ends == 2 and each.gain > 0}
            starts[list(found)] = torch.stack([each.effect for each in found.values()])
            best = joined([*found.values()])
        patterns.append(best)
    nodes, ends = torch.stack([x.nodes for x in patterns]), torch.tensor([x.ends for x in patterns])
    return nodes, ends, starts
