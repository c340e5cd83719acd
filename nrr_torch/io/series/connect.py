"""Each scan's network, from its time series."""

from collections.abc import Callable
from typing import Any

import numpy as np

from nrr_torch.errors import NrrError, counted, import_extra, listing
from nrr_torch.io.contents import Matrix, Network
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.options import flag
from nrr_torch.io.pairing.atlas import Atlas
from nrr_torch.io.reading import Reading
from nrr_torch.io.series.axes import find_layout

_FEWEST_FRAMES = 4
_METHODS = {
    "correlation": "the Pearson correlation of two regions' time series",
    "partial correlation": (
        "the partial correlation of two regions' standardised time series, from their shrunk "
        "covariance (Ledoit and Wolf, 2004)"
    ),
}


class Connector:
    """Makes the network of one scan at a time, and keeps count of each one's `frames`."""

    def __init__(
        self,
        read: Callable[[int], Network],
        scans: list[int],
        atlas: Atlas | None,
        reading: Reading,
    ) -> None:
        assert reading.options.connectivity
        self._read = read
        self._reading = reading
        self._measure = _measure(reading.options.connectivity)
        self._layout = find_layout(self._series, scans, atlas, reading)
        self.frames: list[int] = []
        reading.record(
            f"Each edge was {_METHODS[reading.options.connectivity]}, without censored frames."
        )

    def _series(self, scan: int) -> Matrix:
        series = self._read(scan)
        assert isinstance(series, Matrix)
        height, width = series.shape
        if height == width and np.allclose(series.values, series.values.T, equal_nan=True):
            raise NrrError(
                f"{series.place} is a symmetric matrix, and so already a network. Leave out "
                f"{flag('connectivity', '<kind>')}, or choose the series with "
                f"{flag('match', '<text>')}."
            )
        return series

    def network(self, scan: int) -> Matrix:
        """A scan's network, with NaN for the edges of a flat or empty region."""
        series = self._series(scan)
        time_axis = self._layout.time_axis_of(series)
        values = np.moveaxis(series.values, time_axis, 0)  # [frames, regions]
        labels = (series.columns, series.rows)[time_axis]
        regions = values.shape[1]
        check_cohort(1, regions, series.place)

        usable, is_observed = _usable_part(values, series.place)
        self._note_losses(values, usable, is_observed, labels, series.place)
        self.frames.append(len(usable))
        network = self._measure(usable)
        if not is_observed.all():
            among_observed = network
            network = np.full((regions, regions), np.nan, np.float32)
            network[np.ix_(is_observed, is_observed)] = among_observed
        np.fill_diagonal(network, 0)
        return Matrix(series.place, network, rows=labels, columns=labels, whole=True)

    def _note_losses(
        self,
        values: np.ndarray,
        usable: np.ndarray,
        is_observed: np.ndarray,
        labels: list[str] | None,
        place: str,
    ) -> None:
        if len(usable) < len(values):
            self._reading.note("frames with NaN, or all zeros, were left out as censored.", place)
        if not is_observed.all():
            names = [labels[at] if labels else at for at in np.flatnonzero(~is_observed)]
            self._reading.note(
                f"region {listing(names, 6)} is flat or empty, so its edges are unobserved.",
                place,
                warn=True,
            )


def _usable_part(values: np.ndarray, place: str) -> tuple[np.ndarray, np.ndarray]:
    """The uncensored frames of the regions that vary, and which those are, bool [regions]."""
    is_observed = np.ones(values.shape[1], bool)
    if not np.isfinite(values).all():
        if np.isinf(values).any():
            raise NrrError(f"{place} has an infinite value. Mark a censored frame with NaN.")
        present = ~np.isnan(values)
        # A region that lacks most frames would otherwise censor them for every other region.
        is_observed = 2 * present.sum(0) > present.any(1).sum()
        values = values[present[:, is_observed].all(1)][:, is_observed]

    # AFNI fills a censored frame with zeros.
    has_signal = values.any(1)
    if not has_signal.all():
        values = values[has_signal]
    varies = (values != values[:1]).any(0)
    if len(values) < _FEWEST_FRAMES or varies.sum() < 2:
        raise NrrError(
            f"{place} has {counted(len(values), 'usable frame')}, and "
            f"{counted(int(varies.sum()), 'region')} with a signal, which gives no network. Leave "
            f"it out with {flag('exclude', '<id>')}."
        )
    is_observed[is_observed] = varies
    return (values if varies.all() else values[:, varies]), is_observed


def _measure(kind: str) -> Callable[[np.ndarray], np.ndarray]:
    """The function from series [frames, regions] to a symmetric network of this kind."""
    connectome: Any = import_extra("nilearn.connectome", "Connectivity from time series")

    def correlation(series: np.ndarray) -> np.ndarray:
        # ConnectivityMeasure would shrink it, by an amount that differs from scan to scan.
        # Once centred, the series lose nothing in float32 that a float32 network would keep.
        centred = np.empty(series.shape, np.float32)
        np.subtract(series, series.mean(0, dtype=np.float64), out=centred, casting="same_kind")
        # The squares of MEG's teslas would underflow.
        centred /= centred.max()
        return connectome.cov_to_corr(centred.T @ centred)

    def partial_correlation(series: np.ndarray) -> np.ndarray:
        # The shrinkage is towards equal variances, so a region's units must not matter.
        centred = series - series.mean(0, dtype=np.float64)
        measure = connectome.ConnectivityMeasure(kind=kind)
        (network,) = measure.fit_transform([centred / centred.std(0)])
        return network

    estimate = correlation if kind == "correlation" else partial_correlation

    def symmetric(series: np.ndarray) -> np.ndarray:
        """The two triangles differ in their last bit."""
        network = estimate(series).astype(np.float32, copy=False)
        return np.minimum(network, network.T)

    return symmetric
