"""Cholesky's method, unrolled, with one small system in each lane."""

from nrr_torch.kernels.numba.values import Value, dot

# The lower triangle by (row, column). A factor holds the reciprocals of its diagonal.
Triangle = dict[tuple[int, int], Value]


def triangle(size: int) -> list[tuple[int, int]]:
    """The (row, column) of each entry of a lower triangle, row by row."""
    return [(row, column) for row in range(size) for column in range(row + 1)]


def factorise(square: Triangle, size: int) -> Triangle:
    """The L for which L L' is `square`."""
    factor: Triangle = {}
    for r, s in triangle(size):
        minus_row = [-factor[r, k] for k in range(s)]
        other_row = [factor[s, k] for k in range(s)]
        rest = dot(minus_row, other_row, square[r, s])
        factor[r, s] = 1.0 / rest.sqrt() if r == s else rest * factor[s, s]
    return factor


def solve_lower(factor: Triangle, side: list[Value]) -> list[Value]:
    """L^-1 side"""
    solved: list[Value] = []
    for r in range(len(side)):
        minus_row = [-factor[r, k] for k in range(r)]
        solved.append(dot(minus_row, solved, side[r]) * factor[r, r])
    return solved


def solve_upper(factor: Triangle, side: list[Value]) -> list[Value]:
    """L'^-1 side"""
    solved: list[Value] = []
    for r in reversed(range(len(side))):
        minus_column = [-factor[k, r] for k in range(r + 1, len(side))]
        solved.insert(0, dot(minus_column, solved, side[r]) * factor[r, r])
    return solved
