"""The one place where bytes become text."""

import codecs
import gzip
import json
import re
from pathlib import Path

from nrr_torch.errors import NrrError
from nrr_torch.io.limits import MOST_TEXT_BYTES, check_bytes, unpack
from nrr_torch.io.options import ChoiceNeeded, flag
from nrr_torch.io.reading import Reading, parsing
from nrr_torch.io.text.tidy import tidy

# All but white space, DOS's end of file, and the escape that begins a terminal's colours.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


def read_bytes(path: Path, place: str) -> bytes:
    """The bytes of a text file, unpacked if it is gzipped."""
    with parsing(place, "text"), path.open("rb") as stream:
        packed = stream.read(2) == b"\x1f\x8b"
        check_bytes(path.stat().st_size, place, MOST_TEXT_BYTES)
        if not packed:
            stream.seek(0)
            return stream.read()
    with parsing(place, "gzip"):
        return unpack(path, gzip.open, place, MOST_TEXT_BYTES)


def read_xml(path: Path, place: str) -> bytes:
    """The bytes of an XML file that is safe to parse."""
    raw = read_bytes(path, place)
    if b"<!ENTITY" in raw.replace(b"\0", b""):
        raise NrrError(
            f"{place} declares XML entities, which can grow without limit and are not read. "
            "Save it without them."
        )
    return raw


def read_lines(path: Path, place: str, reading: Reading) -> list[str]:
    """The lines of a text file, whatever its line ends."""
    text = tidy(_decode(read_bytes(path, place), place, reading))
    if not text or text.isspace():
        raise NrrError(f"{place} is empty. Export it again, or leave it out.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.split("\n")


def _decode(raw: bytes, place: str, reading: Reading) -> str:
    """The text of a Unicode file, or else of one in the encoding that the user named.

    Unicode comes first because one load reads many files: a trait table from Excel may need
    cp1252, which would garble a UTF-8 region table without an error.
    """
    named = reading.options.encoding
    # The standard library's rule for telling UTF-8, UTF-16 and UTF-32 by their first four bytes.
    # UTF-16 with no byte-order mark may begin with a letter that hides it, but ends with a newline.
    text = _text_in(json.detect_encoding(raw), raw) or _text_in(json.detect_encoding(raw[-2:]), raw)
    if text is None and named is not None:
        text = _text_in(named, raw)
        reading.note(f"the text was decoded as {named}.", place)
    if text is None:
        raise _refusal(raw, place, named)
    return text


def _text_in(encoding: str, raw: bytes) -> str | None:
    """The decoded bytes, or None if they are not text in this encoding."""
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        return None
    return None if _is_binary(text) else text


def _is_binary(text: str) -> bool:
    """Whether more than a twentieth of the first characters are control characters."""
    start = text[:4096]
    return len(_CONTROL_CHARACTER.findall(start)) > max(2, len(start) // 20)


def _refusal(raw: bytes, place: str, named: str | None) -> NrrError:
    """Why the bytes are not text, and the way out."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return NrrError(
            f"{place} cannot be read as UTF-16. It may be truncated, damaged or of another format: "
            "copy or export it again."
        )
    if _is_binary(raw[:4096].decode("latin-1")):
        return NrrError(
            f"{place} is neither text nor a format that its name shows. Give it its usual "
            "extension (.npy, .npz, .mat, .RData, .rds, .xlsx, .pt, .pconn.nii), or save it as "
            "CSV. If it is UTF-16 with no byte-order mark, give "
            f"{flag('encoding', 'utf-16-le')} or utf-16-be."
        )
    if named is not None:
        return NrrError(
            f"{place} cannot be read as UTF-8 or as {named} text. Name its true encoding with "
            f"{flag('encoding', '<name>')}, or save it as UTF-8."
        )
    lines = raw.decode("utf-8", "replace").splitlines()
    faulty = (number for number, line in enumerate(lines, 1) if "\N{REPLACEMENT CHARACTER}" in line)
    return ChoiceNeeded(
        f"{place}, line {next(faulty, 1)}, is not UTF-8. Save it as UTF-8, or name its encoding "
        f"with {flag('encoding', '<name>')}. Excel's plain CSV in Western Europe and the Americas "
        "is cp1252 on Windows, and mac_roman on a Mac."
    )
