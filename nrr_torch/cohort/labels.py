"""When two spellings name the same subject or region.

Labels are matched by their keys. A key is a label without what may differ between two spellings of
it, such as case, punctuation and leading zeros.
"""

import re
from collections.abc import Callable, Sequence

import numpy as np

SUBJECT_WORDS = ("sub", "subj", "subject", "participant", "id")

_DIGITS_OR_LETTERS = re.compile(r"\d+|[^\W\d_]+")
_WHOLE_NUMBER = re.compile(r"\d{1,400}(\.0*)?", re.ASCII)
_CAMEL_PREFIX = re.compile(r"^([Ss]ub|[Ss]ubj|[Ss]ubject)(?=[A-Z])")  # as in subjectA
_SPACE_BESIDE_LETTER = re.compile(r"(?<=\D) | (?=\D)")
_NUMBER_BREAK = re.compile(r"(?<=\d)(?!\.0*$)[\W_]+(?=\d)")  # as in 01_002, but not in 1.0
# R puts an X before a name that begins with a digit, and Python prints bytes as b'name'.
_MANGLED = re.compile(r"^(?:X(?=\d+[^\W\d])|b'(.*)'$)")
_ID_HEADER = re.compile(
    r"(src|study)?(sub|subj|subject|participant|patient|animal|mouse|case|scan|record)s?"
    r"(id|ids|key|no|nr|num|number|code|name|names|label|list)?|(|e|p|r|s|pt|u|gu|study)ids?|ursi"
)
_ENDS_IN_ID = re.compile(r"[\W_](?i:id)$|[a-z](ID|Id)$")  # family_id, siteID


def words(label: str) -> str:
    """A header without its case, spaces and punctuation."""
    return "".join(_DIGITS_OR_LETTERS.findall(label.casefold()))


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
    return is_id_header(name) or bool(_ENDS_IN_ID.search(name))


def whole(label: str) -> int | None:
    """The whole number that a label spells, if it does."""
    return int(label.partition(".")[0]) if _WHOLE_NUMBER.fullmatch(label) else None


def whole_numbers(labels: Sequence[str]) -> list[int] | None:
    """The labels as whole numbers, if all of them are."""
    numbers = []
    for label in labels:
        number = whole(label)
        if number is None:
            return None
        numbers.append(number)
    return numbers


def is_counter(labels: Sequence[str]) -> bool:
    """Whether labels only count, from 0 or 1, as pandas and R number rows."""
    from_zero = list(range(len(labels)))
    from_one = list(range(1, len(labels) + 1))
    return whole_numbers(labels) in (from_zero, from_one)


def label_key(label: str) -> str:
    """A label without its case, punctuation and leading zeros: ROI_007 becomes "roi 7"."""
    number = whole(label)
    if number is not None:
        return str(number)
    parts = _DIGITS_OR_LETTERS.findall(label.casefold())
    unpadded = [(part.lstrip("0") or "0") if part.isdigit() else part for part in parts]
    return " ".join(unpadded) or label


def id_key(subject: str) -> str:
    """A subject's id as a label key, without a leading `sub-` or the like."""
    key = label_key(_CAMEL_PREFIX.sub(r"\1 ", subject))
    first_word, _, rest = key.partition(" ")
    return rest if rest and first_word in SUBJECT_WORDS else key


def joined(key: str) -> str:
    """A key with nothing between its words, as BIDS and camel case write them.

    Numbers stay apart, since 1_12 is not 11_2.
    """
    return _SPACE_BESIDE_LETTER.sub("", key)


def without_number_breaks(label: str) -> str:
    """01_002 as BIDS must write it: 01002."""
    return _NUMBER_BREAK.sub("", label)


def loose_keys(key: Callable[[str], str], *groups: Sequence[str]) -> list[list[str]]:
    """Each label's key, or a looser one where that matches more and merges none within a group.

    Each of the `groups` is a list of labels, such as the networks' ids and the trait table's.
    """
    best = [[key(label) for label in group] for group in groups]
    words_joined = [list(map(joined, keys)) for keys in best]
    if _is_better(words_joined, best, factor=1):
        best = words_joined
    every_group_has_breaks = all(any(map(_NUMBER_BREAK.search, group)) for group in groups)
    if not every_group_has_breaks:
        numbers_joined = [
            [joined(key(without_number_breaks(label))) for label in group] for group in groups
        ]
        # This is the least safe, and so must do far better.
        if _is_better(numbers_joined, best, factor=2):
            best = numbers_joined
    return best


def _is_better(new: list[list[str]], old: list[list[str]], factor: int) -> bool:
    """Whether new keys match over `factor` times as many labels, and confuse none in a group."""
    for new_keys, old_keys in zip(new, old, strict=True):
        pairings = set(zip(new_keys, old_keys, strict=True))
        one_to_one = len(set(new_keys)) == len(set(old_keys)) == len(pairings)
        if not one_to_one:
            return False
    return _matches(new) > factor * _matches(old)


def _matches(groups: list[list[str]]) -> int:
    """How many keys repeat one of an earlier group."""
    return sum(len(set(group)) for group in groups) - len(set().union(*groups))


def keys_for(*groups: Sequence[str]) -> list[list[str]]:
    """Keys to match lists of region labels by: loose, unless that confuses two labels of a list."""
    exact = [list(group) for group in groups]
    if all(group == exact[0] for group in exact):
        return exact
    loose = loose_keys(lambda label: label_key(_MANGLED.sub(r"\1", label)), *groups)
    all_kept_apart = all(
        len(set(keys)) == len(set(labels)) for keys, labels in zip(loose, groups, strict=True)
    )
    return loose if all_kept_apart else exact


def resembling(first: Sequence[str], second: Sequence[str]) -> list[int] | None:
    """Where each of `first` is in `second`, but for what all of a list begin and end with.

    That is too loose to pair by, since CON_1 is not PAT_1. It does show whether two lists that
    cannot be paired are in the same order.
    """
    for spell in (words, lambda label: joined(label_key(label))):
        first_cores = _cores([spell(label) for label in first])
        second_cores = _cores([spell(label) for label in second])
        if sorted(first_cores) == sorted(second_cores) and not repeated(first_cores):
            position_of = {core: position for position, core in enumerate(second_cores)}
            return [position_of[core] for core in first_cores]
    return None


def _cores(labels: list[str]) -> list[str]:
    """The labels without the beginning and the ending that all of them share."""
    prefix = common_start(labels)
    suffix = common_start([label[prefix:][::-1] for label in labels])
    return [label[prefix : len(label) - suffix] for label in labels]


def natural(text: str) -> tuple[list[tuple[int, str]], str]:
    """A sort key that puts s2 before s10."""
    key = []
    # The split alternates between text and digits, and begins with text.
    for position, part in enumerate(re.split(r"([0-9]+)", text.casefold())):
        if position % 2:
            digits = part.lstrip("0")
            key.append((len(digits), digits))
        else:
            key.append((0, part))
    return key, text


def common_start(sequences: Sequence[Sequence[str]]) -> int:
    """How many letters or words all the sequences begin with."""
    for position, items in enumerate(zip(*sequences, strict=False)):
        if len(set(items)) > 1:
            return position
    return min(map(len, sequences))


def repeated(labels: Sequence[str]) -> list[str]:
    """The labels that occur more than once, each once."""
    seen: set[str] = set()
    again = []
    for label in labels:
        if label in seen:
            again.append(label)
        seen.add(label)
    return list(dict.fromkeys(again))
