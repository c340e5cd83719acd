"""What every backend owes the sampler, against dense float64 sums written from the formulas."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit, log_expit

from nrr_torch.kernels.choose import open_kernels
from nrr_torch.model.ladder import BlockLadder
from nrr_torch.model.link import GroupTerm, Link, Noise
from tests.kernels.devices import needs_gpu, needs_interpreter

# Chains, regions, rank, subjects, features, cells, and for directed networks their groups.
# Each new (rank, features) has to be compiled.
SIZES = {
    "one pair": (1, 2, 1, 3, 1, 1),
    "one subject": (2, 5, 1, 1, 1, 2),
    "whole vectors": (1, 32, 5, 16, 1, 1),
    "high rank": (3, 7, 7, 19, 3, 4),
    "several batches and threads": (2, 37, 5, 33, 1, 3),
    "directed, in groups": (2, 4, 1, 5, 1, 2, 3),
}
# Triton's interpreter is slow. These are the least that take each of its loops round twice.
INTERPRETED_SIZES = {
    "directed, in groups": (2, 2, 1, 5, 1, 2, 3),
    "many regions": (1, 18, 1, 1, 1, 2),
    "many subjects and features": (2, 3, 6, 35, 17, 2),
}


class Case:
    """A random link and random edges, with the link's terms as [chains, pairs, subjects]."""

    def __init__(self, size, device):
        chains, regions, rank, subjects, features, cells, *groups = size
        self.rng, self.device = np.random.default_rng(size), device
        self.ends = [(v, u) for u in range(regions) for v in range(u + 1, regions)]
        if groups:
            self.ends = [(v, regions + u) for v, u in np.ndindex(regions, regions) if v != u]
        self.rows = self.normal(chains, regions * (2 if groups else 1), rank, subjects)
        self.features = self.normal(features, subjects)
        self.cell, self.cells = self.rng.integers(cells, size=len(self.ends)), cells
        effects = self.normal(chains, features, len(self.ends)) * 2
        by_cell = self.normal(chains, cells, subjects)
        self.link = Link(*map(self.tensor, (self.rows, effects, self.features, by_cell, self.cell)))
        self.pair_term = np.einsum("cjl,ji->cli", effects, self.features)
        if groups:
            shared = self.normal(chains, *groups, len(self.ends))
            group = self.rng.integers(*groups, size=subjects)
            grouped = GroupTerm(self.tensor(shared), self.tensor(group))
            self.link = replace(self.link, directed=True, grouped=grouped)
            self.pair_term += shared[:, group].mT
        self.cell_term = by_cell[:, self.cell]
        products = [(self.rows[:, v] * self.rows[:, u]).sum(1) for v, u in self.ends]
        self.latent_term = np.stack(products, 1)
        self.values = self.pair_term + self.cell_term + self.latent_term
        self.signs = self.rng.choice([-1, 0, 1], (len(self.ends), subjects), p=[0.45, 0.2, 0.35])
        self.signs[0, 0] = 1
        if subjects > 2:
            self.signs[:, -2] = 0
        if regions > 2:
            self.signs[1] = 0

    def normal(self, *shape):
        return self.rng.normal(size=shape).astype(np.float32).astype(np.float64)

    def tensor(self, values):
        dtype = torch.float32 if values.dtype.kind == "f" else None
        return torch.tensor(values, dtype=dtype, device=self.device)


def dense(tensor):
    return tensor.cpu().double().numpy()


def assert_close(result, expected, tolerance=1e-5):
    """To float32's accuracy, on the scale of the largest value."""
    assert result.shape == expected.shape
    scale = max(np.abs(expected).max(), 1)
    np.testing.assert_allclose(dense(result), expected, rtol=0, atol=tolerance * scale)


def augment(kernels, case, sweep=1):
    augmented = kernels.augment(case.link, kernels.stream(0, range(len(case.rows)), sweep))
    return augmented, dense(kernels.unpack(augmented)[0])


