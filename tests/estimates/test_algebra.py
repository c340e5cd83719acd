import pytest
import torch

from nrr_torch.estimates import algebra
from nrr_torch.estimates.algebra import side_by_side


@pytest.mark.parametrize("layout", ["rows", "columns", "gaps"])
def test_a_large_product_is_the_float64_one(layout):
    rng = torch.Generator().manual_seed(0)
    left = torch.randn(3, 70, 90, generator=rng)
    wide = torch.randn(90, 400, generator=rng)
    right = {"rows": wide, "columns": wide.T.contiguous().T, "gaps": wide[:, 7:307]}[layout]
    expected = left.double() @ right.double()
    torch.testing.assert_close(algebra.product(left, right).double(), expected, atol=1e-4, rtol=0)


def test_inner_products_are_the_same_in_any_pieces(monkeypatch):
    table = torch.randn(9, 50, generator=torch.Generator().manual_seed(0))
    monkeypatch.setattr(algebra, "PIECE", 9 * 7)
    found = algebra.inner_products(table, algebra.HOST, slice(None, None, 2))
    torch.testing.assert_close(found, table @ table[::2].T)


def test_parts_side_by_side_are_their_concatenation():
    table = torch.arange(14.0).view(2, 7)
    assert side_by_side(iter(table.split(3, 1)), 7).equal(table)
