"""Finding the network files in folders, globs and BIDS trees.

Throughout, `files` maps each file's place, its path below the folder that all share, to its path.
"""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from nrr_torch.cohort.labels import natural
from nrr_torch.errors import NrrError, counted, listing
from nrr_torch.io.discover.ids import BIDS_SUBJECT, stem
from nrr_torch.io.discover.kinds import Kind, kind_of
from nrr_torch.io.formats import suffix_of
from nrr_torch.io.limits import check_cohort
from nrr_torch.io.options import IF_SERIES, ChoiceNeeded, flag
from nrr_torch.io.reading import Reading

_NEVER = (".json", ".md", ".log", ".html", ".pdf", ".png", ".svg", ".jpg", ".node", ".py", ".sh")
_WORD_WITH_DIGIT = re.compile(r"[^\W_]*\d[^\W_]*")
# The BIDS entities over which XCP-D joins a session's data.
_RUN = re.compile(r"_(run|dir)-[^\W_]+")
_FIRST_RUN = re.compile(r"_run-0*1(?![^\W_])")
_FILES_PROBED = 3


def find_files(
    sources: Sequence[str | os.PathLike[str]], tables: list[Path], reading: Reading
) -> dict[str, Path]:
    """The network files, by their places.

    `tables` are the files given as traits or regions, which are not networks.
    """
    paths, searched = _expand(sources)
    if len(paths) == 1 and not searched:
        return {paths[0].name: paths[0]}
    given = listing(map(os.fspath, sources), 3)
    root = Path(os.path.commonpath([path.parent for path in paths]))
    table_paths = {_absolute(table) for table in tables}
    as_given = {
        path.relative_to(root).as_posix(): path for path in paths if path not in table_paths
    }
    files = {place: as_given[place] for place in sorted(as_given, key=natural)}

    kind = kind_of(reading.options)
    kept = _filter_by_name(files, searched, kind)
    if not kept:
        for_series = "" if reading.options.connectivity else f" {IF_SERIES}"
        raise NrrError(
            f"{given} holds no {kind.noun} files, only {listing(files, 6) or 'the tables'}. Give "
            f"files with an unusual extension as a glob, such as 'folder/*.conn'.{for_series}"
        )
    kept = _filter_by_match(kept, given, reading)
    kept = _without_double_runs(kept, reading)
    if searched:
        kept = _filter_by_content(kept, reading)
    _note_passed_over(files, kept, reading)
    check_cohort(len(kept), 0, given)

    if searched or not reading.options.by_position:
        return kept
    kept_as_given = {place: path for place, path in as_given.items() if place in kept}
    if list(kept_as_given) != list(kept):
        reading.note(
            "The files were kept in the order given, which is not that of the numbers in their "
            f"names: {listing(kept_as_given, 4)}.",
            warn=True,
        )
    return kept_as_given


def _absolute(path: Path) -> Path:
    # Not resolved: the target of a link, as in a DataLad tree, has a name that says nothing.
    return Path(os.path.normpath(path.absolute()))


def _expand(sources: Sequence[str | os.PathLike[str]]) -> tuple[list[Path], set[Path]]:
    """Every file of the sources, and what was searched: globs, and folders with their files."""
    paths: list[Path] = []
    searched: set[Path] = set()
    for source in sources:
        text = os.path.expanduser(os.fspath(source))  # noqa: PTH111
        if os.path.lexists(text):
            matches = [text]
        else:
            matches = glob.glob(text, recursive=True)  # noqa: PTH207
            if not matches:
                raise NrrError(f"No file or folder matches {text!r}. Check the path.")
            searched.add(Path(text))
        for match in matches:
            path = _absolute(Path(match))
            if path.is_dir():
                inside = list(_walk(path))
                searched.update([path, *inside])
                paths += inside
            else:
                paths.append(path)
    if not paths:
        raise NrrError(f"{listing(sources, 3)} holds no files. Check the path.")
    return list(dict.fromkeys(paths)), searched


def _walk(folder: Path) -> Iterator[Path]:
    """The files below a folder, but for hidden ones. Links are followed, unless they lead up."""

    def refuse(error: OSError) -> None:
        raise NrrError(f"The folder {error.filename} cannot be listed: {error.strerror}.")

    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        here = Path(parent).resolve()
        folders[:] = [
            name
            for name in folders
            if not name.startswith((".", "__MACOSX"))
            and not here.is_relative_to((here / name).resolve())
        ]
        yield from (Path(parent, name) for name in names if not name.startswith((".", "~$")))


def _filter_by_name(files: dict[str, Path], searched: set[Path], kind: Kind) -> dict[str, Path]:
    """The files whose names may be those of this kind. If most are BIDS names, only those."""
    kept = {}
    for place, path in files.items():
        # A file that the user named, or that a glob matched, may have any extension.
        may_hold_one = kind.is_readable(path) if path in searched else suffix_of(path) not in _NEVER
        if may_hold_one and not kind.companions.fullmatch(stem(path.name)):
            kept[place] = path
    bids = {place: path for place, path in kept.items() if BIDS_SUBJECT.search(place)}
    return bids if 2 * len(bids) > len(kept) else kept


