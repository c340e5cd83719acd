"""Which part of a file's name is the subject's id. A `name` is a path without its extensions."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from nrr_torch.cohort.labels import SUBJECT_WORDS, common_start, id_key, repeated
from nrr_torch.errors import NrrError
from nrr_torch.io.options import ChoiceNeeded, flag
from nrr_torch.io.reading import Reading

BIDS_SUBJECT = re.compile(r"(?<![^\W_])sub-[^\W_]+", re.I)
WORD = re.compile(r"[^\W_]+")
_EXTENSION = re.compile(
    r"(\.pconn|\.ptseries|\.(shape|func)(?=\.gii))?(\.(1d|[a-z][a-z0-9]*))?(\.gz)?$", re.I
)
_LONGEST_ID = 6  # in words
_NAMES_SAMPLED = 300


def stem(place: str) -> str:
    """A path without its extensions."""
    extension = _EXTENSION.search(place)
    return place[: extension.start()] if extension else place


def ids_by_pattern(places: list[str], pattern: str) -> list[str]:
    """What the user's regular expression finds in each path."""
    ids = []
    for place in places:
        match = re.search(pattern, place)
        subject = match.group(id_group(match.re)) if match else None
        if not subject:
            raise NrrError(
                f"{flag('id_pattern', pattern)} finds no id in {place}. Change it, or keep the "
                f"other files with {flag('match', '<text>')}."
            )
        ids.append(subject)
    return ids


def id_group(pattern: re.Pattern[str]) -> int:
    """The group named subject, else the first without a name, else the first, else the whole."""
    named = pattern.groupindex
    if "subject" in named:
        return named["subject"]
    for group in range(1, pattern.groups + 1):
        if group not in named.values():
            return group
    return 1 if pattern.groups else 0


class _Words:
    """A name, from which a run of words can be cut with the punctuation between them."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.matches = list(WORD.finditer(name))

    def __len__(self) -> int:
        return len(self.matches)

    def cut(self, window: slice) -> str:
        words = self.matches[window]
        return self.name[words[0].start() : words[-1].end()] if words else ""


@dataclass
class _Candidate:
    """A window of words, and what it holds in a sample of the names."""

    window: slice
    texts: list[str]
    keys: list[str | None]  # each text's id key, or None if the trait table lacks it
    known: int  # how many distinct ids of the table are among them


def ids_by_table(names: list[str], reading: Reading) -> list[str] | None:
    """The words, at one place in every name, that are ids in the trait table."""
    if not reading.known_ids:
        return None
    split_names = [_Words(name) for name in names]
    sample = split_names[:: 1 + len(names) // _NAMES_SAMPLED]
    candidates = []
    for start, stop in dict.fromkeys(_windows(max(map(len, split_names)))):
        window = slice(start, stop)
        texts = [name.cut(window) for name in sample]
        keys = [id_key(text) if reading.knows(text) else None for text in texts]
        known = len(set(keys) - {None})
        if known and (len(set(texts)) > 1 or len(names) == 1):
            candidates.append(_Candidate(window, texts, keys, known))
    if not candidates:
        return None
    best = max(candidates, key=lambda candidate: (candidate.known, len("".join(candidate.texts))))
    for rival in candidates:
        if 2 * rival.known >= best.known:
            _check_rival(best, rival, sample)
    return [name.cut(best.window) or name.name for name in split_names]


def _windows(words: int) -> Iterator[tuple[int, int | None]]:
    """The bounds of each run of words, counted from either end, since ids differ in length."""
    for start in range(words):
        for stop in range(start + 1, min(start + _LONGEST_ID, words) + 1):
            stop_from_end = None if stop == words else stop - words
            yield start, stop
            yield start - words, stop_from_end
            yield start, stop_from_end


def _check_rival(best: _Candidate, rival: _Candidate, sample: list[_Words]) -> None:
    """Refuse a name that holds two of the table's ids, unless one is part of the other."""
    for at, name in enumerate(sample):
        key = best.keys[at]
        rival_key = rival.keys[at]
        if key and rival_key and f" {rival_key} " not in f" {key} ":
            raise ChoiceNeeded(
                f"In {name.name}, both {best.texts[at]!r} and {rival.texts[at]!r} are ids of the "
                "trait table. Mark the subject's as the group of a regular expression, with "
                f"{flag('id_pattern', '<regex>')}."
            )


def varying_parts(names: list[str]) -> list[str]:
    """Each name without the words that all of them begin and end with."""
    words = [WORD.findall(name) for name in names]
    fewest = min(map(len, words))
    # Each name keeps at least one word.
    leading = max(min(common_start(words), fewest - 1), 0)
    trailing = min(common_start([of_name[::-1] for of_name in words]), fewest - leading - 1)
    if leading and words[0][leading - 1].casefold() in SUBJECT_WORDS:
        leading -= 1
    return [
        name.cut(slice(leading, len(name) - trailing)) or name.name for name in map(_Words, names)
    ]


def subject_folders(ids: list[str]) -> list[str] | None:
    """The first folder of each id, if each has its own, which its file's name often repeats."""
    folders = [subject.partition("/")[0] for subject in ids]
    return folders if all("/" in subject for subject in ids) and not repeated(folders) else None
