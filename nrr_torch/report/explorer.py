"""What the page's script draws from: numbers packed as bytes, and names as plain strings.

An item is a block, a region or an edge that has curves in the page. They are numbered in that
order, and within a level the surest come first, so that a cut keeps those that matter.
templates/data.js and templates/page.js unpack what is packed here.
"""

from base64 import b64encode
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from nrr_torch.cohort.regions import groupings
from nrr_torch.report import wording
from nrr_torch.report.curves import Chart, draws_used, many_curves, observed
from nrr_torch.report.findings import LOOKS, shape_words
from nrr_torch.report.levels import BLOCKS, EDGES, LEVELS, REGIONS, Answer, Level
from nrr_torch.report.matrix import colour_scale
from nrr_torch.report.order import order_regions
from nrr_torch.report.outline import coordinates, looks_like_mni, outline_strokes
from nrr_torch.report.style import GROUP_COLOURS, Units, number
from nrr_torch.results.results import analysis_of

# The page's bytes for the items' curves and effects.
ITEM_BYTES = 5_200_000
# Each contrast after the first has its own printed pictures, which take this much from the items.
_PICTURE_BYTES = 800_000
# The page's bytes for single subjects' values, and the most subjects who have them.
_DOT_BYTES = 1_600_000
_MOST_DOTS = 400
# A browser sorts this many rows of a table without a wait. The contrasts share them, and each row
# has its curves whatever they cost.
MOST_ROWS = 2500
MOST_COMPONENTS = 50
_MOST_COURSES = 5000
_MOST_EDGES_ON_BRAIN = 2000
# A curve has so many points. It comes from about so many draws, or half if there are many edges.
_POINTS = 11
_DRAWS = 400
_MANY_EDGES = 20_000

# An item's numbers. Exact ones are float32. Rounded ones are int16: the value times a factor.
_EXACT = ("effect", "low", "high")
_ROUNDED = {
    "standardised": 100,
    "standardised_low": 100,
    "standardised_high": 100,
    "pep": 1000,
    "q": 1000,
    "p_permutation": 10_000,
}
# A quantised row has its least value and its step, as two float32.
_QUANTISED_ROW_BYTES = 8
# A pair's byte in the matrix is its shape times this, plus its shade.
_SHADES = 51


