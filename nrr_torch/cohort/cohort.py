"""The cohort: one network and one row of traits for each subject."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import Dataset

from nrr_torch.cohort.objects.item import Choices
from nrr_torch.cohort.objects.tables import joined_traits, matched_regions
from nrr_torch.cohort.objects.unpack import unpack
from nrr_torch.cohort.regions import region_table
from nrr_torch.cohort.triangles import fill, infer_order, regions_of
from nrr_torch.errors import NrrError, check_choice, listing

FAMILIES = ("binary", "count", "continuous")
# As a share of a network's largest value: one unit in the last of six printed digits.
_ROUNDING = 1e-5


class Cohort:
    """Networks on a common set of regions, with their subjects' traits.

    Args:
        networks: [subjects, V, V], dense or sparse. NaN marks an edge that was not observed. Or a
            torch Dataset or DataLoader, or PyTorch Geometric or NetworkX graphs, whose own traits
            are kept. docs/torch.md describes them.
        traits: a DataFrame indexed by subject id, or columns by name, in the networks' order.
        regions: a DataFrame with a row for each region, or the regions' names.
        directed: whether rows are sources and columns targets. Inferred when left out.
        family: "binary", "count" or "continuous". Inferred when left out.
        repeats: where subjects have several scans, the trait that says whose each scan is.

    Attributes:
        networks: float32 [subjects, source, target], with a zero diagonal.
        traits: indexed by subject id, or with `repeats` by the scan's name.
        regions: `name`, then any groupings and `x`, `y`, `z`, indexed by position.
        notes: every inference that was made on the way here, as sentences.
    """

    def __init__(
        self,
        networks: Any,
        traits: pd.DataFrame | Mapping[str, Any] | None = None,
        *,
        regions: pd.DataFrame | Sequence[str] | None = None,
        directed: bool | None = None,
        family: str | None = None,
        repeats: str | None = None,
    ) -> None:
        notes: list[str] = []
        if isinstance(networks, Iterator) and not isinstance(networks, Dataset):
            networks = list(networks)
        if (found := unpack(networks, Choices())) is not None:
            traits = joined_traits(found, traits, repeats, _trait_table)
            regions, order = matched_regions(found, regions)
            networks = found.stack if order is None else found.stack[:, order][:, :, order]
            directed = found.directed if directed is None else directed
            notes = found.notes
        self._settle(_stack(networks, notes), traits, regions, directed, family, repeats)
        self.notes[:0] = notes

    def _settle(
        self,
        stack: Tensor,
        traits: Any,
        regions: Any,
        directed: bool | None,
        family: str | None,
        repeats: str | None,
    ) -> None:
        self.networks = stack
        self.traits = _trait_table(traits, len(self.networks))
        self.repeats = repeats
        if repeats is not None:
            _check_repeats(self.traits, repeats)
        # Pandas refuses to group by a name that both the index and a column have.
        if self.traits.index.nlevels == 1:
            scans = repeats is not None or "subject" in self.traits
            self.traits = self.traits.rename_axis("scan" if scans else "subject")
        self.regions = region_table(regions, self.networks.shape[-1])
        self.notes: list[str] = []
        self.family = self._settle_family(family)
        self.directed = self._settle_direction(directed)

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

    def _first(self, subject: int, where: np.ndarray) -> str:
        source, target = np.argwhere(where)[0].tolist()
        names = self.regions["name"]
        return (
            f"Subject {self.traits.index[subject]} has the value "
            f"{self.networks[subject, source, target]:g} from region {names[source]} "
            f"to region {names[target]}"
        )

    def _settle_family(self, family: str | None) -> str:
        if family is not None:
            check_choice("family", family, FAMILIES)
        needed = 0
        for subject, network in enumerate(self.networks.numpy()):
            if (infinite := np.isinf(network)).any():
                raise NrrError(
                    f"{self._first(subject, infinite)}. Edges must be finite; "
                    "mark an edge that was not observed with NaN."
                )
            # NaN fails every comparison, and so fits every family.
            not_count = (network < 0) | (network > np.floor(network))
            misfits = {"binary": not_count | (network > 1), "count": not_count}
            if family in misfits and misfits[family].any():
                rule = "0 or 1" if family == "binary" else "whole numbers from 0 up"
                raise NrrError(
                    f"{self._first(subject, misfits[family])}, but {family} edges are {rule}. "
                    "Leave `family` out, or make the edges binary with --threshold or --density "
                    "(threshold= or density= in nrr.load)."
                )
            needed = max(needed, sum(bool(misfit.any()) for misfit in misfits.values()))
        if family is None:
            family = FAMILIES[needed]
            self.notes.append(f"The edges were taken as {family}, from their values.")
        return family

    def _settle_direction(self, directed: bool | None) -> bool:
        if directed:
            return True
        rounded = []
        for subject, network in enumerate(self.networks.numpy()):
            if (differs := asymmetry(network)) is None:
                continue
            if not differs.any():
                rounded.append(network)
                continue
            fault = f"{self._first(subject, differs)}, and another the other way"
            if directed is not None:
                raise NrrError(f"{fault}. Undirected networks must be symmetric: fill both halves.")
            self.notes.append(f"The networks were taken as directed. {fault}.")
            return True
        for network in rounded:
            mirror_lower(network)
        if rounded:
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
    cohort._settle(torch.from_numpy(stack), traits, regions, directed, family, repeats)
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
    slack = 0 if (values == np.floor(values)).all() else _ROUNDING * np.abs(values).max()
    with np.errstate(invalid="ignore", over="ignore"):
        return unequal & ~(np.abs(network - network.T) <= slack)


def mirror_lower(network: np.ndarray) -> None:
    """Copy the lower triangle over the upper, in place."""
    network[:] = np.where(np.tri(len(network), dtype=bool), network, network.T)


def _as_tensor(values: Any) -> Tensor:
    """A float32 copy on the host."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise NrrError("The networks hold complex numbers. Give real edge values.")
        return values.detach().to_dense().to("cpu", torch.float32, copy=True).contiguous()
    if hasattr(values, "toarray"):
        values = values.toarray()
    try:
        if np.iscomplexobj(values):
            raise TypeError("complex numbers")
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float32), np.nan)
        return torch.from_numpy(np.array(values, dtype=np.float32, order="C"))
    except (TypeError, ValueError) as error:
        raise NrrError(
            f"The networks are not an array of real numbers ({error}). Give a [subjects, V, V] "
            "array, or read files with nrr.load."
        ) from error


