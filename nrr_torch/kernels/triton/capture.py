"""Work as CUDA graphs, so that the host makes one call where it would make hundreds."""

from collections.abc import Sequence

import torch

from nrr_torch.kernels.protocol import Work


def capture(works: Sequence[Work], device: torch.device) -> list[Work]:
    """For each piece of work, a function that replays it. They share one pool of memory."""
    replays: list[Work] = []
    with torch.cuda.device(device):
        stream = torch.cuda.Stream()
        pool = torch.cuda.graph_pool_handle()
        stream.wait_stream(torch.cuda.current_stream())
        # This also puts the current stream back, which a capture that fails does not.
        with torch.cuda.stream(stream):
            # The libraries set up each new stream at first use, which cannot be captured.
            for work in works:
                work()
            for work in works:
                graph = torch.cuda.CUDAGraph()
                # Another thread, such as one that writes a checkpoint, may be using the device.
                with torch.cuda.graph(graph, pool, stream, capture_error_mode="thread_local"):
                    work()
                replays.append(graph.replay)
        torch.cuda.current_stream().wait_stream(stream)
    return replays
