"""When two spellings name the same subject or region."""

import re
from collections.abc import Callable, Sequence

import numpy as np

_RUNS = re.compile(r"\d+|[^\W\d_]+")
_WHOLE = re.compile(r"\d{1,400}(\.0*)?", re.ASCII)
SUBJECT_WORDS = ("sub", "subj", "subject", "participant", "id")
_CAMEL_PREFIX = re.compile(r"^([Ss]ub|[Ss]ubj|[Ss]ubject)(?=[A-Z])")
_BESIDE_LETTER = re.compile(r"(?<=\D) | (?=\D)")
_NUMBER_BREAK = re.compile(r"(?<=\d)(?!\.0*$)[\W_]+(?=\d)")
# R puts an X before a name that begins with a digit, and Python prints bytes as b'name'.
_MANGLED = re.compile(r"^(?:X(?=\d+[^\W\d])|b'(.*)'$)")
_ID_HEADER = re.compile(
    r"(src|study)?(sub|subj|subject|participant|patient|animal|mouse|case|scan|record)s?"
    r"(id|ids|key|no|nr|num|number|code|name|names|label|list)?|(|e|p|r|s|pt|u|gu|study)ids?|ursi"
)


def words(label: str) -> str:
    """A header without its case, spaces and punctuation."""
    return "".join(_RUNS.findall(label.casefold()))


def level_name(value: object) -> str:
    """A level or an id as text. The numbers 2 and 2.0 name the same one."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value).strip()


def is_id_header(name: str) -> bool:
    """Whether a column of this name holds subject ids."""
    return bool(_ID_HEADER.fullmatch(words(name)))


def may_be_id_header(name: str) -> bool:
    """Whether a column of this name holds ids of some kind: of subjects, families or sites."""
    return is_id_header(name) or bool(re.search(r"[\W_](?i:id)$|[a-z](ID|Id)$", name))


def whole(label: str) -> int | None:
    """The whole number that a label spells, if it does."""
    return int(label.partition(".")[0]) if _WHOLE.fullmatch(label) else None


def whole_numbers(labels: Sequence[str]) -> list[int] | None:
    """The labels as whole numbers, if all of them are."""
    numbers = []
    for label in labels:
        if (number := whole(label)) is None:
            return None
        numbers.append(number)
    return numbers


def is_counter(labels: Sequence[str]) -> bool:
    """Whether labels only count, from 0 or 1, as pandas and R number rows."""
    numbers = whole_numbers(labels)
    return numbers in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def label_key(label: str) -> str:
    """A label without its case, punctuation and leading zeros."""
    if (number := whole(label)) is not None:
        return str(number)
    runs = _RUNS.findall(label.casefold())
    return " ".join((run.lstrip("0") or "0") if run.isdigit() else run for run in runs) or label


def id_key(subject: str) -> str:
    """A subject's id as a label key, without a leading `sub-` or the like."""
    first, _, rest = (key := label_key(_CAMEL_PREFIX.sub(r"\1 ", subject))).partition(" ")
    return rest if rest and first in SUBJECT_WORDS else key


def joined(key: str) -> str:
    """A key with nothing between its words, as BIDS and camel case write them.

    Numbers stay apart, since 1_12 is not 11_2.
    """
    return _BESIDE_LETTER.sub("", key)


def without_number_breaks(label: str) -> str:
    """01_002 as BIDS must write it: 01002."""
    return _NUMBER_BREAK.sub("", label)


def loose_keys(key: Callable[[str], str], *groups: Sequence[str]) -> list[list[str]]:
    """Each label's key, or a looser one where that matches more and merges none within a group."""
    best = [[key(label) for label in group] for group in groups]
    looser = [(1, [[joined(each) for each in group] for group in best])]
    if not all(any(map(_NUMBER_BREAK.search, group)) for group in groups):
        # This is the least safe, and so must do far better.
        run_on = [[joined(key(without_number_breaks(label))) for label in each] for each in groups]
        looser.append((2, run_on))
    for gain, keys in looser:
        apart = all(
            len(set(a)) == len(set(b)) == len(set(zip(a, b, strict=True)))
            for a, b in zip(keys, best, strict=True)
        )
        if apart and _matches(keys) > gain * _matches(best):
            best = keys
    return best


def _matches(groups: list[list[str]]) -> int:
    return sum(len(set(group)) for group in groups) - len(set().union(*groups))


def keys_for(*groups: Sequence[str]) -> list[list[str]]:
    """Keys to match lists of region labels by: loose, unless that confuses two labels of a list."""
    exact = [list(group) for group in groups]
    if all(group == exact[0] for group in exact):
        return exact
    loose = loose_keys(lambda label: label_key(_MANGLED.sub(r"\1", label)), *groups)
    apart = all(len(set(a)) == len(set(b)) for a, b in zip(loose, groups, strict=True))
    return loose if apart else exact


def resembling(first: Sequence[str], second: Sequence[str]) -> list[int] | None:
    """Where each of `first` is in `second`, but for what all of a list begin and end with.

    That is too loose to pair by, since CON_1 is not PAT_1. It does show whether two lists that
    cannot be paired are in the same order.
    """
    for spell in (words, lambda label: joined(label_key(label))):
        ours, theirs = (_cores(list(map(spell, each))) for each in (first, second))
        if sorted(ours) == sorted(theirs) and not repeated(ours):
            position = {core: at for at, core in enumerate(theirs)}
            return [position[core] for core in ours]
    return None


def _cores(labels: list[str]) -> list[str]:
    start = common_start(labels)
    end = common_start([label[start:][::-1] for label in labels])
    return [label[start : len(label) - end] for label in labels]


def natural(text: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts s2 before s10."""
    parts = re.split(r"([0-9]+)", text.casefold())
    return [
        (len(part.lstrip("0")), part.lstrip("0")) if odd % 2 else (0, part)
        for odd, part in enumerate(parts)
    ], text


def common_start(sequences: Sequence[Sequence[str]]) -> int:
    """How many letters or words all the sequences begin with."""
    differing = (at for at, each in enumerate(zip(*sequences, strict=False)) if len(set(each)) > 1)
    return next(differing, min(map(len, sequences)))


def repeated(labels: Sequence[str]) -> list[str]:
    """The labels that occur more than once."""
    seen: set[str] = set()
    again: dict[str, None] = {}
    for label in labels:
        if label in seen:
            again[label] = None
        seen.add(label)
    return list(again)
