"""What every step of one load shares: the options, and the notes taken so far."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from nrr_torch.cohort.labels import id_key, joined
from nrr_torch.errors import NrrError, listing
from nrr_torch.io.options import Options


@dataclass
class Reading:
    """The state of one call of `load`.

    Beside it, readers pass a `place`: how a message names what is being read, such as
    "study.mat [sc.W]".
    """

    options: Options
    # With a file for each subject, a file holds one network.
    file_each: bool = False
    # The cells of the trait table, as id keys. They show when a container's names are subjects.
    known_ids: frozenset[str] = frozenset()
    # How many trait tables were given, and the rows of the longest.
    trait_tables: int = 0
    trait_rows: int = 0
    # The options that some file had a use for.
    used: set[str] = field(default_factory=set)
    # Whether the graphs themselves say that they are directed.
    declared_directed: bool = False
    # How many sets of vectors have been checked against the order that was given.
    vectors_checked: int = 0
    # What was done to the edges, as sentences for a paper's Methods.
    preparation: list[str] = field(default_factory=list)
    # For each note, the places that it is about, in order. And the notes that are warnings.
    _places: dict[str, dict[str, None]] = field(default_factory=dict)
    _warned: set[str] = field(default_factory=set)

    def note(self, sentence: str, place: str | None = None, *, warn: bool = False) -> None:
        """Record an inference. The same sentence about many places becomes one note."""
        places = self._places.setdefault(sentence, {})
        if place is not None:
            places[place] = None
        if warn:
            self._warned.add(sentence)

    def record(self, sentence: str) -> None:
        """Note something that was done to the edges, which the Methods must say too."""
        self.note(sentence)
        self.preparation.append(sentence)

    def notes(self, *, warnings_only: bool = False) -> list[str]:
        """The notes, in the order in which they were first taken."""
        return [
            f"{listing(places, 1)}: {sentence}" if places else sentence
            for sentence, places in self._places.items()
            if sentence in self._warned or not warnings_only
        ]

    def knows(self, subject: str) -> bool:
        """Whether the trait table has this id, in any spelling."""
        key = id_key(subject)
        return key in self.known_ids or joined(key) in self.known_ids

    def aside(self) -> "Reading":
        """A reading for a trial, whose notes are not kept."""
        return Reading(
            self.options,
            file_each=self.file_each,
            known_ids=self.known_ids,
            trait_tables=self.trait_tables,
            trait_rows=self.trait_rows,
        )

    def adopt(self, trial: "Reading") -> None:
        """Keep the notes of a trial after all."""
        for sentence, places in trial._places.items():
            self._places.setdefault(sentence, {}).update(places)
        self._warned |= trial._warned
        self.used |= trial.used


@contextmanager
def parsing(place: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a file into one message that names the file."""
    try:
        yield
    except NrrError:
        raise
    except MemoryError as error:
        raise NrrError(f"{place} does not fit in this machine's free memory.") from error
    except PermissionError as error:
        raise NrrError(f"{place} cannot be opened: permission denied.") from error
    except Exception as error:
        way_out = (
            "It holds something that is not supported, or is of another format. Save the networks "
            "alone, as plain arrays."
            if isinstance(error, NotImplementedError | RecursionError | AttributeError | TypeError)
            else "It may be truncated, damaged or of another format: copy or export it again."
        )
        raise NrrError(f"{place} cannot be read as {kind} ({cause(error)}). {way_out}") from error


def cause(error: Exception) -> str:
    """What a library said, in one short line."""
    lines = str(error).strip().splitlines()
    return lines[0][:120] if lines else type(error).__name__
