"""A fit as the package's own layers see it: its posterior, and the tables that follow from that."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import replace
from enum import IntEnum
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from nrr_torch.cohort.trait import Trait
from nrr_torch.design.contrasts import Contrast
from nrr_torch.errors import NrrError, check_choice, listing, warn
from nrr_torch.estimates.t_tests import TTests
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.checks import brief_count, check_table, observed_measures, predictive_checks
from nrr_torch.results.course import WantedRows, courses
from nrr_torch.results.diagnostics import Diagnostics, diagnose
from nrr_torch.results.effects import Effects, EffectsByLevel, measure_effects
from nrr_torch.results.findings import FDR, effect_table, mark_findings, short_list_q, worst_pep
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.results.levels import Level, edge_counts, levels_of
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.subnetworks import Rule, Subnetworks, edge_components, find_subnetworks
from nrr_torch.results.unusual import Reference
from nrr_torch.results.widening import widened

Columns = dict[str, np.ndarray]
_Result = TypeVar("_Result")
_Method = TypeVar("_Method", bound=Callable[..., Any])


class LevelKind(IntEnum):
    """What a table's rows are. It also picks that level from `levels_of` or an `EffectsByLevel`."""

    EDGES = 0
    BLOCKS = 1
    REGIONS = 2


EDGES = LevelKind.EDGES
BLOCKS = LevelKind.BLOCKS
REGIONS = LevelKind.REGIONS


def _cached(method: _Method) -> _Method:
    """Work out a method of `Tables` once for each set of arguments.

    `functools.cache` would keep every fit alive for as long as the process.
    """

    @wraps(method)
    def cached_method(tables: "Tables", *arguments: Hashable) -> Any:
        return tables.kept((method.__name__, *arguments), lambda: method(tables, *arguments))

    return cast(_Method, cached_method)


