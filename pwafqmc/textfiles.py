"""Reading users' text files, whatever editor saved them."""

import codecs
from pathlib import Path

from pwafqmc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text with Unix line ends and plain spaces and minus signs."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # In the formats read here, a legacy code page can only affect comments and citations.
        text = data.decode("latin-1")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file (UTF-16 needs a byte-order mark)")
    if not text.strip():
        raise InputError(f"{path}: is empty")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
