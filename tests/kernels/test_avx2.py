"""The Numba kernels as they are compiled for a processor without AVX-512.

Two things differ there: how `store_chosen` packs a vector, and how `draw_rows` divides its sums
among the registers. Numba chooses its processor once, so those run in another process, which this
file is the program of.
"""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from numba.core.codegen import get_host_cpu_features

from nrr_torch.kernels.numba import edges, values
from nrr_torch.kernels.numba.backend import NumbaKernels
from nrr_torch.kernels.numba.compiling import kernel
from nrr_torch.kernels.numba.tracing import span
from nrr_torch.kernels.numba.values import LANES, index
from tests.kernels.cases import Case, Size

HASWELL = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+popcnt"}
# At rank 5, a row's sums take two passes with AVX2's registers, and one with those of AVX-512.
SIZE = Size(chains=2, regions=37, rank=5, subjects=33, features=1, cells=3)
# Every choice of lanes  [2^16, LANES]
MASKS = (np.arange(2**LANES)[:, None] >> np.arange(LANES)) & 1

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not {"+avx2", "+fma"} <= set(get_host_cpu_features().split(",")),
        reason="This processor cannot run AVX2",
    ),
]


@kernel
def _store_chosen(given, masks, out):
    for row in span(masks.shape[0]):
        out.part(row).store_chosen(given.load(), masks.load(row) > 0, index(0))


def packed_lanes():
    """For each mask, what `store_chosen` leaves of the vector 0, 1, 2, ..."""
    out = np.zeros(MASKS.shape, np.float32)
    _store_chosen(np.arange(LANES, dtype=np.float32), MASKS.astype(np.int32), out)
    return {"packed": out}


def case_and_prior():
    """Random edges, and the rows' prior mean, prior precision and noise."""
    case = Case(SIZE, "cpu")
    mean, noise = case.normal(2, *case.rows.shape)
    precision = 1 + np.abs(case.normal(SIZE.chains, SIZE.regions))
    return case, [case.tensor(part) for part in (mean, precision, noise)]


def weights_and_rows():
    case, prior = case_and_prior()
    kernels = NumbaKernels(1)
    kernels.observe(torch.tensor(case.signs, dtype=torch.int8))
    augmented = kernels.augment(case.predictor, kernels.stream(0, range(SIZE.chains), 1))
    rows = kernels.draw_rows(augmented, case.predictor, *prior, 0.0)
    return {"weights": kernels.unpack(augmented)[0].numpy(), "rows": rows.numpy()}


def assembly():
    """The machine code of the kernels that this process has compiled."""
    compiled = (_store_chosen, edges.draw_weights, edges.draw_rows)
    return "\n".join(code for each in compiled for code in each.inspect_asm().values())


def run_elsewhere(folder, variables, *jobs):
    """The results of some functions of this file, in a process with an empty cache."""
    environment = os.environ | variables | {"NUMBA_CACHE_DIR": str(folder)}
    command = [sys.executable, "-m", __name__, folder / "results.npz", *(x.__name__ for x in jobs)]
    subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], check=True)
    return dict(np.load(folder / "results.npz"))


@pytest.fixture(scope="module")
def on_haswell(tmp_path_factory):
    folder = tmp_path_factory.mktemp("haswell")
    return run_elsewhere(folder, HASWELL, packed_lanes, weights_and_rows)


def assert_packed(packed):
    chosen_first = np.argsort(1 - MASKS, axis=1, kind="stable")
    in_use = np.arange(LANES) < MASKS.sum(1, keepdims=True)
    np.testing.assert_array_equal(packed[in_use], chosen_first[in_use])


def test_the_code_is_that_for_avx2(on_haswell):
    code = str(on_haswell["assembly"])
    assert not on_haswell["wide"]
    assert "ymm" in code and "vfmadd" in code
    assert "zmm" not in code and "vcompress" not in code


def test_every_choice_of_lanes_is_packed_in_order(on_haswell):
    assert_packed(on_haswell["packed"])


def test_rejected_polya_gamma_draws_are_made_again_for_their_own_edges(on_haswell):
    """The mean of PG(1, psi) is tanh(psi / 2) / 2 psi. False alarms: under 1e-6."""
    case, _ = case_and_prior()
    seen = case.signs != 0
    weights = on_haswell["weights"]
    assert (weights[:, ~seen] == 0).all() and (weights[:, seen] > 0).all()
    tilts = case.values[:, seen]
    ratios = weights[:, seen] * 2 * tilts / np.tanh(tilts / 2)
    # Most rejections come at small tilts.
    for part in (ratios[np.abs(tilts) < 1], ratios[np.abs(tilts) >= 1]):
        assert abs(part.mean() - 1) < 5.5 * part.std() / np.sqrt(part.size)


def test_each_row_is_drawn_from_its_conditional(on_haswell):
    """By a dense float64 solve, given the kernel's own earlier rows."""
    case, prior = case_and_prior()
    mean, precision, noise = (part.double().numpy() for part in prior)
    weights = on_haswell["weights"].astype(float)
    drawn = on_haswell["rows"].astype(float)
    residuals = case.signs / 2 - weights * (case.pair_term + case.cell_term)
    rows = case.rows.copy()
    for node in range(SIZE.regions):
        pairs = [pair for pair, ends in enumerate(case.ends) if node in ends]
        others = rows[:, [sum(case.ends[pair]) - node for pair in pairs]]
        square = np.einsum("cli,clri,clsi->cirs", weights[:, pairs], others, others)
        square += precision[:, node, None, None, None] * np.eye(SIZE.rank)
        side = np.einsum("cli,clri->cir", residuals[:, pairs], others)
        side += precision[:, node, None, None] * mean[:, node].mT
        centre = np.linalg.solve(square, side[..., None])
        spread = np.linalg.solve(np.linalg.cholesky(square).mT, noise[:, node].mT[..., None])
        np.testing.assert_allclose(drawn[:, node].mT, (centre + spread)[..., 0], 1e-4, 1e-4)
        rows[:, node] = drawn[:, node]


@pytest.mark.skipif(not values.WIDE, reason="This processor has no AVX-512 to compare with")
def test_avx2_and_avx512_give_the_same_bits(on_haswell):
    for name, here in weights_and_rows().items():
        np.testing.assert_array_equal(on_haswell[name], here, err_msg=name)


def test_numbas_switch_that_turns_avx_off_is_obeyed(tmp_path):
    assert_packed(run_elsewhere(tmp_path, {"NUMBA_ENABLE_AVX": "0"}, packed_lanes)["packed"])


if __name__ == "__main__":
    path, *names = sys.argv[1:]
    results = {}
    for name in names:
        results |= globals()[name]()
    np.savez(path, wide=values.WIDE, assembly=assembly(), **results)
