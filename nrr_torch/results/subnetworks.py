"""One contrast's network-based statistic, as tables. It needs no draws."""

from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.design.problem import Contrast, Problem
from nrr_torch.errors import NrrError
from nrr_torch.permutation.hypothesis import of_contrast
from nrr_torch.permutation.subnetworks import FreedmanLane, Graph
from nrr_torch.results.findings import pair_table

THRESHOLD = 3.1
# The familywise error rate at which a component is found.
RATE = 0.05


class Rule(NamedTuple):
    """Which edges are joined into components."""

    threshold: float = THRESHOLD
    edge_p: float | None = None
    together: bool = False

    def check(self) -> None:
        def within(value: object, most: float) -> bool:
            return (
                isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < most
            )

        if not within(self.threshold, np.inf):
            raise NrrError(
                f"threshold is a t statistic above 0, such as 3.1, not {self.threshold!r}. Edges "
                "of both signs are always tested."
            )
        if self.edge_p is not None and not within(self.edge_p, 1):
            raise NrrError(f"edge_p must be between 0 and 1, such as 0.01, not {self.edge_p!r}.")
        if self.edge_p is not None and self.threshold != THRESHOLD:
            raise NrrError("threshold and edge_p each say which edges pass. Give one of the two.")

    def bars(self, freedom: Tensor) -> Tensor:
        """The t that each edge must exceed."""
        from scipy.special import stdtrit

        if self.edge_p is None:
            return torch.full(freedom.shape, self.threshold, dtype=torch.float64)
        distinct, which = freedom.unique(return_inverse=True)
        return torch.from_numpy(-stdtrit(distinct.double().numpy(), self.edge_p / 2))[which]

    def graph(self, problem: Problem) -> Graph:
        return Graph(len(problem.cohort.regions), problem.cohort.directed, bool(self.together))


def _test(problem: Problem, contrast: Contrast, permutations: int | None = None) -> FreedmanLane:
    hypothesis = of_contrast(problem, contrast)
    return FreedmanLane(problem.working_edges, hypothesis, permutations, problem.device)


def edge_components(problem: Problem, contrast: Contrast) -> dict[str, np.ndarray]:
    """Each pair's `t`, and its `component` by the usual rule, without the cost of permutations."""
    test = _test(problem, contrast)
    rule = Rule()
    numbers = rule.graph(problem).components(test.t, rule.bars(test.freedom))
    return {"t": test.t.numpy(), "component": numbers}


class Subnetworks(NamedTuple):
    components: pd.DataFrame
    edges: pd.DataFrame  # those that lie in one


def find_subnetworks(
    problem: Problem, contrast: Contrast, rule: Rule, permutations: int | None = None
) -> Subnetworks:
    """The components that pass the rule, each with its familywise p-value."""
    test = _test(problem, contrast, permutations)
    graph = rule.graph(problem)
    bars = rule.bars(test.freedom)
    edges = pair_table(problem.cohort)
    edges = edges.assign(t=test.t.numpy(), component=graph.components(test.t, bars))
    edges = edges[edges["component"] > 0].sort_values("component", kind="stable")

    by_component = edges.groupby("component")
    extents = by_component.size().to_numpy()
    falling = by_component["t"].first().to_numpy() < 0
    regions = [np.union1d(rows["source"], rows["target"]) for _, rows in by_component]

    null = test.largest(graph, bars, problem.settings.seed) if len(edges) else np.zeros((1, 0, 2))
    p = _familywise_p(extents, null.max(2))
    p_rising = _familywise_p(extents, null[..., 0])
    p_falling = _familywise_p(extents, null[..., 1])

    up, down = ("higher", "lower") if contrast.levels else ("rise", "fall")
    names = problem.cohort.regions["name"].to_numpy()
    components = pd.DataFrame(
        {
            "component": np.arange(1, 1 + len(extents)),
            "direction": np.where(graph.together, "both", np.where(falling, down, up)),
            "edges": extents,
            "regions": np.array([len(members) for members in regions], int),
            "p": p,
            "p_one_sided": np.where(graph.together, np.nan, np.where(falling, p_falling, p_rising)),
            "found": p <= RATE,
            "region_names": np.array(["; ".join(names[members]) for members in regions], str),
        }
    )
    verdicts = components[["component", "direction", "p", "found"]]
    return Subnetworks(components, edges.merge(verdicts, on="component"))


def _familywise_p(extents: np.ndarray, largest: np.ndarray) -> np.ndarray:
    """Each extent's p-value, the larger of the schemes'. `largest` is [schemes, draws]."""
    smaller = [np.sort(of_scheme).searchsorted(extents) for of_scheme in largest]
    return (1 - np.min(smaller, 0) / (1 + largest.shape[1])).round(10)
