"""The memory that a fit will take, and how many chains can therefore be moved at once.

That number of chains is called a piece. If it is less than all of them, the pieces take turns.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch

from nrr_torch.chains.recorder import SNAPSHOT_BYTES
from nrr_torch.chains.rows import LARGE
from nrr_torch.chains.turns import ran_out
from nrr_torch.design.problem import Problem
from nrr_torch.design.settings import Settings
from nrr_torch.errors import NrrError, warn
from nrr_torch.models import find_model, model_of
from nrr_torch.run import available_memory

# On the host, for each edge of each subject: the fitted one, and the copies that analyses make.
_HOST_BYTES_PER_EDGE = 20
# The states that are held on the device, in copies of one state.
_HELD_STATES = 4
# Those that CUDA graphs add for each chain of a batch: their buffer, and the result's copy.
_GRAPH_STATES = 2
# Compiled code, and the pieces in which draws are analysed.
_FIXED_BYTES = 2**27
_FEWER_WORKERS = "raise threads, so that there are fewer workers"


@dataclass(frozen=True)
class Need:
    """The bytes that a fit needs, beyond the cohort itself."""

    host: int  # for the draws and their analysis, wherever the chains run
    shared: int  # on the chains' device, however many are moved at once
    chain: int  # there too, for each chain that is being moved
    state: int  # one state of one chain, which the figures above count several times


def estimate(problem: Problem, draws: int) -> Need:
    """What a fit needs if each chain holds so many draws."""
    model = model_of(problem)
    footprint = model.footprint()
    chains = problem.settings.chains
    pairs = len(problem.blocks.cell)
    all_draws = chains * draws

    edges = _HOST_BYTES_PER_EDGE * len(problem.cohort) * pairs
    # Draws beyond LARGE stay on disk.
    kept_draws = min(all_draws * footprint.draw, LARGE)
    effects = 4 * all_draws * pairs  # float32
    snapshots = 0
    if model.keeps_snapshots:
        within_limit = min(SNAPSHOT_BYTES, all_draws * footprint.state)
        snapshots = max(within_limit, 3 * chains * footprint.state)

    for_each_chain = footprint.chain
    if problem.settings.backend == "triton":
        for_each_chain += _GRAPH_STATES * footprint.state
    return Need(
        host=_FIXED_BYTES + edges + 3 * kept_draws + 2 * snapshots + effects,
        shared=footprint.shared + _HELD_STATES * chains * footprint.state,
        chain=for_each_chain,
        state=footprint.state,
    )


def _in_units(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size >= 2**30 else f"{size / 2**20:,.0f} MiB"


def _refusal(problem: Problem, needed: float, free: float, place: str, advice: str) -> NrrError:
    """The error for a fit that is too large. `advice` is a further way out, or empty."""
    cohort = problem.cohort
    further_way = f"{advice}, or " if advice else ""
    return NrrError(
        f"A fit of {len(cohort):,} subjects and {len(cohort.regions):,} regions needs about "
        f"{_in_units(needed)} of memory on {place}, but {_in_units(free)} is free. Ask for more "
        f"memory, or {further_way}fit fewer subjects or regions."
    )


def check_host(problem: Problem, draws: int, more: int = 0) -> float:
    """Refuse a fit that the host cannot hold, with `more` bytes besides. Gives what is left."""
    needed = estimate(problem, draws).host + more
    free = available_memory.on_host()
    if needed <= free:
        return free - needed
    if estimate(problem, draws=1).host + more <= free:
        advice = f"lower draws (now up to {draws:,}; raise thin instead) or chains"
    else:
        advice = model_of(problem).footprint().advice
    raise _refusal(problem, needed, free, "this machine", advice)


def check_learning(problem: Problem) -> None:
    """Refuse a fit whose GPU cannot hold what the model needs before it samples."""
    if problem.device.type != "cuda":
        return
    needed = model_of(problem).footprint().learning
    free = available_memory.on_device(problem.device)
    if needed > free:
        raise _refusal(problem, needed, free, problem.settings.device, "use device cpu")


def check_worker(problem: Problem, draws: int, free: float) -> None:
    """Refuse a whole fit on a worker that has only `free` bytes of its machine's memory."""
    need = estimate(problem, draws)
    needed = need.host
    if problem.settings.device == "cpu":
        needed += need.shared + problem.settings.chains * need.chain
    if needed > free:
        raise _refusal(problem, needed, free, "each worker", _FEWER_WORKERS)


def fitting_on_device(problem: Problem, free: float) -> int:
    """How many chains a GPU or a worker can move at once in `free` bytes. None is an error."""
    need = estimate(problem, draws=1)
    for_one_chain = need.shared + need.chain
    if for_one_chain > free:
        on_cpu = problem.settings.device == "cpu"
        place = "each worker" if on_cpu else problem.settings.device
        advice = _FEWER_WORKERS if on_cpu else "use device cpu"
        place += ", even for one chain at a time"
        raise _refusal(problem, for_one_chain, free, place, advice)
    return int(min((free - need.shared) / need.chain, problem.settings.chains))


def chains_at_once(problem: Problem, draws: int, wish: int | None = None) -> int:
    """How many chains this process moves at once: `wish`, or all, if memory allows."""
    settings = problem.settings
    device = torch.device(settings.device)
    if device.type == "cpu":
        need = estimate(problem, draws)
        left_after_one_chain = check_host(problem, draws, need.shared + need.chain)
        most = 1 + left_after_one_chain / need.chain
    else:
        check_host(problem, draws)
        most = fitting_on_device(problem, available_memory.on_device(device))
    return choose_piece(settings, wish or settings.chains, most)


def choose_piece(settings: Settings, wish: int, most: float) -> int:
    """`wish` if it is within `most`, or else the largest divisor of the chains that is."""
    if wish <= most:
        return wish
    # Equal pieces can share their buffers.
    piece = max(size for size in range(1, int(most) + 1) if settings.chains % size == 0)
    caution = _caution_about_draws(settings)
    if caution:
        warn(
            f"Memory allows only {piece} of the {settings.chains} chains to move at a time."
            + caution
        )
    return piece


def _caution_about_draws(settings: Settings) -> str:
    """A sentence to add to a warning, if the size of a piece changes the draws."""
    if find_model(settings.model).invariant(settings):
        return ""
    return (
        f" For this model on the {settings.backend} backend, the draws that a seed gives depend on "
        "that number."
    )


def warn_of_smaller(settings: Settings, piece: int) -> None:
    """Say that memory ran out in spite of the estimate, so that the pieces are now smaller."""
    warn(
        f"Memory ran out on {settings.device}. No draw is lost, and the chains now move {piece} at "
        f"a time.{_caution_about_draws(settings)}"
    )


@contextmanager
def naming_a_shortage(settings: Settings) -> Iterator[None]:
    """Turn a shortage of memory that smaller pieces did not cure into a message."""
    try:
        yield
    except Exception as error:
        if not ran_out(error):
            raise
        raise NrrError(
            f"Memory ran out in a fit on {settings.device}. Free some, ask for more, or fit fewer "
            "subjects or regions. `nrr resume RUN` goes on from any checkpoint."
        ) from error