class Tables:
    """The costly parts of an analysis, each worked out when it is first needed and then kept."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior = posterior
        self._problem = posterior.problem
        self._cache: dict[Hashable, Any] = {}
        self._warned: set[tuple[str, float]] = set()  # each a term's name and a rate

    def kept(self, key: Hashable, work_out: Callable[[], _Result]) -> _Result:
        """What `work_out` gives, which is called only the first time for each key."""
        if key not in self._cache:
            self._cache[key] = work_out()
        return self._cache[key]

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        return levels_of(self._problem)

    @cached_property
    def effects(self) -> dict[Contrast, EffectsByLevel]:
        return dict(zip(self._problem.contrasts, measure_effects(self._posterior), strict=True))

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self._posterior, self.effects)

    @cached_property
    def measures(self) -> pd.DataFrame:
        """The measures of each subject's network as it was read, held-out edges included."""
        return observed_measures(replace(self._problem, held_out=None))

    @cached_property
    def checks(self) -> pd.DataFrame:
        return predictive_checks(self._posterior)

    @cached_property
    def brief_checks(self) -> pd.DataFrame:
        """The predictive checks that the report shows.

        The baseline is a fit to every subject, so a large cohort goes without it.
        """
        subjects = brief_count(self._problem)
        if subjects is None:
            return self.checks
        return check_table(self._problem, {"model": self._posterior.predictive}, subjects)

    @cached_property
    def reference(self) -> Reference:
        """What new subjects are compared with."""
        return Reference(self._posterior)

    @_cached
    def omnibus(self, term: str) -> OmnibusTest:
        return OmnibusTest.of(self._problem, term)

    @_cached
    @torch_settings()
    def subnetworks(self, contrast: Contrast, rule: Rule) -> Subnetworks:
        return find_subnetworks(self._problem, contrast, rule)

    @_cached
    def reported(self, contrast: Contrast, kind: LevelKind) -> Effects:
        """One level's `effects` with the intervals that its table gives."""
        effects = self.effects[contrast][kind]
        if not self._posterior.model.gated:
            return effects
        return widened(effects, self._t_tests(contrast, kind), contrast, self._problem.family)

    def findings(self, contrast: Contrast, kind: LevelKind, fdr: float) -> pd.DataFrame:
        """One contrast's effects and findings at one level, without the columns that cost more."""
        table = self._before_gate(contrast, kind)
        if self._posterior.model.gated:
            # A q-value is the lowest rate at which its row is found, so the gate raises it.
            least_fdr = self.omnibus(contrast.name).least_fdr
            table = table.assign(q=table["q"].clip(least_fdr))
        return mark_findings(table, fdr)

    @torch_settings()
    def full_table(self, contrast: Contrast, kind: LevelKind, fdr: float) -> pd.DataFrame:
        """The table of `findings`, with every column that docs/results.md describes."""
        table = self.findings(contrast, kind, fdr)
        self._warn_if_withheld(contrast, kind, fdr)
        table["p_permutation"] = self._permutation_p(contrast, kind)
        table["worst_doubt"] = worst_pep(self.effects[contrast][kind])
        if kind == REGIONS:
            edges = self.findings(contrast, EDGES, fdr)
            table = table.assign(**edge_counts(edges, len(table)))
        else:
            # `doubt` is the released name of `pep`, and keeps its place among the columns.
            table = table.rename(columns={"pep": "doubt"}).assign(pep=table["pep"])
        table = table.assign(**self._standardised(contrast, kind))
        if any(map(self._is_curved, self._problem.contrasts)):
            table = table.join(self._courses(contrast, fdr)[kind])
        if kind == EDGES:
            table = table.assign(**self._edge_components(contrast))
        elif self._problem.family.logged:
            table = table.assign(**self._summed_ratio(contrast, kind))
        return table.assign(**self._slopes(table, contrast))

    def _slopes(self, table: pd.DataFrame, contrast: Contrast) -> Columns:
        """Each effect and its interval for one unit of a numeric trait, if the fit has any."""

        def is_numeric(one: Contrast) -> bool:
            return not one.levels or (one.by is not None and not one.by.levels)

        if not any(map(is_numeric, self._problem.contrasts)):
            return {}
        units = contrast.units if is_numeric(contrast) else np.nan
        names = {"slope": "effect", "slope_low": "low", "slope_high": "high"}
        return {name: table[column].to_numpy() / units for name, column in names.items()}

    @_cached
    def _before_gate(self, contrast: Contrast, kind: LevelKind) -> pd.DataFrame:
        """The effects, with their q-values as they would be without the omnibus test."""
        level = self.levels[kind]
        effects = self.reported(contrast, kind)
        compared = level.compared(contrast)
        columns = effect_table(effects, categorical=bool(contrast.levels), compared=compared)
        table = level.labels.join(columns)
        if self._posterior.model.needs_t_tests():
            table["q"] = table["q"].clip(self._t_tests(contrast, kind).q())
        elif self._posterior.model.gated:
            q, pep = table[["q", "pep"]].to_numpy().T
            table["q"] = short_list_q(q, pep, self._t_tests(contrast, kind).q())
        if self._problem.family.logged:
            table["ratio"] = np.where(compared, effects.working.exp().numpy(), np.nan)
        return table

    def _warn_if_withheld(self, contrast: Contrast, kind: LevelKind, fdr: float) -> None:
        """Warn, once for each term and rate, if the gate holds back what would be findings."""
        if not self._posterior.model.gated or (contrast.name, fdr) in self._warned:
            return
        test = self.omnibus(contrast.name)
        if not test.shut(fdr):
            return
        without_gate = mark_findings(self._before_gate(contrast, kind), fdr)
        if without_gate["found"].any():
            self._warned.add((contrast.name, fdr))
            warn(test.sentence(fdr))

    def _standardised(self, contrast: Contrast, kind: LevelKind) -> Columns:
        """Each effect and its interval, in residual standard deviations."""
        effects = self.reported(contrast, kind)
        low, high = effects.working_interval.numpy()
        working = {
            "standardised": effects.working.numpy(),
            "standardised_low": low,
            "standardised_high": high,
        }
        has_effect = self._before_gate(contrast, kind)["effect"].notna()
        sd = self._residual_sd(kind)
        return {name: np.where(has_effect, values, np.nan) / sd for name, values in working.items()}

    @_cached
    def _courses(self, contrast: Contrast, fdr: float) -> list[pd.DataFrame]:
        """For each level, where the curves rise, fall and turn.

        Only findings get a course: its claims are pointwise, with no control over the rows.
        """
        wanted = []
        for kind in LevelKind:
            found = self.findings(contrast, kind, fdr)["found"].to_numpy()
            rows = found & self._is_curved(contrast)
            wanted.append(WantedRows(self.levels[kind].averages, rows))
        return courses(self._posterior, contrast, wanted)

    def _is_curved(self, contrast: Contrast) -> bool:
        return bool(self._problem.design.term(contrast.name).orders.any())

    @_cached
    def _t_tests(self, contrast: Contrast, kind: LevelKind) -> TTests:
        return self.levels[kind].t_tests(contrast)

    @_cached
    def _permutation_p(self, contrast: Contrast, kind: LevelKind) -> np.ndarray:
        return self.levels[kind].permutation_p(contrast)

    @_cached
    def _residual_sd(self, kind: LevelKind) -> np.ndarray:
        return self.levels[kind].residual_sd()

    @_cached
    def _summed_ratio(self, contrast: Contrast, kind: LevelKind) -> Columns:
        return self.levels[kind].summed_ratio(contrast)

    @_cached
    def _edge_components(self, contrast: Contrast) -> Columns:
        return edge_components(self._problem, contrast)


