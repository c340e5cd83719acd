"""The memory that a fit will take, and how many chains can therefore be moved at once."""

import warnings
from dataclasses import dataclass

import torch

from nrr_torch.analysis import room
from nrr_torch.analysis.problem import Problem
from nrr_torch.errors import NrrError, NrrWarning
from nrr_torch.model.settings import Settings
from nrr_torch.sampler.recorder import SNAPSHOT_BYTES
from nrr_torch.sampler.rows import LARGE

# Bytes for each edge of each subject, at the peak of a sweep: those that all chains share, and
# those of each chain that is being moved. Fused kernels hold little but a chain's weights.
# Plain torch draws the weights in pieces on a CPU, but all at once on a GPU.
_FUSED, _EAGER_CPU, _EAGER_GPU = (12, 5), (20, 28), (20, 44)
_FUSED_BACKENDS = ("numba", "triton")
# The same on the host, for the fitted edges and for the copies of the edges that analyses make.
_HOST_EDGE = 20
# A sweep's temporaries, and the states that are held, in copies of one state.
_WORKING_STATES, _HELD_STATES = 8, 4
# Compiled code, and the pieces in which draws are analysed.
_FIXED = 2**27
_FEWER_WORKERS = "raise threads, so that there are fewer workers, or "


@dataclass(frozen=True)
class Need:
    """Bytes, beyond the cohort itself."""

    host: int  # for the draws and their analysis, wherever the chains run
    shared: int  # on the chains' device, however many are moved at once
    chain: int  # there too, for each chain that is being moved


def estimate(problem: Problem, draws: int) -> Need:
    settings = problem.settings
    subjects, regions = len(problem.cohort), len(problem.cohort.regions)
    pairs, rank, columns = len(problem.blocks.cell), settings.rank or 1, settings.dictionary or 1
    # The default model has several coefficients for each pair.
    draw = 4 * (pairs * (1 if settings.model == "paper" else 6) + regions * (rank + columns))
    state = draw + 4 * subjects * rank * (regions + columns)
    eager = _EAGER_CPU if settings.device == "cpu" else _EAGER_GPU
    shared, each = _FUSED if settings.backend in _FUSED_BACKENDS else eager
    edges, kept = subjects * pairs, settings.chains * draws
    snapshots = max(min(SNAPSHOT_BYTES, kept * state), 3 * settings.chains * state)
    effects = 4 * kept * pairs
    return Need(
        host=_FIXED + _HOST_EDGE * edges + 3 * min(kept * draw, LARGE) + 2 * snapshots + effects,
        shared=shared * edges + _HELD_STATES * settings.chains * state,
        chain=each * edges + _WORKING_STATES * state,
    )


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"


def _refusal(problem: Problem, needed: float, free: float, place: str, hint: str) -> NrrError:
    cohort = problem.cohort
    return NrrError(
        f"A fit of {len(cohort):,} subjects and {len(cohort.regions):,} regions needs about "
        f"{_size(needed)} of memory on {place}, but {_size(free)} is free. Ask for more memory, "
        f"or {hint}fit fewer subjects or regions."
    )


def check_host(problem: Problem, draws: int, more: int = 0) -> float:
    """Refuse a fit that the host cannot hold, with `more` bytes besides. Gives what is left."""
    needed, free = estimate(problem, draws).host + more, room.host_room()
    if needed > free:
        hint = ""
        if estimate(problem, 1).host + more <= free:
            hint = f"lower draws (now up to {draws:,}; raise thin instead) or chains, or "
        elif problem.settings.device == "cpu" and problem.settings.backend not in _FUSED_BACKENDS:
            hint = "use the numba backend, which needs less, or "
        raise _refusal(problem, needed, free, "this machine", hint)
    return free - needed


def check_worker(problem: Problem, draws: int, free: float) -> None:
    """Refuse a whole fit on a worker that has so many bytes of its machine's memory."""
    need, settings = estimate(problem, draws), problem.settings
    needed = need.host + (need.shared + settings.chains * need.chain) * (settings.device == "cpu")
    if needed > free:
        raise _refusal(problem, needed, free, "each worker", _FEWER_WORKERS)


def fitting_on_device(problem: Problem, free: float) -> int:
    """How many chains can be moved at once in so many bytes. Not even one is an error."""
    need = estimate(problem, 1)
    if need.shared + need.chain > free:
        place, hint = problem.settings.device, "use device cpu, or "
        if place == "cpu":
            place, hint = "each worker", _FEWER_WORKERS
        place += ", even for one chain at a time"
        raise _refusal(problem, need.shared + need.chain, free, place, hint)
    return int(min((free - need.shared) // need.chain, problem.settings.chains))


def chains_at_once(problem: Problem, draws: int, wish: int | None = None) -> int:
    """How many chains this process moves at once: `wish`, or all, if memory allows."""
    settings, need = problem.settings, estimate(problem, draws)
    device, wish = torch.device(settings.device), wish or settings.chains
    if device.type == "cpu":
        most = 1 + check_host(problem, draws, need.shared + need.chain) / need.chain
    else:
        check_host(problem, draws)
        most = fitting_on_device(problem, room.device_room(device))
    return settle_piece(settings, wish, most)


def settle_piece(settings: Settings, wish: int, most: float) -> int:
    if wish <= most:
        return wish
    # Equal pieces can share their buffers.
    piece = max(size for size in range(1, int(most) + 1) if settings.chains % size == 0)
    if settings.backend != "numba":
        warnings.warn(
            f"Memory allows only {piece} of the {settings.chains} chains to move at a time. On the "
            f"{settings.backend} backend, the draws that a seed gives depend on that number.",
            NrrWarning,
            stacklevel=2,
        )
    return piece
