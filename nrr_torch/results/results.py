"""The answers that a posterior gives."""

from collections.abc import Mapping
from copy import copy
from typing import TYPE_CHECKING, Any, Self, TypeVar

import pandas as pd
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_matrices
from nrr_torch.design.contrasts import Contrast, choose_contrasts
from nrr_torch.design.settings import Settings
from nrr_torch.errors import warn
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.models.module import ExpectedNetworks
from nrr_torch.results import prediction
from nrr_torch.results.analysis import BLOCKS, EDGES, REGIONS, Analysis
from nrr_torch.results.diagnostics import Diagnostics
from nrr_torch.results.embedding import Embedding, embed
from nrr_torch.results.export import to_arviz
from nrr_torch.results.subnetworks import Rule
from nrr_torch.results.summary import summarise

if TYPE_CHECKING:
    from xarray import DataTree

_Answer = TypeVar("_Answer")
_Fit = TypeVar("_Fit", bound="Results")


class Results:
    """A fit, apart from its files. The package's own layers look inside with `analysis_of`."""

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._posterior = analysis.posterior

    @property
    def cohort(self) -> Cohort:
        """The cohort that was fitted, held-out edges included."""
        return self._posterior.problem.cohort

    @property
    def settings(self) -> Settings:
        """The `Settings` that were used, with every default filled in."""
        return self._posterior.problem.settings

    @property
    def complete(self) -> bool:
        """False if the run was stopped before its end."""
        return self._posterior.record.complete

    @torch_settings()
    def summary(self) -> dict[str, Any]:
        """The run in a few numbers.

        Returns:
            A dict with the contents of summary.json, which docs/runs.md describes.
        """
        return summarise(self._analysis)

    def _about(self, contrasts: list[Contrast]) -> Self:
        narrowed = copy(self)
        narrowed._analysis = self._analysis.about(contrasts)
        return narrowed

    def _repeat_verdict(self, answer: _Answer) -> _Answer:
        """Pass an answer on, with a warning if the run has not converged.

        An opened run has not given the warning that its fit gave.
        """
        diagnostics = self.diagnostics()
        if not diagnostics.converged:
            warn(str(diagnostics))
        return answer

    @torch_settings()
    def select(self, trait: str, *levels: Any) -> Self:
        """The same fit, narrowed to one trait, contrast or interaction.

        Its tables, curves and figures are then about that alone. See docs/traits.md.

        Args:
            trait: a trait of interest, or an interaction as the tables name it, such as
                "age:diagnosis". See docs/formulas.md.
            *levels: levels of a categorical trait. Only the contrasts that have them all are kept.
        """
        return self._about(choose_contrasts(self._posterior.problem.contrasts, trait, levels))

    @torch_settings()
    def fitted(self) -> Tensor:
        """The posterior mean of every edge of the cohort's own subjects, unobserved ones too.

        It is a probability for binary edges. Counts are averaged as log(1 + count), and
        correlations with `fisher` as z, and then taken back to their own scale.

        Returns:
            A tensor `[subjects, V, V]`, where V is the number of regions.
        """
        values = self._posterior.problem.family.shown(self._posterior.fitted)
        return to_matrices(values, 0, self.cohort.directed)

    @torch_settings()
    def predict(self, traits: Any) -> prediction.Prediction:
        """A new subject's expected network at each of some values of the traits.

        Args:
            traits: values by name, as in `{"age": [8, 30]}`, or a DataFrame. If there is one trait
                of interest, its values alone will do. Traits and confounds that are left out are
                distributed as in the cohort.

        Returns:
            A `Prediction`, whose `mean`, `low` and `high` are each `[points, V, V]`.

        Warns:
            NrrWarning: if a value is outside the observed range, or the run has not converged.
        """
        if not isinstance(traits, Mapping | pd.DataFrame):
            traits = {self._analysis.trait.name: traits}
        return self._repeat_verdict(prediction.predict(self._posterior, traits))

    @torch_settings()
    def trajectory(self, a: Any, b: Any, *, at: Any = None, by: str | None = None) -> pd.DataFrame:
        """The mean edge between two sets of regions, along the trait.

        Args:
            a: a set of regions. It may be a position, a region's name, a group such as "frontal"
                or "left frontal", column values such as `{"lobe": "frontal"}`, a mask, or a list
                of these.
            b: the other set. Directed edges run from `a` to `b`.
            at: the trait's values. By default they span its range, or are all its levels.
            by: another trait or a confound. There is then a curve for each of its levels, or at
                its 10th, 50th and 90th percentiles.

        Returns:
            A DataFrame with the trait's value `x`, the posterior `mean`, and its pointwise 95%
            credible interval from `low` to `high`. With `by`, a first column has that name.

        Warns:
            NrrWarning: if a value is outside the observed range, or the run has not converged.
        """
        pairs = prediction.pairs_joining(self.cohort, a, b)
        trait, by_trait = self._analysis.axes(by)
        table = prediction.trajectory(self._posterior, trait, pairs, at, by_trait)
        return self._repeat_verdict(table)

    @torch_settings()
    def omnibus(self) -> pd.DataFrame:
        """A permutation test of whether anything in the network changes with each trait.

        It uses no model. Except in the paper's model, a trait has findings only if its `p` is at
        most their `fdr`. See docs/results.md.

        Returns:
            A DataFrame with a row for each `trait`, and its `p`.
        """
        return self._analysis.omnibus()

    @torch_settings()
    def trends(self, fdr: float = 0.05) -> pd.DataFrame:
        """Each edge's change with the trait, and whether it is a finding.

        Args:
            fdr: the false discovery rate of the findings.

        Returns:
            A DataFrame with a row for each pair of regions. It has the `effect`, its 95% interval
            from `low` to `high`, and whether the edge is `found`. With several traits or a
            categorical one, each `trait` and `contrast` has its own rows. `p_permutation` uses no
            model, and is adjusted for all the rows of its contrast. docs/results.md describes
            every column.
        """
        return self._analysis.table(EDGES, fdr)

    @torch_settings()
    def blocks(self, fdr: float = 0.05) -> pd.DataFrame:
        """Each block's change with the trait, and whether it is a finding.

        A block is the mean of the edges between two groups of regions, or within one.

        Args:
            fdr: the false discovery rate of the findings.

        Returns:
            A DataFrame like that of `trends`, with a row for each block.
        """
        return self._analysis.table(BLOCKS, fdr)

    @torch_settings()
    def regions(self, fdr: float = 0.05) -> pd.DataFrame:
        """The change in each region's mean edge with the trait, and whether it is a finding.

        Args:
            fdr: the false discovery rate of the findings.

        Returns:
            A DataFrame like that of `trends`, with a row for each region. It also counts the
            region's edges that are found. See docs/levels.md.
        """
        return self._analysis.table(REGIONS, fdr)

    @torch_settings()
    def subnetworks(
        self,
        threshold: float = 3.1,
        *,
        edge_p: float | None = None,
        together: bool = False,
        by_edge: bool = False,
    ) -> pd.DataFrame:
        """The components of the network-based statistic, with their familywise p-values.

        It uses no model. Its claim is about a component as a whole, not about any edge of it.

        Args:
            threshold: the least-squares t that an edge must pass, in either direction.
            edge_p: instead, the two-sided p-value that an edge must be below.
            together: let rising and falling edges share a component, as an F test does.
            by_edge: give a row for each edge of each component.

        Returns:
            A DataFrame with a row for each component, the largest first. docs/levels.md describes
            its columns.
        """
        return self._analysis.subnetworks(Rule(threshold, edge_p, together), by_edge)

    @torch_settings()
    def diagnostics(self) -> Diagnostics:
        """Whether the chains converged. Read it before any other result.

        Returns:
            A `Diagnostics`, which prints as a verdict with advice.
        """
        return self._analysis.tables.diagnostics

    @torch_settings()
    def to_arviz(self) -> "DataTree":
        """The draws of the quantities that the data identify, for ArviZ.

        Returns:
            An xarray `DataTree`. Its posterior group has `total_log_likelihood`, `edge_effect` and,
            if there are blocks, `block_effect`.
        """
        effects = self._analysis.tables.effects
        selected = {contrast: effects[contrast] for contrast in self._analysis.contrasts}
        return to_arviz(self._posterior, selected)

    @torch_settings()
    def checks(self) -> pd.DataFrame:
        """Posterior predictive checks of network measures, for the model and for the baseline.

        Of a very large cohort, only some subjects are checked, spread evenly along the trait.
        docs/report.md defines the measures.

        Returns:
            A DataFrame with a row for each `predictor` ("model" or "baseline"), `measure` and
            `subject`. It has the trait `x`, the `observed` value, the predictive `mean`, a 95%
            interval from `low` to `high`, and whether the observed value is `inside` it.
        """
        return self._analysis.tables.checks.copy()

    @torch_settings()
    def to_module(self, *, draws: int | None = None) -> ExpectedNetworks:
        """The fit as a `torch.nn.Module`, which can be differentiated. See docs/torch.md.

        Args:
            draws: how many of the draws to use, evenly spread. Fewer are faster. Default: all.

        Returns:
            An `ExpectedNetworks`, which maps trait values to `predict(...).mean`.
        """
        return self._posterior.predictive.to_module(self._posterior.thinned(draws))

    @torch_settings()
    def embed(
        self, networks: Any, traits: Any = None, *, draws: int = 32, sweeps: int = 80, seed: int = 0
    ) -> Embedding:
        """The unobserved edges and the features of new subjects, and how unusual each one is.

        The new subjects do not change the fit. The marginal model solves for their edges, and so
        ignores `draws`, `sweeps` and `seed`. See docs/torch.md.

        Args:
            networks: the subjects who were not in the fit, as a `Cohort` or what `Cohort` takes.
            traits: their traits, unless `networks` is a `Cohort`.
            draws: under how many of the fit's draws each subject is sampled.
            sweeps: for how many sweeps under each draw.
            seed: change it to see the Monte Carlo error.

        Returns:
            An `Embedding`.
        """
        return embed(self._analysis.tables.reference, networks, traits, draws, sweeps, seed)

    def __repr__(self) -> str:
        chains, draws = self._posterior.shape
        about = self.settings.formula or self.settings.trait
        state = "" if self.complete else ", incomplete"
        return (
            f"Fit({self.settings.model} model of {about!r}, {len(self.cohort)} "
            f"subjects, {chains} chains of {draws} draws{state})"
        )


def analysis_of(fit: Results) -> Analysis:
    """What lies behind a fit's public methods."""
    return fit._analysis


def each_contrast(fit: _Fit) -> list[_Fit]:
    """The fit, narrowed to each of its contrasts."""
    return [fit._about([contrast]) for contrast in fit._analysis.contrasts]