class Analysis:
    """A posterior, and the contrasts that are asked about: all, unless it has been narrowed."""

    def __init__(self, posterior: Posterior, sampling_seconds: float = 0.0) -> None:
        self.posterior = posterior
        self.problem = posterior.problem
        self.contrasts = posterior.problem.contrasts
        self.sampling_seconds = sampling_seconds
        self.tables = Tables(posterior)

    def about(self, contrasts: list[Contrast]) -> "Analysis":
        """The analysis narrowed to these contrasts. The two share their tables."""
        narrowed = copy(self)
        narrowed.contrasts = contrasts
        return narrowed

    @property
    def terms(self) -> list[str]:
        """The names of its contrasts' terms, each once."""
        return list(dict.fromkeys(contrast.name for contrast in self.contrasts))

    @property
    def trait_names(self) -> list[str]:
        """The traits that its contrasts compare, each once."""
        names = [name for contrast in self.contrasts for name in contrast.given()]
        return list(dict.fromkeys(names))

    @property
    def trait(self) -> Trait:
        """The trait that a curve or a figure is about."""
        self._check_one_term()
        return self.contrasts[0].trait

    @property
    def contrast(self) -> Contrast:
        """The comparison that a figure is about."""
        self._check_one_term()
        first = self.contrasts[0]
        if len(self.contrasts) > 1:
            labels = listing(contrast.label for contrast in self.contrasts)
            levels = first.levels + first.by.levels if first.by else first.levels
            raise NrrError(
                f"{first.name} has several contrasts: {labels}. "
                f"Choose two levels first, as in fit.select{(first.name, *levels)!r}."
            )
        return first

    def _check_one_term(self) -> None:
        if len(self.terms) > 1:
            raise NrrError(
                f"This fit has several traits: {listing(self.terms)}. Choose one first, as in "
                f"fit.select({self.terms[0]!r})."
            )

    def axes(self, by: str | None = None) -> tuple[Trait, Trait | None]:
        """The trait along which curves run, and any that has a curve for each of its values."""
        if by is None:
            self._check_one_term()
            first = self.contrasts[0]
            return first.trait, first.by.trait if first.by else None

        design = self.problem.design
        check_choice("trait of this fit named", by, design.by_name)
        candidates = [name for name in self.trait_names if name != by]
        if not candidates:
            raise NrrError(f"The curve runs along {by!r}, so by must name another trait.")
        # Beside other terms, the one that interacts with it is meant.
        partners = [name for name in candidates if name in design.partners(by)]
        candidates = partners or candidates
        if len(candidates) > 1:
            raise NrrError(
                f"The curves could run along {' or '.join(candidates)}. Choose one first, as in "
                f"fit.select({candidates[0]!r})."
            )
        return design.by_name[candidates[0]], design.by_name[by]

    @property
    def omnibus_tests(self) -> list[OmnibusTest]:
        """The omnibus test of each of its terms."""
        return [self.tables.omnibus(term) for term in self.terms]

    def omnibus(self) -> pd.DataFrame:
        """The table of `Fit.omnibus`."""
        return pd.DataFrame(self.omnibus_tests)[["trait", "p"]]

    def table(self, kind: LevelKind, fdr: float = FDR) -> pd.DataFrame:
        """The table of `Fit.trends`, `Fit.blocks` or `Fit.regions`."""
        return self.stacked(lambda contrast: self.tables.full_table(contrast, kind, fdr))

    def subnetworks(self, rule: Rule | None = None, by_edge: bool = False) -> pd.DataFrame:
        """The table of `Fit.subnetworks`."""
        rule = rule or Rule()
        rule.check()

        def table_of(contrast: Contrast) -> pd.DataFrame:
            subnetworks = self.tables.subnetworks(contrast, rule)
            return subnetworks.edges if by_edge else subnetworks.components

        return self.stacked(table_of)

    def stacked(self, table_of: Callable[[Contrast], pd.DataFrame]) -> pd.DataFrame:
        """The contrasts' tables as one. Rows name theirs, unless the fit has one numeric trait."""
        tables = []
        for contrast in self.contrasts:
            table = table_of(contrast).copy()
            if contrast.label or len(self.problem.contrasts) > 1:
                table.insert(0, "contrast", contrast.label)
                table.insert(0, "trait", contrast.name)
            tables.append(table)
        return pd.concat(tables, ignore_index=True)
