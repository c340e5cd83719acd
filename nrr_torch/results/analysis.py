"""A fit as the package's own layers see it."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from nrr_torch.cohort.trait import Trait
from nrr_torch.design.contrasts import Contrast
from nrr_torch.errors import NrrError, check_choice, listing, warn
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.checks import brief_count, check_table, observed_measures, predictive_checks
from nrr_torch.results.course import courses
from nrr_torch.results.diagnostics import Diagnostics, diagnose
from nrr_torch.results.effects import Effects, measure_effects
from nrr_torch.results.findings import FDR, effect_table, mark_findings, worst_pep
from nrr_torch.results.gate import OmnibusTest
from nrr_torch.results.levels import Level, edge_counts, levels_of
from nrr_torch.results.posterior import Posterior
from nrr_torch.results.subnetworks import Rule, Subnetworks, edge_components, find_subnetworks
from nrr_torch.results.unusual import Reference

EDGES, BLOCKS, REGIONS = 0, 1, 2


class Tables:
    """The costly parts of an analysis, each worked out once."""

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._problem = posterior, posterior.problem
        self._estimates: dict[tuple[Contrast, int], pd.DataFrame] = {}
        self._p: dict[tuple[Contrast, int], np.ndarray] = {}
        self._summed: dict[tuple[Contrast, int], dict[str, np.ndarray]] = {}
        self._omnibus: dict[str, OmnibusTest] = {}
        self._warned: set[tuple[str, float]] = set()
        self._sd: dict[int, np.ndarray] = {}
        self._courses: dict[tuple[Contrast, float], list[pd.DataFrame]] = {}
        self._components: dict[Contrast, dict[str, np.ndarray]] = {}
        self._subnetworks: dict[tuple[Contrast, Rule], Subnetworks] = {}

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        return levels_of(self._problem)

    @cached_property
    def effects(self) -> dict[Contrast, tuple[Effects, ...]]:
        return dict(zip(self._problem.contrasts, measure_effects(self._posterior), strict=True))

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnose(self._posterior, self.effects)

    @cached_property
    def measures(self) -> pd.DataFrame:
        """Of each subject's network as it was read, held-out edges included."""
        return observed_measures(replace(self._problem, held_out=None))

    @cached_property
    def checks(self) -> pd.DataFrame:
        return predictive_checks(self._posterior)

    @cached_property
    def brief_checks(self) -> pd.DataFrame:
        """The report's. The baseline is a fit to every subject, so a large cohort goes without."""
        if (count := brief_count(self._problem)) is None:
            return self.checks
        return check_table(self._problem, {"model": self._posterior.predictive}, count)

    @cached_property
    def reference(self) -> Reference:
        return Reference(self._posterior)

    def omnibus(self, trait: str) -> OmnibusTest:
        if trait not in self._omnibus:
            self._omnibus[trait] = OmnibusTest.of(self._problem, trait)
        return self._omnibus[trait]

    def findings(self, contrast: Contrast, kind: int, fdr: float) -> pd.DataFrame:
        """One contrast's EDGES, BLOCKS or REGIONS, without the columns that cost more."""
        table = self._ungated(contrast, kind)
        if self._posterior.model.gated:
            # A q-value is the lowest rate at which its row is found, so the gate raises it.
            table = table.assign(q=table["q"].clip(self.omnibus(contrast.name).least_fdr))
        return mark_findings(table, fdr)

    def _warn_if_withheld(self, contrast: Contrast, kind: int, fdr: float) -> None:
        trait = contrast.name
        if not self._posterior.model.gated or (trait, fdr) in self._warned:
            return
        test = self.omnibus(trait)
        if test.shut(fdr) and mark_findings(self._ungated(contrast, kind), fdr)["found"].any():
            self._warned.add((trait, fdr))
            warn(test.sentence(fdr))

    def _ungated(self, contrast: Contrast, kind: int) -> pd.DataFrame:
        if (contrast, kind) not in self._estimates:
            level, effects = self.levels[kind], self.effects[contrast][kind]
            compared = level.compared(contrast)
            table = level.labels.join(effect_table(effects, bool(contrast.levels), compared))
            if self._posterior.model.needs_t_tests():
                table["q"] = table["q"].clip(level.t_test_q(contrast))
            if self._problem.family.counted:
                table["ratio"] = np.where(compared, effects.working.exp().numpy(), np.nan)
            self._estimates[contrast, kind] = table
        return self._estimates[contrast, kind]

    def _permutation_p(self, contrast: Contrast, kind: int) -> np.ndarray:
        if (contrast, kind) not in self._p:
            self._p[contrast, kind] = self.levels[kind].permutation_p(contrast)
        return self._p[contrast, kind]

    def _summed_ratio(self, contrast: Contrast, kind: int) -> dict[str, np.ndarray]:
        if (contrast, kind) not in self._summed:
            self._summed[contrast, kind] = self.levels[kind].summed_ratio(contrast)
        return self._summed[contrast, kind]

    @torch_settings()
    def subnetworks(self, contrast: Contrast, rule: Rule) -> Subnetworks:
        if (contrast, rule) not in self._subnetworks:
            self._subnetworks[contrast, rule] = find_subnetworks(self._problem, contrast, rule)
        return self._subnetworks[contrast, rule]

    def _standardised(self, contrast: Contrast, kind: int) -> dict[str, np.ndarray]:
        if kind not in self._sd:
            self._sd[kind] = self.levels[kind].residual_sd()
        effects = self.effects[contrast][kind]
        values = np.vstack([effects.working.numpy(), effects.working_interval.numpy()])
        values = np.where(self._ungated(contrast, kind)["effect"].isna(), np.nan, values)
        values = values / self._sd[kind]
        names = ("standardised", "standardised_low", "standardised_high")
        return dict(zip(names, values, strict=True))

    def _course(self, contrast: Contrast, kind: int, fdr: float) -> pd.DataFrame:
        """Only findings get one: its claims are pointwise, with no control over the rows."""
        if (contrast, fdr) not in self._courses:
            bends = self._bends(contrast)
            levels = [
                (level.averages, self.findings(contrast, each, fdr)["found"].to_numpy() & bends)
                for each, level in enumerate(self.levels)
            ]
            self._courses[contrast, fdr] = courses(self._posterior, contrast, levels)
        return self._courses[contrast, fdr][kind]

    def _bends(self, contrast: Contrast) -> bool:
        return bool(self._problem.design.term(contrast.name).orders.any())

    @torch_settings()
    def whole(self, contrast: Contrast, kind: int, fdr: float) -> pd.DataFrame:
        """`findings`, with every column."""
        table = self.findings(contrast, kind, fdr)
        self._warn_if_withheld(contrast, kind, fdr)
        table["p_permutation"] = self._permutation_p(contrast, kind)
        table["worst_doubt"] = worst_pep(self.effects[contrast][kind])
        if kind == REGIONS:
            table = table.assign(**edge_counts(self.findings(contrast, EDGES, fdr), len(table)))
        else:
            # `doubt` is the released name of `pep`, and keeps its place among the columns.
            table = table.rename(columns={"pep": "doubt"}).assign(pep=table["pep"])
        table = table.assign(**self._standardised(contrast, kind))
        if any(map(self._bends, self._problem.contrasts)):
            table = table.join(self._course(contrast, kind, fdr))
        if kind != EDGES and self._problem.family.counted:
            return table.assign(**self._summed_ratio(contrast, kind))
        if kind != EDGES:
            return table
        if contrast not in self._components:
            self._components[contrast] = edge_components(self._problem, contrast)
        return table.assign(**self._components[contrast])


