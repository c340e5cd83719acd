"""Work as CUDA graphs, so that the host makes one call where it would make hundreds."""

from collections.abc import Sequence

import torch

from nrr_torch.kernels.protocol import Work


def capture(works: Sequence[Work], device: torch.device) -> list[Work]:
    replays: list[Work] = []
    with torch.cuda.device(device):
        side, pool = torch.cuda.Stream(), torch.cuda.graph_pool_handle()
        side.wait_stream(torch.cuda.current_stream())
        # This also puts the current stream back, which a capture that fails does not.
        with torch.cuda.stream(side):
            # The libraries set up each new stream at first use, which cannot be captured.
            for work in works:
                work()
            for work in works:
                graph = torch.cuda.CUDAGraph()
                # Another thread, such as one that writes a checkpoint, may be using the device.
                with torch.cuda.graph(graph, pool, side, capture_error_mode="thread_local"):
                    work()
                replays.append(graph.replay)
        torch.cuda.current_stream().wait_stream(side)
    return replays
