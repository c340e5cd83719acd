"""Whose network each file is, and checks that the files are alike but for their subjects."""

import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path

import numpy as np

from nrr_torch.cohort.labels import label_key, natural, repeated
from nrr_torch.errors import listing
from nrr_torch.io.discover.ids import (
    BIDS_SUBJECT,
    WORD,
    id_group,
    ids_by_pattern,
    ids_by_table,
    stem,
    subject_folders,
    varying_parts,
)
from nrr_torch.io.discover.scans import Marks, Scan, make_scans, mark_key, split_marks
from nrr_torch.io.options import ChoiceNeeded, flag, pick
from nrr_torch.io.reading import Reading
from nrr_torch.io.text.tidy import tidy

_ENTITY = re.compile(r"(?<![^\W_])([a-z]+)-([^\W_]+)")
# Files that differ in one of these measure different things, whoever the subject.
_MUST_AGREE = ("atlas", "seg", "parc", "res", "scale", "measure", "meas", "stat")
_MARK_THEM = (
    "mark the subject and the part that differs, as in "
    f"{flag('id_pattern', '(s[0-9]+)_(?P<session>[a-z0-9]+)')}"
)


def name_subjects(files: dict[str, Path], reading: Reading) -> list[str]:
    """An id for each file. No subject may have two files."""
    places = list(files)
    ids, how = _find_ids(files, _names(files), reading)
    _check_one_each(ids, places, reading)
    _check_entities(places, reading)
    reading.note(f"Subject ids are {how}: {ids[0]} for {places[0]}.")
    return ids


def name_scans(files: dict[str, Path], reading: Reading) -> list[Scan]:
    """The subject of each file, and what tells it from that subject's others."""
    places = list(files)
    names = _names(files)
    marks, unmarked = split_marks(names, reading)
    for scan_marks, place in zip(marks, places, strict=True):
        scan_marks.update(_marks_by_pattern(place, reading.options.id_pattern))
    ids, how = _find_ids(files, unmarked, reading)
    file_names = [name.rpartition("/")[2] for name in names]
    scans = make_scans(ids, marks, file_names, reading)

    mark_keys = [
        frozenset((mark, mark_key(value, mark)) for mark, value in scan_marks.items())
        for scan_marks in marks
    ]
    _check_one_each([scan.subject for scan in scans], places, reading, mark_keys)
    _check_one_kind(scans, unmarked, places)
    _check_entities(places, reading, expected={"ses"}.union(*marks))
    reading.note(f"Subject ids are {how}: {ids[0]} for {places[0]}.")
    return scans


def traits_in_paths(places: list[str], reading: Reading) -> dict[str, np.ndarray]:
    """A trait for each named group of the user's pattern, but for the id's."""
    if reading.options.id_pattern is None:
        return {}
    pattern = re.compile(reading.options.id_pattern)
    names = [name for name, group in pattern.groupindex.items() if group != id_group(pattern)]
    found = [_marks_by_pattern(place, pattern.pattern) for place in places]
    return {name: np.array([in_path.get(name, "") for in_path in found]) for name in names}


def _names(files: dict[str, Path]) -> list[str]:
    """The files' paths without their extensions. A lone file's folder is kept too."""
    if len(files) == 1:
        return [tidy(stem("/".join(path.parts[-2:]))) for path in files.values()]
    return [tidy(stem(place)) for place in files]


def _marks_by_pattern(place: str, pattern: str | None) -> Marks:
    """What the pattern's named groups find in a path, but for the subject."""
    match = None if pattern is None else re.search(pattern, place)
    if match is None:
        return {}
    return {mark: value for mark, value in match.groupdict().items() if value and mark != "subject"}


def _find_ids(files: dict[str, Path], names: list[str], reading: Reading) -> tuple[list[str], str]:
    """The subject in each name, and in words, how it was found."""
    places = list(files)
    pattern = reading.options.id_pattern
    if pattern is not None:
        reading.used.add("id_pattern")
        return ids_by_pattern(places, pattern), f"what {pattern!r} matches in each path"

    in_table = "the part of each path that is in the trait table"
    if all(BIDS_SUBJECT.search(name) for name in names):
        ids = [BIDS_SUBJECT.findall(name)[-1] for name in names]
        if repeated(ids) and not reading.options.repeats:
            known = ids_by_table(names, reading)
            if known and not repeated(known):
                return known, in_table
        return ids, "the sub- part of each path"

    known = ids_by_table(names, reading)
    if known:
        return known, in_table
    if len(files) == 1:
        folder, _, name = names[0].rpartition("/")
        # A file with no extension, as FSL writes, has the same name in every subject's folder.
        has_extension = bool(files[places[0]].suffix)
        return [name if has_extension or not folder else folder], "the file's path"
    return _varying_ids(names, places, reading), "the part of each path that varies"


