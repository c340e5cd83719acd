"""Whether a finished run's tables and report are whole. A copy that failed may have cut one off."""

from pathlib import Path

from nrr_torch.design.problem import Problem
from nrr_torch.run.store.directory import BLOCKS, DERIVED, EDGES, is_users_file

_ENDINGS = {".csv": (b"\n",), ".json": (b"\n}\n",), ".html": (b"</html>", b"</html>\n")}


def has_whole_files(problem: Problem, folder: Path) -> bool:
    """Whether each file that is made from the draws is there, with its ending and all its rows."""
    contrasts = len(problem.contrasts)
    rows = {
        EDGES: contrasts * len(problem.blocks.cell),
        BLOCKS: contrasts * len(problem.blocks.table),
        "regions.csv": contrasts * len(problem.cohort.regions),
        "omnibus.csv": len(problem.design.of_interest),
    }
    return all(_is_whole(folder / name, rows.get(name, 0)) for name in DERIVED)


def _is_whole(path: Path, rows: int) -> bool:
    if is_users_file(path):
        return True
    if not path.exists():
        return False
    text = path.read_bytes().replace(b"\r\n", b"\n")
    return text.endswith(_ENDINGS[path.suffix]) and text.count(b"\n") > rows
