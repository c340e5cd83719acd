"""Every table's traits, side by side."""

import numpy as np
import pandas as pd

from nrr_torch.cohort.labels import level_name, words
from nrr_torch.cohort.levels import respellings
from nrr_torch.errors import NrrError, counted, listing, unknown
from nrr_torch.io.discover.sources import Source
from nrr_torch.io.options import flag
from nrr_torch.io.pairing.column_types import typed_columns
from nrr_torch.io.pairing.subject_rows import Pairing
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.table import from_frame


def with_rows(
    wanted: list[int], names: list[str], pairings: list[Pairing], reading: Reading
) -> list[int]:
    """The wanted networks that have traits. Of several tables that were given, one is enough."""
    if reading.trait_tables <= 1:
        return [at for at in wanted if all(at in pairing.rows for pairing in pairings)]
    kept = [at for at in wanted if any(at in pairing.rows for pairing in pairings)]
    left_out = [names[at] for at in sorted(set(wanted) - set(kept))]
    if left_out:
        reading.note(
            f"Left out {counted(len(left_out), 'network')} with no row in any trait table: "
            f"{listing(left_out, 50)}.",
            warn=True,
        )
    return kept


def gather_traits(
    source: Source, pairings: list[Pairing], kept: list[int], reading: Reading
) -> pd.DataFrame:
    """A row of traits for each network that is kept."""
    if not kept:
        raise NrrError(f"No subject is left. Check {flag('exclude', '<id>')} and the trait table.")
    traits = pd.DataFrame(index=pd.Index(kept))
    for pairing in pairings:
        paired = [network for network in kept if network in pairing.rows]
        if not paired:
            continue
        table = pairing.table.take([pairing.rows[network] for network in paired])
        columns = typed_columns(table, reading, without=pairing.not_traits, traits=True)
        columns = columns.set_axis(paired).reindex(kept)
        if reading.trait_tables > 1:
            _check_agree(traits, columns, pairing)
            traits = _filled_in(traits, columns)
        traits = _joined(traits, columns, reading)
    if source.traits:
        reading.note(
            f"These traits came with the networks, in their order: {listing(source.traits)}."
        )
        beside = pd.DataFrame({name: values[kept] for name, values in source.traits.items()})
        table = from_frame(beside, "the networks' file")
        traits = _joined(traits, typed_columns(table, reading, traits=True).set_axis(kept), reading)
    for column, _ in reading.options.missing:
        if column is not None and words(column) not in map(words, traits):
            raise unknown("trait", column, traits)
    return traits.reset_index(drop=True)


def _check_agree(earlier: pd.DataFrame, columns: pd.DataFrame, pairing: Pairing) -> None:
    """Refuse a column that an earlier table has too, with another value for some network."""
    for name in earlier.columns.intersection(columns.columns):
        networks = _disagreements(earlier[name], columns[name])
        if networks:
            first = networks[0]
            row = pairing.table.rows[pairing.rows[first]]
            raise NrrError(
                f"The trait tables disagree on {name!r} for {counted(len(networks), 'network')}. "
                f"{pairing.table.place}, {row}, has {level_name(columns[name][first])}, where "
                f"another table has {level_name(earlier[name][first])}. Correct it, or if they "
                "mean different things, rename the column in one table."
            )


def _filled_in(earlier: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    """The earlier traits, with their gaps filled from the columns of the same names."""
    filled = {}
    for name in earlier.columns.intersection(columns.columns):
        if (earlier[name].isna() & columns[name].notna()).any():
            both = earlier[name].astype(object).where(earlier[name].notna(), columns[name])
            respelt = respellings(cell for cell in both if isinstance(cell, str))
            filled[name] = both.replace(respelt).infer_objects()
    return earlier.assign(**filled)


def _joined(traits: pd.DataFrame, more: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Both tables' columns. Of two with one name, the first is kept."""
    for name in traits.columns.intersection(more.columns):
        if _disagreements(traits[name], more[name]):
            reading.note(
                f"The trait {name!r} was given twice, with different values, and the first "
                "table's was kept. If they should agree, the subjects are wrongly paired.",
                warn=True,
            )
    return traits.join(more.drop(columns=traits.columns, errors="ignore"))


def _disagreements(first: pd.Series, second: pd.Series) -> list[int]:
    """The networks for which two columns both have a value, and not the same one."""
    in_both = first.notna() & second.notna()
    first = first[in_both]
    second = second[in_both]
    if pd.api.types.is_numeric_dtype(first) and pd.api.types.is_numeric_dtype(second):
        # One may have been stored as float32.
        agree = np.isclose(first.astype(float), second.astype(float), rtol=1e-6, atol=0)
    else:
        texts = [[level_name(value) for value in column] for column in (first, second)]
        respelt = respellings([*texts[0], *texts[1]])
        levels = [[respelt.get(text, text) for text in column] for column in texts]
        agree = np.array(levels[0], object) == np.array(levels[1], object)
    return first.index[~agree].tolist()
