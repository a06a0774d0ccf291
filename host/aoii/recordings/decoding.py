"""Reads a file on disk as UTF-8 text of bounded size."""

import codecs
import gzip
import io
import unicodedata
import zlib
from dataclasses import dataclass
from pathlib import Path

from aoii.errors import UserError
from aoii.recordings.options import MAX_BYTES, MAX_LINES
from aoii.wording import printable

_GZIP = b"\x1f\x8b"
_MARK = "\N{BYTE ORDER MARK}"
_HEAD_BYTES = 4096
_CONTROLS = bytes(set(range(32)) - set(b"\t\n\r\x1b"))
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"SQLite format 3": "a database",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF document",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a zstd archive",
}


@dataclass
class Allowance:
    """What is left of the limits, which the files of one recording share."""

    size_bytes: int
    lines: int

    @classmethod
    def full(cls) -> "Allowance":
        return cls(MAX_BYTES, MAX_LINES)


def read_utf8(path: Path, allowance: Allowance) -> bytes:
    """The file's text, unpacked, with no byte-order mark and with LF for every line end."""
    name = printable(str(path))
    data = _read_bounded(path, name, allowance.size_bytes + 1)
    allowance.size_bytes -= len(data)
    if allowance.size_bytes < 0:
        raise _too_big(name, f"{MAX_BYTES / 1e6:g} MB of text")
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise UserError(f"{name} is {what}. Save or unpack it as CSV, plain or gzip.")

    text = _to_utf8(data, name).rstrip(b"\x00\x1a")
    if b"\r" in text:
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    head = text[:_HEAD_BYTES]
    if len(head.translate(None, _CONTROLS)) < 0.95 * len(head):
        raise UserError(f"{name} is a binary file, not a table. Export the recording as CSV.")
    allowance.lines -= text.count(b"\n")
    if allowance.lines < 0:
        raise _too_big(name, f"{MAX_LINES:,} lines")
    # A logger that loses power leaves runs of NUL, which spoil the row they fall in.
    return text.replace(b"\0", b"\x1a")


def _too_big(name: str, limit: str) -> UserError:
    return UserError(
        f"{name} takes the recording past the limit of {limit}. Use a shorter stretch."
    )


def _read_bounded(path: Path, name: str, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes)
        if data.startswith(_GZIP) and len(data) < most_bytes:
            with gzip.open(io.BytesIO(data)) as unpacked:
                return unpacked.read(most_bytes)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise UserError(f"{name} is a damaged or cut-off gzip file. Copy it again.") from error
    except OSError as error:
        raise UserError(f"Cannot read {name}: {error.strerror}.") from error
    return data


def _to_utf8(data: bytes, name: str) -> bytes:
    if encoding := _wide_encoding(data[:_HEAD_BYTES]):
        try:
            return _tidy(data.decode(encoding))
        except UnicodeDecodeError as error:
            raise UserError(
                f"{name} is damaged or cut-off {encoding.upper()} text. Save it again as UTF-8."
            ) from error
    if data.isascii():
        return data
    text = data.decode(errors="replace")
    if len(text) == len(data):
        # Not one sequence of several bytes was valid UTF-8, so this is Windows' own encoding.
        text = data.decode("cp1252", errors="replace")
    return _tidy(text)


def _tidy(text: str) -> bytes:
    """An accent may be a character of its own, and a name must not pass for two because of it."""
    return unicodedata.normalize("NFC", text.replace(_MARK, "")).encode()


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    even_zeros, odd_zeros = (head[start::2].count(0) for start in (0, 1))
    if abs(even_zeros - odd_zeros) > 0.4 * len(head):
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
    return None
