"""What `nrr inspect` and every fit warn of, in the networks and the region table."""

from collections.abc import Iterator

from nrr_torch.cohort.antisymmetry import ADVICE, are_antisymmetric
from nrr_torch.cohort.atlas_fit import NEARNESS, atlas_fits
from nrr_torch.cohort.cohort import Cohort
from nrr_torch.cohort.quality import tally_edges, unusual_subjects
from nrr_torch.errors import counted, listing


def about_whole_cohort(cohort: Cohort) -> Iterator[str]:
    """A warning for each sign that the networks, or their regions, are not what they seem."""
    if cohort.directed and are_antisymmetric(cohort.networks.numpy(force=True)):
        yield f"Each pair counts twice here, since one direction gives the other. {ADVICE}"
    for fit in atlas_fits(cohort):
        if fit.is_poor:
            where = "near each other" if fit.column == NEARNESS else f"of one {fit.column}"
            yield (
                f"Edges are no stronger between regions {where} than between others (rank "
                f"correlation {fit.correlation:.2f}). The region table may be in another order "
                "than the networks, so that regions have the wrong names. Check it."
            )


def about_subjects(cohort: Cohort) -> Iterator[str]:
    """One warning for all the unusual networks, if there are any."""
    unusual = unusual_subjects(cohort, tally_edges(cohort).subjects)
    if unusual:
        reasons = listing((f"{one['subject']} ({one['reason']})" for one in unusual), 3)
        yield (
            f"Found {counted(len(unusual), 'unusual network')}: {reasons}. `nrr inspect` lists "
            "them. Leave out failed scans with --exclude (exclude= in nrr.load)."
        )
