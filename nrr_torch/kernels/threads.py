"""Many small pieces of torch work on all cores. Torch's own threads gain little on such pieces."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

Piece = TypeVar("Piece")
Result = TypeVar("Result")
# Past so many, threads only wait for Python's lock.
_MOST_THREADS = 4


def in_threads(work: Callable[[Piece], Result], pieces: Iterable[Piece]) -> Iterator[Result]:
    """`map`, on as many threads as torch has, while torch itself keeps to one in each.

    Only a few results are made ahead of their use.
    """
    threads = torch.get_num_threads()
    if threads == 1:
        yield from map(work, pieces)
        return
    workers = min(threads, _MOST_THREADS)
    pending: deque[Future[Result]] = deque()
    torch.set_num_threads(1)
    try:
        with ThreadPoolExecutor(workers, "nrr") as pool:
            for piece in pieces:
                pending.append(pool.submit(work, piece))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
    finally:
        # After an error this can come late, when the caller has put back a count of its own.
        if torch.get_num_threads() == 1:
            torch.set_num_threads(threads)
