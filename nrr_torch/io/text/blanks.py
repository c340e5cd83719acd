"""What an empty cell among the edges means."""

import numpy as np

from nrr_torch.io.options import ChoiceNeeded, either, flag
from nrr_torch.io.reading import Reading


def fill_blanks(
    values: np.ndarray, blank: np.ndarray, is_edge: np.ndarray, place: str, reading: Reading
) -> None:
    """Set the empty cells to 0 if they are absent edges, in place. Otherwise they stay NaN.

    People leave a cell empty for "no edge", and programs for "not measured". All three arrays are
    [rows, columns], and `is_edge` marks the cells that stand for an edge.
    """
    blank_edges = blank & is_edge
    if not blank_edges.any():
        return
    omitted = reading.options.omitted
    reading.used.add("omitted")
    written = values[is_edge & ~np.isnan(values)]
    if omitted is None and (written > 0).all() and (written == written.round()).all():
        raise ChoiceNeeded(
            f"{place} has empty cells and no zeros, so an empty cell may be an absent edge or one "
            f"that was not observed. {either('omitted')}"
        )
    # A file that writes its zeros out does not also leave them empty.
    writes_zeros = bool((written == 0).any())
    if omitted == "absent":
        values[blank_edges] = 0
        although = ", although other absent edges are written as 0" if writes_zeros else ""
        reading.note(f"empty cells were taken as absent edges{although}.", place, warn=writes_zeros)
        return
    # A wholly empty row is a region that the scan did not cover.
    has_empty_row = ((blank_edges == is_edge).all(1) & is_edge.any(1)).any()
    sentence = "empty cells were taken as unobserved edges."
    if not (omitted or writes_zeros or has_empty_row):
        sentence += f" If they mean no edge, give {flag('omitted', 'absent')}."
    reading.note(sentence, place)


def edge_cells(blank: np.ndarray) -> np.ndarray:
    """The cells that stand for an edge: not the diagonal, nor a half that is wholly empty."""
    if blank.shape[0] != blank.shape[1]:
        return np.ones_like(blank)
    lower = np.tri(len(blank), k=-1, dtype=bool)
    upper = lower.T
    lower_is_empty = blank[lower].all()
    upper_is_empty = blank[upper].all()
    if lower_is_empty == upper_is_empty:
        return lower | upper
    return upper if lower_is_empty else lower
