"""The levels of a categorical trait: their spellings, and columns whose numbers only name them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

import pandas as pd

# In AA, Aa and aa, the case is the meaning.
_GENOTYPE = re.compile(r"(?:([a-z])\1)+")
_BREAK_BETWEEN_LETTERS = re.compile(r"(?<=[^\W\d_])[-_ ](?=[^\W\d_])")
# The words for one level. A single letter may be a level of its own, as L is beside S and M, so
# it joins its word only in a column that has nothing but the words of that set.
_SYNONYMS = (
    {"f": "female", "w": "female", "woman": "female", "m": "male", "man": "male"},
    {"y": "yes", "true": "yes", "n": "no", "false": "no"},
    {"l": "left", "r": "right", "a": "ambidextrous"},
)

_HEADER_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_NOMINAL = re.compile(
    r"(mri?|scan|study|imaging|test)?"
    r"(site|scanner|cent(er|re)|centro|standort|hospital|clinic|institut(e|ion)|lab|location|batch"
    r"|machine|device|manufacturer|vendor|coil|protocol|dataset|study|cohort|race|ethnicity)s?"
    r"(id|no|num|code)?"
)
# These may follow such a word, as in site_id_l or scanner_serial_number.
_QUALIFIER = re.compile(r".|id|no|nr|num(ber|eric)?|code|idx|index|label|name|type|model|serial")
# These make it an amount, as in distance_to_centre, n_sites and birth_cohort.
_OF_AN_AMOUNT = {
    *("to", "from", "at", "in", "per", "on", "since", "n", "num", "number", "count", "total"),
    *("birth", "age", "time", "hours", "days", "months", "years"),
}


def respellings(texts: Iterable[str]) -> dict[str, str]:
    """The commonest spelling of its level, for each text that is another: male for M and Male."""
    counts = Counter(texts)
    keys = {text: _spelling_key(text) for text, _ in counts.most_common()}
    for synonyms in _SYNONYMS:
        vocabulary = {*synonyms, *synonyms.values()}
        strangers = [key for key in keys.values() if len(key) == 1 and key not in vocabulary]
        known = sum(counts[text] for text, key in keys.items() if key in vocabulary)
        if not strangers and known > 0.8 * counts.total():
            keys = {text: synonyms.get(key, key) for text, key in keys.items()}

    spellings_of_level = defaultdict(list)
    for text, key in keys.items():
        spellings_of_level[key].append(text)
    respelt = {}
    for level, (commonest, *others) in spellings_of_level.items():
        if not _GENOTYPE.fullmatch(level):
            respelt.update(dict.fromkeys(others, commonest))
    return respelt


def _spelling_key(text: str) -> str:
    """A level without its case, a final period, or the breaks in "non-smoker"."""
    return _BREAK_BETWEEN_LETTERS.sub("", text.casefold().rstrip("."))


def numbers_name_levels(column: pd.Series) -> bool:
    """Whether a column has a name such as `site`, and three or more whole numbers that repeat.

    With two values, a number and a pair of levels are the same thing.
    """
    if not pd.api.types.is_any_real_numeric_dtype(column):
        return False
    values = column.dropna()
    if (values % 1 != 0).any() or values.nunique() < 3 or values.is_unique:
        return False
    return names_levels(str(column.name))


def names_levels(header: str) -> bool:
    """Whether a column's name is that of a site, a scanner, a batch or the like."""
    words = [word.casefold() for word in _HEADER_WORD.findall(header)]
    while words and _QUALIFIER.fullmatch(words[-1]):
        words.pop()
    return bool(words and _NOMINAL.fullmatch(words[-1]) and _OF_AN_AMOUNT.isdisjoint(words))
