"""Read files, and decode their bytes. All the readers go through this module."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import chardet

from torchbffg.errors import DataWarning, InputError, require

MAX_BYTES = 512 * 2**20
Source = str | os.PathLike[str]
# What editors and spreadsheets save in. Among all the encodings that exist, a few accented names cannot decide.
_ENCODINGS = [
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "mac-roman", "cp1251", "cp1253", "cp932", "gb18030", "cp949"),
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
    """Decode in this encoding, or in the likeliest one. A warning names that if it is not Unicode."""
    found = encoding or chardet.detect(data, max_bytes=MAX_BYTES, include_encodings=_ENCODINGS)["encoding"]
    not_text = f"{path} is not a text file. Unpack it, or save it as CSV, xlsx, Newick, NEXUS or FASTA."
    try:
        text = data.decode(found or "utf-8").rstrip("\0\x1a")  # chardet finds none if a short text has a control code
    except LookupError:
        raise InputError(f"There is no encoding called {encoding!r}.") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not valid {found}: {error}. Save it as UTF-8." if found else not_text) from None
    require("\0" not in text, not_text)
    if found and not (encoding or data.isascii() or found.lower().startswith("utf")):
        message = f"{path} is not UTF-8, so it was read as {found}. If names look wrong, give encoding (--encoding)."
        warnings.warn(message, DataWarning, stacklevel=3)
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