def _from_vectors(vectors: np.ndarray, notes: list[str]) -> Tensor:
    if (inferred := infer_order(vectors)) is None:
        raise NrrError(
            f"The networks have shape {vectors.shape}, not [subjects, V, V]. If each row is a "
            "triangle, name its order: nrr.load(vectors, vector_order=...) takes 'lower-diagonal' "
            "for nilearn's, or 'lower' for nilearn's with discard_diagonal=True."
        )
    order, reason = inferred
    notes.append(f"Each row was read as a network's triangle, in the order {order!r}{reason}.")
    return torch.from_numpy(fill(vectors, order))


def _stack(networks: Any, notes: list[str]) -> Tensor:
    if isinstance(networks, list | tuple) and networks:
        each = [_as_tensor(network) for network in networks]
        shapes = [" x ".join(map(str, network.shape)) for network in each]
        usual = max(shapes, key=shapes.count)
        for subject, shape in enumerate(shapes):
            if shape != usual:
                raise NrrError(
                    f"The network of subject {subject} is {shape}, but {shapes.count(usual)} "
                    f"others are {usual}. Give every subject the same regions, or leave it out."
                )
        stack = torch.stack(each)
    else:
        stack = _as_tensor(networks)
    if stack.ndim == 2 and 0 < len(stack) != stack.shape[1] and regions_of(stack.shape[1]):
        stack = _from_vectors(stack.numpy(), notes)
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2]:
        last = stack.ndim == 3 and stack.shape[0] == stack.shape[1]
        way_out = "Move the subjects to the first axis." if last else "Each must be square."
        raise NrrError(
            f"The networks have shape {tuple(stack.shape)}, not [subjects, V, V]. {way_out}"
        )
    if len(stack) < 1 or stack.shape[1] < 2:
        raise NrrError(
            f"The networks have shape {tuple(stack.shape)}. "
            "A cohort needs at least one subject and two regions."
        )
    stack.diagonal(dim1=1, dim2=2).zero_()
    return stack


def _trait_table(traits: pd.DataFrame | Mapping[str, Any] | None, subjects: int) -> pd.DataFrame:
    if isinstance(traits, pd.Series):
        traits = traits.to_frame()
    if isinstance(traits, pd.DataFrame):
        table = traits.copy()
    elif traits is None or isinstance(traits, Mapping):
        table = _from_columns(traits or {}, subjects)
    else:
        raise NrrError(
            f"The traits are a {type(traits).__name__}. Give a DataFrame or columns by name, "
            "such as {'age': ages}, or read files with nrr.load."
        )
    if len(table) != subjects:
        raise NrrError(
            f"The trait table has {len(table)} rows, but there are {subjects} networks. "
            "Give one row for each network, in the same order."
        )
    table.columns = pd.Index([str(column) for column in table.columns])
    for kind, labels in (("subject id", table.index), ("trait", table.columns)):
        if labels.has_duplicates:
            repeated = listing(labels[labels.duplicated()].unique())
            raise NrrError(f"The {kind} {repeated} occurs more than once. Give each its own name.")
    return table


def _check_repeats(traits: pd.DataFrame, name: str) -> None:
    if not isinstance(name, str):
        raise NrrError(
            f"repeats takes the name of the trait that says whose each scan is, such as "
            f"'subject', not {name!r}."
        )
    check_choice("trait", name, list(traits.columns))
    if (nobody := traits[name].isna()).any():
        raise NrrError(f"The scan {listing(traits.index[nobody])} has no {name!r}. Give it one.")


def _from_columns(columns: Mapping[str, Any], subjects: int) -> pd.DataFrame:
    ids: pd.Index | None = None
    arrays = {}
    for name, column in columns.items():
        if isinstance(column, pd.Series):
            if ids is not None and not column.index.equals(ids):
                raise NrrError(
                    f"The trait {name!r} lists its subjects differently from the traits before "
                    "it. Give one DataFrame, in the networks' order."
                )
            ids = column.index
        values = column.detach().cpu().numpy() if isinstance(column, Tensor) else column
        if np.shape(values) != (subjects,):
            raise NrrError(
                f"The trait {name!r} has shape {np.shape(values)}, but there are {subjects} "
                "networks. Give one value for each network, in the same order."
            )
        arrays[name] = values
    return pd.DataFrame(arrays, index=pd.RangeIndex(subjects) if ids is None else ids)