class Analysis:
    """A posterior, and the contrasts that are asked about: all, unless it has been narrowed."""

    def __init__(self, posterior: Posterior, sampling_seconds: float = 0.0) -> None:
        self.posterior, self.problem = posterior, posterior.problem
        self.sampling_seconds = sampling_seconds
        self.tables, self.contrasts = Tables(posterior), posterior.problem.contrasts

    def about(self, contrasts: list[Contrast]) -> "Analysis":
        """Narrowed to these, with the same tables."""
        narrowed = copy(self)
        narrowed.contrasts = contrasts
        return narrowed

    @property
    def _first(self) -> Contrast:
        """That of its only term."""
        names = list(dict.fromkeys(each.name for each in self.contrasts))
        if len(names) > 1:
            raise NrrError(
                f"This fit has several traits: {listing(names)}. Choose one first, as in "
                f"fit.select({names[0]!r})."
            )
        return self.contrasts[0]

    @property
    def trait(self) -> Trait:
        """The trait that a curve or a figure is about."""
        return self._first.trait

    def axes(self, by: str | None = None) -> tuple[Trait, Trait | None]:
        """The trait along which curves run, and any that has a curve for each of its values."""
        if by is None:
            first = self._first
            return first.trait, first.by.trait if first.by else None
        traits = self.problem.design.by_name
        check_choice("trait of this fit named", by, traits)
        own = (x for each in self.contrasts for x in each.given() if x != by)
        if not (names := list(dict.fromkeys(own))):
            raise NrrError(f"The curve runs along {by!r}, so by must name another trait.")
        # Beside other terms, the one that interacts with it is meant.
        names = [x for x in names if x in self.problem.design.partners(by)] or names
        if len(names) > 1:
            raise NrrError(
                f"The curves could run along {' or '.join(names)}. Choose one first, as in "
                f"fit.select({names[0]!r})."
            )
        return traits[names[0]], traits[by]

    @property
    def contrast(self) -> Contrast:
        """The comparison that a figure is about."""
        first = self._first
        if len(self.contrasts) > 1:
            levels = (*first.levels, *(first.by.levels if first.by else ()))
            raise NrrError(
                f"{first.name} has several contrasts: {listing(x.label for x in self.contrasts)}. "
                f"Choose two levels first, as in fit.select{(first.name, *levels)!r}."
            )
        return first

    @property
    def omnibus_tests(self) -> list[OmnibusTest]:
        """One for each of its traits."""
        return [*map(self.tables.omnibus, dict.fromkeys(x.name for x in self.contrasts))]

    def omnibus(self) -> pd.DataFrame:
        return pd.DataFrame(self.omnibus_tests)[["trait", "p"]]

    def table(self, kind: int, fdr: float = FDR) -> pd.DataFrame:
        """The EDGES, the BLOCKS or the REGIONS of its contrasts."""
        return self._stacked(lambda contrast: self.tables.whole(contrast, kind, fdr))

    def subnetworks(self, rule: Rule | None = None, by_edge: bool = False) -> pd.DataFrame:
        (rule := rule or Rule()).check()
        return self._stacked(lambda each: self.tables.subnetworks(each, rule)[bool(by_edge)])

    def _stacked(self, make: Callable[[Contrast], pd.DataFrame]) -> pd.DataFrame:
        """The contrasts one after another. They are named unless the fit has one numeric trait."""
        tables = []
        for contrast in self.contrasts:
            tables.append(table := make(contrast).copy())
            if contrast.label or len(self.problem.contrasts) > 1:
                table.insert(0, "contrast", contrast.label)
                table.insert(0, "trait", contrast.name)
        return pd.concat(tables, ignore_index=True)
