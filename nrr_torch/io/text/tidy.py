"""One spelling for characters that look alike, and none for those that cannot be seen."""

import re
import unicodedata

_TERMINAL_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
# NUL, DOS's end of file, the soft hyphen, the zero-width space, two marks of direction, and the
# byte-order mark.
_INVISIBLE = "\x00\x1a\xad\u200b\u200e\u200f\ufeff"
# No-break, thin, narrow no-break and ideographic.
_SPACES = "\xa0\u2009\u202f\u3000"
# East Asian text has a full-width form of each ASCII sign. Its comma and semicolon stay as they
# are, or they would divide cells.
_FULL_WIDTH = {chr(code + 0xFEE0): chr(code) for code in range(0x21, 0x7F) if chr(code) not in ",;"}
# Not NFKC, which would turn 10² into 102.
_PLAIN = str.maketrans(
    {
        **_FULL_WIDTH,
        **dict.fromkeys(_SPACES, " "),
        **dict.fromkeys(_INVISIBLE, ""),
        "\N{MINUS SIGN}": "-",
    }
)


def tidy(text: str) -> str:
    """Text without invisible characters, and with one spelling for each visible one."""
    if "\x1b" in text:
        text = _TERMINAL_COLOURS.sub("", text)
    if text.isascii():
        return text.replace("\x00", "").replace("\x1a", "")
    return unicodedata.normalize("NFC", text).translate(_PLAIN)
