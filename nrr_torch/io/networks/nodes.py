"""Which regions a cohort of edge lists has, including those that no edge names."""

from typing import NamedTuple

from nrr_torch.cohort.labels import keys_for, natural, repeated, whole_numbers
from nrr_torch.errors import NrrError, counted, listing
from nrr_torch.io.contents import EdgeList
from nrr_torch.io.limits import MOST_REGIONS, check_cohort
from nrr_torch.io.options import ChoiceNeeded, either, flag
from nrr_torch.io.pairing.atlas import Atlas
from nrr_torch.io.reading import Reading

# More unused numbers than this, and than used ones, are not isolated regions.
_MOST_GAPS = 100


class Regions(NamedTuple):
    """A cohort's regions, and which of them each node of its graphs is."""

    labels: list[str]
    region_of_node: dict[str, int]  # a position in `labels`, for each spelling


def find_regions(graphs: list[EdgeList], atlas: Atlas | None, reading: Reading) -> Regions:
    """The regions of these graphs, by their numbers or by their names."""
    first_place = {node: graph.place for graph in reversed(graphs) for node in graph.nodes}
    complete = all(graph.complete for graph in graphs)
    numbers = whole_numbers(list(first_place))
    if numbers is not None:
        places = dict(zip(numbers, first_place.values(), strict=True))
        all_numbers = sorted(places) if complete else _all_numbers(places, atlas, reading)
        position = {number: at for at, number in enumerate(all_numbers)}
        region_of_node = {
            node: position[number] for node, number in zip(first_place, numbers, strict=True)
        }
        return Regions([str(number) for number in all_numbers], region_of_node)

    check_cohort(1, len(first_place), "The cohort")
    nodes = list(dict.fromkeys(node for graph in graphs for node in graph.nodes))
    if not complete:
        nodes.sort(key=natural)
        listed = None if atlas is None else _as_the_atlas_lists(nodes, atlas, reading)
        if listed is not None:
            return listed
    _check_spelling(nodes, graphs)
    if atlas is None and not complete:
        reading.note("The regions are those that some edge names, in sorted order.")
    return Regions(nodes, {node: at for at, node in enumerate(nodes)})


def _as_the_atlas_lists(nodes: list[str], atlas: Atlas, reading: Reading) -> Regions | None:
    """The atlas's regions, if it names each of the nodes once."""
    names = atlas.column_naming(nodes)
    if names is None:
        return None
    node_keys, name_keys = keys_for(nodes, names)
    region_rows = set(atlas.regions())
    rows = [row for row, key in enumerate(name_keys) if row in region_rows or key in node_keys]
    keys = [name_keys[row] for row in rows]
    if repeated(keys) or not set(node_keys) <= set(keys):
        return None
    _note_isolated([names[row] for row in rows if name_keys[row] not in node_keys], reading)
    position = {key: at for at, key in enumerate(keys)}
    region_of_node = {node: position[key] for node, key in zip(nodes, node_keys, strict=True)}
    return Regions([names[row] for row in rows], region_of_node)


def _check_spelling(nodes: list[str], graphs: list[EdgeList]) -> None:
    """Refuse names that differ only in case or a final period, unless graph files declare both."""
    first_spelling: dict[str, str] = {}
    for node in nodes:
        other = first_spelling.setdefault(node.casefold().rstrip("."), node)
        if other == node:
            continue
        holders = [graph for graph in graphs if node in graph.nodes]
        if not all(graph.complete and other in graph.nodes for graph in holders):
            raise NrrError(
                f"{holders[0].place} has the region {node!r}, and there is also {other!r}. Spell "
                "each region one way, or list both in a region table if they are two."
            )


