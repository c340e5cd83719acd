"""The omnibus test of each trait, and the gate that it sets on a model's findings."""

from typing import NamedTuple

from nrr_torch.design.problem import Problem
from nrr_torch.models import model_of
from nrr_torch.permutation.hypothesis import of_term
from nrr_torch.permutation.omnibus import omnibus_p, omnibus_permutations


class OmnibusTest(NamedTuple):
    """Whether anything in the network changes with one trait."""

    trait: str
    p: float
    permutations: int
    gated: bool  # whether the model's findings wait on it

    @classmethod
    def of(cls, problem: Problem, trait: str) -> "OmnibusTest":
        """The test of one term. It needs no draws, and nothing that the model learns."""
        edges = problem.working_edges
        hypothesis = of_term(problem, trait)._asdict()
        seed = problem.settings.seed
        p = omnibus_p(
            edges, seed=seed, directed=problem.cohort.directed, device=problem.device, **hypothesis
        )
        return cls(trait, p, omnibus_permutations(*edges.shape), model_of(problem).gated)

    @property
    def least_fdr(self) -> float:
        """The lowest rate at which the trait may have findings.

        A trait that beats every permutation passes at any rate. Its p-value only bounds the true
        one, and a stricter rate would otherwise lose even the strongest effect.
        """
        beats_all = self.p <= 1.5 / (1 + self.permutations)
        return self.p if self.gated and not beats_all else 0.0

    def shut(self, fdr: float) -> bool:
        return self.least_fdr > fdr

    def sentence(self, fdr: float) -> str:
        text = f"The omnibus permutation test of {self.trait} gives p = {self.p:.3f}."
        if self.shut(fdr):
            text += (
                f" That is above the false discovery rate of {fdr:g}, so no effect is shown in "
                "the network as a whole, and no part of it is reported as a finding."
            )
        return text