def _varying_ids(names: list[str], places: list[str], reading: Reading) -> list[str]:
    """The part of each name that varies. One subject's scans have the same name here."""
    place_of_name = dict(zip(names, places, strict=True))
    ids = varying_parts(list(place_of_name))
    folders = subject_folders(ids)
    if folders is not None:
        ids = folders
    elif not reading.options.by_position:
        _check_not_crossed(ids, list(place_of_name.values()), reading)
    id_of_name = dict(zip(place_of_name, ids, strict=True))
    return [id_of_name[name] for name in names]


def _check_not_crossed(ids: list[str], places: list[str], reading: Reading) -> None:
    """Refuse ids such as s1_fa, s1_count and s2_fa, which may be three subjects or two."""
    words = [WORD.findall(subject) for subject in ids]
    # The first word of every id, the second of every id, and so on.
    columns = [list(column) for column in zip(*words, strict=False)]
    if max(map(len, words)) <= 1 or not all(map(repeated, columns)):
        return
    numbered = [
        column
        for column in columns
        if len(set(column)) > 1 and all(re.search(r"\d", word) for word in column)
    ]
    if numbered:
        subjects = max(numbered, key=lambda column: len(set(column)))
        _check_one_each(subjects, places, reading)


def _check_one_each(
    ids: list[str], places: list[str], reading: Reading, marks: Sequence[Hashable] | None = None
) -> None:
    """Refuse two files of one subject, unless their `marks` differ."""
    places_of_scan = defaultdict(list)
    for subject, mark, place in zip(ids, marks or ids, places, strict=True):
        places_of_scan[subject, mark].append(place)
    subject, mark = max(places_of_scan, key=lambda scan: len(places_of_scan[scan]))
    rivals = places_of_scan[subject, mark]
    if len(rivals) == 1:
        return
    if reading.options.repeats:
        alike = " that no session or run tells apart"
        for_scans = _MARK_THEM
    else:
        alike = ""
        for_scans = f"keep them all with {flag('repeats')}"
    raise ChoiceNeeded(
        f"Subject {subject} has {len(rivals)} networks{alike}: {listing(rivals, 4)}. Keep the "
        "files whose paths hold a text; the flag may be repeated. "
        f"{pick('match', _differing_parts(rivals) or rivals)} If they are repeated scans, "
        f"{for_scans}. If they are different subjects, mark the id with "
        f"{flag('id_pattern', '<regex>')}."
    )


def _differing_parts(places: list[str]) -> list[str]:
    """The parts of these paths that not all of them have."""
    split_places = [re.split(r"[/_ ]|(?=\.)", place) for place in places]
    common = set.intersection(*map(set, split_places))
    every_part = dict.fromkeys(part for parts in split_places for part in parts)
    return [part for part in every_part if part not in common]


def _check_one_kind(scans: list[Scan], unmarked: list[str], places: list[str]) -> None:
    """Refuse s1_ses-1_fa beside s1_ses-2_count, which are not repeats of each other."""
    first_of_subject: dict[str, tuple[set[str], str]] = {}
    for scan, name, place in zip(scans, unmarked, places, strict=True):
        explained = label_key(" ".join([scan.subject, *scan.marks, *scan.marks.values()])).split()
        # Numbers are let pass, since names often hold the day of the scan.
        other_words = {word for word in label_key(name).split() if word.isalpha()} - set(explained)
        first_words, first_place = first_of_subject.setdefault(scan.subject, (other_words, place))
        if other_words != first_words:
            raise ChoiceNeeded(
                f"{first_place} and {place} differ in more than their session or run "
                f"({listing(sorted(other_words ^ first_words))}), so they may be of different "
                f"atlases or measures. Keep one kind with {flag('match', '<text>')}. If they are "
                f"alike, {_MARK_THEM}."
            )


def _check_entities(places: list[str], reading: Reading, expected: Collection[str] = ()) -> None:
    """Refuse BIDS files of different atlases or measures, and note any other unexpected entity."""
    values_of_entity = defaultdict(set)
    for place in filter(BIDS_SUBJECT.search, places):
        for entity, value in _ENTITY.findall(place):
            values_of_entity[entity].add(f"{entity}-{value}")
    for entity, values in values_of_entity.items():
        if entity == "sub" or len(values) == 1:
            continue
        choices = sorted(values, key=natural)
        if entity in _MUST_AGREE:
            raise ChoiceNeeded(f"The subjects' files differ in {entity}. {pick('match', choices)}")
        if entity not in expected:
            reading.note(f"The subjects' files differ in {entity}: {listing(choices, 6)}.")
