"""Region coordinates, and nilearn's drawing of the human brain around them."""

import json
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PathCollection
from matplotlib.path import Path as Curve

from nrr_torch.cohort.regions import COORDINATES, groupings

# For each of nilearn's drawings, the scale and the shift that take it to MNI millimetres.
_TO_MNI = {
    "top": ((0.36, 0.37), (-71, -107)),
    "side": ((0.38, 0.38), (-108, -70)),
    "back": ((0.39, 0.39), (-73, -73)),
}
# The x, y and z between which a brain lies in MNI space, and the least that its regions span.
_MNI_LOW = (-80, -115, -75)
_MNI_HIGH = (80, 80, 90)
_LEAST_SPAN = (35, 100, 50)
# The kind of a segment, by the number of its points.
_SEGMENT_CODES = {2: Curve.LINETO, 3: Curve.CURVE3, 4: Curve.CURVE4}


def coordinates(regions: pd.DataFrame) -> np.ndarray | None:
    """The regions' x, y and z, [regions, 3]. None if any lacks one, or all are at one place."""
    if not all(axis in regions for axis in COORDINATES):
        return None
    numbers = regions[COORDINATES].apply(pd.to_numeric, errors="coerce")
    points = numbers.to_numpy(float, na_value=np.nan)
    return points if np.isfinite(points).all() and np.ptp(points, axis=0).any() else None


def looks_like_mni(regions: pd.DataFrame) -> bool:
    """Whether the regions lie within a human brain in MNI space, fill it, and are not mirrored."""
    points = coordinates(regions)
    if points is None:
        return False
    for labels in groupings(regions).values():
        left = labels.str.casefold().isin(["l", "lh", "left"]).to_numpy()
        if left.any() and points[left, 0].mean() > 0:
            return False
    within = (points >= _MNI_LOW).all() and (points <= _MNI_HIGH).all()
    fills = (np.ptp(points, axis=0) >= _LEAST_SPAN).all()
    return bool(within and fills)


def brain_outline(view: str) -> PathCollection | None:
    """The outline in MNI millimetres, or None if nilearn does not supply one.

    The drawing is read as a file, since importing nilearn takes a second and changes the
    warning filters.
    """
    spec = find_spec("nilearn")
    if spec is None or spec.origin is None:
        return None
    file = Path(spec.origin).parent / "plotting/glass_brain_files" / f"brain_schematics_{view}.json"
    try:
        strokes = json.loads(file.read_text("utf-8"))["paths"]
        curves = [_curve_in_mni(stroke, view) for stroke in strokes]
        widths = [0.45 * stroke["linewidth"] for stroke in strokes]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return PathCollection(curves, facecolors="none", edgecolors="#CCCCCC", linewidths=widths)


def _curve_in_mni(stroke: dict[str, Any], view: str) -> Curve:
    """One stroke of nilearn's drawing, which is a list of straight and Bézier segments."""
    segments = [item["pts"] for item in stroke["items"]]
    codes = []
    for points in segments:
        codes.append(Curve.MOVETO)
        codes += [_SEGMENT_CODES[len(points)]] * (len(points) - 1)
    scale, shift = _TO_MNI[view]
    return Curve(np.concatenate(segments) * scale + shift, codes)


def outline_strokes() -> list[tuple[str, list[list[float]]]]:
    """Each view that has an outline, with its lines as x, y, x, y, ... in MNI millimetres."""
    views = []
    for view in _TO_MNI:
        outline = brain_outline(view)
        if outline is None:
            continue
        lines = []
        for curve in outline.get_paths():
            for line in curve.to_polygons(closed_only=False):
                lines.append(np.asarray(line).round(1).ravel().tolist())
        views.append((view, lines))
    return views
