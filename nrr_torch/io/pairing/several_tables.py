"""Several trait tables. One is paired with the networks, and says whose and when each one is."""

from nrr_torch.cohort.labels import words
from nrr_torch.cohort.replication import names_subjects
from nrr_torch.errors import NrrError
from nrr_torch.io.discover.scans import Scan, marks_of
from nrr_torch.io.discover.sources import Source
from nrr_torch.io.pairing.id_columns import id_columns
from nrr_torch.io.pairing.scan_rows import scan_rows
from nrr_torch.io.pairing.subject_rows import Pairing, match_ids, pair_table
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.table import Table


def pair_tables(source: Source, tables: list[Table], reading: Reading) -> list[Pairing]:
    """Each table's rows for the networks. Of several that were given, the leading one is first."""
    if reading.trait_tables <= 1:
        return [pair_table(source, table, reading) for table in tables]
    lead = _leading_pairing(source, tables, reading)
    others = [table for table in tables if table is not lead.table]
    return [lead, *(_through_lead(source, lead, table, reading) for table in others)]


def _leading_pairing(source: Source, tables: list[Table], reading: Reading) -> Pairing:
    """The pairing of the first of the tables that have a row of their own for the most networks."""
    trials = []
    errors = []
    for table in tables:
        trial = reading.aside()
        try:
            trials.append((pair_table(source, table, trial), trial))
        except NrrError as error:
            errors.append(error)
    if not trials:
        raise errors[0]
    lead, trial = max(trials, key=lambda tried: len(tried[0].rows))
    reading.adopt(trial)
    return lead


def _through_lead(source: Source, lead: Pairing, table: Table, reading: Reading) -> Pairing:
    """A further table's rows, by the networks' own ids or by those that the lead gives them."""
    lead_columns = lead.columns_for(source.count)
    choices = {
        name: lead_columns[name]
        for name in lead_columns
        if names_subjects(name) or name in id_columns(lead.table, reading)
    }
    if source.subjects:
        choices = {lead.id_column or "": source.subjects} | {
            name: cells for name, cells in choices.items() if name != lead.id_column
        }
    keys = id_columns(table, reading)
    if not choices or not keys:
        return pair_table(source, table, reading)

    def merit(name: str) -> tuple[bool, int]:
        """Whether the table has these ids under the same header, and how many of them it has."""
        matched = {key: len(match_ids(choices[name], table.columns[key])) for key in keys}
        under_same_header = any(matched[key] for key in keys if words(key) == words(name))
        return under_same_header, max(matched.values())

    owners = choices[max(choices, key=merit)]
    names = source.subjects or owners
    marks = marks_of(lead_columns, source.count, reading)
    scans = [Scan(*parts) for parts in zip(names, owners, marks, names, strict=True)]
    with_owner = [network for network, owner in enumerate(owners) if owner]
    return scan_rows(scans, with_owner, table, reading)
