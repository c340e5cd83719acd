"""Every backend's small linear algebra, which sees no edges, against dense float64 solves."""

import numpy as np
import pytest
import torch
from scipy import stats

from nrr_torch.kernels.choose import open_kernels
from nrr_torch.kernels.protocol import BlockLadder, Groups
from nrr_torch.kernels.rotations import plane_rounds
from tests.kernels.cases import Case, Size, assert_close, dense
from tests.kernels.devices import needs_gpu, needs_interpreter

# A case serves only for its random numbers and its device.
ANY_SIZE = Size(1, 2, 1, 3, 3, 1)

pytestmark = pytest.mark.parametrize(
    ("backend", "device"),
    [
        ("torch", "cpu"),
        ("numba", "cpu"),
        pytest.param("triton", "cpu", marks=needs_interpreter),
        pytest.param("torch", "cuda", marks=needs_gpu),
        pytest.param("triton", "cuda", marks=needs_gpu),
    ],
)


@pytest.fixture
def kernels(backend, device):
    with open_kernels(backend, torch.device(device), 2 if backend == "numba" else 1) as opened:
        yield opened


# At a precision of 1e-4 the groups' effects take up nearly all that the level's column says.
@pytest.mark.slow
@pytest.mark.parametrize(("terms", "items", "scale"), [(1, 1, 1), (4, 19, 1), (1, 33, 1e-4)])
def test_groups_are_summed_and_their_effects_integrated_out(kernels, device, terms, items, scale):
    case, group = Case(ANY_SIZE, device), np.array([2, 0, 1, 2, 3, 0, 2, 2, 1])
    groups = Groups.numbered(torch.tensor(group), torch.device(device))
    weight, linear = np.exp(case.normal(2, items, 9)), case.normal(2, items, 9)
    # A subject who was not observed, and a group with no other.
    weight[..., 3:5] = linear[..., 3:5] = 0
    features = np.vstack([np.ones(9), case.normal(terms - 1, 9)])
    prior, members = np.exp(case.normal(2, items)) * scale, np.eye(4)[group].T
    sums = case.tensor(weight).mT, case.tensor(linear).mT
    assert_close(kernels.sum_groups(sums[1], groups), members @ linear.mT)
    square, side = kernels.collapse(sums, case.tensor(features), groups, case.tensor(prior))
    # The Schur complement in the joint precision of both kinds of effect.
    both = np.vstack([features, members])
    joint, pulls = np.einsum("cli,ji,ki->cljk", weight, both, both), linear @ both.T
    theirs = joint[..., terms:, terms:] + prior[..., None, None] * np.eye(4)
    shares = joint[..., :terms, terms:] @ np.linalg.inv(theirs)
    expected = joint[..., :terms, :terms] - shares @ joint[..., terms:, :terms]
    assert_close(square.movedim(-1, 1) / scale, expected / scale, 1e-4)
    expected = pulls[..., :terms] - (shares @ pulls[..., terms:, None])[..., 0]
    assert_close(side.mT, expected)


@pytest.mark.parametrize("cells", [2, 19])
def test_each_block_is_drawn_given_those_before_it(kernels, device, cells):
    case, relax = Case(ANY_SIZE, device), -0.8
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


@pytest.mark.parametrize("size", [(1, 1, 1), (5, 3, 37), (7, 35, 3), (6, 16, 16), (3, 50, 17)])
@pytest.mark.parametrize("batches", [((3,), (3,)), ((), (3,)), ((3,), ())])
def test_matmul(kernels, device, size, batches):
    (m, k, n), case = size, Case(ANY_SIZE, device)
    left, right = case.normal(*batches[0], m, k), case.normal(*batches[1], n, k)
    product = kernels.matmul(case.tensor(left), case.tensor(right).mT)
    assert_close(product, left @ right.swapaxes(-1, -2))


@pytest.mark.parametrize(("size", "sides", "batch"), [(1, 1, 1), (3, 5, 19), (24, 2, 16)])
def test_gaussian_draws_and_whitening(kernels, device, size, sides, batch):
    case = Case(ANY_SIZE, device)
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


def test_a_precision_that_is_not_positive_spoils_its_own_system_only(kernels, device):
    precision = torch.eye(2, device=device)[None, :, :, None].repeat(1, 1, 1, 3)
    precision[0, 0, 1, 1] = precision[0, 1, 0, 1] = 2
    ones = torch.ones(1, 2, 1, 3, device=device)
    drawn = kernels.draw_gaussian(precision, ones, ones)
    assert drawn[..., 1].isnan().all()
    assert (drawn[..., [0, 2]] == 2).all()


def rotated(kernels, case, rows, target):
    chains, _, rank, subjects = rows.shape
    noise = case.tensor(case.normal(chains, rank**2, subjects))
    uniform = case.tensor(case.rng.random((chains, 1 + rank * (rank - 1) // 2, subjects)))
    rounds = plane_rounds(rank, torch.device(case.device))
    return kernels.draw_rotated(rows, case.tensor(target), rounds, noise, uniform)


@pytest.mark.slow
@pytest.mark.parametrize(("rank", "strength"), [(1, 1), (3, 0), (3, 1), (6, 1), (6, 1e4)])
def test_a_rotation_keeps_every_product_of_a_subjects_rows(kernels, device, rank, strength):
    case = Case(ANY_SIZE, device)
    rows, target = case.normal(2, 2, 7, rank, 19)
    moved = rotated(kernels, case, case.tensor(rows), target * strength)
    assert np.abs(dense(moved) - rows).max() > 1
    products = torch.einsum("cvri,curi->cvui", moved, moved)
    assert_close(products, np.einsum("cvri,curi->cvui", rows, rows))


def test_rotations_reach_their_law_from_the_wrong_reflection(kernels, device):
    """Against uniform orthogonal matrices, weighted. False alarms: under 1e-5."""
    case, count = Case(ANY_SIZE, device), 4000
    target = np.array([[1.5, 0.5, 0], [-0.5, 1, 0.3], [0.2, 0, 0.6]])
    rows = case.tensor(np.tile(np.diag([1.0, 1, -1])[None, ..., None], count))
    for _ in range(20):
        rows = rotated(kernels, case, rows, np.tile(target[None, ..., None], count))
    uniform = stats.ortho_group.rvs(3, 100_000, random_state=0)
    found, values = (
        np.c_[x.reshape(-1, 9), np.linalg.det(x), (x * target).sum((1, 2))]
        for x in (dense(rows)[0].transpose(2, 0, 1), uniform)
    )
    weights = np.exp(values[:, -1]) / np.exp(values[:, -1]).sum()
    error = np.sqrt(found.var(0) / count + weights**2 @ (values - weights @ values) ** 2)
    assert (np.abs(found.mean(0) - weights @ values) < 5 * error).all()
