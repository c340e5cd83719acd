"""A decoder's predictions as a user's table."""

import numpy as np
import pandas as pd
from torch import Tensor

from nrr_torch.decoding.calibration import Parts
from nrr_torch.decoding.decoder import Decoder

_OTHER_COLUMNS = ("fold", "observed", "predicted")


def level_columns(levels: tuple[str, ...]) -> list[str]:
    """The columns of the probabilities, for more than two levels."""
    clash = not set(levels).isdisjoint(_OTHER_COLUMNS)
    return [f"p_{level}" if clash else level for level in levels]


def prediction_table(decoder: Decoder, parts: Parts, observed: Tensor | None) -> pd.DataFrame:
    """A row for each scan. A number whose value is `observed` also gets its `gap`."""
    predicted = decoder.outcome.link(parts.of_confounds + parts.of_network).numpy()
    levels = decoder.levels
    if len(levels) > 2:
        table = pd.DataFrame(predicted, columns=level_columns(levels))
        table.insert(0, "predicted", np.array(levels)[predicted.argmax(1)])
        return table
    table = pd.DataFrame({"predicted": predicted[:, -1]})
    # A probability is all the uncertainty that there is about a level.
    half_width = np.nan if levels else float(decoder.half_width)
    table["low"] = table["predicted"] - half_width
    table["high"] = table["predicted"] + half_width
    if observed is not None and not levels:
        table["gap"] = decoder.errors.gap(parts, observed).numpy()
    return table
