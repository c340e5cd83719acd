"""Labels such as ACC.BLA or fc_L_V1_R_V1, which each name the two regions of an edge.

A region's name may hold the separator too. So no label is split alone: the right reading is the one
in which the labels together pair the same few regions with one another.
"""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, product

import numpy as np

from nrr_torch.cohort.labels import whole_numbers

_SEPARATOR = re.compile(r"[\W_]+(?:to|vs|x|and|with)[\W_]+|[\W_]+", re.I)
_WORD = re.compile(r"^[\W_]+|(?:[^\W\d_]+|\d+)[\W_]*")
_SUFFIX = re.compile(r"[\W_]+[^\W\d_]*$")
_NUMBER = re.compile(r"[+-]?[\d.,]*(e[+-]?\d+)?", re.I)
_LONGEST_PREFIX = 5  # in words
_FEWEST_EDGES = 3

_Pair = tuple[str, str]  # the two regions that a label names


@dataclass(frozen=True)
class NamedEdges:
    """The labels that name one network's edges."""

    columns: list[int]  # their positions among all the labels
    regions: list[str]
    ends: np.ndarray  # [edges, 2] positions in `regions`
    prefix: str  # what the labels begin with, such as a measure
    example: str  # the last of them


@lru_cache(maxsize=4)
def find_named_edges(labels: tuple[str, ...]) -> list[NamedEdges]:
    """Each set of labels that names the edges of a network: one for each measure."""
    unclaimed = {at: label for at, label in enumerate(labels) if not _NUMBER.fullmatch(label)}
    measures = []
    while len(unclaimed) >= _FEWEST_EDGES:
        edges = _largest_network(unclaimed)
        if edges is None:
            break
        measures.append(edges)
        for column in edges.columns:
            del unclaimed[column]
    return measures


def _largest_network(labels: dict[int, str]) -> NamedEdges | None:
    """The most labels that one prefix, separator and suffix turn into the edges of a network."""
    texts = list(labels.values())
    # A few labels suggest what to try. The middle one is the likeliest to be an edge.
    samples = [texts[len(texts) * eighth // 8] for eighth in (4, 7, 1)]
    best_prefix = ""
    best_pairs: dict[int, _Pair] = {}
    for suffix, prefix in product(_suffixes(samples), _prefixes(samples)):
        cores = {
            column: text.removeprefix(prefix).removesuffix(suffix)
            for column, text in labels.items()
            if text.startswith(prefix) and text.endswith(suffix)
        }
        for separator in _separators(samples, prefix):
            if len(cores) < _FEWEST_EDGES or len(cores) <= len(best_pairs):
                break
            pairs = _split_labels(cores, separator)
            if len(pairs) > len(best_pairs) and _form_a_network(list(pairs.values())):
                best_prefix = prefix
                best_pairs = pairs
        if 2 * len(best_pairs) > len(labels):
            break
    if not best_pairs:
        return None
    regions = _regions_in_order(list(best_pairs.values()))
    position = {region: at for at, region in enumerate(regions)}
    ends = [(position[source], position[target]) for source, target in best_pairs.values()]
    return NamedEdges(
        columns=list(best_pairs),
        regions=regions,
        ends=np.array(ends),
        prefix=best_prefix,
        example=labels[max(best_pairs)],
    )


def _prefixes(samples: list[str]) -> list[str]:
    """What the labels may begin with, the shortest first."""
    prefixes = [""]
    for text in samples:
        first_words = list(_WORD.finditer(text))[:_LONGEST_PREFIX]
        prefixes += [text[: word.end()] for word in first_words]
    return sorted(dict.fromkeys(prefixes), key=len)


def _suffixes(samples: list[str]) -> list[str]:
    """What the labels may end with: nothing, or a last word with the punctuation before it."""
    endings = [ending[0] for ending in map(_SUFFIX.search, samples) if ending]
    return list(dict.fromkeys(["", *endings]))


def _separators(samples: list[str], prefix: str) -> list[str]:
    """What may stand between the two regions, the longest first."""
    marks = {mark for text in samples for mark in _SEPARATOR.findall(text.removeprefix(prefix))}
    return sorted(marks, key=lambda mark: (-len(mark), mark))


def _split_labels(labels: dict[int, str], separator: str) -> dict[int, _Pair]:
    """Each label split where both halves are common, without those that join nothing else."""
    inner_separator = re.compile(f"(?<=.){re.escape(separator)}(?=.)")
    ways_to_split = {}
    for column, text in labels.items():
        ways = [(text[: cut.start()], text[cut.end() :]) for cut in inner_separator.finditer(text)]
        if ways:
            ways_to_split[column] = ways
    counts = _count_halves(chain.from_iterable(ways_to_split.values()))

    def rarer_half(pair: _Pair) -> int:
        return min(counts[pair[0]], counts[pair[1]])

    # The second round counts only the halves that the first one chose.
    for _ in range(2):
        pairs = {column: max(ways, key=rarer_half) for column, ways in ways_to_split.items()}
        counts = _count_halves(pairs.values())
    fewest = max(2, max(counts.values(), default=0) / 8)
    return {column: pair for column, pair in pairs.items() if rarer_half(pair) >= fewest}


def _count_halves(pairs: Iterable[_Pair]) -> Counter[str]:
    return Counter(chain.from_iterable(pairs))


def _form_a_network(pairs: list[_Pair]) -> bool:
    """Whether the pairs are distinct, and join a good share of their regions with one another."""
    sources = {source for source, _ in pairs}
    targets = {target for _, target in pairs}
    regions = len(sources | targets)
    edges = {frozenset(pair) for pair in pairs if pair[0] != pair[1]}
    if regions < 3 or len(set(pairs)) < len(pairs):
        return False
    if len(edges) < max(_FEWEST_EDGES, regions * (regions - 1) / 8):
        return False
    # In L_front, R_front and so on, no word comes both first and second.
    return 2 * len(sources & targets) >= regions - 1


def _regions_in_order(pairs: list[_Pair]) -> list[str]:
    """The regions in the order of the matrix that the pairs were taken from."""
    regions = list(dict.fromkeys(chain.from_iterable(pairs)))
    numbers = whole_numbers(regions)
    if numbers is not None:
        return [region for _, region in sorted(zip(numbers, regions, strict=True))]
    first_source, first_target = pairs[0]
    _, second_target = pairs[1]
    # A lower triangle begins (b, a), (c, a).
    if first_source != first_target and first_target == second_target:
        return [first_target, first_source, *regions[2:]]
    return regions
