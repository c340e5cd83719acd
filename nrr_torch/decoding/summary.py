"""A decoding's tables, and what they say in words."""

import textwrap
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nrr_torch.cohort.trait import Trait, read_trait
from nrr_torch.decoding.cross_validation import CrossValidated
from nrr_torch.decoding.scores import ADDED, score_table
from nrr_torch.design.scores import calibration_error, calibration_table
from nrr_torch.design.sites import site_column
from nrr_torch.errors import listing
from nrr_torch.results.prediction import values_or_levels

METHOD_LABELS = {
    "model": "the model",
    "confounds": "confounds alone",
    "ridge": "tuned ridge",
    "cpm": "CPM",
    ADDED: "model less confounds",
}
_WIDTH = 88


class Summary:
    """All that is reported of some cross-validated predictions."""

    def __init__(self, result: CrossValidated) -> None:
        self.result = result
        self.task = result.task
        self.scores = score_table(
            result.task, result.folds, result.parts, result.problem.settings.seed
        )

    def predicted(self, method: str = "model") -> Tensor:
        """A method's predictions or probabilities, [scans, targets]."""
        of_confounds, of_network = self.result.parts[method]
        return self.task.outcome.link(of_confounds + of_network)

    @cached_property
    def predictions(self) -> pd.DataFrame:
        folds = self.result.folds
        table = self.result.table.copy()
        table.insert(0, "observed", values_or_levels(self.task.trait, self.task.trait.values))
        table.insert(0, "fold", np.array(folds.names)[folds.of_scan.numpy()])
        return table

    @cached_property
    def site(self) -> Trait | None:
        """The folds' column, or else any that seems to name sites."""
        problem = self.result.problem
        column = self.result.folds.column or site_column(problem)
        return None if column is None else read_trait(problem.cohort, column, categorical=True)

    @cached_property
    def by_site(self) -> pd.DataFrame:
        """The model's scores within each site. One that a site cannot give is NaN."""
        scores = self.task.outcome.scores
        if self.site is None:
            return pd.DataFrame(columns=["site", "scans", *scores])
        codes = torch.arange(len(self.site.levels))
        counts = (self.site.values == codes[:, None]).double()
        values = self.task.trait.values
        predicted = self.predicted().expand(len(codes), -1, -1)
        sites = pd.DataFrame({"site": self.site.levels, "scans": counts.sum(1).long().numpy()})
        for name, score in scores.items():
            sites[name] = score.of(values, predicted, counts).numpy()
        return sites.replace([np.inf, -np.inf], np.nan)

    @cached_property
    def calibration(self) -> pd.DataFrame:
        """For levels, the `calibration_table` of the last of two, or of all of several."""
        predicted = self.predicted()
        is_level = self.task.trait.values[:, None] == torch.arange(predicted.shape[1])
        shown = slice(1, None) if predicted.shape[1] == 2 else slice(None)
        return calibration_table(predicted[:, shown].flatten(), is_level[:, shown].flatten())

    def row(self, method: str, score: str) -> pd.Series:
        return self.scores.set_index(["method", "score"]).loc[(method, score)]

    def headline(self) -> str:
        """How well the trait is predicted, or with confounds, what the network adds to them."""
        outcome = self.task.outcome
        trait = self.task.trait.name
        if not self.task.confounds:
            name, score = next(iter(outcome.scores.items()))
            row = self.row("model", name)
            verb = "predicts" if row["p"] <= 0.05 else "is not shown to predict"
            return f"The network {verb} {trait} in people left out: {score.label} = {_told(row)}."
        name = outcome.headline
        added = self.row(ADDED, name)
        confounds = listing(confound.name for confound in self.task.confounds)
        before = self.row("confounds", name)["value"]
        after = self.row("model", name)["value"]
        verb = "adds" if added["p"] <= 0.05 and added["value"] > 0 else "is not shown to add"
        return (
            f"The network {verb} to what is predicted of {trait} by {confounds}. In people left "
            f"out, {outcome.scores[name].label} goes from {before:.3f} to {after:.3f}, "
            f"a gain of {_told(added)}."
        )

    def about_calibration(self) -> str:
        if self.task.trait.levels:
            error = calibration_error(self.calibration)
            return f"The probabilities' expected calibration error is {error:.3f}."
        table = self.predictions
        covered = table["observed"].between(table["low"], table["high"]).mean()
        return f"The 95% prediction intervals cover {covered:.1%} of the values."

    def cautions(self) -> list[str]:
        """What else the predictions may rest on."""
        site = self.site
        settings = self.result.problem.settings
        if site is None or site.name in (*settings.adjust, self.result.folds.column):
            return []
        targets = self.task.outcome.targets(self.task.trait.values)
        means = torch.stack([targets[site.values == code].mean(0) for code in site.values.unique()])
        explained = float(means[site.values.long()].square().sum() / targets.square().sum())
        by_chance = (len(site.levels) - 1) / (len(targets) - 1)
        if explained < max(3 * by_chance, 0.02):
            return []
        return [
            f"{site.name} explains {explained:.0%} of {self.task.trait.name}, so a network may "
            f"predict it only by showing its {site.name}. Give --adjust {site.name} (adjust=), or "
            f"--folds {site.name} (folds=)."
        ]

    def side_by_side(self) -> pd.DataFrame:
        """The scores as text, with a row for each method."""
        table = {}
        for name, score in self.task.outcome.scores.items():
            rows = self.scores[self.scores["score"] == name].set_index("method")
            table[score.label] = rows.apply(_with_interval, axis=1)
            table[f"p ({score.label})"] = rows["p"].map("{:.3f}".format)
        return pd.DataFrame(table).rename(index=METHOD_LABELS).rename_axis(None)

    def __str__(self) -> str:
        table = self.side_by_side()
        # The first score's p stands for all three, which are in `scores`.
        brief = table.iloc[:, [0, 2, 4]].assign(p=table.iloc[:, 1])
        paragraphs = [self.headline(), self.about_calibration(), *self.cautions()]
        headline, *notes = (textwrap.fill(text, _WIDTH) for text in paragraphs)
        return "\n\n".join([headline, brief.to_string(), *notes])


def _with_interval(row: pd.Series) -> str:
    value, low, high = (
        f"{row[name]:.3f}" if abs(row["value"]) < 1 else f"{row[name]:.3g}"
        for name in ("value", "low", "high")
    )
    return f"{value} ({low} to {high})"


def _told(row: pd.Series) -> str:
    return (
        f"{row['value']:.3f} (95% interval {row['low']:.3f} to {row['high']:.3f}, "
        f"permutation p = {row['p']:.3f})"
    )
