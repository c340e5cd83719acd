"""The decoder as scikit-learn estimators."""

from math import isqrt
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
from torch import Tensor

from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.pairs import to_pairs
from nrr_torch.cohort.soundness import check_networks
from nrr_torch.cohort.trait import Trait
from nrr_torch.decoding.methods import model
from nrr_torch.decoding.task import Task
from nrr_torch.decoding.training import train
from nrr_torch.design.families import find_family
from nrr_torch.errors import NrrError
from nrr_torch.kernels.choose import torch_settings

_ARRAYS: dict[str, Any] = {"allow_nd": True, "ensure_all_finite": "allow-nan"}


class _NetworkEstimator(BaseEstimator):
    def __init__(self, *, fisher: bool = False, diagonal: bool = False, seed: int = 0) -> None:
        self.fisher = fisher
        self.diagonal = diagonal
        self.seed = seed

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.three_d_array = True
        return tags

    def _matrices(self, values: np.ndarray) -> np.ndarray:
        """[scans, V, V], from those or from the rows of their lower triangles."""
        if values.ndim != 2:
            return values
        rows = (isqrt(1 + 8 * values.shape[1]) - 1) // 2
        if rows * (rows + 1) // 2 != values.shape[1]:
            raise NrrError(
                f"{values.shape[1]} columns are not the lower triangle of any matrix. Give every "
                "pair of regions, with NaN for those to leave out, or matrices [scans, V, V]."
            )
        regions = rows if self.diagonal else rows + 1
        source, target = np.tril_indices(regions, 0 if self.diagonal else -1)
        matrices = np.zeros((len(values), regions, regions), np.float32)
        matrices[:, source, target] = values
        matrices[:, target, source] = values
        return matrices

    @torch_settings()
    def _train(self, values: np.ndarray, trait: Trait, groups: Any) -> Self:
        cohort = Cohort(self._matrices(values))
        check_networks(cohort, self.fisher)
        check_consistent_length(values, groups)
        group = np.arange(len(values))
        if groups is not None:
            group = pd.factorize(np.asarray(groups), use_na_sentinel=False)[0]
        task = Task(
            edges=to_pairs(cohort.networks, cohort.directed),
            regions=len(cohort.regions),
            directed=cohort.directed,
            family=find_family(cohort.family, self.fisher),
            trait=trait,
            confounds=(),
            group=torch.tensor(group),
        )
        self._family = cohort.family
        self.decoder_ = train(task, {"model": model}, self.seed)["model"]
        return self

    @torch.no_grad()
    @torch_settings()
    def _decoded(self, networks: Any) -> Tensor:
        check_is_fitted(self)
        values = validate_data(self, networks, reset=False, **_ARRAYS)
        # As a cohort, a region of zeros is unobserved, as it was in training.
        cohort = Cohort(self._matrices(values), family=self._family)
        check_networks(cohort, self.fisher)
        return self.decoder_(cohort.networks).double()


class NetworkRegressor(RegressorMixin, _NetworkEstimator):
    """The decoder of a numeric trait, as a scikit-learn estimator.

    `X` is matrices `[scans, V, V]`, or their lower triangles row by row, as nilearn's
    `ConnectivityMeasure(vectorize=True, discard_diagonal=True)` gives. NaN is an unobserved edge.
    It takes no confounds: `decode` does.

    Args:
        fisher: fit correlations as Fisher's z.
        diagonal: the triangles include the diagonal, which is then ignored.
        seed: it chooses the inner folds.

    Attributes:
        decoder_: the trained `Decoder`.
    """

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train on some networks. `groups` says which scans are of one person or family."""
        values, y = validate_data(self, X, y, y_numeric=True, **_ARRAYS)
        return self._train(values, Trait("y", torch.tensor(y, dtype=torch.float64)), groups)

    def predict(self, X: Any) -> np.ndarray:
        """Each network's predicted value."""
        return self._decoded(X).numpy()


class NetworkClassifier(ClassifierMixin, _NetworkEstimator):
    """The decoder of a trait with levels, as a scikit-learn estimator. See `NetworkRegressor`."""

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train on some networks. `groups` says which scans are of one person or family."""
        values, y = validate_data(self, X, y, **_ARRAYS)
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        levels = tuple(map(str, self.classes_))
        return self._train(values, Trait("y", torch.tensor(codes).double(), levels), groups)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each network's calibrated probabilities, `[scans, classes]`."""
        probabilities = self._decoded(X).numpy()
        return probabilities / probabilities.sum(1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """Each network's likeliest class."""
        likeliest = self.predict_proba(X).argmax(1)
        return self.classes_[likeliest]
