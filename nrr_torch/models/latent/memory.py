"""The memory that a latent model's chains take."""

from typing import NamedTuple

from nrr_torch.design.problem import Problem
from nrr_torch.models.latent.constants import principal_count
from nrr_torch.models.protocol import Footprint


class _Bytes(NamedTuple):
    """What the kernels hold at the peak of a sweep."""

    shared: int  # for all the chains together
    chain: int  # for each chain that is being moved


_FLOAT = 4  # bytes
_FUSED_BACKENDS = ("numba", "triton")

# Bytes for each edge of each subject. Numba holds little but the augmentation, and Triton each
# edge's residual too. Plain torch draws Polya-Gamma variables in pieces on a CPU, but all at once
# on a GPU, and works on weighted edges in float64.
_NUMBA = _Bytes(shared=12, chain=5)
_TRITON = {"binary": _Bytes(12, 8), "continuous": _Bytes(16, 8), "count": _Bytes(16, 12)}
_EAGER_BINARY_ON_CPU = _Bytes(20, 28)
_EAGER_BINARY_ON_GPU = _Bytes(20, 44)
_EAGER_WEIGHTED = {"continuous": _Bytes(28, 40), "count": _Bytes(28, 88)}

# Groups add each edge's own sums. Plain torch also holds, in float64, four arrays with a number
# for each term of each pair of each group.
_FUSED_EDGE_SUMS = 12
_EAGER_EDGE_SUMS = 24
_EAGER_GROUP_TERM = 32

# A sweep's temporaries, in copies of:
_WORKING_STATES = 8  # one state, but for its groups' effects on the edges
_WORKING_GROUP_EDGES = 4  # those effects
_WORKING_MATRICES = 3  # each pair's precision matrix of its terms


def footprint(problem: Problem, calibrated: bool) -> Footprint:
    """The bytes of a draw, of a state and of a sweep. The state's small fields are left out."""
    settings = problem.settings
    draw = _FLOAT * _numbers_in_draw(problem, calibrated)
    state = draw + _FLOAT * _numbers_of_subjects(problem, calibrated)
    kernels = _kernel_bytes(problem, calibrated)
    group_edges = _FLOAT * _group_count(problem) * len(problem.blocks.cell)
    temporaries = _WORKING_STATES * (state - group_edges) + _WORKING_GROUP_EDGES * group_edges

    advice = ""
    if settings.device == "cpu" and settings.backend not in _FUSED_BACKENDS:
        advice = "use the numba backend, which needs less"
    elif group_edges and settings.chains > 1:
        advice = "lower chains, since each holds every group's edges"
    return Footprint(
        draw=draw,
        state=state,
        shared=kernels.shared,
        chain=kernels.chain + temporaries,
        advice=advice,
    )


def _group_count(problem: Problem) -> int:
    group = problem.layout.group
    return 0 if group is None else int(group.max()) + 1


def _terms_per_pair(problem: Problem, calibrated: bool) -> int:
    """How many coefficients each pair has: Z, and any b."""
    return 1 + len(problem.design.functions) if calibrated else 1


def _numbers_in_draw(problem: Problem, calibrated: bool) -> int:
    """The size of what is kept of one chain's draw."""
    rank = problem.settings.rank or 1
    dictionary = problem.settings.dictionary or 1
    nodes = problem.layout.nodes
    per_pair = _terms_per_pair(problem, calibrated)
    if problem.family.weighted:
        per_pair += 2 if _group_count(problem) else 1  # precisions: of the noise, and of any e

    numbers = per_pair * len(problem.blocks.cell)
    numbers += nodes * dictionary  # G
    numbers += dictionary * rank * len(problem.design.functions)  # w
    if calibrated:
        numbers += nodes * rank  # M
        numbers += dictionary * rank * principal_count(problem.family, dictionary * rank)  # U
    return numbers


def _numbers_of_subjects(problem: Problem, calibrated: bool) -> int:
    """The size of the rest of one chain's state: the subjects' and the groups' own terms."""
    rank = problem.settings.rank or 1
    dictionary = problem.settings.dictionary or 1
    nodes = problem.layout.nodes
    per_subject = nodes * rank  # Y
    if calibrated:
        per_subject += dictionary * rank  # W
        per_subject += problem.blocks.members.shape[1]  # u
        per_subject += principal_count(problem.family, dictionary * rank)  # h
    per_group = (nodes + dictionary) * rank + len(problem.blocks.cell)
    return len(problem.cohort) * per_subject + _group_count(problem) * per_group


def _bytes_per_edge(problem: Problem) -> _Bytes:
    settings = problem.settings
    kind = "binary"
    if problem.family.weighted:
        kind = "count" if problem.family.counted else "continuous"
    if settings.backend == "numba":
        return _NUMBA
    if settings.backend == "triton":
        return _TRITON[kind]
    if kind != "binary":
        return _EAGER_WEIGHTED[kind]
    return _EAGER_BINARY_ON_CPU if settings.device == "cpu" else _EAGER_BINARY_ON_GPU


def _kernel_bytes(problem: Problem, calibrated: bool) -> _Bytes:
    pairs = len(problem.blocks.cell)
    edges = len(problem.cohort) * pairs
    terms = _terms_per_pair(problem, calibrated)
    groups = _group_count(problem)
    per_edge = _bytes_per_edge(problem)

    chain = per_edge.chain * edges + _WORKING_MATRICES * _FLOAT * terms**2 * pairs
    if groups and problem.settings.backend in _FUSED_BACKENDS:
        chain += _FUSED_EDGE_SUMS * edges
    elif groups:
        chain += _EAGER_EDGE_SUMS * edges + _EAGER_GROUP_TERM * terms * groups * pairs
    return _Bytes(shared=per_edge.shared * edges, chain=chain)
