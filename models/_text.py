"""Turn a user's file into text: the one place that knows about encodings and line ends."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from cvxgame import ModelError

FilePath = str | os.PathLike[str]

MAX_BYTES = 500_000_000

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_BINARY = {
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x8b": "a gzip archive",
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
}
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0b\x0c\x0e-\x1f\x7f\u200b\u200e\u200f\ufeff]")
_CONTROL = re.compile(r"[\x01-\x08\x0e-\x19]")


def read_bytes(path: FilePath) -> bytes:
    """The file's contents, or a `ModelError` that says why not."""
    try:
        with Path(path).open("rb") as file:
            # A pipe has no size, so the read is bounded too.
            size = os.fstat(file.fileno()).st_size
            raw = b"" if size > MAX_BYTES else file.read(size or MAX_BYTES + 1)
    except OSError as error:
        raise ModelError(f"Cannot read {path}: {(error.strerror or str(error)).lower()}.") from None
    if max(size, len(raw)) > MAX_BYTES:
        raise ModelError(f"{path} is over the limit of {MAX_BYTES // 10**6} MB for an input file.")
    return raw


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text, with `\\n` for every line end, and a note if the encoding had to be assumed."""
    for magic, kind in _BINARY.items():
        if raw.startswith(magic):
            raise ModelError(f"{name} is {kind}, not text; unpack it or save it as plain text.")
    notes = []
    marked = next((codec for mark, codec in _MARKS if raw.startswith(mark)), None)
    codec = marked or encoding or _unmarked(raw)
    try:
        text = raw.decode(codec)
    except LookupError:
        raise ModelError(f"There is no encoding called {codec!r}.") from None
    except UnicodeError as error:
        line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if encoding or codec != "utf-8":
            raise ModelError(f"{name}, line {line}: the text is not valid {codec}.") from None
        # Digits and separators are the same in every code page, so only labels are at stake.
        text = raw.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
        notes.append(f"Line {line} is not UTF-8: read as Windows-1252 (--encoding sets another).")
    if len(_CONTROL.findall(text[:4000])) > 0.02 * len(text[:4000]):
        raise ModelError(f"{name} is not a text file.")
    text = _INVISIBLE.sub("", re.sub(r"\r\r?\n|\r", "\n", text))
    if not text.strip():
        raise ModelError(f"{name} is empty.")
    return unicodedata.normalize("NFC", text), notes


def _unmarked(raw: bytes) -> str:
    """UTF-16 without its mark shows as a zero in every other byte."""
    head = raw[:4000]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def words(name: str) -> list[str]:
    """The lower-case words of a column's name, without accents: `kWhTotal` gives kwh, total."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub(
        r"(?i:kwh)|MWh|(?<![A-Z])Wh(?![a-z])|kW|MW", lambda m: f" {m[0].lower()} ", plain
    )
    plain = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", plain)
    # Tools that split names at capitals turn `kWh` into `K Wh`, a thousandth of it.
    plain = re.sub(r"(?<![^\W_])([kmg])[ _]+(wh?)(?![^\W_])", r"\1\2", plain.casefold())
    return re.findall(r"[^\W_]+", plain)


def listed(items: list[str], last: str = "and", most: int = 8) -> str:
    """`a, b and c`, cut short where the list is long."""
    if len(items) > most:
        return f"{', '.join(items[:most])} {last} {len(items) - most:,} more"
    return f"{', '.join(items[:-1])} {last} {items[-1]}" if len(items) > 1 else "".join(items)