class Contract:
    backend, device = "", "cpu"

    @pytest.fixture
    def kernels(self):
        with open_kernels(self.backend, torch.device(self.device), self.threads) as kernels:
            yield kernels

    @property
    def threads(self):
        return 2 if self.backend == "numba" else 1

    @pytest.fixture(params=SIZES)
    def case(self, request, kernels):
        return self.observed(kernels, SIZES[request.param])

    def observed(self, kernels, size):
        case = Case(size, self.device)
        kernels.observe(torch.tensor(case.signs, dtype=torch.int8))
        return case

    def mean_weight(self, kernels, case, count):
        return sum(augment(kernels, case, sweep)[1] for sweep in range(count)) / count

    def test_an_unobserved_edge_has_no_weight_and_no_linear_term(self, kernels, case):
        augmented, weight = augment(kernels, case)
        assert weight.shape == case.values.shape
        assert (weight[:, case.signs == 0] == 0).all()
        assert (weight[:, case.signs != 0] > 0).all()
        assert (dense(kernels.unpack(augmented)[1]) == case.signs / 2).all()

    def test_each_edge_is_weighted_at_its_own_link(self, kernels, case):
        """False alarms: under 1e-6.

        A PG variate varies less than an exponential, for which Chernoff's bound puts a mean of
        200 outside these limits with probability 1e-12. The pooled limit is 5.5 standard errors.
        """
        mean = self.mean_weight(kernels, case, 200)
        ratio = (mean * 2 * case.values / np.tanh(case.values / 2))[:, case.signs != 0]
        assert 0.55 < ratio.min() <= ratio.max() < 1.63
        assert abs(ratio.mean() - 1) < 5.5 / np.sqrt(200 * ratio.size)

    @pytest.mark.parametrize("relax", [0.0, -0.8])
    def test_rows_are_drawn_in_turn_from_their_conditionals(self, kernels, case, relax):
        self.check_rows(kernels, case, *augment(kernels, case), case.signs / 2, relax)

    def check_rows(self, kernels, case, augmented, weight, linear, relax):
        chains, regions, rank, subjects = case.rows.shape
        mean, noise = case.normal(2, *case.rows.shape)
        prior = 1 + np.abs(case.normal(chains, regions))
        residual = linear - weight * (case.pair_term + case.cell_term)
        rows = case.rows.copy()
        for v in range(regions):
            pairs = [pair for pair, ends in enumerate(case.ends) if v in ends]
            others = [sum(case.ends[pair]) - v for pair in pairs]
            for c, i in np.ndindex(chains, subjects):
                y = rows[c, others, :, i]
                precision = prior[c, v] * np.eye(rank) + y.T @ np.diag(weight[c, pairs, i]) @ y
                linear = prior[c, v] * mean[c, v, :, i] + y.T @ residual[c, pairs, i]
                centre = np.linalg.solve(precision, linear)
                spread = np.linalg.solve(np.linalg.cholesky(precision).T, noise[c, v, :, i])
                old = rows[c, v, :, i]
                rows[c, v, :, i] = centre + relax * (old - centre) + np.sqrt(1 - relax**2) * spread
        drawn = kernels.draw_rows(
            augmented, case.link, *map(case.tensor, (mean, prior, noise)), relax
        )
        assert_close(drawn, rows, 3e-5)

    def test_pair_sums(self, kernels, case):
        augmented, weight = augment(kernels, case)
        residual = case.signs / 2 - weight * (case.latent_term + case.cell_term)
        precision, linear = kernels.pair_sums(augmented, case.link)
        assert_close(precision, np.einsum("cli,ji,ki->cjkl", weight, case.features, case.features))
        assert_close(linear, np.einsum("cli,ji->cjl", residual, case.features))

    def test_edge_sums(self, kernels, case):
        augmented, weight = augment(kernels, case)
        residual = case.signs / 2 - weight * (case.latent_term + case.cell_term)
        for result, terms in zip(
            kernels.edge_sums(augmented, case.link), (weight, residual), strict=True
        ):
            assert_close(result, terms.mT)

    def test_continuous_edges_are_weighted_by_their_noise(self, kernels, case):
        seen, edges = case.signs != 0, case.normal(*case.signs.shape) * 3
        precision = np.exp(case.normal(*case.values.shape[:2]) / 2)
        case.link = link = replace(case.link, noise=Noise(case.tensor(precision), counted=False))
        kernels.observe(torch.tensor(np.where(seen, edges, np.nan), dtype=torch.float32))
        values, _, squares = kernels.impute(link, kernels.stream(0, range(len(case.rows)), 0))
        assert_close(squares, ((edges - case.values) ** 2 * seen).sum(2))
        augmented, weight = kernels.weigh(values, link.noise.precision), precision[..., None] * seen
        self.check_rows(kernels, case, augmented, weight, weight * edges, -0.8)
        residual = weight * (edges - case.latent_term - case.cell_term)
        linear = kernels.pair_sums(augmented, link)[1]
        assert_close(linear, np.einsum("cli,ji->cjl", residual, case.features))
        density = stats.norm.logpdf(edges, case.values, precision[..., None] ** -0.5)
        assert_close(kernels.score(link), (density * seen).sum((1, 2)))

    def test_cell_sums(self, kernels, case):
        augmented, weight = augment(kernels, case)
        residual = case.signs / 2 - weight * (case.latent_term + case.pair_term)
        sums = kernels.cell_sums(augmented, case.link)
        for result, terms in zip(sums, (weight, residual), strict=True):
            by_cell = [terms[:, case.cell == cell].sum(1) for cell in range(case.cells)]
            assert_close(result, np.stack(by_cell, 1))

    def test_sums_follow_a_link_that_has_moved_since_the_weights(self, kernels, case):
        augmented, weight = augment(kernels, case)
        kernels.pair_sums(augmented, case.link)
        link = case.link
        moved = replace(link, coordinates=link.coordinates / 2, features=link.features * 3)
        residual = case.signs / 2 - weight * (case.latent_term / 4 + case.cell_term)
        expected = np.einsum("cli,ji->cjl", residual, case.features * 3)
        assert_close(kernels.pair_sums(augmented, moved)[1], expected)

    # At 40 the link passes 88, where float32's exp overflows.
    @pytest.mark.parametrize("scale", [1, 40])
    def test_score_counts_observed_edges_and_predicts_all(self, kernels, case, scale):
        link = replace(case.link, pair_effects=case.link.pair_effects * scale)
        added = np.einsum("cjl,ji->cli", dense(case.link.pair_effects), case.features)
        values = case.values + (scale - 1) * added
        expected = (log_expit(case.signs * values) * (case.signs != 0)).sum((1, 2))
        total = torch.ones(case.signs.shape, dtype=torch.float64, device=self.device)
        assert_close(kernels.score(link), expected, 2e-6)
        assert_close(kernels.score(link, total), expected, 2e-6)
        assert_close(total, 1 + expit(values).sum(0))

    def test_a_scaled_score_comes_with_its_slope_and_information(self, kernels, case):
        scale = np.linspace(0.5, 1.25, len(case.rows))
        link, seen = case.values * scale[:, None, None], case.signs != 0
        chance = expit(link)
        terms = [
            log_expit(case.signs * link),
            ((case.signs == 1) - chance) * link,
            chance * (1 - chance) * link**2,
        ]
        results = kernels.score_scaled(case.link, case.tensor(scale))
        for result, term in zip(results, terms, strict=True):
            assert_close(result, (term * seen).sum((1, 2)))

    def test_a_shifted_score_is_each_pairs_gain(self, kernels, case):
        shift = case.normal(*case.values.shape[:2]) * 3
        after, before = (log_expit(case.signs * (case.values + x)) for x in (shift[..., None], 0))
        assert_close(kernels.score_shifted(case.link, case.tensor(shift)), (after - before).sum(2))

    @pytest.mark.parametrize("cells", [2, 19])
    def test_each_block_is_drawn_given_those_before_it(self, kernels, cells):
        case, relax = Case(SIZES["one pair"], self.device), -0.8
        members = np.vstack([np.ones(cells), np.arange(cells) % 2 == [[0], [1]], np.eye(cells)])
        blocks, priors = len(members), np.outer([1, 2, 5], [100, 10, 1, 0.1])
        roots = case.normal(2, cells, 3, 5)
        square, side = np.moveaxis(roots @ roots.mT, 1, -1), case.normal(2, 3, cells) * 3
        effects, rungs = case.normal(2, 3, blocks), case.rng.integers(4, size=(2, blocks))
        scores, noise = case.normal(2, blocks, 4), case.normal(2, 3, blocks)
        levels = [slice(0, 1), slice(1, 3), slice(3, blocks)]
        drawn, chosen = kernels.draw_blocks(
            (case.tensor(square), case.tensor(side)),
            BlockLadder(case.tensor(members), levels, case.tensor(priors)),
            (case.tensor(effects), case.tensor(rungs)),
            case.tensor(scores),
            case.tensor(noise),
            relax,
        )
        for c, block in np.ndindex(2, blocks):
            others = np.delete(effects[c], block, 1) @ np.delete(members, block, 0)
            linear = (side[c] - np.einsum("jkg,kg->jg", square[c], others)) @ members[block]
            options = [square[c] @ members[block] + np.diag(prior) for prior in priors.T]
            fits = [linear @ np.linalg.solve(x, linear) - np.log(np.linalg.det(x)) for x in options]
            rung = np.argmax((fits + np.log(priors).sum(0)) / 2 + scores[c, block])
            mean, kept = np.linalg.solve(options[rung], linear), relax * (rung == rungs[c, block])
            shake = np.linalg.solve(np.linalg.cholesky(options[rung]).T, noise[c, :, block])
            offset = kept * (effects[c, :, block] - mean) + np.sqrt(1 - kept**2) * shake
            effects[c, :, block], rungs[c, block] = mean + offset, rung
        assert (dense(chosen) == rungs).all()
        assert_close(drawn, effects, 1e-4)

    def test_each_switch_sees_those_flipped_before_it(self, kernels, case):
        chains, regions = case.rows.shape[:2]
        threshold = case.normal(chains, regions)
        coupling = case.normal(chains, regions, regions) * (1 - np.eye(regions))
        switches = (case.normal(chains, regions) > 0).astype(float)
        flipped = kernels.flip_switches(*map(case.tensor, (threshold, coupling, switches)))
        for c, v in np.ndindex(chains, regions):
            switches[c, v] = coupling[c, v] @ switches[c] > threshold[c, v]
        assert (dense(flipped) == switches).all()

    def test_no_kernel_changes_its_arguments(self, kernels, case):
        link = case.link
        given = [link.coordinates + 1, link.coordinates[..., 0, 0].exp(), link.coordinates - 1]
        tensors = [*given, *filter(torch.is_tensor, vars(link).values()), *(link.grouped or ())]
        before = [tensor.clone() for tensor in tensors]
        augmented, weight = augment(kernels, case)
        kernels.draw_rows(augmented, link, *given, -0.5)
        kernels.pair_sums(augmented, link)
        kernels.cell_sums(augmented, link)
        kernels.score(link)
        assert all(map(torch.equal, tensors, before))
        assert (dense(kernels.unpack(augmented)[0]) == weight).all()

    def test_new_edges_replace_the_old_and_each_chain_may_have_its_own(self, kernels, case):
        augment(kernels, case)
        signs = case.rng.integers(-1, 2, case.values.shape)
        kernels.observe(torch.tensor(signs, dtype=torch.int8))
        expected = (log_expit(signs * case.values) * (signs != 0)).sum((1, 2))
        assert_close(kernels.score(case.link), expected)
        ones = case.tensor(np.ones(len(signs)))
        assert_close(kernels.score_scaled(case.link, ones)[0], expected)
        augmented, weight = augment(kernels, case)
        assert ((weight > 0) == (signs != 0)).all()
        residual = signs / 2 - weight * (case.latent_term + case.cell_term)
        linear = kernels.pair_sums(augmented, case.link)[1]
        assert_close(linear, np.einsum("cli,ji->cjl", residual, case.features))

    @pytest.mark.parametrize("size", [(1, 1, 1), (5, 3, 37), (7, 35, 3), (6, 16, 16), (3, 50, 17)])
    @pytest.mark.parametrize("batches", [((3,), (3,)), ((), (3,)), ((3,), ())])
    def test_matmul(self, kernels, size, batches):
        (m, k, n), case = size, Case(SIZES["one pair"], self.device)
        left, right = case.normal(*batches[0], m, k), case.normal(*batches[1], n, k)
        product = kernels.matmul(case.tensor(left), case.tensor(right).mT)
        assert_close(product, left @ right.swapaxes(-1, -2))

    @pytest.mark.parametrize(("size", "sides", "batch"), [(1, 1, 1), (3, 5, 19), (24, 2, 16)])
    def test_gaussian_draws_and_whitening(self, kernels, size, sides, batch):
        case = Case(SIZES["one pair"], self.device)
        root = case.normal(2, batch, size, 2 * size)
        precision = root @ root.swapaxes(-1, -2) + np.eye(size)
        linear, noise = case.normal(2, 2, batch, size, sides)
        factor = np.linalg.cholesky(precision)
        drawn = np.linalg.solve(precision, linear) + np.linalg.solve(factor.swapaxes(-1, -2), noise)
        given = [case.tensor(x).movedim(1, -1) for x in (precision, linear, noise)]
        assert_close(kernels.draw_gaussian(*given).movedim(-1, 1), drawn)
        diagonal, white = kernels.whiten(*given[:2])
        assert_close(diagonal.mT, np.diagonal(factor, axis1=-2, axis2=-1))
        assert_close(white.movedim(-1, 1), np.linalg.solve(factor, linear))

    def test_a_precision_that_is_not_positive_spoils_its_own_system_only(self, kernels):
        precision = torch.eye(2, device=self.device)[None, :, :, None].repeat(1, 1, 1, 3)
        precision[0, 0, 1, 1] = precision[0, 1, 0, 1] = 2
        ones = torch.ones(1, 2, 1, 3, device=self.device)
        drawn = kernels.draw_gaussian(precision, ones, ones)
        assert drawn[..., 1].isnan().all()
        assert (drawn[..., [0, 2]] == 2).all()


