"""The cohort: one network and one row of traits for each subject."""

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from nrr_torch.cohort.empty_regions import blank_empty_regions, empty_regions_note
from nrr_torch.cohort.families import FAMILIES, SUPPORTS
from nrr_torch.cohort.missing import as_numbers
from nrr_torch.cohort.objects.item import Choices
from nrr_torch.cohort.objects.tables import joined_traits, matched_regions
from nrr_torch.cohort.objects.unpack import unpack
from nrr_torch.cohort.region_names import with_inferred_groupings
from nrr_torch.cohort.regions import region_table
from nrr_torch.cohort.replication import repeated_subjects, repeats_note
from nrr_torch.cohort.rows import choose_rows
from nrr_torch.cohort.stacking import as_stack
from nrr_torch.cohort.trait_table import check_repeats, trait_table
from nrr_torch.errors import NrrError, check_choice, listing, warn

# As a share of a network's largest value: one unit in the last of six printed digits.
_ROUNDING = 1e-5


class Cohort:
    """Networks on a common set of regions, with their subjects' traits.

    Build one from data in memory, or read files with `nrr.load`. `len(cohort)` counts the
    networks. V is the number of regions.

    Args:
        networks: An array or tensor `[subjects, V, V]`, dense or sparse, with NaN for an edge that
            was not observed. Or a torch `Dataset` or `DataLoader`, or a list of PyTorch Geometric
            or NetworkX graphs, whose own traits are kept. The values are copied.
        traits: A DataFrame indexed by subject id, or columns by name, in the networks' order.
        regions: A DataFrame with a row for each region, or a list of the regions' names. If it has
            no grouping, names that follow a common convention give hemispheres and networks.
        directed: Whether an edge has a direction, from its row to its column. If left out, the
            networks are directed when any is asymmetric.
        family: `"binary"`, `"count"` or `"continuous"`. If left out, the first of these that
            allows every value.
        repeats: Where subjects have several scans, the column of `traits` that says whose each is.
        real: Trait values, such as 999, that look like codes for a missing value but are real.

    Attributes:
        networks: A float32 tensor `[subjects, V, V]` with a zero diagonal. Rows are sources.
        traits: A DataFrame indexed by subject id, or with `repeats` by scan.
        regions: A DataFrame indexed by position, with `name`, any coordinates `x`, `y` and `z`,
            and groupings as given or as the names show.
        family: The family of the edges, as given or inferred.
        directed: Whether the edges are directed, as given or inferred.
        repeats: The column that says whose each scan is, or None.
        real: The trait values that were declared real, as a tuple.
        notes: Every inference made in reading, as sentences.
        preparation: What `nrr.load` did to the edges, as sentences for a paper's Methods.
    """

    notes: list[str]
    preparation: tuple[str, ...] = ()
    real: tuple[float, ...] = ()

    def __init__(
        self,
        networks: Any,
        traits: pd.DataFrame | Mapping[str, Any] | None = None,
        *,
        regions: pd.DataFrame | Sequence[str] | None = None,
        directed: bool | None = None,
        family: str | None = None,
        repeats: str | None = None,
        real: float | Sequence[float] | None = None,
    ) -> None:
        reading_notes: list[str] = []
        if isinstance(networks, Iterator) and not isinstance(networks, Dataset):
            networks = list(networks)
        unpacked = unpack(networks, Choices())
        if unpacked is not None:
            traits = joined_traits(unpacked, traits, repeats)
            regions, order = matched_regions(unpacked, regions)
            networks = unpacked.stack if order is None else unpacked.stack[:, order][:, :, order]
            if directed is None:
                directed = unpacked.directed
            reading_notes = unpacked.notes
        stack = as_stack(networks, reading_notes)
        empty = blank_empty_regions(stack.numpy())
        self._build(stack, traits, regions, directed=directed, family=family, repeats=repeats)
        if empty.any():
            note = empty_regions_note(empty, list(self.traits.index), list(self.regions["name"]))
            reading_notes.append(note)
            warn(note)
        self.notes = [*reading_notes, *self.notes]
        self.real = as_numbers(real, "real")

    def _build(
        self,
        stack: Tensor,
        traits: Any,
        regions: Any,
        *,
        directed: bool | None,
        family: str | None,
        repeats: str | None,
    ) -> None:
        """Take over a stack, check the tables against it, and infer what was left unsaid."""
        self.networks = stack
        self.repeats = repeats
        self.notes = []

        self.traits = trait_table(traits, len(stack))
        if repeats is not None:
            check_repeats(self.traits, repeats)
        if self.traits.index.nlevels == 1:
            # Pandas refuses to group by a name that both the index and a column have.
            rows_are_scans = repeats is not None or "subject" in self.traits
            self.traits = self.traits.rename_axis("scan" if rows_are_scans else "subject")
        self.regions = region_table(regions, stack.shape[-1])

        self.family = self._infer_family(family)
        self.directed = self._infer_direction(directed)
        if repeats is None:
            owners = repeated_subjects(self.traits)
            if owners is not None:
                self.notes.append(repeats_note(owners))
        self.regions, grouping_notes = with_inferred_groupings(self.regions)
        self.notes += grouping_notes

    def __len__(self) -> int:
        return len(self.networks)

    def __repr__(self) -> str:
        direction = "directed" if self.directed else "undirected"
        size = f"{len(self)} subjects"
        if self.repeats in self.traits:
            size = f"{len(self)} scans of {self.traits[self.repeats].nunique()} subjects"
        return (
            f"Cohort({size}, {len(self.regions)} regions, {direction} {self.family} "
            f"edges, traits: {listing(self.traits.columns) or 'none'})"
        )

    def subset(self, rows: Any) -> "Cohort":
        """A new cohort of some of these subjects, chosen by a mask, by positions or by ids.

        It has the same regions, family, direction, `repeats`, `real` and notes: nothing is inferred
        again. It shares no data with this cohort, which stays as it is. A categorical column keeps
        its categories and their order, and a fit passes over those that nobody has.

        Args:
            rows: One of these.

                - A mask, with True or False for each network: an array, a tensor, a list or a
                  Series. A Series is matched by its index, unless that only counts its rows.
                - Positions, counted from 0, in the order wanted. A slice or a range will do.
                - Ids, in the order wanted. With `repeats`, a person's id takes all of their scans,
                  and a scan's id takes that scan.

                Where ids are numbers, a list of numbers could mean either, and is then refused.
                Text, and the values of a pandas Index or Series, are always ids. A slice or a
                range is always positions.

        Returns:
            The cohort of the chosen networks and their rows of traits.

        Raises:
            NrrError: If the choice is empty or ambiguous, takes a network twice, or has a missing
                entry, an unknown id or a position out of range. Also if a mask has the wrong
                length, or holds 0 and 1 in place of False and True.

        Example:
            ::

                adults = cohort.subset(cohort.traits["age"] >= 18)
                pilot = cohort.subset(range(40))
                two = cohort.subset(["sub-007", "sub-012"])
        """
        self._check_parts()
        positions = choose_rows(self.traits, self.repeats, rows)
        chosen = copy(self)
        chosen.networks = self.networks[torch.tensor(positions, device="cpu")]
        chosen.traits = self.traits.iloc[positions].copy()
        chosen.regions = self.regions.copy()
        chosen.notes = list(self.notes)
        return chosen

    def _check_parts(self) -> None:
        """Refuse networks and tables that no longer belong together, since a user may edit them."""
        networks = self.networks
        way_out = (
            "Build a new one from the edited parts: nrr.Cohort(networks, traits, regions=...)."
        )
        if not (isinstance(networks, Tensor) and networks.is_floating_point() and networks.is_cpu):
            raise NrrError(
                f"The cohort's networks are no longer a float tensor on the CPU. {way_out}"
            )
        subjects = len(self.traits)
        regions = len(self.regions)
        if networks.shape != (subjects, regions, regions):
            raise NrrError(
                f"The cohort's networks have shape {tuple(networks.shape)}, but its tables have "
                f"{subjects} subjects and {regions} regions. {way_out}"
            )

    def _name_first_edge(self, subject: int, faulty: np.ndarray) -> str:
        """The start of a message about the first of a subject's `faulty` edges, bool [V, V]."""
        source, target = np.argwhere(faulty)[0].tolist()
        names = self.regions["name"]
        return (
            f"Subject {self.traits.index[subject]} has the value "
            f"{self.networks[subject, source, target]:g} from region {names[source]} "
            f"to region {names[target]}"
        )

    def _infer_family(self, family: str | None) -> str:
        """The given family if it allows every value, or else the narrowest that does."""
        if family is not None:
            check_choice("family", family, FAMILIES)
        candidates = list(FAMILIES) if family is None else [family]
        for subject, network in enumerate(self.networks.numpy()):
            outside = SUPPORTS[candidates[0]].outside(network)
            while outside.any():
                if len(candidates) == 1:
                    raise self._outside_family(candidates[0], subject, outside)
                del candidates[0]
                outside = SUPPORTS[candidates[0]].outside(network)
        if family is None:
            self.notes.append(f"The edges were taken as {candidates[0]}, from their values.")
        return candidates[0]

    def _outside_family(self, family: str, subject: int, outside: np.ndarray) -> NrrError:
        first_value = self.networks[subject].numpy()[outside][0]
        # No family allows infinity, so the advice to choose a wider one would not help.
        support = SUPPORTS["continuous" if np.isinf(first_value) else family]
        return NrrError(
            f"{self._name_first_edge(subject, outside)}, but {family} edges must be "
            f"{support.rule}. {support.way_out}."
        )

    def _infer_direction(self, directed: bool | None) -> bool:
        """Whether the networks are directed. If not, they are left exactly symmetric."""
        if directed:
            return True
        differing_by_rounding = []
        for subject, network in enumerate(self.networks.numpy()):
            differs = asymmetry(network)
            if differs is None:
                continue
            if not differs.any():
                differing_by_rounding.append(network)
                continue
            fault = f"{self._name_first_edge(subject, differs)}, and another the other way"
            if directed is not None:
                raise NrrError(f"{fault}. Undirected networks must be symmetric: fill both halves.")
            self.notes.append(f"The networks were taken as directed. {fault}.")
            return True
        for network in differing_by_rounding:
            mirror_lower(network)
        if differing_by_rounding:
            self.notes.append("The two triangles differ by rounding, and the lower was kept.")
        if directed is None:
            self.notes.append("The networks are symmetric, and were taken as undirected.")
        return False


