"""Which values the live traces follow: a few scalars for each chain."""

import re
from typing import NamedTuple

import torch
from torch import Tensor

from nrr_torch.chains.ensemble import Ensemble
from nrr_torch.chains.sampler import Acceptance
from nrr_torch.design.contrasts import landmarks
from nrr_torch.design.problem import Problem
from nrr_torch.estimates.algebra import column_means
from nrr_torch.models import model_of
from nrr_torch.results.findings import pair_table

# The values whose tags start so also get a running R-hat and an effective sample size.
EFFECT = "effect/"
_WATCHED_PAIRS = 4
# Where the acceptance rates are summed.
_ACCEPTED_IN_WARMUP = "sums/accepted_in_warmup/"
_ACCEPTED = "sums/accepted/"
# Scoring every edge would cost more than the sweeps, so each score follows a fixed sample.
_SCORED_EDGES = 4000


class _ScoredEdges(NamedTuple):
    """The edges that one score follows. Each field is [edges]."""

    subject: Tensor
    pair: Tensor
    truth: Tensor  # on the working scale


def _sample_edges(problem: Problem, edges: Tensor, eligible: Tensor) -> _ScoredEdges:
    """A fixed sample of the `eligible` edges, or all if few. Both tensors are [subjects, pairs]."""
    count = int(eligible.count_nonzero())
    places = torch.arange(min(count, _SCORED_EDGES))
    if count > _SCORED_EDGES:
        places = torch.randint(count, places.shape, generator=torch.Generator().manual_seed(0))
    # The list of every eligible edge is twice the size of the edges themselves.
    if count < eligible.numel():
        places = eligible.flatten().nonzero()[places, 0]
    pairs = edges.shape[1]
    truth = problem.family.working(edges.flatten()[places])
    return _ScoredEdges(subject=places // pairs, pair=places % pairs, truth=truth)


def _most_variable_pairs(working_edges: Tensor) -> Tensor:
    """The few pairs that vary most among the subjects. It overwrites the edges, to save memory."""
    variance = column_means(working_edges.sub_(column_means(working_edges)).square_()).nan_to_num()
    return (-variance).argsort(stable=True)[:_WATCHED_PAIRS]


def _safe_in_a_tag(name: str) -> str:
    return re.sub(r"[^\w.-]", "_", name)


def _on_host(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.cpu() for name, tensor in tensors.items()}


class Scalars:
    """Works out the traced values, on the host wherever the chains run.

    Its running sums are kept in `memory`, which a checkpoint saves.
    """

    def __init__(self, problem: Problem, memory: dict[str, Tensor]) -> None:
        self._problem = problem
        self._model = model_of(problem)
        self._memory = memory

        edges = problem.edges()
        score_tag = problem.family.words.score_tag
        self._scored = {f"{score_tag}/training": _sample_edges(problem, edges, ~edges.isnan())}
        if problem.held_out is not None:
            held_out = _sample_edges(problem, problem.all_edges(), problem.held_out)
            self._scored[f"{score_tag}/held_out"] = held_out

        edges = problem.family.working(edges)
        self._watched_pairs = _most_variable_pairs(edges)
        watched = pair_table(problem.cohort).iloc[self._watched_pairs.numpy()]
        self._watched_names = [
            _safe_in_a_tag(f"{row.source}.{row.source_name}--{row.target}.{row.target_name}")
            for row in watched.itertuples()
        ]

    def tally(self, acceptance: Acceptance, sampling: bool) -> None:
        """Take in one sweep's Metropolis moves. This does not wait for the device."""
        prefix = _ACCEPTED if sampling else _ACCEPTED_IN_WARMUP
        for move, share in acceptance.items():
            self._add(f"{prefix}{move}", share[:, None])

    def of(self, chains: Ensemble, sampling: bool) -> dict[str, Tensor]:
        """Each tag's value after the latest sweep, [chains]."""
        state = _on_host(chains.tensors())
        draw = _on_host(chains.draw())
        return {
            **self._model.traced(state),
            **self._watched_edges(draw),
            **self._scores(state, sampling),
            **self._acceptance_rates(),
        }

    def _watched_edges(self, draw: dict[str, Tensor]) -> dict[str, Tensor]:
        """For each trait and watched pair: the edge at the trait's middle, and its effect."""
        family = self._problem.family
        traits = self._problem.design.traits
        values = {}
        for trait in traits:
            points = landmarks(trait)
            at = {trait.name: points[[0, len(points) // 2, -1]]}
            curves = torch.cat(list(self._model.expected(draw, at, self._watched_pairs))).cpu()
            low, middle, high = family.shown(curves).unbind(1)  # each [chains, watched pairs]
            effects = high - low
            folder = f"{_safe_in_a_tag(trait.name)}/" if len(traits) > 1 else ""
            for column, name in enumerate(self._watched_names):
                values[f"{family.words.level_tag}/{folder}{name}"] = middle[:, column]
                values[f"{EFFECT}{folder}{name}"] = effects[:, column]
        return values

    def _scores(self, state: dict[str, Tensor], sampling: bool) -> dict[str, Tensor]:
        """How well the state predicts edges in the warm-up, and its running mean afterwards."""
        scores = {}
        for tag, edges in self._scored.items():
            predicted = self._model.fitted_in(state, edges.subject, edges.pair)
            if predicted is None:
                continue
            if sampling:
                predicted = _mean_of(self._add(f"sums/{tag}", predicted))
            scores[tag] = self._problem.family.traced_score(predicted, edges.truth)
        return scores

    def _acceptance_rates(self) -> dict[str, Tensor]:
        """Each move's running mean, which starts afresh after the warm-up."""
        rates = {}
        for prefix in (_ACCEPTED_IN_WARMUP, _ACCEPTED):
            for key, running_sum in self._memory.items():
                if key.startswith(prefix):
                    rates[key.removeprefix(prefix)] = _mean_of(running_sum)[:, 0].cpu()
        return {f"acceptance/{move}": rates[move] for move in sorted(rates)}

    def _add(self, key: str, values: Tensor) -> Tensor:
        """Add [chains, items] to a running sum, and give it. A further column counts its terms."""
        running_sum = torch.nn.functional.pad(values, (0, 1), value=1.0)
        if key in self._memory:
            running_sum = running_sum + self._memory[key].to(running_sum.device)
        self._memory[key] = running_sum
        return running_sum


def _mean_of(running_sum: Tensor) -> Tensor:
    """[chains, items], from a running sum whose last column is its count."""
    return running_sum[:, :-1] / running_sum[:, -1:]
