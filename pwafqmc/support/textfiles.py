"""Reading users' text files, whatever editor saved them."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

from pwafqmc.support.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
LARGEST_FILE_MB = 20


def read_text(path: Path, may_be_empty: bool = False, largest_mb: int = LARGEST_FILE_MB) -> str:
    """The file's text, unzipped if need be, with Unix line ends and plain spaces and minus signs."""
    try:
        with path.open("rb") as file:
            unpacked = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            data = unpacked.read(largest_mb * 10**6 + 1)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError(f"{path}: is a damaged gzip file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    if len(data) > largest_mb * 10**6:
        raise InputError(f"{path}: is larger than the limit of {largest_mb} MB")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # In the formats read here, a carried code page can only affect comments and citations.
        text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise InputError(f"{path}: is not a text file (UTF-16 needs a byte-order mark)")
    if not text.strip() and not may_be_empty:
        raise InputError(f"{path}: is empty")
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")


def fortran_float(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        # Fortran writes 1.0D-3, and drops the letter from a three-digit exponent: 1.0-100.
        return float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[+-]\d{3}$))", "e", word))