def _all_numbers(places: dict[int, str], atlas: Atlas | None, reading: Reading) -> list[int]:
    """Every region's number. `places` has a file for each number that some edge names."""
    reading.used.add("first_region")
    numbers = None
    if atlas is not None and reading.options.first_region is None:
        numbers = _numbers_of_atlas(places, atlas.numbered_like(places))
    if numbers is None:
        _check_range(places, reading)
        if atlas is None:
            count = _count_to_highest(places, reading)
            beyond = " A region table would show any isolated regions past these."
        else:
            count = _count_rows(places, atlas, reading)
            beyond = ""
        reading.note(
            f"The regions were taken as numbered from {count.start} to {count.stop - 1}.{beyond}"
        )
        numbers = list(count)
    _note_isolated([number for number in numbers if number not in places], reading)
    return numbers


def _numbers_of_atlas(places: dict[int, str], atlas: Atlas) -> list[int] | None:
    """The atlas's own numbers, if those are what the edges name."""
    numbers = list(atlas.row_of_number())
    if not numbers or not places.keys() <= set(numbers):
        return None
    # Edges that name the background, and stop short of the last region, count positions from 0.
    if atlas.background == 0 and 0 in places and max(places) < len(atlas.regions()):
        return None
    # A row numbered 0 that no edge names is the atlas's background.
    return [number for number in numbers if number != 0 or number in places]


def _check_range(places: dict[int, str], reading: Reading) -> None:
    highest = max(places, default=-1)
    if highest > MOST_REGIONS:
        raise NrrError(
            f"{places[highest]} names the region {highest:,}, past the limit of {MOST_REGIONS:,} "
            "regions. If these numbers are an atlas's codes, list them in the `index` column of "
            f"a region table, {flag('regions', '<file>')}."
        )
    if reading.options.first_region == 1 and 0 in places:
        raise NrrError(f"{places[0]} has a region 0. Leave out {flag('first_region', 1)}.")


def _count_to_highest(places: dict[int, str], reading: Reading) -> range:
    """The numbers from 0 or 1 up to the highest that an edge names."""
    first = reading.options.first_region
    lowest = min(places, default=0)
    highest = max(places, default=-1)
    if first is None:
        gaps = highest - len(places)
        if gaps > max(_MOST_GAPS, len(places)):
            raise ChoiceNeeded(
                f"{places[highest]} names the region {highest:,}, but only {len(places):,} numbers "
                "are in use. If they are an atlas's codes, list them in the `index` column of a "
                f"region table, {flag('regions', '<file>')}. If the rest are isolated regions, "
                f"say where the count starts. {either('first_region')}"
            )
        first = min(lowest, 1)
    elif first == 0 and lowest == 1 and len(places) == highest:
        reading.note(
            f"The edges name every region from 1 to {highest}, and never 0, so they seem to count "
            f"from 1, against {flag('first_region', 0)}.",
            warn=True,
        )
    return range(first, highest + 1)


def _count_rows(places: dict[int, str], atlas: Atlas, reading: Reading) -> range:
    """The numbers from 0 or 1 up, one for each of the atlas's regions."""
    first = reading.options.first_region
    lowest = min(places, default=0)
    highest = max(places, default=-1)
    count = len(atlas.regions())
    # With one region too many, the networks may have kept the background.
    if highest - min(lowest, 1) == count:
        count = len(atlas.table)
    if first is None:
        if lowest > 0 and highest < count:
            raise ChoiceNeeded(
                f"The edges name regions {lowest} to {highest}, and {atlas.place} has {count} "
                f"regions, so its first may be region 0 or region 1. {either('first_region')}"
            )
        first = min(lowest, 1)
    if highest >= first + count:
        raise NrrError(
            f"{places[highest]} names the region {highest}, but {atlas.place} has "
            f"{counted(count, 'row')}, for regions {first} to {first + count - 1}. Give one row "
            "for each region."
        )
    return range(first, first + count)


def _note_isolated(regions: list[int] | list[str], reading: Reading) -> None:
    if regions:
        reading.note(f"No edge names the region {listing(regions)}, which was kept all the same.")
