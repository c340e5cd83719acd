"""What is to be predicted, and from what."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.skew import unit_of_weights
from nrr_torch.cohort.trait import Trait
from nrr_torch.decoding.outcomes import Levels, Number, Outcome
from nrr_torch.design.families import Family, LogWeight
from nrr_torch.design.problem import Problem
from nrr_torch.estimates.algebra import HOST


@dataclass(frozen=True)
class Task:
    """Some scans, with the trait to predict."""

    edges: Tensor  # on the user's scale, and NaN where not observed  [scans, pairs]
    regions: int
    directed: bool
    family: Family
    trait: Trait
    confounds: tuple[Trait, ...]
    group: Tensor  # from 0; scans of different groups are independent  [scans]
    learns_log_unit: bool = False  # the family's was not the user's choice
    device: torch.device = HOST  # of the heavy work. Every tensor here is the host's

    @classmethod
    def of(cls, problem: Problem, trait: Trait, learns_log_unit: bool = False) -> "Task":
        """The task of predicting this trait of a problem's scans, given its confounds."""
        group = problem.layout.group
        return cls(
            edges=problem.edges(),
            regions=problem.layout.regions,
            directed=problem.layout.directed,
            family=problem.family,
            trait=trait,
            confounds=tuple(problem.design.by_name[name] for name in problem.settings.adjust),
            group=torch.arange(len(problem.cohort)) if group is None else group,
            learns_log_unit=learns_log_unit and isinstance(problem.family, LogWeight),
            device=problem.device,
        )

    def __len__(self) -> int:
        return len(self.edges)

    @property
    def outcome(self) -> Outcome:
        return Levels(self.trait.levels) if self.trait.levels else Number()

    @property
    def groups(self) -> int:
        """How many independent people, or groups of them, there are."""
        return int(self.group.max()) + 1

    @property
    def given(self) -> dict[str, Tensor]:
        """Each confound's values [scans]."""
        return {confound.name: confound.values for confound in self.confounds}

    def subset(self, rows: Tensor | np.ndarray) -> "Task":
        """The task of the scans in a mask."""
        rows = torch.as_tensor(rows)

        def of_rows(trait: Trait) -> Trait:
            return replace(trait, values=trait.values[rows])

        return replace(
            self,
            edges=self.edges[rows],
            trait=of_rows(self.trait),
            confounds=tuple(map(of_rows, self.confounds)),
            group=self.group[rows].unique(return_inverse=True)[1],
        )

    def own_family(self) -> Family:
        """The family, with any unit that is learned taken from these scans alone."""
        if self.learns_log_unit:
            return LogWeight(unit_of_weights(self.edges[self.edges > 0].numpy()))
        return self.family
