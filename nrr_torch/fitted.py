"""The Fit: a posterior's answers, its files, and the analyses that follow from it."""

from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from nrr_torch.decoding import new_people
from nrr_torch.decoding.decoder import Decoder
from nrr_torch.kernels.choose import torch_settings
from nrr_torch.results.results import Results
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
            A DataFrame with a row for each `check`. Of the edges found, `rises` and `falls` count
            those that keep their sign, and `remaining` is the share that is left of their size.
            `refit_rises` and `refit_falls` count a new fit's findings.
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
            `omnibus` test passes, and the median number of edge `findings`, with a 90% interval
            from `low` to `high`. `detectable` is the least effect that so many would show 80% of
            the time, and `ruled_out` the least that this study excludes. docs/robustness.md says
            more.

        Warns:
            NrrWarning: if this study shows no effect, so that the forecast rests on the prior.
        """
        table_of = partial(power.table, self._analysis, power.checked_sizes(sizes), progress)
        return self._analysis.stacked(table_of)
