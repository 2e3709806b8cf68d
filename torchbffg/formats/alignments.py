"""Nucleotide alignments: FASTA, PHYLIP, NEXUS and Clustal. The format is told from the contents."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbffg.errors import DataWarning, InputError, listing
from torchbffg.formats import nexus
from torchbffg.formats.text import Source, naming, read_text

_BASES = "acgt"
_CODES = {
    "u": "t",
    "r": "ag",
    "y": "ct",
    "s": "cg",
    "w": "at",
    "k": "gt",
    "m": "ac",
    "b": "cgt",
    "d": "agt",
    "h": "act",
    "v": "acg",
}
_CODES |= {base: base for base in _BASES} | dict.fromkeys("nx-?", _BASES)
_LETTERS = re.compile(f"[{re.escape(''.join(_CODES))}.]*", re.IGNORECASE | re.ASCII)
_SUFFIXES = (".fa", ".fas", ".fasta", ".fna", ".fst", ".phy", ".phylip", ".nex", ".nexus", ".nxs", ".aln", ".clustal")
_PHYLIP_HEAD = re.compile(r"\s*(\d{1,9})[ \t]+(\d{1,9})([ \t]+[A-Za-z])*[ \t]*\n", re.ASCII)
_CLUSTAL_HEAD = re.compile(r"\s*(CLUSTAL|MUSCLE|PROBCONS|MSAPROBS|Kalign)\b", re.IGNORECASE)
_PHYLIP_NAME = 10  # how many characters a name has in strict PHYLIP

Sequences = list[tuple[str, str]]  # the name and the letters of each sequence


class Alignment(NamedTuple):
    """The result of `read_alignment`, which `Graph.observe` takes.

    The mask `allowed` [sequences, sites, states] says which of the `labels` each letter may stand for.
    """

    names: list[str]
    allowed: np.ndarray
    labels: list[str]
    source: str


def read_alignment(path: Source, *, encoding: str | None = None) -> Alignment:
    """Read aligned DNA or RNA from a file in FASTA, PHYLIP, NEXUS or Clustal.

    The states are a, c, g and t. An IUPAC code is a set of them, and a gap is missing. PHYLIP may be sequential or
    interleaved, and strict or relaxed. In PHYLIP and NEXUS, a dot repeats the letter of the first sequence.

    Args:
        path: the file.
        encoding: the file's encoding, if it cannot be found from the file.

    Example:
        >>> with open("genes.fasta", "w") as file:
        ...     file.write(">a\\nACGT\\n>b\\nAC-R\\n")
        >>> alignment = read_alignment("genes.fasta")
    """
    text = read_text(path, encoding)
    with naming(path):
        parse = _parser(text)
        if parse is None:
            raise InputError("this is not FASTA (which starts with a line >name), PHYLIP, NEXUS or Clustal.")
        found = parse(text)
        names, sequences = [name for name, _ in found], [letters.lower() for _, letters in found]
        usual = Counter(map(len, sequences)).most_common(1)[0][0] if names else 0
        odd = [name for name, sequence in zip(names, sequences) if len(sequence) != usual]
        if odd or not usual:
            cure = f", but not {listing(odd)}. Align them first." if odd else "."
            raise InputError(f"{path} is not an alignment: most sequences have {usual} sites{cure}")
        twice = [name for name, count in Counter(names).items() if count > 1]
        if twice:
            raise InputError(f"more than one sequence is called {listing(twice)}.")
        letters = np.array(
            [np.frombuffer(_checked(x, repr(name)).encode(), np.uint8) for name, x in zip(names, sequences)]
        )
        dots = letters == ord(".")
        if dots[0].any() or (dots.any() and parse in (_fasta, _clustal)):
            raise InputError("a dot may be a gap, or the letter of the first sequence. Write - for a gap.")
    table = np.array([[base in _CODES.get(chr(code), "") for base in _BASES] for code in range(128)])
    return Alignment(names, table[np.where(dots, letters[0], letters)], list(_BASES), str(path))


def is_alignment(path: Source, encoding: str | None = None) -> bool:
    """Whether a file of data is an alignment rather than a table."""
    suffix = Path(path).suffix.lower()
    if suffix in (*_SUFFIXES, ".csv", ".tsv", ".xlsx"):
        return suffix in _SUFFIXES
    try:
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            return _parser(read_text(path, encoding)) is not None
    except InputError:
        return False


def _parser(text: str) -> Callable[[str], Sequences] | None:
    if text.lstrip()[:6].upper() == "#NEXUS":
        return _nexus
    if re.match(r"(\s*;.*\n)*+\s*>", text):
        return _fasta
    return _phylip if _PHYLIP_HEAD.match(text) else _clustal if _CLUSTAL_HEAD.match(text) else None


def _checked(letters: str, where: str) -> str:
    letters = "".join(letters.split())
    if not _LETTERS.fullmatch(letters):
        unknown = sorted({letter.lower() for letter in letters if not _LETTERS.fullmatch(letter)})
        raise InputError(f"{where}: {listing(unknown)} is not an IUPAC nucleotide code or a gap.")
    return letters


def _fasta(text: str) -> Sequences:
    found: list[tuple[str, list[str]]] = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line.startswith(">"):
            found.append((line[1:].strip(), []))
        elif line and not line.startswith(";"):
            found[-1][1].append(_checked(line, f"line {number}"))
    return [(name, "".join(pieces)) for name, pieces in found]


def _clustal(text: str) -> Sequences:
    """Parse Clustal. A line has a name, letters and perhaps a count, or else starts with a blank and holds marks."""
    found: dict[str, list[str]] = {}
    start = len(text) - len(text.lstrip())
    for number, line in list(enumerate(text.split("\n"), 1))[text.count("\n", 0, start) + 1 :]:
        if "".join(line.split()).strip("*:."):
            name, *words = line.split()
            letters = "".join(words[:-1] if words and words[-1].isdecimal() else words)
            found.setdefault(name, []).append(_checked(letters, f"line {number}"))
    return [(name, "".join(pieces)) for name, pieces in found.items()]


def _phylip(text: str) -> Sequences:
    """Parse PHYLIP. The file does not say which of four layouts it has, so each is tried against its stated sizes."""
    head = _PHYLIP_HEAD.match(text)
    assert head is not None
    count, sites = int(head[1]), int(head[2])
    lines = [line for line in text[head.end() :].split("\n") if line.strip()]
    for strict in (False, True) if count else ():
        readings = [_phylip_layout(lines, count, sites, strict, interleaved) for interleaved in (False, True)]
        valid = [reading for reading in readings if reading]
        flag = (head[3] or "").strip().upper()
        if len(valid) == 2 and valid[0] != valid[1] and flag not in ("S", "I"):
            raise InputError("this can be read as sequential or as interleaved PHYLIP. End its first line with S or I.")
        if valid:
            return valid[-1 if flag == "I" else 0]
    raise InputError(
        f"the first line promises {count} sequences of {sites} nucleotides, but no PHYLIP layout gives those. "
        "Check both numbers and the letters, and that the file holds one alignment."
    )


def _phylip_layout(lines: list[str], count: int, sites: int, strict: bool, interleaved: bool) -> Sequences | None:
    """Parse PHYLIP in one given layout.

    A strict name fills ten characters, and may hold blanks. A relaxed name ends at the first blank.
    """
    names: list[str] = []
    pieces: list[list[str]] = []
    length = sites
    for number, line in enumerate(lines):
        if number < count if interleaved else length >= sites:
            name = line[:_PHYLIP_NAME] if strict else line[: line.index(line.split()[0])] + line.split()[0]
            names.append(name.strip())
            pieces.append([])
            line, length = line[len(name) :], 0
        elif interleaved and line.split()[0] == names[number % count] and line.split()[1:]:
            line = line.split(None, 1)[1]  # some programs repeat the names in every block
        letters = "".join(line.split())
        pieces[number % count if interleaved else -1].append(letters)
        length += len(letters)
    sequences = ["".join(own) for own in pieces]
    fits = len(names) == count and all(len(x) == sites and _LETTERS.fullmatch(x) for x in sequences)
    return list(zip(names, sequences)) if fits else None


def _nexus(text: str) -> Sequences:
    """Parse the matrix of a NEXUS file. A set such as {AG} becomes its IUPAC code."""
    code_of = {frozenset(bases): code for code, bases in _CODES.items() if code not in "ux?-"}

    def code(cell: str) -> str:
        bases = frozenset("".join(_CODES.get(letter, letter) for letter in cell.lower()))
        return cell if len(cell) == 1 else code_of.get(bases, "{")

    return [(name, "".join(map(code, cells))) for name, cells in nexus.matrix(text).items()]