class TestTorch(Contract):
    backend = "torch"


class TestPolyagamma(Contract):
    backend = "polyagamma"


class TestNumba(Contract):
    backend = "numba"


@needs_interpreter
class TestTritonInterpreted(Contract):
    backend = "triton"

    @pytest.fixture(params=INTERPRETED_SIZES)
    def case(self, request, kernels):
        return self.observed(kernels, INTERPRETED_SIZES[request.param])

    def mean_weight(self, kernels, case, count):
        """From copies of the chains in one launch, for the interpreter pays by the launch."""
        link, chains = case.link, len(case.rows)
        copies = {
            name: getattr(link, name).repeat_interleave(count, 0)
            for name in ("coordinates", "pair_effects", "cell_effects")
        }
        if link.grouped:
            effects, group = link.grouped
            copies["grouped"] = GroupTerm(effects.repeat_interleave(count, 0), group)
        rng = kernels.stream(0, range(chains * count), 0)
        weight = kernels.augment(replace(link, **copies), rng)[0]
        return dense(weight.unflatten(0, (chains, count))).mean(1)


@needs_gpu
class TestTorchOnCuda(Contract):
    backend, device = "torch", "cuda"


@needs_gpu
class TestTritonOnCuda(Contract):
    backend, device = "triton", "cuda"
