"""Each grouping's blocks as a table of coloured cells, which needs no script and no image."""

from typing import NamedTuple

import pandas as pd
from matplotlib.colors import to_hex

from nrr_torch.cohort.labels import natural
from nrr_torch.report.explorer import Explorer
from nrr_torch.report.findings import LOOKS, shape_words
from nrr_torch.report.levels import BLOCKS, Answer
from nrr_torch.report.matrix import EFFECT_COLOURS, colour_scale
from nrr_torch.report.wording import verdict_on

_MOST_GROUPS = 24
_MOST_MAPS = 4


class Cell(NamedTuple):
    """One block."""

    item: int  # its number in the page's data
    colour: str
    mark: str  # the symbol of its shape, if it is a finding
    about: str


# A row for each source group, and a column for each target group.
Cells = list[list[Cell | None]]


class BlockMap(NamedTuple):
    """One grouping's blocks."""

    grouping: str
    groups: list[str]
    cells: Cells
    limit: float  # of the colours, which the maps share
    label: str


def block_maps(answer: Answer, explorer: Explorer) -> list[BlockMap]:
    """A map for each of the first groupings that have few enough groups."""
    table = answer.tables[BLOCKS].sort_index()
    mapped = [
        (str(grouping), blocks)
        for grouping, blocks in table.groupby("grouping", sort=False)
        if len(_groups_in(blocks)) <= _MOST_GROUPS
    ][:_MOST_MAPS]
    if not mapped:
        return []
    scale = colour_scale(answer.fit, pd.concat(blocks for _, blocks in mapped))
    return [
        BlockMap(
            grouping=grouping,
            groups=_groups_in(blocks),
            cells=_cells(answer, explorer, blocks, scale.limit),
            limit=scale.limit,
            label=scale.label,
        )
        for grouping, blocks in mapped
    ]


def _groups_in(blocks: pd.DataFrame) -> list[str]:
    return sorted({*blocks["source"], *blocks["target"]}, key=natural)


def _cells(answer: Answer, explorer: Explorer, blocks: pd.DataFrame, limit: float) -> Cells:
    """One grouping's cells. Undirected blocks fill only the lower triangle."""
    directed = answer.fit.cohort.directed
    groups = _groups_in(blocks)
    values = colour_scale(answer.fit, blocks).values
    items = explorer.items(BLOCKS, blocks.index).tolist()
    cells: Cells = [[None] * len(groups) for _ in groups]
    for block, value, item in zip(blocks.to_dict("records"), values, items, strict=True):
        ends = [groups.index(block["source"]), groups.index(block["target"])]
        row, column = ends if directed else sorted(ends, reverse=True)
        cells[row][column] = Cell(
            item=item,
            colour=to_hex(EFFECT_COLOURS((value / limit + 1) / 2)),
            mark=LOOKS[block["shape"]].symbol,
            about=f"{BLOCKS.place(block, directed)}. {verdict_on(answer.fit, block)}",
        )
    return cells


def marks_in(answer: Answer) -> str:
    """A key to the marks: each with its meaning."""
    words = shape_words(answer.contrast)
    shapes = [shape for shape in words if shape != "none"]
    return "; ".join(f"{LOOKS[shape].symbol}\xa0{words[shape]}" for shape in shapes)
