"""Keeping draws and, if the model asks, a few whole states and the sum of the fitted edges."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.chains.ensemble import Ensemble, copy_to_host
from nrr_torch.chains.rows import Rows
from nrr_torch.chains.sampler import check_finite

# Snapshots are whole states, kept for the predictive checks: so many in all, within so many bytes.
_SNAPSHOTS = 128
SNAPSHOT_BYTES = 2**26
_PAIRS_AT_ONCE = 1024


@dataclass(frozen=True)
class Record:
    """What a run leaves behind, on the host.

    Large draws are views on a file, and may be strided: index them, and never flatten them.
    """

    draws: dict[str, Tensor]  # what the model keeps, and log_likelihood  [chains, draws, ...]
    snapshots: dict[str, Tensor]  # a few whole states, or none  [snapshots, ...]
    fitted: Tensor | None  # each edge's posterior mean, if it was summed  [subjects, pairs]
    complete: bool = True  # False if the run was stopped before its end


class Recorder:
    """An observer that keeps one draw in every `thin` sweeps after the warm-up."""

    def __init__(self, warmup: int, rows: Rows, snapshots: bool) -> None:
        self.warmup = warmup
        self.rows = rows
        self._takes_snapshots = snapshots
        self._snapshots: list[dict[str, Tensor]] = []
        self._snapshot_every = rows.thin
        # The sum of the draws' expected edges [pairs, subjects], and how many draws it stands for.
        self._total: Tensor | None = None
        self._total_weight = 0.0
        self._total_is_on_device = False

    def __len__(self) -> int:
        return self.rows.count

    @property
    def thin(self) -> int:
        return self.rows.thin

    def keeps(self, sweep: int) -> bool:
        """Whether a draw is kept at this sweep."""
        return sweep > self.warmup and (sweep - self.warmup) % self.thin == 0

    def keeps_whole(self, sweep: int) -> bool:
        """Whether a snapshot is kept at this sweep. A yes may later turn to no, but not back."""
        due = (sweep - self.warmup) % self._snapshot_every == 0
        return self._takes_snapshots and self.keeps(sweep) and due

    def __call__(self, chains: Ensemble) -> None:
        if not self.keeps(chains.sweeps):
            return
        if not self._total_is_on_device:
            self._move_total_to_device(chains)
        snapshot = copy_to_host(chains.tensors()) if self.keeps_whole(chains.sweeps) else {}
        draw = {name: values.cpu() for name, values in chains.draw().items()}
        draw["log_likelihood"] = chains.log_likelihood(self._total).cpu()
        chain_count = len(draw["log_likelihood"])

        kept = snapshot | draw
        if not all(np.isfinite(values.numpy()).all() for values in kept.values()):
            # The chains' own check comes first, because it finds where the fault began.
            chains.check()
            check_finite(kept, range(chain_count), chains.sweeps)

        self.rows.append(draw)
        self._total_weight += chain_count
        if snapshot:
            self._add_snapshot(snapshot, chain_count)

    def _move_total_to_device(self, chains: Ensemble) -> None:
        """Make the sum where the chains are, with any part that a checkpoint held."""
        # `thin_out` changes it outside inference mode.
        with torch.inference_mode(False):
            total = chains.new_total()
            if total is not None and self._total is not None:
                total.copy_(self._total)
        self._total = total
        self._total_is_on_device = True

    def _add_snapshot(self, snapshot: dict[str, Tensor], chain_count: int) -> None:
        self._snapshots.append(snapshot)
        most_by_count = _SNAPSHOTS // chain_count
        most_by_size = SNAPSHOT_BYTES // sum(values.nbytes for values in snapshot.values())
        if len(self._snapshots) > max(2, min(most_by_count, most_by_size)):
            self._thin_snapshots()

    def _thin_snapshots(self) -> None:
        self._snapshots = self._snapshots[1::2]
        self._snapshot_every *= 2

    def thin_out(self) -> None:
        """Drop every other draw, as though `thin` had been twice as large from the start."""
        all_rows = self.rows
        self.rows = all_rows.halved()
        all_rows.close()
        if self._snapshot_every < self.thin:
            self._thin_snapshots()
        if self._total is not None:
            self._total /= 2
        self._total_weight /= 2

    def _joined_snapshots(self) -> dict[str, Tensor]:
        """Each field of all the snapshots, [snapshots * chains, ...]."""
        if not self._snapshots:
            return {}
        return {
            name: torch.cat([snapshot[name] for snapshot in self._snapshots])
            for name in self._snapshots[0]
        }

    def _fitted(self) -> Tensor | None:
        """Each edge's posterior mean, [subjects, pairs]."""
        if self._total is None:
            return None
        pairs, subjects = self._total.shape
        fitted = torch.empty(subjects, pairs, dtype=torch.float32)
        # In pieces, so that the float64 sum is never copied whole.
        for first in range(0, pairs, _PAIRS_AT_ONCE):
            piece = slice(first, first + _PAIRS_AT_ONCE)
            fitted[:, piece].copy_((self._total[piece] / self._total_weight).T)
        return fitted

    def record(self, complete: bool = True) -> Record:
        """All that has been kept so far."""
        return Record(
            draws=self.rows.tensors(),
            snapshots=self._joined_snapshots(),
            fitted=self._fitted(),
            complete=complete,
        )

    def memory(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """What a checkpoint must hold besides the rows: some plain numbers, and some tensors."""
        facts = {
            "weight": self._total_weight,
            "snapshot_every": self._snapshot_every,
            "snapshots": len(self._snapshots),
        }
        total = torch.zeros(0) if self._total is None else self._total
        return facts, {"total": total} | self._joined_snapshots()

    def recall(self, facts: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        """Go on from what `memory` gave."""
        self._total_weight = facts["weight"]
        self._snapshot_every = facts["snapshot_every"]
        total = tensors["total"]
        self._total = total.clone() if total.numel() else None

        count = facts["snapshots"]
        fields = {
            name: joined.clone().chunk(count) for name, joined in tensors.items() if name != "total"
        }
        self._snapshots = [
            {name: parts[number] for name, parts in fields.items()} for number in range(count)
        ]