def adopt(
    stack: np.ndarray,
    traits: pd.DataFrame,
    regions: pd.DataFrame | None,
    directed: bool,
    family: str | None,
    repeats: str | None,
) -> Cohort:
    """A cohort that takes over a float32 stack with a zero diagonal, without copying it."""
    cohort = Cohort.__new__(Cohort)
    networks = torch.from_numpy(stack)
    cohort._build(networks, traits, regions, directed=directed, family=family, repeats=repeats)
    return cohort


def asymmetry(network: np.ndarray) -> np.ndarray | None:
    """Where a matrix differs from its transpose by more than rounding; None if they are equal."""
    unequal = network != network.T
    if not unequal.any():
        return None
    unobserved = np.isnan(network)
    unequal &= ~(unobserved & unobserved.T)
    if not unequal.any():
        return None
    values = network[np.isfinite(network)]
    # Whole numbers are not rounded, so any difference between them is real.
    all_whole = (values == np.floor(values)).all()
    slack = 0 if all_whole else _ROUNDING * np.abs(values).max()
    with np.errstate(invalid="ignore", over="ignore"):
        return unequal & ~(np.abs(network - network.T) <= slack)


def mirror_lower(network: np.ndarray) -> None:
    """Copy the lower triangle over the upper, in place."""
    network[:] = np.where(np.tri(len(network), dtype=bool), network, network.T)