class Explorer:
    """Chooses the items that fit in the page, and packs their data.

    Attributes:
        kept: for each level, the positions of the rows that are items, in the items' order.
        rows: how many rows each contrast's tables may have.
        every: curves come from one draw in so many.
    """

    def __init__(self, answers: Sequence[Answer]) -> None:
        self._answers = answers
        self._fit = answers[0].fit
        self._posterior = analysis_of(self._fit).posterior
        self._problem = self._posterior.problem
        charts = [Chart.of_contrast(one.contrast).of_change(self._problem) for one in answers]
        self._charts = {chart.key: chart for chart in charts}

        self.kept = self._choose_items()
        self.rows = MOST_ROWS // len(answers)
        has_many_edges = len(self._problem.blocks.cell) > _MANY_EDGES
        draws = _DRAWS // 2 if has_many_edges else _DRAWS
        self.every = max(1, self._posterior.total_draws // draws)

    def _choose_items(self) -> dict[Level, np.ndarray]:
        """The surest blocks, every region, and as many of the surest edges as there is room for."""
        blocks = self._surest(BLOCKS)[:MOST_ROWS]
        regions = self._surest(REGIONS)
        budget = ITEM_BYTES - _PICTURE_BYTES * (len(self._answers) - 1)
        room_for_edges = budget // self._bytes_per_item() - len(blocks) - len(regions)
        edges = self._surest(EDGES)[: max(room_for_edges, MOST_ROWS)]
        return {BLOCKS: blocks, REGIONS: regions, EDGES: edges}

    def _surest(self, level: Level) -> np.ndarray:
        """The positions of a level's rows, in order of their best rank in any contrast."""
        by_rank = np.stack([answer.tables[level].index for answer in self._answers], 1)
        return pd.unique(by_rank.ravel())

    def _bytes_per_item(self) -> int:
        position = 4
        numbers_and_shape = 4 * len(_EXACT) + 2 * len(_ROUNDED) + 1
        total = position + numbers_and_shape * len(self._answers)
        for chart in self._charts.values():
            points = len(chart.labels) * len(chart.points(_POINTS))
            # Each bin has a mean, and each point a mean, a low and a high.
            total += _QUANTISED_ROW_BYTES + len(chart.bins) + 3 * points
        return total

    def items(self, level: Level, positions: Any) -> np.ndarray:
        """The item numbers of some rows of a level's table, or -1 for those that are left out."""
        earlier_levels = LEVELS[: LEVELS.index(level)]
        first = sum(len(self.kept[earlier]) for earlier in earlier_levels)
        places = pd.Index(self.kept[level]).get_indexer(positions)
        return np.where(places < 0, -1, first + places)

    def data(self) -> dict[str, Any]:
        """The script's `DATA`."""
        problem = self._problem
        units = Units.of(self._fit)
        return {
            "directed": problem.cohort.directed,
            "value": units.value,
            "decimals": units.decimals,
            "counted": problem.family.counted,
            "limits": problem.family.limits,
            "colours": GROUP_COLOURS,
            "draws": draws_used(self._posterior, self.every),
            "subjects": len(problem.cohort),
            "regionItems": self.kept[REGIONS].tolist(),
            "edgeItems": _packed(self.kept[EDGES], "<u4"),
            "contrasts": [self._contrast(answer) for answer in self._answers],
            **self._anatomy(),
            **self._curves(),
        }

    def _anatomy(self) -> dict[str, Any]:
        """The regions' names, groups and coordinates. A grouping is referred to by its number."""
        regions = self._problem.cohort.regions
        order = order_regions(regions)
        points = coordinates(regions)
        in_mni = looks_like_mni(regions)
        labels = groupings(regions)
        grouping_numbers = {name: number for number, name in enumerate(labels)}
        blocks = self._problem.blocks.table.iloc[self.kept[BLOCKS]].to_numpy().tolist()
        return {
            "names": regions["name"].tolist(),
            "order": order.regions.tolist(),
            "groups": order.groups,
            "grouping": grouping_numbers[order.grouping] if labels else -1,
            "groupings": [[name, groups.fillna("").tolist()] for name, groups in labels.items()],
            "blocks": [
                [grouping_numbers[grouping], source, target, pairs]
                for grouping, source, target, pairs in blocks
            ],
            "points": None if points is None else points.tolist(),
            "mni": in_mni,
            "outline": outline_strokes() if in_mni else [],
        }

    def _curves(self) -> dict[str, Any]:
        """Every item's curves in each chart, and the subjects' values that they are drawn over."""
        charts = list(self._charts.values())
        members = {level: level.members(self._fit)[self.kept[level]] for level in LEVELS}
        subjects = len(self._problem.cohort)
        dotted = np.linspace(0, subjects - 1, min(subjects, _MOST_DOTS)).round().astype(int)
        data = observed(
            self._problem,
            members=sparse.vstack(list(members.values()), "csr"),
            bins=np.concatenate([chart.bins for chart in charts]),
            dotted_subjects=dotted,
            dotted_items=_DOT_BYTES // (_QUANTISED_ROW_BYTES + len(dotted)),
        )
        bin_counts = [len(chart.bins) for chart in charts]
        means_by_chart = np.split(data.bin_means, np.cumsum(bin_counts)[:-1], 1)

        sets = sparse.vstack([members[BLOCKS], members[REGIONS]], "csr")
        return {
            "charts": [
                self._chart(chart, sets, bin_means, dotted)
                for chart, bin_means in zip(charts, means_by_chart, strict=True)
            ],
            "dots": self._as_drawn(data.dots),
        }

    def _chart(
        self, chart: Chart, sets: sparse.csr_array, bin_means: np.ndarray, dotted: np.ndarray
    ) -> dict[str, Any]:
        """One chart's layout, and a row for each item: its means, lows, highs and bin means."""
        points = chart.points(_POINTS)
        given = chart.given(_POINTS)
        curves = many_curves(self._posterior, given, sets, self.kept[EDGES], self.every)
        ticks = chart.trait.levels or [number(point) for point in points]
        return {
            "trait": chart.trait.name,
            "by": chart.by.name if chart.by else None,
            "labels": chart.labels,
            "x": points.tolist(),
            "ticks": ticks if chart.discrete else None,
            "bins": np.c_[chart.bin_centres, chart.curve_of_bin].tolist(),
            "subjects": np.c_[chart.trait.values, chart.curve_of_subject][dotted].tolist(),
            "values": self._as_drawn(np.hstack([curves.reshape(len(curves), -1), bin_means])),
        }

    def _as_drawn(self, rows: np.ndarray) -> dict[str, Any]:
        """Values packed on the scale of the chart's axis, which for counts is a log scale."""
        return _quantised(np.log1p(rows) if self._problem.family.counted else rows)

    def _contrast(self, answer: Answer) -> dict[str, Any]:
        """One contrast's results. A shape is referred to by its number."""
        words = shape_words(answer.contrast)
        shapes = pd.Index(words)
        columns = ["shape", *_EXACT, *_ROUNDED]
        items = pd.concat([answer.tables[level].loc[self.kept[level], columns] for level in LEVELS])

        edges = answer.tables[EDGES].sort_index()
        scale = colour_scale(answer.fit, edges)
        shades = ((scale.values / scale.limit).clip(-1, 1) + 1) / 2 * (_SHADES - 1)
        matrix = shapes.get_indexer(edges["shape"]) * _SHADES + shades.round()
        return {
            "charts": self._chart_numbers(answer),
            "shapes": [[word, LOOKS[shape].colour] for shape, word in words.items()],
            "shape": _packed(shapes.get_indexer(items["shape"]), "u1"),
            "exact": {name: _packed(items[name], "<f4") for name in _EXACT},
            "rounded": {
                name: [factor, _rounded(items[name], factor)] for name, factor in _ROUNDED.items()
            },
            "courses": self._courses(answer),
            "span": wording.span(answer.fit),
            "matrix": _packed(matrix, "u1"),
            "shades": _SHADES,
            "scale": [scale.limit, scale.label],
            "surest": _packed(answer.tables[EDGES].index[:_MOST_EDGES_ON_BRAIN], "<u4"),
            "found": answer.found(EDGES),
            "components": _components(answer, edges),
        }

    def _chart_numbers(self, answer: Answer) -> list[int]:
        """The charts that a contrast can be drawn in, with its own last.

        A main effect is also drawn by each trait with which it interacts.
        """
        keys = list(self._charts)
        name = answer.contrast.name
        interactions = [key for key in keys if key.by and name in (key.trait, key.by)]
        own_key = Chart.of_contrast(answer.contrast).key
        return [keys.index(key) for key in (*interactions, own_key)]

    def _courses(self, answer: Answer) -> list[tuple[int, str]]:
        """The findings that have a course: each one's item, and the course in words."""
        courses = []
        for level in LEVELS:
            findings = answer.tables[level].head(min(answer.found(level), _MOST_COURSES))
            items = self.items(level, findings.index).tolist()
            for item, text in zip(items, wording.courses(findings), strict=True):
                if text:
                    courses.append((item, text))
        return courses


def _components(answer: Answer, edges: pd.DataFrame) -> list[dict[str, Any]]:
    """The largest subnetworks, each with its pairs from the strongest down."""
    shapes = list(shape_words(answer.contrast))
    components = []
    for row in answer.subnetworks.head(MOST_COMPONENTS).to_dict("records"):
        t = edges.loc[edges["component"] == row["component"], "t"]
        pairs = t.index[np.argsort(-t.abs().to_numpy())]
        components.append(
            {
                "number": row["component"],
                "about": wording.component(answer, row),
                "found": row["found"],
                "shape": shapes.index(row["direction"]),
                "pairs": _packed(pairs, "<u4"),
            }
        )
    return components


def _packed(values: Any, dtype: str) -> str:
    """Numbers as the base64 text of their bytes."""
    return b64encode(np.ascontiguousarray(values, dtype).tobytes()).decode()


def _rounded(values: pd.Series, factor: int) -> str:
    """Values times a factor, packed as int16. The least int16 stands for NaN."""
    whole = (values.astype(float) * factor).round().clip(-32767, 32767)
    return _packed(whole.fillna(-32768), "<i2")


def _quantised(rows: np.ndarray) -> dict[str, Any]:
    """Each row as a byte a value, in 254 steps from its least to its most. 255 is NaN."""
    low = np.nan_to_num(np.fmin.reduce(rows, 1))
    step = np.nan_to_num(np.fmax.reduce(rows, 1) - low) / 254
    codes = np.nan_to_num((rows - low[:, None]) / np.where(step > 0, step, 1)[:, None], nan=255)
    return {
        "low": _packed(low, "<f4"),
        "step": _packed(step, "<f4"),
        "codes": _packed(codes.round(), "u1"),
        "width": rows.shape[1],
    }
