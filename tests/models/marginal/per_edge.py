"""Single edges by statsmodels, to set beside the marginal model's estimates before shrinkage."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
import torch

import nrr_torch as nrr
from nrr_torch.design.problem import Problem
from nrr_torch.models import read_settings
from nrr_torch.models.marginal import learning
from nrr_torch.models.marginal.expected import Weights
from nrr_torch.run.prepare import learn_noise, pose, regress


def regressed(cohort: nrr.Cohort, **options: object) -> tuple[Problem, np.ndarray]:
    """The problem, and the covariance among its scans that the regression assumed."""
    problem = pose(cohort, read_settings({"model": "marginal", "threads": 1, **options}))
    regression = regress(problem)
    problem = learn_noise(problem, regression)
    root = regression.whitening(torch.eye(len(cohort), dtype=torch.float64)).numpy()
    return problem, np.linalg.inv(root.T @ root)


def unshrunk(problem: Problem) -> np.ndarray:
    """Each contrast's effects, [contrasts, pairs]."""
    learned, effects = learning.Learned.of(problem.learned), []
    slopes = (learned.estimates[:, : len(learned.unit)] * learned.unit).double()
    for contrast in problem.contrasts:
        weights = Weights.at(problem.design, contrast.given(), learned.mapping, len(slopes))
        effects.append(contrast.change(weights.effects @ slopes))
    return torch.stack(effects).numpy()


def by_statsmodels(problem: Problem, sigma: np.ndarray, formula: str, pairs: range) -> np.ndarray:
    """The same for some pairs, from generalised least squares with statsmodels' own coding.

    Its `formula` may use `s("x")` for the functions that a curve of x has here, `s("x", 3)` for
    the first three, and the columns `within_x` and `between_x`. An effect is a difference between
    mean predictions, with every scan given the contrast's values.
    """
    table, design = problem.cohort.traits.copy(), problem.design
    for variable in problem.settings.parsed.variables:
        if variable.part:
            means = table.groupby(problem.groupings[-1].name)[variable.column].transform("mean")
            table[f"between_{variable.column}"] = means
            table[f"within_{variable.column}"] = table[variable.column] - means

    def s(name: str, count: int | None = None) -> np.ndarray:
        values = torch.tensor(shown[_column(name)].to_numpy(float))
        return design.term(name).basis.at(values)[:count].T.numpy()

    shown, edges = table, problem.family.working(problem.edges()).double().numpy()
    context = {"sigma": sigma, "eval_env": {"s": s}}
    fits = [smf.gls(f"y ~ {formula}", table.assign(y=edges[:, x]), **context).fit() for x in pairs]
    effects = []
    for contrast in problem.contrasts:
        means = []
        for point in pd.DataFrame(contrast.given(ends=True)).to_dict("records"):
            values = {}
            for name, value in point.items():
                levels = design.by_name[name].levels
                values[_column(name)] = levels[int(value)] if levels else value
            shown = table.assign(**values)
            means.append(np.array([np.mean(fit.predict(shown)) for fit in fits]))
        change = means[1] - means[0]
        effects.append(means[3] - means[2] - change if contrast.by else change)
    return np.array(effects)


def _column(name: str) -> str:
    return name.replace("(", "_").removesuffix(")")
