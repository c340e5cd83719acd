"""The Fit: a posterior's answers, its files, and the analyses that follow from it."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from nrr_torch.decoding import new_people
from nrr_torch.decoding.decoder import Decoder
from nrr_torch.errors import check_choice
from nrr_torch.graphs import testing
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.results import Results
from nrr_torch.results.scan_scores import scan_scores
from nrr_torch.results.variance import variance_table
from nrr_torch.robustness import heterogeneity, influence, power
from nrr_torch.run.store.export import export


class Fit(Results):
    """A fitted model. Make one with `fit` or `open_run`."""

    @torch_settings()
    def report(self, path: str | PathLike[str]) -> Path:
        """Write the report: one HTML file that opens offline. docs/report.md describes it.

        Args:
            path: a file that ends in .html, or an existing folder to hold report.html.

        Returns:
            The file's path.
        """
        # Matplotlib takes most of a second to import, which a fit without a report is spared.
        from nrr_torch.report.page import write_report

        return write_report(self, Path(path).expanduser())

    @torch_settings()
    def export(self, folder: str | PathLike[str], fdr: float = 0.05) -> list[Path]:
        """Write the effects, findings and subnetworks for other programs.

        Each is a labelled square matrix, BrainNet Viewer's .edge and .node, and GraphML.

        Args:
            folder: where to write them.
            fdr: the false discovery rate of the findings.

        Returns:
            The files' paths.
        """
        return self._repeat_verdict(export(self._analysis, Path(folder).expanduser(), fdr))

    @torch_settings()
    def decode(self, networks: Any, traits: Any = None) -> pd.DataFrame:
        """Predict the trait of people who were not in the fit. See docs/decoding.md.

        Args:
            networks: the new people, as a `Cohort` or what `Cohort` takes. Regions are matched by
                name.
            traits: their confounds, unless `networks` is a `Cohort`. The trait itself is used only
                for `gap`.

        Returns:
            A DataFrame with a row for each scan, by id, and the columns of `Decoding.predictions`
            from `predicted` on.

        Warns:
            NrrWarning: if someone is from a site that the fit has not seen, or has a network unlike
                those of the fit.
        """
        return new_people.decode(self._analysis, networks, traits)

    @torch_settings()
    def to_decoder(self) -> Decoder:
        """The decoder behind `decode`, as a `torch.nn.Module` from networks to the trait."""
        return deepcopy(new_people.decoder_of(self._analysis))

    @torch_settings()
    def heterogeneity(self, by: str) -> pd.DataFrame:
        """Whether each site, sex or scanner shows the effect. See docs/robustness.md.

        Args:
            by: a column of the cohort's traits, whose values are taken as levels.

        Returns:
            A DataFrame with a row for each `level`. It has the level's `subjects`, and the `slope`
            of its effect on that of the other levels, with a 95% interval from `low` to `high`:
            1 is the same effect, and 0 is none. `p` tests that slope against 1, and `p_differ`
            whether any level differs. `z` is the evidence for the effect in the level, and
            `z_others` that in all the rest.
        """
        return self._analysis.stacked(partial(heterogeneity.table, self._analysis, by=by))

    @torch_settings()
    def influence(self) -> pd.DataFrame:
        """How far each person moves the least-squares estimates. See docs/robustness.md.

        Returns:
            A DataFrame with a row for each subject, or group, by id and in the cohort's order.
            `influence` is the root mean square of the edges' changes if they are left out, in
            standard errors. `support` is the share of the effect that would go with them.
        """
        return influence.table(self._analysis)

    @torch_settings()
    def sensitivity(self, *, refit: bool = False) -> pd.DataFrame:
        """What remains without the most influential people, or once the mean edge is adjusted for.

        Args:
            refit: also fit the model again for each check, which takes as long as two fits.

        Returns:
            A DataFrame with a row for each `check`. `remaining` is the share that is left of the
            findings' summed size. `rises` and `falls` count the edges whose own t-tests pass, at
            a false discovery rate of 5%, and `refit_rises` and `refit_falls` a new fit's findings.
        """
        return influence.sensitivity_table(self._analysis, refit)

    @torch_settings()
    def power(self, sizes: int | Sequence[int], *, progress: bool = False) -> pd.DataFrame:
        """What a study of another size would find, with this one as its pilot.

        Args:
            sizes: numbers of subjects, or of groups if the fit has any.
            progress: show a progress bar.

        Returns:
            A DataFrame with a row for each size. It has the `subjects`, the chance that the
            `omnibus` test passes, and the median number of edge `findings`, with a 95% interval
            from `low` to `high`. `detectable` is the least effect that so many would show 80% of
            the time, and `ruled_out` the least that this study excludes. docs/robustness.md says
            more.

        Warns:
            NrrWarning: if this study shows no effect, so that the forecast rests on the prior.
        """
        table_of = partial(power.table, self._analysis, power.checked_sizes(sizes), progress)
        return self._analysis.stacked(table_of)

    @torch_settings()
    def measures(
        self,
        extra: Mapping[str, Callable[[Any], float]] | None = None,
        *,
        densities: Sequence[float] | None = None,
        systems: str | None = None,
        by: str | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """Graph measures, each tested under the fit's own design. See docs/writing-up.md.

        They are strength, global efficiency, clustering, modularity, segregation and participation.
        A negative weight counts as 0.

        Args:
            extra: your own measures by name. Each is given a scan's matrix as a NumPy array, and
                gives a number.
            densities: the shares of the pairs that are kept, for the measures that need a
                threshold. Default: 0.05 to 0.3.
            systems: the region table's column of systems. Default: one that is named like
                "network", or any grouping, or else the mean network's communities.
            by: "scan" gives each scan's values, and "density" the effects at each density.
            progress: show a progress bar on standard error.

        Returns:
            A DataFrame with a row for each `measure`, `trait` and `contrast`. It has the
            least-squares `effect`, its 95% interval from `low` to `high`, its `t`, and a
            permutation `p` that is adjusted for all the measures.

        Raises:
            NrrError: If one of your measures fails, or gives anything but a finite number.
        """
        if by is not None:
            check_choice("table of measures by", by, ("scan", "density"))
        return testing.table(self._analysis, extra, densities, systems, by, progress)

    @torch_settings()
    def variance_explained(self) -> pd.DataFrame:
        """The share of the networks' variance that each term explains, free of the noise's bias.

        It is a share of what the other terms leave, summed over all the edges.

        Returns:
            A DataFrame with a row for each `trait`. It has the `share`, and its 95% interval from
            `low` to `high`.
        """
        return variance_table(self._analysis)

    @torch_settings()
    def scan_scores(self, a: Any = None, b: Any = None) -> pd.DataFrame:
        """Each scan's score on the effect, and its mean over the findings, for your own plots.

        Args:
            a, b: two sets of regions, as in `trajectory`. The edges between them give `mean`.

        Returns:
            A DataFrame with a row for each scan, by id. Beside the fit's traits it has the `score`,
            in multiples of the effect, and the mean of the edges found to rise, of those found to
            fall, and of each subnetwork that is found.

        Warns:
            NrrWarning: always, since testing these values against the trait would be circular.
        """
        return scan_scores(self._analysis, a, b)

    @torch_settings()
    def figure(
        self, folder: str | PathLike[str], *, width: str = "double", circle: bool = False
    ) -> list[Path]:
        """Write a paper's main figure for each contrast, as PDF, SVG and PNG, with its caption.

        Args:
            folder: where to write them. Each is named for its term.
            width: "single" for a column of 89 mm, or "double" for 183 mm.
            circle: draw the edges on a circle, even if the regions have coordinates.

        Returns:
            The files' paths.
        """
        from nrr_torch.report.main_figure import write_figures

        return self._repeat_verdict(write_figures(self, Path(folder).expanduser(), width, circle))