def _filter_by_match(files: dict[str, Path], given: str, reading: Reading) -> dict[str, Path]:
    """The files whose paths hold each text of the option `match`."""
    reading.used.add("match")
    for text in reading.options.match:
        kept = {place: path for place, path in files.items() if _matches(text, place, path)}
        if not kept:
            raise NrrError(
                f"No network file in {given} has {text!r} as a whole part of its name. They are "
                f"{listing(files, 4)}. Change {flag('match', text)}."
            )
        files = kept
    return files


def _matches(text: str, place: str, path: Path) -> bool:
    """Whether a path holds a text as whole words, so that ses-1 is not ses-10, or as a glob."""
    if text in path.parent.parts:
        return True
    if "*" in text and fnmatchcase(place, f"*{text}*"):
        return True
    word_start = r"(?<![^\W_])" if text[:1].isalnum() else ""
    word_end = r"(?![^\W_])" if text[-1:].isalnum() else ""
    return bool(re.search(word_start + re.escape(text) + word_end, place, re.I))


def _without_double_runs(files: dict[str, Path], reading: Reading) -> dict[str, Path]:
    """The files without those that hold the same frames twice: as runs, and as their combination.

    With `repeats` the runs are kept, and otherwise the combined files.
    """
    runs_of_whole = defaultdict(list)
    for place in filter(_RUN.search, files):
        runs_of_whole[_RUN.sub("", place)].append(place)
    # Beside run-2 alone, a file with no run is the first run.
    combined = [
        whole
        for whole, runs in runs_of_whole.items()
        if whole in files and (len(runs) > 1 or _FIRST_RUN.search(runs[0]))
    ]
    runs = [run for whole in combined for run in runs_of_whole[whole]]
    if not runs:
        return files
    taken = "the runs were" if reading.options.repeats else "the combined files were"
    reading.note(
        f"{counted(len(combined), 'file')}, such as {combined[0]}, had no run in the name, and "
        f"seemed to combine runs that have files too. Only {taken} kept, to count them once."
    )
    dropped = set(combined if reading.options.repeats else runs)
    return {place: path for place, path in files.items() if place not in dropped}


def _pattern(place: str) -> str:
    """A path without the parts that tell subjects apart."""
    return _WORD_WITH_DIGIT.sub("#", BIDS_SUBJECT.sub("#", stem(place)))


def _filter_by_content(files: dict[str, Path], reading: Reading) -> dict[str, Path]:
    """The files of those patterns that hold networks. One bad file among its pattern is kept."""
    places_of_pattern = defaultdict(list)
    for place in files:
        places_of_pattern[_pattern(place)].append(place)
    if len(places_of_pattern) == 1:
        return files
    faults = {
        pattern: _probe(places, files, reading) for pattern, places in places_of_pattern.items()
    }
    sound = [pattern for pattern, fault in faults.items() if fault is None]
    if not sound:
        commonest = max(places_of_pattern.values(), key=len)
        return {place: files[place] for place in commonest}

    # Where names share no pattern, nothing tells a damaged network from another sort of file.
    patternless = len(sound) > 1 and all(len(places_of_pattern[pattern]) == 1 for pattern in sound)
    sound_suffixes = {
        suffix_of(files[place]) for pattern in sound for place in places_of_pattern[pattern]
    }
    kept_patterns = set(sound)
    for pattern, fault in faults.items():
        first, *others = places_of_pattern[pattern]
        if fault is None or suffix_of(files[first]) not in sound_suffixes:
            continue
        if patternless:
            kept_patterns.add(pattern)
        else:
            more = ", with the files like it" if others else ""
            reading.note(f"{fault} It was passed over{more}.", warn=not BIDS_SUBJECT.search(first))
    return {place: path for place, path in files.items() if _pattern(place) in kept_patterns}


def _probe(places: list[str], files: dict[str, Path], reading: Reading) -> str | None:
    """Why the first few files of a pattern are not networks, or None if one is."""
    faults = []
    for place in places[:_FILES_PROBED]:
        trial = reading.aside()
        trial.file_each = len(places) > 1
        try:
            kind_of(reading.options).read_file(files[place], place, trial)
        except ChoiceNeeded:
            return None
        except NrrError as error:
            faults.append(str(error))
        else:
            return None
    first_sentence = faults[0].partition(". ")[0]
    return first_sentence.rstrip(".") + "."


def _note_passed_over(files: dict[str, Path], kept: dict[str, Path], reading: Reading) -> None:
    others = [place for place in files if place not in kept]
    if others:
        reading.note(f"Passed over {counted(len(others), 'other file')}: {listing(others, 4)}.")
    lost = sorted(_bids_subjects(files) - _bids_subjects(kept), key=natural)
    if lost:
        reading.note(f"Left out, with no network among their files: {listing(lost)}.", warn=True)


def _bids_subjects(files: dict[str, Path]) -> set[str]:
    return {subject[0] for subject in map(BIDS_SUBJECT.search, files) if subject}
