"""The memory that a fit will take, and how many chains can therefore be moved at once."""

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

# Bytes on the host for each edge: the fitted ones, and the copies that analyses make.
_HOST_EDGE = 20
# The states that are held on the device, in copies of one state.
_HELD_STATES = 4
# Those that CUDA graphs add for each chain of a batch: their buffer, and the result's copy.
_GRAPH_STATES = 2
# Compiled code, any tapes' memory, and the pieces in which draws are analysed.
_FIXED = 2**27
_FEWER_WORKERS = "raise threads, so that there are fewer workers, or "


@dataclass(frozen=True)
class Need:
    """Bytes, beyond the cohort itself."""

    host: int  # for the draws and their analysis, wherever the chains run
    shared: int  # on the chains' device, however many are moved at once
    chain: int  # there too, for each chain that is being moved
    state: int  # one state of one chain, which the figures above count several times


def estimate(problem: Problem, draws: int) -> Need:
    chains, pairs, model = problem.settings.chains, len(problem.blocks.cell), model_of(problem)
    (draw, state, shared, each, _), kept = model.footprint(), chains * draws
    snapshots = max(min(SNAPSHOT_BYTES, kept * state), 3 * chains * state) * model.keeps_snapshots
    edges, effects = _HOST_EDGE * len(problem.cohort) * pairs, 4 * kept * pairs
    host = _FIXED + edges + 3 * min(kept * draw, LARGE) + 2 * snapshots + effects
    each += _GRAPH_STATES * state * (problem.settings.backend == "triton")
    return Need(host, shared + _HELD_STATES * chains * state, each, state)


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
    needed, free = estimate(problem, draws).host + more, available_memory.on_host()
    if needed > free:
        hint = ""
        if estimate(problem, 1).host + more <= free:
            hint = f"lower draws (now up to {draws:,}; raise thin instead) or chains, or "
        elif advice := model_of(problem).footprint().advice:
            hint = f"{advice}, or "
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
    return int(min((free - need.shared) / need.chain, problem.settings.chains))


def chains_at_once(problem: Problem, draws: int, wish: int | None = None) -> int:
    """How many chains this process moves at once: `wish`, or all, if memory allows."""
    settings, need = problem.settings, estimate(problem, draws)
    device, wish = torch.device(settings.device), wish or settings.chains
    if device.type == "cpu":
        most = 1 + check_host(problem, draws, need.shared + need.chain) / need.chain
    else:
        check_host(problem, draws)
        most = fitting_on_device(problem, available_memory.on_device(device))
    return choose_piece(settings, wish, most)


def choose_piece(settings: Settings, wish: int, most: float) -> int:
    if wish <= most:
        return wish
    # Equal pieces can share their buffers.
    piece = max(size for size in range(1, int(most) + 1) if settings.chains % size == 0)
    if caution := _caution(settings):
        warn(
            f"Memory allows only {piece} of the {settings.chains} chains to move at a time."
            + caution
        )
    return piece


def _caution(settings: Settings) -> str:
    return (
        f" For this model on the {settings.backend} backend, the draws that a seed gives depend on "
        "that number."
    ) * (not find_model(settings.model).invariant(settings))


def warn_of_smaller(settings: Settings, piece: int) -> None:
    warn(
        f"Memory ran out on {settings.device}. No draw is lost, and the chains now move {piece} at "
        f"a time.{_caution(settings)}"
    )


@contextmanager
def naming_a_shortage(settings: Settings) -> Iterator[None]:
    """For what smaller batches did not cure."""
    try:
        yield
    except Exception as error:
        if not ran_out(error):
            raise
        raise NrrError(
            f"Memory ran out in a fit on {settings.device}. Free some, ask for more, or fit fewer "
            "subjects or regions. `nrr resume RUN` goes on from any checkpoint."
        ) from error
