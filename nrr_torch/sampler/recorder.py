"""Keeping draws. The small blocks are kept whole; what has an axis of subjects is summarised."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nrr_torch.kernels.reference import widest
from nrr_torch.model.state import PER_SUBJECT
from nrr_torch.sampler.chains import Chains

# Whole states kept for the predictive checks: so many in all, within so many bytes.
_SNAPSHOTS, _SNAPSHOT_BYTES = 128, 2**26


@dataclass(frozen=True)
class Record:
    """What a run leaves behind, on the host."""

    draws: dict[str, Tensor]  # each small block, and log_likelihood  [chains, draws, ...]
    snapshots: dict[str, Tensor]  # a few whole states, from all chains  [snapshots, ...]
    fitted: Tensor  # each edge's posterior mean probability  [subjects, pairs]
    complete: bool = True  # False if the run was stopped before its end


class Recorder:
    """An observer that keeps one draw in every `thin` sweeps after the warm-up."""

    def __init__(self, chains: Chains, warmup: int, thin: int) -> None:
        self.warmup, self.thin = warmup, thin
        self._draws: list[dict[str, Tensor]] = []
        self._snapshots: list[dict[str, Tensor]] = []
        self._snapshot_every = thin
        tensors = chains.state.tensors().values()
        fitting = _SNAPSHOT_BYTES // sum(tensor.nbytes for tensor in tensors)
        self._most_snapshots = max(2, min(_SNAPSHOTS // len(chains.numbers), fitting))
        device = chains.state.shared.device
        self._total = torch.zeros(chains.signs.shape, dtype=widest(device), device=device)
        self._weight = 0.0

    def __len__(self) -> int:
        return len(self._draws)

    def __call__(self, chains: Chains) -> None:
        since = chains.sweeps - self.warmup
        if since <= 0 or since % self.thin:
            return
        tensors = chains.state.tensors()
        draw = {name: value.cpu() for name, value in tensors.items() if name not in PER_SUBJECT}
        self._draws.append(draw | {"log_likelihood": chains.log_likelihood(self._total).cpu()})
        self._weight += len(chains.numbers)
        if since % self._snapshot_every == 0:
            self._snapshots.append({name: value.cpu() for name, value in tensors.items()})
            if len(self._snapshots) > self._most_snapshots:
                self._thin_snapshots()

    def _thin_snapshots(self) -> None:
        self._snapshots = self._snapshots[1::2]
        self._snapshot_every *= 2

    def thin_out(self) -> None:
        """Drop every other draw, as though `thin` had been twice as large from the start."""
        self._draws = self._draws[1::2]
        self.thin *= 2
        if self._snapshot_every < self.thin:
            self._thin_snapshots()
        self._total /= 2
        self._weight /= 2

    def record(self) -> Record:
        return Record(
            {name: torch.stack([draw[name] for draw in self._draws], 1) for name in self._draws[0]},
            {
                name: torch.cat([each[name] for each in self._snapshots])
                for name in self._snapshots[0]
            },
            (self._total / self._weight).T.to("cpu", torch.float32).contiguous(),
        )
