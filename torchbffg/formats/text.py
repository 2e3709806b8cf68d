"""Read files, and decode their bytes. All the readers go through this module."""

import codecs
import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from torchbffg.errors import DataWarning, InputError

MAX_BYTES = 512 * 2**20
Source = str | os.PathLike[str]
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Source) -> bytes:
    try:
        with Path(path).open("rb") as file:
            data = b"" if (large := os.fstat(file.fileno()).st_size > MAX_BYTES) else file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{str(path)[:200]}: cannot be read ({getattr(error, 'strerror', error)}). Check the path."
        ) from None
    if large or len(data) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES // 2**20} MiB, which is the limit.")
    return data


def decode(data: bytes, path: Source, encoding: str | None = None) -> str:
    """Decode by the byte-order mark, or as UTF-16 or UTF-8. Anything else is read as Windows-1252, with a warning."""
    head = data[:2000]
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and max(head[::2].count(0), head[1::2].count(0)) > 0.35 * len(head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path} is not valid {encoding}: {error}. Save it again as UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        if "\0" not in text:
            warnings.warn(
                f"{path} is not UTF-8, so it was read as Windows-1252. "
                "If names look wrong, give encoding (--encoding).",
                DataWarning,
                stacklevel=3,
            )
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Unpack it, or save it as CSV, xlsx, Newick, NEXUS or FASTA.")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return text


def read_text(path: Source, encoding: str | None = None) -> str:
    return decode(read_bytes(path), path, encoding)


@contextlib.contextmanager
def naming(path: Source) -> Iterator[None]:
    """Put the file's name in front of any InputError."""
    try:
        yield
    except InputError as error:
        raise (error if str(error).startswith(str(path)) else type(error)(f"{path}: {error}")) from None
