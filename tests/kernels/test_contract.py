"""Every backend's passes over the edges, against dense float64 sums written from the formulas."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import expit, log_expit

from nrr_torch.design.weighted import mean_log_count
from nrr_torch.kernels.choose import open_kernels
from nrr_torch.kernels.predictor import GroupTerm, Noise
from tests.kernels.cases import Case, Size, assert_close, dense
from tests.kernels.devices import needs_gpu, needs_interpreter
from tests.kernels.test_streams import assert_independent, assert_uniform

pytestmark = pytest.mark.slow

# Numba compiles anew for each rank and number of features, and for groups. So these have three
# kinds between them, of which the paper's model and the self-check need one each anyway.
SIZES = {
    "one pair": Size(1, 2, 1, 3, 3, 1),
    "one subject": Size(2, 5, 1, 1, 3, 2),
    "directed": Size(2, 5, 1, 18, 3, 2, directed=True),
    "whole vectors": Size(1, 32, 5, 16, 1, 1),
    "several batches and threads": Size(2, 37, 5, 33, 1, 3),
    "in groups": Size(3, 7, 6, 19, 4, 4, groups=4),
    "directed, in groups": Size(2, 4, 6, 5, 4, 2, directed=True, groups=3),
}
WEIGHTED_SIZES = ["directed", "in groups"]
# Triton's interpreter is slow. These are the least that take its loops round twice.
INTERPRETED_SIZES = {
    "directed, in groups": Size(2, 2, 1, 5, 1, 2, directed=True, groups=3),
    "many subjects": Size(2, 3, 3, 35, 2, 2),
}


def augment(kernels, case, sweep=1):
    augmented = kernels.augment(case.predictor, kernels.stream(0, range(len(case.rows)), sweep))
    return augmented, dense(kernels.unpack(augmented)[0])


def impute(kernels, case, sweep=1):
    """What `impute` gives, and its values as an array."""
    result = kernels.impute(case.predictor, kernels.stream(0, range(len(case.rows)), sweep))
    ones = torch.ones_like(case.predictor.noise.precision)
    return *result, dense(kernels.unpack(kernels.weigh(result[0], ones))[1])


class Weights:
    """The part of the contract that the Polya-Gamma draw bears on."""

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

    def test_each_edge_is_weighted_at_its_own_predictor(self, kernels, case):
        """False alarms: under 1e-6.

        A PG variate varies less than an exponential, for which Chernoff's bound puts a mean of
        200 outside these limits with probability 1e-12. The pooled limit is 5.5 standard errors.
        """
        mean = self.mean_weight(kernels, case, 200)
        ratio = (mean * 2 * case.values / np.tanh(case.values / 2))[:, case.signs != 0]
        assert 0.55 < ratio.min() <= ratio.max() < 1.63
        assert abs(ratio.mean() - 1) < 5.5 / np.sqrt(200 * ratio.size)


class Contract(Weights):
    @pytest.fixture(params=WEIGHTED_SIZES)
    def weighted_size(self, request):
        return SIZES[request.param]

    @pytest.fixture(params=["continuous", "count"])
    def weighted(self, request, kernels, weighted_size):
        case = Case(weighted_size, self.device)
        kernels.observe(case.weighted(request.param))
        return case

    @pytest.mark.parametrize("relax", [0.0, -0.8])
    def test_rows_are_drawn_in_turn_from_their_conditionals(self, kernels, case, relax):
        self.check_rows(kernels, case, *augment(kernels, case), case.signs / 2, relax)

    def check_rows(self, kernels, case, augmented, weight, linear, relax):
        """Each row is judged given the kernel's own earlier rows, so that errors do not add up.

        A solve in float32 may lose as much as its system's condition number.
        """
        chains, regions, rank, _ = case.rows.shape
        mean, noise = case.normal(2, *case.rows.shape)
        prior = 1 + np.abs(case.normal(chains, regions))
        residual = linear - weight * (case.pair_term + case.cell_term)
        given = map(case.tensor, (mean, prior, noise))
        rows, drawn = (
            case.rows.copy(),
            dense(kernels.draw_rows(augmented, case.predictor, *given, relax)),
        )
        assert drawn.shape == rows.shape
        for v in range(regions):
            pairs = [pair for pair, ends in enumerate(case.ends) if v in ends]
            # [chains, subjects, rank, neighbours]
            y = rows[:, [sum(case.ends[pair]) - v for pair in pairs]].swapaxes(1, 3)
            own, old, pull, shake = (x[:, v].mT[..., None] for x in (drawn, rows, mean, noise))
            identity = prior[:, v, None, None, None] * np.eye(rank)
            precision = identity + y * weight[:, pairs].mT[:, :, None] @ y.mT
            side = identity @ pull + y @ residual[:, pairs].mT[..., None]
            centre = np.linalg.solve(precision, side)
            spread = np.linalg.solve(np.linalg.cholesky(precision).mT, shake)
            expected = centre + relax * (old - centre) + np.sqrt(1 - relax**2) * spread
            error = np.abs(own - expected).max((2, 3)) / np.abs(expected).max((2, 3)).clip(min=1)
            assert (error < 2.0**-23 * (100 + 4 * np.linalg.cond(precision))).all()
            rows[:, v] = drawn[:, v]

    def test_sums_over_subjects_and_cells_and_each_edges_own(self, kernels, case):
        self.check_sums(kernels, case, *augment(kernels, case), case.signs / 2)

    def check_sums(self, kernels, case, augmented, weight, linear):
        residual, features = linear - weight * (case.latent_term + case.cell_term), case.features
        square, side = kernels.pair_sums(augmented, case.predictor)
        assert_close(square, np.einsum("cli,ji,ki->cjkl", weight, features, features))
        assert_close(side, np.einsum("cli,ji->cjl", residual, features))
        sums = kernels.edge_sums(augmented, case.predictor)
        for result, terms in zip(sums, (weight, residual), strict=True):
            assert_close(result, terms.mT)
        residual = linear - weight * (case.latent_term + case.pair_term)
        sums = kernels.cell_sums(augmented, case.predictor)
        for result, terms in zip(sums, (weight, residual), strict=True):
            by_cell = [terms[:, case.cell == cell].sum(1) for cell in range(case.cells)]
            assert_close(result, np.stack(by_cell, 1))

    def test_imputed_values_fit_the_edges_and_come_with_their_noise(self, kernels, weighted):
        case, seen = weighted, weighted.seen
        _, counts, squares, values = impute(kernels, case)
        seen_values, edges = values[:, seen], case.edges[seen]
        if case.predictor.noise.counted:
            assert (np.exp(seen_values + 2e-5) >= edges).all()
            assert (np.exp(seen_values - 2e-5) < edges + 1).all()
        else:
            assert (seen_values == edges).all()
        assert (dense(counts) == seen.sum(1)).all()
        assert_close(squares, ((values - case.values) ** 2 * seen).sum(2))

    def test_a_counts_noise_is_normal_within_its_interval(self, kernels):
        """False alarms: under 2e-5. The far tails are judged by themselves."""
        case = Case(Size(2, 12, 1, 200, 3, 1), self.device)
        kernels.observe(case.weighted("count"))
        low, high = case.limits(case.values, case.precision)
        # float32 cannot place a value finely within a large count's interval.
        judged, places = case.seen & (case.edges < 100), []
        for sweep in (1, 2):
            noise = (impute(kernels, case, sweep)[3] - case.values) * case.precision[
                ..., None
            ] ** 0.5
            places.append(stats.truncnorm.cdf(*(x[:, judged] for x in (noise, low, high))))
        places, reach = np.clip(places, 0, 1 - 1e-9), np.maximum(low, -high)[:, judged]
        assert (reach > 3).mean() > 0.1 and reach.max() > 15
        assert_uniform(places[:, reach > 3])
        assert_uniform(places[:, reach <= 3])
        assert_uniform(places[..., case.edges[judged] == 0])
        assert_independent(*places)
        assert_independent(places[:, 0], places[:, 1])

    def test_weighted_edges_reach_the_updates_with_their_new_precision(self, kernels, weighted):
        case, precision = weighted, weighted.precision[::-1] * 2
        given, _, _, values = impute(kernels, case)
        augmented = kernels.weigh(given, case.tensor(precision))
        weight = precision[..., None] * case.seen
        for result, terms in zip(kernels.unpack(augmented), (weight, weight * values), strict=True):
            assert_close(result, terms)
        self.check_rows(kernels, case, augmented, weight, weight * values, -0.8)
        self.check_sums(kernels, case, augmented, weight, weight * values)

    def test_a_weighted_score_counts_observed_edges_and_predicts_all(self, kernels, weighted):
        case, means = weighted, weighted.values
        total = torch.ones(case.signs.shape, dtype=torch.float64, device=self.device)
        expected = case.log_chances(case.values, case.precision).sum((1, 2))
        assert_close(kernels.score(case.predictor), expected, 2e-6)
        assert_close(kernels.score(case.predictor, total), expected, 2e-6)
        if case.predictor.noise.counted:
            given = map(torch.tensor, (means, 1 / case.precision[..., None]))
            means = mean_log_count(*given).numpy()
        assert_close(total, 1 + means.sum(0))

    def test_a_weighted_shift_changes_the_noise_too(self, kernels, weighted):
        case, (shift, change) = weighted, weighted.normal(2, *weighted.precision.shape)
        precision = case.precision * np.exp(change / 2)
        after = case.log_chances(case.values + shift[..., None], precision)
        gain = kernels.score_shifted(case.predictor, case.tensor(shift), case.tensor(precision))
        assert_close(gain, (after - case.log_chances(case.values, case.precision)).sum(2))

    @pytest.mark.parametrize("count", [0, 1, 2, 7, 40, 3000, 1e6])
    def test_each_counts_chance_keeps_its_digits_near_its_link_and_far(self, kernels, count):
        """One subject, so that a pair's gain is one edge's, and no larger term hides it."""
        case = Case(Size(2, 12, 1, 1, 3, 1), self.device)
        shape = case.values.shape[:2]
        case.precision, case.seen = np.exp(case.normal(*shape)), True
        case.edges = np.full((shape[1], 1), count, float)
        predictor = replace(case.predictor, noise=Noise(case.tensor(case.precision), counted=True))
        case.predictor = replace(
            predictor,
            coordinates=predictor.coordinates * 0,
            pair_effects=predictor.pair_effects * 0,
            cell_effects=predictor.cell_effects * 0 + np.log(count + 0.5),
        )
        kernels.observe(torch.tensor(case.edges, dtype=torch.float32))
        before, shift = dense(case.predictor.cell_effects), case.normal(*shape) ** 3 * 2
        expected = case.log_chances(before + shift[..., None], case.precision * 2)
        expected -= case.log_chances(before, case.precision)
        gain = kernels.score_shifted(case.predictor, *map(case.tensor, (shift, case.precision * 2)))
        np.testing.assert_allclose(dense(gain), expected[..., 0], rtol=1e-4, atol=1e-4)

    @pytest.mark.parametrize("family", ["continuous", "count"])
    def test_each_chain_may_have_its_own_weighted_edges(self, kernels, family):
        case = Case(SIZES["directed"], self.device)
        first = case.weighted(family)
        kernels.observe(edges := torch.stack([first, first.flip(1)]))
        case.seen, case.edges = dense(~edges.isnan()) > 0, dense(edges.nan_to_num())
        expected = case.log_chances(case.values, case.precision).sum((1, 2))
        assert_close(kernels.score(case.predictor), expected, 2e-6)
        _, counts, squares, values = impute(kernels, case)
        assert (dense(counts) == case.seen.sum(2)).all()
        assert_close(squares, ((values - case.values) ** 2 * case.seen).sum(2))

    def test_sums_follow_a_link_that_has_moved_since_the_weights(self, kernels, case):
        augmented, weight = augment(kernels, case)
        kernels.pair_sums(augmented, case.predictor)
        predictor = case.predictor
        moved = replace(
            predictor, coordinates=predictor.coordinates / 2, features=predictor.features * 3
        )
        residual = case.signs / 2 - weight * (case.latent_term / 4 + case.cell_term)
        expected = np.einsum("cli,ji->cjl", residual, case.features * 3)
        assert_close(kernels.pair_sums(augmented, moved)[1], expected)

    # At 40 the linear predictor passes 88, where float32's exp overflows.
    @pytest.mark.parametrize("scale", [1, 40])
    def test_score_counts_observed_edges_and_predicts_all(self, kernels, case, scale):
        predictor = replace(case.predictor, pair_effects=case.predictor.pair_effects * scale)
        added = np.einsum("cjl,ji->cli", dense(case.predictor.pair_effects), case.features)
        values = case.values + (scale - 1) * added
        expected = (log_expit(case.signs * values) * (case.signs != 0)).sum((1, 2))
        total = torch.ones(case.signs.shape, dtype=torch.float64, device=self.device)
        assert_close(kernels.score(predictor), expected, 2e-6)
        assert_close(kernels.score(predictor, total), expected, 2e-6)
        assert_close(total, 1 + expit(values).sum(0))

    def test_a_scaled_score_comes_with_its_slope_and_information(self, kernels, case):
        scale = np.linspace(0.5, 1.25, len(case.rows))
        predictor, seen = case.values * scale[:, None, None], case.signs != 0
        chance = expit(predictor)
        terms = [
            log_expit(case.signs * predictor),
            ((case.signs == 1) - chance) * predictor,
            chance * (1 - chance) * predictor**2,
        ]
        results = kernels.score_scaled(case.predictor, case.tensor(scale))
        for result, term in zip(results, terms, strict=True):
            assert_close(result, (term * seen).sum((1, 2)))

    def test_a_translated_score_comes_with_its_gradients(self, kernels, case):
        shift = case.normal(*case.rows.shape[:3])
        rows, (source, target) = case.rows + shift[..., None], np.array(case.ends).T
        values = case.pair_term + case.cell_term + (rows[:, source] * rows[:, target]).sum(2)
        residual, of_nodes = ((case.signs == 1) - expit(values)) * (case.signs != 0), 0 * shift
        for pair, ends in enumerate(case.ends):
            for own, other in (ends, ends[::-1]):
                of_nodes[:, own] += (rows[:, other] * residual[:, pair, None]).sum(2)
        score = (log_expit(case.signs * values) * (case.signs != 0)).sum((1, 2))
        results = kernels.score_translated(case.predictor, case.tensor(shift))
        for result, expected in zip(results, (score, of_nodes, residual.sum(2)), strict=True):
            assert_close(result, expected)

    def test_each_pairs_score_comes_with_its_gradient(self, kernels, case):
        (score, gradient), seen = kernels.score_pairs(case.predictor), case.signs != 0
        assert_close(score, (log_expit(case.signs * case.values) * seen).sum(2))
        assert_close(gradient, case.features @ (((case.signs == 1) - expit(case.values)) * seen).mT)

    def test_a_shifted_score_is_each_pairs_gain(self, kernels, case):
        shift = case.normal(*case.values.shape[:2]) * 3
        after, before = (log_expit(case.signs * (case.values + x)) for x in (shift[..., None], 0))
        assert_close(
            kernels.score_shifted(case.predictor, case.tensor(shift)), (after - before).sum(2)
        )

    def test_each_switch_sees_those_flipped_before_it(self, kernels, case):
        chains, regions = case.rows.shape[:2]
        threshold = case.normal(chains, regions)
        coupling = case.normal(chains, regions, regions) * (1 - np.eye(regions))
        indicators = (case.normal(chains, regions) > 0).astype(float)
        flipped = kernels.draw_indicators(*map(case.tensor, (threshold, coupling, indicators)))
        for c, v in np.ndindex(chains, regions):
            indicators[c, v] = coupling[c, v] @ indicators[c] > threshold[c, v]
        assert (dense(flipped) == indicators).all()

    def test_no_kernel_changes_its_arguments(self, kernels, case):
        predictor = case.predictor
        given = [
            predictor.coordinates + 1,
            predictor.coordinates[..., 0, 0].exp(),
            predictor.coordinates - 1,
        ]
        tensors = [
            *given,
            *filter(torch.is_tensor, vars(predictor).values()),
            *(predictor.grouped or ()),
        ]
        before = [tensor.clone() for tensor in tensors]
        augmented, weight = augment(kernels, case)
        kernels.draw_rows(augmented, predictor, *given, -0.5)
        kernels.pair_sums(augmented, predictor)
        kernels.cell_sums(augmented, predictor)
        kernels.score(predictor)
        assert all(map(torch.equal, tensors, before))
        assert (dense(kernels.unpack(augmented)[0]) == weight).all()

    def test_new_edges_replace_the_old_and_each_chain_may_have_its_own(self, kernels, case):
        augment(kernels, case)
        signs = case.rng.integers(-1, 2, case.values.shape)
        kernels.observe(torch.tensor(signs, dtype=torch.int8))
        expected = (log_expit(signs * case.values) * (signs != 0)).sum((1, 2))
        assert_close(kernels.score(case.predictor), expected)
        ones = case.tensor(np.ones(len(signs)))
        assert_close(kernels.score_scaled(case.predictor, ones)[0], expected)
        augmented, weight = augment(kernels, case)
        assert ((weight > 0) == (signs != 0)).all()
        residual = signs / 2 - weight * (case.latent_term + case.cell_term)
        linear = kernels.pair_sums(augmented, case.predictor)[1]
        assert_close(linear, np.einsum("cli,ji->cjl", residual, case.features))


class TestTorch(Contract):
    backend = "torch"


class TestPolyagamma(Weights):
    backend = "polyagamma"


class TestNumba(Contract):
    backend = "numba"


@needs_interpreter
class TestTritonInterpreted(Contract):
    backend = "triton"

    @pytest.fixture(params=INTERPRETED_SIZES)
    def case(self, request, kernels):
        return self.observed(kernels, INTERPRETED_SIZES[request.param])

    @pytest.fixture(params=INTERPRETED_SIZES)
    def weighted_size(self, request):
        return INTERPRETED_SIZES[request.param]

    def test_rows_with_more_neighbours_than_a_tile(self, kernels):
        case = self.observed(kernels, Size(1, 18, 1, 1, 1, 2))
        self.check_rows(kernels, case, *augment(kernels, case), case.signs / 2, -0.8)

    def test_sums_with_more_features_than_a_tile(self, kernels):
        case = self.observed(kernels, Size(2, 2, 1, 5, 17, 2))
        self.check_sums(kernels, case, *augment(kernels, case), case.signs / 2)

    def mean_weight(self, kernels, case, count):
        """From copies of the chains in one launch, for the interpreter pays by the launch."""
        predictor, chains = case.predictor, len(case.rows)
        copies = {
            name: getattr(predictor, name).repeat_interleave(count, 0)
            for name in ("coordinates", "pair_effects", "cell_effects")
        }
        if predictor.grouped:
            effects, group = predictor.grouped
            copies["grouped"] = GroupTerm(effects.repeat_interleave(count, 0), group)
        rng = kernels.stream(0, range(chains * count), 0)
        weight = kernels.augment(replace(predictor, **copies), rng)[0]
        return dense(weight.unflatten(0, (chains, count))).mean(1)


@needs_gpu
class TestTorchOnCuda(Contract):
    backend, device = "torch", "cuda"


@needs_gpu
class TestTritonOnCuda(Contract):
    backend, device = "triton", "cuda"
