"""Hemispheres and networks, from region names that follow the common atlases' conventions."""

import re
from collections import Counter

import pandas as pd

from nrr_torch.cohort.regions import groupings
from nrr_torch.errors import listing

# Each region's group, or None where its name does not show one.
Labels = list[str | None]

# Camel case is split only at a side, as in LeftThalamus: elsewhere it is in names such as PFCl.
_WORD = re.compile(r"(?:[Ll]eft|[Rr]ight)(?=[A-Z])|[^\W\d_]+?(?=Left|Right|[\W\d_]|$)")
_SIDE_OF_WORD = {"lh": "left", "left": "left", "rh": "right", "right": "right"}
_SIDE_OF_LETTER = {"l": "left", "r": "right"}
_FIRST_WORD = slice(1)
_LAST_WORD = slice(-1, None)
_ANY_WORD = slice(None)
_CAPITAL_AT_AN_END = (
    re.compile(r"^([LR])[\W_]"),  # L_Insula
    re.compile(r"[\W_]([LR])$"),  # Insula_L
)
_LETTER_RUN_ON = (
    re.compile(r"^([lr])h?(?=[A-Z])"),  # lAmy, lhInsula
    re.compile(r"^([LR])(?=[A-Z]?[a-z])"),  # Lthal
    re.compile(r"(?<=[a-z])([LR])H?$"),  # InsulaL
)
# Those of Yeo, Kong and Gordon, as they stand after the hemisphere.
_NETWORKS = (
    r"(?:Vis|Visual|SomMot|DorsAttn|SalVentAttn|SalVenAttn|Limbic|Cont|Default)[A-C]?|VisCent|"
    r"VisPeri|TempPar|Aud|Language|Auditory|CinguloOperc|CinguloParietal|DorsalAttn|VentralAttn|"
    r"FrontoParietal|MedialParietal|ParietoOccip|RetrosplenialTemporal|Salience|SMhand|SMmouth"
)
_NETWORK = re.compile(
    r"\d+networks[\W_][LR]H[\W_]([^\W_]+)"  # 7Networks_LH_Vis_1
    rf"|(?<![^\W_])[LR]H?[\W_]({_NETWORKS})(?![^\W_])"  # L_Default_4
    r"|^networks\.(\w+)\.",  # CONN's networks.Salience.ACC
    re.I,
)


def with_inferred_groupings(regions: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The region table with what its names show, and a note for each new column.

    A table that has a grouping of its own is left as it is.
    """
    if groupings(regions):
        return regions, []
    names = regions["name"].tolist()
    existing = {column.casefold() for column in regions}
    inferred = {"hemisphere": _hemispheres(names), "network": [_network(name) for name in names]}
    notes: list[str] = []
    for column, labels in inferred.items():
        if column in existing or not _is_grouping(labels):
            continue
        regions = regions.copy()
        regions.insert(1 + len(notes), column, pd.Series(labels, regions.index))
        notes.append(_note(column, names, labels))
    return regions, notes


def _is_grouping(labels: Labels) -> bool:
    """Whether half the regions have a label, in two or more groups that are not too many."""
    sizes = Counter(filter(None, labels))
    return 2 * sizes.total() >= len(labels) and 2 <= len(sizes) <= len(labels) // 2


def _note(column: str, names: list[str], labels: Labels) -> str:
    sizes = Counter(filter(None, labels))
    groups = listing((f"{label} ({size})" for label, size in sizes.items()), 20)
    note = f"Each region's {column} was inferred from its name: {groups}."
    unlabelled = [name for name, label in zip(names, labels, strict=True) if not label]
    return f"{note} None was given to {listing(unlabelled, 4)}." if unlabelled else note


def _network(name: str) -> str | None:
    match = _NETWORK.search(name)
    return match[match.lastindex or 0] if match else None


def _hemispheres(names: list[str]) -> Labels:
    """Each region's side: from a word such as "left" or "lh", or failing that from a letter."""
    words_of_names = [[word.casefold() for word in _WORD.findall(name)] for name in names]
    by_word = [_only_side(words, _SIDE_OF_WORD) for words in words_of_names]
    undecided = [[] if side else words for side, words in zip(by_word, words_of_names, strict=True)]
    # A lone L or R may also mean lateral, rostral or region. It is a side only where the atlas
    # puts it at one place, and the names on the two sides mirror each other.
    readings = [
        *(_by_lone_letter(undecided, place) for place in (_FIRST_WORD, _LAST_WORD, _ANY_WORD)),
        *(_by_capital_at_an_end(names, pattern) for pattern in _CAPITAL_AT_AN_END),
        *(_by_letter_run_on(names, pattern) for pattern in _LETTER_RUN_ON),
    ]
    fullest = min(readings, key=lambda sides: sides.count(None))
    return [word or letter for word, letter in zip(by_word, fullest, strict=True)]


def _only_side(words: list[str], side_of: dict[str, str]) -> str | None:
    """The side that some words name, unless they name neither or both."""
    sides = {side_of[word] for word in words if word in side_of}
    return sides.pop() if len(sides) == 1 else None


def _by_lone_letter(words_of_names: list[list[str]], place: slice) -> Labels:
    """Sides from an L or R at this `place` among the words, if half of such names mirror."""
    sides = [_only_side(words[place], _SIDE_OF_LETTER) for words in words_of_names]
    stems: dict[str, Counter[tuple[str, ...]]] = {"left": Counter(), "right": Counter()}
    for words, side in zip(words_of_names, sides, strict=True):
        if side:
            stem = tuple(word for word in words if word not in _SIDE_OF_LETTER)
            stems[side][stem] += 1
    mirrored = 2 * (stems["left"] & stems["right"]).total()
    lettered = stems["left"].total() + stems["right"].total()
    return sides if 2 * mirrored >= lettered else [None] * len(sides)


def _by_capital_at_an_end(names: list[str], pattern: re.Pattern[str]) -> Labels:
    """Sides from a capital that every name has at one end, even if no two names mirror."""
    sides = [_matched_side(name, pattern) for name in names]
    return sides if all(sides) else [None] * len(names)


def _by_letter_run_on(names: list[str], pattern: re.Pattern[str]) -> Labels:
    """Sides from a letter that is run on to a word, where the other side has that word too."""
    sides = [_matched_side(name, pattern) for name in names]
    stems = [pattern.sub("", name) for name in names]
    present = set(zip(stems, sides, strict=True))
    return [
        side if {(stem, "left"), (stem, "right")} <= present else None
        for stem, side in zip(stems, sides, strict=True)
    ]


def _matched_side(name: str, pattern: re.Pattern[str]) -> str | None:
    match = pattern.search(name)
    return _SIDE_OF_LETTER[match[1].lower()] if match else None
