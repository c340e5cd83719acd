"""Blocks, regions and edges: each is the mean of some pairs, and has a table of effects."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from nrr_torch.design.contrasts import Contrast
from nrr_torch.report.findings import strongest_first
from nrr_torch.report.style import pair_title, plain, region_name
from nrr_torch.results import analysis
from nrr_torch.results.findings import FDR
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.results.results import Results, analysis_of, each_contrast

Row = Mapping[Any, Any]
# Of more contrasts than this, those with the most findings get a part of the page.
MOST_CONTRASTS = 6


class Level(ABC):
    """How the report speaks of one level."""

    noun: ClassVar[str]
    kind: ClassVar[analysis.LevelKind]

    @abstractmethod
    def table(self, fit: Results) -> pd.DataFrame:
        """Its effects and findings, at the report's false discovery rate."""

    def members(self, fit: Results) -> sparse.csr_array:
        """1 for the pairs of each of its rows, [rows, pairs]."""
        level = analysis_of(fit).tables.levels[self.kind]
        if level.averages is None:
            return sparse.eye_array(len(level.labels), dtype=np.float32, format="csr")
        return level.averages.members.tocsr()

    @abstractmethod
    def place(self, row: Row, directed: bool) -> str:
        """Where a row lies, in words that continue "The surest is"."""

    @abstractmethod
    def title(self, row: Row, directed: bool) -> str:
        """The title of a row's figure."""


class Blocks(Level):
    noun = "block"
    kind = analysis.BLOCKS

    def table(self, fit: Results) -> pd.DataFrame:
        return fit.blocks(FDR)

    def place(self, row: Row, directed: bool) -> str:
        if row["source"] == row["target"]:
            return f"within {row['source']}"
        if directed:
            return f"from {row['source']} to {row['target']}"
        return f"between {row['source']} and {row['target']}"

    def title(self, row: Row, directed: bool) -> str:
        within = row["source"] == row["target"]
        return pair_title(row["source"], row["target"], within, directed)


class Regions(Level):
    noun = "region"
    kind = analysis.REGIONS

    def table(self, fit: Results) -> pd.DataFrame:
        return fit.regions(FDR)

    def place(self, row: Row, directed: bool) -> str:
        return region_name(row["name"])

    def title(self, row: Row, directed: bool) -> str:
        return plain(self.place(row, directed), 36)


class Edges(Level):
    noun = "edge"
    kind = analysis.EDGES

    def table(self, fit: Results) -> pd.DataFrame:
        return fit.trends(FDR)

    def place(self, row: Row, directed: bool) -> str:
        source = row["source_name"]
        target = row["target_name"]
        if directed:
            return f"from {region_name(source)} to {target}"
        if source.isdigit():
            return f"between regions {source} and {target}"
        return f"between {source} and {target}"

    def title(self, row: Row, directed: bool) -> str:
        return pair_title(row["source_name"], row["target_name"], directed=directed)


BLOCKS = Blocks()
REGIONS = Regions()
EDGES = Edges()
# In the order of the page, from the coarsest to the finest.
LEVELS: tuple[Level, ...] = (BLOCKS, REGIONS, EDGES)


@dataclass(frozen=True, eq=False)
class Answer:
    """What a fit says of one contrast."""

    fit: Results  # narrowed to that contrast
    tables: dict[Level, pd.DataFrame]  # the surest rows first, indexed by their first positions
    subnetworks: pd.DataFrame

    @classmethod
    def of(cls, fit: Results) -> "Answer":
        tables = {level: strongest_first(level.table(fit)) for level in LEVELS}
        return cls(fit, tables, fit.subnetworks())

    @property
    def contrast(self) -> Contrast:
        return analysis_of(self.fit).contrast

    @property
    def omnibus(self) -> OmnibusTest:
        return analysis_of(self.fit).omnibus_tests[0]

    @property
    def has_findings(self) -> bool:
        """Whether any block, region or edge is found."""
        return any(self.found(level) for level in LEVELS)

    @property
    def subnetworks_found(self) -> int:
        return int(self.subnetworks["found"].sum())

    def found(self, level: Level) -> int:
        """How many of a level's rows are findings."""
        return int(self.tables[level]["found"].sum())

    def surest(self, level: Level) -> Row:
        return self.tables[level].iloc[0].to_dict()


class _Candidate(NamedTuple):
    """A contrast that may get a part of the page."""

    position: int  # among the fit's contrasts
    findings: int
    rank: int  # among its term's contrasts, from 0 for that with the most findings


def drawn_contrasts(fit: Results) -> list[Results]:
    """The fit, narrowed to each contrast that gets a part of the page. Every term has one."""
    fits = each_contrast(fit)
    if len(fits) <= MOST_CONTRASTS:
        return fits
    candidates = _candidates(fit)
    best_of_terms = [candidate for candidate in candidates if candidate.rank == 0]
    others = [candidate for candidate in candidates if candidate.rank > 0]
    # Among contrasts with as many findings, the terms take turns.
    others.sort(key=lambda other: (-other.findings, other.rank, other.position))
    room = max(0, MOST_CONTRASTS - len(best_of_terms))
    return [fits[chosen.position] for chosen in sorted(best_of_terms + others[:room])]


def _candidates(fit: Results) -> list[_Candidate]:
    contrasts = analysis_of(fit).contrasts
    findings = [
        sum(int(level.table(narrowed)["found"].sum()) for level in LEVELS)
        for narrowed in each_contrast(fit)
    ]
    candidates = []
    for term in analysis_of(fit).terms:
        positions = [place for place, contrast in enumerate(contrasts) if contrast.name == term]
        positions.sort(key=lambda position: -findings[position])
        for rank, position in enumerate(positions):
            candidates.append(_Candidate(position, findings[position], rank))
    return candidates
