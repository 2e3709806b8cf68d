"""Nucleotide alignments in FASTA."""

from collections import Counter

import numpy as np

from torchbffg.errors import InputError, listing
from torchbffg.graph.observe import Alignment
from torchbffg.io.text import Source, read_text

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


def read_alignment(path: Source, *, encoding: str | None = None) -> Alignment:
    """Read aligned DNA or RNA. The states are a, c, g, t; an IUPAC code is a set of them, and a gap is missing."""
    names: list[str] = []
    pieces: list[list[str]] = []
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        line = line.strip()
        if line.startswith(">"):
            names.append(line[1:].strip())
            pieces.append([])
        elif line and not line.startswith(";"):
            letters = "".join(line.split()).lower()
            unknown = set(letters) - _CODES.keys()
            if not names or unknown:
                problem = (
                    f"{listing(sorted(unknown))} is not an IUPAC nucleotide code or a gap"
                    if names
                    else "FASTA must start with a line >name"
                )
                raise InputError(f"{path}, line {number}: {problem}.")
            pieces[-1].append(letters)
    sequences = ["".join(piece) for piece in pieces]
    usual = Counter(map(len, sequences)).most_common(1)[0][0] if names else 0
    odd = [name for name, sequence in zip(names, sequences) if len(sequence) != usual]
    if odd or not usual:
        raise InputError(
            f"{path} is not an alignment: most sequences have {usual} sites"
            + (f", but not {listing(odd)}. Align them first." if odd else ".")
        )
    twice = [name for name, count in Counter(names).items() if count > 1]
    if twice:
        raise InputError(f"{path}: more than one sequence is called {listing(twice)}.")
    table = np.array([[base in _CODES.get(chr(code), "") for base in _BASES] for code in range(128)])
    letters = np.frombuffer("".join(sequences).encode(), np.uint8).reshape(len(names), usual)  # type: ignore[assignment]
    return Alignment(names, table[letters], list(_BASES), str(path))
