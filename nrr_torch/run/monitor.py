"""Which values the live traces follow: a few scalars for each chain."""

import re
from collections.abc import Mapping

import torch
from torch import Tensor

from nrr_torch.analysis.posterior import Problem
from nrr_torch.analysis.scores import auc
from nrr_torch.analysis.trends import pair_table
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.model.link import Link

# The values whose tags start so also get a running R-hat and a count of effective draws.
EFFECT = "effect/"
_WATCHED_EDGES = 4
# Scoring every edge would cost more than the sweeps, so each AUC follows a fixed sample.
_SCORED_EDGES = 4000


class _Score:
    """Each chain's AUC on a sample of some edges."""

    def __init__(self, edges: Tensor, scored: Tensor) -> None:
        where = scored.flatten().nonzero()[:, 0]
        if len(where) > _SCORED_EDGES:
            generator = torch.Generator().manual_seed(0)
            where = where[torch.randint(len(where), (_SCORED_EDGES,), generator=generator)]
        self._present = edges.flatten()[where]
        self._subject, self._pair = where // edges.shape[1], where % edges.shape[1]

    def predict(self, link: Link) -> Tensor:
        """[chains, edges]"""
        return link.at(self._pair, self._subject).sigmoid()

    def __call__(self, predicted: Tensor) -> Tensor:
        return torch.tensor([auc(each, self._present) for each in predicted])


class Monitor:
    """Works on the host, wherever the chains run.

    Attributes:
        sums: all that it remembers from one call to the next. A checkpoint saves and restores it.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._model = problem, problem.model(torch.device("cpu"))
        self.sums: dict[str, Tensor] = {}
        edges = problem.edges()
        self._scores = {"auc/training": _Score(edges, ~edges.isnan())}
        if problem.held_out is not None:
            all_edges = to_pairs(problem.cohort.networks)
            self._scores["auc/held_out"] = _Score(all_edges, problem.held_out)
        # The edges that vary most among the subjects.
        self._pairs = (
            (edges.nanmean(0).nan_to_num() - 0.5).abs().argsort(stable=True)[:_WATCHED_EDGES]
        )
        table = pair_table(problem.cohort.regions).iloc[self._pairs.numpy()]
        self._names = [
            re.sub(
                r"[^\w.-]", "_", f"{row.source}.{row.source_name}--{row.target}.{row.target_name}"
            )
            for row in table.itertuples()
        ]

    def scalars(self, tensors: Mapping[str, Tensor], sampling: bool) -> dict[str, Tensor]:
        """Each tag's value [chains], for a state's tensors.

        A score is that of the state itself in the warm-up, and of the running mean afterwards.
        """
        state = {name: value.cpu() for name, value in tensors.items()}
        pieces = self._problem.curves(state, self._problem.landmarks[::2], self._pairs)
        low, middle, high = torch.cat(list(pieces)).unbind(1)
        values = {f"tau/{k + 1}": tau for k, tau in enumerate(state["shrinkage"].T)}
        for name, level, effect in zip(self._names, middle.T, (high - low).T, strict=True):
            values |= {f"probability/{name}": level, f"{EFFECT}{name}": effect}
        link = self._model.link(self._model.state(state))
        for tag, score in self._scores.items():
            predicted = score.predict(link)
            if sampling:
                self.sums[tag] = predicted = predicted + self.sums.get(tag, 0.0)
            values[tag] = score(predicted)
        return values
